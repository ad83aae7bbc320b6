"""Deterministic rules for the normal in three and four dimensions.

`plackett` takes all rows, and *certifies* those whose estimated error is within tolerance. In three
dimensions `trivariate` takes the rest, by integrating bivariate `slices` over `panels`. It also gives every
row its derivatives, from `trivariate_gradient` and `trivariate_tail`. Inside the kernels a batch of boxes has
the layout of `variables`.

A *face* of a box is where one variable is at a limit, and an *edge* where two are. Names that begin with
`grad_` hold derivatives of the mass, or of its log, with respect to what follows.
"""
