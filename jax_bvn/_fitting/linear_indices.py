"""Gradients and Hessians of likelihoods that depend on the parameters through linear indices and atanh(rho).

Row r has the log-likelihood l(u_1, ..., u_m, atanh(rho)), where each index is u_i = β_i·x_ir + offset_ir
and β_i is a block of the parameters. A compiled elementwise kernel differentiates l in its m + 1 arguments.
The chain rule is then a few matrix products (`weighted_sums`):

    gradient in β_i = Σ_r w_r (∂l/∂u_i) x_ir,    Hessian in β_i, β_j = Σ_r w_r (∂²l/∂u_i∂u_j) x_ir x_jrᵀ.

So the kernel never sees the number of parameters, and one compilation serves every model.

The second half of the file is the kernel that probit and copula share: l = log P for a rectangle of the
standard bivariate normal, whose four limits are the indices. That is one row of an ordered probit, or one
cell of a contingency table (`box_rows`).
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
    """The linear index `params[block] @ design + offset`, where `block` numbers a block of the parameters.

    `design` has shape (parameters in the block, rows), and `offset` has shape (rows,). Indices may share a
    block. A list of them must be in the order of their blocks.
    """

    block: int
    design: Any
    offset: Any


class RowDerivatives(NamedTuple):
    """Each row's log-likelihood, with its derivatives in the indices and, last, in atanh(rho).

    `hessian` is the upper triangle in row-major order. Every entry has the shape of `value`.
    """

    value: Any
    gradient: Sequence[Any]
    hessian: Sequence[Any]

    def in_atanh_rho(self) -> Any:
        """Stack the value and its first and second derivatives in atanh(rho) on a new leading axis."""
        return namespace(self).stack([self.value, self.gradient[-1], self.hessian[-1]])


def in_atanh(value: Any, gradient: Sequence[Any], hessian: Sequence[Any], rho: Any) -> RowDerivatives:
    """Change the last variable of a gradient and an upper-triangular Hessian from rho to t = atanh(rho).

    With dρ/dt = 1 - ρ², l_t = (1 - ρ²) l_ρ and l_tt = (1 - ρ²)((1 - ρ²) l_ρρ - 2ρ l_ρ).
    """
    last, drho_dt = len(gradient) - 1, (1 - rho) * (1 + rho)
    pairs = upper_triangle(len(gradient))
    hessian = [entry * drho_dt if j == last else entry for (_, j), entry in zip(pairs, hessian, strict=True)]
    hessian[-1] = (hessian[-1] - 2 * rho * gradient[-1]) * drho_dt
    return RowDerivatives(value, [*gradient[:-1], gradient[-1] * drho_dt], hessian)


def interval_indices(block: int, design: Any, offset: Any, outcome: Any, levels: int) -> list[Index]:
    """Return the lower and upper limits of an ordinal outcome's latent error, as two indices.

    At level j they are cuts[j - 1] - η and cuts[j] - η, where η is the linear predictor. The block of
    parameters is the coefficients and then the cut points.
    """
    xp = namespace(design, outcome)
    limits = []
    for cut in (outcome - 1, outcome):
        # One-hot, with shape (cut points, rows). It is all 0 beyond the end levels, where the limit is ±inf.
        which_cut = (cut[None, :] == xp.arange(levels - 1, dtype=cut.dtype)[:, None]).astype(design.dtype)
        limit_offset = xp.where(cut < 0, -xp.inf, xp.where(cut >= levels - 1, xp.inf, -offset))
        limits.append(Index(block, xp.concatenate([-design, which_cut]), limit_offset))
    return limits


def index_values(indices: Sequence[Index], params: Any) -> list[Any]:
    """Evaluate each index at `params`, for every row."""
    sizes = {index.block: len(index.design) for index in indices}
    starts = {block: sum(size for other, size in sizes.items() if other < block) for block in sizes}
    return [params[starts[i.block] : starts[i.block] + sizes[i.block]] @ i.design + i.offset for i in indices]


def row_scores(indices: Sequence[Index], rows: RowDerivatives) -> Any:
    """Return the gradient of each row's log-likelihood, with shape (parameters, rows)."""
    blocks: dict[int, Any] = {}
    for index, derivative in zip(indices, rows.gradient, strict=False):
        blocks[index.block] = blocks.get(index.block, 0) + index.design * derivative[None, :]
    return namespace(rows).concatenate([*blocks.values(), rows.gradient[-1][None, :]])


def weighted_sums(indices: Sequence[Index], rows: RowDerivatives, weights: Any) -> tuple[Any, Any, Any]:
    """Return the weighted sum of the log-likelihoods, with its gradient and Hessian in the parameters."""
    xp = namespace(rows)
    last = indices[-1].block + 1
    # atanh(rho) is the last block. Its design is a row of ones, written as None to skip the product.
    variables = [*((index.block, index.design) for index in indices), (last, None)]

    def weighted_total(design: Any, values: Any) -> Any:
        return (weights @ values)[None] if design is None else design @ (weights * values)

    gradient: list[Any] = [0] * (last + 1)
    for (block, design), derivative in zip(variables, rows.gradient, strict=True):
        gradient[block] += weighted_total(design, derivative)
    hessian: list[list[Any]] = [[0] * (last + 1) for _ in gradient]
    for (i, j), second_derivative in zip(upper_triangle(len(variables)), rows.hessian, strict=True):
        (row, left), (column, right) = variables[i], variables[j]
        product = (
            weighted_total(left, second_derivative)[:, None]
            if right is None
            else left @ (right * (weights * second_derivative)[None, :]).T
        )
        hessian[row][column] = hessian[row][column] + product
        if i != j:
            hessian[column][row] = hessian[column][row] + product.T
    return xp.sum(weights * rows.value), xp.concatenate(gradient), xp.block(hessian)


# The rectangle kernel. Its variables are numbered x_lower, x_upper, y_lower, y_upper, rho.
#
# Let s_i be -1 for a lower limit and 1 for an upper one, and c_ij = s_i s_j φ₂(u_i, u_j; ρ) the signed
# density at the corner of an x limit i and a y limit j. With subscripts for derivatives of P,
#
#     P_i  = s_i φ(u_i) P(the other variable is within its limits | u_i)      P_ρ  = Σ c_ij
#     P_ii = -u_i P_i - ρ Σ_j c_ij        P_iρ = Σ_j ∂c_ij/∂u_i               P_ρρ = Σ ∂c_ij/∂ρ
#     P_ij = c_ij
#
# and the Hessian of log P is P_ab/P - (P_a/P)(P_b/P). Written out like this, the derivatives compile several
# times faster than by differentiating `log_rectangle` twice.
#
# Most of a first fit is spent waiting for these kernels and probit's to compile. Stacking a kernel's results
# into one array does not shorten it.
_SIGNS = -1, 1, -1, 1
_CORNERS = list(product((0, 1), (2, 3)))
_RHO = 4


@chunked_kernel
def _log_probability(
    x_lower: Array, x_upper: Array, y_lower: Array, y_upper: Array, atanh_rho: Array
) -> Array:
    return log_rectangle(x_lower, x_upper, y_lower, y_upper, jnp.tanh(atanh_rho))


@chunked_kernel
def _edge_density(
    limit: Array, other_lower: Array, other_upper: Array, atanh_rho: Array, log_probability: Array
) -> Array:
    """Return |P_i|/P: the density integrated along the edge at `limit`, over the probability."""
    limit, rho = bounded(limit), jnp.tanh(atanh_rho)
    conditional_limits = (conditional_z(limit, bounded(end), rho) for end in (other_lower, other_upper))
    return jnp.exp(log_pdf(limit) + log_interval(*conditional_limits) - log_probability)


def _corner_densities(
    limits: list[Array], rho: Array, log_probability: Array
) -> dict[tuple[int, int], tuple[Array, Partials]]:
    """Return, for each corner (i, j), c_ij/P and the gradient of log φ₂ in (x, y, rho) there."""
    return {
        (i, j): (
            _SIGNS[i] * _SIGNS[j] * jnp.exp(logpdf(limits[i], limits[j], rho) - log_probability),
            logpdf_gradient(limits[i], limits[j], rho),
        )
        for i, j in _CORNERS
    }


@chunked_kernel
def _all_derivatives(*arguments: Array) -> RowDerivatives:
    """Assemble the derivatives of log P from the four limits, atanh(rho), log P and the four edges."""
    limits, (atanh_rho, log_probability), edges = (
        list(map(bounded, arguments[:4])),
        arguments[4:6],
        arguments[6:],
    )
    rho = jnp.tanh(atanh_rho)
    gradient = [sign * edge for sign, edge in zip(_SIGNS, edges, strict=True)] + [
        jnp.zeros_like(log_probability)
    ]
    # The second derivatives of P, over P.
    second = {pair: jnp.zeros_like(log_probability) for pair in upper_triangle(5)}
    second |= {(i, i): -limit * gradient[i] for i, limit in enumerate(limits)}
    for (i, j), (density, (dx, dy, drho)) in _corner_densities(limits, rho, log_probability).items():
        gradient[_RHO] += density
        second[i, j] += density
        second[i, i] -= density * rho
        second[j, j] -= density * rho
        second[i, _RHO] += density * dx
        second[j, _RHO] += density * dy
        second[_RHO, _RHO] += density * drho
    hessian = [term - gradient[i] * gradient[j] for (i, j), term in second.items()]
    return in_atanh(log_probability, gradient, hessian, rho)


def _edge_densities(
    x_lower: Any, x_upper: Any, y_lower: Any, y_upper: Any, *atanh_rho_and_log_p: Any
) -> list[Any]:
    """Return `_edge_density` at each of the four limits, from one compiled kernel."""
    in_x = [_edge_density(x, y_lower, y_upper, *atanh_rho_and_log_p) for x in (x_lower, x_upper)]
    return in_x + [_edge_density(y, x_lower, x_upper, *atanh_rho_and_log_p) for y in (y_lower, y_upper)]


def box_rows(*limits_and_atanh_rho: Any) -> RowDerivatives:
    """Return log P with its derivatives in the arguments: x_lower, x_upper, y_lower, y_upper, atanh(rho)."""
    arguments = *limits_and_atanh_rho, _log_probability(*limits_and_atanh_rho)
    return _all_derivatives(*arguments, *_edge_densities(*arguments))


@chunked_kernel
def _rho_derivatives(*arguments: Array) -> RowDerivatives:
    """Return the derivatives of log P in atanh(rho), from the four limits, atanh(rho) and log P."""
    limits, rho, log_probability = list(map(bounded, arguments[:4])), jnp.tanh(arguments[4]), arguments[5]
    corners = _corner_densities(limits, rho, log_probability).values()
    first = sum(density for density, _ in corners)
    second = sum(density * log_gradient[-1] for density, log_gradient in corners) - first**2
    return in_atanh(log_probability, [first], [second], rho)


@cache
def _warm_up() -> None:
    """Compile the kernels that a polychoric estimate and its error need after `_log_probability`."""
    one = np.ones(1)
    for kernel, argument_count in ((_rho_derivatives, 6), (_edge_density, 5)):
        kernel(*[one] * argument_count)


def fixed_box_rows(*limits_and_atanh_rho: Any) -> RowDerivatives:
    """Like `box_rows`, with the limits fixed: derivatives in atanh(rho) alone, at about half the cost."""
    with compile_in_background(_warm_up) if namespace(limits_and_atanh_rho) is np else nullcontext():
        log_probability = _log_probability(*limits_and_atanh_rho)
    return _rho_derivatives(*limits_and_atanh_rho, log_probability)


def box_gradient(*limits_and_atanh_rho: Any) -> list[Any]:
    """Return the gradient of `box_rows`, without compiling its Hessian."""
    arguments = *limits_and_atanh_rho, _log_probability(*limits_and_atanh_rho)
    in_limits = [sign * edge for sign, edge in zip(_SIGNS, _edge_densities(*arguments), strict=True)]
    return [*in_limits, *_rho_derivatives(*arguments).gradient]
