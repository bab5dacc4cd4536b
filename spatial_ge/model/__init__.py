"""The model's public boundary, which validates arguments and attaches labels. The equations are in `core`."""
