"""Pairs of ordinal variables: the polychoric correlation.

One matrix of counts, from the levels of some variables to those of others, holds every two-way table
between them as a block.

The two-way tables between two groups of ordinal variables, as one matrix over their levels.
"""

from collections.abc import Iterator

import numpy as np

from jax_bvn._data.weights import Weights
from jax_bvn._fitting.host import chunks
from jax_bvn._fitting.linear_indices import box_gradient, fixed_box_rows
from jax_bvn.copula._pairwise.margins import Ordinals
from jax_bvn.copula._pairwise.solver import first_guess


class OrdinalPairs:
    """Every pair of a variable of `left` with a later one of `right`.

    The cells that are not empty have a `row` and a `column`, which are levels of the two, and a `weight`.
    """

    def __init__(self, left: Ordinals, right: Ordinals, weights: Weights, correction: float) -> None:
        self.sides = left, right
        is_pair = left.positions[:, None] < right.positions
        self._left, self._right = np.nonzero(is_pair)
        self.first, self.second = left.positions[self._left], right.positions[self._right]
        totals = cross_tabulate(left, right, weights.totals)
        filled = totals + empty_cell_shifts(totals, left, right, correction) if correction else totals

        # The cells, pair by pair and row by row.
        row, column = np.nonzero((filled > 0) & is_pair[left.owner][:, right.owner])
        pair = (np.cumsum(is_pair).reshape(is_pair.shape) - 1)[left.owner[row], right.owner[column]]
        order = np.argsort(pair, kind="stable")
        self._pair, self.row, self.column = pair[order], row[order], column[order]
        cells = self.row, self.column
        self.weight = self.squares = filled[cells]
        self.nobs = summed = self._total(self.weight)
        if weights.sampled:
            squares, seen = cross_tabulate(left, right, weights.squares)[cells], totals[cells]
            # A correction counts as more of a cell's own rows, or in an empty cell as rows of weight 1.
            self.squares = self.weight * np.divide(squares, seen, out=np.ones_like(seen), where=seen > 0)
            self.nobs = self._total(cross_tabulate(left, right, weights.counts)[cells])

        products = (left.means / left.kept)[self.row] * (right.means / right.kept)[self.column]
        guess = first_guess(self._total(self.weight * products), summed)
        rises, falls = self._staircases()
        self.start = np.select([rises & falls, rises, falls], [np.nan, np.inf, -np.inf], guess)

    def derivatives(self, atanh_rho: np.ndarray, active: np.ndarray) -> np.ndarray:
        cells, arguments = self._cells(atanh_rho, active)
        terms = self.weight[cells] * fixed_box_rows(*arguments).in_rho()
        return np.array([self._total(own, cells) for own in terms])

    def errors(self, atanh_rho: np.ndarray, active: np.ndarray) -> np.ndarray:
        """Return lavaan's errors (Muthén 1984): a sandwich that allows for the estimated cut points."""
        cells, slopes, shifts = self._score_parts(atanh_rho, active)
        squares, net, alone = self.squares[cells], slopes, []
        for side, own, (level, partner) in zip(self.sides, shifts, self._places(cells), strict=True):
            net = net + own[level, partner]
            # A row that has only one of the two variables still moves that one's cut points.
            paired = np.bincount(level * own.shape[1] + partner, squares, own.size).reshape(own.shape)
            alone.append(np.add.reduceat((side.squares[:, None] - paired) * own**2, side.starts))
        variance = self._total(squares * net**2, cells) + (alone[0] + alone[1].T)[self._left, self._right]
        return np.sqrt(variance) / self._total(self.weight[cells] * slopes**2, cells)

    def row_scores(self, atanh_rho: np.ndarray) -> Iterator[tuple[float, np.ndarray]]:
        _, slopes, shifts = self._score_parts(atanh_rho, np.ones(len(atanh_rho), bool))
        left, right = self.sides
        # The last level, which stands for a missing value, scores 0.
        table = np.zeros((left.missing + 1, right.missing + 1))
        table[self.row, self.column] = slopes
        by_row, by_column = (np.pad(own, ((0, 1), (0, 0))) for own in shifts)
        for a, b, information in zip(
            self._left, self._right, self._total(self.weight * slopes**2), strict=True
        ):
            row, column = left.codes[a], right.codes[b]
            yield information, table[row, column] + by_row[row, b] + by_column[column, a]

    def _total(self, values: np.ndarray, cells: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Sum the values of the given cells over each pair."""
        return np.bincount(self._pair[cells], values, len(self.first)).astype(float, copy=False)

    def _cells(
        self, atanh_rho: np.ndarray, active: np.ndarray
    ) -> tuple[np.ndarray | slice, list[np.ndarray]]:
        """Return the cells of the active pairs, and their limits and atanh(rho)."""
        cells = slice(None) if active.all() else np.flatnonzero(active[self._pair])
        (left, right), row, column = self.sides, self.row[cells], self.column[cells]
        limits = left.lower[row], left.upper[row], right.lower[column], right.upper[column]
        return cells, [*limits, atanh_rho[self._pair[cells]]]

    def _places(self, cells: np.ndarray | slice) -> list[tuple[np.ndarray, np.ndarray]]:
        """Return, for each side, the level of each cell there and its variable on the other side."""
        (left, right), row, column = self.sides, self.row[cells], self.column[cells]
        return [(row, right.owner[column]), (column, left.owner[row])]

    def _score_parts(
        self, atanh_rho: np.ndarray, active: np.ndarray
    ) -> tuple[np.ndarray | slice, np.ndarray, list[np.ndarray]]:
        """Return the active cells, their slopes, and the shifts of each side.

        Entry [level, partner] of the shifts is what one observation at that level adds to the slope of the
        pair with that partner, by moving its own variable's cut points.
        """
        cells, arguments = self._cells(atanh_rho, active)
        *by_limit, slopes = box_gradient(*arguments)
        # In expectation, a second derivative is minus the product of the first.
        rates = -self.weight[cells] * slopes * np.reshape(by_limit, (2, 2, -1))
        shifts = [
            side.shifts(*place, len(other.sizes), *own)
            for side, other, place, own in zip(
                self.sides, self.sides[::-1], self._places(cells), rates, strict=True
            )
        ]
        return cells, slopes, shifts

    def _staircases(self) -> tuple[np.ndarray, np.ndarray]:
        """Tell which tables have no discordant cells, and which no concordant: rho = ±1 fits those best."""
        row_starts = np.flatnonzero(np.diff(self._pair, prepend=-1) | np.diff(self.row, prepend=-1))
        pair, leftmost = self._pair[row_starts], self.column[row_starts]
        rightmost = np.maximum.reduceat(self.column, row_starts)
        same_table = pair[:-1] == pair[1:]
        discordant, concordant = rightmost[:-1] > leftmost[1:], leftmost[:-1] < rightmost[1:]
        rises, falls = (
            np.bincount(pair[1:][same_table & found], minlength=len(self.first)) == 0
            for found in (discordant, concordant)
        )
        return rises, falls


def cross_tabulate(left: Ordinals, right: Ordinals, weights: np.ndarray) -> np.ndarray:
    """Sum `weights` by two levels. A missing value is at no level, so each table has its complete pairs."""
    if (weights == 1).all():
        # Counting bits is as fast as a matrix product, whose threads would go on spinning beside XLA's.
        first, second = _bits(left), _bits(right)
        return np.array([np.bitwise_count(own & second).sum(axis=1, dtype=float) for own in first])
    totals = np.zeros((left.missing, right.missing))
    for rows in chunks(len(weights)):
        totals += (_indicators(left, rows) * weights[rows]) @ _indicators(right, rows).T
    return totals


def empty_cell_shifts(counts: np.ndarray, left: Ordinals, right: Ordinals, correction: float) -> np.ndarray:
    """Return what moves `correction` into any empty diagonal of a 2×2 table, and keeps its margins."""
    rows, columns = (side.starts[side.sizes == 2] for side in (left, right))
    cells = [np.ix_(rows + i, columns + j) for i, j in ((0, 0), (1, 1), (0, 1), (1, 0))]
    same, crossed = (np.minimum(counts[a], counts[b]) for a, b in (cells[:2], cells[2:]))
    direction = ((same == 0) & (crossed > correction)) * 1.0 - ((crossed == 0) & (same > correction))
    shifts = np.zeros_like(counts)
    for cell, sign in zip(cells, (1, 1, -1, -1), strict=True):
        shifts[cell] = sign * correction * direction
    return shifts


def _indicators(side: Ordinals, rows: slice) -> np.ndarray:
    """Tell which of the rows are at each level."""
    return side.codes[side.owner, rows] == np.arange(side.missing, dtype="int32")[:, None]


def _bits(side: Ordinals) -> np.ndarray:
    packed = np.hstack([np.packbits(_indicators(side, rows), axis=1) for rows in chunks(side.codes.shape[1])])
    return np.pad(packed, ((0, 0), (0, -packed.shape[1] % 8))).view("uint64")
