"""`simulate` and `impute`: new rows and imputed values, from a fitted copula and the margins of a frame.

`empirical` reads the margins, and finds the latent correlations that suit them. `draws` makes the rows.
"""
