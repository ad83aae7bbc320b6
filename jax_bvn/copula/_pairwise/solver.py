"""Pairs of variables, each with one unknown: the atanh of its latent correlation.

The margins are estimated first and then held fixed. Pairs come in three families, by how many of the two
variables are ordinal, and one search solves all the pairs of a family.

Warnings about the pairs that have no interior estimate.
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
    """Pairs with a term each to maximise. `start` is ±inf at the boundary, and NaN for no estimate."""

    first: np.ndarray
    second: np.ndarray
    nobs: Any
    start: Any

    def derivatives(self, atanh_rho: Any, active: Any) -> Any:
        """Return the term, slope and curvature of the active pairs, with shape (3, pairs)."""


class PairFamily(PairTerms, Protocol):
    """Pairs of one kind on the host, whose terms are log-likelihoods."""

    def errors(self, atanh_rho: np.ndarray, active: np.ndarray) -> np.ndarray:
        """Return the standard errors of atanh(rho) for the active pairs."""


class ScoredFamily(PairFamily, Protocol):
    """Pairs that can be part of a larger model."""

    def row_scores(self, atanh_rho: np.ndarray) -> Iterator[tuple[float, np.ndarray]]:
        """Yield each pair's information, and each row's share of the sampling error in its slope."""


class PairSolution(NamedTuple):
    """One entry for each pair."""

    first: np.ndarray
    second: np.ndarray
    atanh_rho: np.ndarray
    converged: np.ndarray

    @classmethod
    def joined(cls, parts: Iterable["Estimates"]) -> "PairSolution":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def as_matrix(self, values: np.ndarray, diagonal: Any) -> np.ndarray:
        matrix = np.diag(np.zeros(max(self.first.max(), self.second.max()) + 1, values.dtype) + diagonal)
        matrix[self.first, self.second] = matrix[self.second, self.first] = values
        return matrix


def solve(family: PairTerms) -> PairSolution:
    """Maximise the likelihood of every pair at once, traced or on the host."""
    xp, limit = namespace(family.start), largest_atanh(family.start.dtype)

    def slopes(atanh_rho: np.ndarray, active: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        _, slope, curvature = family.derivatives(atanh_rho, active)
        # A likelihood that is flat to the last bit has reached its supremum at the boundary.
        return xp.where((slope == 0) & (curvature == 0), xp.sign(atanh_rho), slope), curvature

    start = xp.where(xp.isinf(family.start), family.start, family.start.clip(-limit, limit))
    roots, found = find_roots(slopes, start, limit + 1, _TOLERANCE[start.dtype.name])
    roots = xp.where(abs(roots) >= limit, xp.copysign(np.inf, roots), roots)
    return PairSolution(family.first, family.second, roots, found & xp.isfinite(roots))


def standard_errors(family: PairFamily, atanh_rho: np.ndarray, active: np.ndarray) -> np.ndarray:
    """Return the standard errors of rho, and NaN for the pairs that are not active."""
    if not active.any():
        return np.full(len(active), np.nan)
    atanh_rho = np.where(active, atanh_rho, 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        errors = family.errors(atanh_rho, active)
    return np.where(active, errors / np.cosh(atanh_rho) ** 2, np.nan)


def first_guess(products: Any, totals: Any) -> Any:
    """Return a start from sums of products of scores, whose mean estimates a small rho."""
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
