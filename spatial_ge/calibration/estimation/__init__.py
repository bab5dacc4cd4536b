"""Estimation of the structural parameters, and the regressions of rents and amenities."""
