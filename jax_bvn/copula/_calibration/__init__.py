"""Valid correlation matrices, fitted or repaired as a whole.

`calibrate` (frames, on the host) and `calibrate_arrays` (traced) are shells around `core`, which maximises
the `objective` by the `search`. The objective is a sum over pairs, whose terms come from `_pairwise` for a
frame, from `columns` for a traced array, and from `targets` for joint probabilities. `t_copula` puts a full
likelihood in its place. `nearest` stands alone.
"""
