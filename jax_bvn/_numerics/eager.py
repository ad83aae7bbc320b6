"""Calls outside `jit`, which can see their values and so need not compile for their shape.

XLA compiles a program for each shape, even for a slice or a pad, and JAX keeps them all. So arrays in the
host's memory are read as NumPy arrays, which copies nothing, and NumPy cuts and pads their rows to a few
fixed lengths. Arrays on an accelerator or a mesh stay where they are, and compile for their shape.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import mlir

from jax_bvn._numerics.arrays import mesh_of

# The next longer length takes over when a shorter one would need more calls than this.
_MOST_CALLS = 16
# The lengths for `by_rows`, whose functions are so cheap that padding costs nothing.
_CHEAP_LENGTHS = (500, 16000)
# Large rows get shorter lengths, so that no argument of a call has more entries than this.
_MOST_ENTRIES = 2**20


# A primitive without operands, for `is_staging` to bind. Any JAX function would do, but take far longer to
# run.
_nothing = Primitive("nothing")
_nothing.def_impl(lambda: None)
_nothing.def_abstract_eval(lambda: jax.core.ShapedArray((), np.bool_))
mlir.register_lowering(_nothing, mlir.lower_fun(lambda: jnp.zeros((), bool), multiple_results=False))


def is_staging() -> bool:
    """Tell whether operations are being recorded, as under `jit`, where even constants give tracers."""
    return isinstance(_nothing.bind(), jax.core.Tracer)


def is_concrete(tree: Any) -> bool:
    """Tell whether an operation on the arrays of `tree` would run now."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree)) and not is_staging()


def namespace(*values: Any) -> Any:
    """Return `jax.numpy` if any leaf is a JAX array, else `numpy`."""
    return jnp if any(isinstance(leaf, Array) for leaf in jax.tree.leaves(values)) else np


def is_on_host(rows: Any, shared: Any = ()) -> bool:
    """Tell whether all `rows` are NumPy arrays, any JAX arrays in `shared` are on the CPU, and no `jit` is
    on.
    """
    arrays = [leaf for leaf in jax.tree.leaves(shared) if isinstance(leaf, Array)]
    return namespace(rows) is np and all(map(_is_in_host_memory, arrays)) and not is_staging()


def _is_in_host_memory(array: Array) -> bool:
    return (
        not isinstance(array, jax.core.Tracer)
        and not isinstance(array.sharding, jax.NamedSharding)  # Even a mesh of one device must be kept.
        and len(array.sharding.device_set) == 1
        and array.is_fully_addressable
        and next(iter(array.devices())).platform == "cpu"
    )


def _as_numpy(leaf: Any) -> Any:
    """Return a NumPy view of a JAX array. A PRNG key has none, and is left as it is."""
    is_numbers = isinstance(leaf, Array) and not jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    return np.asarray(leaf) if is_numbers else leaf


def on_host(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call `function` with NumPy views of the arguments if they are in host memory, and return JAX arrays.

    The results are on the device of the arguments. Views and small constants are not the accidental transfers
    that `jax.transfer_guard` is meant to find, so it is lifted for the call.
    """
    if is_staging():
        with mesh_of(arguments):
            return function(*arguments)
    arrays = [leaf for leaf in jax.tree.leaves(arguments) if isinstance(leaf, Array)]
    with jax.transfer_guard("allow"), np.errstate(all="ignore"):
        is_viewable = all(map(_is_in_host_memory, arrays))
        devices = {array.device for array in arrays if is_viewable and array.committed}
        if not is_viewable or len(devices) > 1:
            return jax.tree.map(jnp.asarray, function(*arguments))
        device = devices.pop() if devices else None
        without_mesh = nullcontext() if jax.sharding.get_abstract_mesh().empty else jax.set_mesh(None)
        with without_mesh, jax.default_device(device) if device else nullcontext():
            return jax.device_put(function(*jax.tree.map(_as_numpy, arguments)), device)


def _length_for(count: int, lengths: Sequence[int], leaves: list[np.ndarray]) -> int:
    """Choose among the `lengths` for `count` rows of the `leaves`, which have one batch axis."""
    length = next((length for length in lengths if count <= _MOST_CALLS * length), lengths[-1])
    entries = max((math.prod(leaf.shape[1:]) for leaf in leaves), default=1)
    return max(min(length, _MOST_ENTRIES // max(entries, 1)), 1)


def _flattened(rank: int, leaves: list[Any], batch: tuple[int, ...]) -> list[np.ndarray]:
    """Join the batch axes of each leaf into one. That has length 1 if all rows share the leaf."""
    flat = []
    for leaf in map(np.asarray, leaves):
        row_shape, is_shared = leaf.shape[rank:], leaf.shape[:rank] == (1,) * rank
        whole = leaf if is_shared else np.broadcast_to(leaf, batch + row_shape)
        flat.append(whole.reshape(1 if is_shared else math.prod(batch), *row_shape))
    return flat


def _padded(rows: np.ndarray, length: int) -> np.ndarray:
    """Repeat the last row, so that the padding is as valid and as cheap as the data."""
    return rows if len(rows) == length else rows[np.minimum(np.arange(length), len(rows) - 1)]


def _batch_shape(rank: int, leaves: list[Any]) -> tuple[int, ...]:
    return np.broadcast_shapes(*(np.shape(leaf)[:rank] for leaf in leaves))


def by_rows(function: Callable[..., Any], rank: int, *arguments: Any) -> Any:
    """Call a cheap jitted function of rows. Its arguments have `rank` batch axes in front, which broadcast.

    Under a trace this is a plain call. On the host the batch is flattened and cut into chunks of a fixed
    length, so that few shapes are compiled. An argument that is the same for all rows keeps length 1, and so
    does a result that depends only on such arguments.
    """
    if not is_on_host(arguments):
        return function(*arguments)
    leaves, structure = jax.tree.flatten(arguments)
    batch = _batch_shape(rank, leaves)
    count, leaves = math.prod(batch), _flattened(rank, leaves, batch)
    varying = [leaf for leaf in leaves if len(leaf) > 1]
    length = _length_for(count, _CHEAP_LENGTHS, varying) if count > 1 else count

    def call_on_chunk(start: int) -> Any:
        chunk = [leaf if len(leaf) == 1 else _padded(leaf[start : start + length], length) for leaf in leaves]
        return function(*jax.tree.unflatten(structure, chunk))

    def joined(*parts: Array) -> np.ndarray:
        row_shape = parts[0].shape[1:]
        if len(parts[0]) != length:
            return np.asarray(parts[0]).reshape((1,) * rank + row_shape)
        return np.concatenate([np.asarray(part) for part in parts])[:count].reshape(batch + row_shape)

    return jax.tree.map(joined, *map(call_on_chunk, range(0, count, length) if count else [0]))


def by_wanted_rows(
    function: Callable[..., list[Array]],
    lengths: Sequence[int],
    leaves: list[np.ndarray],
    wanted: np.ndarray,
    results: list[np.ndarray],
    *,
    shares_matrices: bool,
) -> None:
    """Fill in the `wanted` rows of `results` in place, by a costly jitted function of the rows of `leaves`.

    This is `map_rows` on the host. Every leaf is passed at the chunk's full length, so that one program
    serves whichever leaves are the same for all rows. The exception is such a matrix if `shares_matrices` is
    set: it is passed with length 1.
    """
    row_indices = np.flatnonzero(wanted)
    count, leaves = len(row_indices), _flattened(wanted.ndim, leaves, wanted.shape)
    length = _length_for(count, lengths, leaves)
    repeated = {
        i: leaf if shares_matrices and leaf.ndim == 3 else _padded(leaf, length)
        for i, leaf in enumerate(leaves)
        if len(leaf) == 1
    }
    is_all = count == wanted.size
    chunks = [
        slice(i, i + length) if is_all else row_indices[i : i + length] for i in range(0, count, length)
    ]
    # All calls are dispatched before the first result is awaited.
    outputs = [
        function(
            *(repeated[i] if i in repeated else _padded(leaf[rows], length) for i, leaf in enumerate(leaves))
        )
        for rows in chunks
    ]
    for result, *parts in zip(results, *outputs, strict=True):
        rows_of_result = result.reshape(wanted.size, *result.shape[wanted.ndim :])
        for start, rows, part in zip(range(0, count, length), chunks, parts, strict=True):
            rows_of_result[rows] = np.asarray(part)[: count - start]
