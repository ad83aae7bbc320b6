"""Running a costly function on just the rows of a batch that need it, under any transformation."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jax_bvn._numerics.arrays import over_batch
from jax_bvn._numerics.fusion import stored
from jax_bvn._numerics.rules import custom_jvp


class RowFunction(NamedTuple):
    """A function from a matrix of rows, and what they all share, to a matrix of their results."""

    call: Callable[[Array, Any], Array]
    width: int  # of a row of results
    chunk: int  # The rows of one call: enough to outweigh its overhead, since a single row pays for them all.


def _block_counts(wanted: Array) -> list[int]:
    """Return how many blocks to cut each axis into, so that none can straddle two devices."""
    devices = jax.typeof(wanted).sharding.mesh.size or jax.device_count()
    return [1 if jax.export.is_symbolic_dim(size) else math.gcd(size, devices) for size in wanted.shape]


def _even_chunk(length: int, most: int) -> int:
    """Return a chunk of about `most` rows at most, which fills whole vectors and nearly divides `length`."""
    if jax.export.is_symbolic_dim(length):
        return jax.core.min_dim(length, most)
    return min(length, 8 * math.ceil(length / math.ceil(length / most) / 8))


def _in_chunks(function: RowFunction, wanted: Array, rows: Array, shared: Any) -> Array:
    """Have each block sort its wanted rows to the front, and work through them a chunk at a time."""
    counts, rank = _block_counts(wanted), wanted.ndim
    cut = [n for size, count in zip(wanted.shape, counts, strict=True) for n in (count, size // count)]
    axes, length = [*range(0, 2 * rank, 2), *range(1, 2 * rank, 2), 2 * rank], math.prod(cut[1::2])
    blocks = [count for count in counts if count > 1]
    chunk = _even_chunk(length, math.ceil(function.chunk / math.prod(blocks)))

    def in_blocks(array: Array) -> Array:
        return array.reshape(*cut, -1).transpose(axes).reshape(*blocks, length, -1)

    is_wanted, given = in_blocks(wanted)[..., 0], in_blocks(rows)
    places = jnp.arange(length, dtype=jnp.int32)[(None,) * len(blocks)]
    order = jnp.sort(places - length * is_wanted.astype(jnp.int32), stable=False)  # Negative indices wrap.

    def fill(chosen: Array, own: Array, results: Array) -> Array:
        found = function.call(stored(own.at[chosen].get(mode="promise_in_bounds")), shared)
        return results.at[chosen].set(found, unique_indices=True, mode="promise_in_bounds")

    fill_all = fill
    for _ in blocks:
        fill_all = jax.vmap(fill_all)

    def advance(state: tuple[Array, Array]) -> tuple[Array, Array]:
        start, results = state
        return start + chunk, fill_all(lax.dynamic_slice_in_dim(order, start, chunk, -1), given, results)

    most = is_wanted.sum(axis=-1, dtype=jnp.int32).max()
    empty = jnp.zeros_like(given[..., :1]) + jnp.zeros(function.width, rows.dtype)[(None,) * is_wanted.ndim]
    _, results = lax.while_loop(lambda state: state[0] < most, advance, (jnp.zeros_like(most), empty))
    return results.reshape(*counts, *cut[1::2], -1).transpose(np.argsort(axes)).reshape(*wanted.shape, -1)


@partial(custom_jvp, nondiff_argnums=(0,))
def on_rows(function: RowFunction, wanted: Array, rows: Array, shared: Any) -> Array:
    """Return the results of the `wanted` rows. Those of the others are to be ignored.

    The last axis holds a row, and there is no derivative in what is `shared`. Sharded rows stay in place, at
    the cost of one all-reduce of a count.
    """

    def plain(wanted: Array, rows: Array, shared: Any) -> Array:
        if 0 in wanted.shape:
            return jnp.zeros((*wanted.shape, function.width), rows.dtype)
        run, sharding = partial(_in_chunks, function), jax.typeof(wanted).sharding
        if any(sharding.spec):  # Explicit axes have no rule for these reshapes and gathers.
            run = jax.sharding.auto_axes(run, axes=sharding.mesh.explicit_axes, out_sharding=sharding)
        return run(wanted, rows, shared)

    gathering = custom_vmap(plain)

    @gathering.def_vmap
    def as_one_batch(_: int, is_mapped: list[Any], *arguments: Any) -> tuple[Array, bool]:
        if all(is_mapped[:2]) and not any(jax.tree.leaves(is_mapped[2])):
            return gathering(*arguments), True
        return jax.vmap(plain, jax.tree.map(lambda own: 0 if own else None, tuple(is_mapped)))(
            *arguments
        ), True

    return gathering(wanted, rows, shared)


@on_rows.defjvp
def _rule(function: RowFunction, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """A loop of unknown length has no reverse mode, so it returns each row's Jacobian with its results."""
    (wanted, rows, _), width = primals, function.width
    size = rows.shape[-1]

    def with_jacobian(chunk: Array, shared: Any) -> Array:
        def moved(step: Array) -> tuple[Array, Array]:
            results = function.call(chunk + step[None], shared)
            return results, results

        jacobian, results = jax.jacfwd(moved, has_aux=True)(jnp.zeros_like(chunk[0]))
        return jnp.concatenate([results, jacobian.reshape(chunk.shape[0], -1)], axis=-1)

    both = on_rows(RowFunction(jax.jit(with_jacobian), width * (1 + size), function.chunk), *primals)
    jacobian = jnp.where(wanted[..., None], both[..., width:], 0).reshape(*wanted.shape, width, size)
    return both[..., :width], (jacobian * tangents[1][..., None, :]).sum(axis=-1)


def each_row(
    function: Callable[[Any, Any], Any],
    like: Callable[[Any, Any], Any],
    wanted: Array,
    rows: Any,
    shared: Any,
) -> Any:
    """Do `on_rows` for trees of arrays, one row at a time. The results of the other rows are 0.

    `like` takes the same arguments as the function, and cheaply returns results of the same shapes.
    """
    one = jax.tree.map(lambda part: np.zeros(part.shape[wanted.ndim :], part.dtype), rows)
    results = jax.eval_shape(like, one, shared)

    def packed(tree: Any, batch: tuple[int, ...]) -> Array:
        leaves = jax.tree.leaves(tree)
        return jnp.concatenate([a.reshape(*batch, math.prod(a.shape[len(batch) :])) for a in leaves], axis=-1)

    def unpacked(flat: Array, model: Any) -> Any:
        leaves, structure = jax.tree.flatten(model)
        parts = jnp.split(flat, np.cumsum([leaf.size for leaf in leaves])[:-1], axis=-1)
        pairs = zip(parts, leaves, strict=True)
        return jax.tree.unflatten(structure, [a.reshape((*flat.shape[:-1], *b.shape)) for a, b in pairs])

    def of_chunk(chunk: Array, shared: Any) -> Array:
        return lax.map(lambda row: packed(function(unpacked(row, one), shared), ()), chunk)

    width = sum(leaf.size for leaf in jax.tree.leaves(results))
    found = on_rows(RowFunction(jax.jit(of_chunk), width, 1), wanted, packed(rows, wanted.shape), shared)
    return unpacked(jnp.where(wanted[..., None], found, 0), results)


def in_turn(function: Callable[..., Any], most: int, rank: int, *arguments: Any) -> Any:
    """Map `function` over the first `rank` axes of the arguments, which broadcast, `most` rows at a time.

    That bounds the memory, in reverse mode too, and the rows that wait for a slow one.
    """
    leaves, structure = jax.tree.flatten(arguments)
    batch = jnp.broadcast_shapes(*(leaf.shape[:rank] for leaf in leaves))
    count, places = math.prod(batch), [i for i, leaf in enumerate(leaves) if leaf.shape[:rank] != (1,) * rank]

    def of_row(*own: Array) -> Any:
        given = dict(zip(places, own, strict=True))
        row = [given[i] if i in given else leaf[(0,) * rank] for i, leaf in enumerate(leaves)]
        return function(*jax.tree.unflatten(structure, row))

    if not places:
        return jax.tree.map(lambda result: result[(None,) * rank], of_row())
    rows = [jnp.broadcast_to(leaves[i], batch + leaves[i].shape[rank:]) for i in places]
    is_sharded = any(any(jax.typeof(row).sharding.spec) for row in rows)
    if is_sharded or jax.export.is_symbolic_dim(count) or count <= most:
        return over_batch(of_row, rank)(*rows)

    turns = math.ceil(count / most)
    numbers = np.arange(turns * math.ceil(count / turns), dtype=np.int32).reshape(turns, -1) % count
    chunks = [row.reshape(count, *row.shape[rank:])[numbers] for row in rows]
    results = lax.map(jax.checkpoint(lambda chunk: jax.vmap(of_row)(*chunk)), chunks)
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:count].reshape(batch + a.shape[2:]), results)
