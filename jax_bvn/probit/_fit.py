"""The fit to a data frame."""

from collections.abc import Mapping
from functools import partial
from typing import Any, Literal

import numpy as np

from jax_bvn._fitting.host import compile_in_background
from jax_bvn._fitting.newton import Status
from jax_bvn._messages import check_choice, check_count, check_flag, progress_bar, require, warn
from jax_bvn._numerics.tracing import untraceable
from jax_bvn.probit._estimation.covariance import COV_TYPES, covariance
from jax_bvn.probit._estimation.diagnosis import diagnose
from jax_bvn.probit._estimation.intake import offset_sources, read_sample
from jax_bvn.probit._estimation.search import prepare, search
from jax_bvn.probit._likelihood.model import KINDS, Kind, warm_up
from jax_bvn.probit._results.result import Result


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
        The most steps in each stage of the search.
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
    problem = model, transform, names = prepare(sample)
    with progress_bar(progress, "probit") as advance:
        found = search(model, maxiter, advance, scan=kind == "selection" or sample.treatment is not None)

    if found.status == Status.CONVERGED:
        sampling, clusters = sample.extras.get("sample_weights"), sample.extras.get("groups")
        cov = transform @ covariance(model, found.point, used_cov, sampling, clusters) @ transform.T
        failure = None
    else:
        cov = np.full_like(transform, np.nan)
        failure, category = diagnose(sample, problem, found)
        warn(failure, category)
    return Result(
        llf=float(found.point.value * model.weights.sum()),
        cov_type=used_cov,
        iterations=int(found.steps),
        _sample=sample,
        _names=tuple(names),
        _estimates=transform @ found.point.params,
        _covariance=(cov + cov.T) / 2,
        _failure=failure,
    )


def _resolve_cov_type(cov_type: str, has_groups: bool, is_sampled: bool) -> str:
    check_choice("cov_type", cov_type, COV_TYPES)
    if has_groups != (cov_type == "cluster"):
        raise ValueError("cov_type='cluster' and groups go together. Pass both or neither.")
    if is_sampled and cov_type == "opg":
        raise ValueError("cov_type='opg' is not valid with sample_weights. Use 'robust' or 'cluster'.")
    return "robust" if is_sampled and cov_type == "nonrobust" else cov_type
