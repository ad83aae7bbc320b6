"""Calling compiled kernels from the host: in float64, on chunks of one size, and on a few threads."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, nullcontext
from functools import wraps
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jax_bvn._numerics.eager import namespace

# Small enough to keep a chunk of the design in cache, large enough to hide the cost of a call.
CHUNK = 8192
# More would mostly wait for the interpreter's lock.
_MOST_THREADS = 4
# Every setting that `with jax.<name>(value)` changes for one thread only.
_SETTINGS = [setting for setting in vars(jax).values() if isinstance(setting, type(jax.default_device))]


@contextmanager
def host_settings() -> Iterator[None]:
    """Compute in float64 and, since not every device has it, on the CPU unless the caller chose a device.

    The data are on the host by design, so their transfer is no accident for a guard to report. Nor are they
    part of any trace that the caller is in.
    """
    device = jax.default_device.value or _cpu()
    with jax.core.eval_context(), jax.enable_x64(True), jax.default_device(device):
        no_mesh = nullcontext() if jax.sharding.get_abstract_mesh().empty else jax.set_mesh(None)
        with jax.transfer_guard("allow"), no_mesh:
            yield


def _cpu() -> Any:
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # The caller's `jax_platforms` leaves it out.
        return None


def chunks(size: int, chunk: int = CHUNK) -> Iterator[slice]:
    return (slice(start, start + chunk) for start in range(0, size, chunk))


def _with_callers_settings(function: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap `function` for another thread."""
    values = [setting.value for setting in _SETTINGS]

    def call(*arguments: Any) -> Any:
        with ExitStack() as stack:
            for setting, value in zip(_SETTINGS, values, strict=True):
                if setting.value != value:
                    stack.enter_context(setting(value))
            return function(*arguments)

    return call


def in_parallel(function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    """Map in order, on a few threads. NumPy and XLA release the interpreter's lock while they work."""
    first, *rest = items
    # The first call runs alone, so that a kernel is compiled once and a traced call stays in its thread.
    results = [function(first)]
    if rest:
        with ThreadPoolExecutor(min(_MOST_THREADS, os.cpu_count() or 1)) as pool:
            results += pool.map(_with_callers_settings(function), rest)
    return results


@contextmanager
def compile_in_background(warm_up: Callable[[], Any]) -> Iterator[None]:
    """Let another thread compile kernels during the block. An error in the block does not wait for it."""
    pool = ThreadPoolExecutor(1)
    done = pool.submit(_with_callers_settings(warm_up))
    pool.shutdown(wait=False)
    yield
    done.result()


def jit_or_host(function: Callable[..., Any], static_argnums: int | None = None) -> Callable[..., Any]:
    """Compile a JAX function for each shape. NumPy arrays give NumPy arrays, in float64."""
    compiled = jax.jit(function, static_argnums=static_argnums)

    @wraps(function)
    def run(*arguments: Any) -> Any:
        if namespace(arguments) is jnp:
            return compiled(*arguments)
        with host_settings():
            return jax.tree.map(np.asarray, compiled(*arguments))

    return run


def _padded(vector: np.ndarray, chunk: int) -> np.ndarray:
    """Repeat the last entry, so that the padding is as valid and as cheap as the data."""
    padded = np.full(chunk, vector[-1] if len(vector) else 0.0)
    padded[: len(vector)] = vector
    return padded


def chunked_kernel(kernel: Callable[..., Any], chunk: int = CHUNK) -> Callable[..., Any]:
    """Compile an elementwise kernel once, in float64, for NumPy vectors of any length and scalars.

    JAX arrays go straight to the kernel. A costly one takes a short `chunk`, to spend less on padding.
    """
    compiled = jit_or_host(kernel)

    def one_chunk(arguments: list[Any], size: int) -> Any:
        padded = [_padded(a, chunk) if a.ndim and size < chunk else a for a in arguments]
        return jax.tree.map(lambda output: output[:size], compiled(*padded))

    @wraps(kernel)
    def run(*arguments: Any) -> Any:
        if namespace(arguments) is jnp:
            return compiled(*arguments)
        arrays = [np.asarray(argument, float) for argument in arguments]
        size = len(arrays[0])
        if size <= chunk:
            return one_chunk(arrays, size)
        parts = [
            one_chunk([a[rows] if a.ndim else a for a in arrays], len(arrays[0][rows]))
            for rows in chunks(size, chunk)
        ]
        return jax.tree.map(lambda *outputs: np.concatenate(outputs), *parts)

    return run
