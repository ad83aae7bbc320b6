"""Driving any optax optimiser with an objective that is computed on the host."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jax_bvn._fitting.host import host_settings
from jax_bvn._fitting.newton import Iterate
from jax_bvn.copula._calibration.objective import MatrixObjective
from jax_bvn.copula._calibration.search import MatrixOptimum, gradient_norm


def optax_search(
    optimizer: Any,
    objective: MatrixObjective,
    start: np.ndarray,
    maxiter: int,
    tol: float,
    watch: Callable[[Iterate], None],
) -> MatrixOptimum:
    """Do `climb` with the optimiser's steps. It ends at the last point where the objective was finite."""
    with host_settings():
        for steps, point in enumerate(_visits(objective, start, optimizer)):
            watch(point)
            if gradient_norm(point) < tol or steps == maxiter:
                break
    return MatrixOptimum(point.params, objective.loss(point), gradient_norm(point), steps, False)


def _transformation(optimizer: Any) -> Any:
    if isinstance(optimizer, optax.MultiSteps):
        return optax.GradientTransformationExtraArgs(optimizer.init, optimizer.update)
    if not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(f"optimizer must be an optax optimiser, such as optax.adam(0.01), not {optimizer!r}.")
    return optax.with_extra_args_support(optimizer)


def _visits(objective: MatrixObjective, start: np.ndarray, optimizer: Any) -> Iterator[Iterate]:
    """Yield the start, and then the optimiser's points for as long as they are finite."""
    optimizer = _transformation(optimizer)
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


def _differentiable_loss(objective: MatrixObjective) -> Callable[[Array], Array]:
    def evaluate(vectors: Array) -> Iterate:
        with jax.disable_jit(False):
            return objective(np.asarray(vectors))

    loss = jax.custom_jvp(lambda vectors: jnp.asarray(-evaluate(vectors).value))

    @loss.defjvp
    def rule(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        point = evaluate(*primals)
        return jnp.asarray(-point.value), jnp.sum(tangents[0] * -point.gradient)

    return loss
