"""Three dimensions: a quadrature of bivariate slices for the hard rows, and derivatives in closed form."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jax_bvn._bivariate.geometry import is_singular
from jax_bvn._multivariate.complement import by_either_side
from jax_bvn._multivariate.quadrature import plackett, trivariate_tail
from jax_bvn._multivariate.quadrature.panels import panel_edges
from jax_bvn._multivariate.quadrature.slices import Slices, is_semidefinite, links, noise
from jax_bvn._multivariate.quadrature.trivariate_gradient import PAIRS, closed_slopes
from jax_bvn._multivariate.quadrature.variables import Variables
from jax_bvn._numerics.arrays import nan_unless
from jax_bvn._numerics.logsumexp import Terms, scaled_sums
from jax_bvn._numerics.rules import custom_jvp, dot, undefined_one

# A box has more bumps to resolve than an orthant.
_ORTHANT_PANELS, _BOX_PANELS = 5, 9
_NODES = {"float32": 12, "float64": 20}
# In float32 the closed forms begin to lose their fourth digit under these logs.
_FAR_FOR_SLOPES, _FAR_FOR_CURVATURE = -30, -10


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


def _is_under(bound: float, value: Array) -> Array:
    return (value < bound) & (value > -jnp.inf)


@custom_jvp
def _float32_slopes(box: Variables, value: Array) -> Variables:
    slopes, is_far = closed_slopes(box, value), _is_under(_FAR_FOR_SLOPES, value)
    return lax.cond(is_far.any(), trivariate_tail.refined, lambda slopes, *_: slopes, slopes, is_far, box)


@_float32_slopes.defjvp
def _curvature_rule(primals: Any, tangents: Any) -> tuple[Variables, Variables]:
    def slopes(box: Variables, value: Array) -> Variables:
        return trivariate_tail.refined(closed_slopes(box, value), _is_under(_FAR_FOR_CURVATURE, value), box)

    return jax.jvp(slopes, primals, tangents)


def _ties(box: Variables, slopes: Variables) -> Array:
    """Tell for each correlation where it is ±1, and a limit that matters ties with one of the twin."""
    rolls = Slices.of(box).rolls()
    on_faces = rolls.at(box.ends)
    is_tied = ((on_faces.x_lower == 0) | (on_faces.x_upper == 0)) & (slopes.ends != 0)
    return (is_tied.any(axis=0) & is_singular(rolls.rho[2]))[PAIRS]


@custom_jvp
def log_mass(box: Variables) -> Array:
    """Return what `careful_log_mass` does, by the fast rule where that is as good."""
    return plackett.or_else(lambda hard, _: by_either_side(careful_log_mass, hard), box)[0][..., 0]


@partial(log_mass.defjvp, symbolic_zeros=True)
def _rule(primals: tuple[Variables], tangents: tuple[Variables]) -> tuple[Array, Array]:
    (box,), (change,), value = primals, tangents, log_mass(*primals)
    slopes = (_float32_slopes if value.dtype == jnp.float32 else closed_slopes)(box, value)
    one = partial(undefined_one, _ties(box, slopes))  # Tied twins part with an infinite slope in ρ.
    tangent = dot([slopes.ends], [change.ends]).sum(axis=0)
    if not isinstance(change.rho, SymbolicZero):
        tangent += slopes.rho * change.rho + jax.jvp(one, (box.rho,), (change.rho,))[1]
    return value, one(box.rho).prod(axis=0) * tangent.sum(axis=0)
