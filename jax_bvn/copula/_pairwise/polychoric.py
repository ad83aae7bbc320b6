"""Pairs of ordinal variables: the polychoric correlation.

The levels of all the variables are numbered in one sequence. One symmetric matrix of counts over those
levels then holds every two-way table as a block, and each variable's own counts on its diagonal.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import scipy.linalg

from jax_bvn._data.columns import Column
from jax_bvn._fitting.boxes import box_rows, fixed_box_rows
from jax_bvn._fitting.host import chunks
from jax_bvn._univariate.normal import log_pdf
from jax_bvn.copula._pairwise.margins import edges, level_means
from jax_bvn.copula._pairwise.solver import first_guess


def cross_tabulate(columns: Sequence[Column]) -> np.ndarray:
    """Return the matrix of counts. A missing value is at no level, so each table has its complete pairs."""
    counts = 0.0
    for rows in chunks(len(columns[0].values)):
        # Counts within one chunk are exact in float32.
        indicators = np.concatenate(
            [column.values[rows] == np.arange(len(column.levels or ()))[:, None] for column in columns],
            dtype="float32",
        )
        counts = counts + (indicators @ indicators.T).astype(float)
    return np.asarray(counts)


def fill_empty_cells(counts: np.ndarray, sizes: Sequence[int], correction: float) -> np.ndarray:
    """Move `correction` into the empty diagonal of each 2×2 table that has one, keeping its margins."""
    if not 0 <= correction < 1:
        raise ValueError(f"correction must be at least 0 and under 1, such as 0.5, but got {correction}.")
    low = (np.cumsum(sizes) - 2)[np.equal(sizes, 2)]
    cells = [np.ix_(low + i, low + j) for i, j in ((0, 0), (1, 1), (0, 1), (1, 0))]
    same, crossed = (np.minimum(counts[a], counts[b]) for a, b in (cells[:2], cells[2:]))
    shift = correction * ((same == 0) & (crossed > correction)) - correction * (
        (crossed == 0) & (same > correction)
    )
    np.fill_diagonal(shift, 0)
    counts = counts.copy()
    for cell, sign in zip(cells, (1, 1, -1, -1), strict=True):
        counts[cell] += sign * shift
    return counts


class OrdinalPairs:
    """Every pair of variables with these numbers of levels. `columns` are needed only by `row_scores`."""

    def __init__(
        self, counts: np.ndarray, sizes: Sequence[int], positions: np.ndarray, columns: Sequence[Column] = ()
    ) -> None:
        self._counts, self._columns = counts, columns
        self._first_levels = np.cumsum(sizes) - sizes
        self._owner = np.repeat(np.arange(len(sizes)), sizes)
        self._margins = np.split(np.diagonal(counts), self._first_levels[1:])
        self.edges = [edges(margin) for margin in self._margins]
        self._left, self._right = np.triu_indices(len(sizes), 1)
        self.first, self.second = positions[self._left], positions[self._right]

        # The cells that are not empty, pair by pair and row by row.
        numbers = np.zeros((len(sizes), len(sizes)), int)
        numbers[self._left, self._right] = np.arange(len(self._left))
        row, column = np.nonzero((counts > 0) & (self._owner[:, None] < self._owner))
        pair = numbers[self._owner[row], self._owner[column]]
        order = np.argsort(pair, kind="stable")
        self._pair, self._row, self._column = pair[order], row[order], column[order]
        self._weights = counts[self._row, self._column]
        lower, upper = (np.concatenate([own[part] for own in self.edges]) for part in (np.s_[:-1], np.s_[1:]))
        self._boxes = np.array([lower[self._row], upper[self._row], lower[self._column], upper[self._column]])

        self.nobs = self._total(np.ones(len(pair)))
        means = np.concatenate([level_means(margin) for margin in self._margins])
        guess = first_guess(
            self._total(means[self._row] * means[self._column]) / np.where(self.nobs > 0, self.nobs, 1)
        )
        rises, falls = self._staircases()
        self.start = np.select([rises & falls, rises, falls], [np.nan, np.inf, -np.inf], guess)

    def derivatives(self, atanh_rho: np.ndarray, active: np.ndarray) -> np.ndarray:
        cells, arguments = self._cells(atanh_rho, active)
        rows = fixed_box_rows(*arguments)
        return np.array(
            [self._total(own, cells) for own in (rows.value, rows.slopes[-1], rows.curvatures[-1])]
        )

    def errors(self, atanh_rho: np.ndarray, active: np.ndarray) -> np.ndarray:
        """Return lavaan's errors (Muthén 1984), which allow for the estimation of the cut points."""
        cells, slopes, shifts = self._score_parts(atanh_rho, active)
        row, column = self._row[cells], self._column[cells]
        net = slopes - shifts[row, self._owner[column]] - shifts[column, self._owner[row]]
        # A row that has only one of the two variables still moves that one's cut points.
        unpaired = np.diagonal(self._counts)[:, None] - np.add.reduceat(
            self._counts, self._first_levels, axis=1
        )
        alone = np.add.reduceat(unpaired * shifts**2, self._first_levels)
        variance = self._total(net**2, cells) + (alone + alone.T)[self._left, self._right]
        return np.sqrt(variance) / self._total(slopes**2, cells)

    def row_scores(self, atanh_rho: np.ndarray) -> Iterator[tuple[float, np.ndarray]]:
        cells, slopes, shifts = self._score_parts(atanh_rho, np.ones(len(atanh_rho), bool))
        # One more level, the last, stands for a missing value and scores 0.
        table, shifts = np.zeros(np.add(self._counts.shape, 1)), np.pad(shifts, ((0, 1), (0, 0)))
        table[self._row, self._column] = slopes
        starts = zip(self._columns, self._first_levels, strict=True)
        levels = [np.nan_to_num(column.values + first, nan=-1).astype(int) for column, first in starts]
        for a, b, information in zip(self._left, self._right, self._total(slopes**2, cells), strict=True):
            yield information, table[levels[a], levels[b]] - shifts[levels[a], b] - shifts[levels[b], a]

    def _total(self, values: np.ndarray, cells: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Sum values of the given cells over the observations of each pair."""
        return np.bincount(self._pair[cells], self._weights[cells] * values, len(self.first))

    def _cells(self, atanh_rho: np.ndarray, active: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """Return the cells of the active pairs, and their limits and atanh(rho)."""
        cells = np.flatnonzero(active[self._pair])
        return cells, [*(limit[cells] for limit in self._boxes), atanh_rho[self._pair[cells]]]

    def _score_parts(self, atanh_rho: np.ndarray, active: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the active cells, their slopes, and the shifts.

        Entry [level, partner] of the shifts is what one observation at that level takes from the slope of
        the pair with that partner, by moving its own variable's cut points.
        """
        cells, arguments = self._cells(atanh_rho, active)
        rows = box_rows(*arguments)
        row, column, weighted = self._row[cells], self._column[cells], self._weights[cells] * rows.slopes[-1]
        # A cut point has the number of the level below it. An infinite one has no slope.
        couplings = np.zeros((len(self._owner), len(self._margins)))
        for cut, partner, slope in zip(
            (row - 1, row, column - 1, column), (column, column, row, row), rows.slopes, strict=False
        ):
            np.add.at(couplings, (cut, self._owner[partner]), weighted * slope)
        influence = scipy.linalg.block_diag(*map(_cut_influence, self._margins))
        return cells, rows.slopes[-1], influence @ couplings

    def _staircases(self) -> tuple[np.ndarray, np.ndarray]:
        """Tell which tables have no discordant cells, and which no concordant: rho = ±1 fits those best."""
        row_starts = np.flatnonzero(np.diff(self._pair, prepend=-1) | np.diff(self._row, prepend=-1))
        pair, leftmost = self._pair[row_starts], self._column[row_starts]
        rightmost = np.maximum.reduceat(self._column, row_starts)
        same_table = pair[:-1] == pair[1:]
        discordant, concordant = rightmost[:-1] > leftmost[1:], leftmost[:-1] < rightmost[1:]
        rises, falls = (
            np.bincount(pair[1:][same_table & found], minlength=len(self.first)) == 0
            for found in (discordant, concordant)
        )
        return rises, falls


def _cut_influence(counts: np.ndarray) -> np.ndarray:
    """Return how far one observation at each level (row) moves each cut point (column, the last unused)."""
    density = np.append(np.exp(log_pdf(edges(counts)[1:-1])), np.inf)
    return (np.tri(len(counts)).T - np.cumsum(counts) / counts.sum()) / (counts.sum() * density)
