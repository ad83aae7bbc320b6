"""The copula's likelihood for data with ties, in which a tied value stands for its whole range of ranks.

A value with no tie stays a point. A row then has a density, a conditional interval or a rectangle, each
divided by the widths of its ranges.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jax_bvn._data.weights import Weights
from jax_bvn._fitting.cells import box_rows
from jax_bvn.copula._pairwise.margins import Ordinals
from jax_bvn.copula._pairwise.pearson import density_terms
from jax_bvn.copula._pairwise.polyserial import interval_rows, slopes_in_z
from jax_bvn.copula._pairwise.solver import first_guess


class _Terms(NamedTuple):
    """Log-likelihoods with two derivatives in atanh(rho), and the `rates` of the slope in the four limits."""

    value: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray
    rates: list[np.ndarray]


class TiedPair:
    """One pair, from its two rows of normal `scores`. Its margins are `ranked`, or else known."""

    def __init__(self, scores: np.ndarray, ranked: bool) -> None:
        self._ranked = ranked
        self.first, self.second, self.nobs = np.array([0]), np.array([1]), np.array([scores.shape[1]])
        points, codes = zip(*(np.unique(own, return_inverse=True) for own in scores), strict=True)
        self._margins = margins = Ordinals(codes, np.arange(2), Weights(np.ones(scores.shape[1])))
        self._points = np.concatenate(points)
        cells, self._counts = np.unique(codes[0] * margins.missing + margins.codes[1], return_counts=True)
        self._levels = np.array(np.divmod(cells, margins.missing))
        self._tied = margins.totals[self._levels] > 1
        products = (margins.means / margins.kept)[self._levels].prod(axis=0)
        self.start = first_guess(np.array([self._counts @ products]), self.nobs)

    def derivatives(self, atanh_rho: np.ndarray, active: np.ndarray) -> np.ndarray:
        sums = sum(np.array(terms[:3]) @ self._counts[cells] for cells, terms in self._terms(atanh_rho[0]))
        widths = np.where(self._tied, np.log(self._margins.shares[self._levels]), 0).sum(axis=0)
        return (sums - np.array([self._counts @ widths, 0, 0]))[:, None]

    def errors(self, atanh_rho: np.ndarray, active: np.ndarray) -> np.ndarray:
        """Return the error from the observed information, or for ranks a sandwich that allows for them."""
        slopes, curvatures = np.zeros((2, len(self._counts)))
        rates = np.zeros((4, len(self._counts)))
        for cells, terms in self._terms(atanh_rho[0]):
            _, slopes[cells], curvatures[cells], rates[:, cells] = terms
        information = -np.array([self._counts @ curvatures])
        if not self._ranked:
            return information**-0.5
        levels, (lower, upper) = (
            self._levels.ravel(),
            (np.ravel(rates[end::2] * self._counts) for end in (0, 1)),
        )
        shifts = self._margins.shifts(levels, np.zeros_like(levels), 1, lower, upper)[:, 0]
        return np.sqrt(self._counts @ (slopes + shifts[self._levels].sum(axis=0)) ** 2) / information

    def _terms(self, atanh_rho: float) -> Iterator[tuple[np.ndarray, _Terms]]:
        """Yield the cells of each sort, with their terms. A point moves half with each of its limits."""
        for sort in (True, True), (False, True), (True, False), (False, False):
            if not (cells := (self._tied[0] == sort[0]) & (self._tied[1] == sort[1])).any():
                continue
            levels, each = self._levels[:, cells], np.full(cells.sum(), atanh_rho)
            limits = [(self._margins.lower[own], self._margins.upper[own]) for own in levels]
            if all(sort):
                rows = box_rows(*limits[0], *limits[1], each)
                rates = [rows.curvatures[entry] for entry in (4, 8, 11, 13)]
            elif any(sort):
                tied = sort.index(True)
                rows = interval_rows(self._points[levels[1 - tied]], *limits[tied], each)
                of_point = [slopes_in_z(rows, np.tanh(each)).slopes[-1] / 2] * 2
                of_range = [rows.curvatures[2], rows.curvatures[4]]
                rates = of_point + of_range if tied else of_range + of_point
            else:
                yield cells, _density_terms(self._points[levels[0]], self._points[levels[1]], atanh_rho)
                continue
            yield cells, _Terms(rows.value, rows.slopes[-1], rows.curvatures[-1], rates)


def _density_terms(x: np.ndarray, y: np.ndarray, atanh_rho: float) -> _Terms:
    total, gap = (x + y) * np.exp(-2 * atanh_rho) / 4, (x - y) * np.exp(2 * atanh_rho) / 4
    value, slope, curvature = density_terms((x + y) ** 2, (x - y) ** 2, atanh_rho)
    return _Terms(value, slope, curvature, [total - gap] * 2 + [total + gap] * 2)
