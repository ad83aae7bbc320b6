"""The two-way tables between two groups of ordinal variables, as one matrix over their levels."""

import numpy as np

from jax_bvn._fitting.host import chunks
from jax_bvn.copula._pairwise.margins import Ordinals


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
