"""`probit.fit` and `probit.fit_multivariate`: the fits to data frames, which add labels and warnings.

Two equations go to `core.fit_model`, and more to `multivariate.fit_many_equations`. Both run on the host, in
NumPy. Only the kernel for one chunk of rows is compiled, once for each kind of model and number of equations.
"""

import math
from collections.abc import Mapping, Sequence, Set
from functools import partial
from numbers import Integral
from typing import Any, Literal

import numpy as np

from jax_bvn._fitting.host import compile_in_background
from jax_bvn._messages import (
    FitWarning,
    check_choice,
    check_count,
    check_flag,
    progress_bar,
    require,
    warn,
)
from jax_bvn._multivariate.options import read_options
from jax_bvn._numerics.tracing import untraceable
from jax_bvn.probit._estimation.core import COV_TYPES, CovarianceSpec, fit_model
from jax_bvn.probit._estimation.multivariate import Simulation, fit_many_equations
from jax_bvn.probit._estimation.read_sample import offset_sources, read_sample
from jax_bvn.probit._estimation.sample import Sample
from jax_bvn.probit._estimation.sample_fits import prepare
from jax_bvn.probit._fit_warnings import describe_failure, describe_simulation
from jax_bvn.probit._likelihood.model import KINDS, Kind, warm_up
from jax_bvn.probit._results.multivariate import MultivariateResult
from jax_bvn.probit._results.result import Result

_MOST_EQUATIONS = 30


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

    Notes
    -----
    The higher level of a binary outcome is its success, and the summary says which that is. As a regressor of
    the other equation, a binary outcome is 0 or 1 however it was coded. Within an expression, such as
    ``I(a == "no")``, it has its own values.

    Parameters have names such as "y:Intercept", "y:x" and "y:cut1". With "partial" they are "eq1:x" and
    "eq2:x", and if the two formulas are the same, the equations can trade places.

    A row of weight 0 is left out, and fractional frequency weights give a `DataWarning`. Sampling weights
    rule out "opg" and `Result.lr_test`.

    Selection, partial and recursive models can have several maxima. The highest that the search finds wins,
    even at the boundary, but nothing proves it global. The boundary is within 1e-7 of -1 or 1. A search that
    heads there may stop well short of it, and `rho` is then where it stopped.

    Columns are read as the Notes of `copula.correlation_matrix` say, but dates and durations are refused. A
    factor may have 100 levels, or half the rows if that is more, and an equation 2,000 regressors, which at
    8 bytes an entry must fit in memory. A factor's base is its first level: in `levels`, among the
    categories, or in sorted order. ``I(x)`` says that codes such as -99 in x are real. An "NA" beside a word
    in capitals warns until the levels are listed. Cluster labels keep their digits and their case, and a
    warning tells of labels that differ only in case, or are floats too long to be exact.

    An expression acts as a column of its values would, on either side of "~". It sees each column as a pandas
    Series with the data's index, in which numbers are floats. A name with dots needs no backticks. Outside
    ``I()``, ``x / z`` and ``x - z`` warn where they look like arithmetic. Inside it, "+" between conditions
    means "or", and warns. Undefined arithmetic, such as ``np.log(-1)``, is an error.

    A statistic, such as ``x.mean()``, is unweighted and skips missing values. A regressor's is over the rows
    that its equation uses, and an outcome's over all rows. A step that looks across rows, or drops rows by
    its own statistic, is computed on the whole table, in its order. Those are the steps that name ``index``,
    ``groupby``, ``rolling``, ``shift``, ``rank``, ``cumsum`` or their like, and any other whose values change
    when the rows are computed again in 31 blocks, in 31 strides and a few alone. In new data, a level without
    a coefficient or a point beyond the ends of ``bs`` is an error, or NaN if the fit left out a row with it.

    Where m is missing, so is arithmetic on it, a lambda, and anything that gives conditions or integers,
    unless the expression itself asks whether m is missing, as ``m.isna()`` does. A use of a missing condition
    is missing unless true and false would give the same value, or ``fillna`` fills it. The result of any
    other step stands, and is missing if the step fails there.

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
    used_cov, sources = _read_options(freq_weights, sample_weights, cov_type, groups, maxiter, progress)
    sources |= offset_sources(offsets)
    with compile_in_background(partial(warm_up, kind)):
        sample = read_sample((formula1, formula2), data, kind, sources, levels)
    return Result(**_fit_sample(sample, used_cov, maxiter, progress)[0])


@untraceable("probit.multivariate_loglik")
def fit_multivariate(
    formulas: Sequence[str],
    data: Any,
    *,
    levels: Mapping[str, Any] | None = None,
    freq_weights: Any = None,
    sample_weights: Any = None,
    cov_type: Literal["nonrobust", "opg", "robust", "cluster"] = "nonrobust",
    groups: Any = None,
    maxiter: int = 100,
    progress: bool = False,
    points: int | None = None,
    seed: int | None = 0,
) -> MultivariateResult:
    """Fit a probit of 2 to 30 binary outcomes with correlated errors, by maximum likelihood in float64.

    Up to four equations the likelihood is exact, and with two the fit is that of `fit`. From five on it is
    simulated, by the `method="ghk"` of `multivariate_loglik`.

    Parameters
    ----------
    formulas : list of str
        One equation for each outcome, as in `fit`. An outcome may be a regressor of others, but not in a
        circle.
    data : pandas or polars DataFrame, Arrow table or dict of arrays
        A row that lacks some outcomes counts for the others. It is left out, and counted, if it lacks them
        all, or lacks a regressor of an outcome that it has.
    levels, freq_weights, sample_weights, cov_type, groups, maxiter, progress
        As in `fit`.
    points : int, optional
        The lattice points that simulate a row, from 32 to 2²⁰. The time is proportional to them. The default
        is 64, or up to 4,096 if the rows stand for many observations each. They are ignored up to four
        equations, as `seed` is.
    seed : int or None
        Seeds the simulation. The same seed gives the same fit, and None gives a new one each time.

    Returns
    -------
    MultivariateResult

    Raises
    ------
    ValueError
        As in `fit`, for too many equations, and for two outcomes that no row has together.

    Warns
    -----
    SeparationWarning, BoundaryWarning, SingularHessianWarning, ConvergenceWarning, DataWarning
        As in `fit`. The boundary is a singular correlation matrix.
    FitWarning
        When simulation has moved an estimate by over a tenth of its standard error. Raise `points`.

    Notes
    -----
    Leaving out a missing outcome is valid if whether it is missing depends only on the regressors and on the
    outcomes that the row has. `fit` drops such a row, so the two then differ.

    Identical rows are merged. The errors of the observations in one row do not average out, so a row with a
    large frequency weight is simulated up to 1,024 times, on other shifts of the lattice. At the default
    `points`, that adds at most 2²¹ points to a pass over the data, or as many as it has. At the maximum, the
    likelihood is simulated again on four times as many shifts, which gives `llf_error` and the warning. From
    five equations on the observed information is simulated too, and standard errors hold to about 1%.

    Where the quadrature for four equations does not hold its accuracy, as with several correlations of 0.9
    or more, a row is integrated on a fixed lattice, to about 1e-5. That is slower, and `llf_error` leaves it
    out.

    From three equations on, the search has one start, and takes a matrix as singular once its least
    eigenvalue is under 1e-4, or is under 0.01 when the search fails. A model so weakly identified that the
    noise of simulation hides its maximum counts as not identified; more `points` may then help. An
    outcome that is observed at only one level of another can give several maxima, and so gives a warning.

    The first fit of each number of equations, and of `points`, compiles a kernel.

    Examples
    --------
    >>> from jax_bvn import datasets, probit
    >>> formulas = ["wheeze8 ~ smoke", "wheeze9 ~ smoke"]
    >>> result = probit.fit_multivariate(formulas, datasets.six_cities(), freq_weights="count")
    >>> print(result.nobs, f"{result.corr.loc['wheeze8', 'wheeze9']:.2f}")
    537 0.70
    """
    require("pandas")
    texts = _read_formulas(formulas)
    used_cov, sources = _read_options(freq_weights, sample_weights, cov_type, groups, maxiter, progress)
    points = read_options(points, None, {})[0].points
    if seed is not None and (not isinstance(seed, Integral) or seed < 0):
        raise ValueError(f"seed must be an integer of 0 or more, or None, but got {seed!r}.")
    sample = read_sample(texts, data, "multivariate", sources, levels)
    entropy: Any = np.random.SeedSequence(seed).entropy
    fields, simulation = _fit_sample(sample, used_cov, maxiter, progress, points, entropy)
    names = [*fields["_names"], *sample.correlation_names]
    if caveat := describe_simulation(simulation, fields["_covariance"], names):
        warn(caveat, FitWarning)
    return MultivariateResult(
        **fields, llf_error=simulation.llf_error, _points=simulation.points, _caveat=caveat
    )


def _read_formulas(formulas: Any) -> tuple[str, ...]:
    """Check that there is a list of formulas, and that they are not too few or too many."""
    if not np.iterable(formulas) or isinstance(formulas, str | Mapping | Set):
        raise TypeError(
            f"formulas must be a list, such as ['a ~ x', 'b ~ x', 'c ~ x'], but got {formulas!r}."
        )
    texts = tuple(formulas)
    if len(texts) < 2:
        raise ValueError(f"A multivariate probit needs at least 2 equations, but got {len(texts)}.")
    if len(texts) > _MOST_EQUATIONS:
        raise ValueError(
            f"Too many equations: {len(texts)} have {math.comb(len(texts), 2):,} correlations, and at most "
            f"{_MOST_EQUATIONS} equations can be fitted together. Fit them in smaller sets."
        )
    return texts


def _read_options(
    freq_weights: Any, sample_weights: Any, cov_type: str, groups: Any, maxiter: int, progress: bool
) -> tuple[str, dict[str, Any]]:
    """Check the options of both fits. Return the covariance to use, and the weights and groups by role."""
    check_count("maxiter", maxiter)
    check_flag("progress", progress)
    used_cov = _resolve_cov_type(cov_type, groups is not None, sample_weights is not None)
    sources = {"freq_weights": freq_weights, "sample_weights": sample_weights, "groups": groups}
    return used_cov, {role: source for role, source in sources.items() if source is not None}


def _fit_sample(
    sample: Sample, cov_type: str, maxiter: int, progress: bool, points: int | None = None, seed: int = 0
) -> tuple[dict[str, Any], Simulation]:
    """Fit, and warn of a failure. Return the fields that both results have, and the effect of simulation."""
    model, transform, names = prepare(sample)
    spec = CovarianceSpec(cov_type, sample.extras.get("sample_weights"), sample.extras.get("groups"))
    with progress_bar(progress, "probit") as advance:
        if len(sample.outcomes) > 2:
            fitted, simulation = fit_many_equations(
                sample, model, transform, spec, maxiter, points, seed, advance
            )
        else:
            simulation = Simulation()
            fitted = fit_model(
                model,
                transform,
                spec,
                maxiter,
                is_recursive=sample.treatment is not None,
                advance=advance,
                build_original=lambda: sample.build()[0],  # `prepare` whitened its copy in place.
            )

    message = None
    if fitted.failure is not None:
        message, category = describe_failure(fitted.failure, fitted, maxiter, sample, names)
        warn(message, category)
    params, covariance, llf = fitted.estimates
    return {
        "llf": float(llf),
        "cov_type": cov_type,
        "iterations": int(fitted.maximum.steps),
        "_sample": sample,
        "_names": tuple(names),
        "_estimates": params,
        "_covariance": (covariance + covariance.T) / 2,
        "_failure": message,
    }, simulation


def _resolve_cov_type(cov_type: str, has_groups: bool, is_sampled: bool) -> str:
    """Check `cov_type` against the groups and sampling weights, and return the type to use."""
    check_choice("cov_type", cov_type, COV_TYPES)
    if has_groups != (cov_type == "cluster"):
        raise ValueError("cov_type='cluster' and groups go together. Pass both or neither.")
    if is_sampled and cov_type == "opg":
        raise ValueError("cov_type='opg' is not valid with sample_weights. Use 'robust' or 'cluster'.")
    return "robust" if is_sampled and cov_type == "nonrobust" else cov_type
