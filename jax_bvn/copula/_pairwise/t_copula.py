"""The correlation ρ and degrees of freedom ν of a bivariate t copula, by Newton's method on the host.

The likelihood is that of `_t_copula`. The search is over its τ, which stands for ν, and atanh ρ.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from jax_bvn._data.weights import Weights
from jax_bvn._fitting.newton import Iterate, Status, maximise
from jax_bvn._messages import BoundaryWarning, ConvergenceWarning, warn
from jax_bvn.copula._results import PairResult
from jax_bvn.copula._t_copula.errors import MatrixParameters, inverse_information, rank_covariance
from jax_bvn.copula._t_copula.likelihood import (
    FIRST_DF,
    LEAST_DF,
    MOST_DF,
    TCopulaSample,
    TLikelihood,
    df_error,
    df_of,
    tau_of,
)

_MOST_STEPS = 120
# The search ends with a Newton step under this. It takes that step too, which leaves about its square.
_TOLERANCE = 1e-5
_RHO = MatrixParameters.correlations(2)


def fit_t(points: np.ndarray, gaussian: PairResult, is_ranked: bool) -> PairResult:
    """Fit the t copula to `points`, of shape (2, n), starting from the `gaussian` fit to the same points.

    If that fit failed, this one fails too, without a second warning.
    """
    failed = replace(gaussian, se=np.nan, converged=False, llf=np.nan, df=np.nan, df_se=np.nan)
    if not gaussian.converged:
        return failed
    if sign := _check_diagonals(*points):
        return replace(failed, rho=sign)

    sample = TCopulaSample(points, Weights(np.ones(points.shape[1])), fits_df=True)
    start = np.array([tau_of(FIRST_DF), np.arctanh(gaussian.rho)])
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):  # The search rejects such points.
        point, status, _ = maximise(partial(_mean_log_density, sample), start, _MOST_STEPS, _TOLERANCE)
    df, rho = df_of(point.params[0]), float(np.tanh(point.params[1]))
    llf = float(point.value * gaussian.nobs)
    is_maximum = status == Status.CONVERGED and df > LEAST_DF
    if df > MOST_DF or (is_maximum and llf < gaussian.llf):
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
    covariance = rank_covariance if is_ranked else inverse_information
    rho_se, tau_se = np.sqrt(np.diag(covariance(_likelihood(sample, point.params[0], rho), _RHO)))
    return replace(
        gaussian,
        rho=rho,
        se=float(rho_se),
        llf=llf,
        df=df,
        df_se=df_error(df, tau_se),
        _gaussian_llf=gaussian.llf,
    )


def _likelihood(sample: TCopulaSample, tau: float, rho: float) -> TLikelihood:
    return TLikelihood(sample, np.array([[1, rho], [rho, 1]]), tau)


def _mean_log_density(sample: TCopulaSample, params: np.ndarray) -> Iterate:
    """Return the objective of the search, with its derivatives in (τ, atanh ρ)."""
    tau, rho = params[0], np.tanh(params[1])
    if not abs(rho) < 1:  # The step was so long that ρ rounds to the boundary.
        return Iterate(params, np.nan, np.zeros(2), np.zeros((2, 2)))
    likelihood = _likelihood(sample, tau, rho)
    in_matrix = likelihood.d_corr, likelihood.d_tau_corr, likelihood.d_corr_corr(_RHO.derivative(0))
    (d_rho,), (d_tau_rho,), (d_rho_rho,) = map(_RHO.gradient, in_matrix)
    d_tanh = (1 - rho) * (1 + rho)
    gradient = [likelihood.d_tau, d_rho * d_tanh]
    hessian = [
        [likelihood.d_tau_tau, d_tau_rho * d_tanh],
        [d_tau_rho * d_tanh, (d_rho_rho * d_tanh - 2 * rho * d_rho) * d_tanh],
    ]
    size = len(sample.weights.counts)
    return Iterate(params, likelihood.value / size, np.divide(gradient, size), np.divide(hessian, size))


def _check_diagonals(u: np.ndarray, v: np.ndarray) -> float:
    """If most rows have u = v or u = 1 - v, warn and return 1 or -1. Else return 0.

    As |atanh ρ| rises by 1, the log density of a row on that diagonal gains 1, and that of any other loses
    ν + 1. With over half the rows on it, the likelihood is therefore unbounded for a small ν.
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
