"""The empirical margins of a frame, and the correlations of the latent normals behind it.

A fitted copula has correlations but no margins, so `simulate` and `impute` take those from a frame. Each
column is treated as a rising step function of a standard normal, its *normal score*. `Margin` maps both ways.

A fit to ranks estimates the correlations of those normals directly. A fit that took a column for normal has
the Pearson or polyserial correlations of its values instead, which differ if the column is skewed.
`latent_square_root` finds the latent correlation ρ that gives each of them back, by Mehler's formula:

    E[f(X) g(Y)] = Σₖ aₖ bₖ ρᵏ

Here X and Y are standard normals with correlation ρ, and aₖ and bₖ are the coefficients of f and g in the
orthonormal Hermite polynomials hₖ. For a step function that jumps by Δⱼ at cⱼ, a₀ is its mean, and

    aₖ = Σⱼ Δⱼ φ(cⱼ) hₖ₋₁(cⱼ) / √k.

So each ρ is a root of a power series.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyder, polyval
from scipy.special import ndtri

from jax_bvn._data.columns import Column
from jax_bvn._data.weights import Weights
from jax_bvn._fitting.solvers import find_roots
from jax_bvn._univariate.normal import log_pdf
from jax_bvn.copula._pairwise.margins import standardised
from jax_bvn.copula._pairwise.polyserial import interval_rows
from jax_bvn.copula._pairwise.ranks import Ranking


class FittedCopula(NamedTuple):
    """What `simulate` and `impute` need of a calibration's result.

    Attributes
    ----------
    corr
        The fitted matrix, of shape (variables, variables).
    names
        The names of the variables, or None if they were the columns of an array.
    levels
        For each variable its levels, or None if it is continuous, or () if the result does not say.
    is_normal
        A mask of the variables whose margins the fit took for normal.
    weights
        For each of the options `freq_weights` and `sample_weights` that was given, the name of its column, or
        None if it was given as values.
    df
        The degrees of freedom of a t copula, or inf for the Gaussian.
    constants
        The positions of the columns that were constant.
    declared
        For each variable, whether its values are taken on trust, as when the option `levels` named it.
    counts
        For each variable, the number of values that were fitted, or inf if that is not known.
    """

    corr: np.ndarray
    names: tuple[Any, ...] | None
    levels: tuple[tuple[Any, ...] | None, ...]
    is_normal: np.ndarray
    weights: dict[str, Any]
    df: float
    constants: tuple[int, ...]
    declared: tuple[bool, ...]
    counts: tuple[float, ...]

    def varying(self, by_column: Sequence[Any]) -> tuple[Any, ...]:
        """Return the entries of the columns that were not constant."""
        return tuple(entry for position, entry in enumerate(by_column) if position not in self.constants)

    def without_constants(self) -> "FittedCopula":
        kept = list(self.varying(range(len(self.corr))))
        return self._replace(
            corr=self.corr[np.ix_(kept, kept)],
            names=self.names and self.varying(self.names),
            levels=self.varying(self.levels),
            is_normal=self.is_normal[kept],
            constants=(),
            declared=self.varying(self.declared),
            counts=self.varying(self.counts),
        )


class Margin(Ranking):
    """The weighted empirical distribution of the column `name`, in the rows of the mask `kept`.

    Each distinct value is a level, which covers the normal scores from its `lower` to its `upper`. The
    inherited `level_count` is also the code of a missing value.
    """

    def __init__(self, name: Any, column: Column, kept: np.ndarray, weights: Weights) -> None:
        if not column.present[kept].any():
            raise ValueError(
                f"{name!r} has no values in the data that supply its margin. Pass rows that have some, such "
                "as those that were fitted. To impute new rows, pass those as reference."
            )
        super().__init__(column.take(kept), weights)
        self.name, self.column = name, column
        # For each level, one row of the frame that holds it. The extra entry takes the missing values.
        self._row_of_level = np.zeros(self.level_count + 1, int)
        self._row_of_level[self.codes[0]] = np.flatnonzero(kept)

    def rows_at(self, scores: np.ndarray) -> np.ndarray:
        """Return, for each normal score z, a row of the frame that holds the margin's quantile at Φ(z)."""
        return self._row_of_level[self.upper.searchsorted(scores)]

    def score_limits(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return what values, coded as the margin's column is, say of their scores, as (lower, upper, exact).

        A missing value allows any score, and a tied or ordinal value allows the interval of its level. Any
        other value is `exact`, and its score is `upper`. For one that the margin lacks, that is the cut point
        between its neighbours, or at either end the score of half a rank further out.
        """
        above = self.distinct.searchsorted(values)
        below, level = np.maximum(above - 1, 0), np.minimum(above, self.level_count - 1)
        level = np.where(values - self.distinct[below] < self.distinct[level] - values, below, level)
        # The nearest level is the value's own if they differ only as a float32 does from its float64.
        is_held = np.isclose(values, self.distinct[level], rtol=np.finfo("float32").eps, atol=0)
        outermost = -ndtri(0.5 / (self.size + 1))
        cut = np.where(above < self.level_count, self.lower[np.minimum(above, self.level_count - 1)], np.inf)
        point = np.where(is_held, self.points[level], cut.clip(-outermost, outermost))

        is_missing = np.isnan(values)
        exact = ~is_missing & ~(is_held & self.tied[level])
        lower = np.where(is_missing | exact, -np.inf, self.lower[level])
        upper = np.select([is_missing, exact], [np.inf, point], self.upper[level])
        return lower, upper, exact


# The latent correlations.

# Mehler's series is cut off after this power of ρ.
_MEHLER_TERMS = 200
# It converges too slowly for a correlation beyond this (0.99²⁰⁰ is 0.13). There the fitted and the latent
# correlation can differ little, so the fitted one is kept.
_MAX_ADJUSTED_CORRELATION = 0.99
# Values of a continuous margin are pooled in bins of normal scores this wide, which gives about 200 steps
# between -4 and 4. So the cost does not grow with the rows.
_BIN_WIDTH = 0.04


class _StepFunction(NamedTuple):
    """A margin as a function of its normal score, with n steps.

    Attributes
    ----------
    probabilities
        (n,): the probability of each step.
    edges
        (n + 1,): the normal scores that bound the steps, from -inf to inf.
    heights
        (n,): the mean of the standardised variable on each step.
    basis
        (terms, n - 1): the Hermite coefficients a₁, a₂, ... of a unit jump at each inner edge.
    """

    probabilities: np.ndarray
    edges: np.ndarray
    heights: np.ndarray
    basis: np.ndarray


def latent_square_root(
    fit: FittedCopula, margins: list[Margin], min_eigenvalue: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return R such that R Rᵀ is the latent correlation matrix, and the errors in the Pearson correlations.

    Correlations that are solved pair by pair may not form a valid matrix. So its eigenvalues are raised to
    `min_eigenvalue`, and it is scaled back to a unit diagonal. The errors are the Pearson correlations that R
    gives, less the fitted ones. They are above the diagonal, for pairs of margins that were taken for normal.
    """
    latent = fit.corr.copy()
    # A constant column has no correlation to give back.
    varying = [i for i, margin in enumerate(margins) if margin.level_count > 1] if fit.is_normal.any() else []
    steps = {i: _step_function(margins[i], fit.is_normal[i]) for i in varying}
    # The coefficients a₁, a₂, ... of each margin that was taken for normal. It is standardised, so a₀ is 0.
    hermite = {i: steps[i].basis @ np.diff(steps[i].heights) for i in varying if fit.is_normal[i]}

    for i in hermite:
        # Each pair of two such margins once, and each pair with an ordinal one.
        partners = [
            j
            for j in varying
            if (j > i or j not in hermite) and abs(fit.corr[i, j]) < _MAX_ADJUSTED_CORRELATION
        ]
        # For each, a series in ρ that is 0 where a fit to simulated data would give the fitted correlation.
        series = [
            np.append(-fitted, hermite[i] * hermite[j])  # Pearson's correlation, less the fitted one.
            if j in hermite
            else _polyserial_score_series(steps[i], steps[j], fitted)
            for j, fitted in zip(partners, fit.corr[i, partners], strict=True)
        ]
        if partners:
            latent[i, partners] = latent[partners, i] = _solve_series(
                np.transpose(series), fit.corr[i, partners]
            )

    eigenvalues, eigenvectors = np.linalg.eigh(latent)
    # Unlike the eigenvectors, the symmetric square root is unique, so a seed gives the same rows everywhere.
    square_root = eigenvectors * np.sqrt(np.maximum(eigenvalues, min_eigenvalue)) @ eigenvectors.T
    square_root /= np.linalg.norm(square_root, axis=1, keepdims=True)

    errors = np.zeros_like(fit.corr)
    normal, coefficients = list(hermite), np.transpose(list(hermite.values()))  # (terms, normal margins)
    for i in normal:
        rho = square_root[normal] @ square_root[i]
        pearson = rho * polyval(rho, coefficients * hermite[i][:, None], tensor=False)
        errors[i, normal] = pearson - fit.corr[i, normal]
    return square_root, np.triu(errors, 1)


def _step_function(margin: Margin, is_normal: bool) -> _StepFunction:
    """Return a margin with a step for each level, or for each bin of them if it was taken for normal."""
    z = standardised(Column("", margin.distinct), Weights(margin.proportions))
    bins = margin.means // _BIN_WIDTH if is_normal else np.arange(len(z))
    starts = np.flatnonzero(np.diff(bins, prepend=-np.inf))  # The first level of each step.
    probabilities, cuts = np.add.reduceat(margin.proportions, starts), margin.lower[starts[1:]]
    heights = np.add.reduceat(margin.proportions * z, starts) / probabilities

    # Entry k is φ hₖ₋₁ at the cuts, by the recurrence √k hₖ(x) = x hₖ₋₁(x) - √(k - 1) hₖ₋₂(x).
    phi_h = [np.zeros_like(cuts), np.exp(log_pdf(cuts))]
    for k in range(1, _MEHLER_TERMS):
        phi_h.append((cuts * phi_h[-1] - np.sqrt(k - 1) * phi_h[-2]) / np.sqrt(k))
    basis = np.array(phi_h[1:]) / np.sqrt(np.arange(1, _MEHLER_TERMS + 1))[:, None]
    return _StepFunction(probabilities, np.r_[-np.inf, cuts, np.inf], heights, basis)


def _polyserial_score_series(x: _StepFunction, ordinal: _StepFunction, fitted: float) -> np.ndarray:
    """Return the expected score of the polyserial likelihood at `fitted`, as a series in the latent ρ.

    The score is the derivative of a row's log-likelihood in the atanh of the correlation. It is a step
    function of both latent normals, so in Mehler's formula its mixed second differences take the place of the
    products of jumps.
    """
    x_step, level = np.indices((len(x.heights), len(ordinal.heights))).reshape(2, -1)
    rows = interval_rows(
        x.heights[x_step], ordinal.edges[level], ordinal.edges[level + 1], np.arctanh(fitted)
    )
    score = rows.gradient[-1].reshape(len(x.heights), -1)  # (steps of x, levels)
    jumps = np.diff(np.diff(score, axis=0), axis=1)
    mean_if_independent = x.probabilities @ score @ ordinal.probabilities
    return np.append(mean_if_independent, np.sum(x.basis @ jumps * ordinal.basis, axis=1))


def _solve_series(series: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Return the ρ at which each series rises through 0, or else the end of (-1, 1) at which it is nearest.

    `series` has shape (powers of ρ, pairs), with the constant term first.
    """
    derivative = polyder(series)

    def negated(rho: np.ndarray, active: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`find_roots` takes a function that falls."""
        return -polyval(rho, series, tensor=False), -polyval(rho, derivative, tensor=False)

    return find_roots(negated, start, limit=1, tolerance=1e-6)[0]
