"""Variables of which only the order counts: pseudo-observations, and the copula's likelihood for ranks.

A value with no tie is a point: the normal score of its rank over n + 1. A tied value stands for its whole
range of ranks, which is an interval of the latent normal. So a row of a pair contributes

- for two points, the copula's density (`pearson`);
- for a point and an interval, the conditional probability of the interval (`polyserial`);
- for two intervals, the probability of their rectangle (`polychoric`).

Each probability is divided by the marginal probabilities of its intervals, so that all three are 1 at
rho = 0.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from jax_bvn._data.columns import Column
from jax_bvn._data.levels import OrderAmbiguities, rank_levels, warn_of_guessed_orders
from jax_bvn._data.reading import read_relative, warn_of_missing_codes
from jax_bvn._data.tables import is_table, name_of
from jax_bvn._data.weights import Weights
from jax_bvn._fitting.host import CHUNK
from jax_bvn._fitting.linear_indices import box_rows
from jax_bvn._messages import pandas
from jax_bvn._numerics.tracing import untraceable
from jax_bvn._univariate.normal import log_pdf
from jax_bvn.copula._pairwise.margins import Ordinals
from jax_bvn.copula._pairwise.pearson import FEWEST_ROWS, density_terms
from jax_bvn.copula._pairwise.polyserial import differentiate_in_z, interval_rows, score_in_cuts
from jax_bvn.copula._pairwise.solver import first_guess
from jax_bvn.copula._reading import Levels, as_table, declared_levels_of, read_columns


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
        (ranks,) = _all_ranks([read_relative(data, name, *declared_levels_of(levels, [name], ["data"]))])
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
    """Rank each column, with one warning for all those whose order of levels is a guess."""
    ambiguities: OrderAmbiguities = {}
    ranks = [_scaled_ranks(column, ambiguities) for column in columns]
    warn_of_guessed_orders(ambiguities)
    return ranks


def _scaled_ranks(column: Column, ambiguities: OrderAmbiguities) -> np.ndarray:
    """Return mean ranks over n + 1, and NaN for the missing values."""
    if column.levels is None:
        warn_of_missing_codes(column)
    else:
        column = rank_levels(column, ambiguities)
    _, codes, counts = np.unique(column.values[column.present], return_inverse=True, return_counts=True)
    mean_ranks = counts.cumsum() - (counts - 1) / 2
    ranks = np.full(len(column.values), np.nan)
    ranks[column.present] = mean_ranks[codes] / (len(codes) + 1)
    return ranks


# Taking ties as points biases a correlation by about the latent variance that they hide. That is harmless if
# it is under `_HARMLESS_BIAS`, or under `_HARMLESS_ERRORS` standard errors of 1/√n.
_HARMLESS_BIAS = 0.002
_HARMLESS_ERRORS = 0.05


class Ranking(Ordinals):
    """One variable, taken as ordinal with a level for each of its distinct values.

    Attributes
    ----------
    distinct : shape (levels,)
        The values, in rising order.
    size : float
        The number of observations, n.
    tied : shape (levels,)
        Whether a level stands for its whole interval of the latent normal. All those of an ordinal column do.
    points : shape (levels,)
        The normal score of each level's mean rank over n + 1, for which a level that is not tied stands.
    """

    def __init__(self, column: Column, weights: Weights) -> None:
        present, codes = column.present, np.full(len(column.values), np.nan)
        self.distinct, codes[present] = np.unique(column.values[present], return_inverse=True)
        super().__init__([codes], np.zeros(1, int), weights)
        # A row with a fractional frequency still counts as one observation.
        counts = self._sum_by_level(np.maximum(weights.counts, 1))
        self.size = counts.sum()
        self.tied = (counts > 1) | (column.levels is not None)
        midpoints = self.proportions.cumsum() - self.proportions / 2
        mean_ranks = self.size * midpoints + 0.5
        self.points = ndtri(mean_ranks / (self.size + 1))

    def by_row(self, values: np.ndarray, missing: float = np.nan) -> np.ndarray:
        """Return, for each row, the entry of `values` at its level."""
        return np.append(values, missing)[self.codes[0]]

    def has_heavy_ties(self) -> bool:
        """Tell whether taking the tied levels as points would bias an estimate.

        The measure is the sum over the tied levels of E[(Z - point)²; lower < Z ≤ upper], which is
        P·(1 + point² - 2·point·mean) + lower·φ(lower) - upper·φ(upper) for a level of probability P.
        """
        # z·φ(z) is 0 at an infinite limit.
        lower, upper = (np.nan_to_num(cut[self.tied], posinf=0, neginf=0) for cut in (self.lower, self.upper))
        limit_terms = lower @ np.exp(log_pdf(lower)) - upper @ np.exp(log_pdf(upper))
        mass_terms = self.proportions * (1 + self.points * (self.points - 2 * self.means))
        hidden_variance = mass_terms[self.tied].sum() + limit_terms
        return bool(hidden_variance > max(_HARMLESS_BIAS, _HARMLESS_ERRORS / np.sqrt(self.size)))


class _RankCells(NamedTuple):
    """The occupied cells of the two-way table of one `pair`."""

    pair: int
    sides: tuple[Ranking, Ranking]
    levels: tuple[np.ndarray, np.ndarray]  # The level of each cell, on each side.
    weight: np.ndarray  # The total weight of each cell.
    common: np.ndarray  # Whether each row of the data has both variables.
    cell: np.ndarray  # The cell of each common row.

    def of(self, name: str) -> list[np.ndarray]:
        """Look up an attribute of `Ranking` at the levels of the cells, with shape (2 sides, cells)."""
        return [getattr(side, name)[levels] for side, levels in zip(self.sides, self.levels, strict=True)]


# The rows of what `_cell_terms` returns: a log-likelihood, its two derivatives in atanh(rho), and the
# derivatives of that score in the lower and upper limit of the first variable and of the second.
_VALUE, _SCORE, _SECOND_DERIVATIVE = 0, 1, 2
_SCORE_IN_LIMITS = slice(3, 5), slice(5, 7)
_TERM_COUNT = 7
# The entries (limit, atanh(rho)) in the upper triangle of the 5×5 Hessian of `box_rows`.
_MIXED_ENTRIES = 4, 8, 11, 13


class RankedPairs:
    """Some `pairs` of positions in `rankings`, by default the first two, as a `ScoredFamily`."""

    def __init__(self, rankings: Sequence[Ranking], weights: Weights, pairs: Any = ((0, 1),)) -> None:
        self._rankings, self._weights = rankings, weights
        self.first, self.second = np.transpose(pairs)
        self.nobs, self.start = np.zeros(len(pairs)), np.full(len(pairs), np.nan)
        for cells in map(self._tabulate, range(len(pairs))):
            self.nobs[cells.pair] = weights.counts[cells.common].sum()
            # Both variables must also vary in their common rows.
            if self.nobs[cells.pair] >= FEWEST_ROWS and np.ptp(cells.levels, axis=1).all():
                products = np.prod(cells.of("regression_scores"), axis=0)
                self.start[cells.pair] = first_guess(cells.weight @ products, cells.weight.sum())

    def derivatives(self, atanh_rho: np.ndarray, active: np.ndarray) -> np.ndarray:
        sums = np.zeros((3, len(self.first)))
        for cells, terms in self._evaluated(atanh_rho, active):
            # Divide by the marginal probability of each interval.
            terms[_VALUE] -= np.where(cells.of("tied"), np.log(cells.of("proportions")), 0).sum(axis=0)
            sums[:, cells.pair] = np.einsum("tc,c->t", terms[: _SECOND_DERIVATIVE + 1], cells.weight)
        return sums

    def errors(self, atanh_rho: np.ndarray, active: np.ndarray) -> np.ndarray:
        """Return a sandwich that allows for the ranks being estimates."""
        errors = np.zeros(len(self.first))
        for cells, terms in self._evaluated(atanh_rho, active):
            variance = np.sum(_influences(cells, terms) ** 2 * self._weights.squares)
            information = -np.sum(cells.weight * terms[_SECOND_DERIVATIVE])
            errors[cells.pair] = np.sqrt(variance) / information
        return errors

    def row_scores(self, atanh_rho: np.ndarray) -> Iterator[tuple[float, np.ndarray]]:
        for cells, terms in self._evaluated(atanh_rho, np.ones(len(atanh_rho), bool)):
            yield np.sum(cells.weight * terms[_SCORE] ** 2), _influences(cells, terms)

    def _tabulate(self, pair: int) -> _RankCells:
        """Count the cells of a pair. They are not cached: there may be as many as rows, for every pair."""
        a, b = self._rankings[self.first[pair]], self._rankings[self.second[pair]]
        common = (a.codes[0] < a.level_count) & (b.codes[0] < b.level_count)
        # One integer for the two levels of a row.
        keys = a.codes[0, common].astype("int64") * b.level_count + b.codes[0, common]
        keys, cell = np.unique(keys, return_inverse=True)
        weight = np.bincount(cell, self._weights.totals[common])
        return _RankCells(pair, (a, b), np.divmod(keys, b.level_count), weight, common, cell)

    def _evaluated(
        self, atanh_rho: np.ndarray, active: np.ndarray
    ) -> Iterator[tuple[_RankCells, np.ndarray]]:
        """Yield each active pair with its `_cell_terms`. Pairs with few rows go to the kernels together."""
        chosen, pairs_per_batch = np.flatnonzero(active), max(8 * CHUNK // len(self._weights.counts), 1)
        for start in range(0, len(chosen), pairs_per_batch):
            pairs = chosen[start : start + pairs_per_batch]
            batch = list(map(self._tabulate, pairs))
            sizes = [len(cells.weight) for cells in batch]
            tied, points, lower, upper = (
                np.hstack([cells.of(name) for cells in batch])
                for name in ("tied", "points", "lower", "upper")
            )
            terms = _cell_terms(tied, points, lower, upper, np.repeat(atanh_rho[pairs], sizes))
            yield from zip(batch, np.split(terms, np.cumsum(sizes)[:-1], axis=1), strict=True)


def _influences(cells: _RankCells, terms: np.ndarray) -> np.ndarray:
    """Return what each row adds to the score: by its own term, and by moving the ranks of the others."""
    influences = np.zeros(len(cells.common))
    influences[cells.common] = terms[_SCORE, cells.cell]
    for side, levels, in_limits in zip(cells.sides, cells.levels, _SCORE_IN_LIMITS, strict=True):
        d_lower, d_upper = terms[in_limits] * cells.weight
        by_level = side.cut_point_influence(levels, np.zeros_like(levels), 1, d_lower, d_upper)
        influences += side.by_row(by_level[:, 0], missing=0)
    return influences


def _cell_terms(
    tied: np.ndarray, points: np.ndarray, lower: np.ndarray, upper: np.ndarray, atanh_rho: np.ndarray
) -> np.ndarray:
    """Return the log-likelihoods of cells and their derivatives, with shape (`_TERM_COUNT`, cells).

    The first four arguments have shape (2 sides, cells). A point lies midway between the limits of its level,
    so each of them gets half of the derivative in the point.
    """
    terms = np.empty((_TERM_COUNT, len(atanh_rho)))
    for are_tied in (True, True), (False, True), (True, False), (False, False):
        cells = np.flatnonzero((tied[0] == are_tied[0]) & (tied[1] == are_tied[1]))
        if not len(cells):
            continue
        t = atanh_rho[cells]
        if all(are_tied):
            rows = box_rows(lower[0, cells], upper[0, cells], lower[1, cells], upper[1, cells], t)
            in_limits = [rows.hessian[entry] for entry in _MIXED_ENTRIES]
        elif any(are_tied):
            side = are_tied.index(True)
            rows = interval_rows(points[1 - side, cells], lower[side, cells], upper[side, cells], t)
            in_point = [differentiate_in_z(rows, np.tanh(t)).gradient[-1] / 2] * 2
            in_interval = score_in_cuts(rows)
            in_limits = in_interval + in_point if side == 0 else in_point + in_interval
        else:
            terms[:, cells] = _two_point_terms(points[0, cells], points[1, cells], t)
            continue
        terms[:, cells] = [rows.value, rows.gradient[-1], rows.hessian[-1], *in_limits]
    return terms


def _two_point_terms(x: np.ndarray, y: np.ndarray, atanh_rho: np.ndarray) -> list[np.ndarray]:
    """Return the `_cell_terms` of cells that are points in both variables."""
    along, across = (x + y) * np.exp(-2 * atanh_rho) / 4, (x - y) * np.exp(2 * atanh_rho) / 4
    # Half of the score's derivative in x, and in y.
    half_in_x, half_in_y = along - across, along + across
    return [*density_terms((x + y) ** 2, (x - y) ** 2, atanh_rho), half_in_x, half_in_x, half_in_y, half_in_y]
