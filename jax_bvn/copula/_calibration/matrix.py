"""Correlation matrices that are valid whatever their parameters are.

Each variable is a unit vector, and a correlation is the dot product of two. With k factors a vector has
k + 1 coordinates, and the last, its own noise, is left out of the products. A singular matrix then has
finite parameters, so an optimiser can reach it.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_bvn._numerics.eager import namespace


def cholesky_floor(size: int, dtype: Any) -> float:
    """Return a least eigenvalue at which rounding leaves a correlation matrix its Cholesky factor."""
    return 8 * size * float(np.finfo(dtype).eps)


def ridge(vectors: Any) -> float:
    """Return the share of each variance that is kept out of the correlations."""
    return max(1e-9, cholesky_floor(len(vectors), vectors.dtype))


def loadings_of(vectors: Any, factors: int | None) -> Any:
    return (vectors * ((vectors * vectors).sum(axis=1, keepdims=True) ** -0.5))[:, :factors]


def correlations_of(vectors: Array, factors: int | None) -> Array:
    """Return the correlations, with 0 on the diagonal."""
    loadings = loadings_of(vectors, factors)
    return jnp.where(np.eye(len(vectors), dtype=bool), 0, (1 - ridge(vectors)) * (loadings @ loadings.T))


def idle_part(vectors: Array, factors: int | None, step: Array) -> Array:
    """Return a measure of how `step` stretches the vectors or rotates the factors, which changes nothing.

    It is linear, symmetric and positive semidefinite in `step`.
    """
    squares = (vectors * vectors).sum(axis=1, keepdims=True)
    stretch = vectors * (vectors * step).sum(axis=1, keepdims=True) / squares**2
    common = (vectors / squares)[:, :factors]
    turn = common.T @ step[:, :factors]
    rotation = common @ (turn - turn.T) * (common.shape[1] / len(vectors) / 2)
    return stretch + jnp.pad(rotation, [(0, 0), (0, step.shape[1] - common.shape[1])])


def on_principal_axes(loadings: Any) -> Any:
    """Rotate factors to be orthogonal, strongest first, each with a positive sum."""
    xp = namespace(loadings)
    rotated = loadings @ xp.linalg.eigh(loadings.T @ loadings)[1][:, ::-1]
    return xp.where(rotated.sum(axis=0, keepdims=True) < 0, -rotated, rotated)
