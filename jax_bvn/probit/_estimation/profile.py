"""The profile of the likelihood in rho, which shows the maxima that one climb from rho = 0 misses.

With rho held, the likelihood is concave in all else, so every local maximum is a peak of the profile.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jax_bvn._fitting.newton import MAXITER, Iterate, maximise
from jax_bvn.probit._likelihood.model import Model

# In atanh(rho), on either side of 0. The last is rho = 0.9999.
_GRID = np.array([0.3, 0.65, 1.05, 1.5, 2.1, 2.9, 3.8, 5.0])
_TOLERANCE = 0.1
# A height and a slope err by about the extrapolated gain, which may be this share of the way to the top.
_ROUGHNESS = 0.1
# A log-likelihood this far under the best is ruled out, on these rows and on any that include them.
_RULED_OUT = 12
# A walk ends once it has fallen so far, and by this much more for each row.
_DEEPEST_VALLEY = 0.02


class Station(NamedTuple):
    """The best parameters at one rho, with the profile's height and slope there."""

    params: np.ndarray
    value: float
    slope: float
    drift: np.ndarray  # of the parameters with atanh(rho)
    gain: float  # The part of the height that is extrapolated.

    @classmethod
    def near(cls, point: Iterate) -> "Station":
        """Take a Newton step from `point` with rho held, and predict its effects."""
        if not point.is_finite():
            return cls(point.params, np.nan, np.nan, 0 * point.params, np.nan)
        forces = np.column_stack([point.gradient, point.hessian[-1]])[:-1]
        step, drift = np.vstack([np.linalg.lstsq(-point.hessian[:-1, :-1], forces)[0], [0, 0]]).T
        gain, slope = point.gradient @ step / 2, point.gradient[-1] + point.hessian[-1] @ step
        return cls(point.params + step, float(point.value + gain), float(slope), drift, float(gain))

    def guess(self, atanh_rho: float) -> np.ndarray:
        """Predict the parameters at another station. They settle as rho nears ±1, so go by rho itself."""
        here = self.params[-1]
        change = (np.tanh(atanh_rho) - np.tanh(here)) * np.cosh(here) ** 2
        return np.append((self.params + np.clip(change, -1, 1) * self.drift)[:-1], atanh_rho)


def rival_starts(
    model: Model, subset: Model | None, found: Iterate, advance: Callable[..., None]
) -> list[np.ndarray]:
    """Return starts beside the peaks of the profile that could be higher than `found`.

    A large model is walked on a `subset` of its rows, and visited only where those leave a doubt.
    """
    stations = _walk(subset or model, subset.objective(found.params) if subset else found, advance)
    if subset is not None:
        floor = max((station.value for station in stations), default=0) - _RULED_OUT / _effective_size(subset)
        doubtful = [
            s.params for s in stations if s.value > floor and abs(s.params[-1] - found.params[-1]) > _GRID[0]
        ]
        stations = [_climbed(model, params, advance) for params in doubtful]
    stations = [station for station in stations if np.isfinite(station.value)]
    summit = Station(found.params, found.value, 0, 0 * found.params, 0)
    stations = sorted([*stations, summit], key=lambda station: station.params[-1])
    peaks = [s for s, outward in ((stations[0], -1), (stations[-1], 1)) if s.slope * outward > 0]
    peaks += [max(a, b, key=lambda s: s.value) for a, b in pairwise(stations) if a.slope > 0 > b.slope]
    peaks += [max(stations, key=lambda station: station.value)]
    # Were the profile concave, it could gain no more than its slope over one step of the grid.
    rivals = {
        s.params[-1]: s.params for s in peaks if s is not summit and s.value + abs(s.slope) > found.value
    }
    return list(rivals.values())


def _walk(model: Model, top: Iterate, advance: Callable[..., None]) -> list[Station]:
    """Go out along the grid in both directions from the rho of `top`."""
    grid = np.concatenate([-_GRID[::-1], [0], _GRID])
    depth = _RULED_OUT / _effective_size(model) + _DEEPEST_VALLEY
    stations: list[Station] = []
    summit, params = Station.near(top), top.params
    for leg in (grid[grid > params[-1]], grid[grid < params[-1]][::-1]):
        station = summit
        for atanh_rho in leg:
            station = _next_station(model, station, atanh_rho, summit.value, advance)
            if not np.isfinite(station.value):
                break
            stations.append(station)
            if (
                station.value < max(other.value for other in stations) - depth
                and station.slope * (atanh_rho - params[-1]) < 0
            ):
                break
    return stations


def _next_station(
    model: Model, last: Station, atanh_rho: float, top: float, advance: Callable[..., None]
) -> Station:
    """Try two plain Newton steps, which nearly always show that the station is well under the `top`."""
    params = last.guess(atanh_rho)
    for _ in range(2):
        station = Station.near(model.objective(params))
        if 0 <= station.gain <= _ROUGHNESS * (top - station.value):
            advance(mean_loglik=station.value)
            return station
        params = station.params
    return _climbed(model, np.append(last.params[:-1], atanh_rho), advance)


def _climbed(model: Model, start: np.ndarray, advance: Callable[..., None]) -> Station:
    point = model.objective(maximise(model.independent_objective, start, MAXITER, _TOLERANCE).point.params)
    advance(mean_loglik=point.value)
    return Station.near(point)


def _effective_size(model: Model) -> float:
    """Return Kish's number of equally weighted rows that would say as much."""
    return float(model.weights.sum() ** 2 / (model.weights @ model.weights))
