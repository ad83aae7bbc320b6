"""The warning that a column's missing values depend so strongly on the others that they bias the result.

Each margin comes from the values that were observed, and each correlation from the rows that have both. That
is right if values are missing completely at random. The check works on normal scores, in two steps.

1. Which columns predict the gaps of y? Let f be another column's score, or its absolute value, centred. At
   random, the sum S of f over the rows that lack y has mean 0 and variance V = p(1 - p)·Σf², where p is the
   proportion of such rows. Bernstein's inequality bounds its tail, even for few rows or a rare level:

       P(|S| ≥ s) ≤ 2·exp(-s² / (2V + 2s·max|f|/3)).

   Bonferroni's correction then allows for the number of columns.

2. How much does it matter? Regress y on those predictors X where it is observed, with coefficients β and
   residual variance σ². If the gaps depend on X alone, the regression holds in all rows. So with the mean m
   and covariance C of X in all rows, y has the mean β'm + intercept, the variance β'Cβ + σ², and the
   covariances Cβ with X. This is the Pearson-Lawley correction for selection. The bias is its difference from
   the same moments in the observed rows.
"""

from collections.abc import Iterator

import numpy as np

from jax_bvn._data.weights import Weights
from jax_bvn._messages import DataWarning, reprs, warn
from jax_bvn.copula._pairwise.margins import varies
from jax_bvn.copula._pairwise.ranks import Ranking
from jax_bvn.copula._reading import Variables

# A bias matters from this size on: of the mean in standard deviations, of the log of the standard deviation,
# and of a correlation. It must also be over `_LEAST_ERRORS` standard errors.
_LEAST_MEAN_BIAS = 0.1
_LEAST_SPREAD_BIAS = 0.1
_LEAST_CORRELATION_BIAS = 0.05
_LEAST_ERRORS = 3
# A smaller proportion of gaps gives no such bias to normal scores, even if they are the most extreme.
_LEAST_MISSING = 0.02
# The bound on the chance that step 1 finds anything in a table whose gaps are at random.
_FALSE_ALARM_RATE = 1e-3
# In so many rows, gaps that matter are significant, so further rows would add only cost.
_SAMPLE_ROWS = 8192
_MOST_PREDICTORS = 8
# Step 1 takes so many incomplete columns at a time, which bounds its memory.
_BLOCK = 256


def check_missingness(variables: Variables, for_margins: bool = False) -> None:
    """Give one warning for all the columns whose gaps bias their margins or correlations.

    With `for_margins`, the data supply only margins, as in `impute`, so correlations do not count.
    """
    labels, (_, columns, weights) = variables.labels, variables
    totals = weights.totals
    missing = np.array([totals[~column.present].sum() for column in columns]) / totals.sum()
    if not len(incomplete := np.flatnonzero(missing >= _LEAST_MISSING)):
        return
    if len(totals) > _SAMPLE_ROWS:
        rows = np.sort(np.random.default_rng(0).choice(len(totals), _SAMPLE_ROWS, replace=False))
        columns = [column.take(rows) for column in columns]
        # A row is drawn with all its repeats, so it is one observation, however large its frequency.
        weights = Weights(np.ones(_SAMPLE_ROWS), totals[rows] / totals[rows].mean())
    scores = np.full((len(columns), len(weights.counts)), np.nan)
    for position, column in enumerate(columns):
        if varies(column):
            ranking = Ranking(column, weights)
            scores[position] = ranking.by_row(ranking.means)

    biased = []
    for position, predictors in _predictors_of_gaps(scores, incomplete, weights):
        size, effect = _largest_bias(scores[position], scores[predictors], weights, for_margins)
        if size > 1:
            biased.append((size, position, predictors[0], effect))
    if not biased:
        return
    (_, worst, predictor, effect), *others = sorted(biased, reverse=True)
    also = f" Those of {reprs(labels[other[1]] for other in others)} bias it too." if others else ""
    remedy = (
        "Pass as reference data in which the gaps are at random, or there are none."
        if for_margins
        else "Use data in which the gaps are at random, or fill them by a method that models their cause."
    )
    warn(
        f"The missing values of {labels[worst]!r} are not at random: they depend on {labels[predictor]!r}, "
        f"so the result is biased. In the rows that have {labels[worst]!r}, {effect}.{also} {remedy}",
        DataWarning,
    )


def _predictors_of_gaps(
    scores: np.ndarray, incomplete: np.ndarray, weights: Weights
) -> Iterator[tuple[int, np.ndarray]]:
    """Yield each column whose gaps are not at random, with the columns that show it, strongest first."""
    present = ~np.isnan(scores)  # (columns, rows)
    totals = present * weights.totals
    sums = np.maximum(totals.sum(axis=1, keepdims=True), np.finfo(float).tiny)
    features = np.nan_to_num([scores, abs(scores)])  # (2, columns, rows)
    features = present * (features - (features * totals).sum(axis=2, keepdims=True) / sums)
    sum_of_squares = (features**2 @ weights.squares)[..., None]
    largest = abs(features * (weights.squares / weights.totals)).max(axis=2, keepdims=True)
    test_count = 2 * len(incomplete) * (len(scores) - 1)
    least_exponent = np.log(2 * test_count / _FALSE_ALARM_RATE)

    for start in range(0, len(incomplete), _BLOCK):
        block = incomplete[start : start + _BLOCK]
        gaps = (~present[block] * weights.totals).T  # (rows, block)
        proportion = (present @ gaps / sums).clip(0, 1)  # (columns, block), among the rows that have each.
        statistic = abs(features @ gaps)
        scale = 2 * proportion * (1 - proportion) * sum_of_squares + 2 * statistic * largest / 3
        exponents = (statistic**2 / np.maximum(scale, np.finfo(float).eps)).max(axis=0)
        for position, exponent in zip(block, exponents.T, strict=True):
            if count := np.count_nonzero(exponent > least_exponent):
                yield int(position), np.argsort(-exponent)[: min(count, _MOST_PREDICTORS)]


def _largest_bias(y: np.ndarray, x: np.ndarray, weights: Weights, for_margins: bool) -> tuple[float, str]:
    """Return the largest significant bias, as a multiple of the least that matters, and its description."""
    x, rows = _usable_predictors(y, x)
    observed = rows & ~np.isnan(y)
    if not len(x):
        return 0, ""
    degrees = weights.totals[observed].sum() ** 2 / weights.squares[observed].sum() - len(x) - 1
    if degrees < 1 or np.ptp(y[observed]) == 0:
        return 0, ""
    mean_all, cov_all = _moments(x[:, rows], weights.totals[rows])
    mean, cov = _moments(np.vstack([x, y])[:, observed], weights.totals[observed])
    eigenvalues, eigenvectors = np.linalg.eigh(cov[:-1, :-1])
    is_identified = eigenvalues > 1e-8 * eigenvalues[-1]
    inverse_root = eigenvectors[:, is_identified] / np.sqrt(eigenvalues[is_identified])
    beta = inverse_root @ inverse_root.T @ cov[:-1, -1]
    residual = max(cov[-1, -1] - beta @ cov[:-1, -1], 0)
    # The estimate, then one standard error away from it along each principal axis: (1 + axes, predictors).
    betas = np.vstack([beta, beta + inverse_root.T * np.sqrt(residual / degrees)])

    def spread_and_correlations(cov_x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        spread = np.sqrt(np.sum(betas @ cov_x * betas, axis=1, keepdims=True) + residual)
        return spread, betas @ cov_x / (spread * np.sqrt(np.diag(cov_x)))

    (spread, corr), (spread_all, corr_all) = map(spread_and_correlations, (cov[:-1, :-1], cov_all))
    shift = betas @ (mean[:-1] - mean_all)[:, None] / spread_all
    biases = np.hstack([shift, np.log(spread / spread_all), corr - corr_all])[:, : 2 if for_margins else None]
    bias, errors = biases[0], np.linalg.norm(biases[1:] - biases[0], axis=0)
    least = np.array([_LEAST_MEAN_BIAS, _LEAST_SPREAD_BIAS, *[_LEAST_CORRELATION_BIAS] * (len(bias) - 2)])
    sizes = np.where(abs(bias) > _LEAST_ERRORS * errors, abs(bias) / least, 0)
    # The mean is the easiest to picture, so it is named whenever it matters.
    worst = 0 if sizes[0] > 1 else sizes.argmax()
    direction = "high" if bias[worst] > 0 else "low"
    effects = (
        f"its mean is about {abs(bias[0]):.2f} standard deviations too {direction}",
        f"its standard deviation is about {abs(np.expm1(bias[1])):.0%} too {direction}",
        f"one of its correlations is about {abs(bias[worst]):.2f} too {direction}",
    )
    return sizes.max(), effects[min(worst, 2)]


def _usable_predictors(y: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the predictors to regress on, and a mask of the rows that have them all.

    They have gaps of their own. After the first, each is taken only if that leaves half of the rows that have
    y, and half of those that lack it. One that is constant where y is observed says nothing of y.
    """
    has_y = ~np.isnan(y)
    taken: list[int] = []
    rows, least_counts = np.ones(len(y), bool), np.zeros(2)
    for position, predictor in enumerate(x):
        remaining = rows & ~np.isnan(predictor)
        counts = np.bincount(has_y[remaining], minlength=2)
        if (counts > least_counts).all() and np.ptp(
            x[[*taken, position]][:, remaining & has_y], axis=1
        ).all():
            least_counts = least_counts if taken else counts / 2
            taken.append(position)
            rows = remaining
    return x[taken], rows


def _moments(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the weighted mean and covariance of `values`, which has shape (variables, rows)."""
    return np.average(values, 1, weights), np.atleast_2d(np.cov(values, aweights=weights, ddof=0))
