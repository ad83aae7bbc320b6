"""Workarounds for the way XLA fuses and threads code on a CPU. None of them changes a value.

XLA fuses elementwise operations into loops over the batch, which we call *passes* over memory. A pass writes
one array, and takes about 20 ms to compile however short it is. A value with several users is either
recomputed in each of them or stored, and XLA's choice is often the slow one. The first two functions make
that choice for it. They are needed on jaxlib 0.10 to 0.12, and the ones for threads on 0.12.1.

To check that one is still needed, remove it and compare the passes in `python -m tests.benchmarks.kernel`.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

# Up to this many elements, a second thread gains nothing.
_FEW_ELEMENTS = 1000


def in_separate_pass(function: Callable[..., Array], *arguments: Any) -> Array:
    """Call `function` so that XLA recomputes, rather than stores, what it has in common with other code."""
    return function(*lax.optimization_barrier(arguments))


def materialise(value: Array) -> Array:
    """Have XLA store `value`, rather than copy the code that computes it into each of its users.

    XLA counts a division as too costly to repeat, so it stores any quotient that has several users. This
    divides by a 1 that it cannot see through. A kernel that ends on a quotient of its own needs no more.
    """
    return value / lax.stop_gradient(jnp.where(jnp.isnan(value), value, 1))


def on_all_threads(counter: Array) -> Array:
    """Return a loop's counter unchanged, by way of a sort.

    JAX 0.12.1 compiles a CPU loop of any size as one call on one thread, unless it holds such an operation.
    """
    # XLA may drop a sort of two equal entries.
    return lax.platform_dependent(
        counter, cpu=lambda n: lax.sort(jnp.stack([n, n + 1]))[0], default=lambda n: n
    )


@custom_vmap
def threads_if_large(counter: Array, work: Array) -> Array:
    """Apply `on_all_threads`, unless the array `work` is so small that the sort would outlast the loop."""
    is_small = not jax.export.is_symbolic_dim(work.size) and work.size <= _FEW_ELEMENTS
    return counter if is_small else on_all_threads(counter)


@threads_if_large.def_vmap
def _threads_under_vmap(_: int, is_mapped: list[bool], counter: Array, work: Array) -> tuple[Array, bool]:
    """Under `vmap`, only this rule sees the size of the batch."""
    return counter if is_mapped[0] else threads_if_large(counter, work), is_mapped[0]


def repeat(count: int, step: Callable[[Array, Array], Array], start: Array) -> Array:
    """Return `fori_loop(0, count, step, start)`, with `threads_if_large`. It has no reverse mode."""

    def advance(state: tuple[Array, Array]) -> tuple[Array, Array]:
        return threads_if_large(state[0] + 1, state[1]), step(*state)

    return lax.while_loop(lambda state: state[0] < count, advance, (jnp.int32(0), start))[1]
