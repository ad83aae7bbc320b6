"""Calling compiled kernels from NumPy code: in float64, on chunks of one length, and on a few threads.

`jax.jit` compiles once for each shape. A fit to a data frame avoids that by keeping its data in NumPy, and
sending only elementwise kernels to XLA, always on vectors of the same length (`chunked_kernel`).
"""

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

# Rows in a chunk: few enough to keep its design matrix in cache, and enough to hide the cost of a call.
CHUNK = 8192
# More threads would mostly wait for the GIL.
_MOST_THREADS = 4
# JAX's thread-local settings: everything that can be set by `with jax.<name>(value)`.
_SETTINGS = [setting for setting in vars(jax).values() if isinstance(setting, type(jax.default_device))]


@contextmanager
def host_settings() -> Iterator[None]:
    """Compute in float64, on the CPU unless the caller chose a device, and outside any trace or mesh.

    The CPU is the default because not every device has float64. The data are on the host by design, so
    transfers are allowed even if the caller has set `jax.transfer_guard`.
    """
    device = jax.default_device.value or _cpu()
    with jax.core.eval_context(), jax.enable_x64(True), jax.default_device(device):
        no_mesh = nullcontext() if jax.sharding.get_abstract_mesh().empty else jax.set_mesh(None)
        with jax.transfer_guard("allow"), no_mesh:
            yield


def _cpu() -> Any:
    """Return the first CPU device, or None for JAX's default device."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # The caller's `jax_platforms` excludes the CPU.
        return None


def chunks(size: int, chunk: int = CHUNK) -> Iterator[slice]:
    """Yield slices that split `size` rows into chunks. The last may be short."""
    return (slice(start, start + chunk) for start in range(0, size, chunk))


def _with_callers_settings(function: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap `function` so that another thread runs it with this thread's JAX settings."""
    values = [setting.value for setting in _SETTINGS]

    def call(*arguments: Any) -> Any:
        with ExitStack() as stack:
            for setting, value in zip(_SETTINGS, values, strict=True):
                if setting.value != value:
                    stack.enter_context(setting(value))
            return function(*arguments)

    return call


def in_parallel(function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    """Map `function` over `items`, in order, on a few threads. NumPy and XLA release the GIL as they work."""
    first, *rest = items
    # The first call runs alone, so that a kernel is compiled once and a traced call stays in its thread.
    results = [function(first)]
    if rest:
        with ThreadPoolExecutor(min(_MOST_THREADS, os.cpu_count() or 1)) as pool:
            results += pool.map(_with_callers_settings(function), rest)
    return results


@contextmanager
def compile_in_background(warm_up: Callable[[], Any]) -> Iterator[None]:
    """Run `warm_up`, which compiles kernels, on another thread while the `with` block runs.

    The block waits for it at the end, unless the block raises.
    """
    pool = ThreadPoolExecutor(1)
    done = pool.submit(_with_callers_settings(warm_up))
    pool.shutdown(wait=False)
    yield
    done.result()


def jit_or_host(function: Callable[..., Any], static_argnums: int | None = None) -> Callable[..., Any]:
    """Like `jax.jit`, but NumPy arguments are computed under `host_settings` and give NumPy results.

    It still compiles once for each shape.
    """
    compiled = jax.jit(function, static_argnums=static_argnums)

    @wraps(function)
    def run(*arguments: Any) -> Any:
        if namespace(arguments) is jnp:
            return compiled(*arguments)
        with host_settings():
            return jax.tree.map(np.asarray, compiled(*arguments))

    return run


def _padded(vector: np.ndarray, chunk: int) -> np.ndarray:
    """Pad to `chunk` by repeating the last entry, so that the padding is as valid and cheap as the data."""
    padded = np.full(chunk, vector[-1] if len(vector) else 0.0)
    padded[: len(vector)] = vector
    return padded


def chunked_kernel(kernel: Callable[..., Any], chunk: int = CHUNK) -> Callable[..., Any]:
    """Wrap an elementwise kernel so that one float64 compilation serves NumPy vectors of any length.

    The first argument must be a vector. The others are vectors of the same length, or scalars. They are cut
    into chunks, and the last is padded. Give a costly kernel a short `chunk`, to waste less on padding.
    JAX arrays go straight to the jitted kernel.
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
