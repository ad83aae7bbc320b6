"""The t copula's correlation and degrees of freedom from pseudo-observations."""

from dataclasses import replace

import numpy as np

from jax_bvn._fitting.newton import Status, maximise
from jax_bvn._messages import BoundaryWarning, ConvergenceWarning, warn
from jax_bvn.copula._pairwise.t_likelihood import TLikelihood
from jax_bvn.copula._results import PairResult

# A small sample can have one maximum at the Gaussian, which is known, and another at heavy tails.
_FIRST_DF = 1
# Beyond these, df counts as 0 or as infinite.
_LEAST_DF, _MOST_DF = 1e-6, 1e6
_MOST_STEPS = 40
# The last step is taken too, and leaves about the square of this.
_TOLERANCE = 1e-5


def fit_t(points: np.ndarray, gaussian: PairResult, is_ranked: bool) -> PairResult:
    """Climb from the `gaussian` fit to `points`, of shape (2, n). If that failed, it has given the cause."""
    failed = replace(gaussian, se=np.nan, converged=False, llf=np.nan, df=np.nan, df_se=np.nan)
    if not gaussian.converged:
        return failed
    if sign := _crowded_diagonal(*points):
        return replace(failed, rho=sign)

    likelihood = TLikelihood(points)
    start = np.array([np.arcsinh(_FIRST_DF**-0.5), np.arctanh(gaussian.rho)])
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):  # The search refuses such steps.
        point, status, _ = maximise(likelihood, start, _MOST_STEPS, _TOLERANCE)
        df, rho = float(np.sinh(point.params[0]) ** -2), float(np.tanh(point.params[1]))
    llf, is_maximum = float(point.value * gaussian.nobs), status == Status.CONVERGED and df > _LEAST_DF
    if df > _MOST_DF or (is_maximum and llf < gaussian.llf):
        warn(
            "The Gaussian copula fits as well as any t copula: df runs to infinity, and has no standard "
            "error. rho is the Gaussian's. Use family='gaussian'.",
            BoundaryWarning,
        )
        return replace(gaussian, df=np.inf, df_se=np.nan, _gaussian_llf=gaussian.llf)
    if not is_maximum:
        warn(
            f"The t copula's likelihood has no maximum that could be found: the search ended at rho = "
            f"{rho:z.7g} and df = {df:.3g}. Look for rows in which u is v or 1 - v, or very nearly.",
            ConvergenceWarning,
        )
        return replace(failed, rho=rho, df=df)
    errors = np.sqrt(np.diag(likelihood.covariance(point.params, is_ranked)))
    return replace(
        gaussian,
        rho=rho,
        se=float(errors[1] / np.cosh(point.params[1]) ** 2),
        llf=llf,
        df=df,
        df_se=float(errors[0] * 2 * df * np.sqrt(1 + df)),
        _gaussian_llf=gaussian.llf,
    )


def _crowded_diagonal(u: np.ndarray, v: np.ndarray) -> float:
    """Return the sign of a diagonal that holds most rows, with a warning, or 0.

    As atanh(rho) rises by 1, a row on it gains 1 and any other loses ν + 1. So the likelihood is unbounded.
    """
    for sign, name, is_on in (1.0, "v", u == v), (-1.0, "1 - v", abs(u + v - 1) <= np.finfo(float).eps):
        if is_on.mean() > 0.5:
            warn(
                f"u is {name} in {is_on.sum():,} of {len(u):,} rows. With over half, the t copula's "
                f"likelihood rises without limit as rho goes to {sign:g}. Use family='gaussian', or "
                "more rows.",
                BoundaryWarning,
            )
            return sign
    return 0
