"""The derivatives of a box's five densities: along each edge, and at the most likely corner.

Each density has a row, the gradient of its log, which is arithmetic on the normal laws along the edges. Over
the mass, the gradient of the log mass comes off every row. Far out that cancels, and the entries concerned
are then taken from the depth U below the densest edge, as in `_bivariate/far.py`.
"""

from operator import sub
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jax_bvn._bivariate.cdf import negate_where
from jax_bvn._bivariate.density import logpdf_gradient
from jax_bvn._bivariate.geometry import Point, conditional_z, inverse_sd, is_singular, residual
from jax_bvn._bivariate.rectangle.geometry import Cut, Rectangle
from jax_bvn._bivariate.tail_hessian import is_pressed, is_steep, steep_depth
from jax_bvn._numerics.arrays import select
from jax_bvn._numerics.elementary import inverse_sqrt
from jax_bvn._numerics.rules import Partials, dot
from jax_bvn._numerics.xla_workarounds import materialise
from jax_bvn._univariate.interval import far_excess, log_mass_and_hazard, moments

_LEFT, _RIGHT, _BOTTOM, _TOP = range(4)


class _Law(NamedTuple):
    """The law of the conditional z-score along a cut."""

    width: Array
    mean: Array
    bend: Array  # 1 less the variance.
    at_lower: Array  # The densities at the ends.
    at_upper: Array
    to_lower: Array  # The distances from the mean to the ends.
    to_upper: Array


@jax.jit
def _law(cut: Cut) -> _Law:
    near, width = materialise(cut.near), materialise(cut.width)
    hazard = log_mass_and_hazard(near, width)[1]
    mean, excess, far_hazard = map(materialise, moments(near, width, hazard))
    return _Law(
        width,
        negate_where(~cut.lower_is_near, mean),
        mean * excess + far_hazard * width,
        *select(cut.lower_is_near, (hazard, far_hazard), (far_hazard, hazard)),
        *select(cut.lower_is_near, (excess, width - excess), (width - excess, excess)),
    )


def _scale(rho: Array) -> Array:
    """Return the slope of a conditional z-score in its limit: 1/s, and 0 at ρ = ±1, where it is a step."""
    return jnp.where(is_singular(rho), 0, inverse_sd(rho))


def _rows(box: Rectangle, laws: list[_Law], is_right: Array, is_top: Array) -> list[Rectangle]:
    """Return the gradients of the logs of the five densities, before any division by the mass."""
    rho, scale = box.rho, _scale(box.rho)

    def at(is_upper: Array | bool, slope: Array) -> Point:
        return jnp.where(is_upper, 0, slope), jnp.where(is_upper, slope, 0)

    def of_edge(edge: int) -> Rectangle:
        law = laws[edge]
        own = rho * scale * law.mean - box[edge]
        in_rho = scale * (rho * scale * law.bend - law.mean * own)
        row = Rectangle(*at(edge in (_RIGHT, _TOP), own), -scale * law.at_lower, scale * law.at_upper, in_rho)
        return row if edge in (_LEFT, _RIGHT) else row.transposed()

    dx, dy, in_rho = logpdf_gradient(*box.corner(is_right, is_top), rho)
    return [*map(of_edge, range(4)), Rectangle(*at(is_right, dx), *at(is_top, dy), in_rho)]


def _when_steep(box: Rectangle, laws: list[_Law], slopes: Rectangle, row: Rectangle) -> tuple[Array, Array]:
    """Tell where the log is steep at the right edge, and return E[U] there."""
    x, rho = box.x_upper, box.rho
    applies = is_steep(x, slopes.x_upper, row.x_upper)
    s = (1 - rho) * (1 + rho) * inverse_sd(rho)
    depths = [residual(box[edge], x, rho) - s * laws[edge].mean for edge in (_BOTTOM, _TOP)]
    boundary = rho * dot(slopes[2:4], depths) + slopes.x_lower * (x - box.x_lower)
    return applies, steep_depth(*select(applies, (x, boundary), (-1, 0)))


def _when_pressed(box: Rectangle, law: _Law, slopes: Rectangle) -> tuple[Array, Partials]:
    """Tell where the mass is pressed against the right edge. Return E[U], and that edge's entries in y."""
    x, rho, cut, scale = box.x_upper, box.rho, box.cut(box.x_upper), inverse_sd(box.rho)
    s = (1 - rho) * (1 + rho) * scale
    rate, width = rho * law.mean - s * x, (x - box.x_lower) * scale  # Those of U/s.
    hazard = jnp.maximum(law.at_lower, law.at_upper)
    near = jnp.where(hazard > 1, hazard, cut.near)  # A thin cut is as rigid as a far one.
    # Across a thinner box the curvature is as large as the terms that form it.
    applies = is_pressed(rate, near) & (rate * width > 1) & (slopes.x_upper > 0) & ~is_singular(rho)
    rate = materialise(jnp.where(applies, rate, 100))

    # For an exponential U, E[f(U)] - f(0) is E[U]·f'(E[U]) to second order.
    inner = _law(cut._replace(near=cut.near + negate_where(~cut.lower_is_near, rho / rate)))
    total = jnp.where(applies, s * s + rho * rho * inner.bend, 1)
    unit = inverse_sqrt(total)  # The spread of the normal law that osculates that of U/s.
    depth = materialise(unit * far_excess(rate * unit, width * total * unit, -slopes.x_lower * s * unit))
    pull = rho * scale * depth
    in_y = pull * inner.at_lower * inner.to_lower, pull * inner.at_upper * inner.to_upper
    return applies, (s * depth, *in_y)


def _rows_over_mass(box: Rectangle, slopes: Rectangle, is_right: Array) -> list[Rectangle]:
    """Return the rows less the `slopes`, for a box with its densest edge right and its main corner on top."""
    laws = [_law(side.cut(x)) for side, x in box.edges()]
    plain = [jax.tree.map(sub, row, slopes) for row in _rows(box, laws, is_right, jnp.ones_like(is_right))]
    rho, scale, (_, law, below, above) = box.rho, _scale(box.rho), laws

    def in_rho(edge: int, own: Array) -> Array:
        """Return an edge's entry in ρ from its `own`, by g_ρ = -Σ g·mean/s over it and its opposite."""
        bend, mean, opposite = laws[edge].bend, laws[edge].mean, edge ^ 1
        return scale * (rho * scale * bend - mean * own + slopes[opposite] * laws[opposite].mean)

    steep, depth = _when_steep(box, laws, slopes, plain[_RIGHT])
    pressed, expanded = _when_pressed(box, law, slopes)
    depth, in_bottom, in_top = select(pressed, expanded, (depth, *plain[_RIGHT][2:4]))
    own = slopes.x_lower - depth - rho * (in_bottom + in_top)  # By E[X] = -Σ g_x - ρ·Σ g_y.
    right = Rectangle(-slopes.x_lower, own, in_bottom, in_top, in_rho(_RIGHT, own))

    # The other rows follow, since the density at a corner is that of either edge times that of its law.
    across = conditional_z(box.y_upper, box.x_upper, rho)
    corner = right._replace(
        x_upper=own + scale * rho * law.to_upper,
        y_lower=in_bottom + scale * law.at_lower,
        y_upper=in_top - scale * (law.to_upper + law.at_lower),
        rho=right.rho + scale**2 * (rho - rho * law.at_lower * law.width + across * law.to_upper),
    )
    own_bottom = in_bottom + scale * (law.to_lower + law.at_upper - rho * below.to_upper)
    bottom = plain[_BOTTOM]._replace(
        x_upper=own + scale * (below.to_upper + below.at_lower - rho * law.to_lower),
        y_lower=own_bottom,
        rho=in_rho(_BOTTOM, own_bottom),
    )
    own_top = corner.y_upper - scale * rho * above.to_upper
    top = plain[_TOP]._replace(
        x_upper=corner.x_upper + scale * (above.to_upper + above.at_lower),
        y_upper=own_top,
        rho=in_rho(_TOP, own_top),
    )
    applies = pressed | steep, pressed, pressed, (pressed | steep) & is_right
    return [plain[_LEFT], *map(select, applies, (right, bottom, top, corner), plain[1:])]


class _Turn(NamedTuple):
    """A symmetry of the distribution. It acts alike on a box, its tangent and its gradient."""

    swap: Array
    flip_x: Array
    flip_y: Array

    def _flipped(self, box: Rectangle) -> Rectangle:
        in_x = select(self.flip_x, (-box.x_upper, -box.x_lower), box[:2])
        in_y = select(self.flip_y, (-box.y_upper, -box.y_lower), box[2:4])
        return Rectangle._make([*in_x, *in_y, negate_where(self.flip_x ^ self.flip_y, box.rho)])

    def apply(self, box: Rectangle) -> Rectangle:
        return self._flipped(select(self.swap, box.transposed(), box))

    def undo(self, box: Rectangle) -> Rectangle:
        box = self._flipped(box)
        return Rectangle._make(select(self.swap, box.transposed(), box))


def _times(weights: Partials, rows: list[Rectangle], tangents: Rectangle) -> Partials:
    pairs = zip(weights, rows, strict=True)
    return tuple(dot([materialise(weight * entry) for entry in row], tangents) for weight, row in pairs)


def density_tangents(box: Rectangle, densities: Partials, tangents: Rectangle) -> Partials:
    """Return the tangents of the `densities` of a bounded box."""
    laws = [_law(side.cut(x)) for side, x in box.edges()]
    return _times(densities, _rows(box, laws, *box.main_corner()), tangents)


def relative_density_tangents(
    box: Rectangle, densities: Partials, slopes: Rectangle, tangents: Rectangle
) -> Partials:
    """Do `density_tangents` for densities over the mass, given the `slopes` of its log."""
    left, right, bottom, top, corner = densities
    swap = jnp.maximum(bottom, top) > jnp.maximum(left, right)
    is_right, is_top = select(swap, box.main_corner()[::-1], box.main_corner())
    turn = _Turn(swap, jnp.where(swap, bottom > top, left > right), ~is_top)
    box, slopes = (jax.tree.map(materialise, turn.apply(part)) for part in (box, slopes))
    rows = _rows_over_mass(box, slopes, is_right ^ turn.flip_x)

    tangents = Rectangle._make(jnp.zeros_like(corner) if isinstance(d, SymbolicZero) else d for d in tangents)
    *d_slopes, d_corner = _times((*slopes[:4], corner), rows, turn.apply(tangents))
    d = turn.undo(Rectangle._make([*d_slopes, d_corner]))
    return -d.x_lower, d.x_upper, -d.y_lower, d.y_upper, d_corner
