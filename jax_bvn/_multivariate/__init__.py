"""The log of the normal mass of a box in any dimension.

`boxes` settles the edge cases. The modules under it see boxes that are not empty, with standardised and
`bounded` limits. A lower limit of None stands for an orthant, which costs less. In three and four
dimensions `fast` has the first try, and `trivariate` or `sampling` gets the rows that it cannot certify.
"""
