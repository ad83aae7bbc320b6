"""The mass of a rectangle, and the densities on its edges and corners that make up its gradient.

All of them are divided by the density at the box's most likely point, so none that matters underflows.
The mass comes from one of three sums, each free of serious cancellation where it is used:

- Four orthants, all opening away from the origin, so that the largest is of the size of the box.
- Close to ρ = ±1, the mass on the line y = ±x, plus what four slivers add to it.
- For a box that is thin against the local scale of the density, a Gauss rule across it.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jax_bvn._coefficients import CENTRE_SQUARE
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
from jax_bvn._kernels.orthant import orthant
from jax_bvn._normal import SQRT_2PI, bounded

# The width, in local scales, below which the Gauss rule's error is less than the orthants' cancellation.
_THIN = {"float32": 0.9, "float64": 0.1}
_GAUSS_RULE = (0.5 - math.sqrt(0.15), 5 / 18), (0.5, 8 / 18), (0.5 + math.sqrt(0.15), 5 / 18)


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
        lower, upper = self.on_line()
        misses_line = is_singular(self.rho) & (lower >= upper)
        return (self.x_lower >= self.x_upper) | (self.y_lower >= self.y_upper) | misses_line

    def on_line(self) -> tuple[Array, Array]:
        """Return the range of x over which the line y = x·sign(ρ) is inside."""
        lower = jnp.where(self.rho > 0, self.y_lower, -self.y_upper)
        upper = jnp.where(self.rho > 0, self.y_upper, -self.y_lower)
        return jnp.maximum(self.x_lower, lower), jnp.minimum(self.x_upper, upper)

    def section(self, x: Array) -> tuple[Array, Array]:
        """Return the near end and the width of the range of y, in z-scores given X = x."""
        lower, upper = conditional(x, self.y_lower, self.rho), conditional(x, self.y_upper, self.rho)
        width = (self.y_upper - self.y_lower) * inverse_spread(self.rho)
        width = jnp.where(is_singular(self.rho), upper - lower, width)
        return near_end(lower, upper), jnp.where(width > 0, width, 0)


def edge_density(box: Box, x: Array, reference: Point) -> Array:
    """Return φ(x)·P(y_lower < Y ≤ y_upper | X = x) over e^(-q) at the reference point."""
    offset, scaled = scaled_interval(*box.section(x))
    peak = x, jnp.clip(box.rho * x, box.y_lower, box.y_upper)
    return (offset + scaled) * relative_density(peak, reference, box.rho) / SQRT_2PI


def relative_density(point: Point, reference: Point, rho: Array) -> Array:
    """Return φ₂ at `point` over φ₂ at `reference`. The cap only touches terms that go unused."""
    return jnp.exp(jnp.minimum(-exponent_gap(point, reference, rho), 20))


def _hugs_line(box: Box) -> Array:
    """Tell where the density at the mode is much narrower across the line y = ±x than along it."""
    x, y = box.mode()
    t = (1 - abs(box.rho)) * inverse_spread(box.rho)
    return t * (2 + abs(x) + abs(y)) <= 0.5


def _corner_term(box: Box, is_right: Array, is_top: Array) -> Array:
    """Return one corner's signed share of the mass."""
    x, y = jnp.where(is_right, box.x_upper, box.x_lower), jnp.where(is_top, box.y_upper, box.y_lower)
    mode_x, mode_y = box.mode()
    hugs_line, beyond_line = _hugs_line(box), x + jnp.where(box.rho > 0, -y, y) > 0
    flip_x = jnp.where(hugs_line, beyond_line, box.x_lower + box.x_upper > 2 * box.rho * mode_y)
    flip_y = jnp.where(
        hugs_line, beyond_line ^ (box.rho > 0), box.y_lower + box.y_upper > 2 * box.rho * mode_x
    )
    flipped = [jnp.where(flip, -z, z) for flip, z in ((flip_x, x), (flip_y, y), (flip_x ^ flip_y, box.rho))]
    offset, scaled, _ = orthant(*flipped)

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

    def add_corner(corner: Array, total: Array) -> Array:
        total, given = lax.optimization_barrier((total, box))  # As in `series`.
        return total + _corner_term(given.bounded(), corner % 2 == 1, corner >= 2)

    return lax.fori_loop(0, 4, add_corner, jnp.zeros_like(sum(box[1:], box[0])))


def _line_mass(box: Box) -> Array:
    """Return the mass that the box would have at ρ = ±1."""
    lower, upper = box.on_line()
    offset, scaled = scaled_interval(near_end(lower, upper), jnp.maximum(upper - lower, 0))
    x = jnp.clip(0, lower, upper)
    mass = scaled * relative_density((x, box.rho * x), box.reference(), box.rho)
    return jnp.where(box.is_near_one(), 0, offset) + mass


def _relative_width(box: Box) -> Array:
    """Return the square of the width in x, in units of the scale on which the density changes."""
    x, y = box.mode()
    width = (box.x_upper - box.x_lower) * inverse_spread(box.rho)
    return jnp.minimum(width, 1) ** 2 * (3 + conditional(y, x, box.rho) ** 2)


def _gauss_mass(box: Box, across_x: Array) -> Array:
    x, y = box.reference()
    reference = jnp.where(across_x, x, y), jnp.where(across_x, y, x)
    box = Box(*(jnp.where(across_x, a, b) for a, b in zip(box[:4], box.transposed(), strict=False)), box.rho)
    width = box.x_upper - box.x_lower
    return width * sum(w * edge_density(box, box.x_lower + u * width, reference) for u, w in _GAUSS_RULE)


def box_level(given: Box) -> Array:
    """Return the mass less 1 where it is near 1, and the mass times e^lead elsewhere."""
    box = given.bounded()
    wide = _corner_sum(given) + jnp.where(_hugs_line(box), _line_mass(box), 0)
    width_x, width_y = _relative_width(box), _relative_width(box.transposed())
    thin = (jnp.minimum(width_x, width_y) <= _THIN[box.rho.dtype.name] ** 2) & ~is_singular(box.rho)
    level = jnp.where(box.is_empty(), 0, jnp.where(thin, _gauss_mass(box, width_x <= width_y), wide))
    # Ending on a division makes XLA store the result, rather than copy the kernel into each of its users.
    return level / jnp.where(is_valid(given.rho, *given[:4]), jnp.ones_like(level), jnp.nan)
