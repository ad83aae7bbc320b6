"""The nearest valid correlation matrix."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_bvn._data.matrices import labelled, read_symmetric
from jax_bvn._fitting.traced import Arrays, run_fit
from jax_bvn._messages import ConvergenceWarning, DataWarning, warn
from jax_bvn._numerics.arrays import as_operand
from jax_bvn._numerics.tracing import is_traced
from jax_bvn.copula._calibration.matrix import cholesky_floor
from jax_bvn.copula._calibration.projection import project, traced_projection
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
