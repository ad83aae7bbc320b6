"""The loop that every search shares: follow proposed steps, and halve each until it leads uphill."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jax_bvn._fitting.backend import namespace, select, while_loop

_SHORTEST_STEP = 2.0**-20


class Point(NamedTuple):
    """The objective and its derivatives at `params`. L-BFGS alone needs no `hessian`."""

    params: Any
    value: Any
    gradient: Any
    hessian: Any = 0.0

    def is_finite(self) -> Any:
        xp = namespace(self)
        return xp.isfinite(self.value) & xp.isfinite(self.gradient).all() & xp.isfinite(self.hessian).all()


class Ascent(NamedTuple):
    """Where a search stands. A step is idle if it promises less than the rounding error of the value."""

    point: Point
    direction: Any
    length: Any
    settled: Any
    idle_steps: Any
    steps: Any
    memory: Any


Objective = Callable[[Any], Point]
# From a point and a memory to a step, whether the search is over, and the next memory.
Proposer = Callable[[Point, Any], tuple[Any, Any, Any]]


def ascend(
    objective: Objective, point: Point, propose: Proposer, memory: Any, maxiter: int, most_idle_steps: int
) -> Ascent:
    """Climb from `point`, evaluating the objective at most `maxiter` times. It runs traced or on the host."""
    xp = namespace(point)
    eps = np.finfo(point.params.dtype).eps

    def aim(point: Point, idle_steps: Any, steps: Any, memory: Any) -> Ascent:
        direction, settled, memory = propose(point, memory)
        reach = xp.max(abs(direction) / (1 + abs(point.params) / 2))
        idle = xp.sum(point.gradient * direction) < eps * (abs(point.value) + 1e-3)
        direction, idle_steps = direction / xp.maximum(reach, 1), xp.where(idle, idle_steps + 1, 0)
        return Ascent(point, direction, xp.ones_like(reach), settled, idle_steps, steps, memory)

    def step(search: Ascent) -> Ascent:
        trial = objective(search.point.params + search.length * search.direction)
        # Next to the maximum, the gain is less than the rounding error of the sum.
        uphill = trial.is_finite() & (trial.value >= search.point.value - 16 * eps * abs(search.point.value))
        onward = aim(
            select(xp, uphill, trial, search.point), search.idle_steps, search.steps + 1, search.memory
        )
        return select(xp, uphill, onward, search._replace(length=search.length / 2, steps=search.steps + 1))

    def keep_going(search: Ascent) -> Any:
        moving = (search.idle_steps <= most_idle_steps) & (search.length >= _SHORTEST_STEP)
        return ~search.settled & moving & (search.steps < maxiter) & search.point.is_finite()

    zero = xp.zeros_like(point.value, dtype="int32")
    return while_loop(xp, keep_going, step, aim(point, zero, zero, memory))
