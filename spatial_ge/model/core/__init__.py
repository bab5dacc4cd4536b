"""The equations and their compiled solvers. They take and return pytrees of arrays, and never see a label."""
