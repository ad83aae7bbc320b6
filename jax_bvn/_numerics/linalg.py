"""What the samplers need of one correlation matrix: a root, a common factor, and linear algebra.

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
_FACTOR_STEPS = 12


def least_variance(like: Array, known: int | np.ndarray) -> Array:
    """Return the variance that rounding cannot tell from 0, given so many `known` variables."""
    return jnp.asarray(4 * float(jnp.finfo(like.dtype).eps) * (known + 2), like.dtype)


def slack(like: Array, size: int) -> float:
    """Return how far a matrix may be from semidefinite and still count as rounded."""
    return size * (1e-6 if like.dtype == jnp.float64 else 2e-5)


def solve(matrix: Array, columns: Array) -> Array:
    """Solve without pivoting."""

    def eliminate(k: Array, rows: Array) -> Array:
        row = rows[k] / rows[k, k]
        return (rows - rows[:, k, None] * row[None, :]).at[k].set(row)

    size = len(matrix)
    return lax.fori_loop(0, size, eliminate, jnp.column_stack([matrix, columns]))[:, size:]


def root(corr: Array) -> tuple[Array, Array]:
    """Return A with A·Aᵀ = `corr`, and whether that holds but for `slack`. Columns past the rank are 0.

    This is Cholesky's method with the largest variance first, which unlike other orders is stable.
    """

    def eliminate(cov: Array, least: Array) -> tuple[Array, Array]:
        pivot = jnp.argmax(jnp.diagonal(cov))
        row = cov[pivot]
        # No covariance exceeds the largest variance, unless all that is left is rounding.
        is_real = (row[pivot] > least) & (2 * row[pivot] > abs(cov).max())
        column = jnp.where(is_real, row, 0) * inverse_sqrt(jnp.where(is_real, row[pivot], 1))
        return cov - column[:, None] * column[None, :], column

    rest, columns = lax.scan(eliminate, corr, least_variance(corr, np.arange(len(corr))))
    return columns.T, (abs(rest) <= slack(corr, len(corr))).all()


def is_singular(factor: Array) -> Array:
    """Tell it of the matrix that has this `root`."""
    return ~factor[:, -1].any()


def lacks_rank(corr: Array) -> Array:
    """Tell which of a batch of correlation matrices are singular."""
    return over_batch(lambda own: is_singular(root(own)[0]), corr.ndim - 2)(lax.stop_gradient(corr))


def triangular(factor: Array) -> Array:
    """Turn a root into the lower triangular one, by Gram and Schmidt's method, which needs no pivoting."""

    def take(rest: Array, k: Array) -> tuple[Array, Array]:
        variance = (rest[k] ** 2).sum()
        is_real = variance > least_variance(factor, 0)
        axis = jnp.where(is_real, rest[k], 0) * inverse_sqrt(jnp.where(is_real, variance, 1))
        column = matmul(rest, axis)
        return rest - column[:, None] * axis[None, :], column

    return jnp.tril(lax.scan(take, factor, jnp.arange(len(factor)))[1].T)


def _relative_change(inverse: Array, change: Array) -> Array:
    """Return L⁻¹·dL for the root L. With dC = dL·Lᵀ + L·dLᵀ, it is the lower half of L⁻¹·dC·L⁻ᵀ."""
    half = 0.5 * np.tri(len(inverse)) - 0.25 * np.eye(len(inverse))
    return matmul(matmul(inverse, change + change.T), inverse.T) * half.astype(inverse.dtype)


@custom_jvp
def cholesky_of(corr: Array, factor: Array) -> Array:
    """Return the lower triangular root `factor` of `corr`, with its derivatives. They need full rank."""
    return factor


@cholesky_of.defjvp
def _rule(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    factor = cholesky_of(*primals)
    eye = jnp.eye(len(factor), dtype=factor.dtype)
    # Only a pivot may be replaced: a zero off the diagonal has a derivative, which the next order needs.
    inverse = solve(jnp.where((factor == 0) & (eye == 1), 1, factor), eye)
    return factor, matmul(factor, _relative_change(inverse, tangents[0]))


@custom_jvp
def whitener(corr: Array) -> Array:
    """Return the inverse of the lower triangular root. It is NaN unless `corr` is positive definite."""
    size, indices = len(corr), np.arange(len(corr), dtype=np.int32)

    def eliminate(k: Array, rows: Array) -> Array:
        row = rows[k] * inverse_sqrt(nan_unless(rows[k, k] > least_variance(corr, size), rows[k, k]))
        return (rows - jnp.where(indices > k, row[:size], 0)[:, None] * row[None, :]).at[k].set(row)

    start = jnp.column_stack([corr, jnp.eye(size, dtype=corr.dtype)])
    return lax.fori_loop(np.int32(0), np.int32(size), eliminate, start, unroll=size <= 2)[:, size:]


whitener.defjvps(lambda change, inverse, _: -matmul(_relative_change(inverse, change), inverse))


def common_factor(corr: Array) -> Array:
    """Return the loadings of one factor that leaves the variables nearly independent, or else zeros."""
    is_off, least = ~np.eye(len(corr), dtype=bool), least_variance(corr, 0)
    off = jnp.where(is_off, corr, 0)

    def refine(loadings: Array, _: None) -> tuple[Array, None]:
        fitted = (matmul(off, loadings) + loadings**3) / ((loadings**2).sum() + least)
        return 0.5 * (loadings + fitted), None

    loadings = lax.scan(refine, corr[jnp.argmax((off * off).sum(axis=0))], length=_FACTOR_STEPS)[0]
    left = jnp.maximum(1 - loadings**2, least)
    misfit = jnp.where(is_off, corr - loadings[:, None] * loadings[None, :], 0) ** 2
    # The first test also keeps what is left positive definite.
    fits = ((misfit / (left[:, None] * left[None, :])).sum() < 0.5) & (misfit.sum() < 0.01 * (off**2).sum())
    return jnp.where(fits & (left.min() > slack(corr, len(corr))), loadings, 0)
