"""The US datasets of counties and school districts, built from public sources."""
