"""The best maximum from several starts. It runs traced or on the host.

Where a calibration begins, given a matrix of pairwise estimates that need not be valid.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jax_bvn._fitting.backend import scan, select, while_loop
from jax_bvn._fitting.newton import NEAR_BOUNDARY, Iterate, ascend
from jax_bvn._fitting.solvers import conjugate_gradients
from jax_bvn._numerics.eager import namespace
from jax_bvn.copula._calibration.objective import DenseTerms, MatrixObjective, negative_hessian_product
from jax_bvn.copula._pairwise.pearson import density_terms

# Trial climbs need only show which maximum they lead to. Two of nearly one value lead to the same.
_TRIAL_STEPS, _TRIAL_TOLERANCE, _SAME_VALUE = 50, 1e-4, 1e-5
# In float32 the value stops rising long before a weak loading has settled.
_MOST_IDLE_STEPS = 15


class MatrixOptimum(NamedTuple):
    """Where a climb ended. It is `exhausted` if a further step would gain less than rounding."""

    vectors: Any
    loss: Any
    gradient: Any
    steps: Any
    exhausted: Any


def gradient_norm(point: Iterate) -> Any:
    """Return the largest slope. The loss ignores a vector's length, so a long one must not pass for flat."""
    return (abs(point.gradient) * (point.params**2).sum(axis=1, keepdims=True) ** 0.5).max()


def newton_search(
    objective: MatrixObjective,
    start: Any,
    maxiter: int,
    tol: float,
    watch: Callable[[Iterate], None] = lambda _: None,
) -> MatrixOptimum:
    """Follow Newton's steps until the gradient is under `tol`, or rounding hides the way."""

    info = np.finfo(start.dtype)

    def propose(point: Iterate, memory: None) -> tuple[Any, Any, None]:
        watch(point)
        xp, times, slope = (
            namespace(point),
            negative_hessian_product(point, objective.factors),
            gradient_norm(point),
        )
        # The steeper the slope still is, the more the step is damped and the less exactly it is solved for.
        tolerance = xp.maximum(xp.minimum(slope**0.5, 0.3), tol / (3 * slope + tol + info.tiny))
        damping = slope + 30 * info.eps  # Rounding must not send it along a ridge of maxima.
        step, _ = conjugate_gradients(lambda step: times(step) + damping * step, point.gradient, tolerance)
        return step, slope < tol, memory

    # A mean of terms of about 1, times the number of variables.
    found = ascend(objective, start, propose, None, maxiter, _MOST_IDLE_STEPS, objective.size)
    point = found.point
    return MatrixOptimum(
        point.params,
        objective.loss(point),
        gradient_norm(point),
        found.steps,
        (found.idle_steps > 0) & point.is_finite(),
    )


def gaussian_surrogate(objective: MatrixObjective, pairwise: Any) -> MatrixObjective:
    """Return the likelihood of continuous data with these correlations, which costs no pass over any data."""
    xp, (first, second) = namespace(pairwise), np.triu_indices(objective.size, 1)
    counts, rho = objective.counts()[first, second], pairwise[first, second]
    counts, rho = xp.where(xp.isnan(rho), 0, counts), xp.where(xp.isnan(rho), 0, rho).clip(-0.999, 0.999)
    pairs = DenseTerms(
        first, second, counts, rho, lambda at: counts[None] * density_terms(2 + 2 * rho, 2 - 2 * rho, at)
    )
    return MatrixObjective([pairs], objective.factors)


def multistart(run: Callable[[Any], MatrixOptimum], pairwise: Any, trial: MatrixObjective) -> MatrixOptimum:
    """Return the best `run` from the starts that lead to different maxima of `trial`, a cheap objective."""
    xp, starts = namespace(pairwise), starting_vectors(pairwise, trial.factors)
    if len(starts) == 1:
        return run(starts[0])
    _, losses = scan(
        xp,
        lambda _, start: (None, newton_search(trial, start, _TRIAL_STEPS, _TRIAL_TOLERANCE).loss),
        None,
        starts,
    )
    is_repeat = xp.tril(abs(losses[:, None] - losses[None, :]) * trial.size < _SAME_VALUE, -1).any(axis=1)
    starts = starts[xp.argsort(is_repeat, stable=True)]

    def run_next(state: tuple[Any, MatrixOptimum]) -> tuple[Any, MatrixOptimum]:
        count, best = state
        found = run(starts[count])
        # Rounding must not decide between equals, or the result would jump about with the data.
        margin = 100 * np.finfo(starts.dtype).eps * (1 + abs(found.loss))
        return count + 1, select(xp, (count == 0) | (found.loss < best.loss - margin), found, best)

    zero = xp.zeros_like(losses[0])
    count = zero.astype("int32")
    unstarted = count, MatrixOptimum(starts[0] + zero, zero, zero, count, zero > 0)
    return while_loop(xp, lambda state: state[0] < (~is_repeat).sum(dtype="int32"), run_next, unstarted)[1]


def failed_pairs(pairwise: Any, corr: Any, factors: int | None) -> tuple[Any, Any]:
    """Tell which correlations the data leave open, and which they drive to -1 or 1.

    Factors fill in for a pair with no interior estimate of its own, unless a variable has no pair at all.
    """
    xp, is_full = namespace(pairwise), factors is None
    lonely = xp.isnan(pairwise).sum(axis=1) == len(pairwise) - 1
    at_boundary = (abs(pairwise) == 1) & ~np.eye(len(corr), dtype=bool)
    return (
        xp.isnan(pairwise) & (lonely[:, None] | lonely[None, :] | is_full),
        at_boundary & ((abs(corr) > NEAR_BOUNDARY) | is_full),
    )


# A factor model has a local maximum for each group of variables that a factor could serve.
_RIVALS, _RANDOM_STARTS = 6, 3


def starting_vectors(pairwise: Any, factors: int | None) -> Any:
    """Return the starts along the first axis, traced or on the host. `pairwise` may hold NaN."""
    xp, size = namespace(pairwise), len(pairwise)
    corr = xp.where(xp.isnan(pairwise), 0, pairwise)
    if factors is None:
        values, axes = xp.linalg.eigh(corr)
        # A coordinate that starts at 0 has no gradient, and would stay there.
        least = xp.where(values[0] > 1e-6, values[0], 1e-2)
        return (axes * xp.sqrt(xp.maximum(values, least))[None, :])[None]

    def led_by(_: None, leader: Any) -> tuple[None, Any]:
        columns, _pivots = _pivoted(corr, xp.where(np.arange(factors) == 0, leader, -1))
        return None, _with_noise(0.9 * columns.T)

    _, leaders = _pivoted(corr, np.full(min(_RIVALS, size), -1))
    known = ~xp.isnan(pairwise) & ~np.eye(size, dtype=bool)
    random = np.random.RandomState(0).normal(size=(_RANDOM_STARTS, size, factors + 1))
    random = (random / np.linalg.norm(random, axis=2, keepdims=True)).astype(corr.dtype)
    return xp.concatenate(
        [_principal_axes(corr, known, factors)[None], scan(xp, led_by, None, leaders)[1], random]
    )


def _with_noise(loadings: Any) -> Any:
    xp = namespace(loadings)
    loadings = loadings / xp.maximum(xp.linalg.norm(loadings, axis=1, keepdims=True) / 0.98, 1)
    return xp.column_stack([loadings, xp.sqrt(1 - xp.sum(loadings**2, axis=1))])


def _principal_axes(corr: Any, known: Any, factors: int) -> Any:
    """Do principal-axis factoring, which fills in the diagonal and the gaps from the fit so far."""
    xp = namespace(corr)

    def refine(corr: Any, _: Any) -> tuple[Any, Any]:
        values, axes = xp.linalg.eigh(corr)
        vectors = _with_noise(axes[:, -factors:] * xp.sqrt(xp.maximum(values[None, -factors:], 1e-2)))
        return xp.where(known, corr, vectors[:, :-1] @ vectors[:, :-1].T), vectors

    return scan(xp, refine, corr, np.arange(10))[1][-1]


def _pivoted(corr: Any, choices: Any) -> tuple[Any, Any]:
    """Return columns of a Cholesky factor and their pivots. A choice of -1 takes the most telling."""
    xp, others = namespace(corr), ~np.eye(len(corr), dtype=bool)

    def eliminate(rest: Any, choice: Any) -> tuple[Any, Any]:
        variances = xp.maximum(xp.diagonal(rest), 1e-3)
        squares = xp.where(others, xp.minimum(rest**2 / xp.outer(variances, variances), 0.999), 0)
        pivot = xp.where(choice < 0, xp.argmin(xp.log1p(-squares).sum(axis=1)), choice)
        column = xp.clip(rest[pivot] / xp.sqrt(variances[pivot]), -1, 1)
        return rest - xp.outer(column, column), (column, pivot)

    return scan(xp, eliminate, corr, choices)[1]
