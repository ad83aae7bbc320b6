"""A scan of the profile likelihood in rho, to find the maxima that one search from rho = 0 misses.

The profile is the log-likelihood maximised over all other parameters β at a fixed t = atanh(rho). For a
fixed rho the log-likelihood is concave in β, so every local maximum is a peak of the profile.

The scan walks outward over a grid in t, as a predictor-corrector continuation: it predicts β at the next
grid point from dβ/dt, and corrects it by Newton's method. The envelope theorem gives the profile's
derivative in t, whose changes of sign locate the peaks. The scan runs only on the host.

All values here are mean log-likelihoods.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jax_bvn._fitting.newton import MAXITER, Iterate, maximise
from jax_bvn.probit._likelihood.model import Model

# The grid in atanh(rho), on either side of 0. The last point is rho = 0.9999.
_GRID = np.array([0.3, 0.65, 1.05, 1.5, 2.1, 2.9, 3.8, 5.0])
# The step at which a search with fixed rho stops. The rest is extrapolated.
_TOLERANCE = 0.1
# A profile point's value and derivative err by about its extrapolated gain. It is accurate enough if that
# gain is at most this fraction of its distance below the known maximum.
_LARGEST_RELATIVE_GAIN = 0.1
# A total log-likelihood this far below the best is ruled out, on these rows and on any superset of them.
_RULED_OUT = 12
# A walk ends once the profile has fallen by `_RULED_OUT`, and by this much more for each row.
_DEEPEST_VALLEY = 0.02


class ProfilePoint(NamedTuple):
    """The best parameters at one value of rho, with the profile's value and derivative there."""

    params: np.ndarray
    value: float
    derivative: float  # Of `value` in atanh(rho).
    params_derivative: np.ndarray  # dβ/d atanh(rho), and a last entry of 0.
    gain: float  # The part of `value` that was extrapolated, rather than evaluated.

    @classmethod
    def near(cls, point: Iterate) -> "ProfilePoint":
        """Take a Newton step from `point` with rho fixed, and extrapolate by the quadratic model."""
        if not point.is_finite():
            return cls(point.params, np.nan, np.nan, 0 * point.params, np.nan)
        # Solve -H_ββ x = g_β for the step, and -H_ββ x = H_βt for dβ/dt.
        right_sides = np.column_stack([point.gradient, point.hessian[-1]])[:-1]
        solutions = np.linalg.lstsq(-point.hessian[:-1, :-1], right_sides)[0]
        step, params_derivative = np.vstack([solutions, [0, 0]]).T
        gain, derivative = point.gradient @ step / 2, point.gradient[-1] + point.hessian[-1] @ step
        return cls(
            point.params + step, float(point.value + gain), float(derivative), params_derivative, float(gain)
        )

    def predict_params(self, atanh_rho: float) -> np.ndarray:
        """Predict the best parameters at another grid point.

        They level off as rho nears ±1, so the prediction is linear in rho rather than in atanh(rho).
        """
        here = self.params[-1]
        change = (np.tanh(atanh_rho) - np.tanh(here)) * np.cosh(here) ** 2
        return np.append((self.params + np.clip(change, -1, 1) * self.params_derivative)[:-1], atanh_rho)


def starts_at_other_peaks(
    model: Model, subset: Model | None, maximum: Iterate, advance: Callable[..., None]
) -> list[np.ndarray]:
    """Return a start beside each peak of the profile that could be higher than the known `maximum`.

    A large model is scanned on a `subset` of its rows. All its rows are then evaluated only at the grid
    points that the subset does not rule out. `advance` ticks the progress bar.
    """
    points = _walk_grid(subset or model, subset.objective(maximum.params) if subset else maximum, advance)
    if subset is not None:
        floor = max((point.value for point in points), default=0) - _RULED_OUT / _effective_size(subset)
        not_ruled_out = [
            p.params for p in points if p.value > floor and abs(p.params[-1] - maximum.params[-1]) > _GRID[0]
        ]
        points = [_maximise_at_fixed_rho(model, params, advance) for params in not_ruled_out]
    points = [point for point in points if np.isfinite(point.value)]
    known = ProfilePoint(maximum.params, maximum.value, 0, 0 * maximum.params, 0)
    points = sorted([*points, known], key=lambda point: point.params[-1])

    # A peak lies beyond an end where the profile still rises, or between a rising and a falling point.
    peaks = [p for p, outward in ((points[0], -1), (points[-1], 1)) if p.derivative * outward > 0]
    peaks += [
        max(a, b, key=lambda p: p.value) for a, b in pairwise(points) if a.derivative > 0 > b.derivative
    ]
    peaks += [max(points, key=lambda point: point.value)]
    # Where the profile is concave, it gains at most |derivative| over a unit step, about that of the grid.
    # The dict drops a point that was listed twice.
    starts = {
        p.params[-1]: p.params
        for p in peaks
        if p is not known and p.value + abs(p.derivative) > maximum.value
    }
    return list(starts.values())


def _walk_grid(model: Model, maximum: Iterate, advance: Callable[..., None]) -> list[ProfilePoint]:
    """Walk outward in both directions from `maximum`, until the profile is low and still falling."""
    grid = np.concatenate([-_GRID[::-1], [0], _GRID])
    depth = _RULED_OUT / _effective_size(model) + _DEEPEST_VALLEY
    points: list[ProfilePoint] = []
    origin, params = ProfilePoint.near(maximum), maximum.params
    for one_side in (grid[grid > params[-1]], grid[grid < params[-1]][::-1]):
        point = origin
        for atanh_rho in one_side:
            point = _next_point(model, point, atanh_rho, origin.value, advance)
            if not np.isfinite(point.value):
                break
            points.append(point)
            if (
                point.value < max(other.value for other in points) - depth
                and point.derivative * (atanh_rho - params[-1]) < 0
            ):
                break
    return points


def _next_point(
    model: Model, previous: ProfilePoint, atanh_rho: float, best_value: float, advance: Callable[..., None]
) -> ProfilePoint:
    """Return the profile at `atanh_rho`, continuing from the `previous` grid point.

    Two plain Newton steps nearly always show that it is well below `best_value`. If not, run a full search.
    """
    params = previous.predict_params(atanh_rho)
    for _ in range(2):
        point = ProfilePoint.near(model.objective(params))
        if 0 <= point.gain <= _LARGEST_RELATIVE_GAIN * (best_value - point.value):
            advance(mean_loglik=point.value)
            return point
        params = point.params
    return _maximise_at_fixed_rho(model, np.append(previous.params[:-1], atanh_rho), advance)


def _maximise_at_fixed_rho(model: Model, start: np.ndarray, advance: Callable[..., None]) -> ProfilePoint:
    # The search's own last point has no derivatives in rho, so the model is evaluated there again.
    point = model.objective(maximise(model.fixed_rho_objective, start, MAXITER, _TOLERANCE).point.params)
    advance(mean_loglik=point.value)
    return ProfilePoint.near(point)


def _effective_size(model: Model) -> float:
    """Return Kish's effective sample size, (Σw)²/Σw²."""
    return float(model.weights.sum() ** 2 / (model.weights @ model.weights))
