"""Tables for readers: their labels and number formats, their layout, and their CSV and LaTeX files."""
