"""Random shifts of the lattice, and the standard error that the spread of their estimates gives."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_bvn._numerics.rules import undefined_slopes

REPLICATES = 16
# What the approximate quantile may add to the relative error of a sampled mass.
_BIAS = 1e-7


def shifts(key: Array | None, count: int, like: Array, extra: int = 0) -> Array:
    """Return those of the first `count` replicates, for limits `like` these and so many `extra` variables."""
    shape = REPLICATES, like.shape[-1] + extra
    if key is None:  # NumPy never changes this generator's stream.
        return jnp.asarray(np.random.RandomState(0).random_sample(shape)[:count], like.dtype)
    return jax.random.uniform(key, shape, like.dtype)[:count]


def with_error(is_pooled: bool, estimates: Array, is_exact: Array | bool) -> tuple[Array, Array]:
    """Return the first of the logs on the last axis, or their mean, and its standard error.

    That is 0 for an exact one. Otherwise its derivatives are NaN: it depends on the tilt, which has none.
    """
    value = estimates.mean(axis=-1) if is_pooled else estimates[..., 0]
    is_void, info = jnp.isinf(estimates), jnp.finfo(estimates.dtype)
    is_exact = is_void.all(axis=-1) | is_exact
    estimates = jnp.where(is_void, 0, lax.stop_gradient(estimates))
    # Close to 1 the log is P - 1, whose errors are relative, and whose square may underflow.
    size = abs(estimates).max(axis=-1)
    unit = jnp.clip(30 * size, float(info.tiny), 1)
    floor = _BIAS + 4 * float(info.eps) * (1 + size - jnp.log(unit))
    deviations = (estimates - estimates.mean(axis=-1, keepdims=True)) / unit[..., None]
    variance = (deviations**2).sum(axis=-1) / ((REPLICATES - 1) * (REPLICATES if is_pooled else 1))
    error = unit * jnp.sqrt(variance + floor**2)
    # If only some of the lattices met the box, nothing is known of the error.
    error = jnp.where(is_exact, 0 * error, jnp.where(is_void.any(axis=-1), jnp.inf, error))
    return value, undefined_slopes(~is_exact, error, value, elementwise=True)
