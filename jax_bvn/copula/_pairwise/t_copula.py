"""The t copula's correlation and degrees of freedom from pseudo-observations.

The t copula's likelihood on the host, in the parameters (τ, atanh ρ), where 1/ν = sinh²τ.

It is even in τ, so the Gaussian at τ = 0 is no edge to a search. Derivatives in atanh ρ are closed forms.
Those in τ are central differences, good to about 1e-8: exact ones would take three times as long to compile.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from jax import Array

from jax_bvn._fitting.host import chunked_kernel
from jax_bvn._fitting.newton import Iterate, Status, maximise
from jax_bvn._messages import BoundaryWarning, ConvergenceWarning, warn
from jax_bvn._student.density import log_pdf
from jax_bvn._student.geometry import energy, shrunk
from jax_bvn._student.quantile import quantile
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


_STEP = 1e-4
# For the slope of a score in u, as a share of the distance to the nearer edge.
_NUDGE = 1e-5


@partial(chunked_kernel, chunk=1000)
def _margin(u: Array, inverse_df: Array) -> tuple[Array, Array, Array]:
    """Describe the quantile x in forms that cannot overflow: x/√(1 + x²/ν), its energy and log-density."""
    own = inverse_df[None]
    x = quantile(u, own)
    return shrunk(x.value, own)[0], energy(x, own), log_pdf(x, own) - x.excess


def _in_rho(x: np.ndarray, y: np.ndarray, inverse_df: float, atanh_rho: float) -> list[np.ndarray]:
    """Return the log-densities with two derivatives, from the `_margin` of each side.

    The joint energy is that of the larger quantile, and that of the `gap` of the other given it.
    """
    outer = np.maximum(x[1], y[1])
    first, second = (own[0] * np.exp(inverse_df / 2 * (own[1] - outer)) for own in (x, y))
    along, across = abs(first + second) * np.exp(-atanh_rho) / 2, abs(first - second) * np.exp(atanh_rho) / 2
    gap, total, power = along - across, along + across, 1 + 2 * inverse_df
    inner = np.log1p(inverse_df * gap**2) / inverse_df if inverse_df else gap**2
    weight = 1 / (1 + inverse_df * gap**2)
    pull = weight * gap * total
    return [
        np.log(np.cosh(atanh_rho) / (2 * np.pi)) - power / 2 * (outer + inner) - x[2] - y[2],
        np.tanh(atanh_rho) + power * pull,
        np.cosh(atanh_rho) ** -2 + power * (2 * inverse_df * pull**2 - weight * (gap**2 + total**2)),
    ]


class TLikelihood:
    """The mean log-density of `points`, of shape (2, n). Ranks share their values, and so their quantiles."""

    def __init__(self, points: np.ndarray) -> None:
        self._values, places = np.unique(points, return_inverse=True)
        self._places = places.reshape(points.shape)

    def __call__(self, params: np.ndarray) -> Iterate:
        value, gradient, hessian = self._rows(params, *self._sides(params, self._values))
        return Iterate(params, value.mean(), gradient.mean(axis=-1), hessian.mean(axis=-1))

    def covariance(self, params: np.ndarray, is_ranked: bool) -> np.ndarray:
        """Return the inverse information, or for ranks the sandwich of Genest, Ghoudi and Rivest (1995)."""
        x, y = self._sides(params, self._values)
        _, scores, hessian = self._rows(params, x, y)
        inverse = np.linalg.inv(-hessian.sum(axis=-1))
        if not is_ranked:
            return inverse
        size, offsets = scores.shape[1], np.where(self._values < 0.5, self._values, self._values - 1)
        moved_x, moved_y = self._sides(params, self._values + _NUDGE * offsets)
        # No rank is nearer to an edge than this. A value that is would have a rate out of all proportion.
        nudges = _NUDGE * np.copysign(np.maximum(abs(offsets), 1 / (size + 1)), offsets)
        influences = scores.copy()
        for places, sides in zip(self._places, ((moved_x, y), (x, moved_y)), strict=True):
            # A row raises the rank of each value above its own by 1/n, and that of its own by half as much.
            changes = self._rows(params, *sides)[1] - scores
            rates = np.array([np.bincount(places, own, len(nudges)) for own in changes]) / nudges
            influences += (rates / 2 - rates.cumsum(axis=1))[:, places] / size
        return inverse @ np.cov(influences) @ inverse * size

    def _sides(self, params: np.ndarray, values: np.ndarray) -> list[np.ndarray]:
        margins = np.array([_margin(values, own) for own in _inverse_dfs(params)])
        return [margins.take(places, axis=-1) for places in self._places]

    @staticmethod
    def _rows(params: np.ndarray, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the log-densities, gradients and Hessians, with the rows on the last axis."""
        below, (value, slope, curvature), above = (
            _in_rho(*own, params[1]) for own in zip(x, y, _inverse_dfs(params), strict=True)
        )
        in_tau, mixed = ((above[order] - below[order]) / (2 * _STEP) for order in (0, 1))
        bend = (above[0] - 2 * value + below[0]) / _STEP**2
        return value, np.array([in_tau, slope]), np.array([[bend, mixed], [mixed, curvature]])


def _inverse_dfs(params: np.ndarray) -> np.ndarray:
    return np.sinh(params[0] + np.array([-_STEP, 0, _STEP])) ** 2
