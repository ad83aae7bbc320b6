"""Student's t as a scale mixture of normals: P = E[Φ(S·lower, S·upper)] over a random scale S.

For the normal S is 1 (`UnitScale`). For the t it is √(χ²/ν) (`ChiScale`), and takes the first axis of the
lattice. The limits are then first *centred*: multiplied by the S at the *peak*, where the box has most of its
mass (Botev and L'Ecuyer, 2015). The samplers choose their order and tilt for the centred limits as they would
for a normal. Each point then multiplies them by its *ratio*, its S over that of the peak.

Both kinds of `Scale` have the same methods, and so have both kinds of `ScaleProposal`, so the samplers do not
ask which law they have. All are for one box.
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
    """Clip a limit or a width to the range of the normal's kernels. A clipped one has no derivative."""
    fixed, most = lax.stop_gradient(end), 2 * huge(end)
    return jnp.where(abs(fixed) > most, jnp.copysign(most, fixed), end)


def with_infinities(limits: Any, inverse_df: Array) -> Any:
    """Replace by ±inf the limits in a tree that act as infinite.

    Those are the ones near `farthest`, and from `huge` on if ν is over `huge`², where S is too close to 1 to
    bring them into range.
    """

    def of_end(end: Array) -> Array:
        is_normal = inverse_df[..., None] < huge(end) ** -2
        is_infinite = _is_infinite(end) | (is_normal & (abs(end) >= huge(end)))
        return jnp.where(is_infinite, jnp.copysign(jnp.inf, lax.stop_gradient(end)), end)

    return jax.tree.map(of_end, limits)


class UnitScale(NamedTuple):
    """S = 1, for the normal. It serves as its own proposal, and documents the methods of both interfaces."""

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
    """The peak of a box's mass along S = √(χ²/ν). It affects only the variance of the estimate."""

    log_scale: Array  # log S at the peak.
    # How many intervals are so thin that their mass is proportional to S. Each adds a degree of freedom.
    thin_count: Array

    def infinite(self, like: Array) -> float:
        return farthest(like)

    def centred(self, limits: Any) -> Any:
        return _stretched(limits, jnp.exp(self.log_scale))

    def as_normal(self, limits: Any) -> Any:
        """Clip the limits so that only the infinite ones reach ±`huge`."""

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
    centre: Array  # W at the peak.
    left: Array  # The scale of the left tail.
    right: Array  # The scale of the right tail.
    log_constant: Array  # The log of the normalising constant of the true density of W.
    least_ratio: Array  # A floor under the ratio of S to that of the peak.

    @classmethod
    def of(cls, peak: ChiScale, inverse_df: Array, ends: Any) -> "ChiProposal":
        """Return the law for a box with these `ends`. At ν = ∞ its derivatives hold in ν, but not in 1/ν."""
        is_normal = inverse_df == 0
        divisor = jnp.sqrt(jnp.where(is_normal, 1, inverse_df))
        unit = jnp.where(is_normal, 0, divisor)
        # How the points move with ν decides the variance of the derivative in ν. For a large ν they must keep
        # their W, or it would be a small mean of large scores. For a small ν they must keep their S, or the
        # few that cross a limit would carry all of it. `pinning` has the value 1, and its derivative blends
        # the two.
        fixed, fixed_unit, fixed_divisor = lax.stop_gradient((inverse_df, unit, divisor))
        pinning = (fixed_divisor / divisor) ** (fixed / (fixed + 1 / _LARGE_DF))
        right = pinning * _SPREAD * inverse_sqrt(1 + (peak.thin_count + 1) * fixed)
        left = right + pinning * fixed_unit / (1 + peak.thin_count * fixed)

        # Below this ratio every finite limit is as good as 0, and rounding would soon decide their order.
        ends = lax.stop_gradient(peak.centred(jnp.concatenate(jax.tree.leaves(ends))))
        largest = jnp.where(_is_infinite(ends), 0, abs(ends)).max(initial=1)
        least_ratio = float(jnp.finfo(ends.dtype).eps) ** (2 / 3) / largest
        log_constant = -0.5 * math.log(math.pi) - _stirling_error(inverse_df)
        return cls(unit, peak.log_scale / divisor, left, right, log_constant, least_ratio)

    def draw(self, limits: Any, tilt: Array, uniforms: Array) -> tuple[Any, Array, Array]:
        """Draw S from the first row of `uniforms`. Return the limits, the tilt and the log weights.

        The limits and the tilt get a last axis for the points.
        """
        uniform = uniforms[0]
        step = self.left * materialise(log(uniform)) - self.right * materialise(log(1 - uniform))
        w, jacobian = self.centre + step, self.left / uniform + self.right / (1 - uniform)
        log_density = self.log_constant - w * w * _exp_remainder(2 * self.unit * w)
        ratio = materialise(
            jnp.maximum(exp(jnp.minimum(self.unit * step, math.log(_MOST_RATIO))), self.least_ratio)
        )
        # Far in a tail the best tilt is proportional to the limits. Only for a large ν are centred limits
        # that far.
        tilt = lax.stop_gradient(tilt[:, None] * (1 + (ratio[None] - 1) / (1 + _LARGE_DF * self.unit**2)))
        return jax.tree.map(_capped, _stretched(limits, ratio)), tilt, log_density + log(jacobian)


ScaleProposal = UnitScale | ChiProposal

# The most steps of the search for the peak, and of each saddle point in it.
_ROUNDS, _NEWTON_STEPS = 16, 12
# The search ends with a step in log S of less than this over √ν.
_SMALL_STEP = 0.1
# The secant method may lengthen an EM step by this factor at most.
_MOST_GAIN = 16


class _PeakSearch(NamedTuple):
    """The state of the search for the peak."""

    peak: ChiScale
    offsets: Array  # Those of the last saddle point, from which the next one starts.
    residual: Array  # The last EM step in log S.
    step: Array  # The last step taken.
    is_converged: Array


def _count_thin(widths: Array) -> Array:
    """Return a smooth count of the thin intervals: about Σ d log(mass)/d log S, if they are centred on 0."""
    return jnp.exp(-(widths**2) / 12).sum()


def find_scale(box: Box) -> Scale:
    """Return the scale of a box, which for the t means finding its peak.

    The peak is the mode of 1/S, since for a small ν that of log S is too flat. It solves ν·S² + |E[Z]|² = ν +
    1 + Σ(1 - Var[Z]), with the moments of the normal's saddle point at S. The residual is the step of the EM
    algorithm, which the secant method speeds up.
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

    def advance(state: tuple[Array, _PeakSearch]) -> tuple[Array, _PeakSearch]:
        count, last = state
        limits, log_scale = limits_at(last.peak), last.peak.log_scale
        tilt = saddle(*limits.scaled(scales), factor, _NEWTON_STEPS, last.offsets)
        # An interval that is thin only beside the softened deviation takes no variance away.
        thin_count = _count_thin(limits.width / deviations)
        lost_variance = jnp.minimum(
            (1 - tilt.variances).sum() + thin_count - _count_thin(limits.width * scales), rank
        )
        squared_mean = (matmul(tilt.means, factor) ** 2).sum()
        numerator, denominator = (
            1 + (1 + jnp.maximum(lost_variance, 0)) * inverse_df,
            jnp.exp(2 * log_scale) + squared_mean * inverse_df,
        )
        residual = jnp.where(tilt.is_converged, 0.5 * jnp.log(numerator / denominator), 0)

        secant = (last.residual - residual) / jnp.where(last.step == 0, 1, last.step)
        gain = jnp.where(last.step == 0, 1, 1 / jnp.clip(secant, 1 / _MOST_GAIN, 2))
        step = residual + jnp.clip((gain - 1) * residual, -1, 1)
        is_small = abs(step) <= _SMALL_STEP * jnp.sqrt(inverse_df / numerator) + 8 * eps * (
            1 + abs(log_scale)
        )
        peak, offsets = ChiScale(log_scale + step, thin_count), tilt.offsets * jnp.exp(step)
        return count + 1, _PeakSearch(peak, offsets, residual, step, tilt.is_converged & is_small)

    def is_unfinished(state: tuple[Array, _PeakSearch]) -> Array:
        return (state[0] < _ROUNDS) & ~state[1].is_converged & jnp.isfinite(state[1].offsets.sum())

    zero, rough = jnp.zeros_like(inverse_df), ChiScale.for_tail(Interval.of(lower, upper), inverse_df)
    offsets = jnp.clip(zero, *limits_at(rough).scaled(scales)[:2])
    start = zero.astype(jnp.int32), _PeakSearch(rough, offsets, zero, zero, zero > 0)
    return lax.while_loop(is_unfinished, advance, start)[1].peak
