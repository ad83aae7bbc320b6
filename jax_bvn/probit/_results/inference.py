"""Tests and confidence limits from estimates that are normal in large samples."""

from typing import Any

import numpy as np
from scipy.special import chdtrc, ndtr, ndtri

from jax_bvn._messages import check_alpha, pandas

# A correlation matrix of estimates with an eigenvalue below this is singular but for rounding.
_SINGULAR = 1e-13


def normal_table(estimates: np.ndarray, variances: np.ndarray, alpha: float) -> Any:
    """Return estimates with their errors, z, p-values and limits. An exact 0 has z = 0."""
    check_alpha(alpha)
    errors = np.sqrt(variances)
    z = np.where((estimates == 0) & (errors == 0), 0, estimates / np.where(errors > 0, errors, np.nan))
    margin = -ndtri(alpha / 2) * errors
    columns = {"estimate": estimates, "se": errors, "z": z, "pvalue": 2 * ndtr(-abs(z))}
    return pandas.DataFrame(columns | {"lower": estimates - margin, "upper": estimates + margin})


def chi_square_test(statistic: float, df: int) -> Any:
    return pandas.Series({"statistic": statistic, "df": df, "pvalue": chdtrc(df, statistic)})


def wald_test(slopes: np.ndarray, misses: np.ndarray, covariance: np.ndarray) -> Any:
    """Test independent restrictions, given their gradients and how far the estimates miss them.

    The statistic is NaN if their covariance is singular.
    """
    variances = slopes @ covariance @ slopes.T
    if not (np.diagonal(variances) > 0).all():
        return chi_square_test(np.nan, len(misses))
    errors = np.sqrt(np.diagonal(variances))
    spreads, axes = np.linalg.eigh(variances / np.outer(errors, errors))
    statistic = ((misses / errors) @ axes) ** 2 @ (1 / spreads) if spreads[0] > _SINGULAR else np.nan
    return chi_square_test(statistic, len(misses))
