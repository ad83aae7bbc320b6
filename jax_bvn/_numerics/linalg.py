"""Cholesky factors and solves for one small correlation matrix, which may be singular.

`jnp.linalg` would call LAPACK, which does not export to every platform.
"""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_bvn._numerics.arrays import nan_unless, over_batch
from jax_bvn._numerics.elementary import inverse_sqrt
from jax_bvn._numerics.rules import custom_jvp

matmul = partial(jnp.matmul, precision="highest")


def least_variance(like: Array, known: int | np.ndarray) -> Array:
    """Return the conditional variance that is within rounding of 0, after `known` steps of elimination."""
    return jnp.asarray(4 * float(jnp.finfo(like.dtype).eps) * (known + 2), like.dtype)


def slack(like: Array, size: int) -> float:
    """Return how far a matrix may be from positive semidefinite, and still count as valid."""
    return size * (1e-6 if like.dtype == jnp.float64 else 2e-5)


def solve(matrix: Array, columns: Array) -> Array:
    """Solve matrix·X = columns by Gauss-Jordan elimination, without pivoting."""

    def eliminate(k: Array, rows: Array) -> Array:
        row = rows[k] / rows[k, k]
        return (rows - rows[:, k, None] * row[None, :]).at[k].set(row)

    size = len(matrix)
    return lax.fori_loop(0, size, eliminate, jnp.column_stack([matrix, columns]))[:, size:]


def pivoted_cholesky(corr: Array) -> tuple[Array, Array]:
    """Return A with A·Aᵀ = `corr`, and whether that holds to within `slack`. Columns past the rank are 0.

    This is Cholesky's method with the largest remaining variance as the pivot, which is stable for a singular
    matrix too. The rows of A stay in the order of `corr`, so it is triangular only up to a permutation.
    """

    def eliminate(cov: Array, threshold: Array) -> tuple[Array, Array]:
        pivot = jnp.argmax(jnp.diagonal(cov))
        row = cov[pivot]
        # No covariance exceeds the largest variance, unless all that is left is rounding.
        is_positive = (row[pivot] > threshold) & (2 * row[pivot] > abs(cov).max())
        column = jnp.where(is_positive, row, 0) * inverse_sqrt(jnp.where(is_positive, row[pivot], 1))
        return cov - column[:, None] * column[None, :], column

    remainder, columns = lax.scan(eliminate, corr, least_variance(corr, np.arange(len(corr))))
    return columns.T, (abs(remainder) <= slack(corr, len(corr))).all()


def is_singular_factor(factor: Array) -> Array:
    """Tell whether a `pivoted_cholesky` factor ends in a zero column."""
    return ~factor[:, -1].any()


def lacks_rank(corr: Array) -> Array:
    """Tell which of a batch of correlation matrices are singular."""
    return over_batch(lambda matrix: is_singular_factor(pivoted_cholesky(matrix)[0]), corr.ndim - 2)(
        lax.stop_gradient(corr)
    )


def lower_triangular(factor: Array) -> Array:
    """Turn any factor A of A·Aᵀ into the lower triangular one. Gram-Schmidt needs no pivoting."""

    def orthogonalise(remainder: Array, k: Array) -> tuple[Array, Array]:
        variance = (remainder[k] ** 2).sum()
        is_positive = variance > least_variance(factor, 0)
        direction = jnp.where(is_positive, remainder[k], 0) * inverse_sqrt(
            jnp.where(is_positive, variance, 1)
        )
        column = matmul(remainder, direction)
        return remainder - column[:, None] * direction[None, :], column

    return jnp.tril(lax.scan(orthogonalise, factor, jnp.arange(len(factor)))[1].T)


def _relative_tangent(inverse: Array, tangent: Array) -> Array:
    """Return L⁻¹·dL for the Cholesky factor L, given its `inverse` and the `tangent` dC of the matrix.

    Since dC = dL·Lᵀ + L·dLᵀ, it is the lower triangle of L⁻¹·dC·L⁻ᵀ with the diagonal halved.
    """
    half = 0.5 * np.tri(len(inverse)) - 0.25 * np.eye(len(inverse))
    return matmul(matmul(inverse, tangent + tangent.T), inverse.T) * half.astype(inverse.dtype)


@custom_jvp
def cholesky_of(corr: Array, factor: Array) -> Array:
    """Return the given Cholesky `factor` of `corr`, with the derivatives that it has as a function of `corr`.

    So a factor that was found with pivoting, under `stop_gradient`, need not be computed again. The
    derivatives are right only at full rank.
    """
    return factor


@cholesky_of.defjvp
def _cholesky_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    factor = cholesky_of(*primals)
    eye = jnp.eye(len(factor), dtype=factor.dtype)
    # Replace only zero pivots. A zero off the diagonal has a derivative, which the next order needs.
    inverse = solve(jnp.where((factor == 0) & (eye == 1), 1, factor), eye)
    return factor, matmul(factor, _relative_tangent(inverse, tangents[0]))


@custom_jvp
def inverse_cholesky(corr: Array) -> Array:
    """Return the inverse of the Cholesky factor. It is NaN unless `corr` is positive definite."""
    size, indices = len(corr), np.arange(len(corr), dtype=np.int32)

    def eliminate(k: Array, rows: Array) -> Array:
        row = rows[k] * inverse_sqrt(nan_unless(rows[k, k] > least_variance(corr, size), rows[k, k]))
        return (rows - jnp.where(indices > k, row[:size], 0)[:, None] * row[None, :]).at[k].set(row)

    start = jnp.column_stack([corr, jnp.eye(size, dtype=corr.dtype)])
    return lax.fori_loop(np.int32(0), np.int32(size), eliminate, start, unroll=size <= 2)[:, size:]


inverse_cholesky.defjvps(lambda tangent, inverse, _: -matmul(_relative_tangent(inverse, tangent), inverse))
