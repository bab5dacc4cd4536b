"""Timing of the solver and its peers, for `spatial-ge bench` and the scripts in benchmarks/."""
