"""Numerical results of policies: measures, studies, transitions, sensitivity and optimisation."""
