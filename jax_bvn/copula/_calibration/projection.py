"""The nearest correlation matrix as a search, traced or on the host, and its derivatives.

Less its floor, it is the positive part of the given matrix with a shifted diagonal. The shifts maximise a
concave dual, whose gradient is what the diagonal of that part still lacks (Qi and Sun 2006).
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_bvn._fitting.newton import Iterate, ascend
from jax_bvn._fitting.solvers import conjugate_gradients, solve_symmetric
from jax_bvn._fitting.traced import follow_root, with_derivatives_of
from jax_bvn._numerics.eager import namespace
from jax_bvn._numerics.rules import custom_jvp

_MOST_STEPS = 500


def project(matrix: Any, floor: Any) -> tuple[Any, Any, Any]:
    """Return a valid matrix, whether it is the nearest, and the shifts that make it."""
    xp, eps = namespace(matrix), np.finfo(matrix.dtype).eps

    def dual(shifts: Any) -> Iterate:
        values, axes = xp.linalg.eigh(_shifted(matrix, floor, shifts))
        kept = xp.maximum(values, 0)
        value = (1 - floor) * shifts.sum() - kept @ kept / 2
        return Iterate(shifts, value, 1 - floor - axes**2 @ kept, xp.concatenate([values[None], axes]))

    def propose(point: Iterate, memory: None) -> tuple[Any, Any, None]:
        values, axes, lack = point.hessian[0], point.hessian[1:], abs(point.gradient).max()
        kept, sizes = xp.maximum(values, 0), abs(values) + np.finfo(matrix.dtype).tiny
        rates = (kept[:, None] + kept[None, :]) / (sizes[:, None] + sizes[None, :])

        def times(step: Any) -> Any:
            return (axes @ (rates * (axes.T @ (step[:, None] * axes))) * axes).sum(axis=1) + damping * step

        damping, settled = 1e-6 * xp.minimum(lack, 1), lack < 4 * eps * sizes.max()
        step, _ = conjugate_gradients(times, point.gradient, xp.where(settled, 1, xp.clip(lack, 1e-4, 0.1)))
        return step, settled, memory

    found = ascend(dual, xp.zeros_like(matrix[0] + floor), propose, None, _MOST_STEPS, terms=len(matrix))
    shifts, values, axes = found.point.params, found.point.hessian[0], found.point.hessian[1:]
    corr = _with_unit_diagonal(axes * xp.maximum(values, 0)[None, :] @ axes.T, floor)
    return corr, abs(found.point.gradient).max() < eps**0.5, shifts


def traced_projection(matrix: Array, floor: Array) -> Array:
    """Return the nearest matrix or NaN, with derivatives of any order."""
    corr, found, shifts = project(*lax.stop_gradient((matrix, floor)))
    return with_derivatives_of(_reproject, jnp.where(found, corr, jnp.nan), ~found, (matrix, floor), shifts)


def _shifted(matrix: Any, floor: Any, shifts: Any) -> Any:
    xp = namespace(matrix)
    return xp.where(np.eye(len(matrix), dtype=bool), xp.diag(1 - floor + shifts), (matrix + matrix.T) / 2)


def _with_unit_diagonal(part: Any, floor: Any) -> Any:
    """Add the floor to a positive part, after a scaling that takes out what its diagonal lacks."""
    xp = namespace(part)
    scale = xp.sqrt((1 - floor) / xp.maximum(xp.diagonal(part), np.finfo(part.dtype).tiny))
    return xp.where(np.eye(len(part), dtype=bool), 1, (part + part.T) / 2 * xp.outer(scale, scale))


def _reproject(given: tuple[Array, Array], shifts: Array) -> Array:
    def positive_part(shifts: Array, given: tuple[Array, Array]) -> Array:
        shifted = _shifted(*given, shifts)
        return _projector(shifted) @ shifted

    def lack(shifts: Array, given: tuple[Array, Array]) -> tuple[Array, Any]:
        return 1 - given[1] - jnp.diagonal(positive_part(shifts, given)), (shifts, given)

    def newton(state: Any, change: Array) -> Array:
        shifts, given = state
        _, times = jax.linearize(lambda shifts: jnp.diagonal(positive_part(shifts, given)), shifts)
        return solve_symmetric(times, change)

    return _with_unit_diagonal(positive_part(follow_root(lack, newton, shifts, given), given), given[1])


@custom_jvp
def _projector(matrix: Array) -> Array:
    """Return the projector on the eigenvectors whose eigenvalues are positive."""
    values, axes = jnp.linalg.eigh(matrix)
    return jnp.matmul(jnp.where(values[None, :] > 0, axes, 0), axes.T, precision="highest")


@_projector.defjvp
def _projector_rule(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Solve a Sylvester equation across the two signs. `eigh`'s rule divides by gaps within one too."""
    (matrix,), (change,) = primals, tangents
    projector, (values, axes) = _projector(matrix), jnp.linalg.eigh(lax.stop_gradient(matrix))
    gaps = jnp.where((values[:, None] > 0) & (values[None, :] <= 0), values[:, None] - values[None, :], 1)

    def across(block: Array) -> Array:
        return projector @ (block - block @ projector)

    def sylvester(block: Array) -> Array:
        return across(matrix @ block - block @ matrix - block) + block

    def solve(_: Any, block: Array) -> Array:
        return axes @ (axes.T @ block @ axes / gaps) @ axes.T

    with jax.default_matmul_precision("highest"):
        block = lax.custom_linear_solve(sylvester, across(change), solve, symmetric=True)
    return projector, block + block.T
