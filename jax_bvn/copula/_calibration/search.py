"""The search for the best maximum of a `MatrixObjective`, traced or on the host.

One search is a damped Newton method whose steps come from truncated conjugate gradients. A full matrix has
one start: a square root of the matrix of pairwise estimates. A factor model has a local maximum for each
group of variables that a factor could serve, so it has up to ten starts. A short search on a cheap surrogate
first shows which of those lead to the same maximum, and only one of each goes on to the real objective.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jax_bvn._fitting.backend import scan, select, while_loop
from jax_bvn._fitting.newton import Iterate, ascend
from jax_bvn._fitting.solvers import conjugate_gradients
from jax_bvn._numerics.eager import namespace
from jax_bvn.copula._calibration.objective import DenseTerms, MatrixObjective
from jax_bvn.copula._pairwise.pearson import density_terms

# A trial search need only show which maximum its start leads to.
_TRIAL_STEPS = 50
_TRIAL_TOLERANCE = 1e-4
# Two trials whose values are closer than this count as the same maximum.
_SAME_VALUE = 1e-5
# The most steps in a row that gain less than rounding. In float32 the value stops rising long before a weak
# loading has settled.
_MOST_IDLE_STEPS = 15
# Besides principal-axis factoring, a factor model has so many starts of each of two kinds.
_CHOLESKY_STARTS = 6
_RANDOM_STARTS = 3
_PRINCIPAL_AXIS_ROUNDS = 10
# In place of a pivot, this asks `_partial_cholesky` to choose one.
_BEST_PIVOT = -1


class MatrixOptimum(NamedTuple):
    """Where a search ended. It has `stalled` if a further step would gain less than rounding."""

    vectors: Any
    loss: Any
    gradient_norm: Any
    steps: Any
    stalled: Any


def gradient_norm(point: Iterate) -> Any:
    """Return the largest entry of the gradient, as it would be with vectors of length 1.

    The objective ignores a vector's length, so a long vector has a small gradient without being near a
    maximum.
    """
    return (abs(point.gradient) * (point.params**2).sum(axis=1, keepdims=True) ** 0.5).max()


def newton_search(
    objective: MatrixObjective,
    start: Any,
    maxiter: int,
    tol: float,
    callback: Callable[[Iterate], None] = lambda _: None,
) -> MatrixOptimum:
    """Take Newton steps until `gradient_norm` is under `tol`, or rounding hides further progress.

    `callback` sees each point that is accepted.
    """
    info = np.finfo(start.dtype)

    def propose(point: Iterate) -> tuple[Any, Any]:
        callback(point)
        xp, norm = namespace(point), gradient_norm(point)
        times = objective.negative_hessian_product(point)
        # The larger the gradient still is, the less exactly the step is solved for. Nor is it solved more
        # exactly than it takes to bring the gradient to a third of `tol`.
        cg_tolerance = xp.maximum(xp.minimum(norm**0.5, 0.3), tol / (3 * norm + tol + info.tiny))
        # The damping fades with the gradient. Its floor keeps rounding from sending the step along a ridge of
        # equal maxima.
        damping = norm + 30 * info.eps
        step, _ = conjugate_gradients(lambda step: times(step) + damping * step, point.gradient, cg_tolerance)
        return step, norm < tol

    # The value is a mean of terms of about 1, times the number of variables. That sets its rounding error.
    value_scale = objective.size
    ascent = ascend(objective, start, propose, maxiter, _MOST_IDLE_STEPS, value_scale)
    point = ascent.point
    return MatrixOptimum(
        vectors=point.params,
        loss=objective.loss(point),
        gradient_norm=gradient_norm(point),
        steps=ascent.steps,
        stalled=(ascent.idle_steps > 0) & point.is_finite(),
    )


def gaussian_surrogate(objective: MatrixObjective, pairwise: Any) -> MatrixObjective:
    """Return the pairwise likelihood of continuous data with the correlations `pairwise`.

    It has the counts of `objective`, but costs no pass over any data. A pair with NaN has weight 0.
    """
    xp, (first, second) = namespace(pairwise), np.triu_indices(objective.size, 1)
    counts, rho = objective.counts()[first, second], pairwise[first, second]
    counts = xp.where(xp.isnan(rho), 0, counts)
    rho = xp.where(xp.isnan(rho), 0, rho).clip(-0.999, 0.999)

    def terms(atanh_rho: Any) -> Any:
        # For z-scores, the mean of (x ± y)² is 2 ± 2·rho.
        return counts[None] * density_terms(2 + 2 * rho, 2 - 2 * rho, atanh_rho)

    # These terms are never solved pair by pair, so their `start` goes unused.
    return MatrixObjective([DenseTerms(first, second, counts, rho, terms)], objective.factors)


def multistart(
    search_from: Callable[[Any], MatrixOptimum], pairwise: Any, surrogate: MatrixObjective
) -> MatrixOptimum:
    """Return the best result of `search_from` over starts that lead to different maxima of `surrogate`."""
    xp, starts = namespace(pairwise), _starting_vectors(pairwise, surrogate.factors)
    if len(starts) == 1:
        return search_from(starts[0])

    def trial(_: None, start: Any) -> tuple[None, Any]:
        return None, newton_search(surrogate, start, _TRIAL_STEPS, _TRIAL_TOLERANCE).loss

    _, losses = scan(xp, trial, None, starts)
    are_same = abs(losses[:, None] - losses[None, :]) * surrogate.size < _SAME_VALUE
    is_repeat = xp.tril(are_same, -1).any(axis=1)
    # A traced array cannot shrink, so the repeats go last and the loop stops before them.
    starts = starts[xp.argsort(is_repeat, stable=True)]

    def has_more(state: tuple[Any, MatrixOptimum]) -> Any:
        count, _ = state
        return count < (~is_repeat).sum(dtype="int32")

    def search_next(state: tuple[Any, MatrixOptimum]) -> tuple[Any, MatrixOptimum]:
        count, best = state
        optimum = search_from(starts[count])
        # Rounding must not decide between equals, or the result would jump about with the data.
        margin = 100 * np.finfo(starts.dtype).eps * (1 + abs(optimum.loss))
        return count + 1, select(xp, (count == 0) | (optimum.loss < best.loss - margin), optimum, best)

    # The first search replaces this placeholder. It derives from `losses`, so that under `shard_map` the
    # loop's carry varies over the same mesh axes before and after a step.
    zero = xp.zeros_like(losses[0])
    count = zero.astype("int32")
    placeholder = MatrixOptimum(starts[0] + zero, zero, zero, count, zero > 0)
    _, best = while_loop(xp, has_more, search_next, (count, placeholder))
    return best


def _starting_vectors(pairwise: Any, factors: int | None) -> Any:
    """Return starts with axes (start, variable, coordinate). `pairwise` may be indefinite, and hold NaN."""
    xp, size = namespace(pairwise), len(pairwise)
    corr = xp.where(xp.isnan(pairwise), 0, pairwise)
    if factors is None:
        eigenvalues, eigenvectors = xp.linalg.eigh(corr)
        # A coordinate that starts at 0 has no gradient, and would stay there. So unless the matrix is safely
        # positive definite, its small eigenvalues are raised.
        floor = xp.where(eigenvalues[0] > 1e-6, eigenvalues[0], 1e-2)
        return (eigenvectors * xp.sqrt(xp.maximum(eigenvalues, floor))[None, :])[None]

    def cholesky_start(_: None, first_pivot: Any) -> tuple[None, Any]:
        columns, _pivots = _partial_cholesky(
            corr, xp.where(np.arange(factors) == 0, first_pivot, _BEST_PIVOT)
        )
        return None, _with_unique_noise(0.9 * columns.T)

    # Each pivot explains what those before it left, so they tend to stand for different groups of variables.
    # Each of them is the first factor of one start.
    _, first_pivots = _partial_cholesky(corr, np.full(min(_CHOLESKY_STARTS, size), _BEST_PIVOT))
    known = ~xp.isnan(pairwise) & ~np.eye(size, dtype=bool)
    principal = _principal_axis_factoring(corr, known, factors)[None]
    _, from_pivots = scan(xp, cholesky_start, None, first_pivots)
    random = np.random.RandomState(0).normal(size=(_RANDOM_STARTS, size, factors + 1))
    random = (random / np.linalg.norm(random, axis=2, keepdims=True)).astype(corr.dtype)
    return xp.concatenate([principal, from_pivots, random])


def _with_unique_noise(loadings: Any) -> Any:
    """Append the coordinate that gives each row length 1. Rows are first cut to 0.98, so that it is not 0."""
    xp = namespace(loadings)
    loadings = loadings / xp.maximum(xp.linalg.norm(loadings, axis=1, keepdims=True) / 0.98, 1)
    return xp.column_stack([loadings, xp.sqrt(1 - xp.sum(loadings**2, axis=1))])


def _principal_axis_factoring(corr: Any, known: Any, factors: int) -> Any:
    """Return vectors from the leading eigenvectors, refilling the entries that are not `known` each round."""
    xp = namespace(corr)

    def refine(corr: Any, _: Any) -> tuple[Any, Any]:
        eigenvalues, eigenvectors = xp.linalg.eigh(corr)
        loadings = eigenvectors[:, -factors:] * xp.sqrt(xp.maximum(eigenvalues[None, -factors:], 1e-2))
        vectors = _with_unique_noise(loadings)
        return xp.where(known, corr, vectors[:, :-1] @ vectors[:, :-1].T), vectors

    _, by_round = scan(xp, refine, corr, np.arange(_PRINCIPAL_AXIS_ROUNDS))
    return by_round[-1]


def _partial_cholesky(corr: Any, pivots: Any) -> tuple[Any, Any]:
    """Return a column of a pivoted Cholesky factor for each of `pivots`, as rows, and the pivots taken.

    `_BEST_PIVOT` takes the variable that says most about the others: that with the least Σ log(1 - r²) over
    its partial correlations r. The clipping keeps the columns finite if `corr` is not positive definite.
    """
    xp, off_diagonal = namespace(corr), ~np.eye(len(corr), dtype=bool)

    def eliminate(residual: Any, pivot: Any) -> tuple[Any, Any]:
        variances = xp.maximum(xp.diagonal(residual), 1e-3)
        r_squared = xp.where(off_diagonal, xp.minimum(residual**2 / xp.outer(variances, variances), 0.999), 0)
        pivot = xp.where(pivot < 0, xp.argmin(xp.log1p(-r_squared).sum(axis=1)), pivot)
        column = xp.clip(residual[pivot] / xp.sqrt(variances[pivot]), -1, 1)
        return residual - xp.outer(column, column), (column, pivot)

    return scan(xp, eliminate, corr, pivots)[1]
