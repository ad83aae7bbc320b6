"""The latent correlations of a frame's columns, pair by pair."""

from typing import Any

import numpy as np

from jax_bvn._messages.alerts import NotPositiveDefiniteWarning, listing, warn
from jax_bvn.copula._pairwise.failures import warn_of_failures
from jax_bvn.copula._pairwise.margins import edges, level_counts
from jax_bvn.copula._pairwise.solver import solve, standard_errors
from jax_bvn.copula._pairwise.variables import read_variables
from jax_bvn.copula._results import MatrixResult


def correlation_matrix(frame: Any, ordinal: Any = None, *, correction: float = 0.0) -> MatrixResult:
    """Estimate the Pearson, polyserial or polychoric correlation of every pair of columns, in float64.

    Missing values are handled as by lavaan's ``missing="pairwise"``: each variable's cut points, or mean and
    variance, come from all its values, and each correlation from the rows that have both variables.

    Parameters
    ----------
    frame : pandas.DataFrame, polars.DataFrame, dict of arrays or array with shape (rows, variables)
    ordinal : list, optional
        The numeric columns that are ordinal, by name, or by number for an array. Booleans, categoricals and
        text always are.
    correction : float
        As in `polychoric`.

    Returns
    -------
    MatrixResult

    Warns
    -----
    NotPositiveDefiniteWarning, BoundaryWarning, FitWarning
        The last for a pair with no common rows, whose correlation is NaN.

    Examples
    --------
    >>> from jax_bvn import copula
    >>> frame = {"a": [0, 0, 0, 1, 1, 1], "b": [0, 0, 1, 0, 1, 1]}
    >>> print(copula.correlation_matrix(frame, ordinal=["a", "b"]).corr)
         a    b
    a  1.0  0.5
    b  0.5  1.0
    """
    names, named, columns, families = read_variables(frame, ordinal, correction)
    estimates = solve(families)
    warn_of_failures(estimates, names)
    corr = estimates.as_matrix(np.tanh(estimates.atanh_rho), 1)
    nobs = np.concatenate([family.nobs for family in families]).round().astype(int)
    return MatrixResult(
        converged=bool(estimates.converged.all()),
        positive_definite=_check_positive_definite(corr, names),
        _names=names if named else None,
        _corr=corr,
        _se=estimates.as_matrix(standard_errors(families, estimates.atanh_rho, estimates.converged), 0),
        _nobs=estimates.as_matrix(nobs, [column.present.sum() for column in columns]),
        _thresholds={
            name: tuple(edges(level_counts(column))[1:-1].tolist())
            for name, column in zip(names, columns, strict=True)
            if column.levels is not None
        },
    )


def _check_positive_definite(corr: np.ndarray, names: tuple[Any, ...]) -> bool:
    if np.isnan(corr).any():
        return False
    values, vectors = np.linalg.eigh(corr)
    if values[0] > len(corr) * np.finfo(float).eps * values[-1]:
        return True
    culprits = [names[position] for position in np.argsort(-abs(vectors[:, 0]))[:3]]
    warn(
        f"The correlation matrix is not positive definite: its smallest eigenvalue is {values[0]:.3g}, "
        f"mostly along {listing(culprits)}. Repair it with copula.nearest_correlation(result.corr), or fit "
        "a valid matrix with copula.calibrate(frame, ordinal).",
        NotPositiveDefiniteWarning,
    )
    return False
