"""The latent correlation of two variables: both continuous, one ordinal, or both ordinal."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import ndtri

from jax_bvn._data.columns import MOST_LEVELS, Column
from jax_bvn._data.levels import rank_levels
from jax_bvn._data.tables import name_of, read_pair
from jax_bvn._fitting.ascent import Point
from jax_bvn._fitting.boxes import box_rows
from jax_bvn._fitting.indices import RowDerivatives, index_values, interval_indices, weighted_sums
from jax_bvn._fitting.newton import MAXITER, NEAR_BOUNDARY, Status, maximise
from jax_bvn._messages.alerts import BoundaryWarning, ConvergenceWarning, warn
from jax_bvn._messages.options import check_choice
from jax_bvn.copula._pairwise.failures import warn_of_failures
from jax_bvn.copula._pairwise.margins import edges, level_counts, standardised
from jax_bvn.copula._pairwise.pearson import ContinuousPairs
from jax_bvn.copula._pairwise.polychoric import OrdinalPairs, fill_empty_cells
from jax_bvn.copula._pairwise.polyserial import MixedPairs, interval_rows
from jax_bvn.copula._pairwise.solver import Family, solve, standard_errors
from jax_bvn.copula._results import PairResult

_METHODS = "two-step", "ml"


def fit(u: Any, v: Any, *, margins: str = "ranks") -> PairResult:
    """Fit the copula to pseudo-observations by maximum likelihood, in float64.

    Parameters
    ----------
    u, v : array_like
        Values strictly between 0 and 1, as from `pseudo_observations`. Incomplete pairs are left out.
    margins : {"ranks", "known"}
        Where the values come from, which sets the standard error. Ranks give (1 - rho²)/√n (Klaassen and
        Wellner 1997). Known margins give the inverse of the observed information, which is smaller.

    Returns
    -------
    PairResult

    Examples
    --------
    >>> import jax
    >>> from jax_bvn import copula
    >>> u, v = copula.sample(jax.random.key(0), 0.6, 50_000)
    >>> print(f"{copula.fit(u, v, margins='known').rho:.1f}")
    0.6
    """
    check_choice("margins", margins, ("ranks", "known"))
    columns = read_pair(u, v, ("u", "v"))
    family = ContinuousPairs(np.array([_normal_scores(column) for column in columns]), np.arange(2))
    result = _two_step(family, [column.name for column in columns], [])
    if margins == "ranks" or not result.converged:
        return result
    _, _, (curvature,) = family.derivatives(np.arctanh([result.rho]), np.ones(1, bool))
    return replace(result, se=float((1 - result.rho**2) / np.sqrt(-curvature)))


def polychoric(a: Any, b: Any = None, *, method: str = "two-step", correction: float = 0.0) -> PairResult:
    """Estimate the correlation of the normals behind two ordinal variables, in float64.

    For two binary variables this is the tetrachoric correlation.

    Parameters
    ----------
    a, b : array_like
        Two columns of numbers, booleans, ordered categoricals or two-level text. Incomplete pairs are left
        out. Without `b`, `a` is a table of counts whose rows and columns are in order.
    method : {"two-step", "ml"}
        Fix the cut points from the margins, with lavaan's standard error; or estimate them jointly.
    correction : float
        A count, usually 0.5, to move into the empty cell of a 2×2 table while keeping its margins.

    Returns
    -------
    PairResult

    Warns
    -----
    BoundaryWarning
        If the table is a staircase, as any 2×2 table with an empty cell is. `rho` is then -1 or 1.

    Examples
    --------
    >>> from jax_bvn import copula
    >>> print(f"{copula.polychoric([[20, 10], [10, 20]]).rho:.6f}")
    0.500000
    """
    check_choice("method", method, _METHODS)
    table, names = _read_table(a) if b is None else _tabulate(a, b)
    counts = np.block([[np.diag(table.sum(axis=1)), table], [table.T, np.diag(table.sum(axis=0))]])
    counts = fill_empty_cells(counts, table.shape, correction)
    family = OrdinalPairs(counts, table.shape, np.arange(2))
    result = _two_step(family, names, family.edges)
    if method == "two-step" or not result.converged:
        return result
    table = counts[: len(table), len(table) :]
    return _jointly(result, box_rows, np.nonzero(table), table[table > 0], names)


def polyserial(x: Any, ordinal: Any, *, method: str = "two-step") -> PairResult:
    """Estimate the correlation of a normal variable with the normal behind an ordinal one, in float64.

    Parameters
    ----------
    x : array_like
        The continuous variable. It is standardised by its mean and its standard deviation with divisor n - 1.
    ordinal : array_like
        As in `polychoric`. Incomplete pairs are left out.
    method : {"two-step", "ml"}
        Fix the cut points from the margin, or estimate them jointly. The standard error is polycor's.

    Returns
    -------
    PairResult

    Examples
    --------
    >>> from jax_bvn import copula
    >>> print(f"{copula.polyserial([1, 2, 3, 4, 5, 6, 7, 8], [0, 0, 1, 0, 1, 0, 1, 1]).rho:.1f}")
    0.7
    """
    check_choice("method", method, _METHODS)
    continuous, ranked = read_pair(x, ordinal, ("x", "ordinal"))
    z, ranked, names = standardised(continuous, ddof=1), rank_levels(ranked), [continuous.name, ranked.name]
    family = MixedPairs([z], [ranked], (np.array([0]), np.array([1])))
    result = _two_step(family, names, [edges(level_counts(ranked))])
    if method == "two-step" or not result.converged:
        return result
    return _jointly(result, partial(interval_rows, z), [ranked.values], np.ones(len(z)), names)


def _two_step(family: Family, names: Sequence[str], limits: Sequence[np.ndarray]) -> PairResult:
    estimates = _, _, atanh_rho, converged = solve([family])
    warn_of_failures(estimates, names)
    nobs = float(family.nobs[0])
    return PairResult(
        rho=float(np.tanh(atanh_rho[0])),
        se=float(standard_errors([family], atanh_rho, converged)[0]),
        converged=bool(converged[0]),
        nobs=int(nobs) if nobs.is_integer() else nobs,
        llf=float(family.derivatives(atanh_rho, converged)[0, 0]) if converged[0] else np.nan,
        thresholds=tuple(tuple(own[1:-1].tolist()) for own in limits),
    )


def _jointly(
    start: PairResult,
    kernel: Callable[..., RowDerivatives],
    outcomes: Sequence[np.ndarray],
    weights: np.ndarray,
    names: Sequence[str],
) -> PairResult:
    """Free the cut points of a two-step estimate. This is an ordered probit with no regressors."""
    sizes, total = [len(cuts) for cuts in start.thresholds], weights.sum()
    indices = [
        index
        for block, (outcome, size) in enumerate(zip(outcomes, sizes, strict=True))
        for index in interval_indices(block, np.zeros((0, len(weights))), 0.0, outcome, size + 1)
    ]

    def objective(params: np.ndarray) -> Point:
        rows = kernel(*index_values(indices, params), params[-1])
        return Point(params, *weighted_sums(indices, rows, weights / total))

    point, status, _ = maximise(
        objective, np.concatenate([*start.thresholds, [np.arctanh(start.rho)]]), MAXITER
    )
    rho, se = np.tanh(point.params[-1]), np.nan
    if status == Status.CONVERGED:
        se = np.sqrt(np.linalg.inv(-point.hessian)[-1, -1] / total) * (1 - rho**2)
    elif status == Status.BOUNDARY or abs(rho) > NEAR_BOUNDARY:
        rho = np.sign(rho)
        warn(
            f"The joint estimate for {tuple(names)} is at the boundary, {rho:+.0f}. Use method='two-step'.",
            BoundaryWarning,
        )
    else:
        warn(
            f"The joint estimate for {tuple(names)} did not converge. Use method='two-step'.",
            ConvergenceWarning,
        )
    thresholds = tuple(tuple(cuts.tolist()) for cuts in np.split(point.params[:-1], np.cumsum(sizes)[:-1]))
    converged = bool(status == Status.CONVERGED)
    return PairResult(float(rho), float(se), converged, start.nobs, float(point.value * total), thresholds)


def _normal_scores(column: Column) -> np.ndarray:
    values = column.numbers()
    if count := np.count_nonzero((values < 0) | (values > 1)):
        raise ValueError(
            f"{column.name!r} is outside [0, 1] in {count} row(s). Turn raw data into ranks with "
            "copula.pseudo_observations."
        )
    if count := np.count_nonzero((values == 0) | (values == 1)):
        raise ValueError(
            f"{column.name!r} is exactly 0 or 1 in {count} row(s), where the log-density is infinite. Divide "
            "ranks by n + 1, as copula.pseudo_observations does."
        )
    if values.min() == values.max():
        raise ValueError(f"{column.name!r} is constant in the rows used. It must take at least two values.")
    return ndtri(values)


def _tabulate(a: Any, b: Any) -> tuple[np.ndarray, list[str]]:
    columns = [rank_levels(column) for column in read_pair(a, b, ("a", "b"))]
    table = np.zeros([len(column.levels or ()) for column in columns])
    np.add.at(table, tuple(column.values.astype(int) for column in columns), 1)
    return table, [column.name for column in columns]


def _read_table(counts: Any) -> tuple[np.ndarray, list[str]]:
    """Return a table without its empty rows and columns, and the names of its two variables."""
    if np.ndim(counts) != 2 or max(np.shape(counts)) > MOST_LEVELS:
        raise ValueError(
            f"One argument must be a table of counts, at most {MOST_LEVELS} by {MOST_LEVELS}, but it has "
            f"shape {np.shape(counts)}. Pass raw data as two columns: polychoric(a, b)."
        )
    table = np.array(counts, float)
    if not (np.isfinite(table) & (table >= 0)).all():
        raise ValueError("The counts in a table must be finite and not negative. Write 0 for an empty cell.")
    table = table[table.any(axis=1)][:, table.any(axis=0)]
    names = [
        name_of(getattr(counts, axis, None), role)
        for axis, role in (("index", "rows"), ("columns", "columns"))
    ]
    for name, size in zip(names, table.shape, strict=True):
        if size < 2:
            raise ValueError(f"{name!r} is constant: the table needs counts in two rows and in two columns.")
    return table, names
