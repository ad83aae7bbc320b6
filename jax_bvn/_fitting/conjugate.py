"""Conjugate gradients, for a Hessian that is known only by its products. Traced or on the host."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_bvn._fitting.backend import while_loop
from jax_bvn._numerics.eager import namespace

# Rounding takes away the promise of as many steps as there are unknowns.
_MOST_STEPS = 5000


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
        solution, found = conjugate_gradients(times, b, float(jnp.finfo(b.dtype).eps) ** 0.65, _MOST_STEPS)
        return jnp.where(found, solution, jnp.nan)

    return lax.custom_linear_solve(times, b, solve, symmetric=True)
