"""Many one-dimensional roots at once: Newton's method, kept inside a bracket. Traced or on the host.

Conjugate gradients, for a Hessian that is known only by its products. Traced or on the host.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_bvn._fitting.backend import select, while_loop
from jax_bvn._numerics.eager import namespace

# Bisection alone would close the bracket in about 55 steps.
_MAX_ROOT_STEPS = 120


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
        return state[0].active.any() & (state[1] < _MAX_ROOT_STEPS)

    ends = xp.full_like(start, limit)
    first = _Search(start, -ends, ends, ends, xp.isfinite(start))
    search, _ = while_loop(xp, keep_going, step, (first, xp.zeros_like(first.active.sum(), dtype="int32")))
    return search.guess, ~search.active


# Rounding takes away the promise of as many steps as there are unknowns.
_MAX_CG_STEPS = 5000


class _Iterate(NamedTuple):
    solution: Any
    residual: Any
    direction: Any
    square: Any
    steps_left: Any


def conjugate_gradients(
    times: Callable[[Any], Any], b: Any, tolerance: Any, most_steps: int = 100
) -> tuple[Any, Any]:
    """Return an x for which `times(x)` is `b` to a relative `tolerance`, and whether one was found.

    A direction of negative curvature ends the search, after a step as if it were positive. So x is always
    uphill, which that of `jax.scipy.sparse.linalg.cg` need not be.
    """
    xp, info = namespace(b, tolerance), np.finfo(b.dtype)
    scale = xp.maximum(abs(b).max(), info.tiny)  # Squares must not underflow.
    b = b / scale
    square = xp.sum(b * b)
    goal = square * tolerance**2

    def step(now: _Iterate) -> _Iterate:
        product = times(now.direction)
        curvature = xp.sum(now.direction * product)
        length = now.square / xp.maximum(abs(curvature), info.eps * now.square)
        residual = now.residual - length * product
        square = xp.sum(residual * residual)
        direction = residual + square / now.square * now.direction
        steps_left = xp.where(curvature > 0, now.steps_left - 1, 0)
        return _Iterate(now.solution + length * now.direction, residual, direction, square, steps_left)

    first = _Iterate(xp.zeros_like(b), b, b, square, xp.zeros_like(square, "int32") + most_steps)
    last = while_loop(xp, lambda now: (now.square > goal) & (now.steps_left > 0), step, first)
    return last.solution * scale, last.square <= goal


def solve_symmetric(times: Callable[[Array], Array], b: Array) -> Array:
    """Return the differentiable x for which a positive semidefinite `times(x)` is `b`, or NaN."""

    def solve(times: Callable[[Array], Array], b: Array) -> Array:
        solution, found = conjugate_gradients(times, b, float(jnp.finfo(b.dtype).eps) ** 0.65, _MAX_CG_STEPS)
        return jnp.where(found, solution, jnp.nan)

    return lax.custom_linear_solve(times, b, solve, symmetric=True)
