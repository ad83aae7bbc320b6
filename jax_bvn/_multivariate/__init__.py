"""The log of the normal mass of a box in any dimension.

`boxes` settles the edge cases. The modules under it see boxes that are not empty, with standardised and
`bounded` limits. A lower limit of None stands for an orthant, which costs less.
"""
