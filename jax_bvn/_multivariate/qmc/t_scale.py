"""The scale S = √(χ²/ν) of a Student's t, as one more variable of the lattice: P = E[Φ(S·lower, S·upper)].

The limits are first *centred*: multiplied by the S of the `Peak`, so that the normal's samplers can plan
their work on them. Each point of the lattice then stretches them by a ratio of its own.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_bvn._multivariate.qmc.near_singular import SOFTNESS
from jax_bvn._multivariate.qmc.saddle import saddle
from jax_bvn._multivariate.qmc.truncated_normal import Interval
from jax_bvn._numerics.elementary import inverse_sqrt
from jax_bvn._numerics.fusion import stored
from jax_bvn._numerics.linalg import matmul, root, triangular
from jax_bvn._numerics.polynomial import horner
from jax_bvn._student.elementary import exp, log
from jax_bvn._univariate.normal import huge

# The spread of the logistic tails of log S, in units of 1/√ν. A deviation of log S is 0.71 of those.
_SPREAD = 0.5
# About here the tails cease to be heavy.
_LARGE_DF = 10
# No mass lies at a larger ratio, where a limit might overflow.
_MOST_RATIO = 30


def farthest(like: Array) -> float:
    """Return the magnitude that acts as infinity. Heavy tails still have mass beyond `huge`."""
    return 1e290 if like.dtype == jnp.float64 else 1e32


def _is_infinite(end: Array) -> Array:
    return abs(end) >= 0.5 * farthest(end)


def _stretched(limits: Any, ratio: Array) -> Any:
    """Multiply the finite limits of a tree by one `ratio`, or on a new last axis by each of them."""

    def of_end(end: Array) -> Array:
        end = end[:, None] if ratio.ndim else end
        return end * jnp.where(_is_infinite(end), 1, ratio[None])

    return jax.tree.map(of_end, limits)


def _capped(end: Array) -> Array:
    """Pull a limit or a width in to where the normal's rules can take it, and its tangent."""
    fixed, most = lax.stop_gradient(end), 2 * huge(end)
    return jnp.where(abs(fixed) > most, jnp.copysign(most, fixed), end)


def with_infinities(limits: Any, inverse_df: Array) -> Any:
    """Make infinite the limits in a tree that act so. With ν near `huge`², S cannot pull a huge one in."""

    def of_end(end: Array) -> Array:
        is_normal = inverse_df[..., None] < huge(end) ** -2
        is_infinite = _is_infinite(end) | (is_normal & (abs(end) >= huge(end)))
        return jnp.where(is_infinite, jnp.copysign(jnp.inf, lax.stop_gradient(end)), end)

    return jax.tree.map(of_end, limits)


def as_normal(lower: Array | None, upper: Array, width: Array) -> tuple[Any, Array, Array]:
    """Return the limits within ±`huge`, which only the infinite ones reach, and their width."""

    def of_end(end: Array) -> Array:
        most = jnp.where(_is_infinite(end), 1, jnp.full_like(end, 0.99)) * huge(end)
        return jnp.clip(end, -most, most)

    return jax.tree.map(of_end, lower), of_end(upper), jnp.minimum(width, 2 * huge(width))


class Peak(NamedTuple):
    """Where the mass of a box lies along S. The integral does not depend on it, so it has no derivatives."""

    log_scale: Array
    thin: Array  # How many intervals have a mass in proportion to S. Each acts as one more degree of freedom.

    def centred(self, limits: Any) -> Any:
        return _stretched(limits, jnp.exp(self.log_scale))


class Student(NamedTuple):
    """What the samplers need of a Student's t besides its box."""

    inverse_df: Array
    peak: Peak


def _stirling_error(inverse_df: Array) -> Array:
    """Return log Γ(ν/2) less Stirling's formula, to 1e-8."""
    is_large = inverse_df < 0.1
    half = 0.5 / jnp.where(is_large, 1, inverse_df)
    direct = lax.lgamma(half) - (half - 0.5) * jnp.log(half) + half - 0.5 * math.log(2 * math.pi)
    small = jnp.where(is_large, inverse_df, 0)
    return jnp.where(is_large, small * horner((1 / 6, -1 / 45, 8 / 315), small * small), direct)


def _exp_remainder(x: Array) -> Array:
    """Return 2(eˣ - 1 - x)/x²."""
    is_small = abs(x) < 0.5
    series = horner([2 / math.factorial(n) for n in range(2, 12)], jnp.where(is_small, x, 0))
    x = jnp.where(is_small, 1, x)
    return jnp.where(is_small, series, 2 * (exp(x) - 1 - x) * (1 / x) ** 2)


class Radial(NamedTuple):
    """The law to draw W = √ν·log S from. Its quantile is centre + left·log(u) - right·log(1 - u).

    Both tails are heavier than those of the mass, so the weights are bounded and vanish at either end.
    """

    unit: Array  # 1/√ν
    centre: Array
    left: Array
    right: Array
    log_constant: Array  # That of the true density of W.
    least_ratio: Array

    @classmethod
    def of(cls, student: Student, ends: Any) -> "Radial":
        """Return the law for a box with these `ends`. At ν = ∞ its slopes are right in ν, but not in 1/ν."""
        inverse_df, peak = student
        is_normal = inverse_df == 0
        divisor = jnp.sqrt(jnp.where(is_normal, 1, inverse_df))
        unit = jnp.where(is_normal, 0, divisor)
        # For a large ν the points must move with ν, or its slope would be a small mean of large scores. For a
        # small one they must stay, or the few of them that cross a limit would hold all of the slope.
        fixed, fixed_unit, fixed_divisor = lax.stop_gradient((inverse_df, unit, divisor))
        staying = (fixed_divisor / divisor) ** (fixed / (fixed + 1 / _LARGE_DF))
        right = staying * _SPREAD * inverse_sqrt(1 + (peak.thin + 1) * fixed)
        left = right + staying * fixed_unit / (1 + peak.thin * fixed)

        # Below this ratio every finite limit is as good as 0, and rounding would soon decide their order.
        ends = lax.stop_gradient(peak.centred(jnp.concatenate(jax.tree.leaves(ends))))
        largest = jnp.where(_is_infinite(ends), 0, abs(ends)).max(initial=1)
        least_ratio = float(jnp.finfo(ends.dtype).eps) ** (2 / 3) / largest
        log_constant = -0.5 * math.log(math.pi) - _stirling_error(inverse_df)
        return cls(unit, peak.log_scale / divisor, left, right, log_constant, least_ratio)

    def draw(self, limits: Any, tilt: Array, share: Array) -> tuple[Any, Array, Array]:
        """Return the centred `limits` and their `tilt` with a column for each `share`, and its log weight."""
        step = self.left * stored(log(share)) - self.right * stored(log(1 - share))
        w, jacobian = self.centre + step, self.left / share + self.right / (1 - share)
        log_density = self.log_constant - w * w * _exp_remainder(2 * self.unit * w)
        ratio = stored(
            jnp.maximum(exp(jnp.minimum(self.unit * step, math.log(_MOST_RATIO))), self.least_ratio)
        )
        # The best tilt is in proportion to limits that are far out, as only a large ν leaves them.
        tilt = lax.stop_gradient(tilt[:, None] * (1 + (ratio[None] - 1) / (1 + _LARGE_DF * self.unit**2)))
        return jax.tree.map(_capped, _stretched(limits, ratio)), tilt, log_density + log(jacobian)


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
