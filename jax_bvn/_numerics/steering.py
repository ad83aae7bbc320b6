"""Keeping XLA and JAX from two rewrites that would cost time or correctness."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax


def stored(value: Array) -> Array:
    """Have XLA store `value`, as it does a quotient, rather than recompute it in each of its users."""
    return value / lax.stop_gradient(jnp.where(jnp.isnan(value), value, 1))


def keeping_rules(function: Callable[..., Any]) -> Callable[..., Any]:
    """Protect the derivative rules of what a rule calls, which second derivatives need.

    Reverse mode through a `scan`, the caller's too, drops every `custom_jvp` that is not under a checkpoint.
    Before that, linearising a rule drops every checkpoint that is not under a `custom_jvp`.
    """
    protected = jax.custom_jvp(jax.checkpoint(function, prevent_cse=False))
    protected.defjvp(lambda primals, tangents: jax.jvp(function, primals, tangents))
    return protected
