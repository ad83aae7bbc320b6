"""`correlation_matrix`: the latent correlations of a frame's columns, each pair estimated on its own.

The matrix of such estimates need not be positive definite. `_calibration` fits or repairs one that is.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jax_bvn._messages import NotPositiveDefiniteWarning, check_flag, progress_bar, reprs, warn
from jax_bvn._numerics.tracing import untraceable
from jax_bvn.copula._pairwise.blocks import Blocks
from jax_bvn.copula._pairwise.missingness import check_missingness
from jax_bvn.copula._pairwise.normality import MarginsOption, check_margins, check_normality
from jax_bvn.copula._pairwise.solver import estimate_pairs, warn_of_failures
from jax_bvn.copula._reading import Levels, read_frame
from jax_bvn.copula._results import MatrixResult, as_counts


@untraceable("copula.calibrate_arrays")
def correlation_matrix(
    frame: Any,
    ordinal: Any = None,
    *,
    margins: MarginsOption | None = None,
    correction: float = 0.0,
    levels: Levels = None,
    freq_weights: Any = None,
    sample_weights: Any = None,
    progress: bool = False,
) -> MatrixResult:
    """Estimate the Pearson, polyserial or polychoric correlation of every pair of columns, in float64.

    Missing values are handled as by lavaan's ``missing="pairwise"``: each variable's cut points, or mean and
    variance, come from all its values, and each correlation from the rows that have both variables.

    Parameters
    ----------
    frame : DataFrame, Arrow table, dict of arrays or array with shape (rows, variables)
        At most 5,000 variables.
    ordinal : list, mask or True, optional
        The numeric columns that are ordinal: names, positions from 0, a boolean for each, or True for all.
        Booleans, categoricals, text and the columns named in `levels` always are.
    margins : {"normal", "ranks"}, optional
        Take the continuous columns for normal, as lavaan does, or use only their ranks, as a copula does.
        Heavy ties then stand for their range of ranks, as with ``ties="interval"`` in `fit`. The default is
        the first, with a warning if the second changes a correlation by over 0.05 and 3 standard errors.
    correction : float
        As in `polychoric`.
    levels : list or dict, optional
        The levels from lowest to highest: one list for all the ordinal columns, or a list for each by name.
        In place of a list, "continuous" says that all a column's numbers are real, even such as -99.
    freq_weights, sample_weights : column name or array_like, optional
        As in `polychoric`. A column that is named here is no variable.
    progress : bool
        Show a progress bar.

    Returns
    -------
    MatrixResult

    Warns
    -----
    DataWarning, NotPositiveDefiniteWarning, BoundaryWarning, FitWarning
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
    check_margins(margins)
    check_flag("progress", progress)
    variables = read_frame(frame, ordinal, levels, freq_weights, sample_weights)
    blocks = Blocks(variables, correction, ranked=margins == "ranks")
    with progress_bar(progress, "correlation_matrix", len(blocks)) as advance:
        estimates = estimate_pairs(blocks, with_errors=True, after_each=advance)
    warn_of_failures(estimates, variables.labels)
    corr, counts = estimates.corr_matrix(), estimates.count_matrix()
    np.fill_diagonal(counts, [variables.weights.counts[column.present].sum() for column in variables.columns])
    check_missingness(variables)
    if margins is None:
        check_normality(variables, blocks.z_scores, corr, counts)
    return MatrixResult(
        converged=bool(estimates.converged.all()),
        positive_definite=_check_positive_definite(corr, variables.labels),
        _names=variables.names,
        _levels=variables.levels,
        _sampled=variables.weights.sampled,
        _ranked=margins == "ranks",
        _corr=corr,
        _se=estimates.error_matrix(),
        _nobs=as_counts(counts),
        _thresholds=blocks.thresholds,
    )


def _check_positive_definite(corr: np.ndarray, names: Sequence[Any]) -> bool:
    """Tell whether `corr` is positive definite, and warn if not. A NaN has had its warning already."""
    if np.isnan(corr).any():
        return False
    eigenvalues, eigenvectors = np.linalg.eigh(corr)
    if eigenvalues[0] > len(corr) * np.finfo(float).eps * eigenvalues[-1]:
        return True
    # The variables that weigh most in the eigenvector of the smallest eigenvalue.
    culprits = [names[position] for position in np.argsort(-abs(eigenvectors[:, 0]))[:3]]
    warn(
        f"The correlation matrix is not positive definite: its smallest eigenvalue is {eigenvalues[0]:.3g}, "
        f"mostly along {reprs(culprits)}. Repair it with copula.nearest_correlation(result.corr), or fit "
        "a valid matrix with copula.calibrate(frame, ordinal).",
        NotPositiveDefiniteWarning,
    )
    return False
