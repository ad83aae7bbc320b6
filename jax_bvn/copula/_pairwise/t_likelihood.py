"""The t copula's likelihood on the host, in the parameters (τ, atanh ρ), where 1/ν = sinh²τ.

It is even in τ, so the Gaussian at τ = 0 is no edge to a search. Derivatives in atanh ρ are closed forms.
Those in τ are central differences, good to about 1e-8: exact ones would take three times as long to compile.
"""

from functools import partial

import numpy as np
from jax import Array

from jax_bvn._fitting.host import chunked_kernel
from jax_bvn._fitting.newton import Iterate
from jax_bvn._student.density import log_pdf
from jax_bvn._student.geometry import energy, shrunk
from jax_bvn._student.quantile import quantile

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
