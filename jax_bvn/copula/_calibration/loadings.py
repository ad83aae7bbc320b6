"""Correlation matrices that are valid whatever their parameters are.

Each variable is a unit vector, and a correlation is the dot product of two. With k factors a vector has
k + 1 coordinates, and the last, its own noise, is left out of the products. A singular matrix then has
finite parameters, so an optimiser can reach it.
"""

from collections.abc import Sequence

import numpy as np

from jax_bvn.copula._pairwise.solver import Estimates, ScoredFamily

# Keeps every eigenvalue at least this large, so that the result has a Cholesky factor.
_RIDGE = 1e-9


def loadings_of(vectors: np.ndarray, factors: int | None) -> np.ndarray:
    return (vectors / np.linalg.norm(vectors, axis=1, keepdims=True))[:, :factors]


def correlations_of(loadings: np.ndarray) -> np.ndarray:
    return np.where(np.eye(len(loadings), dtype=bool), 1, (1 - _RIDGE) * loadings @ loadings.T)


def pull_back(slopes: np.ndarray, vectors: np.ndarray, factors: int | None) -> np.ndarray:
    """Return the gradient in the vectors, given the slope in each correlation, once for each pair."""
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    units, gradient = vectors / lengths, np.zeros_like(vectors)
    gradient[:, :factors] = (1 - _RIDGE) * (slopes + slopes.T) @ units[:, :factors]
    return (gradient - units * np.sum(units * gradient, axis=1, keepdims=True)) / lengths


def starting_vectors(pairwise: np.ndarray, factors: int | None) -> np.ndarray:
    """Return parameters near a matrix of pairwise estimates, which may hold NaN and need not be valid."""
    known = ~np.isnan(pairwise)
    corr = np.where(known, pairwise, 0)
    if factors is None:
        values, axes = np.linalg.eigh(corr)
        # A coordinate that starts at 0 has no gradient, and would stay there.
        return axes * np.sqrt(values if values[0] > 1e-6 else np.maximum(values, 1e-2))
    known &= ~np.eye(len(corr), dtype=bool)
    # Principal-axis factoring, which fills in the diagonal and the gaps from the fit so far.
    for _ in range(10):
        values, axes = np.linalg.eigh(corr)
        loadings = axes[:, -factors:] * np.sqrt(np.maximum(values[-factors:], 1e-2))
        loadings /= np.maximum(np.linalg.norm(loadings, axis=1, keepdims=True) / 0.98, 1)
        corr = np.where(known, corr, loadings @ loadings.T)
    return np.column_stack([loadings, np.sqrt(1 - np.sum(loadings**2, axis=1))])


def on_principal_axes(loadings: np.ndarray) -> np.ndarray:
    """Rotate factors to be orthogonal, strongest first, each with a positive sum."""
    rotated = loadings @ np.linalg.svd(loadings, full_matrices=False)[2].T
    return rotated * np.where(rotated.sum(axis=0) < 0, -1, 1)


def factor_errors(
    families: Sequence[ScoredFamily], pairs: Estimates, loadings: np.ndarray, squares: np.ndarray
) -> np.ndarray:
    """Return the standard errors of a factor model's correlations.

    The pairs share their rows, so this is the sandwich of a composite likelihood (Godambe's information).
    `squares` are the weights of the rows in it.
    """
    size, factors = loadings.shape
    corr = correlations_of(loadings)
    rho = corr[pairs.first, pairs.second]
    # The correlation of a pair moves with each variable's loadings by the other's.
    places = np.hstack([own[:, None] * factors + np.arange(factors) for own in (pairs.first, pairs.second)])
    rates = np.hstack([loadings[pairs.second], loadings[pairs.first]]) / (1 - rho**2)[:, None]
    parts = (
        part
        for family in families
        for part in family.row_scores(np.arctanh(corr[family.first, family.second]))
    )
    bread, scores = np.zeros((size * factors, size * factors)), np.zeros((size * factors, len(squares)))
    for place, rate, (information, row_scores) in zip(places, rates, parts, strict=True):
        scores[place] += np.outer(rate, row_scores)
        bread[np.ix_(place, place)] += information * np.outer(rate, rate)
    # Rotating the factors changes nothing, hence the pseudo-inverse.
    influence = np.linalg.pinv(bread, 1e-10, hermitian=True) @ scores
    cov = (influence * squares @ influence.T)[places[:, :, None], places[:, None, :]]
    return np.sqrt(np.einsum("pi,pij,pj->p", rates, cov, rates)) * (1 - rho**2)
