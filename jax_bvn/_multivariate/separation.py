"""Genz's (1992) separation of variables, in a greedy order, with Botev's (2017) minimax tilt."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_bvn._bivariate.geometry import nan_unless
from jax_bvn._multivariate.truncated import moments
from jax_bvn._numerics.elementary import inverse_sqrt
from jax_bvn._univariate.normal import huge

_NEWTON_STEPS = 16
_Triple = tuple[Array, Array, Array]


class Separated(NamedTuple):
    """The box lower < Z + links·Z ≤ upper, for independent standard Z and strictly lower triangular links."""

    lower: Array | None
    upper: Array
    width: Array
    links: Array

    def ends(self) -> list[Array]:
        return jax.tree.leaves(self[:2])

    def shifted(self, shift: Array) -> tuple[Array | None, Array]:
        return None if self.lower is None else self.lower - shift, self.upper - shift


def least_variance(corr: Array) -> float:
    """Return the conditional variance that rounding cannot tell from 0."""
    return 4 * len(corr) * float(jnp.finfo(corr.dtype).eps)


def separate(lower: Array | None, upper: Array, corr: Array) -> Separated:
    """Factor `corr`, taking next the variable with the least mass given the means of those before it.

    The limits are NaN unless the matrix is positive definite.
    """
    size = len(upper)
    width = upper + 2 * huge(upper) if lower is None else upper - lower
    indices = np.arange(size, dtype=np.int32)
    # The estimate jumps where the order changes. This moves the jumps off exact ties, which are common.
    handicap = (np.sqrt(indices) / 1000).astype(upper.dtype)

    def eliminate(state: _Triple, _: None) -> tuple[_Triple, _Triple]:
        cov, mean, is_left = state
        variances = jnp.diagonal(cov)
        is_positive = variances > least_variance(corr)
        scales = inverse_sqrt(jnp.where(is_positive, variances, 1))
        scores = jax.tree.map(lambda end: (end - mean) * scales, (lower, upper))
        log_masses, means = moments(*lax.stop_gradient((*scores, width * scales)))[:2]
        pivot = jnp.argmin(jnp.where(is_left, log_masses + handicap, jnp.inf))
        column = jnp.where(is_left, cov[pivot] * scales[pivot], 0)
        mean += lax.stop_gradient(column) * means[pivot]
        state = cov - column[:, None] * column[None, :], mean, is_left & (indices != pivot.astype(np.int32))
        return state, (pivot, column, nan_unless(is_positive[pivot], scales[pivot]))

    start = corr, jnp.zeros_like(upper), jnp.ones_like(upper, bool)
    _, (order, columns, scales) = lax.scan(eliminate, start, length=size)
    lower, upper, width = jax.tree.map(lambda part: part[order] * scales, (lower, upper, width))
    return Separated(lower, upper, width, jnp.tril(columns.T[order] * scales[:, None], -1))


def _solve(matrix: Array, vector: Array) -> Array:
    """Solve without pivoting. `jnp.linalg` would call LAPACK, which does not export to every platform."""

    def eliminate(k: Array, rows: Array) -> Array:
        row = rows[k] / rows[k, k]
        return (rows - rows[:, k, None] * row[None, :]).at[k].set(row)

    return lax.fori_loop(0, len(vector), eliminate, jnp.column_stack([matrix, vector]))[:, -1]


def minimax_tilt(box: Separated) -> Array:
    """Return the means to draw Z with, so that the greatest importance weight is least.

    Let m(s) be the means of Z between limits shifted by s, and C = `links`. Botev's saddle point has the tilt
    Cᵀ·m(s), where s + m(s) = (I + C)(I + C)ᵀ·m(s). The result is NaN if Newton's method has not found it,
    since a poor tilt can miss all the mass.
    """
    box = lax.stop_gradient(box)  # The integral does not depend on the tilt.
    factor = box.links + jnp.eye(len(box.links), dtype=box.links.dtype)
    gram = jnp.matmul(factor, factor.T, precision="highest")

    def newton(shift: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        means, variances = moments(*box.shifted(shift), box.width)[1:]
        jacobian = jnp.diag(variances) + gram * (1 - variances)[None, :]
        following = shift - _solve(jacobian, shift + means - (gram * means[None, :]).sum(axis=1))
        if box.lower is not None:  # Steps right across an interval can go back and forth for ever.
            following = jnp.where((shift < box.lower) & (following > box.upper), box.upper, following)
            following = jnp.where((shift > box.upper) & (following < box.lower), box.lower, following)
        return following, ((box.links.T * means[None, :]).sum(axis=1), variances)

    _, (tilts, variances) = lax.scan(newton, jnp.zeros_like(box.upper), length=_NEWTON_STEPS)
    tilt, last_step = tilts[-1], ((tilts[-1] - tilts[-2]) ** 2 * variances[-1]).sum()
    return nan_unless(last_step < 0.1 + float(jnp.finfo(tilt.dtype).eps) * (tilt * tilt).sum(), tilt)
