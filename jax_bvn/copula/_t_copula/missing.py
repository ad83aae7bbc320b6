"""The inverse and determinant of a correlation matrix R, over just the variables that each row has.

A row with the observed variables O and the missing ones M needs K, the inverse of R[O, O], with zeros in the
rows and columns M. With P = R⁻¹, and C the inverse of P[M, M] padded with zeros, the Schur complement gives

    K = P - P·C·P,        det R[O, O] = det R · det P[M, M].

So R is inverted once, and each pattern of missing values inverts only a matrix of the size of M. Patterns
that lack equally many variables are handled as one batch.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np


class _PatternBatch(NamedTuple):
    """The patterns that lack m variables, and the rows that have one of them."""

    missing: np.ndarray  # (patterns, m): the variables that each pattern lacks.
    weights: np.ndarray  # (patterns,): the total weight of each pattern's rows.
    rows: np.ndarray  # (rows,): their positions in the data.
    pattern: np.ndarray  # (rows,): the pattern of each, counted within the batch.

    def entries(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the index that takes the blocks [M, M] from a matrix, with shape (patterns, m, m)."""
        return self.missing[:, :, None], self.missing[:, None, :]


def batches_of_patterns(is_missing: np.ndarray, weights: np.ndarray) -> list[_PatternBatch]:
    """Group the incomplete rows by their number of missing values, and then by which those are."""
    counts, batches = is_missing.sum(axis=0), []
    for count in np.unique(counts[counts > 0]):
        rows = np.flatnonzero(counts == count)
        missing_by_row = np.nonzero(is_missing[:, rows].T)[1].reshape(len(rows), count)
        missing, pattern = np.unique(missing_by_row, axis=0, return_inverse=True)
        pattern = pattern.ravel()  # NumPy 2.0.0 gives it a second axis.
        batches.append(_PatternBatch(missing, np.bincount(pattern, weights[rows]), rows, pattern))
    return batches


class RowPrecisions:
    """The matrix K of every row, for one positive definite `corr`. The rows' `weights` enter the sums.

    Attributes
    ----------
    log_det : shape (rows,)
        The log determinant of R[O, O].
    """

    def __init__(self, corr: np.ndarray, batches: list[_PatternBatch], weights: np.ndarray) -> None:
        cholesky = np.linalg.cholesky(corr)
        self._whitener = np.linalg.inv(cholesky)
        self._precision = self._whitener.T @ self._whitener
        self._total_weight = weights.sum()
        self.log_det = np.full(len(weights), 2 * np.log(np.diag(cholesky)).sum())
        # Each batch with its C[M, M], which is the covariance of the missing variables given the others.
        self._batches = []
        for batch in batches:
            blocks = self._precision[batch.entries()]
            self.log_det[batch.rows] += np.linalg.slogdet(blocks)[1][batch.pattern]
            self._batches.append((batch, np.linalg.inv(blocks)))
        self._total_covariance = self._total([covariance for _, covariance in self._batches])

    def times(self, x: np.ndarray) -> np.ndarray:
        """Return K·x for each row."""
        return self._precision @ self.completed(x)

    def solve(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return K·x and xᵀ·K·x. As a sum of squares, the second keeps its digits if R is near singular."""
        whitened = self._whitener @ self.completed(x)
        return self._whitener.T @ whitened, np.einsum("vr,vr->r", whitened, whitened)

    def total(self) -> np.ndarray:
        """Return the weighted sum of K over the rows."""
        precision = self._precision
        return self._total_weight * precision - precision @ self._total_covariance @ precision

    def total_around(self, change: np.ndarray) -> np.ndarray:
        """Return the weighted sum of K·Δ·K for a symmetric `change` Δ in R. It is minus that in `total`."""
        precision = self._precision
        around = precision @ change @ precision
        # With D = P·Δ·P, the product is D - P·C·D - D·C·P + P·C·D·C·P.
        one_side = precision @ self._total_covariance @ around
        inner = self._total([c @ around[batch.entries()] @ c for batch, c in self._batches])
        return self._total_weight * around - one_side - one_side.T + precision @ inner @ precision

    def by_pattern(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the rows of each pattern with its K. The complete rows come first."""
        is_complete = np.ones(len(self.log_det), bool)
        for batch, _ in self._batches:
            is_complete[batch.rows] = False
        yield np.flatnonzero(is_complete), self._precision
        for batch, covariances in self._batches:
            ends = np.bincount(batch.pattern).cumsum()
            rows_by_pattern = np.split(batch.rows[batch.pattern.argsort()], ends[:-1])
            for rows, missing, covariance in zip(rows_by_pattern, batch.missing, covariances, strict=True):
                part = self._precision[missing]
                yield rows, self._precision - part.T @ covariance @ part

    def completed(self, x: np.ndarray) -> np.ndarray:
        """Return x - C·P·x, which replaces the entries M by their regression on the entries O."""
        if not self._batches:
            return x
        completed, product = x.copy(), self._precision @ x
        for batch, covariances in self._batches:
            places = batch.missing[batch.pattern], batch.rows[:, None]
            completed[places] -= np.einsum("rij,rj->ri", covariances[batch.pattern], product[places])
        return completed

    def _total(self, blocks_by_batch: list[np.ndarray]) -> np.ndarray:
        """Return the weighted sum over the rows of a block for each pattern, placed at its [M, M]."""
        size = len(self._precision)
        total = np.zeros(size * size)
        for (batch, _), blocks in zip(self._batches, blocks_by_batch, strict=True):
            first, second = batch.entries()
            weighted = blocks * batch.weights[:, None, None]
            total += np.bincount((first * size + second).ravel(), weighted.ravel(), len(total))
        return total.reshape(size, size)
