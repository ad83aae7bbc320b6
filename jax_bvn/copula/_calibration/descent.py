"""Minimising the loss of a correlation matrix, by L-BFGS or by the caller's optimiser."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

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
            for steps, point in enumerate(_visits(objective, start, _transformation(optimizer))):
                if is_settled(point) or steps == maxiter:
                    break
    return Descent(point.params, _loss(point), _steepest(point), int(steps))


def _loss(point: Point) -> float:
    return -float(point.value) / len(point.params)


def _steepest(point: Point) -> float:
    """The loss ignores the length of a vector, so a long one must not pass for a flat one."""
    return float(np.max(abs(point.gradient) * np.linalg.norm(point.params, axis=1, keepdims=True)))


def _transformation(optimizer: Any) -> Any:
    if isinstance(optimizer, optax.MultiSteps):
        return optax.GradientTransformationExtraArgs(optimizer.init, optimizer.update)
    if not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(f"optimizer must be an optax optimiser, such as optax.adam(0.01), not {optimizer!r}.")
    return optax.with_extra_args_support(optimizer)


def _visits(objective: Objective, start: np.ndarray, optimizer: Any) -> Iterator[Point]:
    """Yield the start, and then the optimiser's points for as long as they are finite."""
    point, loss = objective(start), _differentiable_loss(objective)
    yield point

    def update(params: Any, state: Any, value: Array, gradient: Array) -> tuple[Any, Any]:
        change, state = optimizer.update(gradient, state, params, value=value, grad=gradient, value_fn=loss)
        return optax.apply_updates(params, change), state

    params: Any = jnp.asarray(start)
    state = optimizer.init(params)
    if looks_ahead := isinstance(state, optax.LookaheadState):
        params = optax.LookaheadParams.init_synced(params)
    step = _runnable(update, params, state, point.value, params.fast if looks_ahead else params)
    while True:
        params, state = step(params, state, jnp.asarray(-point.value), jnp.asarray(-point.gradient))
        if not (point := objective(np.asarray(params.fast if looks_ahead else params))).is_finite():
            return
        yield point


def _runnable(update: Callable[..., Any], *arguments: Any) -> Callable[..., Any]:
    """Compile `update`, unless it has a line search: the loss is on the host, so that must run op by op."""
    try:
        jax.eval_shape(update, *arguments)
    except jax.errors.TracerArrayConversionError:
        return jax.disable_jit()(update)
    except (TypeError, ValueError, AttributeError) as error:
        raise TypeError(
            f"This optimizer cannot step from the loss and its gradient alone ({error}). Leave optimizer "
            "out, or pass one such as optax.adam(0.01)."
        ) from error
    return jax.jit(update)


def _differentiable_loss(objective: Objective) -> Callable[[Array], Array]:
    def evaluate(vectors: Array) -> Point:
        with jax.disable_jit(False):
            return objective(np.asarray(vectors))

    loss = jax.custom_jvp(lambda vectors: jnp.asarray(-evaluate(vectors).value))

    @loss.defjvp
    def rule(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        point = evaluate(*primals)
        return jnp.asarray(-point.value), jnp.sum(tangents[0] * -point.gradient)

    return loss
