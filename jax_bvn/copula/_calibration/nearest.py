"""The nearest valid correlation matrix.

The nearest correlation matrix as a search, traced or on the host, and its derivatives.

Less its floor, it is the positive part of the given matrix with a shifted diagonal. The shifts maximise a
concave dual, whose gradient is what the diagonal of that part still lacks (Qi and Sun 2006).
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_bvn._data.matrices import labelled, read_symmetric
from jax_bvn._fitting.newton import Iterate, ascend
from jax_bvn._fitting.solvers import conjugate_gradients, solve_symmetric
from jax_bvn._fitting.traced import Arrays, follow_root, run_fit, with_derivatives_of
from jax_bvn._messages import ConvergenceWarning, DataWarning, warn
from jax_bvn._numerics.arrays import as_operand
from jax_bvn._numerics.eager import namespace
from jax_bvn._numerics.rules import custom_jvp
from jax_bvn._numerics.tracing import is_traced
from jax_bvn.copula._calibration.objective import cholesky_floor
from jax_bvn.copula._results import MatrixResult

_DIAGONAL_SLACK = 1e-3


def nearest_correlation(corr: Any, *, min_eigenvalue: Any = 1e-8) -> Any:
    """Return the positive definite correlation matrix nearest to `corr` in the Frobenius norm.

    Under `jit`, `vmap` or `grad` the result is a JAX array of the same dtype, with derivatives of any order
    that hold at repeated eigenvalues too. The matrix is then averaged with its transpose, and bad values
    give NaN. Otherwise the result is in float64, and on the host.

    Parameters
    ----------
    corr : array_like, DataFrame or MatrixResult
        A symmetric matrix. A DataFrame keeps its labels, and its rows are matched to its columns by them.
    min_eigenvalue : float
        The least eigenvalue that the result may have. It is raised to what a Cholesky factor needs in the
        precision of `corr`: in float32, 1e-6 for each variable.

    Warns
    -----
    DataWarning
        If the diagonal is not 1, as in a covariance matrix. It is replaced, and nothing is scaled.

    Examples
    --------
    >>> from jax_bvn import copula
    >>> copula.nearest_correlation([[1, 1, 0], [1, 1, 1], [0, 1, 1]])[0].round(4)
    array([1.    , 0.7607, 0.1573])
    """
    given = corr.corr if isinstance(corr, MatrixResult) else corr
    if not (is_traced(min_eigenvalue) or 0 <= min_eigenvalue < 1):
        raise ValueError(f"min_eigenvalue must be at least 0 and under 1, but got {min_eigenvalue}.")
    if is_traced((given, min_eigenvalue)):
        return _traced({"corr": as_operand(given), "min_eigenvalue": as_operand(min_eigenvalue)})
    # Correlations computed in float32 differ by its rounding.
    matrix, names = read_symmetric(given, "corr", 1e-6, "Raw data go to correlation_matrix or calibrate.")
    if not np.isfinite(matrix).all():
        raise ValueError(
            "corr has entries that are not finite. Drop those variables, or use copula.calibrate."
        )
    _check_diagonal(np.diagonal(matrix), names or range(len(matrix)))
    is_narrow = np.asarray(given).dtype in (np.float32, np.float16, jnp.bfloat16)
    floor = max(min_eigenvalue, cholesky_floor(len(matrix), "float32" if is_narrow else "float64"))
    matrix, found, _ = project(matrix, floor)
    if not found:
        warn(
            "The repair did not converge: the result is valid, but may not be the nearest.",
            ConvergenceWarning,
        )
    return labelled(matrix, names, names)


@jax.jit
def _traced(arrays: Arrays) -> Array:
    def repair(arrays: Arrays) -> Array:
        matrix, least = arrays["corr"], arrays["min_eigenvalue"]
        valid = (least >= 0) & (least < 1) & jnp.isfinite(matrix).all()
        floor = jnp.maximum(least, cholesky_floor(len(matrix), matrix.dtype))
        return traced_projection(matrix, jnp.where(valid, floor, jnp.nan))

    if (shape := arrays["corr"].shape) != shape[:1] * 2 or len(shape) != 2 or shape[0] < 2:
        raise ValueError(
            f"corr must be a square matrix of two or more variables, not of shape {shape}. Use vmap for "
            "a batch."
        )
    return run_fit(repair, arrays)


def _check_diagonal(diagonal: np.ndarray, names: Sequence[Any]) -> None:
    if abs(diagonal[worst := int(abs(diagonal - 1).argmax())] - 1) > _DIAGONAL_SLACK:
        warn(
            f"corr has {diagonal[worst]:g} on its diagonal, at {names[worst]!r}, but its other entries were "
            "taken for correlations. If they are covariances, divide by np.outer(sd, sd) first, with sd "
            "the square root of the diagonal. If they are correlations, set the diagonal to 1.",
            DataWarning,
        )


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
