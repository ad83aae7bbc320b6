"""Steering how XLA fuses operations into passes over memory."""

from collections.abc import Callable
from typing import Any

from jax import Array, lax


def own_pass(function: Callable[..., Array], *arguments: Any) -> Array:
    """Call `function` so that XLA recomputes, rather than stores, what it has in common with other code."""
    return function(*lax.optimization_barrier(arguments))
