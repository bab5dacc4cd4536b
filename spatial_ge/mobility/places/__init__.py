"""Childhood exposure to places, and peers (Deutscher 2020)."""
