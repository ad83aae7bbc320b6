"""Helpers for batches of rows that use only ordinary JAX operations, unlike the primitive in `rows`.

A function's `rank` is the number of batch axes, which come first in every array and broadcast.
"""

import math
from collections.abc import Callable
from functools import partial, reduce
from operator import or_
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jax_bvn._numerics.arrays import mesh_of, over_batch


# JAX workaround: `jit` would drop the arrays as unused, and the result would not be on their devices.
@partial(jax.jit, static_argnums=0, keep_unused=True)
def no_rows(rank: int, arrays: Any) -> Array:
    """Return False for each row. Its shape and sharding are those of a result of all the `arrays`."""
    firsts = (leaf[(..., *[0] * (leaf.ndim - rank))] for leaf in jax.tree.leaves(arrays))
    return reduce(or_, (jnp.zeros_like(first, bool) for first in firsts))


def with_auto_sharding(function: Callable[..., Any], rank: int, *rows: Any) -> Any:
    """Call a function of rows in auto sharding mode, and shard its results like the batch.

    JAX workaround: gathers have no sharding rule on an explicit mesh, so XLA is left to shard them.
    """
    with mesh_of(rows):
        batch = jax.typeof(no_rows(rank, rows))
        if not (axes := batch.sharding.mesh.explicit_axes):
            return function(*rows)

        def for_each_row(*rows: Any) -> Any:
            return jax.tree.map(lambda a: jnp.broadcast_to(a, batch.shape + a.shape[rank:]), function(*rows))

        return jax.sharding.auto_axes(for_each_row, axes=axes, out_sharding=batch.sharding)(*rows)


@custom_vmap
def in_every_row(condition: Array) -> Array:
    """Return a scalar condition, which under `vmap` becomes one scalar: whether it holds in all the batch.

    `vmap` turns a `cond` with a batched predicate into a `select` that runs both branches. This prevents
    that.
    """
    return condition


in_every_row.def_vmap(lambda _, __, conditions: (in_every_row(conditions.all()), False))


def batched_map(function: Callable[..., Any], max_rows: int, rank: int, *arguments: Any) -> Any:
    """Map `function` over the first `rank` axes of the arguments, which broadcast, `max_rows` at a time.

    That bounds the memory, in reverse mode too, and the number of rows that wait for a slow one. Rows that
    are sharded stay in place, and are all mapped at once.
    """
    leaves, structure = jax.tree.flatten(arguments)
    batch = jnp.broadcast_shapes(*(leaf.shape[:rank] for leaf in leaves))
    count, batched_indices = (
        math.prod(batch),
        [i for i, leaf in enumerate(leaves) if leaf.shape[:rank] != (1,) * rank],
    )

    def apply_to_row(*parts: Array) -> Any:
        given = dict(zip(batched_indices, parts, strict=True))
        row = [given[i] if i in given else leaf[(0,) * rank] for i, leaf in enumerate(leaves)]
        return function(*jax.tree.unflatten(structure, row))

    if not batched_indices:
        return jax.tree.map(lambda result: result[(None,) * rank], apply_to_row())
    rows = [jnp.broadcast_to(leaves[i], batch + leaves[i].shape[rank:]) for i in batched_indices]
    is_sharded = any(jax.typeof(row).sharding.mesh.auto_axes for row in rows)
    if is_sharded or jax.export.is_symbolic_dim(count) or count <= max_rows:
        return over_batch(apply_to_row, rank)(*rows)

    chunk_count = math.ceil(count / max_rows)
    # The chunks have equal lengths. The last is filled up with the first rows again.
    row_indices = (
        np.arange(chunk_count * math.ceil(count / chunk_count), dtype=np.int32).reshape(chunk_count, -1)
        % count
    )
    chunks = [row.reshape(count, *row.shape[rank:])[row_indices] for row in rows]
    results = lax.map(jax.checkpoint(lambda chunk: jax.vmap(apply_to_row)(*chunk)), chunks)
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:count].reshape(batch + a.shape[2:]), results)
