"""The standard normal cut to an interval (a, b]: its mass, moments and quantiles, however far out it is.

A uniform variate u gives the point z = Φ⁻¹(Φ(a) + u·(Φ(b) - Φ(a))). Masses are kept in units of e^(-m²/2),
where m is the point of the interval nearest to 0, so nothing underflows. The width b - a is carried beside
the limits, since shifting them would round it. Everything is elementwise.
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
    lower: Array
    upper: Array
    width: Array

    @classmethod
    def of(cls, lower: Array, upper: Array) -> "Interval":
        return cls(lower, upper, upper - lower)

    def is_limited(self) -> Array:
        return jnp.minimum(-self.lower, self.upper) < huge(self.upper)

    def taken(self, indices: Array) -> "Interval":
        return Interval._make(part[indices] for part in self)

    def moved(self, shift: Array) -> "Interval":
        return Interval(self.lower - shift, self.upper - shift, self.width)

    def scaled(self, scale: Array) -> "Interval":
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


_FAR = 400
_Pair = tuple[Array, Array]


def moments(lower: Array | None, upper: Array, width: Array) -> tuple[Array, Array, Array]:
    """Return the log of the mass, the mean, and the variance to two digits."""
    lower = jnp.full_like(upper, -huge(upper)) if lower is None else lower
    near = near_end(lower, upper)
    log_mass, hazard = log_mass_and_hazard(near, width)
    drop = -width * (near + 0.5 * width)
    mean = -hazard * jnp.expm1(drop)
    variance = 1 - mean * (mean - near) - hazard * jnp.exp(drop) * width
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
    stretch: Array  # The mass over φ at the point.

    def derivatives(self, uniform: Array) -> list[_Pair]:
        """Return those of the log and of the point, in each limit."""
        ends = zip(self.hazards, [(-1, 1 - uniform), (1, uniform)][-len(self.hazards) :], strict=True)
        return [(sign * hazard, pull * (hazard * self.stretch)) for hazard, (sign, pull) in ends]


def _from_below(is_precise: bool, upper: Array, width: Array | None, uniform: Array) -> Draw:
    """Do `draw` where the upper end is nearer to 0, with masses in units of e^(-peak²/2)."""
    peak = jnp.minimum(upper, 0)
    top = exp(-0.5 * jnp.maximum(upper, 0) ** 2)
    tail = materialise(top * scaled_tail(abs(upper)))
    mass, below, densities = jnp.where(upper > 0, 1 - tail, tail), jnp.zeros_like(tail), [top]
    if width is not None:
        fall = jnp.maximum(upper, 0) - width
        bottom = exp(-fall * (peak + 0.5 * fall))
        below = materialise(bottom * scaled_tail(bounded(abs(upper - width))))
        is_thin = width * (1 + abs(upper)) < 2 * float(jnp.finfo(width.dtype).eps) ** (1 / 3)
        mass = jnp.where(is_thin, width * (bottom + top) * (0.5 / SQRT_2PI), mass - below)
        mass, densities = materialise(mass), [bottom, top]

    below, above = below + uniform * mass, tail + (1 - uniform) * mass
    is_positive = (upper > 0) & (above < below)
    is_far = peak < -_FAR  # There Q(z) = φ(z)/|peak| is closer than the fit.
    rest = jnp.where(is_positive, above, below)
    radius = jnp.sqrt(peak * peak - 2 * log(rest * jnp.where(is_far, -SQRT_2PI * peak, 1)))
    t = jnp.minimum(radius - math.sqrt(2 * math.log(2)), 2 * _FAR)
    # A quantile to full precision would take most of the sampler's time.
    size = radius - jnp.where(is_far, 0, polynomial(GAP["float64"][0], t) / polynomial(GAP["float64"][1], t))
    if is_precise:  # One step of Newton's method on log Q.
        size = materialise(abs(size))
        tail_at_size = scaled_tail(size)
        size += SQRT_2PI * tail_at_size * (log(tail_at_size / rest) - 0.5 * (size + peak) * (size - peak))
    point = materialise(jnp.where(is_positive, size, -size))
    hazards = [density * (1 / (SQRT_2PI * mass)) for density in densities]
    return Draw(
        log(mass) - 0.5 * peak * peak, point, hazards, SQRT_2PI * scaled_tail(abs(point)) * mass / rest
    )


@partial(custom_jvp, nondiff_argnums=(0,))
def _draw(is_precise: bool, lower: Array | None, upper: Array, width: Array, uniform: Array) -> Draw:
    """Draw the point that has the fraction 0 < `uniform` < 1 of the mass below it.

    The width repeats upper - lower with all its digits, and has no derivative of its own.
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
    (lower, upper, width, uniform), changes = primals, jax.tree.leaves(tangents[:2])
    drawn = _draw(is_precise, *primals)
    d_log_mass, d_point = (dot(factors, changes) for factors in zip(*drawn.derivatives(uniform), strict=True))

    def d_hazard(near: Array, d_near: Array, hazard: Array, other: Array, d_far: Array) -> Array:
        """Far out the hazard at the near end is nearly that end, so their difference comes from the tails."""
        rise = jnp.where(is_far_tail(near), far_excess(near, bounded(width), other) + other, hazard - near)
        return hazard * (rise * d_near - other * d_far)

    zero = jnp.zeros_like(drawn.point)
    (below, above), (d_lower, d_upper) = [zero, *drawn.hazards][-2:], [zero, *changes][-2:]
    d_hazards = [] if lower is None else [d_hazard(bounded(lower), d_lower, below, above, d_upper)]
    d_hazards.append(d_hazard(-bounded(upper), -d_upper, above, below, -d_lower))
    return drawn, Draw(d_log_mass, d_point, d_hazards, drawn.stretch * (d_log_mass + drawn.point * d_point))


Drawer = Callable[[Array | None, Array, Array, Array], Draw]
# A mass can do with the fitted quantile. Where the points themselves count, they need all their digits.
draw: Drawer = partial(_draw, False)
draw_precisely: Drawer = partial(_draw, True)
