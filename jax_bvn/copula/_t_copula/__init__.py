"""The likelihood of a t copula in any number of variables, in NumPy on the host.

`likelihood` has its value and derivatives, `missing` reduces a matrix to the variables that a row has, and
`errors` gives the covariance of the estimates. The searches are elsewhere: that for two variables is in
`_pairwise/t_copula.py`, and that for a matrix in `_calibration/t_copula.py`.

Arrays of data have shape (variables, rows) throughout.
"""
