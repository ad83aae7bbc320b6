"""What each variable says on its own: cut points, or z-scores."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jax_bvn._data.columns import Column
from jax_bvn._data.weights import Weights
from jax_bvn._fitting.backend import ndtri
from jax_bvn._numerics.eager import namespace
from jax_bvn._univariate.normal import log_pdf


class Ordinals:
    """Ordinal variables at these `positions` in the data. The levels of all are numbered in one sequence.

    `values` count from 0 in each variable, with NaN where they are missing and no level left empty.
    """

    def __init__(self, values: Sequence[np.ndarray], positions: np.ndarray, weights: Weights) -> None:
        self.positions = positions
        self.sizes = np.array([np.fmax.reduce(own) + 1 for own in values], int)
        self.starts = np.cumsum(self.sizes) - self.sizes
        self.owner = np.repeat(np.arange(len(values)), self.sizes)
        # One more level, the last, stands for a missing value.
        self.missing = len(self.owner)
        self.codes = np.array(
            [np.fmin(own + start, self.missing) for own, start in zip(values, self.starts, strict=True)],
            "int32",
        )
        self.totals = self._by_level(weights.totals)
        self.squares = self._by_level(weights.squares) if weights.sampled else self.totals
        limits = [cut_points(own) for own in np.split(self.totals, self.starts[1:])]
        self.lower, self.upper = (np.concatenate([own[part] for own in limits]) for part in np.s_[:-1, 1:])
        self.shares = self.totals / self.within(self.totals)
        # The mean of the latent normal at each level, and the share of its variance that the levels keep.
        self.means = (np.exp(log_pdf(self.lower)) - np.exp(log_pdf(self.upper))) / self.shares
        self.kept = self.within(self.shares * self.means**2)

    @property
    def thresholds(self) -> list[tuple[float, ...]]:
        return [tuple(own[:-1].tolist()) for own in np.split(self.upper, self.starts[1:])]

    def within(self, values: np.ndarray) -> np.ndarray:
        """Return, for each level, the sum of `values` over the levels of its variable."""
        return np.add.reduceat(values, self.starts)[self.owner]

    def shifts(self, levels: np.ndarray, sums: np.ndarray, count: int, *rates: np.ndarray) -> np.ndarray:
        """Return how an observation at each level (row) changes `count` sums by moving the cut points.

        Each term has an entry in `levels` and in `sums`, and `rates` in its lower and its upper limit.
        """
        lower, upper = (np.bincount(levels * count + sums, rate, self.missing * count) for rate in rates)
        # A cut point has the number of the level below it. An infinite one does not move.
        by_cut = (upper + np.roll(lower, -count)).reshape(self.missing, count)
        density = np.where(np.isinf(self.upper), np.inf, np.exp(log_pdf(self.upper)))
        above = np.cumsum((by_cut / (density * self.within(self.totals))[:, None])[::-1], axis=0)[::-1]
        return above - self.within(self.shares[:, None] * above)

    def _by_level(self, weights: np.ndarray) -> np.ndarray:
        return sum((np.bincount(own, weights, self.missing + 1) for own in self.codes), np.zeros(1))[:-1]


class Scores(NamedTuple):
    """Continuous variables at these `positions` in the data, as rows of z-scores, NaN where missing."""

    z: np.ndarray
    positions: np.ndarray


def varies(column: Column) -> bool:
    return bool(np.fmin.reduce(column.values) < np.fmax.reduce(column.values))


def standardised(column: Column, weights: Weights) -> np.ndarray:
    """Return z-scores with the divisor n, for which complete data give Pearson's correlation exactly."""
    seen, own = column.values[column.present], weights.totals[column.present]
    centred = column.values - np.average(seen, weights=own)
    centred /= np.nanmax(abs(centred))  # So that no square overflows.
    return centred / np.sqrt(np.average(centred[column.present] ** 2, weights=own))


def cut_points(counts: Any) -> Any:
    """Return the cut points that give the counts along the last axis, from -inf to inf."""
    xp, widths = namespace(counts), [(0, 0)] * (counts.ndim - 1)
    below = xp.pad(counts, [*widths, (1, 0)]).cumsum(axis=-1)
    above = xp.pad(counts, [*widths, (0, 1)])[..., ::-1].cumsum(axis=-1)[..., ::-1]
    depth = ndtri(xp.where(below < above, below, above) / (below + above))
    return xp.where(below < above, depth, 0 - depth)
