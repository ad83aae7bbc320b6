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

    Notes
    -----
    A constant or empty column raises ValueError. The pairs are solved in blocks, so memory grows only with
    the data and the result. Under sampling weights, the errors of polychoric and Pearson correlations are
    those of lavaan's ``sampling.weights``. For polyserial ones see `polyserial`.

    **Missing values** are NaN, None, null, ``pd.NA``, NaT and masked entries, and this text: a blank, "."
    and ".a" to ".z", "nan", "NaN", "NaT", "<NA>", "NULL", "null", a backslash and N, and Excel's errors.
    "NA" is missing unless another level is two capitals, such as "EU", or is "AFR", "EUR", "APAC" or "EMEA".
    Among numbers, "n/a", "none", "missing", "-", "?" and "*" are missing too, in any case.

    **Codes** are used as they stand, with a warning. They are a customary code, such as -99, 999 or 32767,
    that stands apart at an end of the range; a limit of the 32-bit or 64-bit integers; and up to ten values
    that lie 100,000 times as far from the middle as all the others, or 20 times if they repeat or are dates.
    A tail that is heavy throughout raises that ratio.

    **Text** that differs only in padding or case is one level, under the commonest spelling. Case is kept in
    an ordered categorical, and where nothing else tells the levels apart, as in AA, Aa and aa. Numbers that a
    reader left as text because of a missing value are numbers again. Without such a cause they are levels if
    they are all digits, such as "01", or have at most 10 values. Separators, currencies and dates in text are
    never guessed at. Real dates and durations are continuous, and may not be listed in `ordinal`.

    **Row numbers** are a column that counts up from 0 or 1 for 20 rows or more, or one of distinct integers
    with a name such as "Unnamed: 0", "index" or "id". **Totals, means and counts** are sought in the first
    row and the last eight. None of these is warned of in a column that `levels` names.

    **Gaps that bias the result** are found in two steps, on the normal scores of at most 8,192 rows. A test
    with a false-alarm rate under 0.001 for the whole table finds the columns whose mean or spread differs
    where another is missing. A regression on those then estimates the bias, which is warned of if it is over
    3 standard errors, and over 0.1 standard deviations in a mean, 10% in a spread, or 0.05 in a correlation.
    In simulations, none of 5,400 tables with random gaps drew the warning. With y missing where x is in its
    top 31%, it came in all samples of 100 rows at a correlation of 0.8, in 70% at 0.4, and in none of 50 rows
    (``pytest -s -m sweep tests/copula/pairwise/test_missingness.py``).

    **Under "ranks"**, mean ranks, which are quicker than intervals, are used only between two continuous
    columns whose ties each hide under 0.002 of the latent variance, or under 0.05/√n. `kinds` still says
    Pearson or polyserial. The standard errors allow for the ranking. In 400 samples of 1,000 rows with
    skewed, zero-heavy, count and ordinal columns, each pair's 95% interval covered in 93 to 97%, with or
    without 20% missing, and in 91 to 97% with sampling weights on about 700 rows
    (``pytest -m sweep tests/copula/pairwise/test_ranking.py``).

    **Without `margins`**, the check looks at 4,096 rows and refits at most three pairs, so it can miss a
    change near the limit. It passes over whole numbers with a range of up to 10: list those in `ordinal`. On
    100,000 rows of 20 columns it adds 10 to 20% to the time, and "ranks" takes five times as long
    (``python -m tests.benchmarks.margins``).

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
