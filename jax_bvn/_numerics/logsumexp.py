"""Sums and differences of exponentials that would underflow."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_bvn._numerics.rules import custom_jvp

# The logs of a block's terms along the first axis, and the linear map from the terms to the block's sums.
Terms = tuple[Array, Callable[[Array], Any]]


@custom_jvp
def _peak(logs: Array) -> Array:
    """Return the greatest log. Far out all terms have nearly its derivatives, which must not cancel later."""
    return logs.max(axis=0)


@_peak.defjvp
def _peak_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """JAX's own rule compares the logs with their maximum, and two passes need not round them alike."""
    (logs,), (changes,) = primals, tangents
    return _peak(logs), jnp.take_along_axis(changes, jnp.argmax(logs, axis=0, keepdims=True), axis=0)[0]


def log_sum(logs: Array) -> Array:
    """Return log Σ exp over the first axis. Where every term is -inf its derivatives are 0."""
    is_void = (logs == -jnp.inf).all(axis=0)
    logs = jnp.where(is_void[None], 0, logs)
    peak = _peak(logs)
    return jnp.where(is_void, -jnp.inf, peak + jnp.log(jnp.exp(logs - peak[None]).sum(axis=0)))


def scaled_sums(terms_of: Callable[[Any], Terms], blocks: Any, like: Any) -> tuple[Array, Any]:
    """Return the greatest log, and over its exponential the sums of all `blocks`, which are shaped `like`.

    The first of the sums must have the shape of one term.
    """

    @jax.checkpoint  # Or reverse mode would keep every block's work.
    def add_block(state: tuple[Array, Any], block: Any) -> tuple[tuple[Array, Any], None]:
        (peak, totals), (logs, sums_of) = state, terms_of(block)
        greatest = _peak(logs)
        higher = jnp.where(greatest > peak, greatest, peak)
        shrink, sums = jnp.exp(peak - higher), sums_of(jnp.exp(logs - higher[None]))
        return (higher, jax.tree.map(lambda total, more: total * shrink + more, totals, sums)), None

    zeros = jax.tree.map(jnp.zeros_like, like)
    zero = jax.tree.leaves(zeros)[0]
    return lax.scan(add_block, (zero + float(jnp.finfo(zero.dtype).min), zeros), blocks)[0]


def log1mexp(log_mass: Array) -> Array:
    """Return log(1 - mass). It is -inf, with gradient 0, for a mass of 1."""
    is_whole, is_small = log_mass >= 0, log_mass < -1
    of_large = jnp.log(-jnp.expm1(jnp.where(is_whole | is_small, -1, log_mass)))
    of_small = jnp.log1p(-jnp.exp(jnp.minimum(log_mass, -0.5)))
    return jnp.where(is_whole, -jnp.inf, jnp.where(is_small, of_small, of_large))
