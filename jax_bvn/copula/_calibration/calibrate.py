"""`calibrate`: the shell around `core` for frames and labelled targets, on the host.

It adds the reading of the input, labels, warnings and standard errors. No compilation depends on the
number of rows.
"""

from collections.abc import Callable, Sequence
from functools import partial
from numbers import Real
from typing import Any, Literal, NamedTuple

import numpy as np

from jax_bvn._data.matrices import read_symmetric
from jax_bvn._fitting.host import compile_in_background
from jax_bvn._fitting.newton import NEAR_BOUNDARY, Iterate, Status
from jax_bvn._messages import (
    BoundaryWarning,
    ConvergenceWarning,
    check_count,
    check_flag,
    progress_bar,
    reprs,
    warn,
)
from jax_bvn._numerics.tracing import untraceable
from jax_bvn.copula._calibration.core import (
    Calibration,
    CalibrationProblem,
    check_size,
    fit_matrix,
    heywood_cases,
)
from jax_bvn.copula._calibration.errors import calibration_errors
from jax_bvn.copula._calibration.objective import MatrixObjective, warm_up
from jax_bvn.copula._calibration.result import CalibrationResult, for_all_columns
from jax_bvn.copula._calibration.search import MatrixOptimum, gradient_norm, newton_search
from jax_bvn.copula._calibration.t_copula import check_t_variables, fit_t_copula
from jax_bvn.copula._calibration.targets import make_targets
from jax_bvn.copula._pairwise.blocks import Blocks
from jax_bvn.copula._pairwise.missingness import check_missingness
from jax_bvn.copula._pairwise.normality import MarginsOption, check_margins, check_normality
from jax_bvn.copula._pairwise.solver import estimate_pairs, warn_of_failures
from jax_bvn.copula._reading import Levels, read_frame


class _SearchOptions(NamedTuple):
    """The arguments of `calibrate` that steer the search."""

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
    df: float | Literal["fit"] | None = None,
    factors: int | None = None,
    margins: MarginsOption | None = None,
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
        of all pairs is maximised. A constant column takes no part in the fit: it gets correlations and
        loadings of 0, with standard errors of NaN, and `simulate` and `impute` carry it along.
    targets : array_like or DataFrame
        In place of data, a symmetric matrix of P(event i and event j), so with the marginal probabilities
        on its diagonal, and NaN for a pair with no target. Squared log ratios are minimised.
    df : float or "fit", optional
        Calibrate the t copula with these degrees of freedom, above 0 or inf. For data, "fit" estimates them.
        Data must then be continuous, and the full likelihood of their ranks is maximised.
    factors : int, optional
        The number of common factors. The default is a full matrix. A factor model has local maxima, so it is
        fitted from several starts.
    optimizer : optax.GradientTransformation, optional
        The default is Newton's method, with each step halved until it lowers the loss.
    maxiter : int
        The most steps from each start, those that are rejected included.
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
    DataWarning, FitWarning
        If the data look misread, or say nothing of some pair, or if missing values bias the result, as in
        `correlation_matrix`.

    Notes
    -----
    Factors that explain a variable entirely leave no standard errors. Nor does a correlation that the data
    drive to -1 or 1, as with a repeated column, and then `converged` is False. The rows of `targets` are
    matched to its columns by label.

    For the Gaussian copula with factors, `se` is the sandwich error of the pairwise likelihood. For a full
    matrix it is each pair's own error, which does not hold if the matrix is singular.

    For a t copula of data, each row counts with the density of the values that it has. Tied values are taken
    as their mean rank, with a warning if ties are heavy. The standard errors are the sandwich of Genest,
    Ghoudi and Rivest (1995), which allows for the ranks. It needs the whole Hessian, so the limit is 5,000
    correlations or loadings: a full matrix of 100 columns, which on 2,500 rows takes about a minute. If the
    Gaussian copula fits as well, `df` is inf, with a `BoundaryWarning`.

    Examples
    --------
    >>> from jax_bvn import copula
    >>> targets = [[1 / 2, 1 / 3, 1 / 3], [1 / 3, 1 / 2, 1 / 3], [1 / 3, 1 / 3, 1 / 2]]
    >>> copula.calibrate(targets=targets, factors=1).loadings.round(4).ravel()
    array([0.7071, 0.7071, 0.7071])
    """
    data_options = ordinal, margins, levels, freq_weights, sample_weights
    has_data_options = any(option is not None for option in data_options)
    if (frame is None) == (targets is None) or (frame is None and has_data_options):
        raise ValueError(
            "Pass either data, as frame with its ordinal, margins, levels and weights, or joint "
            "probabilities, as targets."
        )
    if df is not None:
        df = _checked_df(df, has_data=frame is not None, margins=margins)
    check_margins(margins)
    check_count("maxiter", maxiter)
    check_flag("progress", progress)
    if not isinstance(tol, Real) or not tol >= 0:
        raise ValueError(f"tol must be a small positive number, such as 1e-6, but got {tol!r}.")
    options = _SearchOptions(optimizer, maxiter, tol, progress)
    if frame is None:
        return _calibrate_targets(targets, df, factors, options)

    # 1. Read the frame.
    all_columns = read_frame(frame, ordinal, levels, freq_weights, sample_weights, allow_constants=True)
    variables = all_columns.without_constants()
    size, level_count = len(variables.columns), sum(len(labels or ()) for labels in variables.levels)
    check_size(size, level_count, factors)
    if df is not None:
        check_t_variables(variables, factors)
        margins = "ranks"
    check_missingness(variables)

    # 2. Estimate the margins, and each pair on its own. Meanwhile another thread compiles for the search.
    with compile_in_background(partial(warm_up, size, factors)):
        blocks = Blocks(variables, ranked=margins == "ranks")
        families = list(blocks)
        estimates = estimate_pairs(families)
    problem = CalibrationProblem.of_data(MatrixObjective(families, factors), estimates)
    if margins is None:
        check_normality(variables, blocks.z_scores, problem.pairwise, estimates.count_matrix())

    # 3. Search for the matrix, and warn of each cause of failure.
    t_copula = None
    if df is None:
        fit = _search(problem, options)
    else:
        t_copula = fit_t_copula(problem, variables, df, partial(_search, options=options))
        fit = t_copula.calibration
    warn_of_failures(estimates, variables.labels, among=np.any(fit.failures, axis=0))
    if fit.status != Status.BOUNDARY:  # A pair at the boundary is the cause of whatever else went wrong.
        _warn_of_search(fit, variables.labels, options)

    # 4. Compute the standard errors, and label the result.
    errors = t_copula.se if t_copula else calibration_errors(families, estimates, fit, variables.weights)
    result = CalibrationResult(
        converged=bool(fit.status == Status.CONVERGED),
        loss=float(fit.optimum.loss),
        iterations=int(fit.optimum.steps),
        _names=variables.names,
        _levels=variables.levels,
        _sampled=variables.weights.sampled,
        _ranked=margins == "ranks",
        _corr=fit.corr,
        _se=errors,
        _loadings=fit.loadings,
        _thresholds=blocks.thresholds,
        _weights=_weight_columns(freq_weights=freq_weights, sample_weights=sample_weights),
        **(t_copula.result_fields() if t_copula else {}),
    )
    return for_all_columns(result, all_columns)


def _calibrate_targets(
    given: Any, df: Any, factors: int | None, options: _SearchOptions
) -> CalibrationResult:
    """Take the same steps for joint probabilities, which have no standard errors."""
    # Joint probabilities are often differences of larger ones, so they carry the rounding of those.
    matrix, names = read_symmetric(given, "targets", 1e-15, "Pass raw data as frame, not as targets.")
    labels = names or range(len(matrix))
    check_size(len(matrix), 0, factors)

    targets = make_targets(matrix, df)
    with compile_in_background(partial(warm_up, len(matrix), factors)):
        problem = CalibrationProblem.of_targets(MatrixObjective(targets.families(), factors), targets)
        targets.faults(problem.pairwise).raise_if_any(labels)

    fit = _search(problem, options)
    _warn_of_search(fit, labels, options)
    return CalibrationResult(
        converged=bool(fit.status == Status.CONVERGED),
        loss=float(fit.optimum.loss),
        iterations=int(fit.optimum.steps),
        df=df,
        _names=names,
        _levels=None,
        _sampled=False,
        _corr=fit.corr,
        _se=None,
        _loadings=fit.loadings,
        _thresholds=tuple(map(tuple, targets.thresholds.tolist())),
    )


def _checked_df(df: Any, has_data: bool, margins: MarginsOption | None) -> float | Literal["fit"]:
    if margins == "normal":
        raise ValueError("A t copula is fitted to ranks. Pass margins='ranks', or leave df out.")
    if isinstance(df, str) and df == "fit":
        if not has_data:
            raise ValueError("df='fit' needs data: every df can meet the same targets. Pass a number.")
        return "fit"
    number = np.asarray(df)
    if number.ndim or number.dtype.kind not in "iuf" or not number > 0:
        raise ValueError(
            f"df must be one number above 0, inf for the Gaussian copula, or 'fit', but got {df!r}."
        )
    return float(number)


def _weight_columns(**weights: Any) -> dict[str, Any]:
    """Map each option that was given to the name of its column, or to None if it held the values."""
    return {
        option: np.asarray(source).item() if np.isscalar(source) else None
        for option, source in weights.items()
        if source is not None
    }


def _search(problem: CalibrationProblem, options: _SearchOptions) -> Calibration:
    """Run the core with Newton's method or the caller's optimiser, under a progress bar if one is wanted."""
    search: Callable[..., MatrixOptimum] = newton_search
    if options.optimizer is not None:
        from jax_bvn.copula._calibration.optimizers import optax_search  # It loads optax.

        search = partial(optax_search, options.optimizer)
    with progress_bar(options.progress, "calibrate") as advance:

        def show(point: Iterate) -> None:
            advance(loss=problem.objective.loss(point), gradient=gradient_norm(point))

        # The caller chose `tol`, so a search that stalls above it has not converged.
        return fit_matrix(
            problem, partial(search, callback=show), options.maxiter, options.tol, accept_stalled=False
        )


def _warn_of_search(fit: Calibration, labels: Sequence[Any], options: _SearchOptions) -> None:
    """Warn if the search missed its tolerance, or else if it ended in a Heywood case."""
    if not fit.is_stationary:
        warn(
            f"The calibration did not converge: after {fit.optimum.steps} steps the gradient is "
            f"{fit.optimum.gradient_norm:.2g}, above tol={options.tol:g}. {_remedy(fit, labels, options)}",
            ConvergenceWarning,
        )
    elif explained := heywood_cases(fit.loadings, labels):
        warn(
            f"The fit is at the boundary: the factors explain {reprs(explained)} entirely, so no "
            "standard error holds. Change the number of factors.",
            BoundaryWarning,
        )


def _remedy(fit: Calibration, labels: Sequence[Any], options: _SearchOptions) -> str:
    """Return advice that fits the reason why the search stopped."""
    if fit.optimum.steps >= options.maxiter:
        return "Raise maxiter, or change the optimizer."
    if options.optimizer is not None:
        return "The optimizer then left the finite numbers. Lower its learning rate, or leave it out."
    sizes = abs(np.triu(fit.corr, 1))
    if sizes.max() > NEAR_BOUNDARY:
        pair = tuple(labels[i] for i in np.unravel_index(sizes.argmax(), sizes.shape))
        return (
            f"The correlation of {pair!r} is within {1 - sizes.max():.0e} of -1 or 1, where rounding hides "
            "further progress. Drop one of the two, or raise tol."
        )
    return "Rounding hides further progress. Raise tol."
