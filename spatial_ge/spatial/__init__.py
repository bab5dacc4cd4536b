"""Building blocks for spatial models: logit location choice, CES wages and segment operations."""
