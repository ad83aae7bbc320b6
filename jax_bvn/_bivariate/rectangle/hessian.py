"""The second derivatives of a rectangle's mass P, and of its log.

The gradient is made of five densities: along the left, right, bottom and top edges, and at the main corner
(`probability.py`). The tangent of a density D is D·(∇log D)·tangents, so this file computes five *rows*
∇log D. Each is held as a `Rectangle`, with one entry for each argument.

The density along the edge X = x is φ(x) times the mass of a normal interval, so its row is arithmetic on the
moments of that truncated normal (`_EdgeLaw`).

For log P the densities are D/P, and g = ∇log P comes off every row. Far out that difference cancels. The
entries concerned are then taken from the depth U of the mass below the densest edge, in the two cases of
`_bivariate/tail_hessian.py`. A symmetry first makes that edge the right one.
"""

from operator import sub
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jax_bvn._bivariate.density import logpdf_gradient
from jax_bvn._bivariate.geometry import conditional_z, inverse_sd, is_singular, residual
from jax_bvn._bivariate.rectangle.geometry import Rectangle, Segment
from jax_bvn._bivariate.tail_hessian import is_far_limit, is_thin_layer, mean_depth
from jax_bvn._numerics.arrays import negate_where, select
from jax_bvn._numerics.elementary import inverse_sqrt
from jax_bvn._numerics.rules import Partials, dot
from jax_bvn._numerics.xla_workarounds import materialise
from jax_bvn._univariate.interval import far_excess, log_mass_and_hazard, moments

_LEFT, _RIGHT, _BOTTOM, _TOP = range(4)  # The edges, in the order of the limits.


def density_tangents(box: Rectangle, densities: Partials, tangents: Rectangle) -> Partials:
    """Return the tangents of the five `densities` of a bounded box."""
    laws = _edge_laws(box)
    return _tangents(densities, _rows(box, laws, *box.main_corner()), tangents)


def relative_density_tangents(
    box: Rectangle, densities: Partials, gradient: Rectangle, tangents: Rectangle
) -> Partials:
    """Return the tangents of `densities` that are divided by P, given the `gradient` of log P."""
    left, right, bottom, top, corner = densities
    swap = jnp.maximum(bottom, top) > jnp.maximum(left, right)
    is_right, is_top = select(swap, box.main_corner()[::-1], box.main_corner())
    symmetry = _Symmetry(swap, jnp.where(swap, bottom > top, left > right), ~is_top)
    box, gradient = (jax.tree.map(materialise, symmetry.apply(part)) for part in (box, gradient))
    rows = _rows_less_gradient(box, gradient, is_right ^ symmetry.flip_x)

    # The symmetry acts on signed entries of the gradient, so work with those and not with the densities.
    tangents = Rectangle._make(jnp.zeros_like(corner) if isinstance(d, SymbolicZero) else d for d in tangents)
    *d_edges, d_corner = _tangents((*gradient[:4], corner), rows, symmetry.apply(tangents))
    d_gradient = symmetry.undo(Rectangle._make([*d_edges, d_corner]))
    return -d_gradient.x_lower, d_gradient.x_upper, -d_gradient.y_lower, d_gradient.y_upper, d_corner


def _tangents(values: Partials, rows: list[Rectangle], tangents: Rectangle) -> Partials:
    """Return the tangent of each value, given the gradient of its log."""
    pairs = zip(values, rows, strict=True)
    return tuple(dot([materialise(value * entry) for entry in row], tangents) for value, row in pairs)


class _Symmetry(NamedTuple):
    """A swap of x and y, and then a change of either sign. It acts alike on a box, tangent and gradient."""

    swap: Array
    flip_x: Array
    flip_y: Array

    def apply(self, box: Rectangle) -> Rectangle:
        return self._flipped(select(self.swap, box.transposed(), box))

    def undo(self, box: Rectangle) -> Rectangle:
        box = self._flipped(box)
        return Rectangle._make(select(self.swap, box.transposed(), box))

    def _flipped(self, box: Rectangle) -> Rectangle:
        in_x = select(self.flip_x, (-box.x_upper, -box.x_lower), box[:2])
        in_y = select(self.flip_y, (-box.y_upper, -box.y_lower), box[2:4])
        return Rectangle._make([*in_x, *in_y, negate_where(self.flip_x ^ self.flip_y, box.rho)])


class _EdgeLaw(NamedTuple):
    """The law of the conditional z-score along an edge: a standard normal, truncated to an interval."""

    width: Array
    mean: Array
    variance_deficit: Array  # 1 - variance
    pdf_at_lower: Array
    pdf_at_upper: Array
    to_lower: Array  # The distances from the mean to the ends.
    to_upper: Array


def _edge_laws(box: Rectangle) -> list[_EdgeLaw]:
    return [_edge_law(side.segment_at(x)) for side, x in box.edges()]


@jax.jit
def _edge_law(segment: Segment) -> _EdgeLaw:
    near, width = materialise(segment.near), materialise(segment.width)
    hazard = log_mass_and_hazard(near, width)[1]
    mean, excess, far_hazard = map(materialise, moments(near, width, hazard))
    return _EdgeLaw(
        width,
        negate_where(~segment.lower_is_near, mean),
        mean * excess + far_hazard * width,
        *select(segment.lower_is_near, (hazard, far_hazard), (far_hazard, hazard)),
        *select(segment.lower_is_near, (excess, width - excess), (width - excess, excess)),
    )


def _z_per_limit(rho: Array) -> Array:
    """Return the derivative of a conditional z-score in its limit: 1/s, or 0 for the step at ρ = ±1."""
    return jnp.where(is_singular(rho), 0, inverse_sd(rho))


def _rows(box: Rectangle, laws: list[_EdgeLaw], is_right: Array, is_top: Array) -> list[Rectangle]:
    """Return ∇log D for the five densities. The last two arguments name the main corner."""
    rho, over_s = box.rho, _z_per_limit(box.rho)

    def at_one_limit(is_upper: Array | bool, derivative: Array) -> tuple[Array, Array]:
        return jnp.where(is_upper, 0, derivative), jnp.where(is_upper, derivative, 0)

    def of_edge(edge: int) -> Rectangle:
        law = laws[edge]
        diagonal = rho * over_s * law.mean - box[edge]  # The derivative in the edge's own position.
        in_rho = over_s * (rho * over_s * law.variance_deficit - law.mean * diagonal)
        in_x = at_one_limit(edge in (_RIGHT, _TOP), diagonal)
        row = Rectangle(*in_x, -over_s * law.pdf_at_lower, over_s * law.pdf_at_upper, in_rho)
        return row if edge in (_LEFT, _RIGHT) else row.transposed()

    in_x, in_y, in_rho = logpdf_gradient(*box.corner(is_right, is_top), rho)
    edge_rows = [of_edge(edge) for edge in range(4)]
    return [*edge_rows, Rectangle(*at_one_limit(is_right, in_x), *at_one_limit(is_top, in_y), in_rho)]


def _rows_less_gradient(box: Rectangle, gradient: Rectangle, is_right: Array) -> list[Rectangle]:
    """Return ∇log(D/P) for a box whose densest edge is the right one, and whose main corner is at the top."""
    laws = _edge_laws(box)
    plain = [jax.tree.map(sub, row, gradient) for row in _rows(box, laws, is_right, jnp.ones_like(is_right))]
    rho, over_s, (_, on_right, on_bottom, on_top) = box.rho, _z_per_limit(box.rho), laws

    def in_rho(edge: int, diagonal: Array) -> Array:
        """Return an edge's entry in ρ from its `diagonal`, by g_ρ = -Σ g·mean/s over it and its opposite."""
        law, opposite = laws[edge], edge ^ 1
        from_edge = rho * over_s * law.variance_deficit - law.mean * diagonal
        return over_s * (from_edge + gradient[opposite] * laws[opposite].mean)

    # The row of the right edge.
    is_far, depth = _at_far_limit(box, laws, gradient, plain[_RIGHT])
    is_thin, from_layer = _in_thin_layer(box, on_right, gradient)
    depth, in_bottom, in_top = select(is_thin, from_layer, (depth, *plain[_RIGHT][2:4]))
    in_right = gradient.x_lower - depth - rho * (in_bottom + in_top)  # By E[X] = -Σ g_x - ρ·Σ g_y.
    right = Rectangle(-gradient.x_lower, in_right, in_bottom, in_top, in_rho(_RIGHT, in_right))

    # The other rows follow, since the density at a corner is that of either edge times the pdf of its law.
    ky = conditional_z(box.y_upper, box.x_upper, rho)
    corner = right._replace(
        x_upper=in_right + over_s * rho * on_right.to_upper,
        y_lower=in_bottom + over_s * on_right.pdf_at_lower,
        y_upper=in_top - over_s * (on_right.to_upper + on_right.pdf_at_lower),
        rho=right.rho
        + over_s**2 * (rho - rho * on_right.pdf_at_lower * on_right.width + ky * on_right.to_upper),
    )
    diagonal = in_bottom + over_s * (on_right.to_lower + on_right.pdf_at_upper - rho * on_bottom.to_upper)
    bottom = plain[_BOTTOM]._replace(
        x_upper=in_right + over_s * (on_bottom.to_upper + on_bottom.pdf_at_lower - rho * on_right.to_lower),
        y_lower=diagonal,
        rho=in_rho(_BOTTOM, diagonal),
    )
    diagonal = corner.y_upper - over_s * rho * on_top.to_upper
    top = plain[_TOP]._replace(
        x_upper=corner.x_upper + over_s * (on_top.to_upper + on_top.pdf_at_lower),
        y_upper=diagonal,
        rho=in_rho(_TOP, diagonal),
    )
    is_replaced = is_thin | is_far, is_thin, is_thin, (is_thin | is_far) & is_right
    return [plain[_LEFT], *map(select, is_replaced, (right, bottom, top, corner), plain[1:])]


def _at_far_limit(
    box: Rectangle, laws: list[_EdgeLaw], gradient: Rectangle, row: Rectangle
) -> tuple[Array, Array]:
    """Tell where the right edge, whose plain `row` is given, is a far limit. Return E[U] there."""
    x, rho = box.x_upper, box.rho
    applies = is_far_limit(x, gradient.x_upper, row.x_upper)
    s = (1 - rho) * (1 + rho) * inverse_sd(rho)
    depths_on_edges = [residual(box[edge], x, rho) - s * laws[edge].mean for edge in (_BOTTOM, _TOP)]
    boundary = rho * dot(gradient[2:4], depths_on_edges) + gradient.x_lower * (x - box.x_lower)
    return applies, mean_depth(*select(applies, (x, boundary), (-1, 0)))


def _in_thin_layer(box: Rectangle, law: _EdgeLaw, gradient: Rectangle) -> tuple[Array, Partials]:
    """Tell where the mass is a thin layer at the right edge. Return E[U], and that edge's entries in y."""
    x, rho, segment, over_s = box.x_upper, box.rho, box.segment_at(box.x_upper), inverse_sd(box.rho)
    s = (1 - rho) * (1 + rho) * over_s
    rate, width = rho * law.mean - s * x, (x - box.x_lower) * over_s  # Those of U/s, a truncated exponential.
    hazard = jnp.maximum(law.pdf_at_lower, law.pdf_at_upper)
    near = jnp.where(hazard > 1, hazard, segment.near)  # A short edge is as insensitive as a far one.
    # Where rate·width ≤ 1 the Hessian is as large as the terms that form it, so nothing cancels.
    applies = is_thin_layer(rate, near) & (rate * width > 1) & (gradient.x_upper > 0) & ~is_singular(rho)
    rate = materialise(jnp.where(applies, rate, 100))

    # For an exponential U, E[f(U)] - f(0) is E[U]·f'(E[U]) to second order. So take the law at that depth.
    inner = _edge_law(segment._replace(near=segment.near + negate_where(~segment.lower_is_near, rho / rate)))
    # Then treat U/s as the normal tail whose log density has the same first and second derivatives.
    precision = jnp.where(applies, s * s + rho * rho * inner.variance_deficit, 1)
    sd = inverse_sqrt(precision)
    depth = materialise(sd * far_excess(rate * sd, width * precision * sd, -gradient.x_lower * s * sd))
    shift = rho * over_s * depth
    in_y = shift * inner.pdf_at_lower * inner.to_lower, shift * inner.pdf_at_upper * inner.to_upper
    return applies, (s * depth, *in_y)
