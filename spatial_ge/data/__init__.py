"""Datasets: their schema, reading, validation and imputation, the synthetic demo and the US builders."""
