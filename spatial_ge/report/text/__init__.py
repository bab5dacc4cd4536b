"""Results as sentences and as tables of text, for the terminal, notebooks, pages and the explorer."""
