"""The mass of a rectangle, and the densities on its edges and corners that make up its gradient.

All of them are divided by the density at the box's most likely point, so none that matters underflows.
The mass comes from one of three sums, each free of serious cancellation where it is used:

- Four orthants, all opening away from the origin, so that the largest is of the size of the box.
- Close to ρ = ±1, the mass on the line y = ±x, plus what four slivers add to it.
- For a box that is thin against the local scale of the density, a Taylor series across it.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_bvn._coefficients import CENTRE_SQUARE
from jax_bvn._elementary import exp
from jax_bvn._geometry import (
    Point,
    conditional,
    exponent_gap,
    inverse_spread,
    is_singular,
    is_valid,
    residual,
)
from jax_bvn._interval import near_end, scaled_interval
from jax_bvn._kernels.level import own_pass
from jax_bvn._kernels.orthant import orthant, owen_pairs
from jax_bvn._kernels.series import series
from jax_bvn._normal import SQRT_2PI, bounded

# The width, in local scales, up to which the Taylor series has full precision.
_THIN = {"float32": 1.2, "float64": 0.12}
_TAYLOR_ORDER = 6


class Cut(NamedTuple):
    """A line segment across a box: the normal interval that it spans, and its most likely point."""

    near: Array
    width: Array
    peak: Point
    starts_near: Array


class Box(NamedTuple):
    """A rectangle and the correlation of the distribution over it."""

    x_lower: Array
    x_upper: Array
    y_lower: Array
    y_upper: Array
    rho: Array

    def bounded(self) -> "Box":
        return Box(*map(bounded, self[:4]), self.rho)

    def transposed(self) -> "Box":
        return Box(self.y_lower, self.y_upper, self.x_lower, self.x_upper, self.rho)

    def mode(self) -> Point:
        """Return the most likely point. Two steps of coordinate descent from the origin reach it."""
        y = jnp.clip(self.rho * jnp.clip(0, self.x_lower, self.x_upper), self.y_lower, self.y_upper)
        return jnp.clip(self.rho * y, self.x_lower, self.x_upper), y

    def reference(self) -> Point:
        """Return the point whose density everything is divided by: the mode, unless no scaling is needed."""
        x, y = self.mode()
        is_near = x * x + conditional(x, y, self.rho) ** 2 <= 2 * CENTRE_SQUARE
        return jnp.where(is_near, 0, x), jnp.where(is_near, 0, y)

    def lead(self) -> Array:
        """Return q at the reference point."""
        zero = jnp.zeros_like(self.rho)
        return exponent_gap(self.reference(), (zero, zero), self.rho)

    def is_near_one(self) -> Array:
        inner = jnp.minimum(
            jnp.minimum(-self.x_lower, self.x_upper), jnp.minimum(-self.y_lower, self.y_upper)
        )
        return inner > 2 * math.sqrt(CENTRE_SQUARE)

    def is_empty(self) -> Array:
        """Tell where the mass is exactly 0."""
        misses_line = is_singular(self.rho) & (self.line().width == 0)
        return (self.x_lower >= self.x_upper) | (self.y_lower >= self.y_upper) | misses_line

    def corner(self, is_right: Array, is_top: Array) -> Point:
        return jnp.where(is_right, self.x_upper, self.x_lower), jnp.where(is_top, self.y_upper, self.y_lower)

    def line(self) -> Cut:
        """Return the cut along the line y = x·sign(ρ), in terms of x."""
        lower = jnp.maximum(self.x_lower, jnp.where(self.rho > 0, self.y_lower, -self.y_upper))
        upper = jnp.minimum(self.x_upper, jnp.where(self.rho > 0, self.y_upper, -self.y_lower))
        x = jnp.clip(0, lower, upper)
        return Cut(
            near_end(lower, upper), jnp.maximum(upper - lower, 0), (x, self.rho * x), lower + upper >= 0
        )

    def cut(self, x: Array) -> Cut:
        """Return the cut at X = x, in terms of the conditional z-score of y."""
        lower, upper = conditional(x, self.y_lower, self.rho), conditional(x, self.y_upper, self.rho)
        width = (self.y_upper - self.y_lower) * inverse_spread(self.rho)
        width = jnp.where(is_singular(self.rho), upper - lower, width)
        peak = x, jnp.clip(self.rho * x, self.y_lower, self.y_upper)
        return Cut(near_end(lower, upper), jnp.where(width > 0, width, 0), peak, lower + upper >= 0)


def relative_density(point: Point, reference: Point, rho: Array) -> Array:
    """Return φ₂ at `point` over φ₂ at `reference`. The cap only touches terms that go unused."""
    return exp(jnp.minimum(-exponent_gap(point, reference, rho), 20))


def _hugs_line(box: Box) -> Array:
    """Tell where the density at the mode is much narrower across the line y = ±x than along it."""
    x, y = box.mode()
    t = (1 - abs(box.rho)) * inverse_spread(box.rho)
    return t * (2 + abs(x) + abs(y)) <= 0.5


def _corner_term(box: Box, is_right: Array, is_top: Array, series_sum: Array) -> Array:
    """Return one corner's signed share of the mass."""
    x, y = box.corner(is_right, is_top)
    mode_x, mode_y = box.mode()
    hugs_line, beyond_line = _hugs_line(box), x + jnp.where(box.rho > 0, -y, y) > 0
    flip_x = jnp.where(hugs_line, beyond_line, box.x_lower + box.x_upper > 2 * box.rho * mode_y)
    flip_y = jnp.where(
        hugs_line, beyond_line ^ (box.rho > 0), box.y_lower + box.y_upper > 2 * box.rho * mode_x
    )
    flipped = [jnp.where(flip, -z, z) for flip, z in ((flip_x, x), (flip_y, y), (flip_x ^ flip_y, box.rho))]
    offset, scaled = orthant(*flipped, jnp.where(flip_x ^ flip_y, -series_sum, series_sum))

    # The point whose q is the orthant's lead.
    x, y, rho = flipped
    x_leads = x <= y
    on_edge = residual(jnp.minimum(x, y), jnp.maximum(x, y), rho) >= 0
    x, y = jnp.where(on_edge & ~x_leads, rho * y, x), jnp.where(on_edge & x_leads, rho * x, y)
    peak = jnp.where(flip_x, -x, x), jnp.where(flip_y, -y, y)

    term = jnp.where(box.is_near_one(), 0, offset) + scaled * relative_density(peak, box.reference(), box.rho)
    return jnp.where(is_right ^ is_top ^ flip_x ^ flip_y, -term, term)


def _corner_sum(box: Box) -> Array:
    """Add up the four corners in a loop, so that the orthant kernel is compiled once."""

    def add_corner(index: Array, total: Array) -> Array:
        is_right, is_top = index % 2 == 1, index >= 2
        total, given = lax.optimization_barrier((total, box))  # As in `series`.
        series_sum = series(
            lambda *limits: owen_pairs(*Box(*limits).corner(is_right, is_top), limits[4]), *given
        )
        return total + _corner_term(given.bounded(), is_right, is_top, series_sum)

    return lax.fori_loop(0, 4, add_corner, jnp.zeros_like(sum(box[1:], box[0])))


def _relative_width(box: Box, mode: Point) -> Array:
    """Return the square of the width in x, in units of the scale on which the density changes."""
    width = box.x_upper - box.x_lower
    slope = 3 + conditional(mode[1], mode[0], box.rho) ** 2
    # The last term keeps `_strip_mass` from where its recurrence would amplify rounding.
    return (
        jnp.minimum(width * inverse_spread(box.rho), 2) ** 2 * slope
        + jnp.minimum(width * mode[0] / 16, 2) ** 2
    )


def _strip_mass(box: Box, x: Array, cut: Cut, mass: Array) -> Array:
    """Integrate f = φ(x)·P(y_lower < Y ≤ y_upper | x) across a thin box, by its Taylor series at the middle.

    With d = φ(x)·φ(k) on each of the two long edges, f' = -x·f + ρ/s·(d_lower - d_upper), and d is a Gaussian
    in x. So the terms follow from f = `mass` and d at the middle `x`, on any common scale.
    """
    half = 0.5 * (box.x_upper - box.x_lower)
    step = half * inverse_spread(box.rho)
    forcing = [jnp.zeros_like(mass)] * _TAYLOR_ORDER
    peak = jnp.maximum(cut.near, 0)
    for y, sign, is_near in ((box.y_lower, 1, cut.starts_near), (box.y_upper, -1, ~cut.starts_near)):
        rise = (cut.near - peak) + jnp.where(is_near, 0, cut.width)
        slope = step * conditional(y, x, box.rho)
        previous, term = 0.0, sign * exp(-rise * (peak + 0.5 * rise))
        for n in range(_TAYLOR_ORDER):
            forcing[n] += term
            previous, term = term, (slope * term + step * step * previous) * (-1 / (n + 1))

    previous, term, total = 0.0, mass, mass
    for n in range(_TAYLOR_ORDER):
        change = box.rho * step * (1 / SQRT_2PI) * forcing[n] - half * x * term - half * half * previous
        previous, term = term, change * (1 / (n + 1))
        if n == 0:
            total += term * ((box.x_lower - x) + half) / jnp.where(half > 0, half, 1)  # x is rounded.
        elif n % 2:
            total += term * (1 / (n + 2))
    return total * half * (2 / SQRT_2PI)


def _select(condition: Array, first: Any, second: Any) -> Any:
    return jax.tree.map(partial(jnp.where, condition), first, second)


def _level(given: Box, corner_sum: Array) -> Array:
    box = given.bounded()
    mode, reference = box.mode(), box.reference()
    width_x, width_y = _relative_width(box, mode), _relative_width(box.transposed(), mode[::-1])
    thin = (jnp.minimum(width_x, width_y) <= _THIN[box.rho.dtype.name] ** 2) & ~is_singular(box.rho)
    transpose = thin & (width_y < width_x)
    limits, reference = _select(transpose, (box.transposed()[:4], reference[::-1]), (box[:4], reference))
    strip = Box(*limits, box.rho)
    strip = strip._replace(x_upper=jnp.where(thin, strip.x_upper, strip.x_lower))
    middle = 0.5 * (strip.x_lower + strip.x_upper)

    # No box needs both the middle of a strip and the line, so one interval serves for either.
    cut = _select(thin, strip.cut(middle), box.line())
    offset, scaled = scaled_interval(cut.near, cut.width)
    mass = jnp.where(box.is_near_one(), 0, offset) + scaled
    mass = jnp.where(thin, _strip_mass(strip, middle, cut, mass), jnp.where(_hugs_line(box), mass, 0))
    level = mass * relative_density(cut.peak, reference, box.rho) + jnp.where(thin, 0, corner_sum)

    # Ending on a division makes XLA store the result, rather than copy the kernel into each of its users.
    divisor = jnp.where(is_valid(given.rho, *given[:4]), jnp.ones_like(level), jnp.nan)
    return jnp.where(box.is_empty(), 0, level) / divisor


def box_level(box: Box) -> Array:
    """Return the mass less 1 where it is near 1, and the mass times e^lead elsewhere."""
    return own_pass(_level, box, _corner_sum(box))
