"""Fitting a valid correlation matrix as a whole."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from jax_bvn._messages.alerts import BoundaryWarning, ConvergenceWarning, listing, warn
from jax_bvn._messages.options import check_count, check_flag
from jax_bvn.copula._calibration.descent import Settings, descend
from jax_bvn.copula._calibration.loadings import (
    correlations_of,
    factor_errors,
    loadings_of,
    on_principal_axes,
    starting_vectors,
)
from jax_bvn.copula._calibration.objective import Terms, mean_term
from jax_bvn.copula._calibration.targets import read_targets, target_terms
from jax_bvn.copula._pairwise.blocks import Blocks
from jax_bvn.copula._pairwise.failures import warn_of_failures
from jax_bvn.copula._pairwise.solver import Estimates, solve, standard_errors
from jax_bvn.copula._reading.frame import read_frame
from jax_bvn.copula._reading.variables import Levels, Variables
from jax_bvn.copula._results import CalibrationResult, wholly_explained

# Every step goes over all the cells of all the tables, so they must fit in memory together.
_MOST_LEVELS_IN_ALL = 10_000


def calibrate(
    frame: Any = None,
    ordinal: Any = None,
    *,
    targets: Any = None,
    factors: int | None = None,
    levels: Levels = None,
    freq_weights: Any = None,
    sample_weights: Any = None,
    optimizer: Any = None,
    maxiter: int = 2000,
    tol: float = 1e-6,
    progress: bool = False,
) -> CalibrationResult:
    """Fit a positive definite correlation matrix to data or to joint probabilities, in float64.

    Parameters
    ----------
    frame, ordinal, levels, freq_weights, sample_weights
        Data, as in `correlation_matrix`, with at most 10,000 levels in all. The sum of the log-likelihoods
        of all pairs is maximised.
    targets : array_like or DataFrame
        In place of data, a symmetric matrix of P(event i and event j), so with the marginal probabilities
        on its diagonal, and NaN for a pair with no target. Squared log ratios are minimised.
    factors : int, optional
        The number of common factors. The default is a full matrix.
    optimizer : optax.GradientTransformation, optional
        The default is optax's L-BFGS, with each step halved until it lowers the loss.
    maxiter : int
        The most steps.
    tol : float
        The fit has converged when no entry of the gradient is larger.
    progress : bool
        Show a progress bar.

    Returns
    -------
    CalibrationResult

    Warns
    -----
    ConvergenceWarning, BoundaryWarning
        The latter if the factors explain a variable entirely (a Heywood case).

    Examples
    --------
    >>> from jax_bvn import copula
    >>> targets = [[1 / 2, 1 / 3, 1 / 3], [1 / 3, 1 / 2, 1 / 3], [1 / 3, 1 / 3, 1 / 2]]
    >>> copula.calibrate(targets=targets, factors=1).loadings.round(4).ravel()
    array([0.7071, 0.7071, 0.7071])
    """
    options = ordinal, levels, freq_weights, sample_weights
    if (frame is None) == (targets is None) or (frame is None and any(own is not None for own in options)):
        raise ValueError(
            "Pass either data, as frame with its ordinal, levels and weights, or joint probabilities, as "
            "targets."
        )
    check_count("maxiter", maxiter)
    check_flag("progress", progress)
    if not isinstance(tol, Real) or not tol >= 0:
        raise ValueError(f"tol must be a small positive number, such as 1e-6, but got {tol!r}.")
    settings = Settings(optimizer, maxiter, tol, progress)
    if frame is not None:
        return _fit_data(read_frame(frame, *options), factors, settings)
    matrix, names = read_targets(targets)
    _check_factors(factors, len(matrix))
    terms, pairwise = target_terms(matrix, names or range(len(matrix)))
    return _fit([terms], pairwise, names, factors, settings)[0]


def _check_factors(factors: int | None, size: int) -> None:
    if factors is not None:
        check_count("factors", factors)
        if factors >= size:
            raise ValueError(f"factors must be under {size}, the number of variables, or None for all.")


def _fit_data(variables: Variables, factors: int | None, settings: Settings) -> CalibrationResult:
    _check_factors(factors, len(variables.columns))
    if (count := sum(len(levels or ()) for levels in variables.levels)) > _MOST_LEVELS_IN_ALL:
        raise ValueError(
            f"The ordinal columns have {count:,} levels in all, and calibrate takes "
            f"{_MOST_LEVELS_IN_ALL:,}. Use correlation_matrix and then nearest_correlation."
        )
    families = list(Blocks(variables))
    parts = [solve(family) for family in families]
    pairs = Estimates.joined(parts)
    pairwise = pairs.as_matrix(np.tanh(pairs.atanh_rho), 1)
    result, interior = _fit(families, pairwise, variables.names, factors, settings)
    # Factors fill in for a pair with no estimate of its own, unless a variable has no pair at all.
    if factors is None or np.isnan(pairwise).sum(axis=1).max() == len(pairwise) - 1:
        warn_of_failures(pairs, variables.labels)
        result = replace(result, converged=result.converged and bool(pairs.converged.all()))
    if factors is None:
        corr = np.asarray(result.corr)
        errors = np.concatenate(
            [
                standard_errors(family, np.arctanh(corr[own.first, own.second]), own.converged & interior)
                for family, own in zip(families, parts, strict=True)
            ]
        )
    elif interior and result.converged:
        errors = factor_errors(families, pairs, np.asarray(result.loadings), variables.weights.squares)
    else:
        errors = np.full(len(pairs.first), np.nan)
    return replace(
        result, _se=pairs.as_matrix(errors, 0), _levels=variables.levels, _sampled=variables.weights.sampled
    )


def _fit(
    terms: Sequence[Terms],
    pairwise: np.ndarray,
    labels: tuple[Any, ...] | None,
    factors: int | None,
    settings: Settings,
) -> tuple[CalibrationResult, bool]:
    """Return a result without standard errors, and whether it is a minimum at which they would hold."""
    found = descend(partial(mean_term, terms, factors), starting_vectors(pairwise, factors), settings)
    converged = found.gradient < settings.tol
    if not converged:
        warn(
            f"The calibration did not converge: after {found.steps} steps the gradient is "
            f"{found.gradient:.2g}, above tol={settings.tol:g}. Raise maxiter, or change the optimizer.",
            ConvergenceWarning,
        )
    loadings = loadings_of(found.vectors, factors)
    corr = correlations_of(loadings)
    result = CalibrationResult(
        converged=converged,
        loss=found.loss,
        iterations=found.steps,
        _names=labels,
        _levels=None,
        _sampled=False,
        _corr=(corr + corr.T) / 2,
        _se=None,
        _loadings=None if factors is None else on_principal_axes(loadings),
    )
    return result, converged and (factors is None or _check_uniqueness(loadings, labels or range(len(corr))))


def _check_uniqueness(loadings: np.ndarray, names: Sequence[Any]) -> bool:
    if explained := wholly_explained(loadings, names):
        warn(
            f"The fit is at the boundary: the factors explain {listing(explained)} entirely, so no "
            "standard error holds. Change the number of factors.",
            BoundaryWarning,
        )
    return not explained
