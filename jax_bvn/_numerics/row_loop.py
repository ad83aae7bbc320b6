"""The loop that `map_rows` is lowered to.

On several devices, each batch axis is cut into blocks that lie on one device each. All blocks then take a
chunk of their own rows at the same time, so no row moves. If only some rows are wanted, each block first
sorts those to its front, and the loop ends when no block has any left.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_bvn._numerics.xla_workarounds import materialise, on_all_threads


class Chunks(NamedTuple):
    """How many rows a kernel takes at a time."""

    cpu: int
    accelerator: int
    outside_jit: tuple[int, ...]  # The lengths to choose from, shortest first. Each is compiled separately.
    # Outside `jit`, whether to compile a second program for when all rows have the same matrix.
    shares_matrices: bool = False


@dataclass(frozen=True)
class Spec:
    """The static parameter of the `map_rows` primitive. The counts are of the operands after `wanted`."""

    function: Callable[..., list[Array]]
    chunks: Chunks
    result_types: tuple[jax.ShapeDtypeStruct, ...]
    shared_count: int
    primal_count: int  # The shared arrays and the rows.
    is_sparse: bool  # Whether `wanted` may be False for some rows.
    direction_axes: tuple[int, ...] = ()  # The batch axes along which only the directions vary.


def is_float(array: Any) -> bool:
    return jnp.issubdtype(array.dtype, jnp.floating)


@cache
def compiled(function: Callable[..., list[Array]]) -> Callable[..., list[Array]]:
    """Return `function` under `jit`, the same object each time, so that it is traced once for each shape.

    The time to compile follows the count of fusions, most of which are tiny. Recomputing a scan's steps in
    reverse mode, or permuting by matrix products in place of gathers, removes only 2% of them.

    It uses XLA's default options. Lower LLVM optimisation levels save a fifth of the time to compile, but run
    several times slower.
    """

    def kernel(*operands: Array) -> list[Array]:
        return function(*operands)

    return jax.jit(kernel)


def block_counts(wanted: Any, devices: int, direction_axes: tuple[int, ...]) -> list[int]:
    """Return how many blocks to cut each batch axis into, so that no block can straddle two devices."""
    mesh = wanted.sharding.mesh
    is_known = mesh.explicit_axes and not mesh.auto_axes  # Otherwise XLA may shard any axis.
    return [
        1
        if axis in direction_axes or jax.export.is_symbolic_dim(size) or (is_known and not mesh_axis)
        else math.gcd(size, devices)
        for axis, (size, mesh_axis) in enumerate(zip(wanted.shape, wanted.sharding.spec, strict=True))
    ]


def in_blocks(spec: Spec, counts: list[int], max_rows: int, wanted: Array, *operands: Array) -> list[Array]:
    """Give each operand the axes (*blocks, directions, rows, ...), loop over the rows, and undo that.

    `counts` is the result of `block_counts`, and `max_rows` bounds a block's chunk, over all its directions.
    """
    batch, rank, direction_axes = wanted.shape, wanted.ndim, spec.direction_axes
    if 0 in batch:
        return [jnp.zeros(batch + result.shape, result.dtype) for result in spec.result_types]
    row_axes = [axis for axis in range(rank) if axis not in direction_axes]
    # Batch axis i is split into the axes 2i, of its blocks, and 2i + 1.
    order = [*range(0, 2 * rank, 2), *(2 * axis + 1 for axis in (*direction_axes, *row_axes))]
    blocks = [count for count in counts if count > 1]
    length = math.prod(batch[axis] // counts[axis] for axis in row_axes)

    def split(shape: Sequence[int]) -> list[int]:
        return [n for size, count in zip(shape, counts, strict=True) for n in (count, size // count)]

    def to_loop_layout(operand: Array, is_primal: bool) -> Array:
        shape = [1 if is_primal and axis in direction_axes else size for axis, size in enumerate(batch)]
        row_shape, directions = operand.shape[rank:], math.prod(shape[axis] for axis in direction_axes)
        operand = jnp.broadcast_to(operand, (*shape, *row_shape)).reshape(*split(shape), *row_shape)
        operand = operand.transpose(*order, *range(2 * rank, operand.ndim))
        return operand.reshape(*blocks, directions, length, *row_shape)

    def to_batch_layout(result: Array) -> Array:
        row_shape = result.shape[len(blocks) + 2 :]
        result = result.reshape(*(split(batch)[axis] for axis in order), *row_shape)
        result = result.transpose(*np.argsort(order).tolist(), *range(2 * rank, result.ndim))
        result = result.reshape(*batch, *row_shape)
        is_wanted = wanted[(..., *[None] * len(row_shape))]
        return jnp.where(is_wanted, result, jnp.zeros_like(result)) if spec.is_sparse else result

    # A primal that all rows share is never copied to the length of the batch.
    constants = {
        i: operand[(0,) * rank]
        for i, operand in enumerate(operands[: spec.primal_count])
        if operand.shape[:rank] == (1,) * rank
    }
    rows = {i: to_loop_layout(a, i < spec.primal_count) for i, a in enumerate(operands) if i not in constants}
    first_direction = tuple(slice(1 if axis in direction_axes else None) for axis in range(rank))
    directions = math.prod(batch[axis] for axis in direction_axes)
    if not jax.export.is_symbolic_dim(directions):
        max_rows = math.ceil(max_rows / directions)
    types = [
        jax.ShapeDtypeStruct((*blocks, directions, length, *row.shape), row.dtype)
        for row in spec.result_types
    ]
    is_wanted = to_loop_layout(wanted[first_direction], True)[..., 0, :]
    return list(
        map(to_batch_layout, _loop(spec, _even_chunk(length, max_rows), is_wanted, constants, rows, types))
    )


def _even_chunk(length: int, max_rows: int) -> int:
    """Return a chunk length of about `max_rows` or less that nearly divides `length`.

    From 8 on it is a multiple of 8, which fills whole SIMD vectors.
    """
    if jax.export.is_symbolic_dim(length):
        return jax.core.min_dim(length, max_rows)
    even = math.ceil(length / math.ceil(length / max_rows))
    return even if max_rows < 8 else min(length, 8 * math.ceil(even / 8))


def _on_chunk(spec: Spec, chunk: int, constants: dict[int, Array], rows: dict[int, Array]) -> list[Array]:
    """Call the kernel. The `rows` and the results have the axes (directions, chunk, ...).

    `constants` and `rows` hold the operands by their position. Constants are the same for all rows.
    """
    function = compiled(spec.function)
    shared_axes = [None if i in constants else 0 for i in range(spec.shared_count)]
    primals = [
        rows[i][0]
        if i in rows
        else jnp.broadcast_to(constants[i], (chunk, *constants[i].shape)[i < spec.shared_count :])
        for i in range(spec.primal_count)
    ]

    def call_on_one_row(*operands: Array) -> list[Array]:
        shared, row = operands[: spec.shared_count], operands[spec.shared_count :]
        return [result[0] for result in function(*shared, *(part[None] for part in row))]

    def call_with_direction(directions: list[Array]) -> list[Array]:
        operands = [*primals, *directions]
        if 0 not in shared_axes:
            return function(*operands)
        # Under `vmap`, what was shared differs by row.
        return jax.vmap(call_on_one_row, (*shared_axes, *[0] * (len(operands) - spec.shared_count)))(
            *operands
        )

    directions = [rows[i] for i in sorted(rows) if i >= spec.primal_count]
    if spec.direction_axes:
        return jax.vmap(call_with_direction)(directions)
    return [result[None] for result in call_with_direction([direction[0] for direction in directions])]


def _loop(
    spec: Spec,
    chunk: int,
    wanted: Array,
    constants: dict[int, Array],
    rows: dict[int, Array],
    types: list[Any],
) -> list[Array]:
    """Work through the rows of all blocks in step. `wanted` has the axes (*blocks, rows)."""
    *blocks, length = wanted.shape

    def fill(start: Array, order: Array, rows: dict[int, Array], results: list[Array]) -> list[Array]:
        """Do one chunk of one block. At the end a slice is moved back to fit, so some rows are done twice."""
        if spec.is_sparse:
            chosen = lax.dynamic_slice_in_dim(order, start, chunk)
            taken = {i: part.at[:, chosen].get(mode="promise_in_bounds") for i, part in rows.items()}
        else:
            taken = {i: lax.dynamic_slice_in_dim(part, start, chunk, 1) for i, part in rows.items()}
        # XLA workaround (jaxlib 0.10 to 0.12): the indexing would be copied into each loop that reads a row.
        taken = {i: materialise(part) if is_float(part) and chunk != 1 else part for i, part in taken.items()}
        pairs = zip(results, _on_chunk(spec, chunk, constants, taken), strict=True)
        if spec.is_sparse:
            return [a.at[:, chosen].set(b, unique_indices=True, mode="promise_in_bounds") for a, b in pairs]
        return [lax.dynamic_update_slice_in_dim(a, b, start, 1) for a, b in pairs]

    fill_blocks = fill
    for _ in blocks:
        fill_blocks = jax.vmap(fill_blocks, (None, 0, 0, 0))

    order, stop = lax.broadcasted_iota(np.int32, wanted.shape, len(blocks)), jnp.asarray(length, np.int32)
    if spec.is_sparse:
        # Subtracting the length makes the index of a wanted row negative, so it sorts first and still points
        # to the same row. On a mesh, the greatest count of wanted rows takes one all-reduce.
        order, stop = order - stop * wanted, wanted.sum(axis=-1, dtype=np.int32).max()
        order = lax.cond(stop > 0, partial(jnp.sort, stable=False), lambda order: order, order)
    results = [jnp.zeros(result.shape, result.dtype) for result in types]
    if chunk == length and not spec.is_sparse:
        return fill_blocks(jnp.int32(0), order, rows, results)

    def advance(state: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        start, results = state
        # XLA workaround (jaxlib 0.12.1): without `on_all_threads` the loop would run on one thread.
        return on_all_threads(start + chunk), fill_blocks(start, order, rows, results)

    return lax.while_loop(lambda state: state[0] < stop, advance, (jnp.int32(0), results))[1]
