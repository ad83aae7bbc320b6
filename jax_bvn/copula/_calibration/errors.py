"""The standard errors of a factor model."""

from collections.abc import Sequence

import numpy as np

from jax_bvn.copula._pairwise.solver import PairSolution, ScoredFamily


def factor_errors(
    families: Sequence[ScoredFamily],
    pairs: PairSolution,
    corr: np.ndarray,
    loadings: np.ndarray,
    squares: np.ndarray,
) -> np.ndarray:
    """Return the standard errors of a factor model's correlations.

    The pairs share their rows, so this is the sandwich of a composite likelihood (Godambe's information).
    `squares` are the weights of the rows in it.
    """
    size, factors = loadings.shape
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
