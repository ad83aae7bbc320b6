"""`simulate` and `impute`: new rows and imputed values, from a fitted copula and the margins of a frame.

`empirical` defines a margin, and finds the latent correlations that suit the margins. `frames` reads the
user's data into those, `draws` chooses the values, and `output` returns them in the user's own library.
"""
