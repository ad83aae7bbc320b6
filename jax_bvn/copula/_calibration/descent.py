"""Minimising the loss of a correlation matrix, by L-BFGS or by the caller's optimiser."""

from typing import Any, NamedTuple

import numpy as np

from jax_bvn._fitting.ascent import Objective, Point, ascend
from jax_bvn._fitting.host import host_settings
from jax_bvn._fitting.lbfgs import empty_memory, lbfgs_step
from jax_bvn._messages.progress import progress_bar


class Descent(NamedTuple):
    vectors: np.ndarray
    loss: float
    gradient: float
    steps: int


class Settings(NamedTuple):
    optimizer: Any
    maxiter: int
    tol: float
    progress: bool


def descend(objective: Objective, start: np.ndarray, settings: Settings) -> Descent:
    """Climb until the gradient is under `tol`, and return the last point where the objective was finite."""
    optimizer, maxiter, tol, progress = settings
    with host_settings(), progress_bar(progress, "calibrate", maxiter) as advance:

        def is_settled(point: Point) -> Any:
            advance(loss=_loss(point), gradient=_steepest(point))
            return np.bool_(_steepest(point) < tol)

        def propose(point: Point, memory: Any) -> tuple[Any, Any, Any]:
            step, memory = lbfgs_step(point, memory)
            return step, is_settled(point), memory

        if optimizer is None:
            found = ascend(objective, objective(start), propose, empty_memory(start), maxiter, maxiter)
            point, steps = found.point, found.steps
        else:
            from jax_bvn.copula._calibration.optimizers import visits  # It loads optax.

            for steps, point in enumerate(visits(objective, start, optimizer)):
                if is_settled(point) or steps == maxiter:
                    break
    return Descent(point.params, _loss(point), _steepest(point), int(steps))


def _loss(point: Point) -> float:
    return -float(point.value) / len(point.params)


def _steepest(point: Point) -> float:
    """The loss ignores the length of a vector, so a long one must not pass for a flat one."""
    return float(np.max(abs(point.gradient) * np.linalg.norm(point.params, axis=1, keepdims=True)))
