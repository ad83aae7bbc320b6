"""Latent correlations, estimated one pair of variables at a time.

The margins are estimated first (`margins`). Each kind of pair then has a likelihood in its one correlation
(`pearson`, `polyserial`, `polychoric`, `ranks`), which `solver` maximises. `blocks` sorts the pairs of a
frame by kind. The public functions are in `correlation_matrix`, `two_variables` and `pseudo_likelihood`.
"""
