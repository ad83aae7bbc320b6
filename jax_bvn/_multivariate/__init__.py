"""The log of the normal mass of a box in any dimension, or of the mass outside it.

`boxes` settles the edge cases. The modules under it see boxes that are not empty, with standardised and
`bounded` limits. A lower limit of None stands for an orthant, which costs less. In three and four
dimensions `fast` has the first try. The rows that it cannot certify go to `three` or to the `sampler`, which
also takes all rows in more dimensions. `conditioning` turns a partly observed row into a smaller box, and
`truncated` gives the law inside one. A Student's t goes to `_student`, or from three dimensions on to the
`sampler`, with limits out to `farthest`.
"""
