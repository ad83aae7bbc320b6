"""The t copula's correlation ρ and degrees of freedom ν, by maximum likelihood on the host.

For the t quantiles x and y of a row, with q = (x² - 2ρxy + y²)/(1 - ρ²), the log density is

    -log(2π) - log(1 - ρ²)/2 - (ν + 2)/2·log(1 + q/ν) - log f(x) - log f(y),

where f is the univariate t density of `_student/density.py`.

The parameters of the search are (τ, atanh ρ), where 1/ν = sinh²τ. The likelihood is even in τ, so the
Gaussian copula at τ = 0 is an interior point. Only the margins are compiled. The joint part is NumPy, with
derivatives in atanh ρ in closed form. Those in τ are central differences, good to about 1e-8: exact ones
would take three times as long to compile.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from jax import Array

from jax_bvn._fitting.host import chunked_kernel
from jax_bvn._fitting.newton import Iterate, Status, maximise
from jax_bvn._messages import BoundaryWarning, ConvergenceWarning, warn
from jax_bvn._student.density import log_pdf
from jax_bvn._student.geometry import deviance, over_hypot
from jax_bvn._student.quantile import quantile
from jax_bvn.copula._results import PairResult

# A small sample can have one maximum at the Gaussian, which is known already, and another at heavy tails. So
# the search starts at heavy tails.
_FIRST_DF = 1
# Beyond these, df counts as 0 or as infinite.
_LEAST_DF, _MOST_DF = 1e-6, 1e6
_MOST_STEPS = 120
# The search ends with a Newton step under this. It takes that step too, which leaves about its square.
_TOLERANCE = 1e-5
# The step of the central differences in τ.
_TAU_STEP = 1e-4
# The step for the derivative of a score in u, as a proportion of the distance from u to 0 or 1.
_RELATIVE_U_STEP = 1e-5


def fit_t(points: np.ndarray, gaussian: PairResult, is_ranked: bool) -> PairResult:
    """Fit the t copula to `points`, of shape (2, n), starting from the `gaussian` fit to the same points.

    If that fit failed, this one fails too, without a second warning.
    """
    failed = replace(gaussian, se=np.nan, converged=False, llf=np.nan, df=np.nan, df_se=np.nan)
    if not gaussian.converged:
        return failed
    if sign := _check_diagonals(*points):
        return replace(failed, rho=sign)

    likelihood = _TLikelihood(points)
    start = np.array([np.arcsinh(_FIRST_DF**-0.5), np.arctanh(gaussian.rho)])
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):  # The search rejects such points.
        point, status, _ = maximise(likelihood, start, _MOST_STEPS, _TOLERANCE)
        df, rho = float(np.sinh(point.params[0]) ** -2), float(np.tanh(point.params[1]))
    llf = float(point.value * gaussian.nobs)
    is_maximum = status == Status.CONVERGED and df > _LEAST_DF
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
    tau_se, atanh_rho_se = np.sqrt(np.diag(likelihood.covariance(point.params, is_ranked)))
    # The delta method, with |dν/dτ| = 2ν·√(1 + ν).
    return replace(
        gaussian,
        rho=rho,
        se=float(atanh_rho_se / np.cosh(point.params[1]) ** 2),
        llf=llf,
        df=df,
        df_se=float(tau_se * 2 * df * np.sqrt(1 + df)),
        _gaussian_llf=gaussian.llf,
    )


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


@partial(chunked_kernel, chunk=1000)
def _margin(u: Array, inverse_df: Array) -> tuple[Array, Array, Array]:
    """Describe the t quantile x of u in forms that cannot overflow, as x itself can for a small ν.

    They are x/√(1 + x²/ν), the deviance ν·log(1 + x²/ν), and the log density of x.
    """
    inverse_df = inverse_df[None]
    x = quantile(u, inverse_df)
    return over_hypot(x.value, inverse_df)[0], deviance(x, inverse_df), log_pdf(x, inverse_df) - x.log_scale


def _log_density(x: np.ndarray, y: np.ndarray, inverse_df: float, atanh_rho: float) -> list[np.ndarray]:
    """Return the copula's log densities and two derivatives in atanh ρ, from the `_margin` of each side.

    With m the larger of |x| and |y|, 1 + q/ν = (1 + m²/ν)·(1 + r²/ν). Here r is the residual of the other
    quantile given that one, over √((1 - ρ²)·(1 + m²/ν)). Neither factor overflows in this form.
    """
    (x_over_hypot, x_deviance, x_log_pdf), (y_over_hypot, y_deviance, y_log_pdf) = x, y
    larger_deviance = np.maximum(x_deviance, y_deviance)
    # The two quantiles over √(1 + m²/ν).
    first = x_over_hypot * np.exp(inverse_df / 2 * (x_deviance - larger_deviance))
    second = y_over_hypot * np.exp(inverse_df / 2 * (y_deviance - larger_deviance))
    along, across = abs(first + second) * np.exp(-atanh_rho) / 2, abs(first - second) * np.exp(atanh_rho) / 2
    # In atanh ρ, the derivative of each of these two is minus the other.
    residual, total = along - across, along + across
    residual_deviance = np.log1p(inverse_df * residual**2) / inverse_df if inverse_df else residual**2

    power = 1 + 2 * inverse_df  # (ν + 2)/ν
    log_joint = np.log(np.cosh(atanh_rho) / (2 * np.pi)) - power / 2 * (larger_deviance + residual_deviance)
    # Two derivatives of -residual_deviance/2.
    weight = 1 / (1 + inverse_df * residual**2)
    d_deviance = weight * residual * total
    d2_deviance = 2 * inverse_df * d_deviance**2 - weight * (residual**2 + total**2)
    return [
        log_joint - x_log_pdf - y_log_pdf,
        np.tanh(atanh_rho) + power * d_deviance,
        np.cosh(atanh_rho) ** -2 + power * d2_deviance,
    ]


class _TLikelihood:
    """The mean log density of `points`, of shape (2, n), as a function of (τ, atanh ρ)."""

    def __init__(self, points: np.ndarray) -> None:
        # Two columns of ranks hold the same values, so each quantile is computed only once.
        self._values, places = np.unique(points, return_inverse=True)
        self._places = places.reshape(points.shape)

    def __call__(self, params: np.ndarray) -> Iterate:
        value, gradient, hessian = self._row_derivatives(params, *self._margins(params, self._values))
        return Iterate(params, value.mean(), gradient.mean(axis=-1), hessian.mean(axis=-1))

    def covariance(self, params: np.ndarray, is_ranked: bool) -> np.ndarray:
        """Return the inverse information, or for ranks the sandwich of Genest, Ghoudi and Rivest (1995)."""
        x, y = self._margins(params, self._values)
        _, scores, hessian = self._row_derivatives(params, x, y)
        inverse_information = np.linalg.inv(-hessian.sum(axis=-1))
        if not is_ranked:
            return inverse_information

        # The sandwich needs the derivatives of the scores in u and in v. They are one-sided differences, with
        # a step away from the nearer of 0 and 1.
        size = scores.shape[1]
        from_edge = np.where(self._values < 0.5, self._values, self._values - 1)
        moved_x, moved_y = self._margins(params, self._values + _RELATIVE_U_STEP * from_edge)
        # No rank is nearer to 0 or 1 than 1/(n + 1). A value that is nearer would have a derivative out of
        # all proportion, so its difference is divided by the step of the most extreme rank.
        steps = _RELATIVE_U_STEP * np.copysign(np.maximum(abs(from_edge), 1 / (size + 1)), from_edge)
        influences = scores.copy()
        for places, moved in zip(self._places, ((moved_x, y), (x, moved_y)), strict=True):
            changes = self._row_derivatives(params, *moved)[1] - scores
            # The derivative of the total score in each distinct value, with shape (2 parameters, values).
            in_value = np.array([np.bincount(places, change, len(steps)) for change in changes]) / steps
            # A row raises the rank of each higher value by 1/n, and that of its own value by half as much.
            # The sum over the higher values is a constant less `cumsum`, and `np.cov` ignores constants.
            influences += (in_value / 2 - in_value.cumsum(axis=1))[:, places] / size
        return inverse_information @ np.cov(influences) @ inverse_information * size

    def _margins(self, params: np.ndarray, values: np.ndarray) -> list[np.ndarray]:
        """Return the `_margin` of u and of v, each with axes (3 values of τ, 3 forms, rows)."""
        margins = np.array([_margin(values, inverse_df) for inverse_df in _inverse_dfs(params)])
        return [margins.take(places, axis=-1) for places in self._places]

    @staticmethod
    def _row_derivatives(
        params: np.ndarray, x: np.ndarray, y: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the log densities, gradients and Hessians, with the rows on the last axis."""
        below, (value, d_rho, d_rho_rho), above = (
            _log_density(*at_one_tau, params[1])
            for at_one_tau in zip(x, y, _inverse_dfs(params), strict=True)
        )
        d_tau = (above[0] - below[0]) / (2 * _TAU_STEP)
        d_tau_rho = (above[1] - below[1]) / (2 * _TAU_STEP)
        d_tau_tau = (above[0] - 2 * value + below[0]) / _TAU_STEP**2
        return value, np.array([d_tau, d_rho]), np.array([[d_tau_tau, d_tau_rho], [d_tau_rho, d_rho_rho]])


def _inverse_dfs(params: np.ndarray) -> np.ndarray:
    """Return 1/ν a step below τ, at τ and a step above."""
    return np.sinh(params[0] + np.array([-_TAU_STEP, 0, _TAU_STEP])) ** 2
