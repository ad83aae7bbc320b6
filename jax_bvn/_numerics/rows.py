"""`map_rows`: a costly kernel applied to the rows of a batch, or to some of them, a chunk at a time.

It is a JAX primitive, whose kernel is traced only when the program is lowered. That has three effects.

- The kernel sees plain arrays with one batch axis. It never meets a mesh or `shard_map`.
- `vmap` only adds a batch axis, so rows that do not need the kernel still skip it.
- A call whose result goes unused, such as the value inside a `custom_jvp` under `grad`, is never traced.

`row_loop` has the program that it is lowered to. The operands are `wanted`, the shared arrays, the rows, and
then any directions (tangents or cotangents). All have the same number of batch axes in front. `wanted` has
the shape and the sharding of the whole batch.
"""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jax_bvn._numerics import eager
from jax_bvn._numerics.batches import no_rows
from jax_bvn._numerics.row_loop import Chunks, Spec, block_counts, compiled, in_blocks, is_float


class Kernel(NamedTuple):
    """A function for `map_rows`, which calls it as `function(*settings, *rows, *directions, *shared)`.

    Rows and directions have one leading axis, for the rows of a chunk. The settings are static.
    """

    function: Callable[..., Any]
    settings: tuple[Hashable, ...]
    chunks: Chunks


def map_rows(
    kernel: Kernel,
    rank: int,
    rows: tuple[Any, ...],
    result_types: Any,
    *,
    shared: tuple[Any, ...] = (),
    directions: tuple[Any, ...] = (),
    where: Array | None = None,
) -> Any:
    """Return the kernel's results for each row. Given `where`, other rows are skipped, and their results are
    0.

    The `rows` are trees of arrays with `rank` batch axes in front, which broadcast. `result_types` is a tree
    of `ShapeDtypeStruct` for the results of one row. `directions` are like rows, but under a `vmap` over them
    alone, as in a Hessian, the work on the rows is done once. `shared` arrays have no batch axes and no
    derivatives.
    """
    leaves, structure = jax.tree.flatten((shared, rows, directions))
    types, result_structure = jax.tree.flatten(result_types)
    spec = Spec(
        _Flat(kernel, structure),
        kernel.chunks,
        tuple(types),
        shared_count=len(jax.tree.leaves(shared)),
        primal_count=len(jax.tree.leaves((shared, rows))),
        is_sparse=where is not None,
    )
    evaluate = partial(_evaluate, spec, rank)
    # Under `grad` outside `jit`, a derivative rule has concrete JAX arrays.
    is_concrete = eager.namespace(leaves[spec.shared_count :]) is jnp and eager.is_concrete((leaves, where))
    results = eager.on_host(evaluate, where, leaves) if is_concrete else evaluate(where, leaves)
    return jax.tree.unflatten(result_structure, results)


def row_type(like: Any, *shape: int) -> Any:
    """Return the `ShapeDtypeStruct` of one row's result, with the dtype of `like`."""
    return jax.ShapeDtypeStruct(shape, np.dtype(like) if isinstance(like, type) else like.dtype)


@dataclass(frozen=True)
class _Flat:
    """A kernel as a function from arrays to a list of arrays. It is hashable, so its traces are cached."""

    kernel: Kernel
    structure: Any

    def __call__(self, *operands: Array) -> list[Array]:
        shared, rows, directions = jax.tree.unflatten(self.structure, operands)
        if self.kernel.chunks.shares_matrices:
            length = jax.tree.leaves(rows)[0].shape[0]
            rows = jax.tree.map(lambda part: jnp.broadcast_to(part, (length, *part.shape[1:])), rows)
        return jax.tree.leaves(self.kernel.function(*self.kernel.settings, *rows, *directions, *shared))


@dataclass(frozen=True)
class _Derivative:
    """The JVP or VJP of a flat kernel with respect to the operands whose indices are in `wrt`.

    It takes the kernel's `arity` operands, and then the tangents or cotangents.
    """

    function: Callable[..., list[Array]]
    arity: int
    wrt: tuple[int, ...]
    is_reverse: bool

    def __call__(self, *operands: Array) -> list[Array]:
        primals, directions = operands[: self.arity], list(operands[self.arity :])

        def as_function_of(values: list[Array]) -> list[Array]:
            updated = dict(enumerate(primals)) | dict(zip(self.wrt, values, strict=True))
            return list(filter(is_float, compiled(self.function)(*updated.values())))

        point = [primals[i] for i in self.wrt]
        if self.is_reverse:
            return jax.vjp(as_function_of, point)[1](directions)[0]
        return jax.jvp(as_function_of, (point,), (directions,))[1]


@contextmanager
def _kernel_settings(operands: Sequence[Any]) -> Iterator[None]:
    """Set JAX's configuration for tracing a kernel, which happens after the caller's contexts have closed.

    Float64 is enabled if an operand has that dtype.
    """
    is_x64 = jax.enable_x64.value or any(operand.dtype == np.float64 for operand in operands)
    with jax.enable_x64(is_x64), jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def _evaluate(spec: Spec, rank: int, where: Any, leaves: list[Any]) -> list[Any]:
    """Bind the primitive, or if the rows are NumPy arrays, loop over their chunks in Python."""
    shared, rows = leaves[: spec.shared_count], leaves[spec.shared_count :]
    if not eager.is_on_host((rows, where), shared):
        shared = [jnp.asarray(leaf)[(None,) * rank] for leaf in shared]
        nothing = no_rows(rank, (shared, rows))
        wanted = ~nothing if where is None else nothing | where
        return _map_rows.bind(wanted, *shared, *map(jnp.asarray, rows), spec=spec)

    batch = np.broadcast_shapes(np.shape(where), *(leaf.shape[:rank] for leaf in rows))
    wanted = np.broadcast_to(True if where is None else where, batch)
    results = [np.zeros(batch + result.shape, result.dtype) for result in spec.result_types]
    if wanted.any():  # Otherwise the kernel is never compiled.
        function, (*_, lengths, shares_matrices) = partial(compiled(spec.function), *shared), spec.chunks
        with _kernel_settings(leaves):
            eager.by_wanted_rows(function, lengths, rows, wanted, results, shares_matrices=shares_matrices)
    return results


# The rules of the primitive.

_map_rows = Primitive("map_rows")
_map_rows.multiple_results = True


def _zeros_for(wanted: Array, row: Any) -> Array:
    """Return zeros with the batch axes and the sharding of `wanted`, and the type of one `row`."""
    batch = jnp.zeros_like(wanted, row.dtype)[(..., *[None] * len(row.shape))]
    return batch + np.zeros(row.shape, row.dtype)[(None,) * wanted.ndim]


@partial(jax.jit, static_argnums=0)
def _in_one_program(spec: Spec, *operands: Array) -> list[Array]:
    return _map_rows.bind(*operands, spec=spec)


@_map_rows.def_impl
def _run_now(wanted: Array, *operands: Array, spec: Spec) -> list[Array]:
    """Evaluate the primitive on concrete JAX arrays. If no row is wanted, the kernel is not compiled."""
    with jax.transfer_guard("allow"), jax.disable_jit(False):
        if spec.is_sparse and not wanted.any():
            return [_zeros_for(jnp.asarray(wanted), result) for result in spec.result_types]
        return _in_one_program(spec, wanted, *operands)


@_map_rows.def_abstract_eval
def _result_types(wanted: Any, *_: Any, spec: Spec) -> list[Any]:
    def of_result(row: jax.ShapeDtypeStruct) -> Any:
        sharding = wanted.sharding.update(spec=jax.P(*wanted.sharding.spec, *[None] * row.ndim))
        return wanted.update(shape=wanted.shape + row.shape, dtype=row.dtype, sharding=sharding)

    return list(map(of_result, spec.result_types))


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], *, spec: Spec) -> tuple[list[Array], list[Any]]:
    """The JVP of a map is a second map, of the kernel's JVP."""
    (wanted, *operands), tangents = primals, tangents[1:]
    results = _map_rows.bind(*primals, spec=spec)
    wrt = tuple(
        i
        for i in range(spec.shared_count, len(operands))
        if is_float(operands[i]) and not isinstance(tangents[i], ad.Zero)
    )
    derivative = replace(
        spec,
        function=_Derivative(spec.function, len(operands), wrt, is_reverse=False),
        result_types=tuple(filter(is_float, spec.result_types)),
    )
    # Broadcast each tangent to all rows. Transposing that adds up the cotangents of the rows.
    directions = [
        tangents[i] + _zeros_for(wanted, row_type(operands[i], *operands[i].shape[wanted.ndim :]))
        for i in wrt
    ]
    result_tangents = iter(_map_rows.bind(*primals, *directions, spec=derivative) if wrt else ())
    return results, [
        next(result_tangents) if wrt and is_float(result) else ad.Zero(jax.typeof(result).to_tangent_aval())
        for result in results
    ]


def _transpose(cotangents: Sequence[Any], wanted: Array, *operands: Any, spec: Spec) -> list[Any]:
    """Only the maps that `_jvp` makes are linear. A JVP and a VJP are each other's transposes."""
    derivative = spec.function
    assert isinstance(derivative, _Derivative)
    primals, directions = operands[: derivative.arity], operands[derivative.arity :]
    types = [part.aval if ad.is_undefined_primal(part) else part for part in directions]
    transposed = replace(
        spec,
        function=replace(derivative, is_reverse=not derivative.is_reverse),
        result_types=tuple(row_type(part, *part.shape[wanted.ndim :]) for part in types),
    )
    results = _map_rows.bind(wanted, *primals, *map(ad.instantiate_zeros, cotangents), spec=transposed)
    pairs = zip(results, directions, strict=True)
    return [None] * (1 + len(primals)) + [a if ad.is_undefined_primal(b) else None for a, b in pairs]


def _add_batch_axis(
    axis: Any, operands: Sequence[Array], batch_axes: Sequence[int | None], *, spec: Spec
) -> tuple[list[Array], list[int | None]]:
    """The rule for `vmap`: put the new axis in front of the batch axes.

    A primal that is not mapped gets length 1 there. If only directions are mapped, the axis is recorded in
    `direction_axes`, unless it is explicitly sharded.
    """
    if all(batch_axis is None for batch_axis in batch_axes):
        return _map_rows.bind(*operands, spec=spec), [None] * len(spec.result_types)
    in_front = partial(batching.bdim_at_front, size=axis.size, mesh_axis=axis.explicit_mesh_axis)
    operands = [
        operand[None] if batch_axis is None and 0 < i <= spec.primal_count else in_front(operand, batch_axis)
        for i, (operand, batch_axis) in enumerate(zip(operands, batch_axes, strict=True))
    ]
    direction_axes = tuple(old + 1 for old in spec.direction_axes)
    if all(batch_axis is None for batch_axis in batch_axes[: 1 + spec.primal_count]):
        direction_axes = direction_axes if axis.explicit_mesh_axis else (0, *direction_axes)
    results = _map_rows.bind(*operands, spec=replace(spec, direction_axes=direction_axes))
    return results, [0] * len(results)


def _lower(platform: str, context: mlir.LoweringRuleContext, *operands: Any, spec: Spec) -> Any:
    """Lower to the loop of `row_loop`. Only now is it known how many devices the program runs on.

    Under `shard_map` each device has only its local rows.
    """
    wanted, devices = context.avals_in[0], getattr(context.module_context.axis_context, "num_devices", 1)
    blocks = block_counts(wanted, devices, spec.direction_axes)
    rows_per_block = math.ceil(getattr(spec.chunks, platform) / max(math.prod(blocks) // devices, 1))
    plain = [jax.core.ShapedArray(aval.shape, aval.dtype) for aval in context.avals_in]  # type: ignore[attr-defined]
    with _kernel_settings(plain), jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
        lower = mlir.lower_fun(partial(in_blocks, spec, blocks, rows_per_block))
        return lower(context.replace(avals_in=plain), *operands)


ad.primitive_jvps[_map_rows] = _jvp
ad.primitive_transposes[_map_rows] = _transpose
batching.fancy_primitive_batchers[_map_rows] = _add_batch_axis
mlir.register_lowering(_map_rows, partial(_lower, "cpu"), platform="cpu")
mlir.register_lowering(_map_rows, partial(_lower, "accelerator"))
