"""Fitting a valid correlation matrix as a whole, on the host."""

from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from jax_bvn._data.matrices import read_symmetric
from jax_bvn._fitting.host import compile_in_background
from jax_bvn._fitting.newton import NEAR_BOUNDARY, Iterate
from jax_bvn._messages import (
    BoundaryWarning,
    ConvergenceWarning,
    check_count,
    check_flag,
    listing,
    progress_bar,
    warn,
)
from jax_bvn._numerics.tracing import untraceable
from jax_bvn.copula._calibration.core import check_family, check_size
from jax_bvn.copula._calibration.errors import factor_errors
from jax_bvn.copula._calibration.objective import MatrixObjective, warm_up
from jax_bvn.copula._calibration.result import CalibrationResult
from jax_bvn.copula._calibration.search import (
    MatrixOptimum,
    failed_pairs,
    gaussian_surrogate,
    gradient_norm,
    multistart,
    newton_search,
)
from jax_bvn.copula._calibration.targets import Targets, TTargets, raise_for_faults
from jax_bvn.copula._pairwise.blocks import Blocks
from jax_bvn.copula._pairwise.normality import FrameMargins, check_margins, check_normality
from jax_bvn.copula._pairwise.solver import PairSolution, solve, standard_errors, warn_of_failures
from jax_bvn.copula._reading import Levels, Variables, read_frame


class _Settings(NamedTuple):
    optimizer: Any
    maxiter: int
    tol: float
    progress: bool


@untraceable("copula.calibrate_arrays")
def calibrate(
    frame: Any = None,
    ordinal: Any = None,
    *,
    targets: Any = None,
    df: float | None = None,
    factors: int | None = None,
    margins: FrameMargins | None = None,
    levels: Levels = None,
    freq_weights: Any = None,
    sample_weights: Any = None,
    optimizer: Any = None,
    maxiter: int = 2000,
    tol: float = 1e-6,
    progress: bool = False,
) -> CalibrationResult:
    """Fit a positive definite correlation matrix to data or to joint probabilities, in float64.

    Under `jit`, `vmap` or `grad`, use `calibrate_arrays`.

    Parameters
    ----------
    frame, ordinal, margins, levels, freq_weights, sample_weights
        Data, as in `correlation_matrix`, with at most 10,000 levels in all. The sum of the log-likelihoods
        of all pairs is maximised.
    targets : array_like or DataFrame
        In place of data, a symmetric matrix of P(event i and event j), so with the marginal probabilities
        on its diagonal, and NaN for a pair with no target. Squared log ratios are minimised.
    df : float, optional
        With `targets`, calibrate the t copula with these degrees of freedom: above 0, or inf.
    factors : int, optional
        The number of common factors. The default is a full matrix. A factor model has local maxima, so it is
        fitted from several starts.
    optimizer : optax.GradientTransformation, optional
        The default is Newton's method, with each step halved until it lowers the loss.
    maxiter : int
        The most steps from each start.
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
        The latter if a correlation runs to -1 or 1, or the factors explain a variable entirely (a Heywood
        case).

    Examples
    --------
    >>> from jax_bvn import copula
    >>> targets = [[1 / 2, 1 / 3, 1 / 3], [1 / 3, 1 / 2, 1 / 3], [1 / 3, 1 / 3, 1 / 2]]
    >>> copula.calibrate(targets=targets, factors=1).loadings.round(4).ravel()
    array([0.7071, 0.7071, 0.7071])
    """
    options = ordinal, levels, freq_weights, sample_weights
    is_for_data = any(own is not None for own in (*options, margins))
    if (frame is None) == (targets is None) or (frame is None and is_for_data):
        raise ValueError(
            "Pass either data, as frame with its ordinal, margins, levels and weights, or joint "
            "probabilities, as targets."
        )
    check_family(df, targets)
    check_margins(margins)
    check_count("maxiter", maxiter)
    check_flag("progress", progress)
    if not isinstance(tol, Real) or not tol >= 0:
        raise ValueError(f"tol must be a small positive number, such as 1e-6, but got {tol!r}.")
    settings = _Settings(optimizer, maxiter, tol, progress)
    if frame is not None:
        result = _fit_data(read_frame(frame, *options), margins, factors, settings)
        return replace(
            result, _weights=_column_names(freq_weights=freq_weights, sample_weights=sample_weights)
        )
    # Joint probabilities are often differences of larger ones, so they carry the rounding of those.
    matrix, names = read_symmetric(targets, "targets", 1e-15, "Pass raw data as frame, not as targets.")
    return _fit_targets(matrix, names, None if df is None else _checked_df(df), factors, settings)


def _checked_df(df: Any) -> float:
    number = np.asarray(df)
    if number.ndim or number.dtype.kind not in "iuf" or not number > 0:
        raise ValueError(f"df must be one number above 0, or inf for the Gaussian copula, but got {df!r}.")
    return float(number)


def _column_names(**weights: Any) -> dict[str, Any]:
    """Return the options that were given, with None in place of values, which a result does not hold."""
    return {
        option: np.asarray(source).item() if np.isscalar(source) else None
        for option, source in weights.items()
        if source is not None
    }


def _fit_targets(
    matrix: np.ndarray,
    names: tuple[Any, ...] | None,
    df: float | None,
    factors: int | None,
    settings: _Settings,
) -> CalibrationResult:
    check_size(len(matrix), 0, factors)
    targets = Targets(matrix) if df is None else TTargets(matrix, df)
    objective = MatrixObjective(targets.families(), factors)
    with compile_in_background(partial(warm_up, len(matrix), factors)):
        pairwise = objective.as_matrix([targets.implied()], 1)
        raise_for_faults(targets.faults(pairwise), names or range(len(matrix)))
    found = _search(objective, pairwise, objective, settings)
    result = _result(objective, found, names, tuple(map(tuple, targets.thresholds.tolist())), settings)
    _check_interior(result, found, settings)
    return replace(result, df=df)


def _fit_data(
    variables: Variables, margins: FrameMargins | None, factors: int | None, settings: _Settings
) -> CalibrationResult:
    check_size(len(variables.columns), sum(len(levels or ()) for levels in variables.levels), factors)
    with compile_in_background(partial(warm_up, len(variables.columns), factors)):
        families = list(blocks := Blocks(variables, ranked=margins == "ranks"))
        parts = [solve(family) for family in families]
    pairs, objective = PairSolution.joined(parts), MatrixObjective(families, factors)
    pairwise = pairs.as_matrix(np.tanh(pairs.atanh_rho), 1)
    if margins is None:
        check_normality(variables, blocks.z_scores, pairwise, objective.counts())
    found = _search(objective, pairwise, gaussian_surrogate(objective, pairwise), settings)
    result = _result(objective, found, variables.names, blocks.thresholds, settings)

    corr, errors = np.asarray(result.corr), np.full(len(pairs.first), np.nan)
    unknown, at_boundary = (own[pairs.first, pairs.second] for own in failed_pairs(pairwise, corr, factors))
    failed = unknown | at_boundary | (~pairs.converged & (factors is None))
    warn_of_failures(PairSolution(*(own[failed] for own in pairs)), variables.labels)
    # A pair at the boundary is the cause of whatever else went wrong.
    interior = not at_boundary.any() and _check_interior(result, found, settings)
    if factors is None:
        errors = np.concatenate(
            [
                standard_errors(
                    family, np.arctanh(corr[own.first, own.second]), own.converged & result.converged
                )
                for family, own in zip(families, parts, strict=True)
            ]
        )
    elif interior and not failed.any():
        errors = factor_errors(families, pairs, corr, np.asarray(result.loadings), variables.weights.squares)
    return replace(
        result,
        converged=result.converged and not failed.any(),
        _se=pairs.as_matrix(errors, 0),
        _levels=variables.levels,
        _sampled=variables.weights.sampled,
        _ranked=margins == "ranks",
    )


def _search(
    objective: MatrixObjective, pairwise: np.ndarray, trial: MatrixObjective, settings: _Settings
) -> MatrixOptimum:
    optimizer, maxiter, tol, progress = settings
    method: Any = newton_search
    if optimizer is not None:
        from jax_bvn.copula._calibration.optimizers import optax_search  # It loads optax.

        method = partial(optax_search, optimizer)
    with progress_bar(progress, "calibrate") as advance:

        def watch(point: Iterate) -> None:
            advance(loss=objective.loss(point), gradient=gradient_norm(point))

        return multistart(lambda start: method(objective, start, maxiter, tol, watch), pairwise, trial)


def _result(
    objective: MatrixObjective,
    found: MatrixOptimum,
    names: tuple[Any, ...] | None,
    thresholds: tuple[tuple[float, ...], ...],
    settings: _Settings,
) -> CalibrationResult:
    """Return a result without standard errors."""
    corr, loadings = objective.matrices(found.vectors)
    return CalibrationResult(
        converged=bool(found.gradient_norm < settings.tol),
        loss=float(found.loss),
        iterations=int(found.steps),
        _names=names,
        _levels=None,
        _sampled=False,
        _corr=corr,
        _se=None,
        _loadings=loadings,
        _thresholds=thresholds,
    )


def _check_interior(result: CalibrationResult, found: MatrixOptimum, settings: _Settings) -> bool:
    """Tell whether the fit is a minimum at which standard errors hold, and if not, warn of the cause."""
    if not result.converged:
        warn(
            f"The calibration did not converge: after {found.steps} steps the gradient is "
            f"{found.gradient_norm:.2g}, above tol={settings.tol:g}. {_remedy(result, found, settings)}",
            ConvergenceWarning,
        )
    elif explained := result._explained():
        warn(
            f"The fit is at the boundary: the factors explain {listing(explained)} entirely, so no "
            "standard error holds. Change the number of factors.",
            BoundaryWarning,
        )
        return False
    return result.converged


def _remedy(result: CalibrationResult, found: MatrixOptimum, settings: _Settings) -> str:
    if found.steps >= settings.maxiter:
        return "Raise maxiter, or change the optimizer."
    if settings.optimizer is not None:
        return "The optimizer then left the finite numbers. Lower its learning rate, or leave it out."
    corr = abs(np.triu(result.corr, 1))
    if corr.max() > NEAR_BOUNDARY:
        pair = tuple(result._labels[i] for i in np.unravel_index(corr.argmax(), corr.shape))
        return (
            f"The correlation of {pair!r} is within {1 - corr.max():.0e} of -1 or 1, where rounding hides "
            "further progress. Drop one of the two, or raise tol."
        )
    return "Rounding hides further progress. Raise tol."
