"""The saddle point of Botev's (2017) minimax tilt, by Newton's method with backtracking.

For the box lower < F·Z ≤ upper, let m(s) be the means of standard normals between lower - s and upper - s.
The offsets s solve s + m(s) = F·Fᵀ·m(s). For F = I + C, the tilt is then Cᵀ·m, and sₖ is the whole
shift of interval k: its tilt plus the offset of `genz`.

This is for one box: F is (d, d), and the other arrays are (d,).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jax_bvn._multivariate.qmc.truncated_normal import moments
from jax_bvn._numerics.arrays import select
from jax_bvn._numerics.linalg import matmul, solve
from jax_bvn._numerics.xla_workarounds import materialise

# A step is cut to this many times 1 + max|m|, so that the offsets grow by about this factor at most.
_GROWTH = 30
# A Newton step is small if it predicts a decrease of the merit under this. Two in a row end the search.
_SMALL_GAIN = 1e-3


class Saddle(NamedTuple):
    """The offsets s, and the moments of a standard normal between each pair of limits less its offset."""

    offsets: Array
    means: Array
    variances: Array
    is_converged: Array


class _SaddleSearch(NamedTuple):
    """The best point so far."""

    point: Saddle
    merit: Array  # With an allowance for rounding.
    step: Array  # To subtract from the offsets in the next trial.
    is_last: Array  # Whether that step is small.


def saddle(
    lower: Array | None,
    upper: Array,
    width: Array,
    factor: Array,
    max_steps: Array | int,
    start: Array | None = None,
) -> Saddle:
    """Solve for the offsets, from `start` if it is given, in at most `max_steps` trials.

    The equation is the condition for the minimum of a convex function of m, which serves as the merit
    function of the backtracking: ½‖Fᵀm‖² + Σ(log Pₖ - (sₖ + mₖ/2)·mₖ), for the mass Pₖ of interval k.
    It has no solution if the limits contradict each other.
    """
    gram_matrix, eps = matmul(factor, factor.T), float(jnp.finfo(upper.dtype).eps)
    bottom = jnp.full_like(upper, -jnp.inf) if lower is None else lower

    def advance(state: tuple[Array, _SaddleSearch]) -> tuple[Array, _SaddleSearch]:
        (count, last), old = state, state[1].point.offsets
        # The merit changes its form abruptly where an offset crosses its interval, so stop at the far end.
        bounds = jnp.where(old > upper, bottom, -jnp.inf), jnp.where(old < bottom, upper, jnp.inf)
        offsets = materialise(jnp.clip(old - last.step, *bounds))
        log_masses, means, variances = moments(
            None if lower is None else lower - offsets, upper - offsets, width
        )
        half_squares = 0.5 * (factor * means[:, None]).sum(axis=0) ** 2
        merit = (half_squares + log_masses - (offsets + 0.5 * means) * means).sum()
        rounding = 4 * eps * (1 + half_squares - log_masses).sum()

        # The floor keeps the Jacobian regular when more limits are active than F has rank.
        jacobian = (
            jnp.diag(jnp.maximum(variances, 8 * eps * jnp.diagonal(gram_matrix)))
            + gram_matrix * (1 - variances)[None]
        )
        residual = offsets + means - (gram_matrix * means[None, :]).sum(axis=1)
        step = solve(jacobian, residual)[:, 0]
        is_last = abs((residual * step * (1 - variances)).sum()) < _SMALL_GAIN + rounding
        step /= jnp.maximum(abs(step).max() / (_GROWTH * (1 + abs(means).max())), 1)
        accepted = _SaddleSearch(
            Saddle(offsets, means, variances, last.is_last & is_last), merit + 2 * rounding, step, is_last
        )
        # Accept the trial, or else go back and try a quarter of the step.
        is_better = merit + rounding <= last.merit
        return count + 1, select(is_better, accepted, last._replace(step=0.25 * last.step))

    def is_unfinished(state: tuple[Array, _SaddleSearch]) -> Array:
        return (state[0] < max_steps) & ~state[1].point.is_converged & jnp.isfinite(state[1].step.sum())

    zeros = jnp.zeros_like(upper)
    first = Saddle(jnp.clip(zeros, bottom, upper) if start is None else start, zeros, zeros + 1, zeros[0] > 0)
    search = _SaddleSearch(first, zeros[0] + jnp.inf, zeros, first.is_converged)
    return lax.while_loop(is_unfinished, advance, (zeros[0].astype(jnp.int32), search))[1].point
