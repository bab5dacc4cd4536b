"""File input and output: tables, TOML and netCDF, with atomic writes."""
