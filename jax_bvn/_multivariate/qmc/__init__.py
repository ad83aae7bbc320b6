"""Importance sampling on a lattice, from four dimensions on.

`estimates` joins the two samplers. The `first` takes a whole batch, after the `separation` of its variables.
The `second` takes one hard row at a time, after the `folding` of those that are nearly fixed by the others.
For a Student's t, both draw its scale by the `radial` law, around the one of the `peaks`.
"""
