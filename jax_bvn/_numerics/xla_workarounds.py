"""Steering how XLA fuses operations into passes over memory, and runs them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

# Up to this many elements, a second thread gains nothing.
_FEW = 1000


def in_separate_pass(function: Callable[..., Array], *arguments: Any) -> Array:
    """Call `function` so that XLA recomputes, rather than stores, what it has in common with other code."""
    return function(*lax.optimization_barrier(arguments))


def materialise(value: Array) -> Array:
    """Have XLA store `value`, as it does a quotient, rather than recompute it in each of its users."""
    return value / lax.stop_gradient(jnp.where(jnp.isnan(value), value, 1))


def on_all_threads(counter: Array) -> Array:
    """Return a loop's counter by way of a sort. JAX 0.12.1 runs a CPU loop without one on one thread."""
    # XLA may drop a sort of two equal entries.
    return lax.platform_dependent(
        counter, cpu=lambda n: lax.sort(jnp.stack([n, n + 1]))[0], default=lambda n: n
    )


@custom_vmap
def threads_if_large(counter: Array, work: Array) -> Array:
    """Do `on_all_threads` unless the `work` of the loop is so small that the sort would outlast it."""
    is_small = not jax.export.is_symbolic_dim(work.size) and work.size <= _FEW
    return counter if is_small else on_all_threads(counter)


@threads_if_large.def_vmap
def _with_true_size(_: int, is_mapped: list[bool], counter: Array, work: Array) -> tuple[Array, bool]:
    """Under `vmap`, only this rule sees the size of the batch."""
    return counter if is_mapped[0] else threads_if_large(counter, work), is_mapped[0]


def repeat(count: int, step: Callable[[Array, Array], Array], start: Array) -> Array:
    """Do a `fori_loop` from 0, with `threads_if_large`. It has no reverse mode."""

    def advance(state: tuple[Array, Array]) -> tuple[Array, Array]:
        return threads_if_large(state[0] + 1, state[1]), step(*state)

    return lax.while_loop(lambda state: state[0] < count, advance, (jnp.int32(0), start))[1]
