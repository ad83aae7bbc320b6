"""Tools for code that works on a batch of rows in place, without the primitive of `rows`."""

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


# Evaluated without the arrays, the zeros would not know their devices.
@partial(jax.jit, static_argnums=0, keep_unused=True)
def no_rows(rank: int, arrays: Any) -> Array:
    """Return False for each row. Its shape and sharding are those of a result of all the `arrays`."""
    firsts = (leaf[(..., *[0] * (leaf.ndim - rank))] for leaf in jax.tree.leaves(arrays))
    return reduce(or_, (jnp.zeros_like(first, bool) for first in firsts))


def with_auto_sharding(function: Callable[..., Any], rank: int, *rows: Any) -> Any:
    """Call a function of rows whose gathers have no rule on an explicit mesh, and let XLA shard its work."""
    with mesh_of(rows):
        batch = jax.typeof(no_rows(rank, rows))
        if not (axes := batch.sharding.mesh.explicit_axes):
            return function(*rows)

        def for_each_row(*rows: Any) -> Any:
            return jax.tree.map(lambda a: jnp.broadcast_to(a, batch.shape + a.shape[rank:]), function(*rows))

        return jax.sharding.auto_axes(for_each_row, axes=axes, out_sharding=batch.sharding)(*rows)


@custom_vmap
def in_every_row(condition: Array) -> Array:
    """Return a scalar condition, which under `vmap` must hold in all the batch. So a `cond` stays one."""
    return condition


in_every_row.def_vmap(lambda _, __, conditions: (in_every_row(conditions.all()), False))


def batched_map(function: Callable[..., Any], most: int, rank: int, *arguments: Any) -> Any:
    """Map `function` over the first `rank` axes of the arguments, which broadcast, `most` rows at a time.

    That bounds the memory, in reverse mode too, and the rows that wait for a slow one. Sharded rows stay in
    place, and go all at once.
    """
    leaves, structure = jax.tree.flatten(arguments)
    batch = jnp.broadcast_shapes(*(leaf.shape[:rank] for leaf in leaves))
    count, places = math.prod(batch), [i for i, leaf in enumerate(leaves) if leaf.shape[:rank] != (1,) * rank]

    def of_row(*parts: Array) -> Any:
        given = dict(zip(places, parts, strict=True))
        row = [given[i] if i in given else leaf[(0,) * rank] for i, leaf in enumerate(leaves)]
        return function(*jax.tree.unflatten(structure, row))

    if not places:
        return jax.tree.map(lambda result: result[(None,) * rank], of_row())
    rows = [jnp.broadcast_to(leaves[i], batch + leaves[i].shape[rank:]) for i in places]
    is_sharded = any(jax.typeof(row).sharding.mesh.auto_axes for row in rows)
    if is_sharded or jax.export.is_symbolic_dim(count) or count <= most:
        return over_batch(of_row, rank)(*rows)

    turns = math.ceil(count / most)
    numbers = np.arange(turns * math.ceil(count / turns), dtype=np.int32).reshape(turns, -1) % count
    chunks = [row.reshape(count, *row.shape[rank:])[numbers] for row in rows]
    results = lax.map(jax.checkpoint(lambda chunk: jax.vmap(of_row)(*chunk)), chunks)
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:count].reshape(batch + a.shape[2:]), results)
