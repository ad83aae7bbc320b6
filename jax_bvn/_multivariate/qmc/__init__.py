"""Quasi-Monte Carlo: importance sampling of a box on a shifted `lattice`.

By default `tilted` takes all rows of a batch, and `hard_rows` those that it leaves, one at a time, with the
variables arranged by `near_singular`. Both are handed a scale mixture from `t_scale`, and find their tilt by
`saddle`. For likelihoods there is `ghk`, whose tilt comes from `propagation`. It shares the loop of `genz`
with `tilted`. All draw each variable by `truncated_normal`.
"""
