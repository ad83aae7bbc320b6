"""Three dimensions: a quadrature of bivariate slices for the hard rows, and derivatives in closed form."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jax_bvn._bivariate.geometry import conditional, inverse_spread, is_singular, nan_unless
from jax_bvn._multivariate import fast
from jax_bvn._multivariate.correlations import is_semidefinite, links, noise
from jax_bvn._multivariate.panels import panel_edges
from jax_bvn._multivariate.slices import Slices
from jax_bvn._multivariate.sums import Terms, scaled_sums
from jax_bvn._multivariate.truncated import exp_of_ratio
from jax_bvn._multivariate.variables import Variables
from jax_bvn._numerics.rules import custom_jvp, dot, undefined_slopes
from jax_bvn._univariate.interval import log_interval
from jax_bvn._univariate.normal import huge, log_pdf

# A box has more bumps to resolve than an orthant.
_ORTHANT_PANELS, _BOX_PANELS = 5, 9
_NODES = {"float32": 12, "float64": 20}
# The i for which each correlation of `Variables` is that of the variables i and i + 1.
_PAIRS = np.array([0, 2, 1])


def _outer_variable(rho: Array) -> Array:
    """Leave the closest pair to the bivariate kernel, unless it is one variable twice and so one interval."""
    second, third = links(rho)
    is_twice = is_singular(rho) & (abs(second - rho * third) <= noise(rho))
    return jnp.argmax(jnp.where(is_twice, -1, abs(rho)), axis=0)


def careful_log_mass(box: Variables) -> Array:
    """Return the log of the mass of any box, or NaN unless its matrix is positive semidefinite."""
    slices = Slices.of(box)
    slices, *span = slices.led_by(_outer_variable(slices.rho)).without_twins()
    count = _ORTHANT_PANELS if slices.lower is None else _BOX_PANELS
    edges = panel_edges(slices, slices.support(*span), count)
    rule = np.array(np.polynomial.legendre.leggauss(_NODES[edges.dtype.name]), edges.dtype)
    nodes, weights = rule.reshape(2, -1, *[1] * (edges.ndim - 1))

    def terms(panel: tuple[Array, Array]) -> Terms:
        start, half = panel
        logs = slices.log_density(start[None] + half[None] * (1 + nodes))
        return jnp.where(half[None] > 0, logs, -jnp.inf), lambda values: half * (weights * values).sum(axis=0)

    peak, total = scaled_sums(terms, (edges[:-1], 0.5 * jnp.diff(edges, axis=0)), edges[0])
    return nan_unless(is_semidefinite(box.rho), peak + jnp.log(total))


def _signed(ends: list[Array]) -> tuple[Array, Array]:
    """Stack (lower, upper) or (upper,), and give each its sign. One at infinity becomes 0, with sign 0."""
    stacked = jnp.stack(ends)
    signs = jnp.stack([-jnp.ones_like(ends[0]), jnp.ones_like(ends[0])][-len(ends) :])
    is_finite = abs(stacked) < huge(stacked)
    return jnp.where(is_finite, stacked, 0), jnp.where(is_finite, signs, 0)


def _edge_slopes(slices: Slices, value: Array) -> Array:
    """Return the slope of the log in ρ₁₂, which by Plackett's identity is the density on the edges."""
    t, t_signs = _signed([end[0] for end in slices.ends()])
    box, second = slices.at(t), jnp.stack([end[1] for end in slices.ends()])
    y, y_signs = _signed(list(box[:2][-len(t) :]))
    # Where a corner lies in the plane of the mass, its three edges must agree on which side it is.
    outward = (huge(t) * jnp.sign(slices.normal[2]))[None, None]
    lower, upper = (
        jnp.where(
            is_singular(box.rho)[None] | is_singular(slices.rho[1])[None, None],
            outward * slices.side(t[None], second[:, None], own[None, None]),
            conditional(y, end[None], box.rho[None]),
        )
        for own, end in zip(slices.limits(2), box[2:4], strict=True)
    )
    log_edges = log_pdf(t)[None] + log_pdf(y) + log_interval(lower, upper)
    edges = t_signs[None] * y_signs * exp_of_ratio(log_edges - value[None, None])
    return edges.sum(axis=(0, 1)) * inverse_spread(slices.rho[2])


def _face_slopes(slices: Slices, value: Array) -> tuple[Array, Array]:
    """Return the slopes of the log in the limits of X₁, and where one that matters ties with X₂ = ±X₁."""
    t, signs = _signed([end[0] for end in slices.ends()])
    faces, box = signs * exp_of_ratio(slices.log_density(t) - value[None]), slices.at(t)
    is_tied = ((box.x_lower == 0) | (box.x_upper == 0)) & (faces != 0)
    return faces, is_tied.any(axis=0) & is_singular(slices.rho[2])


@custom_jvp
def log_mass(box: Variables) -> Array:
    """Return what `careful_log_mass` does, by the fast rule where that is as good."""
    return fast.or_else(lambda hard, _: careful_log_mass(hard), box)[0][..., 0]


@partial(log_mass.defjvp, symbolic_zeros=True)
def _rule(primals: tuple[Variables], tangents: tuple[Variables]) -> tuple[Array, Array]:
    (box,), (change,), value = primals, tangents, log_mass(*primals)
    # An infinite divisor leaves an impossible box no slopes.
    rolls, divisor = Slices.of(box).rolls(), jnp.where(value == -jnp.inf, jnp.inf, value)[None]
    in_limits, is_tied = _face_slopes(rolls, divisor)

    def one(rho: Array) -> Array:  # Twins whose limits tie part with an infinite slope in their correlation.
        where = is_tied[_PAIRS]
        return undefined_slopes(where, jnp.ones_like(where, rho.dtype), rho, elementwise=True)

    tangent = dot([in_limits], [change.ends]).sum(axis=0)
    if not isinstance(change.rho, SymbolicZero):
        tangent += _edge_slopes(rolls, divisor)[_PAIRS] * change.rho
        tangent += jax.jvp(one, (box.rho,), (change.rho,))[1]
    return value, one(box.rho).prod(axis=0) * tangent.sum(axis=0)
