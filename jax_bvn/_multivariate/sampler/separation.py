"""Genz's (1992) separation of variables, in a greedy order, with Botev's (2017) minimax tilt."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_bvn._multivariate.matrices import cholesky_of, least_variance, matmul
from jax_bvn._multivariate.sampler.one_variable import moments
from jax_bvn._multivariate.sampler.radial import Peak, as_normal, farthest
from jax_bvn._multivariate.sampler.saddle import saddle
from jax_bvn._multivariate.variables import handicap
from jax_bvn._numerics.elementary import inverse_sqrt
from jax_bvn._univariate.normal import huge

_NEWTON_STEPS = 32
_Triple = tuple[Array, Array, Array]
_Limits = tuple[Array | None, Array, Array]


class Separated(NamedTuple):
    """The box lower < Z + links·Z ≤ upper, for independent standard Z and strictly lower triangular links.

    The first Z is a common factor, and has no limits.
    """

    lower: Array | None
    upper: Array
    width: Array
    links: Array

    def ends(self) -> list[Array]:
        return jax.tree.leaves(self[:2])

    def shifted(self, shift: Array) -> tuple[Array | None, Array]:
        return None if self.lower is None else self.lower - shift, self.upper - shift


def _limits(lower: Array | None, upper: Array, peak: Peak | None) -> _Limits:
    """Return them with their width, which is taken before centring can round it."""
    far = huge(upper) if peak is None else farthest(upper)
    limits = lower, upper, upper + 2 * far if lower is None else upper - lower
    return limits if peak is None else peak.centred(limits)


def _ordered(lower: Array | None, upper: Array, width: Array, cov: Array) -> _Triple:
    """Factor `cov`, taking next the variable with the least mass given the means of those before it.

    Return the order, the triangular root, and whether the matrix is positive definite.
    """
    size = len(upper)
    indices = np.arange(size, dtype=np.int32)

    def eliminate(state: _Triple, _: None) -> tuple[_Triple, _Triple]:
        cov, mean, is_left = state
        variances = jnp.diagonal(cov)
        is_positive = variances > least_variance(cov, size)
        scales = inverse_sqrt(jnp.where(is_positive, variances, 1))
        below, above = jax.tree.map(lambda end: (end - mean) * scales, (lower, upper))
        log_masses, means = moments(below, above, width * scales)[:2]
        pivot = jnp.argmin(jnp.where(is_left, handicap(log_masses), jnp.inf)).astype(np.int32)
        column = jnp.where(is_left, cov[pivot] * scales[pivot], 0)
        state = (
            cov - column[:, None] * column[None, :],
            mean + column * means[pivot],
            is_left & (indices != pivot),
        )
        return state, (pivot, column, is_positive[pivot])

    start = cov, jnp.zeros_like(upper), jnp.ones_like(upper, bool)
    order, columns, is_positive = lax.scan(eliminate, start, length=size)[1]
    return order, columns.T[order], is_positive.all()


def _separated(limits: _Limits, order: Array, factor: Array, loadings: Array) -> Separated:
    far, scales = huge(factor), 1 / jnp.diagonal(factor)

    def placed(part: Array | None, first: float) -> Array | None:
        return None if part is None else jnp.pad(part[order] * scales, (1, 0), constant_values=first)

    links = jnp.tril(jnp.column_stack([loadings[order], factor]) * scales[:, None])
    return Separated._make([*map(placed, limits, (-far, far, 2 * far)), jnp.pad(links, [(1, 0), (0, 0)])])


def _tilt(box: Separated) -> tuple[Array, Array]:
    """Return the means to draw Z with, so that the greatest weight is least, and the steepness.

    That is how many of its own deviations one variable can move the limits of a later one. The integrand of
    a steep box is nearly a step. It is infinite if no tilt is found, as the points can miss all the mass.
    """
    factor = box.links + np.eye(len(box.links), dtype=box.links.dtype)
    _, means, variances, is_found = saddle(*box[:3], factor, _NEWTON_STEPS)
    is_limited = jnp.stack([abs(end) < huge(end) for end in box.ends()]).any(axis=0)
    # The common factor has a coordinate of the lattice to itself, which resolves far steeper slopes.
    spreads = jnp.sqrt(variances).at[0].multiply(0.1)
    steepness = jnp.where(is_limited[:, None], abs(box.links) * spreads[None, :], 0).max()
    return matmul(means, box.links), jnp.where(is_found, steepness, jnp.inf)


def separate(
    lower: Array | None, upper: Array, corr: Array, loadings: Array, steepest: float, peak: Peak | None
) -> tuple[Separated, Array, Array]:
    """Return the box in independent variables, their tilt, and whether it is no steeper than `steepest`.

    If it is steeper, it has no derivatives, so that it cannot poison those of another estimate. With
    a `peak` its limits are centred on that.
    """
    given = lower, upper, corr - loadings[:, None] * loadings[None, :]
    fixed = lax.stop_gradient(given)  # The integral does not depend on how it is sampled.
    limits = _limits(*fixed[:2], peak)
    limits = limits if peak is None else as_normal(*limits)
    order, factor, is_definite = _ordered(*limits, fixed[2])
    tilt, steepness = _tilt(_separated(limits, order, factor, loadings))
    is_tame = is_definite & (steepness <= steepest)

    lower, upper, cov = jax.tree.map(lambda a, b: jnp.where(is_tame, a, b), given, fixed)
    factor = cholesky_of(cov[order][:, order], jnp.where(is_tame, factor, np.eye(len(cov), dtype=cov.dtype)))
    box = _separated(_limits(lower, upper, peak), order, factor, loadings)
    return box, jnp.where(is_tame, tilt, 0), is_tame
