"""Tools for closed-form derivative rules that hold to any order.

Use this file's `custom_jvp` in place of JAX's. It holds two workarounds for JAX 0.10 to 0.12, without which a
second derivative can be silently wrong:

- Reverse mode through a `scan` drops the rule of a plain `jax.custom_jvp`, and differentiates its body.
- Under `vmap`, JAX batches the function and its rule separately, and takes for granted that they agree on
  which results have a batch axis, and where. If they do not, a derivative taken around `vmap` is summed over
  the wrong axis or transposed. `batched_like` makes them agree.

The last part of the file makes a derivative NaN where it is undefined, or where we cannot compute it.
`stop_gradient` would make it a silent 0.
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


Partials = tuple[Array, ...]  # An array for each argument or pair of arguments: derivatives, or tangents.
ValueAndGradient = tuple[Array, Partials]


def upper_triangle(size: int) -> list[tuple[int, int]]:
    """Return the index pairs of a Hessian in the order that its entries are kept: row by row."""
    return list(combinations_with_replacement(range(size), 2))


def dot(gradient: Sequence[Array], tangents: Sequence[Any]) -> Array:
    """Return the JVP, Σ derivative·tangent. It skips symbolic zeros, whose derivatives may be infinite."""
    pairs = zip(gradient, tangents, strict=True)
    terms = [derivative * tangent for derivative, tangent in pairs if not isinstance(tangent, SymbolicZero)]
    return reduce(add, terms) if terms else jnp.zeros_like(gradient[0])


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
            # JAX workaround (0.10): a rule runs with the mesh set, even an empty one. Setting it here too
            # lets the function and its rule share the trace of a jitted kernel.
            with jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh()):
                return batched_like(function(*arguments), arrays)

        self.inner = jax.custom_jvp(batched, nondiff_argnums)
        guarded = jax.checkpoint(self.inner, prevent_cse=False, static_argnums=nondiff_argnums)
        super().__init__(guarded, nondiff_argnums)
        self.plain = function

    def __call__(self, *arguments: Any) -> Any:
        """Call the plain function on concrete arguments: they have no derivatives, and it may read them."""
        return self.plain(*arguments) if is_concrete(arguments) else super().__call__(*arguments)

    def defjvp(self, jvp: Callable[..., Any], symbolic_zeros: bool = False) -> Callable[..., Any]:
        @wraps(jvp, updated=())
        def batched(*arguments: Any) -> tuple[Any, Any]:
            *_, primals, _ = arguments
            results, tangents = jvp(*arguments)
            return batched_like(results, primals), tangents

        self.inner.defjvp(batched, symbolic_zeros)
        return super().defjvp(batched, symbolic_zeros)


def _nan_unless_zero(where: Array | bool, tangent: Array) -> Array:
    """Multiply a tangent by NaN `where` asked, but let 0 stay 0.

    JAX cannot transpose a comparison of a tangent. The map is its own transpose, and
    `custom_linear_solve(symmetric=True)` is a way to tell JAX so.
    """
    return lax.custom_linear_solve(
        lambda x: x, tangent, lambda _, b: jnp.where(where & (b != 0), jnp.nan, b), symmetric=True
    )


@custom_jvp
def _times_zero(value: Array) -> Array:
    """Return 0·value, which stays 0 for a value that is not finite, and still passes on a NaN cotangent."""
    return jnp.zeros_like(value)


_times_zero.defjvps(lambda tangent, *_: 0 * tangent)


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
def _undefined_jvp(elementwise: bool, primals: Any, tangents: Any) -> tuple[Array, Array]:
    (where, value, arguments), (_, d_value, d_arguments) = primals, tangents

    def total(terms: Iterable[Array]) -> Array:
        return sum((term if elementwise else term.sum() for term in terms), jnp.zeros_like(value))

    # Tangents and cotangents become NaN before they are added up, since their sums might cancel.
    any_tangent = total(_nan_unless_zero(True, d) for d in d_arguments if not isinstance(d, SymbolicZero))
    # Without a factor that depends on the arguments, the next derivative would be 0.
    one = jnp.exp(jnp.where(where, total(map(_times_zero, arguments)), 0))
    nan_tangent = _nan_unless_zero(where, one * jnp.where(where, any_tangent, 0))
    tangent = nan_tangent if isinstance(d_value, SymbolicZero) else jnp.where(where, nan_tangent, d_value)
    return _undefined_derivatives(elementwise, *primals), tangent


@custom_jvp
def first_order_only(where: Array, value: Array, arguments: Any) -> Array:
    """Return `value`, whose second derivatives in the `arguments` are NaN `where` asked.

    Unless that is a scalar, the value is an elementwise function of them.
    """
    return value


@first_order_only.defjvp
def _first_order_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return first_order_only(*primals), tangents[1] * undefined_one(primals[0], primals[2])
