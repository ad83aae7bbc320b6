"""A box in three dimensions: Plackett's identity where that is certified, and else a quadrature of slices.

    P = ∫ φ(t)·P(X₂ and X₃ are within their limits | X₁ = t) dt

The slices are rectangles, whose logs the bivariate kernel gives with full relative accuracy. The integral is
a Gauss-Legendre rule on `panels`. Whichever rule gave the value, its gradient is `trivariate_gradient`, and
in float32 far from the mean `trivariate_tail`.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_bvn._bivariate.geometry import is_singular
from jax_bvn._multivariate import chunks
from jax_bvn._multivariate.box import Box, Gradient, directional_derivative, nonzero_tangents
from jax_bvn._multivariate.complement import by_either_side
from jax_bvn._multivariate.quadrature import plackett, trivariate_tail
from jax_bvn._multivariate.quadrature.panels import panel_edges
from jax_bvn._multivariate.quadrature.slices import Slices, is_semidefinite, neighbours, noise
from jax_bvn._multivariate.quadrature.trivariate_gradient import PAIRS, log_gradient
from jax_bvn._multivariate.quadrature.variables import Variables
from jax_bvn._numerics.arrays import nan_unless
from jax_bvn._numerics.eager import namespace
from jax_bvn._numerics.logsumexp import Terms, scaled_sums
from jax_bvn._numerics.rows import Kernel, map_rows, row_type
from jax_bvn._numerics.rules import custom_jvp

# A box has more bumps to resolve than an orthant.
_ORTHANT_PANELS, _BOX_PANELS = 5, 9
_NODES = {"float32": 12, "float64": 20}
# In float32 the closed forms begin to lose their fourth digit under these logs.
_FAR_FOR_GRADIENT, _FAR_FOR_HESSIAN = -30, -10


def _outer_variable(rho: Array) -> Array:
    """Leave the closest pair to the bivariate kernel, unless it is one variable twice and so one interval."""
    second, third = neighbours(rho)
    is_twice = is_singular(rho) & (abs(second - rho * third) <= noise(rho))
    return jnp.argmax(jnp.where(is_twice, -1, abs(rho)), axis=0)


def sliced_log_mass(box: Box) -> Array:
    """Return the log of the mass of any box, or NaN unless its matrix is positive semidefinite."""
    variables = Variables.of(box)
    slices = Slices.of(variables)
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
    return nan_unless(is_semidefinite(variables.rho), peak + jnp.log(total))


@partial(custom_jvp, nondiff_argnums=(0,))
def log_mass(exits_from: float, box: Box) -> Array:
    """Return the log of each mass. Slices take the outside if all limits are beyond `exits_from`."""
    value, is_certified = plackett.log_mass(box)
    sizes = chunks.SLICED_ORTHANTS if box.lower is None else chunks.SLICED_BOXES
    kernel = Kernel(by_either_side, (sliced_log_mass, exits_from), sizes)
    sliced = map_rows(kernel, box.rank, (box,), row_type(value), where=~is_certified)
    return namespace(value).where(is_certified, value, sliced)


@partial(log_mass.defjvp, symbolic_zeros=True)
def _log_mass_jvp(exits_from: float, primals: tuple[Box], tangents: tuple[Box]) -> tuple[Array, Array]:
    (box,), moving = primals, nonzero_tangents(*tangents)
    value, kernel = log_mass(exits_from, box), Kernel(_gradient, (tuple(moving),), chunks.PLACKETT[3])
    gradient, ties = map_rows(kernel, box.rank, (box, value), (box.row_types(moving), row_type(bool, 3, 3)))
    if value.dtype == jnp.float32:
        gradient = _refined_in_tail(gradient, box, value)
    # Two copies of one variable whose limits tie part with an infinite derivative in their correlation.
    return value, directional_derivative(box, gradient, moving, ties)


def _gradient(moving: tuple[str, ...], box: Box, value: Array) -> tuple[Gradient, Array]:
    """Return it for a chunk of boxes, and the correlations of ±1 at which two limits that matter tie."""
    variables = Variables.of(box)
    in_variables, rolls = log_gradient(variables, value), Slices.of(variables).rolls()
    on_faces = rolls.at(variables.ends)
    is_tied = ((on_faces.x_lower == 0) | (on_faces.x_upper == 0)) & (in_variables.ends != 0)
    ties = (is_tied.any(axis=0) & is_singular(rolls.rho[2]))[PAIRS]
    gradient = in_variables.as_gradient()
    in_matrix = variables._replace(rho=ties.astype(value.dtype)).as_gradient()["cov"] > 0
    return {name: gradient[name] for name in moving}, in_matrix


def _is_under(bound: float, value: Array) -> Array:
    return (value < bound) & (value > -jnp.inf)


@custom_jvp
def _refined_in_tail(gradient: Gradient, box: Box, value: Array) -> Gradient:
    return trivariate_tail.refined(gradient, _is_under(_FAR_FOR_GRADIENT, value), box)


@_refined_in_tail.defjvp
def _refined_in_tail_jvp(primals: Any, tangents: Any) -> tuple[Gradient, Gradient]:
    """Second derivatives lose their digits nearer to the mean."""
    is_far = _is_under(_FAR_FOR_HESSIAN, primals[2])
    return jax.jvp(
        lambda gradient, box: trivariate_tail.refined(gradient, is_far, box), primals[:2], tangents[:2]
    )
