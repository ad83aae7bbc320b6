"""The samplers' cheap variant of the standard normal truncated to (a, b]: mass, moments and quantiles.

`_univariate/` has these to full precision. Here speed matters more, since `draw` runs for every variable of
every point. It gets the mass and the quantile from the same tails, by a rational fit that is good to 4e-8.
`moments` only guides the order and the tilt, so its variance has two digits. Both work however far out the
interval is.

A uniform variate u gives the point z = Φ⁻¹(Φ(a) + u·(Φ(b) - Φ(a))). Masses are kept in units of e^(-m²/2),
where m is the point of the interval nearest to 0, so nothing underflows. The width b - a is carried beside
the limits, since shifting them would round it. Everything is elementwise. Q is the upper tail, 1 - Φ.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_bvn._numerics.coefficients import GAP
from jax_bvn._numerics.elementary import exp, log, polynomial
from jax_bvn._numerics.rules import custom_jvp, dot
from jax_bvn._numerics.xla_workarounds import materialise
from jax_bvn._univariate.interval import far_excess, log_mass_and_hazard, near_end
from jax_bvn._univariate.normal import SQRT_2PI, bounded, huge, is_far_tail, scaled_tail


class Interval(NamedTuple):
    """Intervals (lower, upper], with widths that keep their digits when the limits are shifted."""

    lower: Array
    upper: Array
    width: Array

    @classmethod
    def of(cls, lower: Array, upper: Array) -> "Interval":
        return cls(lower, upper, upper - lower)

    def is_limited(self) -> Array:
        """Tell where at least one limit is finite."""
        return jnp.minimum(-self.lower, self.upper) < huge(self.upper)

    def taken(self, indices: Array) -> "Interval":
        return Interval._make(part[indices] for part in self)

    def moved(self, shift: Array) -> "Interval":
        """Subtract `shift` from both limits."""
        return Interval(self.lower - shift, self.upper - shift, self.width)

    def scaled(self, scale: Array) -> "Interval":
        """Multiply the limits by `scale`, and swap them where it is negative."""
        a, b = self.lower * scale, self.upper * scale
        return Interval(jnp.where(scale > 0, a, b), jnp.where(scale > 0, b, a), self.width * abs(scale))

    def within(self, other: "Interval") -> "Interval":
        """Return the intersection. Its width is negative if it is empty."""
        is_lower, is_upper = self.lower >= other.lower, self.upper <= other.upper
        lower, upper = (
            jnp.where(is_lower, self.lower, other.lower),
            jnp.where(is_upper, self.upper, other.upper),
        )
        whole = jnp.where(is_lower, self.width, other.width)
        return Interval(lower, upper, jnp.where(is_lower == is_upper, whole, upper - lower))

    def or_everything(self, condition: Array) -> "Interval":
        """Return this interval where the `condition` holds, and elsewhere the whole line."""
        far = huge(self.upper)
        return Interval._make(
            jnp.where(condition, *pair) for pair in zip(self, (-far, far, 2 * far), strict=True)
        )


# Beyond this many standard deviations the quantile comes from the tail's asymptote.
_FAR = 400


def moments(lower: Array | None, upper: Array, width: Array) -> tuple[Array, Array, Array]:
    """Return the log of the mass, the mean, and the variance to two digits."""
    lower = jnp.full_like(upper, -huge(upper)) if lower is None else lower
    # Mirror the interval so that it is (near, near + width] with its centre at or above 0.
    near = near_end(lower, upper)
    log_mass, hazard = log_mass_and_hazard(near, width)
    log_density_ratio = -width * (near + 0.5 * width)
    mean = -hazard * jnp.expm1(log_density_ratio)
    variance = 1 - mean * (mean - near) - hazard * jnp.exp(log_density_ratio) * width
    # That cancels for an interval that is far out or thin, where the law is nearly exponential or uniform.
    precision = jnp.maximum(near, 0) ** 2 + 12 / width**2
    variance = jnp.where(precision > float(jnp.finfo(near.dtype).eps) ** -0.25, 1 / precision, variance)
    results = log_mass, jnp.where(lower + upper >= 0, mean, -mean), variance
    return jax.tree.map(materialise, results)


class Draw(NamedTuple):
    """The log of an interval's mass, the point for a uniform variate, and parts of their derivatives."""

    log_mass: Array
    point: Array
    hazards: list[Array]  # φ over the mass: at the lower end, if there is one, and at the upper.
    quantile_derivative: Array  # dz/du: the mass over φ at the point.

    def derivatives(self, uniform: Array) -> list[tuple[Array, Array]]:
        """Return for each end the pair (d log mass, d point), for the variate that gave this draw."""
        ends = zip(self.hazards, [(-1, 1 - uniform), (1, uniform)][-len(self.hazards) :], strict=True)
        return [
            (sign * hazard, fraction * (hazard * self.quantile_derivative))
            for hazard, (sign, fraction) in ends
        ]


def _from_below(is_precise: bool, upper: Array, width: Array | None, uniform: Array) -> Draw:
    """Do `draw` for (upper - width, upper] with its centre at or below 0. A width of None is infinite.

    `peak` is the point of the interval nearest to 0. Masses are in units of e^(-peak²/2), and densities in
    units of φ(peak).
    """
    peak = jnp.minimum(upper, 0)
    upper_density = exp(-0.5 * jnp.maximum(upper, 0) ** 2)
    tail = materialise(upper_density * scaled_tail(abs(upper)))
    mass, below, densities = jnp.where(upper > 0, 1 - tail, tail), jnp.zeros_like(tail), [upper_density]
    if width is not None:
        lower_from_peak = jnp.maximum(upper, 0) - width
        lower_density = exp(-lower_from_peak * (peak + 0.5 * lower_from_peak))
        below = materialise(lower_density * scaled_tail(bounded(abs(upper - width))))
        # The difference of the tails cancels in a thin interval, so use the trapezoidal rule there.
        is_thin = width * (1 + abs(upper)) < 2 * float(jnp.finfo(width.dtype).eps) ** (1 / 3)
        mass = jnp.where(is_thin, width * (lower_density + upper_density) * (0.5 / SQRT_2PI), mass - below)
        mass, densities = materialise(mass), [lower_density, upper_density]

    # These are Φ(z) and Q(z) at the point z. Invert the smaller one.
    below, above = below + uniform * mass, tail + (1 - uniform) * mass
    is_positive = (upper > 0) & (above < below)
    is_far = peak < -_FAR  # There Q(z) = φ(z)/|peak| is closer than the fit.
    smaller_tail = jnp.where(is_positive, above, below)
    # With Q(|z|) = e^(-r²/2) for the radius r, `GAP` is a rational fit of r - |z|.
    radius = jnp.sqrt(peak * peak - 2 * log(smaller_tail * jnp.where(is_far, -SQRT_2PI * peak, 1)))
    t = jnp.minimum(radius - math.sqrt(2 * math.log(2)), 2 * _FAR)
    # A quantile to full precision would take most of the sampler's time.
    magnitude = radius - jnp.where(
        is_far, 0, polynomial(GAP["float64"][0], t) / polynomial(GAP["float64"][1], t)
    )
    if is_precise:  # One step of Newton's method on log Q.
        magnitude = materialise(abs(magnitude))
        tail_at_point = scaled_tail(magnitude)
        magnitude += (
            SQRT_2PI
            * tail_at_point
            * (log(tail_at_point / smaller_tail) - 0.5 * (magnitude + peak) * (magnitude - peak))
        )
    point = materialise(jnp.where(is_positive, magnitude, -magnitude))
    hazards = [density * (1 / (SQRT_2PI * mass)) for density in densities]
    return Draw(
        log(mass) - 0.5 * peak * peak,
        point,
        hazards,
        SQRT_2PI * scaled_tail(abs(point)) * mass / smaller_tail,
    )


@partial(custom_jvp, nondiff_argnums=(0,))
def _draw(is_precise: bool, lower: Array | None, upper: Array, width: Array, uniform: Array) -> Draw:
    """Return the quantile of the interval at 0 < `uniform` < 1, with the log of its mass.

    `width` is upper - lower with all its digits. Its tangent is ignored, as those of the limits cover it.
    """
    if lower is None:
        return _from_below(is_precise, bounded(upper), None, uniform)
    lower, upper = bounded(lower), bounded(upper)
    is_mirrored = lower + upper > 0
    uniform = jnp.where(is_mirrored, 1 - uniform, uniform)
    drawn = _from_below(is_precise, jnp.minimum(upper, -lower), width, uniform)
    hazards = [jnp.where(is_mirrored, a, b) for a, b in (drawn.hazards[::-1], drawn.hazards)]
    return drawn._replace(point=jnp.where(is_mirrored, -drawn.point, drawn.point), hazards=hazards)


@_draw.defjvp
def _draw_jvp(is_precise: bool, primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Draw, Draw]:
    (lower, upper, width, uniform), end_tangents = primals, jax.tree.leaves(tangents[:2])
    drawn = _draw(is_precise, *primals)
    d_log_mass, d_point = (
        dot(factors, end_tangents) for factors in zip(*drawn.derivatives(uniform), strict=True)
    )

    def d_hazard(near: Array, d_near: Array, hazard: Array, far_hazard: Array, d_far: Array) -> Array:
        """Return the tangent of the hazard at the end `near`, with the interval mirrored to lie above it.

        Far out the hazard is nearly `near`, so their difference would cancel, and comes from the tails.
        """
        rise = jnp.where(
            is_far_tail(near), far_excess(near, bounded(width), far_hazard) + far_hazard, hazard - near
        )
        return hazard * (rise * d_near - far_hazard * d_far)

    zero = jnp.zeros_like(drawn.point)
    (below, above), (d_lower, d_upper) = [zero, *drawn.hazards][-2:], [zero, *end_tangents][-2:]
    d_hazards = [] if lower is None else [d_hazard(bounded(lower), d_lower, below, above, d_upper)]
    d_hazards.append(d_hazard(-bounded(upper), -d_upper, above, below, -d_lower))
    return drawn, Draw(
        d_log_mass, d_point, d_hazards, drawn.quantile_derivative * (d_log_mass + drawn.point * d_point)
    )


Drawer = Callable[[Array | None, Array, Array, Array], Draw]
# The fitted quantile suffices for a mass. Where the points themselves are the result, they need all digits.
draw: Drawer = partial(_draw, False)
draw_precisely: Drawer = partial(_draw, True)
