"""Sums of exponentials that would underflow, a block at a time."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

# The logs of a block's terms along the first axis, and the linear map from the terms to the block's sums.
Terms = tuple[Array, Callable[[Array], Any]]


def scaled_sums(terms_of: Callable[[Any], Terms], blocks: Any, like: Any) -> tuple[Array, Any]:
    """Return the greatest log, and over its exponential the sums of all `blocks`, which are shaped `like`.

    The first of the sums must have the shape of one term.
    """

    @jax.checkpoint  # Or reverse mode would keep every block's work.
    def add_block(state: tuple[Array, Any], block: Any) -> tuple[tuple[Array, Any], None]:
        (peak, totals), (logs, sums_of) = state, terms_of(block)
        higher = lax.stop_gradient(jnp.maximum(peak, logs.max(axis=0)))
        shrink, sums = jnp.exp(peak - higher), sums_of(jnp.exp(logs - higher[None]))
        return (higher, jax.tree.map(lambda total, more: total * shrink + more, totals, sums)), None

    zeros = jax.tree.map(jnp.zeros_like, like)
    zero = jax.tree.leaves(zeros)[0]
    return lax.scan(add_block, (zero + float(jnp.finfo(zero.dtype).min), zeros), blocks)[0]
