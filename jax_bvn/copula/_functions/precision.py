"""Keeps float32, JAX's default, from silently rounding a probability such as 1e-300 to 0 or 1."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_bvn._messages import warn
from jax_bvn._numerics.arrays import elementwise
from jax_bvn._numerics.tracing import is_traced

_FLOAT32 = np.finfo(np.float32)


def elementwise_in_probabilities(kernel: Callable[..., Array], positions: slice) -> Callable[..., Array]:
    """Wrap a kernel as `elementwise` does, where the arguments at `positions` are probabilities.

    If float32 would round one of those to 0 or 1, the call runs in float64 and only its result is rounded.
    A traced call cannot change precision, so it warns.
    """
    compiled = elementwise(kernel)

    def call(*values: Any) -> Array:
        if jax.dtypes.canonicalize_dtype(float) == np.float64 or not any(
            map(_rounds_to_an_edge, values[positions])
        ):
            return compiled(*values)
        if is_traced(values):
            warn(
                "A probability is too close to 0 or 1 for float32, and is rounded to it. Use jax.enable_x64.",
                RuntimeWarning,
            )
            return compiled(*values)
        with jax.ensure_compile_time_eval(), jax.enable_x64(True):
            return compiled(*(np.asarray(value, float) for value in values)).astype(jnp.float32)

    return call


def _rounds_to_an_edge(probability: Any) -> bool:
    """Tell whether float32 would round any of these to 0 or 1. A JAX array is already rounded."""
    if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(probability)):
        return False
    values = np.asarray(probability)
    if values.dtype != np.float64:
        return False
    near_zero = (values > 0) & (values < _FLOAT32.tiny)  # XLA on CPU treats subnormal numbers as 0.
    near_one = (values < 1) & (values >= 1 - float(_FLOAT32.eps) / 4)
    return bool((near_zero | near_one).any())
