"""The scale S of a Student's t at which a box has most of its mass (Botev and L'Ecuyer, 2015).

That is taken as the mode of 1/S. For a small ν the mode of log S is too flat to find, or to be of use.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jax_bvn._multivariate.matrices import matmul, root, triangular
from jax_bvn._multivariate.sampler.folding import SOFTNESS
from jax_bvn._multivariate.sampler.intervals import Interval
from jax_bvn._multivariate.sampler.radial import Peak, as_normal, farthest
from jax_bvn._multivariate.sampler.saddle import saddle

_ROUNDS, _NEWTON_STEPS = 16, 12
# The search ends with a step in log S of less than this over √ν.
_SMALL_STEP = 0.1
_MOST_GAIN = 16


class _Search(NamedTuple):
    peak: Peak
    shifts: Array
    residual: Array
    step: Array
    is_found: Array


def rough_peak(lower: Array, upper: Array, inverse_df: Array) -> Peak:
    """Return the peak of the half-space beyond the limit that is furthest in the tail."""
    distance = jnp.maximum(lower, -upper).max(initial=0) * jnp.sqrt(inverse_df)
    return Peak(0.5 * jnp.log1p(inverse_df) - jnp.log(jnp.hypot(1, distance)), jnp.zeros_like(distance))


def _count_thin(widths: Array) -> Array:
    """Return about the slope in log S of the log masses of central intervals."""
    return jnp.exp(-(widths**2) / 12).sum()


def find_peak(lower: Array | None, upper: Array, corr: Array, inverse_df: Array) -> Peak:
    """Solve ν·S² + |E[Z]|² = ν + 1 + Σ(1 - Var[Z]), with the moments of the normal's saddle point at S.

    The residual is the step of the EM algorithm, which the secant method speeds up.
    """
    lower = jnp.full_like(upper, -farthest(upper)) if lower is None else lower
    factor, eps = triangular(root(corr)[0]), float(jnp.finfo(upper.dtype).eps)
    deviations = jnp.diagonal(factor)
    scales, rank = 1 / jnp.maximum(deviations, SOFTNESS), (deviations > 0).sum().astype(upper.dtype)
    factor *= scales[:, None]

    def limits_at(peak: Peak) -> Interval:
        return Interval(*as_normal(*peak.centred(Interval.of(lower, upper))))

    def advance(state: tuple[Array, _Search]) -> tuple[Array, _Search]:
        count, last = state
        limits, log_scale = limits_at(last.peak), last.peak.log_scale
        found = saddle(*limits.scaled(scales), factor, _NEWTON_STEPS, last.shifts)
        # An interval that is thin only beside the softened deviation takes no variance away.
        thin = _count_thin(limits.width / deviations)
        lost = jnp.minimum((1 - found.variances).sum() + thin - _count_thin(limits.width * scales), rank)
        pull = (matmul(found.means, factor) ** 2).sum()
        above, below = 1 + (1 + jnp.maximum(lost, 0)) * inverse_df, jnp.exp(2 * log_scale) + pull * inverse_df
        residual = jnp.where(found.is_found, 0.5 * jnp.log(above / below), 0)

        slope = (last.residual - residual) / jnp.where(last.step == 0, 1, last.step)
        gain = jnp.where(last.step == 0, 1, 1 / jnp.clip(slope, 1 / _MOST_GAIN, 2))
        step = residual + jnp.clip((gain - 1) * residual, -1, 1)
        is_small = abs(step) <= _SMALL_STEP * jnp.sqrt(inverse_df / above) + 8 * eps * (1 + abs(log_scale))
        peak, shifts = Peak(log_scale + step, thin), found.shifts * jnp.exp(step)
        return count + 1, _Search(peak, shifts, residual, step, found.is_found & is_small)

    def is_unfinished(state: tuple[Array, _Search]) -> Array:
        return (state[0] < _ROUNDS) & ~state[1].is_found & jnp.isfinite(state[1].shifts.sum())

    zero = jnp.zeros_like(lower[0] + upper[0] + corr[0, 0] + inverse_df)
    rough = rough_peak(lower, upper, inverse_df + zero)
    shifts = jnp.clip(zero, *limits_at(rough).scaled(scales)[:2])
    start = zero.astype(jnp.int32), _Search(rough, shifts, zero, zero, zero > 0)
    return lax.while_loop(is_unfinished, advance, start)[1].peak
