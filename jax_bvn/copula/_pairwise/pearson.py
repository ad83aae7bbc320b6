"""Pairs of continuous variables: the Gaussian copula's likelihood for normal scores x and y.

With t = atanh(rho), the log density of the copula is

    log cosh t + (x + y)²·(1 - e^(-2t))/8 + (x - y)²·(1 - e^(2t))/8.

It is linear in the two squares, so their means over the rows are sufficient statistics. For z-scores of
complete data its maximum is at Pearson's correlation.
"""

from collections.abc import Iterator
from itertools import accumulate
from typing import Any

import numpy as np

from jax_bvn._data.weights import Weights
from jax_bvn._numerics.eager import namespace
from jax_bvn.copula._pairwise.margins import ZScores

# A pair with fewer common rows has no estimate.
FEWEST_ROWS = 3


def density_terms(sum_squared: Any, difference_squared: Any, atanh_rho: Any) -> Any:
    """Stack the copula's log density and two derivatives in atanh(rho), from (x + y)² and (x - y)²."""
    xp = namespace(sum_squared, atanh_rho)
    along = sum_squared * xp.exp(-2 * atanh_rho) / 8
    across = difference_squared * xp.exp(2 * atanh_rho) / 8
    value = xp.log(xp.cosh(atanh_rho)) + (sum_squared + difference_squared) / 8 - along - across
    score = xp.tanh(atanh_rho) + 2 * (along - across)
    second_derivative = xp.cosh(atanh_rho) ** -2 - 4 * (along + across)
    return xp.stack([value, score, second_derivative])


class ContinuousPairs:
    """Every pair of a variable of `left` with a later one of `right`, as a `ScoredFamily`."""

    def __init__(self, left: ZScores, right: ZScores, weights: Weights) -> None:
        self._x, self._y, self._weights = left.z, right.z, weights
        # For each pair, the index of its variable within `left` and within `right`.
        self._left, self._right = np.nonzero(left.positions[:, None] < right.positions)
        self.first, self.second = left.positions[self._left], right.positions[self._right]

        (self.nobs,) = self._moments(0, weights.counts)
        self._totals = self._moments(0, weights.totals)[0] if weights.sampled else self.nobs
        xx, xy, yy = self._moments(2, weights.totals)
        divisor = np.where(self._totals > 0, self._totals, 1)
        self._sum_squared = np.maximum(xx + yy + 2 * xy, 0) / divisor
        self._difference_squared = np.maximum(xx + yy - 2 * xy, 0) / divisor

        # A small sample can have two maxima. At this start the score is tanh(start), which points away from
        # 0 and towards the higher one.
        with np.errstate(divide="ignore", invalid="ignore"):
            start = np.log(self._sum_squared / self._difference_squared) / 4
        self.start = np.where(self.nobs >= FEWEST_ROWS, start, np.nan)

    def derivatives(self, atanh_rho: np.ndarray, active: np.ndarray) -> np.ndarray:
        return self._totals * density_terms(self._sum_squared, self._difference_squared, atanh_rho)

    def errors(self, atanh_rho: np.ndarray, active: np.ndarray) -> np.ndarray:
        """Return Fisher's 1/√n, which holds whether the margins come from moments or from ranks.

        Under sampling weights, return the sandwich. Its variance is the weighted sum of the squares of
        x·y - rho·(x² + y²)/2, as in `row_scores`, expanded into fourth moments.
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
            # The influence function of atanh of Pearson's correlation, and 0 in a row that lacks x or y.
            influence = np.nan_to_num(x * y - rho * (x * x + y * y) / 2) / (1 - rho**2)
            information_per_row = 1 + rho**2
            yield total * information_per_row, influence * information_per_row

    def _moments(self, degree: int, weights: np.ndarray) -> list[np.ndarray]:
        """Sum x^degree, x^(degree - 1)·y, ..., y^degree over the common rows of each pair."""
        xs = _powers(self._x, degree)
        ys = xs if self._y is self._x else _powers(self._y, degree)
        return [((x * weights) @ y.T)[self._left, self._right] for x, y in zip(xs[::-1], ys, strict=True)]


def _powers(z: np.ndarray, degree: int) -> list[np.ndarray]:
    """Return z⁰, z¹, ..., z^degree, each 0 where z is missing."""
    present = ~np.isnan(z)
    filled = np.where(present, z, 0) if degree else z
    return [present.astype(float), *accumulate([filled] * degree, np.multiply)]
