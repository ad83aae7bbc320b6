"""Deterministic rules for the normal in three and four dimensions.

`plackett` takes all rows, and certifies its own error. In three dimensions `trivariate` takes the rest, by
`panels` of `slices`, and gives every row its derivatives. Inside the kernels a box is laid out as
`variables`.
"""
