"""Intergenerational income elasticities (Abul Naga 2001) and rank mobility."""
