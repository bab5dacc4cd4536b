"""The Markov chain of education and location that the spatial model implies for a lineage."""
