"""`copula.fit`: maximum likelihood for a bivariate copula, from pseudo-observations.

The Gaussian copula is fitted first, to the normal scores (`pearson`), or with ties as intervals (`ranks`).
The t copula starts from that fit (`t_copula`). The rest of this file checks for input that would bias the
estimate.
"""

from dataclasses import replace
from typing import Any, Literal, get_args

import numpy as np
from scipy.special import ndtri

from jax_bvn._data.columns import Column
from jax_bvn._messages import DataWarning, check_choice, reprs, warn
from jax_bvn._numerics.tracing import untraceable
from jax_bvn.copula._pairwise.margins import ZScores
from jax_bvn.copula._pairwise.pearson import ContinuousPairs
from jax_bvn.copula._pairwise.ranks import RankedPairs, Ranking
from jax_bvn.copula._pairwise.solver import PairFamily, estimate_pairs
from jax_bvn.copula._pairwise.t_copula import fit_t
from jax_bvn.copula._pairwise.two_variables import fit_one_pair
from jax_bvn.copula._reading import Variables, read_complete_pair
from jax_bvn.copula._results import PairResult

Copula = Literal["gaussian", "t"]
MarginSource = Literal["ranks", "known"]
Ties = Literal["average", "interval"]

# A bias under this, or under half a standard error, is not worth a warning.
_SMALL_BIAS = 0.02
# So many tied values draw no warning: chance and rounding leave as many in a small sample.
_FEW_TIES = 10


@untraceable("copula.calibrate_arrays on the normal scores of u and v, or maximise the sum of copula.logpdf")
def fit(
    u: Any, v: Any, *, family: Copula = "gaussian", margins: MarginSource = "ranks", ties: Ties | None = None
) -> PairResult:
    """Fit the copula to pseudo-observations by maximum likelihood, in float64.

    Parameters
    ----------
    u, v : array_like
        Values strictly between 0 and 1, as from `pseudo_observations`. Incomplete pairs are left out.
    family : {"gaussian", "t"}
        For the t copula, the degrees of freedom `df` are estimated too, anywhere above 0.
    margins : {"ranks", "known"}
        Where the values come from, which sets the standard errors. Ranks give (1 - rho²)/√n (Klaassen and
        Wellner 1997), or for the t copula a sandwich (Genest, Ghoudi and Rivest 1995). Known margins give
        the inverse of the observed information, which is smaller.
    ties : {"average", "interval"}, optional
        Take a tied value as the point that it is, or let it stand for its whole range of ranks. The default
        is the first, with a warning if the second differs materially. The t copula has only the first, with
        a warning if the ties are heavy.

    Returns
    -------
    PairResult

    Warns
    -----
    DataWarning
        If ties bias the estimate, or if values that should be ranks are far from uniform.
    BoundaryWarning
        If rho runs to -1 or 1. Also if `df` runs to infinity, where the result is the Gaussian's.

    Notes
    -----
    Ties are warned of if over 10 values are tied, and the two readings differ by over 0.02 and half a
    standard error. "average" is pyvinecopulib's. "interval" has a sandwich error, and gives the polychoric
    correlation if every value is tied. In the t copula heavy ties, such as many zeros, can bias `df` far
    down.

    A Gaussian fit has None for `df` and `df_se`, so ``copula.cdf(u, v, fit.rho, df=fit.df)`` suits either
    family. If u is v, or 1 - v, in over half the rows, the t's likelihood has no maximum. That gives a
    `BoundaryWarning` and ``converged=False``, and can happen by chance to a few ranks.

    The limits of `df` are symmetric in 1/df, and the upper is inf if they admit the Gaussian. In 500 samples
    of 1,000 rows with `df` of 1, 4 and 8, the 95% intervals of rho and `df` covered in 93 to 96%
    (``pytest -m sweep tests/copula/pairwise/test_t_copula.py``). They are too short for rho in a few dozen
    ranks, and ranks bias `df` upwards when it is under about 0.1.

    Examples
    --------
    >>> import jax
    >>> from jax_bvn import copula
    >>> u, v = copula.sample(jax.random.key(0), 0.6, 50_000)
    >>> print(f"{copula.fit(u, v, margins='known').rho:.1f}")
    0.6
    """
    check_choice("family", family, get_args(Copula))
    check_choice("margins", margins, get_args(MarginSource))
    if ties is not None:
        check_choice("ties", ties, get_args(Ties))
    if family == "t" and ties == "interval":
        raise ValueError(
            "ties='interval' is only for family='gaussian'. For the t copula, pass ties='average', or "
            "maximise the sum of copula.log_cell_mass(..., df=df)."
        )
    columns, weights = read_complete_pair(u, v, ("u", "v"))
    columns = [_checked(column) for column in columns]
    variables = Variables(tuple(column.name for column in columns), columns, weights)
    points = np.array([column.values for column in columns])
    scores = ZScores(ndtri(points), np.arange(2))
    tallies = [np.unique(column.values, return_counts=True) for column in columns]
    tied_rows = max(counts[counts > 1].sum() for _, counts in tallies)
    if margins == "ranks":
        for column, (values, counts) in zip(columns, tallies, strict=True):
            _check_uniform(column.name, values, counts)

    method = "ranks" if margins == "ranks" else "known margins"
    pairs: PairFamily = ContinuousPairs(scores, scores, weights)
    if tied_rows and ties == "interval":
        pairs, method = _with_intervals(variables), f"{method}, ties as intervals"
    result = fit_one_pair(pairs, variables, method)
    if margins == "known" and result.converged:
        # The family's error allows for estimated margins. Known ones need only the observed information.
        _, _, (second_derivative,) = pairs.derivatives(np.arctanh([result.rho]), np.ones(1, bool))
        result = replace(result, se=float((1 - result.rho**2) / np.sqrt(-second_derivative)))

    may_be_biased = tied_rows > _FEW_TIES and ties is None and result.converged
    if family == "t":
        if may_be_biased:
            _check_light_ties(variables)
        return fit_t(points, result, margins == "ranks")
    if may_be_biased:
        _check_ties(result, variables, scores.z, [counts for _, counts in tallies])
    return result


def _with_intervals(variables: Variables) -> RankedPairs:
    """Return the likelihood in which each tied value stands for its range of ranks."""
    rankings = [Ranking(column, variables.weights) for column in variables.columns]
    for ranking in rankings:
        # Keep the caller's values as the points, since they need not be ranks of these rows.
        ranking.points = ndtri(ranking.distinct)
    return RankedPairs(rankings, variables.weights)


def _checked(column: Column) -> Column:
    """Return the column as numbers, which must vary and lie strictly between 0 and 1."""
    values = column.numbers()
    if count := np.count_nonzero((values < 0) | (values > 1)):
        raise ValueError(
            f"{column.name!r} is outside [0, 1] in {count} row(s). Turn raw data into ranks with "
            "copula.pseudo_observations."
        )
    if count := np.count_nonzero((values == 0) | (values == 1)):
        raise ValueError(
            f"{column.name!r} is exactly 0 or 1 in {count} row(s), where the log-density is infinite. Divide "
            "ranks by n + 1, as copula.pseudo_observations does."
        )
    if values.min() == values.max():
        raise ValueError(f"{column.name!r} is constant in the rows used. It must take at least two values.")
    return Column(column.name, values)


def _check_uniform(name: str, values: np.ndarray, counts: np.ndarray) -> None:
    """Warn of values that lie further from their range of ranks than chance or a few dropped rows explain."""
    size, at_most = counts.sum(), counts.cumsum()
    # The largest of these is the Kolmogorov-Smirnov distance from the uniform distribution.
    distances = np.maximum(values - at_most / size, (at_most - counts) / size - values)
    worst = distances.argmax()
    if distances[worst] > 0.05 + 2.5 / np.sqrt(size):
        warn(
            f"{name!r} is far from uniform: {at_most[worst] / size:.0%} of it is at most "
            f"{values[worst]:.3g}. That biases rho. Rank the rows used with copula.pseudo_observations, or "
            "pass margins='known'.",
            DataWarning,
        )


def _check_light_ties(variables: Variables) -> None:
    """Warn of heavy ties, which the t copula can take only as points."""
    heavy = [
        column.name for column in variables.columns if Ranking(column, variables.weights).has_heavy_ties()
    ]
    if heavy:
        warn(
            f"Ties in {reprs(heavy)} may bias rho and df, since the t copula takes tied values as points. "
            "Pass ties='average' to keep this, or use family='gaussian' with ties='interval'.",
            DataWarning,
        )


def _check_ties(
    result: PairResult, variables: Variables, scores: np.ndarray, counts: list[np.ndarray]
) -> None:
    """Warn if taking ties as intervals would change the Gaussian `result` materially.

    `scores` are the normal scores, with shape (2, n). `counts` has, for each variable, those of its values.
    """
    material = max(_SMALL_BIAS, result.se / 2)
    # Mean ranks shift the scores and lower their variance. A rough bias from those two effects shows that
    # most ties need no second fit.
    untied_variance = np.mean(ndtri(np.arange(1, result.nobs + 1) / (result.nobs + 1)) ** 2)
    from_variances = 2 * abs(result.rho) * abs(untied_variance - scores.var(axis=1)).sum()
    from_means = abs(scores.mean(axis=1).prod())
    if from_variances + from_means < material:
        return
    rho = estimate_pairs([_with_intervals(variables)]).rho[0]
    if abs(rho - result.rho) > material:
        largest, name = max(
            (tally.max() / result.nobs, name) for tally, name in zip(counts, result.names, strict=True)
        )
        warn(
            f"Ties bias this estimate: {largest:.0%} of {name!r} is one value. rho is {result.rho:.3f} with "
            f"tied values as points, and {rho:z.3f} with each as its range of ranks. Pass ties='interval' "
            "for that, or ties='average' to keep this.",
            DataWarning,
        )
