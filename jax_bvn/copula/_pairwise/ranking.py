"""The margin of a variable of which only the order of the values counts."""

import numpy as np
from scipy.special import ndtri

from jax_bvn._data.columns import Column
from jax_bvn._data.weights import Weights
from jax_bvn._univariate.normal import log_pdf
from jax_bvn.copula._pairwise.margins import Ordinals

# Taking ties as points biases a correlation by about the variance that they hide. That is harmless under the
# first of these, or under the second in standard errors.
_HARMLESS_BIAS, _HARMLESS_ERRORS = 0.002, 0.05


class Ranking(Ordinals):
    """One variable, with a level for each of its `distinct` values.

    A level that is `tied`, as all are in an ordinal column, stands for its whole range of the latent normal.
    Any other stands for its entry in `points`, the normal score of its mean rank over n + 1.
    """

    def __init__(self, column: Column, weights: Weights) -> None:
        present, codes = column.present, np.full(len(column.values), np.nan)
        self.distinct, codes[present] = np.unique(column.values[present], return_inverse=True)
        super().__init__([codes], np.zeros(1, int), weights)
        counts = self._by_level(np.maximum(weights.counts, 1))
        self.size = counts.sum()
        self.tied = (counts > 1) | (column.levels is not None)
        middles = self.shares.cumsum() - self.shares / 2
        self.points = ndtri((self.size * middles + 0.5) / (self.size + 1))

    def by_row(self, values: np.ndarray, missing: float = np.nan) -> np.ndarray:
        """Return, for each row, the entry of `values` at its level."""
        return np.append(values, missing)[self.codes[0]]

    def has_heavy_ties(self) -> bool:
        """Tell whether `points` lie far enough from the latent values in their ranges to bias an estimate."""
        lower, upper = (np.nan_to_num(own[self.tied], posinf=0, neginf=0) for own in (self.lower, self.upper))
        ends = lower @ np.exp(log_pdf(lower)) - upper @ np.exp(log_pdf(upper))
        squares = self.shares * (1 + self.points * (self.points - 2 * self.means))
        hidden = squares[self.tied].sum() + ends
        return bool(hidden > max(_HARMLESS_BIAS, _HARMLESS_ERRORS / np.sqrt(self.size)))
