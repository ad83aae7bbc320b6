"""The normal and Student's t in any dimension: the mass of a box, and the law inside one.

`arguments` makes a `Box` of what a caller passes, and `dispatch` shows which method then takes it: those of
`quadrature` in three and four dimensions, or the quasi-Monte Carlo samplers of `qmc`. `conditional` is for
partly observed rows.
"""
