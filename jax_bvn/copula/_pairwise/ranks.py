"""Pseudo-observations.

The margin of a variable of which only the order of the values counts.

The copula's likelihood for ranks with ties, in which a tied value stands for its whole range of ranks.

A value with no tie stays a point. A row then has a density, a conditional interval or a rectangle, each
divided by the widths of its ranges.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from jax_bvn._data.columns import Column
from jax_bvn._data.levels import OrderAmbiguities, rank_levels, warn_of_orders
from jax_bvn._data.reading import read_column, warn_of_codes
from jax_bvn._data.tables import is_table, name_of
from jax_bvn._data.weights import Weights
from jax_bvn._fitting.host import CHUNK
from jax_bvn._fitting.linear_indices import box_rows
from jax_bvn._messages import pandas
from jax_bvn._numerics.tracing import untraceable
from jax_bvn._univariate.normal import log_pdf
from jax_bvn.copula._pairwise.margins import Ordinals
from jax_bvn.copula._pairwise.pearson import FEWEST_ROWS, density_terms
from jax_bvn.copula._pairwise.polyserial import differentiate_in_z, interval_rows
from jax_bvn.copula._pairwise.solver import first_guess
from jax_bvn.copula._reading import Levels, as_table, levels_of, read_columns


@untraceable("jax.scipy.stats.rankdata, divided by n + 1")
def pseudo_observations(data: Any, *, levels: Levels = None) -> Any:
    """Return rank/(n + 1) for each value, with tied values sharing their mean rank.

    Parameters
    ----------
    data : array_like, Series, DataFrame, Arrow table or dict of arrays
        Each column is ranked on its own. Missing values stay NaN and are not counted in n.
    levels : list or dict, optional
        The order of levels, as in `correlation_matrix`.

    Returns
    -------
    ndarray, Series, DataFrame, Arrow table or dict
        In float64, with the shape of `data`. Frames, dicts and pandas Series keep their labels.

    Examples
    --------
    >>> from jax_bvn import copula
    >>> copula.pseudo_observations([3.2, 1.0, 3.2, 7.5])
    array([0.5, 0.2, 0.5, 0.8])
    """
    if not is_table(data) and np.ndim(data) != 2:
        name = name_of(data, "data")
        (ranks,) = _all_ranks([read_column(data, name, *levels_of(levels, [name], ["data"]))])
        return pandas.Series(ranks, data.index, name=data.name) if hasattr(data, "iloc") else ranks
    table = as_table(data, levels)
    columns = _all_ranks(read_columns(table, table.names, levels, set()))
    if hasattr(data, "iloc"):
        return pandas.DataFrame(np.column_stack(columns), data.index, data.columns)
    if not is_table(data):
        return np.column_stack(columns)
    ranked = dict(zip(table.names, columns, strict=True))
    return (
        ranked if isinstance(data, Mapping | np.ndarray) else getattr(data, "from_pydict", type(data))(ranked)
    )


def _all_ranks(columns: list[Column]) -> list[np.ndarray]:
    doubts: OrderAmbiguities = {}
    ranks = [_scaled_ranks(column, doubts) for column in columns]
    warn_of_orders(doubts)
    return ranks


def _scaled_ranks(column: Column, doubts: OrderAmbiguities) -> np.ndarray:
    if column.levels is None:
        warn_of_codes(column)
    else:
        column = rank_levels(column, doubts)
    _, runs, counts = np.unique(column.values[column.present], return_inverse=True, return_counts=True)
    ranks = np.full(len(column.values), np.nan)
    ranks[column.present] = (counts.cumsum() - (counts - 1) / 2)[runs] / (len(runs) + 1)
    return ranks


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


class _RankCells(NamedTuple):
    """The cells of one `pair`, with their `levels` on both `sides`. Each `common` row is in a `cell`."""

    pair: int
    sides: tuple[Ranking, Ranking]
    levels: tuple[np.ndarray, np.ndarray]
    weight: np.ndarray
    common: np.ndarray
    cell: np.ndarray

    def of(self, name: str) -> list[np.ndarray]:
        """Return an attribute of the levels, for each side and cell."""
        return [getattr(side, name)[own] for side, own in zip(self.sides, self.levels, strict=True)]


class RankedPairs:
    """Some `pairs` of positions in `rankings`: by default, the first two."""

    def __init__(self, rankings: Sequence[Ranking], weights: Weights, pairs: Any = ((0, 1),)) -> None:
        self._rankings, self._weights = rankings, weights
        self.first, self.second = np.transpose(pairs)
        self.nobs, self.start = np.zeros(len(pairs)), np.full(len(pairs), np.nan)
        for cells in map(self._cells, range(len(pairs))):
            self.nobs[cells.pair] = weights.counts[cells.common].sum()
            if self.nobs[cells.pair] >= FEWEST_ROWS and np.ptp(cells.levels, axis=1).all():
                products = np.prod(np.divide(cells.of("means"), cells.of("kept")), axis=0)
                self.start[cells.pair] = first_guess(cells.weight @ products, cells.weight.sum())

    def derivatives(self, atanh_rho: np.ndarray, active: np.ndarray) -> np.ndarray:
        sums = np.zeros((3, len(self.first)))
        for cells, terms in self._evaluated(atanh_rho, active):
            terms[0] -= np.where(cells.of("tied"), np.log(cells.of("shares")), 0).sum(axis=0)
            sums[:, cells.pair] = np.einsum("tc,c->t", terms[:3], cells.weight)
        return sums

    def errors(self, atanh_rho: np.ndarray, active: np.ndarray) -> np.ndarray:
        """Return a sandwich that allows for the ranking."""
        errors = np.zeros(len(self.first))
        for cells, terms in self._evaluated(atanh_rho, active):
            variance = np.sum(_influences(cells, terms) ** 2 * self._weights.squares)
            errors[cells.pair] = np.sqrt(variance) / -np.sum(cells.weight * terms[2])
        return errors

    def row_scores(self, atanh_rho: np.ndarray) -> Iterator[tuple[float, np.ndarray]]:
        for cells, terms in self._evaluated(atanh_rho, np.ones(len(atanh_rho), bool)):
            yield np.sum(cells.weight * terms[1] ** 2), _influences(cells, terms)

    def _cells(self, pair: int) -> _RankCells:
        """Tabulate a pair afresh, since keeping the cells of all pairs could take a row for each."""
        a, b = self._rankings[self.first[pair]], self._rankings[self.second[pair]]
        common = (a.codes[0] < a.missing) & (b.codes[0] < b.missing)
        keys = a.codes[0, common].astype("int64") * b.missing + b.codes[0, common]
        keys, cell = np.unique(keys, return_inverse=True)
        weight = np.bincount(cell, self._weights.totals[common])
        return _RankCells(pair, (a, b), np.divmod(keys, b.missing), weight, common, cell)

    def _evaluated(
        self, atanh_rho: np.ndarray, active: np.ndarray
    ) -> Iterator[tuple[_RankCells, np.ndarray]]:
        """Yield each active pair with its `_terms`. Small pairs share a call of the kernels."""
        chosen, step = np.flatnonzero(active), max(8 * CHUNK // len(self._weights.counts), 1)
        for start in range(0, len(chosen), step):
            pairs = chosen[start : start + step]
            batch = list(map(self._cells, pairs))
            sizes = [len(cells.weight) for cells in batch]
            tied, points, lower, upper = (
                np.hstack([cells.of(name) for cells in batch])
                for name in ("tied", "points", "lower", "upper")
            )
            terms = _terms(tied, points, lower, upper, np.repeat(atanh_rho[pairs], sizes))
            yield from zip(batch, np.split(terms, np.cumsum(sizes)[:-1], axis=1), strict=True)


def _influences(cells: _RankCells, terms: np.ndarray) -> np.ndarray:
    """Return what each row adds to the slope, itself and by moving the ranks of the others."""
    influences = np.zeros(len(cells.common))
    influences[cells.common] = terms[1, cells.cell]
    for side, levels, rates in zip(cells.sides, cells.levels, (terms[3:5], terms[5:]), strict=True):
        shifts = side.shifts(levels, np.zeros_like(levels), 1, *(rates * cells.weight))
        influences += side.by_row(shifts[:, 0], missing=0)
    return influences


def _terms(
    tied: np.ndarray, points: np.ndarray, lower: np.ndarray, upper: np.ndarray, atanh_rho: np.ndarray
) -> np.ndarray:
    """Return log-likelihoods, two derivatives in atanh(rho), and the rates of the slope in the four limits.

    A point moves half with each of its limits.
    """
    terms = np.empty((7, len(atanh_rho)))
    for sort in (True, True), (False, True), (True, False), (False, False):
        if not len(cells := np.flatnonzero((tied[0] == sort[0]) & (tied[1] == sort[1]))):
            continue
        each = atanh_rho[cells]
        if all(sort):
            rows = box_rows(lower[0, cells], upper[0, cells], lower[1, cells], upper[1, cells], each)
            rates = [rows.curvatures[entry] for entry in (4, 8, 11, 13)]
        elif any(sort):
            side = sort.index(True)
            rows = interval_rows(points[1 - side, cells], lower[side, cells], upper[side, cells], each)
            of_point = [differentiate_in_z(rows, np.tanh(each)).slopes[-1] / 2] * 2
            of_range = [rows.curvatures[2], rows.curvatures[4]]
            rates = of_point + of_range if side else of_range + of_point
        else:
            terms[:, cells] = _density_terms(points[0, cells], points[1, cells], each)
            continue
        terms[:, cells] = [rows.value, rows.slopes[-1], rows.curvatures[-1], *rates]
    return terms


def _density_terms(x: np.ndarray, y: np.ndarray, atanh_rho: np.ndarray) -> list[np.ndarray]:
    total, gap = (x + y) * np.exp(-2 * atanh_rho) / 4, (x - y) * np.exp(2 * atanh_rho) / 4
    return [*density_terms((x + y) ** 2, (x - y) ** 2, atanh_rho), *[total - gap] * 2, *[total + gap] * 2]
