"""Newton's method with a backtracking line search, for maximising. It runs traced or on the host.

`ascend` is the loop that every search shares: ask a rule for a step, and halve the step until the objective
does not fall. Copula's calibration gives it rules based on conjugate gradients.

`maximise` gives it the Newton step -H⁻¹g, for a mean log-likelihood with a dense Hessian whose last parameter
is atanh(rho), and then says how the search ended. Where H is not negative definite, its eigenvalues are
replaced by minus their absolute values, so that the step still leads uphill.

Parameters should be scaled so that a change of 1 is large.
"""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jax_bvn._fitting.backend import select, while_loop
from jax_bvn._numerics.eager import namespace

MAXITER = 100
# A search that fails with |rho| beyond this was heading for the boundary.
NEAR_BOUNDARY = 0.99
# The line search gives up when it has cut a step to less than this fraction.
_SHORTEST_STEP = 2.0**-20


class Iterate(NamedTuple):
    """The objective and its derivatives at `params`. `hessian` has whatever form the step rule needs."""

    params: Any
    value: Any
    gradient: Any
    hessian: Any

    def is_finite(self) -> Any:
        xp = namespace(self)
        return xp.isfinite(self.value) & xp.isfinite(self.gradient).all() & xp.isfinite(self.hessian).all()


class Ascent(NamedTuple):
    """The state of `ascend`. The next trial is `point.params + length * direction`."""

    point: Iterate
    direction: Any
    length: Any
    should_stop: Any  # As the step rule said at `point`.
    # Consecutive steps whose predicted gain, gradient·step, was below the rounding error of the value.
    idle_steps: Any
    steps: Any  # Trials so far, with those that were rejected.


ObjectiveFunction = Callable[[Any], Iterate]
# Takes a point. Returns a step, and whether to stop.
StepRule = Callable[[Iterate], tuple[Any, Any]]


def ascend(
    objective: ObjectiveFunction,
    start: Any,
    propose: StepRule,
    maxiter: int,
    most_idle_steps: int = 3,
    value_scale: float = 0,
) -> Ascent:
    """Follow the steps of `propose` from `start`, which is an `Iterate` or parameters.

    The search ends when `propose` says so, after `maxiter` trials, after more than `most_idle_steps` idle
    steps in a row, or when the line search fails. If the value is a sum that cancels, pass the size of its
    terms as `value_scale`, since they set its rounding error.
    """
    xp = namespace(start)
    if xp is np and not isinstance(start, Iterate):
        start = objective(start)
    params = start.params if isinstance(start, Iterate) else start
    eps = np.finfo(params.dtype).eps

    def begin_line_search(point: Iterate, idle_steps: Any, steps: Any) -> Ascent:
        direction, should_stop = propose(point)
        # Shorten the step so that no parameter moves by more than 1 + |parameter|/2.
        relative_size = xp.max(abs(direction) / (1 + abs(point.params) / 2))
        is_idle = xp.sum(point.gradient * direction) < eps * (abs(point.value) + value_scale + 1e-3)
        direction, idle_steps = direction / xp.maximum(relative_size, 1), xp.where(is_idle, idle_steps + 1, 0)
        return Ascent(point, direction, xp.ones_like(relative_size), should_stop, idle_steps, steps)

    def step(state: Ascent) -> Ascent:
        trial = objective(state.point.params + state.length * state.direction)
        # Next to the maximum, the gain is less than the rounding error of the value. So allow a fall of that.
        rounding = 16 * eps * (abs(state.point.value) + value_scale)
        accept = (trial.is_finite() & (trial.value >= state.point.value - rounding)) | (state.steps < 0)
        if_accepted = begin_line_search(
            select(xp, accept, trial, state.point), state.idle_steps, state.steps + 1
        )
        if_rejected = state._replace(length=state.length / 2, steps=state.steps + 1)
        return select(xp, accept, if_accepted, if_rejected)

    def keep_going(state: Ascent) -> Any:
        moving = (state.idle_steps <= most_idle_steps) & (state.length >= _SHORTEST_STEP)
        return (
            ~state.should_stop
            & moving
            & (state.steps < maxiter)
            & (state.point.is_finite() | (state.steps < 0))
        )

    # Loop carries are made from the parameters, so that under `shard_map` they vary over the same mesh axes.
    zero = xp.zeros_like(params.sum())
    count = zero.astype("int32")
    if isinstance(start, Iterate):
        return while_loop(xp, keep_going, step, begin_line_search(start, count, count))
    # Traced, evaluating the start before the loop would compile the objective and the step rule twice. So
    # the loop begins with a step numbered -1, which has a direction of 0 and is always accepted.
    blank = jax.tree.map(lambda like: xp.broadcast_to(zero, like.shape), jax.eval_shape(objective, params))
    first = Ascent(
        point=blank._replace(params=params),
        direction=blank.params,
        length=zero + 1,
        should_stop=zero > 0,
        idle_steps=count,
        steps=count - 1,
    )
    return while_loop(xp, keep_going, step, first)


class Status(enum.IntEnum):
    """How a search ended.

    Attributes
    ----------
    CONVERGED
        At a maximum with a negative definite Hessian. In a calibration, the gradient is within tolerance.
    NOT_CONVERGED
        Out of steps, or no step uphill was found.
    BOUNDARY
        The correlation runs to -1 or 1.
    FLAT
        The likelihood stopped rising while the parameters had not settled: separation, or a model that
        is not identified. In a calibration, the data say nothing of some pair.
    INVALID
        The likelihood is not finite at the start: bad input, a constant outcome or collinear regressors.
    """

    CONVERGED = 0
    NOT_CONVERGED = 1
    BOUNDARY = 2
    FLAT = 3
    INVALID = 4


class Maximum(NamedTuple):
    """Where `maximise` ended, its `Status` as an integer, and the number of steps that it tried."""

    point: Iterate
    status: Any
    steps: Any


def largest_atanh(dtype: Any) -> float:
    """Return the atanh(rho) beyond which rho counts as -1 or 1."""
    return float(np.arctanh(1 - max(1e-7, 100 * float(np.finfo(dtype).eps))))


def maximise(
    objective: ObjectiveFunction, start: Any, maxiter: int, tolerance: float | None = None
) -> Maximum:
    """Run Newton's method from `start` for at most `maxiter` steps, or until rho reaches the boundary.

    It has converged when the Newton step is under `tolerance` in every parameter. That last step is then
    taken without evaluating the objective, so the gradient and Hessian returned are those from before it.
    """
    xp = namespace(start)
    tolerance = tolerance or float(np.finfo(start.dtype).eps) ** 0.45

    def propose(point: Iterate) -> tuple[Any, Any]:
        step, converged = newton_step(point, tolerance)
        at_boundary = abs(point.params[-1]) >= largest_atanh(point.params.dtype)
        return step, converged | at_boundary

    if xp is np:
        start = objective(start)
        if not start.is_finite():  # NumPy would warn of arithmetic on it.
            return Maximum(start, np.int32(Status.INVALID), 0)
    ascent = ascend(objective, start, propose, maxiter)
    point, status = ascent.point, _status(ascent)

    # The last step is too short to need checking, and it squares the error at no cost. The value gains what
    # the quadratic model predicts. The inner `where` keeps a gradient that is not finite out of it.
    step = xp.where(status == Status.CONVERGED.value, ascent.direction, 0)
    value = point.value + xp.sum(xp.where(step == 0, 0, point.gradient) * step) / 2
    return Maximum(point._replace(params=point.params + step, value=value), status, ascent.steps)


def newton_step(point: Iterate, tolerance: float) -> tuple[Any, Any]:
    """Return the Newton step, made to lead uphill, and whether the search has converged."""
    xp = namespace(point)
    eps = np.finfo(point.params.dtype).eps
    point = select(xp, point.is_finite(), point, jax.tree.map(xp.zeros_like, point))  # Keep NaN from `eigh`.
    # Scale the Hessian to a unit diagonal, so that the thresholds on its eigenvalues are relative.
    scale = 1 / xp.sqrt(abs(xp.diagonal(point.hessian)) + eps**2)
    eigenvalues, eigenvectors = xp.linalg.eigh(-point.hessian * xp.outer(scale, scale))
    coordinates = (scale * point.gradient) @ eigenvectors / xp.maximum(abs(eigenvalues), 10 * eps)
    step = scale * (eigenvectors @ coordinates)
    # Beside a ridge of maxima, the smallest eigenvalue is only as large as the distance from the ridge. So,
    # as in Kantorovich's theorem, the step must also be too short to change that eigenvalue.
    smallest, size = eigenvalues[0], xp.max(abs(step))
    return step, (size < tolerance) & (size < smallest / 20) & (smallest > 100 * eps)


def looks_separated(point: Iterate) -> Any:
    """Tell whether the second derivative in a parameter other than rho has vanished, as in separation."""
    xp = namespace(point)
    return xp.min(abs(xp.diagonal(point.hessian)[:-1])) < np.finfo(point.params.dtype).eps ** 0.5


def _status(ascent: Ascent) -> Any:
    """Classify the end of a Newton search. Each `where` overrides those before it."""
    xp = namespace(ascent.point)
    atanh_rho = ascent.point.params[-1]
    is_flat = ascent.idle_steps > 0
    only_rho_moves_out = ascent.direction[-1] * xp.sign(atanh_rho) > 10 * xp.max(abs(ascent.direction[:-1]))
    at_boundary = (abs(xp.tanh(atanh_rho)) > NEAR_BOUNDARY) | (is_flat & only_rho_moves_out)
    is_interior = abs(atanh_rho) < largest_atanh(atanh_rho.dtype)

    status = xp.where(is_flat, Status.FLAT.value, Status.NOT_CONVERGED.value)
    status = xp.where(at_boundary, Status.BOUNDARY.value, status)
    # Once an outcome is predicted perfectly, rho no longer matters and may drift anywhere.
    status = xp.where(looks_separated(ascent.point), Status.FLAT.value, status)
    status = xp.where(ascent.should_stop & is_interior, Status.CONVERGED.value, status)
    # No step to a point that is not finite is accepted, so such a point is the start.
    return xp.where(ascent.point.is_finite(), status, Status.INVALID.value).astype("int32")
