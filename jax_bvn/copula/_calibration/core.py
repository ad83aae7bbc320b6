"""The calibration itself, traced or on the host: from an objective to estimates, and a verdict on them.

It gives no warnings. `calibrate` turns the causes of a failure into warnings, and
`calibrate_arrays` turns them into NaN derivatives.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jax_bvn._fitting.newton import NEAR_BOUNDARY, Status
from jax_bvn._messages import check_count
from jax_bvn._numerics.eager import namespace
from jax_bvn.copula._calibration.objective import MatrixObjective
from jax_bvn.copula._calibration.search import MatrixOptimum, gaussian_surrogate, multistart
from jax_bvn.copula._calibration.targets import Targets
from jax_bvn.copula._pairwise.solver import PairEstimates

# Every step goes over all the cells of all the tables, so they must fit in memory together.
_MOST_LEVELS_IN_ALL = 10_000
# A variable whose factors leave it less unique variance than this is taken to have none.
_LEAST_UNIQUENESS = 1e-6


class CalibrationProblem(NamedTuple):
    """An objective, with what each pair says of its correlation on its own."""

    objective: MatrixObjective
    # Shape (d, d): the correlation that maximises each term. It is ±1 at the boundary, and NaN if none does.
    pairwise: Any
    # The pairwise stage of a fit to data, or None for targets.
    estimates: PairEstimates | None
    # False if traced input is bad. The host has raised an error instead.
    valid: Any = np.True_

    @classmethod
    def of_data(cls, objective: MatrixObjective, estimates: PairEstimates) -> "CalibrationProblem":
        return cls(objective, estimates.corr_matrix(), estimates)

    @classmethod
    def of_targets(cls, objective: MatrixObjective, targets: Targets) -> "CalibrationProblem":
        return cls(objective, objective.pairs.as_matrix(targets.implied(), 1), None)


class PairFailures(NamedTuple):
    """Masks of shape (pairs,), by cause, of the fitted correlations that are no interior estimates."""

    at_boundary: Any  # The pair drives its correlation to -1 or 1.
    undetermined: Any  # Nothing in the objective determines it.
    unfinished: Any  # The pairwise stage ran out of steps on it.


class Calibration(NamedTuple):
    """The estimates, and a `Status` with its causes."""

    corr: Any
    loadings: Any
    optimum: MatrixOptimum
    status: Any
    # Whether the search met its tolerance, whatever the `failures`.
    is_stationary: Any
    failures: PairFailures


def fit_matrix(
    problem: CalibrationProblem,
    search: Callable[..., MatrixOptimum],
    maxiter: int,
    tol: Any,
    *,
    accept_stalled: bool,
) -> Calibration:
    """Run `search(objective, start, maxiter, tol)` from each start, and judge the best result.

    If `accept_stalled`, a search that rounding stopped short of `tol` counts as having met it.
    """
    objective, pairwise, estimates, valid = problem
    xp, has_data = namespace(pairwise), estimates is not None

    def search_from(start: Any) -> MatrixOptimum:
        # A search from NaN ends at once, so an invalid fit does not keep the rest of a batch waiting.
        return search(objective, objective.parameters(xp.where(valid, start, np.nan)), maxiter, tol)

    # Targets cost no pass over any data, so they need no surrogate.
    surrogate = gaussian_surrogate(objective, pairwise) if has_data else objective
    optimum = multistart(search_from, pairwise, surrogate)
    corr, loadings = objective.matrices(optimum.vectors)

    is_stationary = (optimum.gradient_norm < tol) | (optimum.stalled & accept_stalled)
    failures = _pair_failures(problem, corr)
    # The first condition that holds is the status. A target may be absent, or lie on its bound, and the
    # calibration still succeed.
    conditions = {
        Status.INVALID: ~valid,
        Status.BOUNDARY: failures.at_boundary.any() & has_data,
        Status.FLAT: failures.undetermined.any() & has_data,
        Status.CONVERGED: is_stationary & ~failures.unfinished.any(),
    }
    status = xp.select([*conditions.values()], [*map(np.int32, conditions)], np.int32(Status.NOT_CONVERGED))
    return Calibration(corr, loadings, optimum, status, is_stationary, failures)


def _pair_failures(problem: CalibrationProblem, corr: Any) -> PairFailures:
    """Tell which of the pairs that fail on their own still fail in the fitted matrix `corr`.

    In a full matrix they all do. Factors tie a correlation to the others, and so fill in for such a pair,
    unless the fit follows it to the boundary, or one of its variables has no estimate with any other.
    """
    objective, pairwise, estimates, _ = problem
    xp, is_full = namespace(pairwise), objective.factors is None
    first, second = objective.pairs.first, objective.pairs.second
    rho_alone, rho_fitted = pairwise[first, second], corr[first, second]
    is_isolated = xp.isnan(pairwise).sum(axis=1) == objective.size - 1
    return PairFailures(
        at_boundary=(abs(rho_alone) == 1) & ((abs(rho_fitted) > NEAR_BOUNDARY) | is_full),
        undetermined=xp.isnan(rho_alone) & (is_isolated[first] | is_isolated[second] | is_full),
        unfinished=np.zeros(len(first), bool) if estimates is None else estimates.unfinished & is_full,
    )


def heywood_cases(loadings: np.ndarray | None, labels: Sequence[Any]) -> list[Any]:
    """Return the labels of the variables that the factors explain entirely."""
    if loadings is None:
        return []
    uniqueness = 1 - np.sum(loadings**2, axis=1)
    return [labels[i] for i in np.flatnonzero(uniqueness < _LEAST_UNIQUENESS).tolist()]


def check_size(variables: int, levels: int, factors: int | None) -> None:
    """Refuse too many factors, or too many `levels` over all the ordinal variables."""
    if factors is not None:
        check_count("factors", factors)
        if factors >= variables:
            raise ValueError(f"factors must be under {variables}, the number of variables, or None for all.")
    if levels > _MOST_LEVELS_IN_ALL:
        raise ValueError(
            f"The ordinal columns have {levels:,} levels in all, and calibrate takes "
            f"{_MOST_LEVELS_IN_ALL:,}. Use correlation_matrix and then nearest_correlation."
        )
