"""Latent transmission and assortative mating, reconstructed after Collado, Ortuño-Ortín and Stuhler."""
