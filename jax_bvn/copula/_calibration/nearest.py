"""The nearest valid correlation matrix."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jax_bvn._data.matrices import labelled, read_symmetric
from jax_bvn._messages.alerts import ConvergenceWarning, DataWarning, warn
from jax_bvn.copula._results import MatrixResult

_MOST_STEPS = 2000
_DIAGONAL_SLACK = 1e-3


def nearest_correlation(corr: Any, *, min_eigenvalue: float = 1e-8) -> Any:
    """Return the positive definite correlation matrix nearest to `corr` in the Frobenius norm.

    The method is alternating projections with Dykstra's correction (Higham 2002).

    Parameters
    ----------
    corr : array_like, DataFrame or MatrixResult
        A symmetric matrix. A DataFrame keeps its labels, and its rows are matched to its columns by them.
    min_eigenvalue : float
        The least eigenvalue that the result may have.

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
    # Correlations computed in float32 differ by its rounding.
    matrix, names = read_symmetric(given, "corr", 1e-6, "Raw data go to correlation_matrix or calibrate.")
    if not np.isfinite(matrix).all():
        raise ValueError(
            "corr has entries that are not finite. Drop those variables, or use copula.calibrate."
        )
    if not 0 <= min_eigenvalue < 1:
        raise ValueError(f"min_eigenvalue must be at least 0 and under 1, but got {min_eigenvalue}.")
    _check_diagonal(np.diagonal(matrix), names or range(len(matrix)))
    correction = np.zeros_like(matrix)
    for _ in range(_MOST_STEPS):
        values, vectors = np.linalg.eigh(matrix - correction)
        correction = vectors * np.maximum(min_eigenvalue - values, 0) @ vectors.T
        matrix = vectors * np.maximum(values, min_eigenvalue) @ vectors.T
        scale = np.sqrt(np.diagonal(matrix))
        if abs(scale - 1).max() < 1e-12:
            break
        np.fill_diagonal(matrix, 1)
    else:
        warn(
            "The repair did not converge: the result is valid, but may not be the nearest.",
            ConvergenceWarning,
        )
    np.fill_diagonal(matrix, scale**2)
    matrix = (matrix + matrix.T) / (2 * np.outer(scale, scale))
    np.fill_diagonal(matrix, 1)
    return labelled(matrix, names, names)


def _check_diagonal(diagonal: np.ndarray, names: Sequence[Any]) -> None:
    if abs(diagonal[worst := int(abs(diagonal - 1).argmax())] - 1) > _DIAGONAL_SLACK:
        warn(
            f"corr has {diagonal[worst]:g} on its diagonal, at {names[worst]!r}, but its other entries were "
            "taken for correlations. If they are covariances, divide by np.outer(sd, sd) first, with sd "
            "the square root of the diagonal. If they are correlations, set the diagonal to 1.",
            DataWarning,
        )
