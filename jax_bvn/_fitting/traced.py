"""What the fits to arrays share: their precision, and how they treat sharded rows.

Derivatives of the result of a search, by the implicit function theorem. The search itself has none.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jax_bvn._numerics.arrays import float_dtype
from jax_bvn._numerics.rules import custom_jvp, undefined_derivatives

Arrays = dict[str, Array]


def run_fit(fit: Callable[[Arrays], Any], arrays: Arrays) -> Any:
    """Call `fit` on the arrays in one float dtype. Sharded rows stay in place, and the result is shared."""

    def run(arrays: Arrays) -> Any:
        dtype = float_dtype(*arrays.values())
        # By default, an accelerator multiplies float32 matrices with 8 to 11 bits.
        with jax.default_matmul_precision("highest"):
            return fit({name: array.astype(dtype) for name, array in arrays.items()})

    for mesh in (jax.typeof(array).sharding.mesh for array in arrays.values()):
        if mesh.explicit_axes:  # Let the compiler turn each sum over the rows into an all-reduce.
            with jax.sharding.use_abstract_mesh(mesh):
                return jax.sharding.auto_axes(run, axes=mesh.explicit_axes, out_sharding=jax.P())(arrays)
    return run(arrays)


def _jvp(function: Callable[..., Any], primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> Any:
    """Do `jax.jvp`, but spend nothing on the leaves that stand still."""
    leaves, tree = jax.tree.flatten(primals)
    moving = {i: d for i, d in enumerate(jax.tree.leaves(tangents)) if not isinstance(d, SymbolicZero)}

    def of_moving(moved: dict[int, Array]) -> Any:
        with jax.default_matmul_precision("highest"):
            return function(*jax.tree.unflatten(tree, [moved.get(i, leaf) for i, leaf in enumerate(leaves)]))

    return jax.jvp(of_moving, ({i: leaves[i] for i in moving},), (moving,))


@partial(custom_jvp, nondiff_argnums=(0, 1))
def follow_root(equations: Callable[..., Any], solve: Callable[..., Array], root: Array, data: Any) -> Array:
    """Return `root`, a constant, with the derivatives in `data` that keep it a root.

    `equations(root, data)` returns the residual and some `state`. `solve(state, change)` returns the step
    that undoes a change in the residual. Both must be differentiable, for the higher orders.
    """
    return root


@partial(follow_root.defjvp, symbolic_zeros=True)
def _root_rule(
    equations: Callable[..., Any], solve: Callable[..., Array], primals: Any, tangents: Any
) -> tuple[Array, Array]:
    root = follow_root(equations, solve, *primals)
    (_, state), (change, _) = _jvp(partial(equations, root), primals[1:], tangents[1:])
    with jax.default_matmul_precision("highest"):
        return root, solve(state, change)


@partial(custom_jvp, nondiff_argnums=(0,))
def with_derivatives_of(
    function: Callable[..., Any], values: Any, failed: Any, data: Any, constants: Any
) -> Any:
    """Return `values`, which a search has found, with the derivatives of `function(data, constants)`.

    So the function is neither traced nor run until a derivative is asked for. If the search `failed`, they
    are all NaN.
    """
    return values


@partial(with_derivatives_of.defjvp, symbolic_zeros=True)
def _values_rule(function: Callable[..., Any], primals: Any, tangents: Any) -> tuple[Any, Any]:
    _, failed, data, constants = primals

    def guarded(data: Any) -> Any:
        # What a failed fit computes must not find its way back, to data that other fits share.
        held = jax.tree.map(lambda leaf: jnp.where(failed, lax.stop_gradient(leaf), leaf), data)
        spoil = partial(undefined_derivatives, failed, arguments=data, elementwise=False)
        return jax.tree.map(spoil, function(held, constants))

    return with_derivatives_of(function, *primals), _jvp(guarded, (data,), (tangents[2],))[1]
