"""What the traceable fits, `probit.fit_arrays` and `copula.calibrate_arrays`, have in common.

Each checks its arguments, passes a dict of arrays to `run_jitted_fit`, and returns a named tuple.

A traced fit runs its search on constants (`stop_gradient`), since a while loop has no reverse mode. The
derivatives of its estimates in the data come from the implicit function theorem instead. If the estimates
θ solve g(θ, data) = 0, then

    dθ = -(∂g/∂θ)⁻¹ (∂g/∂data) d(data).

`follow_root` gives θ that JVP. `with_derivatives_of` wraps the whole differentiable recomputation of the
results, so that a fit that nobody differentiates does not trace or compile it.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jax_bvn._fitting.storage import FORMAT, restore
from jax_bvn._numerics.arrays import float_dtype
from jax_bvn._numerics.rules import custom_jvp, undefined_derivatives

Arrays = dict[str, Array]


@partial(jax.jit, static_argnums=(0, 1))
def run_jitted_fit(fit: Callable[..., Any], options: tuple[Any, ...], arrays: Arrays) -> Any:
    """Call `fit(*options, arrays)` by `run_fit`, under `jit`. `fit` and `options` are static."""
    return run_fit(partial(fit, *options), arrays)


def run_fit(fit: Callable[[Arrays], Any], arrays: Arrays) -> Any:
    """Call `fit` on the arrays, cast to one float dtype, with matrix products at full precision.

    Rows that are sharded over explicit mesh axes stay on their devices, and the result is replicated.
    """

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


def reduce_array_result(public_name: str, result: Any) -> tuple[Any, ...]:
    """Do the `__reduce__` of a named tuple of JAX arrays, so that it pickles as NumPy arrays."""
    return restore, (public_name, FORMAT, jax.device_get(result._asdict()))


def row_weights(arrays: Arrays, column: Array) -> Array:
    """Return the "weights" among `arrays`, or else ones like `column`, which has a value for each row."""
    return arrays["weights"] if "weights" in arrays else jnp.ones_like(column)


def weights_are_valid(weights: Array, is_usable: Array) -> Array:
    """Tell whether every row is usable with a positive weight, or has weight 0 and so may hold anything."""
    return ((weights == 0) | ((weights > 0) & is_usable)).all()


def _jvp(function: Callable[..., Any], primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> Any:
    """Like `jax.jvp`, but leaves whose tangents are symbolic zeros stay constant, and cost nothing."""
    leaves, tree = jax.tree.flatten(primals)
    nonzero_tangents = {
        i: d for i, d in enumerate(jax.tree.leaves(tangents)) if not isinstance(d, SymbolicZero)
    }

    def of_perturbed(perturbed: dict[int, Array]) -> Any:
        with jax.default_matmul_precision("highest"):
            return function(
                *jax.tree.unflatten(tree, [perturbed.get(i, leaf) for i, leaf in enumerate(leaves)])
            )

    return jax.jvp(of_perturbed, ({i: leaves[i] for i in nonzero_tangents},), (nonzero_tangents,))


@partial(custom_jvp, nondiff_argnums=(0, 1))
def follow_root(equations: Callable[..., Any], solve: Callable[..., Array], root: Array, data: Any) -> Array:
    """Return `root`, a constant solution of `equations`, with its implicit derivatives in `data`.

    `equations(root, data)` returns the residual g and any `state` that `solve` needs, such as a Jacobian.
    `solve(state, residual_tangent)` returns -(∂g/∂root)⁻¹ residual_tangent. Both must be differentiable, for
    derivatives of higher order.
    """
    return root


@partial(follow_root.defjvp, symbolic_zeros=True)
def _follow_root_jvp(
    equations: Callable[..., Any], solve: Callable[..., Array], primals: Any, tangents: Any
) -> tuple[Array, Array]:
    # Calling `follow_root` again, rather than reading the primal, makes this rule differentiable in turn.
    root = follow_root(equations, solve, *primals)
    (_, state), (residual_tangent, _) = _jvp(partial(equations, root), primals[1:], tangents[1:])
    with jax.default_matmul_precision("highest"):
        return root, solve(state, residual_tangent)


@partial(custom_jvp, nondiff_argnums=(0,))
def with_derivatives_of(
    function: Callable[..., Any], values: Any, failed: Any, data: Any, constants: Any
) -> Any:
    """Return a search's results, `values`, with the derivatives in `data` of `function(data, constants)`.

    `function` must recompute `values`. It is neither traced nor run until a derivative is asked for. If the
    search `failed`, all derivatives are NaN.
    """
    return values


@partial(with_derivatives_of.defjvp, symbolic_zeros=True)
def _with_derivatives_of_jvp(function: Callable[..., Any], primals: Any, tangents: Any) -> tuple[Any, Any]:
    _, failed, data, constants = primals

    def guarded(data: Any) -> Any:
        # A failed fit may compute NaN. In reverse mode, that must not reach data that other fits of a batch
        # share, so cut its path back to the data.
        detached = jax.tree.map(lambda leaf: jnp.where(failed, lax.stop_gradient(leaf), leaf), data)
        nan_derivatives_if_failed = partial(undefined_derivatives, failed, arguments=data, elementwise=False)
        return jax.tree.map(nan_derivatives_if_failed, function(detached, constants))

    return with_derivatives_of(function, *primals), _jvp(guarded, (data,), (tangents[2],))[1]
