"""Calibration: the construction of an `Economy` from a `Dataset`, and the estimation of its parameters."""
