"""The normal and Student's t in any dimension: the probability (*mass*) of a box, and the law inside one.

A call such as `multivariate_normal.logcdf` at d = 6 takes this path:

1. `arguments` and `options` check what the caller passed, and make a `Box` and `Options` of it.
2. `dispatch` standardises the box, sets edge cases aside, and chooses the method from its table: one of
   `quadrature/` in three and four dimensions, or else a quasi-Monte Carlo sampler of `qmc/`.
3. The method hands its kernel to `_numerics.rows.map_rows`, which runs it on `chunks` of rows. A *row* is one
   box of the batch. At d = 6 the method is `qmc.tilted`, with `qmc.hard_rows` for the rows that it leaves.
4. Each method has a custom JVP, in which the kernel returns the gradient with the value, and
   `box.directional_derivative` multiplies that by the tangents. So reverse mode has only this product, and
   the standardisation, to transpose.

`complement` gives the mass outside a box, and `equicoordinate` the limit at which a box has a given mass.
`conditional/` is for partly observed rows.
"""
