"""Pairs of continuous variables, as normal scores. The likelihood needs only two sums of squares."""

from collections.abc import Iterator
from itertools import accumulate
from typing import Any

import numpy as np

from jax_bvn._data.weights import Weights
from jax_bvn._numerics.eager import namespace
from jax_bvn.copula._pairwise.margins import Scores

FEWEST_ROWS = 3


def density_terms(sums: Any, gaps: Any, atanh_rho: Any) -> Any:
    """Return the copula's log-density with two derivatives, from (x + y)² and (x - y)²."""
    xp = namespace(sums, atanh_rho)
    along, across = sums * xp.exp(-2 * atanh_rho) / 8, gaps * xp.exp(2 * atanh_rho) / 8
    value = xp.log(xp.cosh(atanh_rho)) + (sums + gaps) / 8 - along - across
    slope = xp.tanh(atanh_rho) + 2 * (along - across)
    return xp.stack([value, slope, xp.cosh(atanh_rho) ** -2 - 4 * (along + across)])


class ContinuousPairs:
    """Every pair of a variable of `left` with a later one of `right`."""

    def __init__(self, left: Scores, right: Scores, weights: Weights) -> None:
        self._x, self._y, self._weights = left.z, right.z, weights
        self._left, self._right = np.nonzero(left.positions[:, None] < right.positions)
        self.first, self.second = left.positions[self._left], right.positions[self._right]
        (self.nobs,) = self._moments(0, weights.counts)
        self._totals = self._moments(0, weights.totals)[0] if weights.sampled else self.nobs
        xx, xy, yy = self._moments(2, weights.totals)
        divisor = np.where(self._totals > 0, self._totals, 1)
        self._sums, self._gaps = np.maximum([xx + yy + 2 * xy, xx + yy - 2 * xy], 0) / divisor
        # From here the slope leads away from 0, to the higher of the two maxima that small samples can have.
        with np.errstate(divide="ignore", invalid="ignore"):
            self.start = np.where(self.nobs >= FEWEST_ROWS, np.log(self._sums / self._gaps) / 4, np.nan)

    def derivatives(self, atanh_rho: np.ndarray, active: np.ndarray) -> np.ndarray:
        return self._totals * density_terms(self._sums, self._gaps, atanh_rho)

    def errors(self, atanh_rho: np.ndarray, active: np.ndarray) -> np.ndarray:
        """Return Fisher's 1/√n, which holds whether the margins come from moments or from ranks.

        Under sampling weights, return the sandwich: the squares of the influences in `row_scores`, expanded.
        """
        if not self._weights.sampled:
            return self.nobs**-0.5
        rho = np.tanh(atanh_rho)
        x4, x3y, x2y2, xy3, y4 = self._moments(4, self._weights.squares)
        variance = x2y2 * (1 + rho**2 / 2) - rho * (x3y + xy3) + rho**2 / 4 * (x4 + y4)
        return np.sqrt(variance) / (self._totals * (1 - rho**2))

    def row_scores(self, atanh_rho: np.ndarray) -> Iterator[tuple[float, np.ndarray]]:
        for left, right, total, rho in zip(
            self._left, self._right, self._totals, np.tanh(atanh_rho), strict=True
        ):
            x, y = self._x[left], self._y[right]
            influence = np.nan_to_num(x * y - rho * (x * x + y * y) / 2) / (1 - rho**2)
            yield total * (1 + rho**2), influence * (1 + rho**2)

    def _moments(self, degree: int, weights: np.ndarray) -> list[np.ndarray]:
        """Sum x^degree, x^(degree - 1)·y, ..., y^degree over the common rows of each pair."""
        xs = _powers(self._x, degree)
        ys = xs if self._y is self._x else _powers(self._y, degree)
        return [((x * weights) @ y.T)[self._left, self._right] for x, y in zip(xs[::-1], ys, strict=True)]


def _powers(z: np.ndarray, degree: int) -> list[np.ndarray]:
    """Return the powers from 0 up, each 0 where z is missing."""
    present = ~np.isnan(z)
    filled = np.where(present, z, 0) if degree else z
    return [present.astype(float), *accumulate([filled] * degree, np.multiply)]
