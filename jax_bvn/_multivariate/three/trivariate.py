"""Three dimensions: a quadrature of bivariate slices for the hard rows, and derivatives in closed form."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jax_bvn._bivariate.geometry import conditional, inverse_spread, is_singular, nan_unless
from jax_bvn._multivariate import fast
from jax_bvn._multivariate.exits import by_either_side
from jax_bvn._multivariate.sums import Terms, scaled_sums
from jax_bvn._multivariate.three import far
from jax_bvn._multivariate.three.correlations import is_semidefinite, links, noise, undefined_one
from jax_bvn._multivariate.three.panels import panel_edges
from jax_bvn._multivariate.three.slices import Slices
from jax_bvn._multivariate.variables import Variables
from jax_bvn._numerics.rules import custom_jvp, dot
from jax_bvn._univariate.interval import log_interval
from jax_bvn._univariate.normal import huge, log_pdf

# A box has more bumps to resolve than an orthant.
_ORTHANT_PANELS, _BOX_PANELS = 5, 9
_NODES = {"float32": 12, "float64": 20}
# In float32 the closed forms begin to lose their fourth digit under these logs.
_FAR_FOR_SLOPES, _FAR_FOR_CURVATURE = -30, -10
# The i for which each correlation of `Variables` is that of the variables i and i + 1.
_PAIRS = np.array([0, 2, 1], np.int32)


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


def _exp_of_ratio(log_ratio: Array) -> Array:
    """Return a ratio of densities from its log, whose rounding could overflow it in a very far tail."""
    return jnp.exp(jnp.minimum(log_ratio, math.log(huge(log_ratio))))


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
    edges = t_signs[None] * y_signs * _exp_of_ratio(log_edges - value[None, None])
    return edges.sum(axis=(0, 1)) * inverse_spread(slices.rho[2])


def _closed_slopes(box: Variables, value: Array) -> Variables:
    # An infinite divisor leaves an impossible box no slopes.
    rolls, value = Slices.of(box).rolls(), jnp.where(value == -jnp.inf, jnp.inf, value)[None]
    t, signs = _signed([end[0] for end in rolls.ends()])
    faces = signs * _exp_of_ratio(rolls.log_density(t) - value[None])
    return Variables(faces, _edge_slopes(rolls, value)[_PAIRS])


def _is_under(bound: float, value: Array) -> Array:
    return (value < bound) & (value > -jnp.inf)


@custom_jvp
def _float32_slopes(box: Variables, value: Array) -> Variables:
    slopes, is_far = _closed_slopes(box, value), _is_under(_FAR_FOR_SLOPES, value)
    return lax.cond(is_far.any(), far.refined, lambda slopes, *_: slopes, slopes, is_far, box)


@_float32_slopes.defjvp
def _curvature_rule(primals: Any, tangents: Any) -> tuple[Variables, Variables]:
    def slopes(box: Variables, value: Array) -> Variables:
        return far.refined(_closed_slopes(box, value), _is_under(_FAR_FOR_CURVATURE, value), box)

    return jax.jvp(slopes, primals, tangents)


def _ties(box: Variables, slopes: Variables) -> Array:
    """Tell for each correlation where it is ±1, and a limit that matters ties with one of the twin."""
    rolls = Slices.of(box).rolls()
    on_faces = rolls.at(box.ends)
    is_tied = ((on_faces.x_lower == 0) | (on_faces.x_upper == 0)) & (slopes.ends != 0)
    return (is_tied.any(axis=0) & is_singular(rolls.rho[2]))[_PAIRS]


@custom_jvp
def log_mass(box: Variables) -> Array:
    """Return what `careful_log_mass` does, by the fast rule where that is as good."""
    return fast.or_else(lambda hard, _: by_either_side(careful_log_mass, hard), box)[0][..., 0]


@partial(log_mass.defjvp, symbolic_zeros=True)
def _rule(primals: tuple[Variables], tangents: tuple[Variables]) -> tuple[Array, Array]:
    (box,), (change,), value = primals, tangents, log_mass(*primals)
    slopes = (_float32_slopes if value.dtype == jnp.float32 else _closed_slopes)(box, value)
    one = partial(undefined_one, _ties(box, slopes))  # Tied twins part with an infinite slope in ρ.
    tangent = dot([slopes.ends], [change.ends]).sum(axis=0)
    if not isinstance(change.rho, SymbolicZero):
        tangent += slopes.rho * change.rho + jax.jvp(one, (box.rho,), (change.rho,))[1]
    return value, one(box.rho).prod(axis=0) * tangent.sum(axis=0)
