"""`polychoric` and `polyserial`: the latent correlation of two variables, of which one or both are ordinal.

The two-step estimate fixes the cut points from the margins, and maximises the likelihood in rho alone. The
joint estimate, `method="ml"`, starts there and frees the cut points too, as in an ordered probit with no
regressors.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal, NamedTuple, cast, get_args

import numpy as np

from jax_bvn._fitting.linear_indices import (
    RowDerivatives,
    box_rows,
    index_values,
    interval_indices,
    row_scores,
    weighted_sums,
)
from jax_bvn._fitting.newton import MAXITER, NEAR_BOUNDARY, Iterate, Status, maximise
from jax_bvn._messages import BoundaryWarning, ConvergenceWarning, check_choice, warn
from jax_bvn._numerics.tracing import untraceable
from jax_bvn.copula._pairwise.blocks import Blocks
from jax_bvn.copula._pairwise.polychoric import OrdinalPairs
from jax_bvn.copula._pairwise.polyserial import MixedPairs, differentiate_in_z, interval_rows
from jax_bvn.copula._pairwise.solver import PairFamily, estimate_pairs, warn_of_failures
from jax_bvn.copula._reading import Levels, Variables, read_polychoric_pair, read_polyserial_pair
from jax_bvn.copula._results import PairResult, as_counts

CutPointMethod = Literal["two-step", "ml"]


@untraceable("copula.calibrate_arrays on the two columns, or on a table's cells with counts for weights")
def polychoric(
    a: Any = None,
    b: Any = None,
    *,
    table: Any = None,
    method: CutPointMethod = "two-step",
    correction: float = 0.0,
    levels: Levels = None,
    freq_weights: Any = None,
    sample_weights: Any = None,
) -> PairResult:
    """Estimate the correlation of the normals behind two ordinal variables, in float64.

    For two binary variables this is the tetrachoric correlation.

    Parameters
    ----------
    a, b : array_like
        Two columns of numbers, booleans, ordered categoricals or text. Incomplete pairs are left out.
        Without `b`, `a` is a table of counts, or a frame that plainly holds the two columns.
    table : array_like or DataFrame
        In place of `a` and `b`, a table of counts that is not to be doubted, whatever it looks like.
    method : {"two-step", "ml"}
        Fix the cut points from the margins, with lavaan's standard error; or estimate them jointly.
    correction : float
        A count, usually 0.5, to move into the empty cell of a 2×2 table while keeping its margins.
    levels : list or dict, optional
        The levels from lowest to highest: one list for both variables, or a list for each by name.
    freq_weights : array_like, optional
        The observations that each row stands for. A row whose weight is 0 or missing is left out.
    sample_weights : array_like, optional
        Inverse probabilities of being sampled, on any scale. The standard error is then a sandwich.

    Returns
    -------
    PairResult

    Warns
    -----
    BoundaryWarning
        If the table is a staircase, as any 2×2 table with an empty cell is. `rho` is then -1 or 1.
    DataWarning
        If the order of some levels is a guess, or `a` may be something other than a table.

    Notes
    -----
    The two-step error allows for the estimated cut points. That of "ml" is from the observed information. A
    constant column, or two with no common rows, raises ValueError.

    A table of counts may be up to 100 by 100, and its rows and columns are taken in the order given. If it
    has labels, as from `pandas.crosstab`, labelled margins and missing labels are dropped, and numbers or yes
    and no that were sorted as text are put in order. Other labels in alphabetical or falling order, or the
    same labels in two orders, give a warning, which `levels` settles.

    Alone, `a` is raw data if it is a frame of text, of 20 rows or more with few values, or of over 101
    unlabelled rows. Anything else is read as counts, with a warning if it looks like raw data, shares, a list
    of cells or covariances, or seems to have unlabelled margins or a column of labels.

    Examples
    --------
    >>> from jax_bvn import copula
    >>> print(f"{copula.polychoric([[20, 10], [10, 20]]).rho:.6f}")
    0.500000
    """
    check_choice("method", method, get_args(CutPointMethod))
    variables = read_polychoric_pair(a, b, table, levels, freq_weights, sample_weights)
    blocks = Blocks(variables, correction)
    family = cast(OrdinalPairs, next(iter(blocks)))
    result = fit_one_pair(family, variables, "two-step", blocks.thresholds)
    if method == "two-step" or not result.converged:
        return result
    # The second variable is the last of its group, whose levels are numbered in one sequence.
    outcomes = family.row, family.column - family.sides[1].starts[-1]
    squares = family.squares if variables.weights.sampled else None
    return _fit_jointly(result, _JointLikelihood(box_rows, outcomes, family.weight, squares))


@untraceable("copula.calibrate_arrays on the two columns, with 0 levels for the continuous one")
def polyserial(
    x: Any,
    ordinal: Any,
    *,
    method: CutPointMethod = "two-step",
    levels: Levels = None,
    freq_weights: Any = None,
    sample_weights: Any = None,
) -> PairResult:
    """Estimate the correlation of a normal variable with the normal behind an ordinal one, in float64.

    Parameters
    ----------
    x : array_like
        The continuous variable. It is standardised by its mean and its standard deviation with divisor n - 1.
    ordinal : array_like
        As in `polychoric`. Incomplete pairs are left out.
    method : {"two-step", "ml"}
        Fix the cut points from the margin, or estimate them jointly. The standard error is polycor's.
    levels, freq_weights, sample_weights
        As in `polychoric`.

    Returns
    -------
    PairResult

    Warns
    -----
    DataWarning
        If the order of the levels is a guess, or the two arguments look swapped.

    Notes
    -----
    The estimate differs from lavaan's in two ways. It standardises by n - 1, as polycor does. And it keeps a
    row with a tiny likelihood, which lavaan leaves out: that affects 107 of 450 pairs on R's data sets.

    Listing the `levels` of `ordinal` confirms that the arguments are not swapped.

    Examples
    --------
    >>> from jax_bvn import copula
    >>> print(f"{copula.polyserial([1, 2, 3, 4, 5, 6, 7, 8], [0, 0, 1, 0, 1, 0, 1, 1]).rho:.1f}")
    0.7
    """
    check_choice("method", method, get_args(CutPointMethod))
    variables = read_polyserial_pair(x, ordinal, levels, freq_weights, sample_weights)
    blocks = Blocks(variables)
    family = cast(MixedPairs, next(iter(blocks)))
    result = fit_one_pair(family, variables, "two-step", blocks.thresholds)
    if method == "two-step" or not result.converged:
        return result
    (rows,) = family.batches(np.ones(1, bool))
    squares = variables.weights.squares if variables.weights.sampled else None
    likelihood = _JointLikelihood(
        kernel=partial(interval_rows, rows.z),
        outcomes=[rows.level],
        weights=rows.weight,
        squares=squares,
        moment_influence=lambda d_z: family.moment_influence(rows, d_z)[0],
    )
    return _fit_jointly(result, likelihood)


def fit_one_pair(
    family: PairFamily, variables: Variables, method: str, thresholds: tuple[tuple[float, ...], ...] = ()
) -> PairResult:
    """Run the pairwise stage on a family of one pair, and return its result. `method` is for the summary."""
    estimates = estimate_pairs([family], with_errors=True)
    warn_of_failures(estimates, variables.labels)
    converged = bool(estimates.converged[0])
    llf = family.derivatives(estimates.atanh_rho, estimates.converged)[0, 0] if converged else np.nan
    return PairResult(
        rho=float(estimates.rho[0]),
        se=float(estimates.errors[0]),
        converged=converged,
        nobs=as_counts(estimates.nobs).item(),
        llf=float(llf),
        thresholds=thresholds,
        levels=tuple(levels for levels in variables.levels if levels is not None),
        names=tuple(variables.labels),
        _method=method,
        _sampled=variables.weights.sampled,
    )


class _JointLikelihood(NamedTuple):
    """The terms of a likelihood in the cut points and rho: the cells of a table, or the rows of the data."""

    # From the limits of each ordinal variable and atanh(rho) to the log-likelihoods and their derivatives.
    kernel: Callable[..., RowDerivatives]
    # For each ordinal variable, the level of each term, counted from 0.
    outcomes: Sequence[np.ndarray]
    weights: np.ndarray
    # The weights of the terms in a sandwich, or None for the inverse information.
    squares: np.ndarray | None
    # `MixedPairs.moment_influence`, if one variable is continuous.
    moment_influence: Callable[[np.ndarray], np.ndarray] | None = None


def _fit_jointly(start: PairResult, likelihood: _JointLikelihood) -> PairResult:
    """Maximise over the cut points and then, as the last parameter, atanh(rho), from a two-step `start`."""
    kernel, outcomes, weights, squares, moment_influence = likelihood
    cut_counts, total = [len(cuts) for cuts in start.thresholds], weights.sum()
    no_regressors = np.zeros((0, len(weights)))
    indices = [
        index
        for block, (outcome, cut_count) in enumerate(zip(outcomes, cut_counts, strict=True))
        for index in interval_indices(block, no_regressors, 0.0, outcome, cut_count + 1)
    ]

    def rows_at(params: np.ndarray) -> RowDerivatives:
        # Pass a rho for each row, as the two-step estimate did, so that its compiled kernel is reused.
        return kernel(*index_values(indices, params), np.full(len(weights), params[-1]))

    def objective(params: np.ndarray) -> Iterate:
        return Iterate(params, *weighted_sums(indices, rows_at(params), weights / total))

    first_params = np.concatenate([*start.thresholds, [np.arctanh(start.rho)]])
    point, status, _ = maximise(objective, first_params, MAXITER)
    rho, variance = np.tanh(point.params[-1]), np.nan
    if status == Status.CONVERGED:
        # The row of the inverse information that belongs to atanh(rho).
        bread = np.linalg.inv(-point.hessian)[-1] / total
        variance = bread[-1]
        if squares is not None:
            rows = rows_at(point.params)
            influence = bread @ row_scores(indices, rows)
            if moment_influence is not None:
                influence += moment_influence(bread @ row_scores(indices, differentiate_in_z(rows, rho)))
            variance = squares @ influence**2
    elif status == Status.BOUNDARY or abs(rho) > NEAR_BOUNDARY:
        rho = np.sign(rho)
        warn(
            f"The joint estimate for {start.names} is at the boundary, {rho:+.0f}. Use method='two-step'.",
            BoundaryWarning,
        )
    else:
        warn(
            f"The joint estimate for {start.names} did not converge. Use method='two-step'.",
            ConvergenceWarning,
        )
    thresholds = np.split(point.params[:-1], np.cumsum(cut_counts)[:-1])
    return replace(
        start,
        rho=float(rho),
        se=float(np.sqrt(variance) * (1 - rho**2)),
        converged=bool(status == Status.CONVERGED),
        llf=float(point.value * total),
        thresholds=tuple(tuple(cuts.tolist()) for cuts in thresholds),
        _method="joint maximum likelihood",
    )
