"""The best maximum from several starts. It runs traced or on the host."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jax_bvn._fitting.backend import scan, select, while_loop
from jax_bvn._fitting.newton import NEAR_BOUNDARY, Iterate, ascend
from jax_bvn._fitting.solvers import conjugate_gradients
from jax_bvn._numerics.eager import namespace
from jax_bvn.copula._calibration.objective import Objective, Pairs, stiffness
from jax_bvn.copula._calibration.starts import starting_vectors
from jax_bvn.copula._pairwise.pearson import density_terms

# Trial climbs need only show which maximum they lead to. Two of nearly one value lead to the same.
_TRIAL_STEPS, _TRIAL_TOLERANCE, _SAME_VALUE = 50, 1e-4, 1e-5
# In float32 the value stops rising long before a weak loading has settled.
_MOST_IDLE_STEPS = 15


class Climb(NamedTuple):
    """Where a climb ended. It is `exhausted` if a further step would gain less than rounding."""

    vectors: Any
    loss: Any
    gradient: Any
    steps: Any
    exhausted: Any


def steepest(point: Iterate) -> Any:
    """Return the largest slope. The loss ignores a vector's length, so a long one must not pass for flat."""
    return (abs(point.gradient) * (point.params**2).sum(axis=1, keepdims=True) ** 0.5).max()


def climb(
    objective: Objective,
    start: Any,
    maxiter: int,
    tol: float,
    watch: Callable[[Iterate], None] = lambda _: None,
) -> Climb:
    """Follow Newton's steps until the gradient is under `tol`, or rounding hides the way."""

    info = np.finfo(start.dtype)

    def propose(point: Iterate, memory: None) -> tuple[Any, Any, None]:
        watch(point)
        xp, times, slope = namespace(point), stiffness(point, objective.factors), steepest(point)
        # The steeper the slope still is, the more the step is damped and the less exactly it is solved for.
        tolerance = xp.maximum(xp.minimum(slope**0.5, 0.3), tol / (3 * slope + tol + info.tiny))
        damping = slope + 30 * info.eps  # Rounding must not send it along a ridge of maxima.
        step, _ = conjugate_gradients(lambda step: times(step) + damping * step, point.gradient, tolerance)
        return step, slope < tol, memory

    # A mean of terms of about 1, times the number of variables.
    found = ascend(objective, start, propose, None, maxiter, _MOST_IDLE_STEPS, objective.size)
    point = found.point
    return Climb(
        point.params,
        objective.loss(point),
        steepest(point),
        found.steps,
        (found.idle_steps > 0) & point.is_finite(),
    )


def stand_in(objective: Objective, pairwise: Any) -> Objective:
    """Return the likelihood of continuous data with these correlations, which costs no pass over any data."""
    xp, (first, second) = namespace(pairwise), np.triu_indices(objective.size, 1)
    counts, rho = objective.counts()[first, second], pairwise[first, second]
    counts, rho = xp.where(xp.isnan(rho), 0, counts), xp.where(xp.isnan(rho), 0, rho).clip(-0.999, 0.999)
    pairs = Pairs(
        first, second, counts, rho, lambda at: counts[None] * density_terms(2 + 2 * rho, 2 - 2 * rho, at)
    )
    return Objective([pairs], objective.factors)


def best_climb(run: Callable[[Any], Climb], pairwise: Any, trial: Objective) -> Climb:
    """Return the best `run` from the starts that lead to different maxima of `trial`, a cheap objective."""
    xp, starts = namespace(pairwise), starting_vectors(pairwise, trial.factors)
    if len(starts) == 1:
        return run(starts[0])
    _, losses = scan(
        xp, lambda _, start: (None, climb(trial, start, _TRIAL_STEPS, _TRIAL_TOLERANCE).loss), None, starts
    )
    is_repeat = xp.tril(abs(losses[:, None] - losses[None, :]) * trial.size < _SAME_VALUE, -1).any(axis=1)
    starts = starts[xp.argsort(is_repeat, stable=True)]

    def run_next(state: tuple[Any, Climb]) -> tuple[Any, Climb]:
        count, best = state
        found = run(starts[count])
        # Rounding must not decide between equals, or the result would jump about with the data.
        margin = 100 * np.finfo(starts.dtype).eps * (1 + abs(found.loss))
        return count + 1, select(xp, (count == 0) | (found.loss < best.loss - margin), found, best)

    zero = xp.zeros_like(losses[0])
    count = zero.astype("int32")
    unstarted = count, Climb(starts[0] + zero, zero, zero, count, zero > 0)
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
