"""Running an optax optimiser on the parameters of a correlation matrix."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jax_bvn._messages.progress import progress_bar
from jax_bvn.copula._calibration.loadings import correlations_of, loadings_of
from jax_bvn.copula._pairwise.solver import Terms

# One instance, so that calls with the default share their compilation.
_LBFGS = optax.lbfgs()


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


def descend(terms: Sequence[Terms], start: np.ndarray, factors: int | None, settings: Settings) -> Descent:
    """Step until the gradient is under `tol`, and return the last point at which the loss was finite."""
    optimizer, maxiter, tol, progress = settings
    optimizer = _LBFGS if optimizer is None else optimizer
    if not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(f"optimizer must be an optax optimiser, such as optax.adam(0.01), not {optimizer!r}.")
    last = Descent(start, np.nan, np.nan, 0)
    with jax.enable_x64(True), progress_bar(progress, "calibrate", maxiter) as advance:
        terms, vectors = jax.device_put((terms, start))
        # Some optimisers start with weakly typed scalars, and the step would be compiled twice.
        state = jax.tree.map(lambda leaf: leaf.astype(leaf.dtype), jax.jit(optimizer.init)(vectors))
        for steps in range(maxiter + 1):
            loss, gradient, moved, state = _step(vectors, state, terms, factors, optimizer)
            if not np.isfinite(loss + gradient):
                break
            last = Descent(np.asarray(vectors), float(loss) / len(start), float(gradient), steps)
            if last.gradient < tol or steps == maxiter:
                break
            advance(loss=last.loss, gradient=last.gradient)
            vectors = moved
    return last


@partial(jax.jit, static_argnums=(3, 4))
def _step(
    vectors: Array, state: Any, terms: Sequence[Terms], factors: int | None, optimizer: Any
) -> tuple[Any, ...]:
    def loss(vectors: Array) -> Any:
        # The mean over pairs times the number of variables, so that gradients do not shrink with size.
        corr = correlations_of(loadings_of(vectors, factors))
        return (
            -len(vectors)
            * sum(part.total(corr) for part in terms)
            / sum(part.weights.sum() for part in terms)
        )

    value, gradient = jax.value_and_grad(loss)(vectors)
    update = optax.with_extra_args_support(optimizer).update
    change, state = update(gradient, state, vectors, value=value, grad=gradient, value_fn=loss)
    # The loss ignores the length of a vector, so a long one must not pass for a flat one.
    steepest = jnp.max(abs(gradient) * jnp.linalg.norm(vectors, axis=1, keepdims=True))
    return value, steepest, optax.apply_updates(vectors, change), state
