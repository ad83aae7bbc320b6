"""The standard errors of calibrated correlations.

In a full matrix each pair has its own error, as in `correlation_matrix`, taken at the fitted correlation.

In a factor model the pairs share their parameters. They also share their rows, so the sum of their
log-likelihoods is a composite likelihood. The covariance of the loadings is then the sandwich H⁻¹·J·H⁻¹ (the
inverse of Godambe's information). H is the sum of the pairs' informations, and J is the variance of the total
score over the rows. The delta method carries it to rho.
"""

from collections.abc import Sequence

import numpy as np

from jax_bvn._data.weights import Weights
from jax_bvn._fitting.newton import Status
from jax_bvn.copula._calibration.core import Calibration, heywood_cases
from jax_bvn.copula._pairwise.solver import PairEstimates, PairIndex, ScoredFamily, standard_errors


def calibration_errors(
    families: Sequence[ScoredFamily], estimates: PairEstimates, fit: Calibration, weights: Weights
) -> np.ndarray:
    """Return the matrix of standard errors, with NaN wherever none holds."""
    pairs = estimates.pairs
    if fit.loadings is None:
        is_interior = pairs.as_matrix(estimates.converged & fit.is_stationary)
        errors = np.concatenate([_single_pair_errors(family, fit.corr, is_interior) for family in families])
    elif fit.status == Status.CONVERGED and not heywood_cases(fit.loadings, range(pairs.size)):
        return _factor_errors(families, pairs, fit.corr, fit.loadings, weights.squares)
    else:
        errors = np.full(len(pairs.first), np.nan)
    return pairs.as_matrix(errors)


def _single_pair_errors(family: ScoredFamily, corr: np.ndarray, is_interior: np.ndarray) -> np.ndarray:
    entries = family.first, family.second
    return standard_errors(family, np.arctanh(corr[entries]), is_interior[entries])


def _factor_errors(
    families: Sequence[ScoredFamily],
    pairs: PairIndex,
    corr: np.ndarray,
    loadings: np.ndarray,
    squares: np.ndarray,
) -> np.ndarray:
    """Return the matrix of standard errors. `squares` are the weights of the rows in a variance."""
    size, factors = loadings.shape
    first, second = pairs.first, pairs.second
    rho = corr[first, second]
    # rho is the dot product of two rows of loadings, so its derivative in each row is the other.
    # Both are (pairs, 2·factors): the indices of those rows in the flat loadings, and ∂atanh(rho) in them.
    places = np.hstack([variable[:, None] * factors + np.arange(factors) for variable in (first, second)])
    gradients = np.hstack([loadings[second], loadings[first]]) / (1 - rho**2)[:, None]

    by_pair = (
        information_and_scores
        for family in families
        for information_and_scores in family.row_scores(np.arctanh(corr[family.first, family.second]))
    )
    information = np.zeros((size * factors, size * factors))
    scores = np.zeros((size * factors, len(squares)))  # A column for each row of the data.
    for place, gradient, (pair_information, pair_scores) in zip(places, gradients, by_pair, strict=True):
        scores[place] += np.outer(gradient, pair_scores)
        information[np.ix_(place, place)] += pair_information * np.outer(gradient, gradient)

    # Rotating the factors changes nothing, so the information is singular and needs the pseudo-inverse.
    influence = np.linalg.pinv(information, 1e-10, hermitian=True) @ scores
    return errors_from_loadings(loadings, influence * squares @ influence.T)


def errors_from_loadings(loadings: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Return the errors of the correlations by the delta method, from the covariance of the flat loadings."""
    blocks = covariance.reshape(loadings.shape * 2)  # (variable, factor, variable, factor)
    # The correlation of a and b has the derivative loadings[b] in the loadings of a, and the reverse.
    from_first = np.einsum("bf,afag,bg->ab", loadings, blocks, loadings)
    from_both = np.einsum("bf,afbg,ag->ab", loadings, blocks, loadings)
    half = from_first + from_both
    return np.sqrt(np.where(np.eye(len(loadings)), 0, half + half.T))
