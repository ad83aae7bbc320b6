"""A cheap check of whether taking the continuous columns for normal changes a correlation.

A sample of the rows shows which columns are far from normal, and roughly which pairs would change most.
Only those few are fitted to ranks, on no more rows than it takes to be sure.
"""

from collections.abc import Callable, Iterator
from functools import cache
from typing import Literal, get_args

import numpy as np
from scipy.special import ndtri

from jax_bvn._data.columns import Column
from jax_bvn._data.weights import Weights
from jax_bvn._messages import DataWarning, check_choice, warn
from jax_bvn.copula._pairwise.margins import Scores, varies
from jax_bvn.copula._pairwise.ranks import RankedPairs, Ranking
from jax_bvn.copula._pairwise.solver import solve, standard_errors
from jax_bvn.copula._reading import Variables

FrameMargins = Literal["normal", "ranks"]

# A change matters if it is over the first, and over the second in standard errors.
_LEAST_CHANGE, _LEAST_ERRORS = 0.05, 3
# Z-scores with no larger mean squared distance from the normal scores give the same correlations. Chance
# adds a few to the sum of the squares, whatever their number.
_NEARLY_NORMAL, _BY_CHANCE = 0.01, 3
_SAMPLE_ROWS, _MOST_SUSPECTS = 4096, 3
# The share of a change that matters which the rough estimate must show.
_ROUGHLY = 0.7
# Whole numbers within this range are a scale of answers.
_WIDEST_SCALE = 10


def check_margins(margins: FrameMargins | None) -> None:
    if margins is not None:
        check_choice("margins", margins, get_args(FrameMargins))


def check_normality(variables: Variables, z_scores: list[Scores], corr: np.ndarray, nobs: np.ndarray) -> None:
    """Warn if ranks would change an entry of `corr`, the estimates from normal margins and `nobs` rows."""
    rows, quantiles = _typical_rows(variables.weights), cache(lambda n: ndtri((np.arange(n) + 0.5) / n))
    odd = [
        position
        for group in z_scores
        for z, position in zip(*group, strict=True)
        if _is_far_from_normal(z[rows], quantiles)
        and not _are_codes(variables.columns[position].values[rows])
    ]
    if not odd:
        return
    errors = (1 - corr**2) / np.sqrt(np.maximum(nobs, 1))
    least = np.maximum(_LEAST_CHANGE, _LEAST_ERRORS * errors)
    for pair in _suspects([column.take(rows) for column in variables.columns], np.array(odd), corr, least):
        if (ranked := _changed_estimate(variables, pair, corr[pair], least[pair])) is not None:
            first, second = (variables.labels[position] for position in pair)
            warn(
                "The continuous columns were taken for normal, which they are not: the correlation of "
                f"{first!r} and {second!r} is {corr[pair]:z.2f}, but about {ranked:z.2f} from their ranks. "
                "Pass margins='ranks' for the correlations of a copula, or margins='normal' to keep these.",
                DataWarning,
            )
            return


def _typical_rows(weights: Weights) -> np.ndarray:
    """Return a stratified sample that needs no weights: of a small table without any, each row once."""
    ends = weights.totals.cumsum()
    size = int(min(np.maximum(weights.counts, 1).sum(), _SAMPLE_ROWS))
    return ends.searchsorted((np.arange(size) + np.random.default_rng(0).random(size)) * ends[-1] / size)


def _is_far_from_normal(z: np.ndarray, quantiles: Callable[[int], np.ndarray]) -> bool:
    """Judge z-scores whose scale comes from all the rows, so that an outlier tells even if not drawn."""
    z = np.sort(z[~np.isnan(z)])
    return bool(np.sum((z - quantiles(len(z))) ** 2) > _NEARLY_NORMAL * len(z) + _BY_CHANCE)


def _suspects(
    columns: list[Column], odd: np.ndarray, corr: np.ndarray, least: np.ndarray
) -> list[tuple[int, int]]:
    """Return the few pairs with an `odd` column that seem to change most, beside the `least` that matters."""
    weights = Weights(np.ones(len(columns[0].values)))
    scores, coarseness = np.full((len(columns), len(weights.counts)), np.nan), np.zeros(len(columns))
    for position, column in enumerate(columns):
        if varies(column):
            ranking = Ranking(column, weights)
            scores[position] = ranking.by_row(ranking.means / ranking.kept)
            coarseness[position] = np.sqrt(1 - ranking.kept[0])
    present = ~np.isnan(scores)
    products, counts = (own[odd] @ own.T for own in (np.where(present, scores, 0), present.astype(float)))
    rough = np.divide(products, counts, out=corr[odd], where=counts > 0).clip(-1, 1)
    # The mean product is right to first order in rho. The second order tells where both have heavy ties.
    doubt = rough**2 * np.outer(coarseness[odd], coarseness) / 4
    ratios = np.nan_to_num((abs(rough - corr[odd]) + doubt) / least[odd])
    ratios[:, odd] = np.triu(ratios[:, odd], 1)
    places = np.argwhere(ratios > _ROUGHLY)
    worst = places[np.argsort(-ratios[*places.T])[:_MOST_SUSPECTS]]
    return [(min(odd[row], other), max(odd[row], other)) for row, other in worst]


def _are_codes(values: np.ndarray) -> bool:
    """Tell whether numbers are a short scale, such as 0 and 1, for which the choice is that of `ordinal`."""
    is_narrow = np.fmax.reduce(values) <= np.fmin.reduce(values) + _WIDEST_SCALE
    return bool(is_narrow and not (values % 1 > 0).any())


def _changed_estimate(variables: Variables, pair: tuple[int, int], rho: float, least: float) -> float | None:
    """Return the estimate from ranks, if it differs from `rho` by enough to matter."""
    for rows, weights in _samples(variables.weights):
        columns = [variables.columns[position].take(rows) for position in pair]
        if not all(map(varies, columns)):
            continue
        family = RankedPairs([Ranking(own, weights) for own in columns], weights)
        _, _, atanh_rho, converged = solve(family)
        ranked, error = np.tanh(atanh_rho[0]), np.nan_to_num(standard_errors(family, atanh_rho, converged)[0])
        change = abs(ranked - rho)
        if weights is variables.weights:
            return ranked if change > max(least, _LEAST_ERRORS * error) else None
        if converged[0] and abs(change - least) > _LEAST_ERRORS * error:
            return ranked if change > least else None
    return None


def _samples(weights: Weights) -> Iterator[tuple[np.ndarray | slice, Weights]]:
    """Yield ever larger samples of the rows, the same for every call, and then all the rows."""
    size, generator = _SAMPLE_ROWS, np.random.default_rng(0)
    while 2 * size <= len(weights.counts):
        rows = generator.choice(len(weights.counts), size, replace=False)
        totals = weights.totals[rows]
        yield rows, Weights(np.ones(size), totals / totals.mean())
        size *= 8
    yield slice(None), weights
