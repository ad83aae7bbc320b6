"""The default's warning that the continuous columns are too far from normal for their z-scores to serve.

Estimating every pair again from ranks would be costly, so the check narrows down in three steps:

1. On a sample of the rows, find the columns that are far from normal.
2. On the same sample, estimate their correlations roughly from ranks, and keep the few that change most.
3. Fit those few to ranks, on ever more rows, until it is clear whether the change matters.
"""

from collections.abc import Callable, Iterator
from functools import cache
from typing import Literal, get_args

import numpy as np
from scipy.special import ndtri

from jax_bvn._data.columns import Column
from jax_bvn._data.weights import Weights
from jax_bvn._messages import DataWarning, check_choice, warn
from jax_bvn.copula._pairwise.margins import ZScores, varies
from jax_bvn.copula._pairwise.ranks import RankedPairs, Ranking
from jax_bvn.copula._pairwise.solver import estimate_pairs
from jax_bvn.copula._reading import Variables

MarginsOption = Literal["normal", "ranks"]

# A change in a correlation matters if it is over `_LEAST_CHANGE`, and over `_LEAST_ERRORS` standard errors.
_LEAST_CHANGE = 0.05
_LEAST_ERRORS = 3
# Sorted z-scores within this mean squared distance of the normal quantiles give the same correlations.
_NEARLY_NORMAL = 0.01
# What chance adds to the sum of those squared distances, whatever their number.
_BY_CHANCE = 3
_SAMPLE_ROWS = 4096
# Step 2 keeps so many pairs at most, and only those that show this proportion of a change that matters.
_MOST_SUSPECTS = 3
_SUSPECT_RATIO = 0.7
# Whole numbers whose range is no wider than this are taken for a rating scale.
_WIDEST_SCALE = 10


def check_margins(margins: MarginsOption | None) -> None:
    if margins is not None:
        check_choice("margins", margins, get_args(MarginsOption))


def check_normality(
    variables: Variables, z_scores: list[ZScores], corr: np.ndarray, nobs: np.ndarray
) -> None:
    """Warn if ranks would change an entry of `corr`, the estimates from normal margins and `nobs` rows."""
    rows = _stratified_sample(variables.weights)
    normal_quantiles = cache(lambda n: ndtri((np.arange(n) + 0.5) / n))
    non_normal = [
        position
        for group in z_scores
        for z, position in zip(group.z, group.positions, strict=True)
        if _is_far_from_normal(z[rows], normal_quantiles)
        and not _is_rating_scale(variables.columns[position].values[rows])
    ]
    if not non_normal:
        return
    errors = (1 - corr**2) / np.sqrt(np.maximum(nobs, 1))
    least_change = np.maximum(_LEAST_CHANGE, _LEAST_ERRORS * errors)
    sample = [column.take(rows) for column in variables.columns]
    for pair in _suspects(sample, np.array(non_normal), corr, least_change):
        if (ranked := _changed_estimate(variables, pair, corr[pair], least_change[pair])) is not None:
            first, second = (variables.labels[position] for position in pair)
            warn(
                "The continuous columns were taken for normal, which they are not: the correlation of "
                f"{first!r} and {second!r} is {corr[pair]:z.2f}, but about {ranked:z.2f} from their ranks. "
                "Pass margins='ranks' for the correlations of a copula, or margins='normal' to keep these.",
                DataWarning,
            )
            return


def _stratified_sample(weights: Weights) -> np.ndarray:
    """Draw rows in proportion to their weights, one from each of some strata of equal weight.

    The sample then needs no weights. A small table without weights gives each of its rows once.
    """
    cumulative = weights.totals.cumsum()
    size = int(min(np.maximum(weights.counts, 1).sum(), _SAMPLE_ROWS))
    in_strata = np.arange(size) + np.random.default_rng(0).random(size)
    return cumulative.searchsorted(in_strata * cumulative[-1] / size)


def _is_far_from_normal(z: np.ndarray, normal_quantiles: Callable[[int], np.ndarray]) -> bool:
    """Compare a sample of z-scores with the normal quantiles.

    They were standardised on all the rows, so an outlier shows in their scale even if it was not drawn.
    """
    z = np.sort(z[~np.isnan(z)])
    return bool(np.sum((z - normal_quantiles(len(z))) ** 2) > _NEARLY_NORMAL * len(z) + _BY_CHANCE)


def _is_rating_scale(values: np.ndarray) -> bool:
    """Tell whether numbers are a few codes, such as 0 and 1. Those call for `ordinal`, not for `margins`."""
    is_narrow = np.fmax.reduce(values) <= np.fmin.reduce(values) + _WIDEST_SCALE
    return bool(is_narrow and not (values % 1 > 0).any())


def _suspects(
    columns: list[Column], non_normal: np.ndarray, corr: np.ndarray, least_change: np.ndarray
) -> list[tuple[int, int]]:
    """Return the few pairs with a `non_normal` column whose change seems largest against `least_change`."""
    weights = Weights(np.ones(len(columns[0].values)))
    scores = np.full((len(columns), len(weights.counts)), np.nan)
    hidden_sd = np.zeros(len(columns))  # The standard deviation of the latent normal within the ties.
    for position, column in enumerate(columns):
        if varies(column):
            ranking = Ranking(column, weights)
            scores[position] = ranking.by_row(ranking.regression_scores)
            hidden_sd[position] = np.sqrt(1 - ranking.explained[0])

    # From here on, a matrix has a row for each non-normal column and a column for each variable.
    present = ~np.isnan(scores)
    filled, ones = np.where(present, scores, 0), present.astype(float)
    products, counts = filled[non_normal] @ filled.T, ones[non_normal] @ ones.T
    rough = np.divide(products, counts, out=corr[non_normal], where=counts > 0).clip(-1, 1)
    # The mean product is right to first order in rho. The second order matters where both have heavy ties.
    allowance = rough**2 * np.outer(hidden_sd[non_normal], hidden_sd) / 4
    ratios = np.nan_to_num((abs(rough - corr[non_normal]) + allowance) / least_change[non_normal])
    # Count a pair of two non-normal columns once, and no column with itself.
    ratios[:, non_normal] = np.triu(ratios[:, non_normal], 1)
    candidates = np.argwhere(ratios > _SUSPECT_RATIO)
    worst = candidates[np.argsort(-ratios[*candidates.T])[:_MOST_SUSPECTS]]
    return [(min(non_normal[row], other), max(non_normal[row], other)) for row, other in worst]


def _changed_estimate(
    variables: Variables, pair: tuple[int, int], rho: float, least_change: float
) -> float | None:
    """Return the estimate from ranks if it differs from `rho` by enough to matter, and else None."""
    for rows, weights in _growing_samples(variables.weights):
        columns = [variables.columns[position].take(rows) for position in pair]
        if not all(map(varies, columns)):
            continue
        family = RankedPairs([Ranking(column, weights) for column in columns], weights)
        estimates = estimate_pairs([family], with_errors=True)
        ranked, error = estimates.rho[0], np.nan_to_num(estimates.errors[0])
        change = abs(ranked - rho)
        has_all_rows = weights is variables.weights
        if has_all_rows:
            return ranked if change > max(least_change, _LEAST_ERRORS * error) else None
        # A sample decides only if the change is clearly on one side of the threshold.
        if estimates.converged[0] and abs(change - least_change) > _LEAST_ERRORS * error:
            return ranked if change > least_change else None
    return None


def _growing_samples(weights: Weights) -> Iterator[tuple[np.ndarray | slice, Weights]]:
    """Yield ever larger samples of the rows and their weights, the same in every call, and then all rows."""
    size, generator = _SAMPLE_ROWS, np.random.default_rng(0)
    while 2 * size <= len(weights.counts):
        rows = generator.choice(len(weights.counts), size, replace=False)
        totals = weights.totals[rows]
        yield rows, Weights(np.ones(size), totals / totals.mean())
        size *= 8
    yield slice(None), weights
