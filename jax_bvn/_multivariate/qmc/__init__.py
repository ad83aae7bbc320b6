"""Quasi-Monte Carlo: importance sampling of a box on a shifted `lattice`.

`tilted` takes all rows of a batch. `hard_rows` takes those that it leaves, one at a time, with the variables
arranged by `near_singular`. Both are handed a scale mixture from `t_scale`, find their tilt by `saddle`, and
draw each variable by `truncated_normal`.
"""
