"""Fixed-point solvers, their implicit derivatives, and stability analysis. Nothing here depends on the model."""
