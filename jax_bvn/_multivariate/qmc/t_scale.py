"""The scale mixture that the samplers are handed: P = E[Φ(S·lower, S·upper)] over a random scale S.

For the normal S is 1. For Student's t it is √(χ²/ν), and takes the first axis of the lattice. The limits are
then first *centred*: multiplied by the S at which the box has most of its mass (Botev and L'Ecuyer, 2015), so
that the samplers can plan their work on them as on a normal's. Each point stretches them by a ratio of its
own.

Both kinds of `Scale` have the same methods, and so have both kinds of `Proposal`. All are for one box.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_bvn._multivariate.box import Box
from jax_bvn._multivariate.qmc.near_singular import SOFTNESS
from jax_bvn._multivariate.qmc.saddle import saddle
from jax_bvn._multivariate.qmc.truncated_normal import Interval
from jax_bvn._numerics.elementary import horner, inverse_sqrt
from jax_bvn._numerics.linalg import lower_triangular, matmul, pivoted_cholesky
from jax_bvn._numerics.rows import row_type
from jax_bvn._numerics.xla_workarounds import materialise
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


class UnitScale(NamedTuple):
    """S = 1, for the normal. It is its own proposal."""

    def infinite(self, like: Array) -> float:
        """Return the magnitude from which a limit acts as infinite."""
        return huge(like)

    def centred(self, limits: Any) -> Any:
        """Multiply a tree of limits by the S of the peak."""
        return limits

    def as_normal(self, limits: Any) -> Any:
        """Bring centred lower limits, upper limits and widths into the range of the normal's rules."""
        return limits

    def for_tail(self, limits: Interval, inverse_df: Any) -> "UnitScale":
        """Return the scale of another box, which has one limit far in the tail."""
        return self

    def proposal(self, box: Box) -> "UnitScale":
        """Return the law to draw S from, with its derivatives in ν."""
        return self

    def draw(self, limits: Any, tilt: Array, uniforms: Array) -> tuple[Any, Array, Array]:
        """Return the centred `limits` and their `tilt` at each point of the lattice, and its log weight."""
        return limits, tilt, jnp.zeros_like(uniforms[0])


class ChiScale(NamedTuple):
    """Where the mass of a box lies along S = √(χ²/ν). The integral does not depend on it."""

    log_scale: Array
    thin: Array  # How many intervals have a mass in proportion to S. Each acts as one more degree of freedom.

    def infinite(self, like: Array) -> float:
        return farthest(like)

    def centred(self, limits: Any) -> Any:
        return _stretched(limits, jnp.exp(self.log_scale))

    def as_normal(self, limits: Any) -> Any:
        """Only the infinite limits reach ±`huge`."""

        def of_end(end: Array) -> Array:
            most = jnp.where(_is_infinite(end), 1, jnp.full_like(end, 0.99)) * huge(end)
            return jnp.clip(end, -most, most)

        lower, upper, width = limits
        return jax.tree.map(of_end, lower), of_end(upper), jnp.minimum(width, 2 * huge(width))

    @staticmethod
    def for_tail(limits: Interval, inverse_df: Any) -> "ChiScale":
        """Take the peak of the half-space beyond the limit that is furthest in the tail."""
        distance = jnp.maximum(limits.lower, -limits.upper).max(initial=0) * jnp.sqrt(inverse_df)
        log_scale = 0.5 * jnp.log1p(inverse_df) - jnp.log(jnp.hypot(1, distance))
        return ChiScale(log_scale, jnp.zeros_like(distance))

    def proposal(self, box: Box) -> "ChiProposal":
        assert box.inverse_df is not None
        return ChiProposal.of(self, box.inverse_df, box[:2])


Scale = UnitScale | ChiScale


def row_types(box: Box) -> Any:
    """Return the type of one row's scale."""
    return UnitScale() if box.inverse_df is None else ChiScale._make([row_type(box.upper)] * 2)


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


class ChiProposal(NamedTuple):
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
    def of(cls, peak: ChiScale, inverse_df: Array, ends: Any) -> "ChiProposal":
        """Return the law for a box with these `ends`. At ν = ∞ its derivatives hold in ν, but not in 1/ν."""
        is_normal = inverse_df == 0
        divisor = jnp.sqrt(jnp.where(is_normal, 1, inverse_df))
        unit = jnp.where(is_normal, 0, divisor)
        # For a large ν the points must move with ν, or the derivative in ν would be a small mean of large
        # scores. For a small one they must stay, or the few of them that cross a limit would hold all of it.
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

    def draw(self, limits: Any, tilt: Array, uniforms: Array) -> tuple[Any, Array, Array]:
        """The limits and the tilt get a last axis for the points."""
        uniform = uniforms[0]
        step = self.left * materialise(log(uniform)) - self.right * materialise(log(1 - uniform))
        w, jacobian = self.centre + step, self.left / uniform + self.right / (1 - uniform)
        log_density = self.log_constant - w * w * _exp_remainder(2 * self.unit * w)
        ratio = materialise(
            jnp.maximum(exp(jnp.minimum(self.unit * step, math.log(_MOST_RATIO))), self.least_ratio)
        )
        # The best tilt is in proportion to limits that are far out, as only a large ν leaves them.
        tilt = lax.stop_gradient(tilt[:, None] * (1 + (ratio[None] - 1) / (1 + _LARGE_DF * self.unit**2)))
        return jax.tree.map(_capped, _stretched(limits, ratio)), tilt, log_density + log(jacobian)


Proposal = UnitScale | ChiProposal

_ROUNDS, _NEWTON_STEPS = 16, 12
# The search ends with a step in log S of less than this over √ν.
_SMALL_STEP = 0.1
_MOST_GAIN = 16


class _Search(NamedTuple):
    peak: ChiScale
    shifts: Array
    residual: Array
    step: Array
    is_found: Array


def _count_thin(widths: Array) -> Array:
    """Return about the derivative in log S of the log masses of central intervals."""
    return jnp.exp(-(widths**2) / 12).sum()


def find_scale(box: Box) -> Scale:
    """Return a box's scale. The peak of a t is the mode of 1/S: for a small ν, that of log S is too flat.

    It solves ν·S² + |E[Z]|² = ν + 1 + Σ(1 - Var[Z]), with the moments of the normal's saddle point at S. The
    residual is the step of the EM algorithm, which the secant method speeds up.
    """
    if (inverse_df := box.inverse_df) is None:
        return UnitScale()
    upper, corr = box.upper, box.cov
    lower = jnp.full_like(upper, -farthest(upper)) if box.lower is None else box.lower
    factor, eps = lower_triangular(pivoted_cholesky(corr)[0]), float(jnp.finfo(upper.dtype).eps)
    deviations = jnp.diagonal(factor)
    scales, rank = 1 / jnp.maximum(deviations, SOFTNESS), (deviations > 0).sum().astype(upper.dtype)
    factor *= scales[:, None]

    def limits_at(peak: ChiScale) -> Interval:
        return Interval(*peak.as_normal(peak.centred(Interval.of(lower, upper))))

    def advance(state: tuple[Array, _Search]) -> tuple[Array, _Search]:
        count, last = state
        limits, log_scale = limits_at(last.peak), last.peak.log_scale
        tilt = saddle(*limits.scaled(scales), factor, _NEWTON_STEPS, last.shifts)
        # An interval that is thin only beside the softened deviation takes no variance away.
        thin = _count_thin(limits.width / deviations)
        lost = jnp.minimum((1 - tilt.variances).sum() + thin - _count_thin(limits.width * scales), rank)
        pull = (matmul(tilt.means, factor) ** 2).sum()
        above, below = 1 + (1 + jnp.maximum(lost, 0)) * inverse_df, jnp.exp(2 * log_scale) + pull * inverse_df
        residual = jnp.where(tilt.is_found, 0.5 * jnp.log(above / below), 0)

        slope = (last.residual - residual) / jnp.where(last.step == 0, 1, last.step)
        gain = jnp.where(last.step == 0, 1, 1 / jnp.clip(slope, 1 / _MOST_GAIN, 2))
        step = residual + jnp.clip((gain - 1) * residual, -1, 1)
        is_small = abs(step) <= _SMALL_STEP * jnp.sqrt(inverse_df / above) + 8 * eps * (1 + abs(log_scale))
        peak, shifts = ChiScale(log_scale + step, thin), tilt.shifts * jnp.exp(step)
        return count + 1, _Search(peak, shifts, residual, step, tilt.is_found & is_small)

    def is_unfinished(state: tuple[Array, _Search]) -> Array:
        return (state[0] < _ROUNDS) & ~state[1].is_found & jnp.isfinite(state[1].shifts.sum())

    zero, rough = jnp.zeros_like(inverse_df), ChiScale.for_tail(Interval.of(lower, upper), inverse_df)
    shifts = jnp.clip(zero, *limits_at(rough).scaled(scales)[:2])
    start = zero.astype(jnp.int32), _Search(rough, shifts, zero, zero, zero > 0)
    return lax.while_loop(is_unfinished, advance, start)[1].peak
