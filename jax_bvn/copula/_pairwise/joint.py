"""The correlation of two variables together with their cut points: an ordered probit with no regressors."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jax_bvn._fitting.linear_indices import (
    RowDerivatives,
    index_values,
    interval_indices,
    row_scores,
    weighted_sums,
)
from jax_bvn._fitting.newton import MAXITER, NEAR_BOUNDARY, Iterate, Status, maximise
from jax_bvn._messages import BoundaryWarning, ConvergenceWarning, warn
from jax_bvn.copula._pairwise.polyserial import slopes_in_z
from jax_bvn.copula._results import PairResult


class Cells(NamedTuple):
    """Rows or cells, with their level in each ordinal variable. `squares` ask for a sandwich."""

    kernel: Callable[..., RowDerivatives]
    outcomes: Sequence[np.ndarray]
    weights: np.ndarray
    squares: np.ndarray | None
    # From the derivatives of a sum's terms in z to what each row adds to it through the mean and variance.
    moment_shifts: Callable[[np.ndarray], np.ndarray] | None = None


def jointly(start: PairResult, cells: Cells) -> PairResult:
    """Free the cut points of a two-step estimate."""
    kernel, outcomes, weights, squares, moment_shifts = cells
    sizes, total = [len(cuts) for cuts in start.thresholds], weights.sum()
    indices = [
        index
        for block, (outcome, size) in enumerate(zip(outcomes, sizes, strict=True))
        for index in interval_indices(block, np.zeros((0, len(weights))), 0.0, outcome, size + 1)
    ]

    def rows_at(params: np.ndarray) -> RowDerivatives:
        # With a rho for each row, this is the kernel that the two-step estimate has compiled.
        return kernel(*index_values(indices, params), np.full(len(weights), params[-1]))

    def objective(params: np.ndarray) -> Iterate:
        return Iterate(params, *weighted_sums(indices, rows_at(params), weights / total))

    point, status, _ = maximise(
        objective, np.concatenate([*start.thresholds, [np.arctanh(start.rho)]]), MAXITER
    )
    rho, variance = np.tanh(point.params[-1]), np.nan
    if status == Status.CONVERGED:
        bread = np.linalg.inv(-point.hessian)[-1] / total
        variance = bread[-1]
        if squares is not None:
            rows = rows_at(point.params)
            influence = bread @ row_scores(indices, rows)
            if moment_shifts is not None:
                influence += moment_shifts(bread @ row_scores(indices, slopes_in_z(rows, rho)))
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
    return replace(
        start,
        rho=float(rho),
        se=float(np.sqrt(variance) * (1 - rho**2)),
        converged=bool(status == Status.CONVERGED),
        llf=float(point.value * total),
        thresholds=tuple(tuple(cuts.tolist()) for cuts in np.split(point.params[:-1], np.cumsum(sizes)[:-1])),
        _method="joint maximum likelihood",
    )
