"""The saddle point of Botev's (2017) minimax tilt, by Newton's method with backtracking.

For the box lower < F·Z ≤ upper, let m(s) be the means of standard normals between lower - s and upper - s.
The shifts s solve s + m(s) = F·Fᵀ·m(s), and the tilt follows from m. For one box: F is (d, d), and the rest
(d,).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jax_bvn._multivariate.qmc.truncated_normal import moments
from jax_bvn._numerics.arrays import select
from jax_bvn._numerics.linalg import matmul, solve
from jax_bvn._numerics.xla_workarounds import materialise

# A step makes the shifts at most about this many times as large.
_GROWTH = 30
# The search ends with the step that promises to lower the merit by less than this.
_SMALL_GAIN = 1e-3


class Saddle(NamedTuple):
    """The moments of a standard normal between each pair of limits, less its shift."""

    shifts: Array
    means: Array
    variances: Array
    is_found: Array


class _Search(NamedTuple):
    point: Saddle
    merit: Array
    step: Array
    is_last: Array


def saddle(
    lower: Array | None,
    upper: Array,
    width: Array,
    factor: Array,
    most: Array | int,
    start: Array | None = None,
) -> Saddle:
    """Solve for the shifts in at `most` so many trials.

    The equation says that a convex function of m, the merit, is least. It has no solution if the limits
    contradict each other.
    """
    gram, eps = matmul(factor, factor.T), float(jnp.finfo(upper.dtype).eps)
    bottom = jnp.full_like(upper, -jnp.inf) if lower is None else lower

    def advance(state: tuple[Array, _Search]) -> tuple[Array, _Search]:
        (count, last), old = state, state[1].point.shifts
        # The merit has a sharp bend where a shift passes through its interval, so steps end at the far side.
        bounds = jnp.where(old > upper, bottom, -jnp.inf), jnp.where(old < bottom, upper, jnp.inf)
        shifts = materialise(jnp.clip(old - last.step, *bounds))
        log_masses, means, variances = moments(
            None if lower is None else lower - shifts, upper - shifts, width
        )
        pull = 0.5 * (factor * means[:, None]).sum(axis=0) ** 2
        merit = (pull + log_masses - (shifts + 0.5 * means) * means).sum()
        rounding = 4 * eps * (1 + pull - log_masses).sum()

        # Without a floor, more limits in force than F has rank leave this singular but for rounding.
        jacobian = (
            jnp.diag(jnp.maximum(variances, 8 * eps * jnp.diagonal(gram))) + gram * (1 - variances)[None]
        )
        residual = shifts + means - (gram * means[None, :]).sum(axis=1)
        step = solve(jacobian, residual)[:, 0]
        is_last = abs((residual * step * (1 - variances)).sum()) < _SMALL_GAIN + rounding
        step /= jnp.maximum(abs(step).max() / (_GROWTH * (1 + abs(means).max())), 1)
        taken = _Search(
            Saddle(shifts, means, variances, last.is_last & is_last), merit + 2 * rounding, step, is_last
        )
        is_better = merit + rounding <= last.merit
        return count + 1, select(is_better, taken, last._replace(step=0.25 * last.step))

    def is_unfinished(state: tuple[Array, _Search]) -> Array:
        return (state[0] < most) & ~state[1].point.is_found & jnp.isfinite(state[1].step.sum())

    zeros = jnp.zeros_like(upper)
    first = Saddle(jnp.clip(zeros, bottom, upper) if start is None else start, zeros, zeros + 1, zeros[0] > 0)
    search = _Search(first, zeros[0] + jnp.inf, zeros, first.is_found)
    return lax.while_loop(is_unfinished, advance, (zeros[0].astype(jnp.int32), search))[1].point
