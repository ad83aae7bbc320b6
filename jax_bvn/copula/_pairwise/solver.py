"""Pairs of variables, each with one unknown: the atanh of its latent correlation.

The margins are estimated first and then held fixed. Pairs come in three families, by how many of the two
variables are ordinal, and one search solves them all.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from jax_bvn._fitting.newton import largest_atanh
from jax_bvn._fitting.roots import find_roots

_LIMIT = largest_atanh(float)
# Newton's method squares the error, so a last step of this size leaves about 1e-12.
_TOLERANCE = 1e-6


class Family(Protocol):
    """Pairs of one kind. `start` is ±inf for a pair at the boundary, and NaN for one with no estimate."""

    first: np.ndarray
    second: np.ndarray
    nobs: np.ndarray
    start: np.ndarray

    def derivatives(self, atanh_rho: np.ndarray, active: np.ndarray) -> np.ndarray:
        """Return the log-likelihood, slope and curvature of the active pairs, with shape (3, pairs)."""

    def errors(self, atanh_rho: np.ndarray, active: np.ndarray) -> np.ndarray:
        """Return the standard errors of atanh(rho) for the active pairs."""

    def row_scores(self, atanh_rho: np.ndarray) -> Iterator[tuple[float, np.ndarray]]:
        """Yield each pair's information, and each row's share of the sampling error in its slope."""


class Estimates(NamedTuple):
    """One entry for each pair, family after family."""

    first: np.ndarray
    second: np.ndarray
    atanh_rho: np.ndarray
    converged: np.ndarray

    def as_matrix(self, values: np.ndarray, diagonal: Any) -> np.ndarray:
        matrix = np.diag(np.zeros(max(self.first.max(), self.second.max()) + 1, values.dtype) + diagonal)
        matrix[self.first, self.second] = matrix[self.second, self.first] = values
        return matrix


def by_family(families: Sequence[Family], *arrays: np.ndarray) -> Iterator[tuple[Any, ...]]:
    """Yield each family with its part of arrays that have an entry for every pair."""
    ends = np.cumsum([len(family.start) for family in families])[:-1]
    return zip(families, *(np.split(array, ends) for array in arrays), strict=True)


def solve(families: Sequence[Family]) -> Estimates:
    """Maximise the likelihood of every pair at once."""

    def slopes(atanh_rho: np.ndarray, active: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        parts = [family.derivatives(*own) for family, *own in by_family(families, atanh_rho, active)]
        _, slope, curvature = np.concatenate(parts, axis=1)
        # A likelihood that is flat to the last bit has reached its supremum at the boundary.
        return np.where((slope == 0) & (curvature == 0), np.sign(atanh_rho), slope), curvature

    first, second, start = (
        np.concatenate([getattr(f, name) for f in families]) for name in ("first", "second", "start")
    )
    roots, found = find_roots(
        slopes, np.where(np.isinf(start), start, start.clip(-_LIMIT, _LIMIT)), _LIMIT + 1, _TOLERANCE
    )
    roots = np.where(abs(roots) >= _LIMIT, np.copysign(np.inf, roots), roots)
    return Estimates(first, second, roots, found & np.isfinite(roots))


def standard_errors(families: Sequence[Family], atanh_rho: np.ndarray, active: np.ndarray) -> np.ndarray:
    """Return the standard errors of rho, and NaN for the pairs that are not active."""
    atanh_rho = np.where(active, atanh_rho, 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        errors = np.concatenate(
            [family.errors(*own) for family, *own in by_family(families, atanh_rho, active)]
        )
    return np.where(active, errors / np.cosh(atanh_rho) ** 2, np.nan)


def first_guess(moment: np.ndarray) -> np.ndarray:
    return np.arctanh(np.clip(moment, -0.9, 0.9))
