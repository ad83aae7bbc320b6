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
from jax import Array

from jax_bvn._bivariate.geometry import is_singular
from jax_bvn._multivariate import chunks
from jax_bvn._multivariate.box import Box, Gradient, directional_derivative, nonzero_tangents
from jax_bvn._multivariate.complement import by_either_side
from jax_bvn._multivariate.quadrature import plackett, trivariate_tail
from jax_bvn._multivariate.quadrature.panels import panel_edges
from jax_bvn._multivariate.quadrature.slices import Slices, is_semidefinite, neighbours, noise_variance
from jax_bvn._multivariate.quadrature.trivariate_gradient import PAIRS, log_gradient
from jax_bvn._multivariate.quadrature.variables import QuadratureBox
from jax_bvn._numerics.arrays import nan_unless
from jax_bvn._numerics.eager import namespace
from jax_bvn._numerics.gauss import gauss_legendre
from jax_bvn._numerics.logsumexp import BlockTerms, scaled_sums
from jax_bvn._numerics.rows import Kernel, map_rows, row_type
from jax_bvn._numerics.rules import custom_jvp

# A box has more bumps to resolve than an orthant.
# Nearly singular matrices set these counts. With eigenvalues above 0.03, a box would need only 5 panels.
_ORTHANT_PANELS, _BOX_PANELS = 5, 9
_NODES = {"float32": 12, "float64": 20}
# In float32 the closed-form derivatives begin to lose their fourth digit when log P is under these.
_FAR_FOR_GRADIENT, _FAR_FOR_HESSIAN = -30, -10


def _outer_variable(rho: Array) -> Array:
    """Choose the variable to slice along.

    It is the one that leaves the most correlated pair to the bivariate kernel. Twins are the exception: with
    one of them in front, `without_twins` merges them into one interval.
    """
    second, third = neighbours(rho)
    is_twice = is_singular(rho) & (abs(second - rho * third) <= noise_variance(rho))
    return jnp.argmax(jnp.where(is_twice, -1, abs(rho)), axis=0)


def sliced_log_mass(box: Box) -> Array:
    """Return the log of the mass of any box, or NaN unless its matrix is positive semidefinite."""
    variables = QuadratureBox.of(box)
    slices = Slices.of(variables)
    # Put the chosen variable in front. `span` is the interval of t.
    slices, *span = slices.led_by(_outer_variable(slices.rho)).without_twins()
    count = _ORTHANT_PANELS if slices.lower is None else _BOX_PANELS
    edges = panel_edges(slices, slices.support(*span), count)
    nodes, weights = gauss_legendre(_NODES[edges.dtype.name], edges.dtype, edges.ndim - 1)

    def terms(panel: tuple[Array, Array]) -> BlockTerms:
        start, half = panel
        logs = slices.log_density(start[None] + half[None] * (1 + nodes))
        return jnp.where(half[None] > 0, logs, -jnp.inf), lambda values: half * (weights * values).sum(axis=0)

    peak, total = scaled_sums(terms, (edges[:-1], 0.5 * jnp.diff(edges, axis=0)), edges[0])
    return nan_unless(is_semidefinite(variables.rho), peak + jnp.log(total))


@partial(custom_jvp, nondiff_argnums=(0,))
def log_mass(exits_from: float, box: Box) -> Array:
    """Return the log of each mass. If all limits are beyond `exits_from`, the fallback sums the exits."""
    value, is_certified = plackett.log_mass(box)
    sizes = chunks.SLICED_ORTHANTS if box.lower is None else chunks.SLICED_BOXES
    kernel = Kernel(by_either_side, (sliced_log_mass, exits_from), sizes)
    sliced = map_rows(kernel, box.rank, (box,), row_type(value), where=~is_certified)
    return namespace(value).where(is_certified, value, sliced)


@partial(log_mass.defjvp, symbolic_zeros=True)
def _log_mass_jvp(exits_from: float, primals: tuple[Box], tangents: tuple[Box]) -> tuple[Array, Array]:
    (box,), wrt = primals, nonzero_tangents(*tangents)
    value, kernel = log_mass(exits_from, box), Kernel(_gradient, (tuple(wrt),), chunks.PLACKETT[3])
    gradient, ties = map_rows(kernel, box.rank, (box, value), (box.row_types(wrt), row_type(bool, 3, 3)))
    if value.dtype == jnp.float32:
        gradient = _refined_in_tail(gradient, box, value)
    # If the limits of twins tie, the derivative in their correlation is infinite, and is given as NaN.
    return value, directional_derivative(box, gradient, wrt, ties)


def _gradient(wrt: tuple[str, ...], box: Box, value: Array) -> tuple[Gradient, Array]:
    """Return the gradient for a chunk of boxes, and a (rows, 3, 3) mask of twins whose active limits tie."""
    variables = QuadratureBox.of(box)
    grad_variables, rolls = log_gradient(variables, value), Slices.of(variables).rolls()
    on_faces = rolls.at(variables.ends)
    is_tied = ((on_faces.x_lower == 0) | (on_faces.x_upper == 0)) & (grad_variables.ends != 0)
    ties = (is_tied.any(axis=0) & is_singular(rolls.rho[2]))[PAIRS]
    gradient = grad_variables.as_gradient()
    is_tied_pair = variables._replace(rho=ties.astype(value.dtype)).as_gradient()["cov"] > 0
    return {name: gradient[name] for name in wrt}, is_tied_pair


def _is_under(bound: float, value: Array) -> Array:
    return (value < bound) & (value > -jnp.inf)


@custom_jvp
def _refined_in_tail(gradient: Gradient, box: Box, value: Array) -> Gradient:
    """Replace the closed-form gradient by that of `trivariate_tail` where log P is far below 0."""
    return trivariate_tail.refined(gradient, _is_under(_FAR_FOR_GRADIENT, value), box)


@_refined_in_tail.defjvp
def _refined_in_tail_jvp(primals: Any, tangents: Any) -> tuple[Gradient, Gradient]:
    """Second derivatives lose their digits nearer to the mean, so they switch over sooner."""
    is_far = _is_under(_FAR_FOR_HESSIAN, primals[2])
    return jax.jvp(
        lambda gradient, box: trivariate_tail.refined(gradient, is_far, box), primals[:2], tangents[:2]
    )
