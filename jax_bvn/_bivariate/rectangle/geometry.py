"""The geometry of a rectangle under the bivariate normal density: its most likely points and its segments.

As ρ nears ±1 the mass gathers on "the line", y = x·sign(ρ). The *ridge* is y = ρx, where the density is
highest for a given x.

XLA workaround (jaxlib 0.10 to 0.12): several passes over memory make the same choices, and must agree to the
last bit. The compiler may or may not fuse a product into a sum, so no choice here rests on a sum of products.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_bvn._bivariate.geometry import (
    Point,
    conditional_z,
    exponent_difference,
    inverse_sd,
    is_singular,
    residual,
)
from jax_bvn._numerics.coefficients import CENTRE_SQUARE
from jax_bvn._numerics.elementary import exp
from jax_bvn._univariate.interval import near_end
from jax_bvn._univariate.normal import bounded

# A cap on log-ratios of densities. It only touches terms that go unused, and keeps them finite.
LARGEST_LOG_RATIO = 20


class Segment(NamedTuple):
    """A line segment across a box: the normal interval that it spans, and its most likely point."""

    near: Array  # The interval is [near, near + width], mirrored if need be, as in `_univariate/interval.py`.
    width: Array
    lower_is_near: Array  # False where it was mirrored.
    peak: Point

    @classmethod
    def between(cls, lower: Array, upper: Array, width: Array, peak: Point) -> "Segment":
        return cls(near_end(lower, upper), jnp.where(width > 0, width, 0), lower + upper >= 0, peak)


class Rectangle(NamedTuple):
    """A rectangle and the correlation of the distribution over it, or a tangent or gradient in those five."""

    x_lower: Array
    x_upper: Array
    y_lower: Array
    y_upper: Array
    rho: Array

    def bounded(self) -> "Rectangle":
        return Rectangle._make([*map(bounded, self[:4]), self.rho])

    def transposed(self) -> "Rectangle":
        return Rectangle(self.y_lower, self.y_upper, self.x_lower, self.x_upper, self.rho)

    def edges(self) -> list[tuple["Rectangle", Array]]:
        """Return each edge, in the order of the limits, as a box and a value of its first coordinate.

        The bottom and the top come as edges of the transposed box, so that one formula serves all four.
        """
        return [(side, x) for side in (self, self.transposed()) for x in (side.x_lower, side.x_upper)]

    def corner(self, is_right: Array, is_top: Array) -> Point:
        return jnp.where(is_right, self.x_upper, self.x_lower), jnp.where(is_top, self.y_upper, self.y_lower)

    def main_corner(self) -> tuple[Array, Array]:
        """Tell whether the main corner, the most likely one, is on the right, and whether at the top."""

        def exponent(x: Array, y: Array) -> Array:  # 4s²·q. The `abs` keeps the products out of the sum.
            return abs((x + y) ** 2 * (1 - self.rho)) + abs((x - y) ** 2 * (1 + self.rho))

        ll, lu, ul, uu = (exponent(x, y) for x in self[:2] for y in self[2:4])  # Lower or upper in x, then y.
        is_right = jnp.minimum(ul, uu) < jnp.minimum(ll, lu)
        return is_right, jnp.where(is_right, uu < ul, lu < ll)

    def mode(self) -> Point:
        """Return the most likely point. Two steps of coordinate descent from the origin reach it."""
        y = jnp.clip(self.rho * jnp.clip(0, self.x_lower, self.x_upper), self.y_lower, self.y_upper)
        return jnp.clip(self.rho * y, self.x_lower, self.x_upper), y

    def reference(self) -> Point:
        """Return the point whose density everything is divided by: the mode, or the origin if q ≲ 2 there."""
        x, y = self.mode()
        is_near = (
            (abs(x) <= 2) & (abs(y) <= 2) & (self.offset_from_line(x, y) ** 2 <= 8 * (1 - abs(self.rho)))
        )
        return jnp.where(is_near, 0, x), jnp.where(is_near, 0, y)

    def reference_q(self) -> Array:
        """Return q at the reference point."""
        zero = jnp.zeros_like(self.rho)
        return exponent_difference(self.reference(), (zero, zero), self.rho)

    def offset_from_line(self, x: Array, y: Array) -> Array:
        """Return how far a point is to the right of the line y = x·sign(ρ)."""
        return x + jnp.where(self.rho > 0, -y, y)

    def is_close_to_line(self) -> Array:
        """Tell where the density at the mode is much narrower across that line than along it."""
        x, y = self.mode()
        return (1 - abs(self.rho)) * (2 + abs(x) + abs(y)) ** 2 <= 0.25 * (1 + abs(self.rho))

    def is_near_one(self) -> Array:
        """Tell where the box holds the whole centre with room to spare."""
        reach = 2 * math.sqrt(CENTRE_SQUARE)
        return (jnp.maximum(self.x_lower, self.y_lower) < -reach) & (
            jnp.minimum(self.x_upper, self.y_upper) > reach
        )

    def is_empty(self) -> Array:
        """Tell where the mass is exactly 0."""
        misses_line = is_singular(self.rho) & (self.segment_on_line().width == 0)
        return (self.x_lower >= self.x_upper) | (self.y_lower >= self.y_upper) | misses_line

    def segment_on_line(self) -> Segment:
        """Return the segment along the line y = x·sign(ρ), in terms of x."""
        lower = jnp.maximum(self.x_lower, jnp.where(self.rho > 0, self.y_lower, -self.y_upper))
        upper = jnp.minimum(self.x_upper, jnp.where(self.rho > 0, self.y_upper, -self.y_lower))
        x = jnp.clip(0, lower, upper)
        return Segment.between(lower, upper, upper - lower, (x, self.rho * x))

    def segment_at(self, x: Array) -> Segment:
        """Return the segment at X = x, in terms of the conditional z-score of y."""
        lower, upper = conditional_z(x, self.y_lower, self.rho), conditional_z(x, self.y_upper, self.rho)
        width = (self.y_upper - self.y_lower) * inverse_sd(self.rho)
        peak = x, jnp.clip(self.rho * x, self.y_lower, self.y_upper)
        return Segment.between(lower, upper, jnp.where(is_singular(self.rho), upper - lower, width), peak)


def relative_density(point: Point, reference: Point, rho: Array, rounding: Array | float = 0) -> Array:
    """Return φ₂ at `point` over φ₂ at `reference`. Rounding has raised q at the point by `rounding`."""
    return exp(jnp.minimum(rounding - exponent_difference(point, reference, rho), LARGEST_LOG_RATIO))


def ridge_rounding(is_on_ridge: Array, point: Point, rho: Array) -> Array | float:
    """Return how much q rises because a point on the ridge has y = ρx only to rounding.

    Only float32 shows it, at |x|/s near 1e6.
    """
    x, y = point
    if x.dtype == jnp.float64:
        return 0
    # The cap is for limits far beyond that, where the reference is rounded alike and the two errors cancel.
    return jnp.where(is_on_ridge, jnp.minimum(0.5 * (residual(x, y, rho) * inverse_sd(rho)) ** 2, 0.01), 0)
