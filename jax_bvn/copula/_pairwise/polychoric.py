"""Pairs of ordinal variables: the polychoric correlation.

The log-likelihood of a pair is Σ count·log P(cell) over its two-way table, where P is the bivariate normal
mass of the rectangle between the cell's cut points. The standard error is lavaan's (Muthén 1984).

All the tables between two groups of variables are counted at once. They are the blocks of one matrix, whose
rows are the levels of the left group and whose columns are those of the right.
"""

from collections.abc import Iterator

import numpy as np

from jax_bvn._data.weights import Weights
from jax_bvn._fitting.host import chunks
from jax_bvn._fitting.linear_indices import box_gradient, fixed_box_rows
from jax_bvn.copula._pairwise.margins import Ordinals
from jax_bvn.copula._pairwise.solver import first_guess

# An index into the arrays over cells. The slice takes all of them without a copy.
_CellIndex = np.ndarray | slice


class OrdinalPairs:
    """Every pair of a variable of `left` with a later one of `right`, as a `ScoredFamily`.

    Only the cells that are not empty are kept, sorted by pair and then by row.

    Attributes
    ----------
    row, column : shape (cells,)
        The level of each cell in `left` and in `right`.
    weight, squares : shape (cells,)
        The sums of `Weights.totals` and of `Weights.squares` in each cell, with any `correction`.
    """

    def __init__(self, left: Ordinals, right: Ordinals, weights: Weights, correction: float) -> None:
        self.sides = left, right
        is_pair = left.positions[:, None] < right.positions
        # For each pair, the index of its variable within `left` and within `right`.
        self._left, self._right = np.nonzero(is_pair)
        self.first, self.second = left.positions[self._left], right.positions[self._right]
        totals = _cross_tabulate(left, right, weights.totals)
        corrected = totals + _empty_cell_correction(totals, left, right, correction) if correction else totals

        row, column = np.nonzero((corrected > 0) & is_pair[left.variable_of][:, right.variable_of])
        pair_numbers = np.cumsum(is_pair).reshape(is_pair.shape) - 1
        pair = pair_numbers[left.variable_of[row], right.variable_of[column]]
        order = np.argsort(pair, kind="stable")
        self._pair, self.row, self.column = pair[order], row[order], column[order]

        cells = self.row, self.column
        self.weight = self.squares = corrected[cells]
        self.nobs = pair_totals = self._sum_by_pair(self.weight)
        if weights.sampled:
            squares, observed = _cross_tabulate(left, right, weights.squares)[cells], totals[cells]
            # A correction counts as more rows like those in its cell. In an empty cell they have weight 1.
            mean_weight = np.divide(squares, observed, out=np.ones_like(observed), where=observed > 0)
            self.squares = self.weight * mean_weight
            self.nobs = self._sum_by_pair(_cross_tabulate(left, right, weights.counts)[cells])

        products = left.regression_scores[self.row] * right.regression_scores[self.column]
        guess = first_guess(self._sum_by_pair(self.weight * products), pair_totals)
        rises, falls = self._staircases()
        # A table that both rises and falls has only one row or one column, and says nothing of rho.
        self.start = np.select([rises & falls, rises, falls], [np.nan, np.inf, -np.inf], guess)

    def derivatives(self, atanh_rho: np.ndarray, active: np.ndarray) -> np.ndarray:
        cells, rectangles = self._active_cells(atanh_rho, active)
        terms = self.weight[cells] * fixed_box_rows(*rectangles).in_atanh_rho()
        return np.array([self._sum_by_pair(of_one_order, cells) for of_one_order in terms])

    def errors(self, atanh_rho: np.ndarray, active: np.ndarray) -> np.ndarray:
        """Return lavaan's errors (Muthén 1984): a sandwich that allows for the estimated cut points."""
        cells, scores, cut_influences = self._scores(atanh_rho, active)
        squares = self.squares[cells]
        cell_influence, unpaired_variances = scores, []
        for side, influence, (level, partner) in zip(
            self.sides, cut_influences, self._levels_and_partners(cells), strict=True
        ):
            cell_influence = cell_influence + influence[level, partner]
            # A row that has only one of the two variables still moves that one's cut points.
            places = level * influence.shape[1] + partner
            paired = np.bincount(places, squares, influence.size).reshape(influence.shape)
            unpaired = side.squares[:, None] - paired
            unpaired_variances.append(np.add.reduceat(unpaired * influence**2, side.starts))
        left_only, right_only = unpaired_variances
        variance = self._sum_by_pair(squares * cell_influence**2, cells)
        variance += (left_only + right_only.T)[self._left, self._right]
        information = self._sum_by_pair(self.weight[cells] * scores**2, cells)
        return np.sqrt(variance) / information

    def row_scores(self, atanh_rho: np.ndarray) -> Iterator[tuple[float, np.ndarray]]:
        _, scores, cut_influences = self._scores(atanh_rho, np.ones(len(atanh_rho), bool))
        left, right = self.sides
        # Each table gets one more level, for the code of a missing value, which adds 0.
        score_table = np.zeros((left.level_count + 1, right.level_count + 1))
        score_table[self.row, self.column] = scores
        by_row, by_column = (np.pad(influence, ((0, 1), (0, 0))) for influence in cut_influences)
        informations = self._sum_by_pair(self.weight * scores**2)
        for i, j, information in zip(self._left, self._right, informations, strict=True):
            row, column = left.codes[i], right.codes[j]
            yield information, score_table[row, column] + by_row[row, j] + by_column[column, i]

    def _sum_by_pair(self, values: np.ndarray, cells: _CellIndex = slice(None)) -> np.ndarray:
        """Sum the values of the given cells over each pair."""
        return np.bincount(self._pair[cells], values, len(self.first)).astype(float, copy=False)

    def _active_cells(self, atanh_rho: np.ndarray, active: np.ndarray) -> tuple[_CellIndex, list[np.ndarray]]:
        """Return the cells of the active pairs, and for each its four limits and atanh(rho)."""
        cells = slice(None) if active.all() else np.flatnonzero(active[self._pair])
        (left, right), row, column = self.sides, self.row[cells], self.column[cells]
        limits = left.lower[row], left.upper[row], right.lower[column], right.upper[column]
        return cells, [*limits, atanh_rho[self._pair[cells]]]

    def _levels_and_partners(self, cells: _CellIndex) -> list[tuple[np.ndarray, np.ndarray]]:
        """Return, for each side, the level of each cell there and its variable on the other side."""
        (left, right), row, column = self.sides, self.row[cells], self.column[cells]
        return [(row, right.variable_of[column]), (column, left.variable_of[row])]

    def _scores(
        self, atanh_rho: np.ndarray, active: np.ndarray
    ) -> tuple[_CellIndex, np.ndarray, list[np.ndarray]]:
        """Return the active cells, their scores for atanh(rho), and each side's `cut_point_influence`.

        Entry [level, partner] of an influence is what one observation at that level adds to the score of its
        variable's pair with that partner, by moving its variable's cut points.
        """
        cells, rectangles = self._active_cells(atanh_rho, active)
        *in_limits, scores = box_gradient(*rectangles)
        # The derivative of the score in each limit, with axes (side, lower or upper, cell). By the
        # information identity, its expectation is minus the product of the two first derivatives.
        mixed = -self.weight[cells] * scores * np.reshape(in_limits, (2, 2, -1))
        influences = [
            side.cut_point_influence(level, partner, len(other.sizes), d_lower, d_upper)
            for side, other, (level, partner), (d_lower, d_upper) in zip(
                self.sides, self.sides[::-1], self._levels_and_partners(cells), mixed, strict=True
            )
        ]
        return cells, scores, influences

    def _staircases(self) -> tuple[np.ndarray, np.ndarray]:
        """Tell which tables have no discordant cells, and which no concordant ones.

        The occupied cells of such a table form a staircase, which rho = 1 or -1 fits best. It is enough to
        compare each occupied row with the next.
        """
        row_starts = np.flatnonzero(np.diff(self._pair, prepend=-1) | np.diff(self.row, prepend=-1))
        pair, leftmost = self._pair[row_starts], self.column[row_starts]
        rightmost = np.maximum.reduceat(self.column, row_starts)
        same_table = pair[:-1] == pair[1:]
        discordant, concordant = rightmost[:-1] > leftmost[1:], leftmost[:-1] < rightmost[1:]
        rises = np.bincount(pair[1:][same_table & discordant], minlength=len(self.first)) == 0
        falls = np.bincount(pair[1:][same_table & concordant], minlength=len(self.first)) == 0
        return rises, falls


def _cross_tabulate(left: Ordinals, right: Ordinals, weights: np.ndarray) -> np.ndarray:
    """Sum `weights` into a matrix of shape (levels of `left`, levels of `right`).

    A missing value is at no level, so each table counts the rows that have both of its variables.
    """
    if (weights == 1).all():
        # Counting bits is as fast as a matrix product, whose threads would go on spinning beside XLA's.
        left_bits, right_bits = _packed_indicators(left), _packed_indicators(right)
        return np.array([np.bitwise_count(bits & right_bits).sum(axis=1, dtype=float) for bits in left_bits])
    totals = np.zeros((left.level_count, right.level_count))
    for rows in chunks(len(weights)):
        totals += (_indicators(left, rows) * weights[rows]) @ _indicators(right, rows).T
    return totals


def _indicators(side: Ordinals, rows: slice) -> np.ndarray:
    """Tell which of the rows are at each level, with shape (levels, rows)."""
    return side.codes[side.variable_of, rows] == np.arange(side.level_count, dtype="int32")[:, None]


def _packed_indicators(side: Ordinals) -> np.ndarray:
    """Return the `_indicators` of all the rows, 64 to a word."""
    packed = np.hstack([np.packbits(_indicators(side, rows), axis=1) for rows in chunks(side.codes.shape[1])])
    return np.pad(packed, ((0, 0), (0, -packed.shape[1] % 8))).view("uint64")


def _empty_cell_correction(
    counts: np.ndarray, left: Ordinals, right: Ordinals, correction: float
) -> np.ndarray:
    """Return what to add to `counts` so that a 2×2 table with an empty cell gets `correction` there.

    The diagonal with the empty cell gains it and the other diagonal loses it, which keeps the margins. A
    table whose other diagonal cannot spare that much is left alone.
    """
    rows, columns = left.starts[left.sizes == 2], right.starts[right.sizes == 2]
    main = np.ix_(rows, columns), np.ix_(rows + 1, columns + 1)
    anti = np.ix_(rows, columns + 1), np.ix_(rows + 1, columns)
    least_main = np.minimum(counts[main[0]], counts[main[1]])
    least_anti = np.minimum(counts[anti[0]], counts[anti[1]])
    fills_main = (least_main == 0) & (least_anti > correction)
    fills_anti = (least_anti == 0) & (least_main > correction)
    moved_to_main = correction * (fills_main.astype(float) - fills_anti)

    changes = np.zeros_like(counts)
    changes[main[0]] = changes[main[1]] = moved_to_main
    changes[anti[0]] = changes[anti[1]] = -moved_to_main
    return changes
