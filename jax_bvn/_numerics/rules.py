"""Fix where `vmap` puts the batch axis of a result.

JAX batches a `custom_jvp` function and its rule separately, and takes for granted that the two agree on which
results have a batch axis, and where. If they do not, a derivative taken around `vmap` is summed over the
wrong axis or transposed, often without an error. `batched_like` makes them agree.

Closed-form derivative rules of any order.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import partial, reduce, wraps
from itertools import combinations_with_replacement
from operator import add
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jax_bvn._numerics.arrays import zeros_like_all
from jax_bvn._numerics.eager import is_concrete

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


Partials = tuple[Array, ...]
ValueAndGradient = tuple[Array, Partials]


def upper_triangle(size: int) -> list[tuple[int, int]]:
    """Return the index pairs of a Hessian in the order that its entries are kept: row by row."""
    return list(combinations_with_replacement(range(size), 2))


def dot(slopes: Sequence[Array], tangents: Sequence[Any]) -> Array:
    """Return Σ slope·tangent. It skips symbolic zeros, whose slopes may be infinite and need no computing."""
    pairs = zip(slopes, tangents, strict=True)
    terms = [slope * tangent for slope, tangent in pairs if not isinstance(tangent, SymbolicZero)]
    return reduce(add, terms) if terms else jnp.zeros_like(slopes[0])


class custom_jvp(jax.custom_jvp):
    """A `jax.custom_jvp` whose rule also holds inside a `scan` and around a `vmap`.

    Reverse mode through a `scan` inlines each `custom_jvp` that is not under a checkpoint, and each
    checkpoint that is not under a `custom_jvp`. So the rule is given twice, with a checkpoint between.

    Under `vmap` the function and its rule must batch their results alike, so both use `batched_like`.
    """

    def __init__(self, function: Callable[..., Any], nondiff_argnums: tuple[int, ...] = ()) -> None:
        @wraps(function, updated=())
        def batched(*arguments: Any) -> Any:
            arrays = [argument for i, argument in enumerate(arguments) if i not in nondiff_argnums]
            return batched_like(function(*arguments), arrays)

        self.inner = jax.custom_jvp(batched, nondiff_argnums)
        guarded = jax.checkpoint(self.inner, prevent_cse=False, static_argnums=nondiff_argnums)
        super().__init__(guarded, nondiff_argnums)
        self.plain = function

    def __call__(self, *arguments: Any) -> Any:
        """Concrete arguments have no derivatives, and the function may want to see their values."""
        return self.plain(*arguments) if is_concrete(arguments) else super().__call__(*arguments)

    def defjvp(self, jvp: Callable[..., Any], symbolic_zeros: bool = False) -> Callable[..., Any]:
        @wraps(jvp, updated=())
        def batched(*arguments: Any) -> tuple[Any, Any]:
            *_, primals, _ = arguments
            results, tangents = jvp(*arguments)
            return batched_like(results, primals), tangents

        self.inner.defjvp(batched, symbolic_zeros)
        return super().defjvp(batched, symbolic_zeros)


def with_gradient(
    value: Callable[..., Array], value_and_slopes: Callable[..., ValueAndGradient]
) -> Callable[..., Array]:
    """Make `value` differentiable through `value_and_slopes`, which must be differentiable itself."""

    @custom_jvp
    def function(*arguments: Array) -> Array:
        # JAX 0.10 runs a rule with the mesh set, even an empty one. Doing so here too lets the two share the
        # trace of a kernel under `jit`.
        with jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh()):
            return value(*arguments)

    @partial(function.defjvp, symbolic_zeros=True)
    def rule(primals: Partials, tangents: Partials) -> tuple[Array, Array]:
        result, slopes = value_and_slopes(*primals)
        return result, dot(slopes, tangents)

    return function


def _nan_unless_zero(where: Array | bool, tangent: Array) -> Array:
    """Multiply by NaN `where` asked, but let 0 stay 0. Posing as a solve makes this a linear map to JAX."""
    return lax.custom_linear_solve(
        lambda x: x, tangent, lambda _, b: jnp.where(where & (b != 0), jnp.nan, b), symmetric=True
    )


@custom_jvp
def _times_zero(value: Array) -> Array:
    """Return 0·value, which stays 0 for a value that is not finite, and still passes on a NaN cotangent."""
    return jnp.zeros_like(value)


_times_zero.defjvps(lambda change, *_: 0 * change)


def undefined_derivatives(where: Array | bool, value: Array, arguments: Any, *, elementwise: bool) -> Array:
    """Return `value`, with NaN for its derivatives of every order in the `arguments`, `where` asked.

    If `elementwise`, they broadcast to its shape. Otherwise each entry of it depends on all of theirs. A
    value that is masked out later leaves the gradient alone, which a product with NaN would not.
    """
    return _undefined_derivatives(elementwise, where, value, jax.tree.leaves(arguments))


def undefined_one(where: Array, arguments: Any) -> Array:
    """Return 1 with `undefined_derivatives`. As a factor in a rule, it makes the next derivative NaN.

    A scalar `where` stands for all of the arguments, and an array for their elements.
    """
    leaves, elementwise = jax.tree.leaves(arguments), jnp.ndim(where) > 0
    one = jnp.ones_like(where, leaves[0].dtype)
    if elementwise:
        one += zeros_like_all(*leaves)
    return undefined_derivatives(where, one, arguments, elementwise=elementwise)


@partial(custom_jvp, nondiff_argnums=(0,))
def _undefined_derivatives(elementwise: bool, where: Array, value: Array, arguments: list[Array]) -> Array:
    return value


@partial(_undefined_derivatives.defjvp, symbolic_zeros=True)
def _undefined_rule(elementwise: bool, primals: Any, tangents: Any) -> tuple[Array, Array]:
    (where, value, arguments), (_, own, changes) = primals, tangents

    def total(terms: Iterable[Array]) -> Array:
        return sum((term if elementwise else term.sum() for term in terms), jnp.zeros_like(value))

    # Tangents and cotangents become NaN before they are added up, since their sums might cancel.
    moved = total(_nan_unless_zero(True, d) for d in changes if not isinstance(d, SymbolicZero))
    # Without a factor that depends on the arguments, the next derivative would be 0.
    one = jnp.exp(jnp.where(where, total(map(_times_zero, arguments)), 0))
    spoiled = _nan_unless_zero(where, one * jnp.where(where, moved, 0))
    tangent = spoiled if isinstance(own, SymbolicZero) else jnp.where(where, spoiled, own)
    return _undefined_derivatives(elementwise, *primals), tangent


@custom_jvp
def first_order_only(where: Array, value: Array, arguments: Any) -> Array:
    """Return `value`, whose second derivatives in the `arguments` are NaN `where` asked.

    Unless that is a scalar, the value is an elementwise function of them.
    """
    return value


@first_order_only.defjvp
def _first_order_rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return first_order_only(*primals), tangents[1] * undefined_one(primals[0], primals[2])
