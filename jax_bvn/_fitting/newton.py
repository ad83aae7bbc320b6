"""The loop that every search shares: follow proposed steps, and halve each until it leads uphill.

Steps for `ascend` from optax's L-BFGS.

Newton's method for a mean log-likelihood whose last parameter is atanh(rho), with an L-BFGS fallback.

Parameters should be scaled so that a change of 1 is large. The code runs traced or on the host.
"""

import enum
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_bvn._fitting.backend import only_if, select, while_loop
from jax_bvn._fitting.host import jit_or_host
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


@cache
def _lbfgs() -> Any:
    import optax  # Most fits never need it, and would wait a tenth of a second for it.

    return optax.scale_by_lbfgs()


def empty_memory(params: Any) -> Any:
    """Return a memory of no steps. On the host it is all NumPy, and compiles nothing."""
    xp = namespace(params)
    shapes = jax.eval_shape(_lbfgs().init, jax.ShapeDtypeStruct(params.shape, np.float32))
    zero = xp.zeros_like(params.sum())  # Under `shard_map`, it varies as the parameters do.
    return jax.tree.map(
        lambda leaf: xp.broadcast_to(zero.astype("int32") if leaf.dtype.kind == "i" else zero, leaf.shape),
        shapes,
    )


@jit_or_host
def lbfgs_step(params: Array, gradient: Array, memory: Any) -> tuple[Array, Any]:
    """Return a step uphill, and the next memory."""
    with jax.default_matmul_precision("highest"):
        descent, memory = _lbfgs().update(-gradient, memory, params)
    # Pairs from a region that is not concave can turn the step downhill. Then start afresh.
    uphill = jnp.sum(gradient * descent) < 0
    return select(jnp, uphill, (-descent, memory), (gradient, jax.tree.map(jnp.zeros_like, memory)))


MAXITER = 100
# A search that fails with |rho| beyond this was heading for the boundary.
NEAR_BOUNDARY = 0.99
_FALLBACK_STAGE = 1


class Status(enum.IntEnum):
    """How a search ended.

    Attributes
    ----------
    CONVERGED
        At a maximum with a negative definite Hessian.
    NOT_CONVERGED
        Out of steps, or no step uphill was found.
    BOUNDARY
        The correlation runs to -1 or 1.
    FLAT
        The likelihood stopped rising while the parameters had not settled: separation, or a model that
        is not identified.
    INVALID
        The likelihood is not finite at the start: bad input, a constant outcome or collinear regressors.
    """

    CONVERGED = 0
    NOT_CONVERGED = 1
    BOUNDARY = 2
    FLAT = 3
    INVALID = 4


class Maximum(NamedTuple):
    point: Iterate
    status: Any
    steps: Any


def largest_atanh(dtype: Any) -> float:
    """Return the atanh(rho) beyond which rho counts as -1 or 1."""
    return float(np.arctanh(1 - max(1e-7, 100 * float(np.finfo(dtype).eps))))


def maximise(objective: Objective, start: Any, maxiter: int, tolerance: float | None = None) -> Maximum:
    """Climb from `start`. If Newton's method fails, run L-BFGS from where it stopped and then try again.

    Each of those three stages evaluates the objective at most `maxiter` times. The search has converged
    when the Newton step is under `tolerance` in every parameter.
    """
    xp = namespace(start)
    tolerance = tolerance or float(np.finfo(start.dtype).eps) ** 0.45

    # One loop serves all three stages, so that a traced search compiles the objective only once more.
    def run_stage(state: tuple[Maximum, Any]) -> tuple[Maximum, Any]:
        found, stage = state
        search = _climb(objective, found.point, stage == _FALLBACK_STAGE, maxiter, tolerance)
        status = xp.where(stage == _FALLBACK_STAGE, found.status, _status(search))
        return Maximum(search.point, status, found.steps + search.steps), stage + 1

    def unfinished(state: tuple[Maximum, Any]) -> Any:
        return (state[0].status == Status.NOT_CONVERGED.value) & (state[1] <= _FALLBACK_STAGE + 1)

    first = objective(start)
    zero = xp.zeros_like(first.value, dtype="int32")
    status = zero + xp.where(first.is_finite(), Status.NOT_CONVERGED.value, Status.INVALID.value)
    found, _ = while_loop(xp, unfinished, run_stage, (Maximum(first, status, zero), zero))

    # The last step is too short to need checking, and squares the error for nothing.
    point = found.point
    step = xp.where(found.status == Status.CONVERGED.value, _newton_step(point, tolerance)[0], 0)
    value = point.value + xp.sum(xp.where(step == 0, 0, point.gradient) * step) / 2
    return found._replace(point=point._replace(params=point.params + step, value=value))


def _climb(objective: Objective, point: Iterate, use_lbfgs: Any, maxiter: int, tolerance: float) -> Ascent:
    """Follow Newton's or L-BFGS's steps, until they settle or rho reaches the boundary."""
    xp = namespace(point)

    def propose(point: Iterate, memory: Any) -> tuple[Any, Any, Any]:
        step, settled = _newton_step(point, tolerance)
        step, memory = only_if(
            xp, use_lbfgs, lambda _: lbfgs_step(point.params, point.gradient, memory), (step, memory)
        )
        outside = abs(point.params[-1]) >= largest_atanh(point.params.dtype)
        return step, (settled & ~use_lbfgs) | outside, memory

    memory = empty_memory(point.params) if xp is not np or use_lbfgs else None
    return ascend(objective, point, propose, memory, maxiter)


def _newton_step(point: Iterate, tolerance: float) -> tuple[Any, Any]:
    """Return Newton's step, turned uphill where the curvature is positive, and whether it is the last."""
    xp = namespace(point)
    eps = np.finfo(point.params.dtype).eps
    point = select(xp, point.is_finite(), point, jax.tree.map(xp.zeros_like, point))
    scale = 1 / xp.sqrt(abs(xp.diagonal(point.hessian)) + eps**2)
    curvatures, axes = xp.linalg.eigh(-point.hessian * xp.outer(scale, scale))
    step = scale * (axes @ ((scale * point.gradient) @ axes / xp.maximum(abs(curvatures), 10 * eps)))
    # Beside a ridge of maxima the weakest curvature is only as large as the distance from the ridge. So,
    # as in Kantorovich's theorem, the step must also be too short to change that curvature.
    weakest, size = curvatures[0], xp.max(abs(step))
    return step, (size < tolerance) & (size < weakest / 20) & (weakest > 100 * eps)


def _status(search: Ascent) -> Any:
    xp = namespace(search.point)
    atanh_rho = search.point.params[-1]
    flat = search.idle_steps > 0
    only_rho_moves = search.direction[-1] * xp.sign(atanh_rho) > 10 * xp.max(abs(search.direction[:-1]))
    at_boundary = (abs(xp.tanh(atanh_rho)) > NEAR_BOUNDARY) | (flat & only_rho_moves)
    # Once an outcome is predicted perfectly, rho no longer matters and may drift anywhere.
    separated = xp.min(abs(xp.diagonal(search.point.hessian)[:-1])) < np.finfo(atanh_rho.dtype).eps ** 0.5
    status = xp.where(flat, Status.FLAT.value, Status.NOT_CONVERGED.value)
    status = xp.where(separated, Status.FLAT.value, xp.where(at_boundary, Status.BOUNDARY.value, status))
    inside = abs(atanh_rho) < largest_atanh(atanh_rho.dtype)
    return xp.where(search.settled & inside, Status.CONVERGED.value, status).astype("int32")
