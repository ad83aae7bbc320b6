"""`probit.fit`: the shell around `core.fit_model` for data frames, which adds labels and warnings.

It runs on the host, in NumPy. Only the kernel for one chunk of rows is compiled, once for each kind of model.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any, Literal

import numpy as np

from jax_bvn._fitting.host import compile_in_background
from jax_bvn._fitting.newton import Maximum
from jax_bvn._messages import (
    BoundaryWarning,
    ConvergenceWarning,
    FitWarning,
    SeparationWarning,
    SingularHessianWarning,
    check_choice,
    check_count,
    check_flag,
    progress_bar,
    reprs,
    require,
    warn,
)
from jax_bvn._numerics.tracing import untraceable
from jax_bvn.probit._estimation.core import COV_TYPES, CovarianceSpec, fit_model
from jax_bvn.probit._estimation.diagnosis import Failure, FailureCause
from jax_bvn.probit._estimation.read_sample import offset_sources, read_sample
from jax_bvn.probit._estimation.sample import Sample
from jax_bvn.probit._estimation.sample_fits import prepare
from jax_bvn.probit._likelihood.model import KINDS, Kind, warm_up
from jax_bvn.probit._results.result import Result

_SEPARATION_REMEDY = "Remove the regressor, merge sparse levels, or leave out the rows that it decides."


@untraceable("probit.fit_arrays")
def fit(
    formula1: str,
    formula2: str,
    data: Any,
    *,
    kind: Kind = "binary",
    levels: Mapping[str, Any] | None = None,
    freq_weights: Any = None,
    sample_weights: Any = None,
    offsets: tuple[Any, Any] = (None, None),
    cov_type: Literal["nonrobust", "opg", "robust", "cluster"] = "nonrobust",
    groups: Any = None,
    maxiter: int = 100,
    progress: bool = False,
) -> Result:
    """Fit a bivariate probit by maximum likelihood, in float64 whatever JAX's x64 flag is.

    Parameters
    ----------
    formula1, formula2 : str
        The two equations, such as ``"wheeze ~ age + C(mine)"``, in formulaic's syntax. A formula runs as
        Python, so it must not come from an untrusted source.
    data : pandas or polars DataFrame, Arrow table or dict of arrays
        A row that lacks a value in either equation is left out of both, and counted.
    kind : {"binary", "selection", "partial", "ordered"}
        "binary" has two binary outcomes, one of which may be a regressor of the other. In "selection",
        the second outcome and its regressors are needed only where the first is a success. In "partial",
        both formulas name the one observed outcome, which is a success when both latent ones are.
        "ordered" has cut points in place of the intercepts.
    levels : dict, optional
        The levels of some columns from lowest to highest, such as ``{"vote": ["No", "Yes"]}``. The last
        level of a binary outcome is its success, and the first of a factor is its base. "continuous" in
        place of a list says that a column's numbers, such as -99, are all real.
    freq_weights : str or array_like, optional
        How many observations each row stands for.
    sample_weights : str or array_like, optional
        Inverse probabilities of being sampled. They turn "nonrobust" into "robust".
    offsets : pair of str, array_like or None
        Added to each equation's linear predictor.
    cov_type : {"nonrobust", "opg", "robust", "cluster"}
        Observed information, outer product of the scores, the sandwich, or the sandwich over `groups`
        with the factor G/(G - 1).
    groups : str or array_like, optional
        The cluster of each row.
    maxiter : int
        The most steps in each run of Newton's method.
    progress : bool
        Show a count of the passes over the data.

    Returns
    -------
    Result

    Raises
    ------
    ValueError
        For data that no model fits, such as collinear regressors or a constant outcome.

    Warns
    -----
    SeparationWarning, BoundaryWarning, SingularHessianWarning, ConvergenceWarning
        When there is no maximum to report. `converged` is then False and the standard errors are NaN.
    DataWarning
        When the data or a formula can be read in more than one way.

    Examples
    --------
    >>> from jax_bvn import probit
    >>> table = {"a": [0, 0, 1, 1], "b": [0, 1, 0, 1], "n": [20, 10, 10, 20]}
    >>> result = probit.fit("a ~ 1", "b ~ 1", table, freq_weights="n")
    >>> print(result.nobs, f"{result.rho:.6f}")
    60 0.500000
    """
    require("pandas")
    check_choice("kind", kind, KINDS)
    check_count("maxiter", maxiter)
    check_flag("progress", progress)
    used_cov = _resolve_cov_type(cov_type, groups is not None, sample_weights is not None)
    sources = {"freq_weights": freq_weights, "sample_weights": sample_weights, "groups": groups}
    sources = {role: source for role, source in sources.items() if source is not None}
    sources |= offset_sources(offsets)
    with compile_in_background(partial(warm_up, kind)):
        sample = read_sample((formula1, formula2), data, kind, sources, levels)
    model, transform, names = prepare(sample)
    with progress_bar(progress, "probit") as advance:
        estimates, maximum, failure = fit_model(
            model,
            transform,
            CovarianceSpec(used_cov, sample.extras.get("sample_weights"), sample.extras.get("groups")),
            maxiter,
            is_recursive=sample.treatment is not None,
            advance=advance,
            build_original=lambda: sample.build()[0],  # `prepare` whitened its copy in place.
        )

    message = None
    if failure is not None:
        message, category = _describe_failure(failure, maximum, maxiter, sample, names)
        warn(message, category)
    return Result(
        llf=float(estimates.llf),
        cov_type=used_cov,
        iterations=int(maximum.steps),
        _sample=sample,
        _names=tuple(names),
        _estimates=estimates.params,
        _covariance=(estimates.covariance + estimates.covariance.T) / 2,
        _failure=message,
    )


def _resolve_cov_type(cov_type: str, has_groups: bool, is_sampled: bool) -> str:
    """Check `cov_type` against the groups and sampling weights, and return the type to use."""
    check_choice("cov_type", cov_type, COV_TYPES)
    if has_groups != (cov_type == "cluster"):
        raise ValueError("cov_type='cluster' and groups go together. Pass both or neither.")
    if is_sampled and cov_type == "opg":
        raise ValueError("cov_type='opg' is not valid with sample_weights. Use 'robust' or 'cluster'.")
    return "robust" if is_sampled and cov_type == "nonrobust" else cov_type


def _describe_failure(
    failure: Failure, maximum: Maximum, maxiter: int, sample: Sample, names: list[str]
) -> tuple[str, type[FitWarning]]:
    """Return the message and the category of the warning for a fit that did not converge."""
    involved = [[*names, "rho"][position] for position in failure.parameters]
    match failure.cause:
        case FailureCause.SEPARATING_REGRESSOR:
            prefix = f"{sample.equation_names[failure.equation]}:"
            terms, outcome = (
                [name.removeprefix(prefix) for name in involved],
                sample.outcomes[failure.equation],
            )
            return (
                f"Separation: {reprs(terms)} predicts {outcome.name!r} perfectly in some or all rows, "
                f"so its coefficient has no finite estimate. {_SEPARATION_REMEDY}",
                SeparationWarning,
            )
        case FailureCause.SEPARATING_COMBINATION:
            return (
                f"Separation: a combination of {reprs(involved)} drives fitted probabilities to 0 or 1, so "
                f"these have no finite estimates. {_SEPARATION_REMEDY}",
                SeparationWarning,
            )
        case FailureCause.INVALID_START:
            return (
                "The likelihood is not finite at the start. Check the size of the offsets.",
                ConvergenceWarning,
            )
        case FailureCause.BOUNDARY:
            first, second = sample.equation_names
            rho = np.tanh(maximum.point.params[-1])
            return (
                f"rho runs to the boundary at {np.sign(rho):+.0f}, and the search stopped at "
                f"{rho:.{3 if abs(rho) < 0.999 else 8}f}: the errors of {first!r} and {second!r} look "
                "perfectly correlated, so there is no interior estimate. Look for an empty cell in the table "
                "of the outcomes, or add a regressor that enters only one equation.",
                BoundaryWarning,
            )
        case FailureCause.NOT_IDENTIFIED:
            return (
                f"The Hessian is singular: the data do not identify {reprs(involved)}. Simplify the model, "
                "or add a regressor that enters only one equation.",
                SingularHessianWarning,
            )
        case FailureCause.STILL_MOVING:
            # With steps to spare, it was the line search that failed, and more steps would not help.
            remedy = (
                "Raise maxiter, or simplify" if maximum.steps >= maxiter else "No step led uphill. Simplify"
            )
            return (
                f"The fit did not converge in {maximum.steps} steps, with {reprs(involved)} still moving. "
                f"{remedy} the model.",
                ConvergenceWarning,
            )
