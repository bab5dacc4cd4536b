"""The self-contained HTML pages that the commands write."""
