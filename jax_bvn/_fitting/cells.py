"""The log-probability of a box with two derivatives: one row of an ordered probit, or one cell of a table.

Every derivative is arithmetic on the densities along the four edges and at the four corners. Written out
so, they compile several times sooner than by differentiating `log_rectangle` twice.
"""

from contextlib import nullcontext
from functools import cache
from itertools import product
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_bvn._bivariate.density import logpdf_gradient
from jax_bvn._bivariate.geometry import conditional_z
from jax_bvn._fitting.host import chunked_kernel, compile_in_background
from jax_bvn._fitting.indices import RowDerivatives, in_atanh
from jax_bvn._functions import log_rectangle, logpdf
from jax_bvn._numerics.eager import namespace
from jax_bvn._numerics.rules import Partials, upper_triangle
from jax_bvn._univariate.interval import log_interval
from jax_bvn._univariate.normal import bounded, log_pdf

# The variables are numbered x_lower, x_upper, y_lower, y_upper, rho.
_SIGNS = -1, 1, -1, 1
_CORNERS = list(product((0, 1), (2, 3)))
_RHO = 4


@chunked_kernel
def _log_mass(x_lower: Array, x_upper: Array, y_lower: Array, y_upper: Array, atanh_rho: Array) -> Array:
    return log_rectangle(x_lower, x_upper, y_lower, y_upper, jnp.tanh(atanh_rho))


@chunked_kernel
def _edge(limit: Array, across_lower: Array, across_upper: Array, atanh_rho: Array, log_mass: Array) -> Array:
    """Return the density along one edge, over the mass."""
    limit, rho = bounded(limit), jnp.tanh(atanh_rho)
    across = (conditional_z(limit, bounded(end), rho) for end in (across_lower, across_upper))
    return jnp.exp(log_pdf(limit) + log_interval(*across) - log_mass)


def _corners(
    limits: list[Array], rho: Array, log_mass: Array
) -> dict[tuple[int, int], tuple[Array, Partials]]:
    """Return each corner's signed density over the mass, and the slopes of the log of that density."""
    return {
        (i, j): (
            _SIGNS[i] * _SIGNS[j] * jnp.exp(logpdf(limits[i], limits[j], rho) - log_mass),
            logpdf_gradient(limits[i], limits[j], rho),
        )
        for i, j in _CORNERS
    }


@chunked_kernel
def _assemble(*arguments: Array) -> RowDerivatives:
    limits, (atanh_rho, log_mass), edges = list(map(bounded, arguments[:4])), arguments[4:6], arguments[6:]
    rho = jnp.tanh(atanh_rho)
    slopes = [sign * edge for sign, edge in zip(_SIGNS, edges, strict=True)] + [jnp.zeros_like(log_mass)]
    second = {pair: jnp.zeros_like(log_mass) for pair in upper_triangle(5)}
    second |= {(i, i): -limit * slopes[i] for i, limit in enumerate(limits)}
    for (i, j), (density, (dx, dy, drho)) in _corners(limits, rho, log_mass).items():
        slopes[_RHO] += density
        second[i, j] += density
        second[i, i] -= density * rho
        second[j, j] -= density * rho
        second[i, _RHO] += density * dx
        second[j, _RHO] += density * dy
        second[_RHO, _RHO] += density * drho
    return in_atanh(log_mass, slopes, [term - slopes[i] * slopes[j] for (i, j), term in second.items()], rho)


def _edges(x_lower: Any, x_upper: Any, y_lower: Any, y_upper: Any, *atanh_rho_and_log_mass: Any) -> list[Any]:
    in_x = [_edge(x, y_lower, y_upper, *atanh_rho_and_log_mass) for x in (x_lower, x_upper)]
    return in_x + [_edge(y, x_lower, x_upper, *atanh_rho_and_log_mass) for y in (y_lower, y_upper)]


def box_rows(*limits_and_atanh_rho: Any) -> RowDerivatives:
    """Return the derivatives in the four limits and atanh(rho)."""
    arguments = *limits_and_atanh_rho, _log_mass(*limits_and_atanh_rho)
    return _assemble(*arguments, *_edges(*arguments))


@chunked_kernel
def _assemble_in_rho(*arguments: Array) -> RowDerivatives:
    limits, rho, log_mass = list(map(bounded, arguments[:4])), jnp.tanh(arguments[4]), arguments[5]
    corners = _corners(limits, rho, log_mass).values()
    slope = sum(density for density, _ in corners)
    return in_atanh(log_mass, [slope], [sum(density * logs[-1] for density, logs in corners) - slope**2], rho)


@cache
def _warm_up() -> None:
    """Compile what follows `_log_mass` in a table's estimate and its standard error."""
    one = np.ones(1)
    for kernel, count in ((_assemble_in_rho, 6), (_edge, 5)):
        kernel(*[one] * count)


def fixed_box_rows(*limits_and_atanh_rho: Any) -> RowDerivatives:
    """Return the derivatives in atanh(rho) alone, at about half the cost of `box_rows`."""
    with compile_in_background(_warm_up) if namespace(limits_and_atanh_rho) is np else nullcontext():
        log_mass = _log_mass(*limits_and_atanh_rho)
    return _assemble_in_rho(*limits_and_atanh_rho, log_mass)


def box_gradient(*limits_and_atanh_rho: Any) -> list[Any]:
    """Return the slopes of `box_rows`, without compiling its second derivatives."""
    arguments = *limits_and_atanh_rho, _log_mass(*limits_and_atanh_rho)
    in_limits = [sign * edge for sign, edge in zip(_SIGNS, _edges(*arguments), strict=True)]
    return [*in_limits, *_assemble_in_rho(*arguments).slopes]
