"""Two equation solvers, which run traced or on the host.

- `find_roots` solves many scalar equations at once, by Newton's method safeguarded with bisection.
- `conjugate_gradients` solves A x = b for a symmetric A that is known only by its products with vectors.
  `solve_symmetric` is its differentiable form, for traced code only.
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
# In exact arithmetic conjugate gradients need one step for each unknown. With rounding they can need more.
_MAX_SOLVE_STEPS = 5000


class _RootBracket(NamedTuple):
    """The state of `find_roots`, with an entry for each equation. Its root is in [`low`, `high`]."""

    guess: Any
    low: Any
    high: Any
    last_step: Any  # Its absolute value.
    active: Any  # Not yet converged.


def find_roots(
    function: Callable[[Any, Any], tuple[Any, Any]], start: Any, limit: float, tolerance: float
) -> tuple[Any, Any]:
    """Find where each element of `function` crosses 0 from above, in (-limit, limit).

    `function(guess, active)` returns values and derivatives, which are read only where `active`. An element
    with no crossing ends at a limit, and one whose start is not finite keeps that start.

    Returns the roots, and a mask that is False for the elements that ran out of steps.
    """
    xp = namespace(start)
    eps = np.finfo(start.dtype).eps

    def step(state: tuple[_RootBracket, Any]) -> tuple[_RootBracket, Any]:
        bracket, count = state
        guess = xp.where(bracket.active, bracket.guess, 0)
        value, derivative = function(guess, bracket.active)
        low, high = xp.where(value > 0, guess, bracket.low), xp.where(value > 0, bracket.high, guess)
        # Divide only where the function is falling and the step is shorter than the whole interval.
        usable = (derivative < 0) & xp.isfinite(value) & (abs(value) < -derivative * 2 * limit)
        newton_step = -xp.where(usable, value, 0) / xp.where(usable, derivative, 1)
        inside = (low <= guess + newton_step) & (guess + newton_step <= high)
        # Newton steps that do not shrink are creeping along a flat tail, which bisection crosses sooner.
        use_newton = (value == 0) | (usable & inside & (abs(newton_step) < 0.7 * bracket.last_step))
        move = xp.where(use_newton, newton_step, (low + high) / 2 - guess)
        done = xp.where(use_newton, abs(move) < tolerance, high - low < 4 * eps * (1 + abs(guess)))
        updated = _RootBracket(guess + move, low, high, abs(move), ~done)
        return select(xp, bracket.active, updated, bracket), count + 1

    def keep_going(state: tuple[_RootBracket, Any]) -> Any:
        bracket, count = state
        return bracket.active.any() & (count < _MAX_ROOT_STEPS)

    ends = xp.full_like(start, limit)
    first = _RootBracket(start, -ends, ends, ends, xp.isfinite(start))
    last, _ = while_loop(xp, keep_going, step, (first, xp.zeros_like(first.active.sum(), dtype="int32")))
    return last.guess, ~last.active


class _ConjugateGradientState(NamedTuple):
    solution: Any
    residual: Any
    direction: Any
    squared_residual: Any
    steps_left: Any


def conjugate_gradients(
    times: Callable[[Any], Any], b: Any, tolerance: Any, most_steps: int = 100
) -> tuple[Any, Any]:
    """Solve A x = b, where `times(x)` is A x. Return x, and whether it met the relative `tolerance`.

    If a direction p has p·A p ≤ 0, the solver takes one step along it with |p·A p|, and stops. So when `b`
    is a gradient and A is minus a Hessian, x is always an ascent direction. The result of
    `jax.scipy.sparse.linalg.cg` need not be.
    """
    xp, info = namespace(b, tolerance), np.finfo(b.dtype)
    scale = xp.maximum(abs(b).max(), info.tiny)  # Scale b so that its squares do not underflow.
    b = b / scale
    squared_norm = xp.sum(b * b)
    goal = squared_norm * tolerance**2

    def step(state: _ConjugateGradientState) -> _ConjugateGradientState:
        product = times(state.direction)
        quadratic_form = xp.sum(state.direction * product)
        length = state.squared_residual / xp.maximum(abs(quadratic_form), info.eps * state.squared_residual)
        residual = state.residual - length * product
        squared_residual = xp.sum(residual * residual)
        direction = residual + squared_residual / state.squared_residual * state.direction
        steps_left = xp.where(quadratic_form > 0, state.steps_left - 1, 0)
        solution = state.solution + length * state.direction
        return _ConjugateGradientState(solution, residual, direction, squared_residual, steps_left)

    def keep_going(state: _ConjugateGradientState) -> Any:
        return (state.squared_residual > goal) & (state.steps_left > 0)

    first = _ConjugateGradientState(
        xp.zeros_like(b), b, b, squared_norm, xp.zeros_like(squared_norm, "int32") + most_steps
    )
    last = while_loop(xp, keep_going, step, first)
    return last.solution * scale, last.squared_residual <= goal


def solve_symmetric(times: Callable[[Array], Array], b: Array) -> Array:
    """Solve A x = b differentiably, for a positive semidefinite A. The result is NaN if the solver fails.

    JAX cannot transpose the solver's loop. A is symmetric, so `custom_linear_solve` supplies the transpose.
    """

    def solve(times: Callable[[Array], Array], b: Array) -> Array:
        solution, converged = conjugate_gradients(
            times, b, float(jnp.finfo(b.dtype).eps) ** 0.65, _MAX_SOLVE_STEPS
        )
        return jnp.where(converged, solution, jnp.nan)

    return lax.custom_linear_solve(times, b, solve, symmetric=True)
