"""Pairs of continuous variables, as normal scores. The likelihood needs only two sums of squares."""

from collections.abc import Iterator

import numpy as np

_FEWEST_ROWS = 3


class ContinuousPairs:
    """Every pair of the rows of `scores`, which are NaN where missing and have the given `positions`."""

    def __init__(self, scores: np.ndarray, positions: np.ndarray) -> None:
        self._scores = scores
        self._left, self._right = left, right = np.triu_indices(len(scores), 1)
        self.first, self.second = positions[left], positions[right]
        present, filled = (~np.isnan(scores)).astype(float), np.nan_to_num(scores)
        self.nobs = (present @ present.T)[left, right]
        squares, products = filled**2 @ present.T, (filled @ filled.T)[left, right]
        both = squares[left, right] + squares[right, left]
        self._sums, self._gaps = np.maximum([both + 2 * products, both - 2 * products], 0) / np.maximum(
            self.nobs, 1
        )
        # From here the slope leads away from 0, to the higher of the two maxima that small samples can have.
        with np.errstate(divide="ignore", invalid="ignore"):
            self.start = np.where(self.nobs >= _FEWEST_ROWS, np.log(self._sums / self._gaps) / 4, np.nan)

    def derivatives(self, atanh_rho: np.ndarray, active: np.ndarray) -> np.ndarray:
        sums, gaps = self._sums * np.exp(-2 * atanh_rho) / 8, self._gaps * np.exp(2 * atanh_rho) / 8
        value = np.log(np.cosh(atanh_rho)) + (self._sums + self._gaps) / 8 - sums - gaps
        slope = np.tanh(atanh_rho) + 2 * (sums - gaps)
        return self.nobs * np.array([value, slope, np.cosh(atanh_rho) ** -2 - 4 * (sums + gaps)])

    def errors(self, atanh_rho: np.ndarray, active: np.ndarray) -> np.ndarray:
        """Return Fisher's 1/√n, which holds whether the margins come from moments or from ranks."""
        return self.nobs**-0.5

    def row_scores(self, atanh_rho: np.ndarray) -> Iterator[tuple[float, np.ndarray]]:
        for left, right, count, rho in zip(
            self._left, self._right, self.nobs, np.tanh(atanh_rho), strict=True
        ):
            x, y = self._scores[left], self._scores[right]
            influence = np.nan_to_num(x * y - rho * (x * x + y * y) / 2) / (1 - rho**2)
            yield count * (1 + rho**2), influence * (1 + rho**2)
