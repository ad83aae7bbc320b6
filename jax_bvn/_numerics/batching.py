"""Fix where `vmap` puts the batch axis of a result.

JAX batches a `custom_jvp` function and its rule separately, and takes for granted that the two agree on which
results have a batch axis, and where. If they do not, a derivative taken around `vmap` is summed over the
wrong axis or transposed, often without an error. `batched_like` makes them agree.
"""

from typing import Any

import jax
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

# The identity in its first operand. `custom_vmap` could do this too, but it traces a function for every call.
_batched_like = Primitive("batched_like")
_batched_like.def_impl(lambda value, *_: value)
_batched_like.def_abstract_eval(lambda value, *_: value)
mlir.register_lowering(_batched_like, lambda _, value, *__: [value])
ad.primitive_jvps[_batched_like] = lambda primals, tangents: (_batched_like.bind(*primals), tangents[0])


def _batch_in_front(
    axis: Any, operands: list[Array], batch_axes: list[int | None]
) -> tuple[Array, int | None]:
    value, *others = operands
    if all(batch_axis is None for batch_axis in batch_axes):
        return _batched_like.bind(*operands), None
    value = batching.bdim_at_front(value, batch_axes[0], axis.size, mesh_axis=axis.explicit_mesh_axis)
    return _batched_like.bind(value, *others), 0  # Bound again, for the next `vmap` out.


batching.fancy_primitive_batchers[_batched_like] = _batch_in_front


def batched_like(results: Any, arguments: Any) -> Any:
    """Return `results`. Under a `vmap` of any of the `arguments`, each has its batch axis in front."""
    leaves = jax.tree.leaves(arguments)
    return jax.tree.map(lambda result: _batched_like.bind(result, *leaves), results)
