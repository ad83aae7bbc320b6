"""Latent correlations, estimated one pair of variables at a time."""
