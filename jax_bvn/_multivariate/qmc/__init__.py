"""Quasi-Monte Carlo: importance sampling of a box on a randomly shifted `lattice`.

All samplers use Genz's separation of variables, which draws the variables one after another, each from a
normal cut to its limits given the earlier ones (`genz`, `truncated_normal`).

- `tilted` is the default, and takes all rows of a batch.
- `hard_rows` redoes the rows for which that is too inaccurate, one at a time, with the variables arranged by
  `near_singular`. Both samplers get their tilt from `saddle`, and cover Student's t through `t_scale`.
- `ghk` is the fast sampler for likelihoods. Its tilt comes from `propagation`.

`tilted` and `hard_rows` each order and factor the matrix, on purpose. `tilted` does both in one elimination,
whose pivot is the least likely variable. That is cheap, but unstable for a nearly singular matrix, so a hard
row is factored again by the largest variance, and then ordered by Gram-Schmidt.

Terms used throughout:

- The *tilt* μₖ is the mean of the normal from which variable k is drawn (exponential tilting).
- A *shift* is the random vector that is added to all points of a lattice. Each shift gives one estimate.
- The *steepness* of a box is the largest |Lₖᵢ|·sd(Zᵢ)/Lₖₖ for i < k, where X = L·Z and sd(Zᵢ) is the standard
  deviation of Zᵢ between its limits. It says how far a typical change in one draw moves the limits of a later
  one. If it is large, the integrand is nearly a step function, which a lattice integrates badly.
- `ends` is the list [lower, upper], or [upper] for an orthant.
- `wrt` names the fields of the `Box` with respect to which a gradient is wanted.
"""
