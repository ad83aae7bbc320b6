"""`calibrate(optimizer=...)`: a search by any optax optimiser, on an objective that is computed on the host.

optax minimises, so it is given minus the objective. This is a module of its own so that optax is imported
only when it is used.
"""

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
    callback: Callable[[Iterate], None],
) -> MatrixOptimum:
    """Do as `newton_search` does, with the optimiser's steps. End at the last point that was finite."""
    with host_settings():
        for steps, point in enumerate(_iterates(objective, start, optimizer)):
            callback(point)
            if gradient_norm(point) < tol or steps == maxiter:
                break
    return MatrixOptimum(point.params, objective.loss(point), gradient_norm(point), steps, stalled=False)


def _transformation(optimizer: Any) -> Any:
    """Return the optimiser in a form whose `update` accepts the extra arguments of a line search."""
    if isinstance(optimizer, optax.MultiSteps):
        return optax.GradientTransformationExtraArgs(optimizer.init, optimizer.update)
    if not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(f"optimizer must be an optax optimiser, such as optax.adam(0.01), not {optimizer!r}.")
    return optax.with_extra_args_support(optimizer)


def _iterates(objective: MatrixObjective, start: np.ndarray, optimizer: Any) -> Iterator[Iterate]:
    """Yield the start, and then the optimiser's points for as long as they are finite."""
    optimizer = _transformation(optimizer)
    point, loss = objective(start), _differentiable_loss(objective)
    yield point

    def update(params: Any, state: Any, value: Array, gradient: Array) -> tuple[Any, Any]:
        change, state = optimizer.update(gradient, state, params, value=value, grad=gradient, value_fn=loss)
        return optax.apply_updates(params, change), state

    params: Any = jnp.asarray(start)
    state = optimizer.init(params)
    # `optax.lookahead` keeps two sets of parameters, and takes its gradients at the fast one.
    if looks_ahead := isinstance(state, optax.LookaheadState):
        params = optax.LookaheadParams.init_synced(params)
    # Only the shapes of these arguments matter.
    step = _jit_if_possible(update, params, state, point.value, params.fast if looks_ahead else params)
    while True:
        params, state = step(params, state, jnp.asarray(-point.value), jnp.asarray(-point.gradient))
        point = objective(np.asarray(params.fast if looks_ahead else params))
        if not point.is_finite():
            return
        yield point


def _jit_if_possible(update: Callable[..., Any], *arguments: Any) -> Callable[..., Any]:
    """Compile `update`, unless it has a line search. That calls the host's loss, which cannot be traced."""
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
    """Wrap minus the objective as a function that a line search can call and differentiate, outside `jit`."""

    def evaluate(vectors: Array) -> Iterate:
        # The line search runs with `jit` disabled, but the kernels of the objective should still be compiled.
        with jax.disable_jit(False):
            return objective(np.asarray(vectors))

    loss = jax.custom_jvp(lambda vectors: jnp.asarray(-evaluate(vectors).value))

    @loss.defjvp
    def rule(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        point = evaluate(*primals)
        return jnp.asarray(-point.value), jnp.sum(tangents[0] * -point.gradient)

    return loss
