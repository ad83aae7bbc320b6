"""Maximum likelihood for many pairs of variables at once, each in one unknown: the atanh of its correlation.

The margins are held fixed. A *family* is a batch of pairs of one kind, such as two ordinal variables, whose
log-likelihoods are evaluated together. A *score* is the derivative of a log-likelihood in atanh(rho). Its
root is found by Newton's method inside a bracket.

An estimate of atanh(rho) is ±inf if the likelihood rises all the way to rho = ±1, and NaN if the data say
nothing of it.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from jax_bvn._fitting.newton import largest_atanh
from jax_bvn._fitting.solvers import find_roots
from jax_bvn._messages import BoundaryWarning, ConvergenceWarning, FitWarning, listing, warn
from jax_bvn._numerics.eager import namespace

# Newton's method squares the error, so a last step of this size leaves about 1e-12 in float64.
_TOLERANCE = {"float64": 1e-6, "float32": 1e-3}


class PairTerms(Protocol):
    """Pairs that each have a term to maximise, traced or on the host. Each attribute has shape (pairs,)."""

    # The positions of the two variables in the data.
    first: np.ndarray
    second: np.ndarray
    # The number of observations that have both.
    nobs: Any
    # A first guess at atanh(rho). One that is ±inf or NaN is final.
    start: Any

    def derivatives(self, atanh_rho: Any, active: Any) -> Any:
        """Return the terms and two derivatives in atanh(rho), with shape (3, pairs).

        Only the entries of the `active` pairs need to be computed.
        """


class PairFamily(PairTerms, Protocol):
    """Pairs of one kind on the host, whose terms are log-likelihoods."""

    def errors(self, atanh_rho: np.ndarray, active: np.ndarray) -> np.ndarray:
        """Return the standard errors of atanh(rho) for the active pairs."""


class ScoredFamily(PairFamily, Protocol):
    """Pairs that can be part of a factor model, whose errors need the covariance between their scores."""

    def row_scores(self, atanh_rho: np.ndarray) -> Iterator[tuple[float, np.ndarray]]:
        """Yield, for each pair, its information and what each row of the data adds to its score.

        That includes what the row adds through the estimated margins.
        """


class PairSolution(NamedTuple):
    """The maxima of some pairs. Each field has shape (pairs,). A pair has `converged` if it is interior."""

    first: np.ndarray
    second: np.ndarray
    atanh_rho: np.ndarray
    converged: np.ndarray

    @classmethod
    def joined(cls, parts: Iterable["PairSolution"]) -> "PairSolution":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def as_matrix(self, values: np.ndarray, diagonal: Any) -> np.ndarray:
        matrix = np.diag(np.zeros(max(self.first.max(), self.second.max()) + 1, values.dtype) + diagonal)
        matrix[self.first, self.second] = matrix[self.second, self.first] = values
        return matrix


def solve(family: PairTerms) -> PairSolution:
    """Maximise the likelihood of every pair at once, traced or on the host."""
    xp, limit = namespace(family.start), largest_atanh(family.start.dtype)

    def score_and_derivative(atanh_rho: np.ndarray, active: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        _, score, derivative = family.derivatives(atanh_rho, active)
        # A likelihood that is flat to the last bit has reached its supremum, so head for the boundary.
        return xp.where((score == 0) & (derivative == 0), xp.sign(atanh_rho), score), derivative

    start = xp.where(xp.isinf(family.start), family.start, family.start.clip(-limit, limit))
    # The bracket reaches past `limit`, so that a pair with no root inside it ends outside.
    roots, finished = find_roots(score_and_derivative, start, limit + 1, _TOLERANCE[start.dtype.name])
    roots = xp.where(abs(roots) >= limit, xp.copysign(np.inf, roots), roots)
    return PairSolution(family.first, family.second, roots, finished & xp.isfinite(roots))


def standard_errors(family: PairFamily, atanh_rho: np.ndarray, active: np.ndarray) -> np.ndarray:
    """Return the standard errors of rho, and NaN for the pairs that are not active."""
    if not active.any():
        return np.full(len(active), np.nan)
    atanh_rho = np.where(active, atanh_rho, 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        errors = family.errors(atanh_rho, active)
    # The delta method, from atanh(rho) to rho.
    return np.where(active, errors / np.cosh(atanh_rho) ** 2, np.nan)


def first_guess(products: Any, totals: Any) -> Any:
    """Return a start for atanh(rho) from weighted sums of products, whose mean estimates a small rho."""
    xp = namespace(products)
    return xp.arctanh(xp.clip(products / xp.where(totals > 0, totals, 1), -0.9, 0.9))


def warn_of_failures(estimates: PairSolution, names: Sequence[Any]) -> None:
    """Name the pairs that have no interior estimate."""
    if (undefined := np.isnan(estimates.atanh_rho)).any():
        warn(
            f"The data say nothing of the correlation of {_named(estimates, undefined, names)}: the two have "
            "no common rows, too few, or one is constant in them. Drop one column of each pair.",
            FitWarning,
        )
    if (at_boundary := np.isinf(estimates.atanh_rho)).any():
        warn(
            f"The correlation of {_named(estimates, at_boundary, names)} is at the boundary, -1 or 1, with "
            "no standard error: the likelihood has no interior maximum. Drop a redundant column, or for a "
            "2×2 table with an empty cell, pass correction=0.5.",
            BoundaryWarning,
        )
    if (unfinished := np.isfinite(estimates.atanh_rho) & ~estimates.converged).any():
        warn(
            f"The correlation of {_named(estimates, unfinished, names)} did not converge. Look for extreme "
            "values, or merge sparse levels.",
            ConvergenceWarning,
        )


def _named(estimates: PairSolution, chosen: np.ndarray, names: Sequence[Any]) -> str:
    return listing(
        (names[i], names[j]) for i, j in zip(estimates.first[chosen], estimates.second[chosen], strict=True)
    )
