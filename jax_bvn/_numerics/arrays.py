"""Turning what a caller passes into floating-point arrays that broadcast together, and helpers for those."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial, reduce, wraps
from operator import add
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing
from jax import Array, lax

# JAX's own `ArrayLike` leaves out lists and Series, which `as_operand` takes.
ArrayLike: TypeAlias = jax.typing.ArrayLike | numpy.typing.ArrayLike | Sequence[Any]


def as_operand(value: Any) -> Any:
    """Return `value` in a form that `jit` takes as one array, with no integers to wrap to 32 bits."""
    if isinstance(value, jax.Array | float):
        return value
    if isinstance(value, int):
        return float(value)
    if isinstance(value, list | tuple) and any(
        isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value)
    ):
        return jnp.asarray(jax.tree.map(as_operand, value))
    array = np.asarray(value)
    if np.ma.isMaskedArray(value) and value.mask.any():
        array = np.where(value.mask, np.nan, array)
    elif array.dtype == object and hasattr(value, "isna"):  # pandas' NA
        array = np.where(value.isna(), np.nan, array)
    if array.dtype == object and array.size and all(isinstance(item, int | float) for item in array.flat):
        return array.astype(float)  # Integers beyond 64 bits.
    if array.dtype.kind not in "biufc" and not jnp.issubdtype(array.dtype, np.floating):
        raise TypeError(
            f"jax_bvn takes real arguments, but got {type(value).__name__}. Convert it to floats."
        )
    is_narrowed = array.dtype.kind in "iu" and jax.dtypes.canonicalize_dtype(array.dtype) != array.dtype
    return array.astype(float) if is_narrowed else array


def float_dtype(*values: Any) -> np.dtype:
    """Return the dtype to compute in: the common one, at least float32, or JAX's default for integers."""
    with jax.numpy_dtype_promotion("standard"):
        dtype = jnp.result_type(*values, float)
    if jnp.issubdtype(dtype, jnp.complexfloating):
        raise TypeError(
            f"jax_bvn takes real arguments, but got {dtype}. Pass the real part if that is meant."
        )
    return dtype if dtype.itemsize >= 4 else np.dtype("float32")


def promote(*values: Any) -> list[Array]:
    """Give all values one float dtype and one rank.

    Axes of length 1 are left so, which lets work on a shared correlation be done once.
    """
    dtype = float_dtype(*values)
    arrays = [jnp.asarray(value, dtype) for value in values]
    rank = len(jnp.broadcast_shapes(*(array.shape for array in arrays)))
    return [lax.expand_dims(array, range(rank - array.ndim)) for array in arrays]


def sample_shape(
    shape: int | tuple[int, ...] | None, name: str, parameter_shape: tuple[int, ...]
) -> tuple[int, ...]:
    """Return the shape of a random draw, to which the shape of the parameter `name` must broadcast."""
    shape = parameter_shape if shape is None else tuple(np.atleast_1d(shape).tolist())
    if jnp.broadcast_shapes(shape, parameter_shape) != shape:
        raise ValueError(
            f"{name} has shape {parameter_shape}, which does not fit in shape={shape}. Add its axes."
        )
    return shape


def zeros_like_all(first: Array, *others: Array) -> Array:
    """Return zeros that are shaped and sharded like a result of all the arrays, as a loop carry must be."""
    return sum(map(jnp.zeros_like, others), jnp.zeros_like(first))


def row_sums(array: Array, axis: int = -1) -> Array:
    """Sum over the axis of the variables.

    XLA workaround (jaxlib 0.10 to 0.12): it is slow to reduce a short axis, and first stores the terms.
    """
    return reduce(add, jnp.unstack(array, axis=axis)) if array.shape[axis] <= 16 else array.sum(axis=axis)


def select(condition: Array, first: Any, second: Any) -> Any:
    """Apply `jnp.where` to each pair of leaves of two pytrees."""
    return jax.tree.map(partial(jnp.where, condition), first, second)


def negate_where(condition: Array, value: Array) -> Array:
    return jnp.where(condition, -value, value)


def infinity(is_positive: Array, like: Array) -> Array:
    """Return ±inf in the dtype of `like`. A choice between two Python floats might be made in float64."""
    return jnp.where(is_positive, like.dtype.type(np.inf), like.dtype.type(-np.inf))


def stacked(*trees: Any) -> Any:
    """Stack the broadcast leaves of trees on a new first axis, so that a kernel is compiled once for all."""
    return jax.tree.map(lambda *parts: jnp.stack(jnp.broadcast_arrays(*parts)), *trees)


def unstacked(tree: Any) -> list[Any]:
    """Undo `stacked`."""
    leaves, structure = jax.tree.flatten(tree)
    return [jax.tree.unflatten(structure, parts) for parts in zip(*map(jnp.unstack, leaves), strict=True)]


def over_batch(function: Callable[..., Any], rank: int) -> Callable[..., Any]:
    """Map `function` over the first `rank` axes of its arguments."""
    return over_batch(jax.vmap(function), rank - 1) if rank else function


def mesh_of(arrays: Any) -> AbstractContextManager[Any]:
    """Set the explicit mesh that traced `arrays` are on, in case the caller has not.

    Constants would otherwise be on no mesh, and `vmap` over a sharded axis could not give them that axis.
    """
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(arrays) if isinstance(leaf, Array))
    mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    return nullcontext() if mesh is None else jax.sharding.use_abstract_mesh(mesh)


def elementwise(kernel: Callable[..., Array]) -> Callable[..., Array]:
    """Wrap a kernel on promoted arrays as a compiled function of anything array-like."""

    @jax.jit
    @wraps(kernel, updated=())
    def compiled(*values: Any) -> Array:
        with mesh_of(values):
            return kernel(*promote(*values))

    def call(*values: Any) -> Array:
        with np.errstate(over="ignore"):  # 1e300 becomes inf in float32, which gives the same result.
            return compiled(*map(as_operand, values))

    return call


def nan_unless(valid: Array, value: Array) -> Array:
    """Make `value` NaN where not `valid`. It multiplies by NaN, so the derivatives are NaN there too."""
    # The NaN is 0·inf, since a NaN constant would trip `jax_debug_nans` on any input.
    return value * (1 + 0 * jnp.where(valid, jnp.zeros_like(value), jnp.inf))
