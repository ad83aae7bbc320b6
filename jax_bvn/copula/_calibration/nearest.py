"""The nearest correlation matrix in the Frobenius norm, by Newton's method on the dual (Qi and Sun 2006).

Let G be the given matrix with its diagonal set to 1 - floor, where `floor` is the least eigenvalue allowed.
Write M₊ for the positive part of M, which has its negative eigenvalues set to 0. The answer is

    floor·I + (G + diag(shifts))₊,

for the shifts that give it a unit diagonal. Those maximise the concave dual

    (1 - floor)·Σ shifts - ‖(G + diag(shifts))₊‖²/2,

whose gradient is the residual of the diagonal. The search runs traced or on the host. Derivatives come from
the implicit function theorem on that residual.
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

# A diagonal that is further from 1 than this draws a warning.
_DIAGONAL_SLACK = 1e-3
_MOST_STEPS = 500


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

    Notes
    -----
    The result has a Cholesky factor in the precision of `corr`. So to use a float64 matrix in float32, cast
    it before you repair it. A traced matrix gives NaN if it is not finite, or too far from any correlation
    matrix for its precision: in float32, from entries of about 1e4.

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
        return _traced_nearest({"corr": as_operand(given), "min_eigenvalue": as_operand(min_eigenvalue)})
    # Correlations computed in float32 differ by its rounding.
    matrix, names = read_symmetric(given, "corr", 1e-6, "Raw data go to correlation_matrix or calibrate.")
    if not np.isfinite(matrix).all():
        raise ValueError(
            "corr has entries that are not finite. Drop those variables, or use copula.calibrate."
        )
    _check_diagonal(np.diagonal(matrix), names or range(len(matrix)))
    is_narrow = np.asarray(given).dtype in (np.float32, np.float16, jnp.bfloat16)
    floor = max(min_eigenvalue, cholesky_floor(len(matrix), "float32" if is_narrow else "float64"))
    matrix, converged, _ = _project(matrix, floor)
    if not converged:
        warn(
            "The repair did not converge: the result is valid, but may not be the nearest.",
            ConvergenceWarning,
        )
    return labelled(matrix, names, names)


@jax.jit
def _traced_nearest(arrays: Arrays) -> Array:
    """Do `nearest_correlation` on tracers, where bad values give NaN and not an error."""

    def repair(arrays: Arrays) -> Array:
        matrix, least = arrays["corr"], arrays["min_eigenvalue"]
        valid = (least >= 0) & (least < 1) & jnp.isfinite(matrix).all()
        floor = jnp.maximum(least, cholesky_floor(len(matrix), matrix.dtype))
        return _differentiable_projection(matrix, jnp.where(valid, floor, jnp.nan))

    if (shape := arrays["corr"].shape) != shape[:1] * 2 or len(shape) != 2 or shape[0] < 2:
        raise ValueError(
            f"corr must be a square matrix of two or more variables, not of shape {shape}. Use vmap for "
            "a batch."
        )
    return run_fit(repair, arrays)


def _check_diagonal(diagonal: np.ndarray, names: Sequence[Any]) -> None:
    worst = int(abs(diagonal - 1).argmax())
    if abs(diagonal[worst] - 1) > _DIAGONAL_SLACK:
        warn(
            f"corr has {diagonal[worst]:g} on its diagonal, at {names[worst]!r}, but its other entries were "
            "taken for correlations. If they are covariances, divide by np.outer(sd, sd) first, with sd "
            "the square root of the diagonal. If they are correlations, set the diagonal to 1.",
            DataWarning,
        )


def _project(matrix: Any, floor: Any) -> tuple[Any, Any, Any]:
    """Return a valid matrix, whether the search converged on the nearest, and the shifts that make it."""
    xp, eps = namespace(matrix), np.finfo(matrix.dtype).eps

    def dual(shifts: Any) -> Iterate:
        eigenvalues, eigenvectors = xp.linalg.eigh(_shifted(matrix, floor, shifts))
        positive = xp.maximum(eigenvalues, 0)
        value = (1 - floor) * shifts.sum() - positive @ positive / 2
        residual = 1 - floor - eigenvectors**2 @ positive
        # The eigenvalues, stacked on the eigenvectors, stand in for the Hessian.
        return Iterate(shifts, value, residual, xp.concatenate([eigenvalues[None], eigenvectors]))

    def eigensystem(point: Iterate) -> tuple[Any, Any]:
        return point.hessian[0], point.hessian[1:]

    def propose(point: Iterate) -> tuple[Any, Any]:
        eigenvalues, eigenvectors = eigensystem(point)
        residual = abs(point.gradient).max()
        positive, sizes = xp.maximum(eigenvalues, 0), abs(eigenvalues) + np.finfo(matrix.dtype).tiny
        # In the eigenbasis, the derivative of the positive part multiplies each entry by a divided difference
        # of max(λ, 0). This form of it holds at equal eigenvalues too.
        divided_differences = (positive[:, None] + positive[None, :]) / (sizes[:, None] + sizes[None, :])
        damping, settled = 1e-6 * xp.minimum(residual, 1), residual < 4 * eps * sizes.max()

        def times(step: Any) -> Any:
            """Multiply by minus the Hessian: how the positive part's diagonal moves with the shifts."""
            in_eigenbasis = divided_differences * (eigenvectors.T @ (step[:, None] * eigenvectors))
            return (eigenvectors @ in_eigenbasis * eigenvectors).sum(axis=1) + damping * step

        # Once the search has settled, a tolerance of 1 ends conjugate gradients before their first step.
        tolerance = xp.where(settled, 1, xp.clip(residual, 1e-4, 0.1))
        step, _ = conjugate_gradients(times, point.gradient, tolerance)
        return step, settled

    no_shifts = xp.zeros_like(matrix[0] + floor)
    point = ascend(dual, no_shifts, propose, _MOST_STEPS, value_scale=len(matrix)).point
    eigenvalues, eigenvectors = eigensystem(point)
    positive_part = eigenvectors * xp.maximum(eigenvalues, 0)[None, :] @ eigenvectors.T
    return _with_unit_diagonal(positive_part, floor), abs(point.gradient).max() < eps**0.5, point.params


def _shifted(matrix: Any, floor: Any, shifts: Any) -> Any:
    """Return G + diag(shifts), made symmetric."""
    xp = namespace(matrix)
    return xp.where(np.eye(len(matrix), dtype=bool), xp.diag(1 - floor + shifts), (matrix + matrix.T) / 2)


def _with_unit_diagonal(positive_part: Any, floor: Any) -> Any:
    """Scale a positive part to the diagonal 1 - floor, and add floor·I. So any shifts give a valid matrix."""
    xp, size = namespace(positive_part), len(positive_part)
    scale = xp.sqrt((1 - floor) / xp.maximum(xp.diagonal(positive_part), np.finfo(positive_part.dtype).tiny))
    return xp.where(
        np.eye(size, dtype=bool), 1, (positive_part + positive_part.T) / 2 * xp.outer(scale, scale)
    )


def _differentiable_projection(matrix: Array, floor: Array) -> Array:
    """Return the nearest matrix, or NaN if the search failed, with derivatives of any order."""
    corr, converged, shifts = _project(*lax.stop_gradient((matrix, floor)))
    corr = jnp.where(converged, corr, jnp.nan)
    return with_derivatives_of(_projection_at_root, corr, ~converged, (matrix, floor), shifts)


def _projection_at_root(inputs: tuple[Array, Array], shifts: Array) -> Array:
    """Rebuild the answer from the search's `shifts`, as a differentiable function of (matrix, floor)."""

    def positive_part(shifts: Array, inputs: tuple[Array, Array]) -> Array:
        shifted = _shifted(*inputs, shifts)
        return _projector(shifted) @ shifted

    def residual(shifts: Array, inputs: tuple[Array, Array]) -> tuple[Array, Any]:
        _, floor = inputs
        return 1 - floor - jnp.diagonal(positive_part(shifts, inputs)), (shifts, inputs)

    def newton_step(state: Any, change: Array) -> Array:
        shifts, inputs = state
        _, times = jax.linearize(lambda shifts: jnp.diagonal(positive_part(shifts, inputs)), shifts)
        return solve_symmetric(times, change)

    _, floor = inputs
    shifts = follow_root(residual, newton_step, shifts, inputs)
    return _with_unit_diagonal(positive_part(shifts, inputs), floor)


@custom_jvp
def _projector(matrix: Array) -> Array:
    """Return the projector on the eigenvectors whose eigenvalues are positive."""
    eigenvalues, eigenvectors = jnp.linalg.eigh(matrix)
    positive = jnp.where(eigenvalues[None, :] > 0, eigenvectors, 0)
    return jnp.matmul(positive, eigenvectors.T, precision="highest")


@_projector.defjvp
def _projector_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Differentiate the projector P of M without differentiating eigenvectors.

    The JVP of `eigh` divides by every difference of two eigenvalues, so it fails at repeated ones. P depends
    only on differences between a positive eigenvalue and one that is not. Its tangent is X + Xᵀ, where
    X = P·X·(I - P) solves the Sylvester equation M·X - X·M = P·dM·(I - P).
    """
    (matrix,), (tangent,) = primals, tangents
    projector = _projector(matrix)
    # Only the solver uses these. Higher derivatives go through `sylvester`, by `custom_linear_solve`.
    eigenvalues, eigenvectors = jnp.linalg.eigh(lax.stop_gradient(matrix))
    is_across = (eigenvalues[:, None] > 0) & (eigenvalues[None, :] <= 0)
    differences = jnp.where(is_across, eigenvalues[:, None] - eigenvalues[None, :], 1)

    def across(block: Array) -> Array:
        """Return P·block·(I - P)."""
        return projector @ (block - block @ projector)

    def sylvester(block: Array) -> Array:
        """Apply the equation's operator to the part `across`, and the identity to the rest."""
        return across(matrix @ block - block @ matrix - block) + block

    def solve(_: Any, block: Array) -> Array:
        return eigenvectors @ (eigenvectors.T @ block @ eigenvectors / differences) @ eigenvectors.T

    with jax.default_matmul_precision("highest"):
        block = lax.custom_linear_solve(sylvester, across(tangent), solve, symmetric=True)
    return projector, block + block.T
