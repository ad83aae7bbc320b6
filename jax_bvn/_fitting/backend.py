"""Lets one algorithm run both traced, on JAX arrays, and on the host, on NumPy arrays.

The host is for fits to data frames: nothing there is compiled for a number of rows or of parameters.
"""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import wraps
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

State = TypeVar("State")

# Small enough to keep a chunk of the design in cache, large enough to hide the cost of a call.
CHUNK = 8192
# More would mostly wait for the interpreter's lock.
_MOST_THREADS = 4


def namespace(*values: Any) -> Any:
    """Return `jax.numpy` if any leaf is a JAX array, else `numpy`."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(values)) else np


def while_loop(
    xp: Any, keep_going: Callable[[State], Any], step: Callable[[State], State], state: State
) -> State:
    if xp is jnp:
        return lax.while_loop(keep_going, step, state)
    while keep_going(state):
        state = step(state)
    return state


def only_if(xp: Any, needed: Any, action: Callable[[State], State], state: State) -> State:
    """Apply `action` if `needed`. Unlike `lax.cond`, it is skipped under `vmap` when no element needs it."""
    return while_loop(xp, lambda now: now[0], lambda now: (~now[0], action(now[1])), (needed, state))[1]


def select(xp: Any, condition: Any, chosen: State, otherwise: State) -> State:
    """Choose between two pytrees."""
    return jax.tree.map(lambda a, b: xp.where(condition, a, b), chosen, otherwise)


def chunks(size: int) -> Iterator[slice]:
    return (slice(start, start + CHUNK) for start in range(0, size, CHUNK))


def in_parallel(function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    """Map in order, on a few threads. NumPy and XLA release the interpreter's lock while they work."""
    first, *rest = items
    # The first call runs alone, so that a kernel is compiled once and a traced call stays in its thread.
    results = [function(first)]
    if rest:
        with ThreadPoolExecutor(min(_MOST_THREADS, os.cpu_count() or 1)) as pool:
            results += pool.map(function, rest)
    return results


def _padded(vector: np.ndarray) -> np.ndarray:
    """Repeat the last entry, so that the padding is as valid and as cheap as the data."""
    padded = np.full(CHUNK, vector[-1] if len(vector) else 0.0)
    padded[: len(vector)] = vector
    return padded


def at_any_length(kernel: Callable[..., Any]) -> Callable[..., Any]:
    """Compile an elementwise kernel once, in float64, for NumPy vectors of any length and scalars.

    JAX arrays go straight to the kernel.
    """
    compiled = jax.jit(kernel)

    def one_chunk(arguments: list[Any], size: int) -> Any:
        padded = [_padded(a) if a.ndim and size < CHUNK else a for a in arguments]
        with jax.enable_x64(True):
            return jax.tree.map(lambda output: np.asarray(output)[:size], compiled(*padded))

    @wraps(kernel)
    def run(*arguments: Any) -> Any:
        if namespace(arguments) is jnp:
            return compiled(*arguments)
        arrays = [np.asarray(argument, float) for argument in arguments]
        size = len(arrays[0])
        if size <= CHUNK:
            return one_chunk(arrays, size)
        parts = [
            one_chunk([a[rows] if a.ndim else a for a in arrays], len(arrays[0][rows]))
            for rows in chunks(size)
        ]
        return jax.tree.map(lambda *outputs: np.concatenate(outputs), *parts)

    return run
