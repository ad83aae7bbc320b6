"""The copula's functions for JAX: its distribution, rank correlations and implied correlations."""
