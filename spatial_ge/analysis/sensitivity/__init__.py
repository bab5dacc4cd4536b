"""The sensitivity of outcomes to parameters, model options and policies: confidence intervals and sweeps."""
