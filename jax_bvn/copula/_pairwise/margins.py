"""The margins, which are estimated first and then held fixed while the correlations are.

A continuous variable becomes z-scores. An ordinal one is a standard normal that was cut into levels, and its
cut points are Φ⁻¹ of the cumulative proportions of those levels.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jax_bvn._data.columns import Column
from jax_bvn._data.weights import Weights
from jax_bvn._fitting.backend import ndtri
from jax_bvn._numerics.eager import namespace
from jax_bvn._univariate.normal import log_pdf


class ZScores(NamedTuple):
    """Continuous variables at these `positions` in the data. `z` is (variables, rows), NaN where missing."""

    z: np.ndarray
    positions: np.ndarray


def varies(column: Column) -> bool:
    """Tell whether a column has two different values that are not missing."""
    return bool(np.fmin.reduce(column.values) < np.fmax.reduce(column.values))


def z_scores(values: Any, weights: Any) -> Any:
    """Standardise finite values along the last axis, traced or on the host.

    The variance has the divisor n, for which complete data give Pearson's correlation exactly. The caller
    scales the values so that their squares cannot overflow.
    """
    proportions = weights / weights.sum(axis=-1, keepdims=True)
    centred = values - (proportions * values).sum(axis=-1, keepdims=True)
    return centred / namespace(values).sqrt((proportions * centred**2).sum(axis=-1, keepdims=True))


def standardised(column: Column, weights: Weights) -> np.ndarray:
    """Return the `z_scores` of a column, with NaN for its missing values."""
    present, z = column.present, np.full(len(column.values), np.nan)
    observed = column.values[present]
    # Scaling by a power of two is exact, so values with a large offset lose no digits.
    _, exponent = np.frexp(abs(observed).max())
    z[present] = z_scores(np.ldexp(observed, -exponent), weights.totals[present])
    return z


def cut_points(counts: Any) -> Any:
    """Return the k + 1 cut points, from -inf to inf, for the counts of k levels along the last axis."""
    xp, unpadded = namespace(counts), [(0, 0)] * (counts.ndim - 1)
    below = xp.pad(counts, [*unpadded, (1, 0)]).cumsum(axis=-1)
    above = xp.pad(counts, [*unpadded, (0, 1)])[..., ::-1].cumsum(axis=-1)[..., ::-1]
    # Invert the smaller tail, since a proportion near 1 has lost its digits.
    quantile = ndtri(xp.where(below < above, below, above) / (below + above))
    return xp.where(below < above, quantile, 0 - quantile)  # Unlike -quantile, this never gives -0.0.


class LevelNumbering:
    """The levels of several variables, numbered in one sequence so that a vector over levels serves them all.

    Attributes
    ----------
    sizes, starts : shape (variables,)
        How many levels each variable has, and the number of its first.
    variable_of : shape (levels,)
        The variable that each level belongs to.
    """

    def __init__(self, sizes: np.ndarray) -> None:
        self.sizes, self.starts = sizes, sizes.cumsum() - sizes
        self.variable_of = np.repeat(np.arange(len(sizes)), sizes)


class Ordinals(LevelNumbering):
    """Ordinal variables at these `positions` in the data, on the host.

    `values` count from 0 in each variable, with NaN where they are missing and no level left empty.

    Attributes
    ----------
    level_count : int
        The number of levels of all the variables. It is also the code of a missing value.
    codes : shape (variables, rows)
        The level of each value.
    totals, squares : shape (levels,)
        The sums of `Weights.totals` and of `Weights.squares` at each level.
    proportions : shape (levels,)
        The proportion of its variable's total that is at each level.
    lower, upper, means : shape (levels,)
        The cut points around each level, and the mean of the latent normal between them.
    explained : shape (levels,)
        The variance of `means` over the levels of the same variable: the part of the latent normal's variance
        that the levels explain.
    """

    def __init__(self, values: Sequence[np.ndarray], positions: np.ndarray, weights: Weights) -> None:
        super().__init__(np.array([np.fmax.reduce(column) + 1 for column in values], int))
        self.positions = positions
        self.level_count = len(self.variable_of)
        # `fmin` turns NaN into the code of a missing value.
        self.codes = np.array(
            [
                np.fmin(column + start, self.level_count)
                for column, start in zip(values, self.starts, strict=True)
            ],
            "int32",
        )
        self.totals = self._sum_by_level(weights.totals)
        self.squares = self._sum_by_level(weights.squares) if weights.sampled else self.totals
        cuts_by_variable = [cut_points(totals) for totals in np.split(self.totals, self.starts[1:])]
        self.lower = np.concatenate([cuts[:-1] for cuts in cuts_by_variable])
        self.upper = np.concatenate([cuts[1:] for cuts in cuts_by_variable])
        self.proportions = self.totals / self._sum_within_variable(self.totals)
        self.means = (np.exp(log_pdf(self.lower)) - np.exp(log_pdf(self.upper))) / self.proportions
        self.explained = self._sum_within_variable(self.proportions * self.means**2)

    @property
    def thresholds(self) -> list[tuple[float, ...]]:
        """The finite cut points of each variable."""
        return [tuple(cuts[:-1].tolist()) for cuts in np.split(self.upper, self.starts[1:])]

    @property
    def regression_scores(self) -> np.ndarray:
        """Scores for the levels whose mean product with another variable's is rho, to first order in rho."""
        return self.means / self.explained

    def cut_point_influence(
        self, levels: np.ndarray, pairs: np.ndarray, pair_count: int, d_lower: np.ndarray, d_upper: np.ndarray
    ) -> np.ndarray:
        """Return how one more observation changes the score of each pair by moving the cut points.

        A score is a sum of terms. Term i belongs to `pairs[i]`, is at `levels[i]`, and has the derivatives
        `d_lower[i]` and `d_upper[i]` in the two cut points of that level. The result has shape
        (levels, `pair_count`), where the first axis is the level of the new observation.

        An observation at level l moves the cut point c above level k by (1[l ≤ k] - Φ(c))/(n·φ(c)).
        """
        places, size = levels * pair_count + pairs, self.level_count * pair_count
        in_lower, in_upper = np.bincount(places, d_lower, size), np.bincount(places, d_upper, size)
        # Cut point k is the upper limit of level k and the lower limit of level k + 1.
        in_cut = (in_upper + np.roll(in_lower, -pair_count)).reshape(self.level_count, pair_count)
        # An infinite cut point does not move.
        density = np.where(np.isinf(self.upper), np.inf, np.exp(log_pdf(self.upper)))
        in_count_below = in_cut / (density * self._sum_within_variable(self.totals))[:, None]
        from_cuts_above = np.cumsum(in_count_below[::-1], axis=0)[::-1]
        # Centring subtracts the terms in Φ(c), and also what the sum took in from later variables.
        return from_cuts_above - self._sum_within_variable(self.proportions[:, None] * from_cuts_above)

    def _sum_within_variable(self, values: np.ndarray) -> np.ndarray:
        """Return, for each level, the sum of `values` over the levels of its variable."""
        return np.add.reduceat(values, self.starts)[self.variable_of]

    def _sum_by_level(self, weights: np.ndarray) -> np.ndarray:
        """Sum the weights of the rows at each level, leaving out the missing values."""
        by_variable = (np.bincount(codes, weights, self.level_count + 1) for codes in self.codes)
        return sum(by_variable, np.zeros(1))[:-1]
