"""Many one-dimensional roots at once: Newton's method, kept inside a bracket. Traced or on the host."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jax_bvn._fitting.backend import select, while_loop
from jax_bvn._numerics.eager import namespace

# Bisection alone would close the bracket in about 55 steps.
_MOST_STEPS = 120


class _Search(NamedTuple):
    guess: Any
    low: Any
    high: Any
    last_step: Any
    active: Any


def find_roots(
    function: Callable[[Any, Any], tuple[Any, Any]], start: Any, limit: float, tolerance: float
) -> tuple[Any, Any]:
    """Find where each element falls through 0 in (-limit, limit). One that does not ends at a limit.

    `function(guess, active)` returns values and slopes, which matter only where `active`. An element whose
    start is not finite keeps it. Returns the roots, and which of them were found.
    """
    xp = namespace(start)
    eps = np.finfo(start.dtype).eps

    def step(state: tuple[_Search, Any]) -> tuple[_Search, Any]:
        search, count = state
        guess = xp.where(search.active, search.guess, 0)
        value, slope = function(guess, search.active)
        low, high = xp.where(value > 0, guess, search.low), xp.where(value > 0, search.high, guess)
        usable = (slope < 0) & xp.isfinite(value) & (abs(value) < -slope * 2 * limit)
        newton = -xp.where(usable, value, 0) / xp.where(usable, slope, 1)
        # Steps that do not shrink are creeping along a flat tail, which bisection crosses sooner.
        inside = (low <= guess + newton) & (guess + newton <= high)
        trusted = (value == 0) | (usable & inside & (abs(newton) < 0.7 * search.last_step))
        move = xp.where(trusted, newton, (low + high) / 2 - guess)
        done = xp.where(trusted, abs(move) < tolerance, high - low < 4 * eps * (1 + abs(guess)))
        return select(
            xp, search.active, _Search(guess + move, low, high, abs(move), ~done), search
        ), count + 1

    def keep_going(state: tuple[_Search, Any]) -> Any:
        return state[0].active.any() & (state[1] < _MOST_STEPS)

    ends = xp.full_like(start, limit)
    first = _Search(start, -ends, ends, ends, xp.isfinite(start))
    search, _ = while_loop(xp, keep_going, step, (first, xp.zeros_like(first.active.sum(), dtype="int32")))
    return search.guess, ~search.active
