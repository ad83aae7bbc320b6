"""Sums and differences of exponentials that would underflow."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_bvn._numerics.rules import custom_jvp

# One block of a sum of exponentials: the logs of its terms, along the first axis, and a linear function that
# takes the terms to the block's sums, such as a quadrature rule.
BlockTerms = tuple[Array, Callable[[Array], Any]]


@custom_jvp
def _peak(logs: Array) -> Array:
    """Return the greatest log, with its derivative.

    Far in a tail all terms have nearly that derivative. Taking it out with the peak keeps higher derivatives
    from cancelling, as they would with a `stop_gradient` here.
    """
    return logs.max(axis=0)


@_peak.defjvp
def _peak_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Select the tangent by `argmax`.

    XLA workaround (jaxlib 0.10 to 0.12): JAX's rule compares the logs with their maximum, but XLA may compute
    them twice and round them differently.
    """
    (logs,), (log_tangents,) = primals, tangents
    return _peak(logs), jnp.take_along_axis(log_tangents, jnp.argmax(logs, axis=0, keepdims=True), axis=0)[0]


def log_sum(logs: Array) -> Array:
    """Return log Σ exp over the first axis. Where every term is -inf its derivatives are 0."""
    is_empty = (logs == -jnp.inf).all(axis=0)
    logs = jnp.where(is_empty[None], 0, logs)
    peak = _peak(logs)
    return jnp.where(is_empty, -jnp.inf, peak + jnp.log(jnp.exp(logs - peak[None]).sum(axis=0)))


def scaled_sums(terms_of: Callable[[Any], BlockTerms], blocks: Any, like: Any) -> tuple[Array, Any]:
    """A running log-sum-exp over the first axis of `blocks`. Return (peak, sums): the totals are e^peak·sums.

    `terms_of` gives the `BlockTerms` of one block, and the peak is the greatest log of any. The sums are a
    tree shaped `like`, whose first leaf must have the shape of one term.
    """

    @jax.checkpoint  # Or reverse mode would keep every block's work.
    def add_block(state: tuple[Array, Any], block: Any) -> tuple[tuple[Array, Any], None]:
        (peak, totals), (logs, sums_of) = state, terms_of(block)
        greatest = _peak(logs)
        new_peak = jnp.where(greatest > peak, greatest, peak)
        rescale, sums = jnp.exp(peak - new_peak), sums_of(jnp.exp(logs - new_peak[None]))
        return (new_peak, jax.tree.map(lambda total, more: total * rescale + more, totals, sums)), None

    zeros = jax.tree.map(jnp.zeros_like, like)
    zero = jax.tree.leaves(zeros)[0]
    return lax.scan(add_block, (zero + float(jnp.finfo(zero.dtype).min), zeros), blocks)[0]


def log1mexp(log_mass: Array) -> Array:
    """Return log(1 - mass). It is -inf, with gradient 0, for a mass of 1."""
    is_whole, is_small = log_mass >= 0, log_mass < -1
    by_expm1 = jnp.log(-jnp.expm1(jnp.where(is_whole | is_small, -1, log_mass)))
    by_log1p = jnp.log1p(-jnp.exp(jnp.minimum(log_mass, -0.5)))
    return jnp.where(is_whole, -jnp.inf, jnp.where(is_small, by_log1p, by_expm1))
