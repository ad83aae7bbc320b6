"""The loop that every search shares: follow proposed steps, and halve each until it leads uphill."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jax_bvn._fitting.backend import select, while_loop
from jax_bvn._numerics.eager import namespace

_SHORTEST_STEP = 2.0**-20


class Iterate(NamedTuple):
    """The objective and its derivatives at `params`. `hessian` has whatever form the proposer needs."""

    params: Any
    value: Any
    gradient: Any
    hessian: Any

    def is_finite(self) -> Any:
        xp = namespace(self)
        return xp.isfinite(self.value) & xp.isfinite(self.gradient).all() & xp.isfinite(self.hessian).all()


class Ascent(NamedTuple):
    """Where a search stands. A step is idle if it promises less than the rounding error of the value."""

    point: Iterate
    direction: Any
    length: Any
    settled: Any
    idle_steps: Any
    steps: Any
    memory: Any


Objective = Callable[[Any], Iterate]
# From a point and a memory to a step, whether the search is over, and the next memory.
Proposer = Callable[[Iterate, Any], tuple[Any, Any, Any]]


def ascend(
    objective: Objective,
    start: Any,
    propose: Proposer,
    memory: Any,
    maxiter: int,
    most_idle_steps: int = 3,
    terms: float = 0,
) -> Ascent:
    """Take at most `maxiter` steps from `start`, a `Iterate` or parameters. It runs traced or on the host.

    If the value is a sum that cancels, `terms` is the size of what it is rounded at.
    """
    xp = namespace(start)
    if xp is np and not isinstance(start, Iterate):
        start = objective(start)
    params = start.params if isinstance(start, Iterate) else start
    eps = np.finfo(params.dtype).eps

    def aim(point: Iterate, idle_steps: Any, steps: Any, memory: Any) -> Ascent:
        direction, settled, memory = propose(point, memory)
        reach = xp.max(abs(direction) / (1 + abs(point.params) / 2))
        idle = xp.sum(point.gradient * direction) < eps * (abs(point.value) + terms + 1e-3)
        direction, idle_steps = direction / xp.maximum(reach, 1), xp.where(idle, idle_steps + 1, 0)
        return Ascent(point, direction, xp.ones_like(reach), settled, idle_steps, steps, memory)

    def step(search: Ascent) -> Ascent:
        trial = objective(search.point.params + search.length * search.direction)
        # Next to the maximum, the gain is less than the rounding error of the sum.
        rounding = 16 * eps * (abs(search.point.value) + terms)
        uphill = (trial.is_finite() & (trial.value >= search.point.value - rounding)) | (search.steps < 0)
        onward = aim(
            select(xp, uphill, trial, search.point), search.idle_steps, search.steps + 1, search.memory
        )
        return select(xp, uphill, onward, search._replace(length=search.length / 2, steps=search.steps + 1))

    def keep_going(search: Ascent) -> Any:
        moving = (search.idle_steps <= most_idle_steps) & (search.length >= _SHORTEST_STEP)
        return (
            ~search.settled
            & moving
            & (search.steps < maxiter)
            & (search.point.is_finite() | (search.steps < 0))
        )

    zero = xp.zeros_like(params.sum())
    count = zero.astype("int32")
    if isinstance(start, Iterate):
        return while_loop(xp, keep_going, step, aim(start, count, count, memory))
    # Step -1 goes nowhere, and is always taken. So the objective and the proposer are compiled only once.
    blank = jax.tree.map(lambda like: xp.broadcast_to(zero, like.shape), jax.eval_shape(objective, params))
    first = Ascent(blank._replace(params=params), blank.params, zero + 1, zero > 0, count, count - 1, memory)
    return while_loop(xp, keep_going, step, first)
