"""Second derivatives of the log of an orthant's probability, in all of its parameters, from one set of draws.

Differences of the gradient, or its JVPs, take a pass over the data for each of the d(d - 1)/2 correlations.
Here the Hessian of a GHK simulator is written out instead, so that its cost is a few matrix products.

The event is sₖ·(tₖ + zₖ) > 0 for each k, where z is standard normal, s holds signs, and t = a + C·z for a
strictly lower triangular C. In turn, each zₖ is drawn from N(μₖ, 1) within its limit, by a uniform variate U:

    mₖ = sₖ·(tₖ + μₖ),    qₖ = Φ⁻¹(U·Φ(mₖ)),    zₖ = μₖ - sₖ·qₖ.

The probability P is the mean of the weight w = Πₖ Φ(mₖ)·exp(μₖ²/2 - μₖ·zₖ), whatever the tilt μ is. For fixed
U and μ, a draw has these derivatives in a:

    T = ∂t/∂a = I + C·J,    J = ∂z/∂a = diag(∂zₖ/∂tₖ)·T,    λ = ∂log w/∂a,    B = w''/w = Tᵀ·diag(c)·T + λ·λᵀ.

Here cₖ = ∂²log Φ(mₖ)/∂tₖ² + ζₖ·∂²zₖ/∂tₖ², where ζₖ = -μₖ + (Cᵀ·λ)ₖ is the total derivative of log w in zₖ. A
change in Cₖⱼ acts as one in aₖ times zⱼ. So, with E for the mean under the weights w,

    ∂²P/∂aₖ∂aₗ   = P·E[Bₖₗ]
    ∂²P/∂aₗ∂Cₖⱼ  = P·E[Bₖₗ·zⱼ + λₖ·Jⱼₗ]
    ∂²P/∂Cₖⱼ∂Cₗₘ = P·E[Bₖₗ·zⱼ·zₘ + λₖ·Jⱼₗ·zₘ + λₗ·Jₘₖ·zⱼ].

Louis's formula needs no derivatives of the draws, but is the small difference of two large and noisy terms.

Nearly all of it is NumPy, since XLA would take longer to compile it than NumPy takes to run it. The arrays of
the draws have the variables on their first axes, and then (rows, points).
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from jax_bvn._fitting.host import chunks, jit_or_host
from jax_bvn._multivariate.qmc.lattice import Lattice
from jax_bvn._univariate.normal import log_pdf

# The margin m of a missing outcome. Φ(m) is then 1, and all its derivatives vanish.
_NO_LIMIT = 20.0
# Rows are taken so many at a time that the matrices of their draws have about this many entries.
_CHUNK_ENTRIES = 2**19


class RowHessians(NamedTuple):
    """Second derivatives of the rows' log P, times their weights. The p entries of C go by rows."""

    in_indices: np.ndarray  # (d, d, rows): in a, twice.
    mixed: np.ndarray  # (d, p, rows): in a and C.
    in_factor: np.ndarray  # (p, p): in C, twice, summed over the rows.


class _Draws(NamedTuple):
    """The quantities of the module's docstring, for each draw."""

    weights: np.ndarray  # w, scaled to sum to 1 over the points of a row.
    z: np.ndarray
    gradient: np.ndarray  # λ
    jacobian: np.ndarray  # J
    second: np.ndarray  # B


def simulated_hessians(
    indices: np.ndarray,
    factor: np.ndarray,
    signs: np.ndarray,
    gradient: np.ndarray,
    weights: np.ndarray,
    points: int,
    generator: np.random.Generator,
) -> RowHessians:
    """Estimate the second derivatives, on a lattice of at most `points` points that each row shifts.

    `indices` is a, and `factor` is C. `signs` is 0 for a missing outcome. `gradient` is that of log P in a.
    All but `factor` have the shape (d, rows).
    """
    size, pairs = len(factor), len(factor) * (len(factor) - 1) // 2
    lattice = Lattice.of(size, points, has_kinks=True)
    nodes = np.outer(lattice.vector, np.arange(lattice.prime)) / lattice.prime
    # With this tilt, ζ is 0 on average. So the weights hardly depend on the draws, as with Botev's tilt.
    tilt = factor.T @ gradient
    # The error of a heavy row would not average out, so it is split into copies of about the mean weight.
    copies = np.ceil(weights / (2 * weights.mean())).astype(int)
    row_of_copy = np.repeat(np.arange(len(weights)), copies)

    by_row, in_factor = np.zeros((len(weights), size, size + pairs)), np.zeros((pairs, pairs))
    for chunk in chunks(len(row_of_copy), max(_draws_in_chunk(size) // lattice.prime, 1)):
        rows = row_of_copy[chunk]
        shifted = (nodes[:, None, :] + generator.random((size, len(rows), 1))) % 1
        uniforms = np.maximum(1 - abs(2 * shifted - 1), 1e-16) * (1 - 1e-16)  # The tent map, into (0, 1).
        draws = _draw(indices[:, rows, None], factor, signs[:, rows, None], tilt[:, rows, None], uniforms)
        with_indices, factor_only = _second_derivatives(draws, weights[rows] / copies[rows])
        np.add.at(by_row, rows, with_indices)
        in_factor += factor_only
    in_indices, mixed = np.split(by_row.transpose(1, 2, 0), [size], axis=1)
    return RowHessians(in_indices, mixed, in_factor)


def _draws_in_chunk(size: int) -> int:
    return _CHUNK_ENTRIES // size**2


def _combine(coefficients: np.ndarray, arrays: np.ndarray) -> np.ndarray:
    """Return Σ coefficient·array. BLAS would wake its threads for each, which is slow on a busy machine."""
    return np.einsum("n,n...->...", coefficients, arrays)


def _draw(
    indices: np.ndarray, factor: np.ndarray, signs: np.ndarray, tilt: np.ndarray, uniforms: np.ndarray
) -> _Draws:
    """Draw each zₖ in turn, with its derivatives in a. Then find λ and B, from the last variable back."""
    size, shape = len(factor), uniforms.shape
    z, margin, hazard, dz_dt, d2z_dt2, gradient = np.zeros((6, *shape))
    dt_da, jacobian, second = np.zeros((3, size, *shape))
    log_weights = np.zeros(shape[1:])
    for k in range(size):
        sign = np.where(signs[k] == 0, 1, signs[k])
        t = indices[k] + _combine(factor[k, :k], z[:k])
        margin[k] = m = np.where(signs[k] == 0, _NO_LIMIT, sign * (t + tilt[k]))
        log_mass, log_uniform = log_ndtr(m), np.log(uniforms[k])
        q = ndtri_exp(log_uniform + log_mass)
        z[k] = tilt[k] - sign * q
        log_weights += log_mass - tilt[k] * z[k]  # The constant μ²/2 cancels in E.
        hazard[k] = np.exp(log_pdf(m) - log_mass)
        dz_dt[k] = -np.exp(log_uniform + (q * q - m * m) / 2)
        d2z_dt2[k] = -sign * dz_dt[k] * (m + q * dz_dt[k])
        dt_da[k, :k], dt_da[k, k] = _combine(factor[k, :k], jacobian[:k, :k]), 1
        jacobian[k, : k + 1] = dz_dt[k] * dt_da[k, : k + 1]

    diagonal = -hazard * (margin + hazard)
    for k in reversed(range(size)):
        in_z = _combine(factor[k + 1 :, k], gradient[k + 1 :]) - tilt[k]  # ζₖ
        gradient[k] = signs[k] * hazard[k] + in_z * dz_dt[k]
        diagonal[k] += in_z * d2z_dt2[k]
    for k in range(size):  # T is lower triangular, so its rows before k add nothing to row k of B.
        row = np.einsum("n...,nl...->l...", diagonal[k:] * dt_da[k:, k], dt_da[k:, : k + 1])
        second[k, : k + 1] = second[: k + 1, k] = row + gradient[k] * gradient[: k + 1]
    weights = np.exp(log_weights - log_weights.max(axis=-1, keepdims=True))
    return _Draws(weights / weights.sum(axis=-1, keepdims=True), z, gradient, jacobian, second)


def _second_derivatives(draws: _Draws, row_weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the weighted Hessian of log P: the rows for a, (rows, d, d + p), and the sum of those for C."""
    weights, z, gradient, jacobian, second = draws
    size = len(z)
    k, j = np.tril_indices(size, -1)
    weighted_z, weighted_gradient = weights * z, weights * gradient

    def row_means(values: np.ndarray, weighted: np.ndarray) -> np.ndarray:
        """Return E[values·vector] for each row, with the axes (rows, those of values, that of vector)."""
        flat = values.reshape(-1, *weights.shape).swapaxes(0, 1)
        return (flat @ weighted.transpose(1, 2, 0)).reshape(len(weights), *values.shape[:-2], -1)

    # The gradient of log P is taken from the same draws, so that much of their error cancels in P''/P - g·gᵀ.
    scores = np.hstack([weighted_gradient.sum(axis=-1).T, row_means(gradient, weighted_z)[:, k, j]])
    in_indices = row_means(second, weights[None])[..., 0]
    mixed = (
        row_means(second, weighted_z)[:, :, k, j]
        + row_means(jacobian, weighted_gradient).swapaxes(1, 2)[:, :, j, k]
    )
    with_indices = np.concatenate([in_indices, mixed], axis=2) - scores[:, :size, None] * scores[:, None, :]

    # The sums over all draws are matrix products. B, z·zᵀ and J each enter by their lower triangle, in which
    # `place` gives the position of an entry.
    lower, place = np.tril_indices(size), np.zeros((size, size), int)
    place[lower] = place.T[lower] = np.arange(len(lower[0]))
    weighted_z *= row_weights[:, None]
    b_z_z = _sum_of_products(size, second[lower], z[lower[0]] * weighted_z[lower[1]])
    j_lambda_z = np.zeros((size,) * 4)
    j_lambda_z[lower] = _sum_of_products(size, jacobian[lower], gradient[:, None] * weighted_z)
    cross = j_lambda_z[j[:, None], k, k[:, None], j]
    in_factor = b_z_z[place[k[:, None], k], place[j[:, None], j]] + cross + cross.T
    in_factor -= (scores[:, size:].T * row_weights) @ scores[:, size:]
    return with_indices * row_weights[:, None, None], in_factor


def _sum_of_products(size: int, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return the sum of the outer products over the draws, which are on the last two axes of both arrays.

    XLA multiplies them, on a fixed length for each `size`. OpenBLAS's threads spin while they wait for each
    other, which made a whole fit five times slower on a busy machine.
    """
    length, count = _draws_in_chunk(size), left[0].size

    def padded(array: np.ndarray, chunk: slice) -> np.ndarray:
        draws = array.reshape(-1, count)[:, chunk]
        return np.pad(draws, [(0, 0), (0, length - draws.shape[1])])

    products = [_matrix_product(padded(left, chunk), padded(right, chunk)) for chunk in chunks(count, length)]
    return np.sum(products, axis=0).reshape(left.shape[:-2] + right.shape[:-2])


@jit_or_host
def _matrix_product(left: Any, right: Any) -> Any:
    return jnp.matmul(left, right.T)
