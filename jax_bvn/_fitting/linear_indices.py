"""Likelihoods that depend on the parameters through a few linear indices per row, and atanh(rho).

A compiled kernel differentiates each row in its indices. The chain rule is then a few matrix products,
so the kernel never sees the number of parameters.

The log-probability of a box with two derivatives: one row of an ordered probit, or one cell of a table.

Every derivative is arithmetic on the densities along the four edges and at the four corners. Written out
so, they compile several times sooner than by differentiating `log_rectangle` twice.
"""

from collections.abc import Sequence
from contextlib import nullcontext
from functools import cache
from itertools import product
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_bvn._bivariate.density import logpdf_gradient
from jax_bvn._bivariate.geometry import conditional_z
from jax_bvn._fitting.host import chunked_kernel, compile_in_background
from jax_bvn._functions import log_rectangle, logpdf
from jax_bvn._numerics.eager import namespace
from jax_bvn._numerics.rules import Partials, upper_triangle
from jax_bvn._univariate.interval import log_interval
from jax_bvn._univariate.normal import bounded, log_pdf


class Index(NamedTuple):
    """The quantity `params[block] @ design + offset`. Each row of the data is a column of `design`."""

    block: int
    design: Any
    offset: Any


class RowDerivatives(NamedTuple):
    """Log-likelihoods with their derivatives in each index and, last, in atanh(rho).

    `curvatures` is the upper triangle of the Hessian, row by row.
    """

    value: Any
    slopes: Sequence[Any]
    curvatures: Sequence[Any]

    def in_rho(self) -> Any:
        """Stack the value, and its slope and curvature in atanh(rho)."""
        return namespace(self).stack([self.value, self.slopes[-1], self.curvatures[-1]])


def in_atanh(value: Any, slopes: Sequence[Any], curvatures: Sequence[Any], rho: Any) -> RowDerivatives:
    """Turn derivatives whose last variable is rho into derivatives in atanh(rho)."""
    last, rate = len(slopes) - 1, (1 - rho) * (1 + rho)
    pairs = upper_triangle(len(slopes))
    curvatures = [c * rate if j == last else c for (_, j), c in zip(pairs, curvatures, strict=True)]
    curvatures[-1] = (curvatures[-1] - 2 * rho * slopes[-1]) * rate
    return RowDerivatives(value, [*slopes[:-1], slopes[-1] * rate], curvatures)


def interval_indices(block: int, design: Any, offset: Any, outcome: Any, levels: int) -> list[Index]:
    """Return the lower and upper limits of an ordinal outcome's error: its cut points less the predictor.

    The block of parameters is the coefficients and then the cut points.
    """
    xp = namespace(design, outcome)
    limits = []
    for cut in (outcome - 1, outcome):
        chosen = (cut[None, :] == xp.arange(levels - 1, dtype=cut.dtype)[:, None]).astype(design.dtype)
        beyond = xp.where(cut < 0, -xp.inf, xp.where(cut >= levels - 1, xp.inf, -offset))
        limits.append(Index(block, xp.concatenate([-design, chosen]), beyond))
    return limits


def index_values(indices: Sequence[Index], params: Any) -> list[Any]:
    sizes = {index.block: len(index.design) for index in indices}
    starts = {block: sum(size for other, size in sizes.items() if other < block) for block in sizes}
    return [params[starts[i.block] : starts[i.block] + sizes[i.block]] @ i.design + i.offset for i in indices]


def row_scores(indices: Sequence[Index], rows: RowDerivatives) -> Any:
    """Return the gradient of each row's log-likelihood, with shape (parameters, rows)."""
    blocks: dict[int, Any] = {}
    for index, slope in zip(indices, rows.slopes, strict=False):
        blocks[index.block] = blocks.get(index.block, 0) + index.design * slope[None, :]
    return namespace(rows).concatenate([*blocks.values(), rows.slopes[-1][None, :]])


def weighted_sums(indices: Sequence[Index], rows: RowDerivatives, weights: Any) -> tuple[Any, Any, Any]:
    """Return the weighted log-likelihood, its gradient and its Hessian."""
    xp = namespace(rows)
    last = indices[-1].block + 1
    # atanh(rho) is the last block. Its design would be a row of ones, which None spares us multiplying by.
    variables = [*((index.block, index.design) for index in indices), (last, None)]

    def total(design: Any, values: Any) -> Any:
        return (weights @ values)[None] if design is None else design @ (weights * values)

    gradient: list[Any] = [0] * (last + 1)
    for (block, design), slope in zip(variables, rows.slopes, strict=True):
        gradient[block] += total(design, slope)
    hessian: list[list[Any]] = [[0] * (last + 1) for _ in gradient]
    for (i, j), curvature in zip(upper_triangle(len(variables)), rows.curvatures, strict=True):
        (row, left), (column, right) = variables[i], variables[j]
        product = (
            total(left, curvature)[:, None]
            if right is None
            else left @ (right * (weights * curvature)[None, :]).T
        )
        hessian[row][column] = hessian[row][column] + product
        if i != j:
            hessian[column][row] = hessian[column][row] + product.T
    return xp.sum(weights * rows.value), xp.concatenate(gradient), xp.block(hessian)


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
