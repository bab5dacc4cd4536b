"""Optimal school funding and grants, the frontier between two objectives, and the marginal value of funding."""
