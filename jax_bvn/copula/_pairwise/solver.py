"""Maximum likelihood for many pairs of variables at once, each in one unknown: the atanh of its correlation.

The margins are held fixed. A *family* is a batch of pairs of one kind, such as two ordinal variables, whose
log-likelihoods are evaluated together. A *score* is the derivative of a log-likelihood in atanh(rho). Its
root is found by Newton's method inside a bracket. `estimate_pairs` is the pairwise stage of every estimator.

An estimate of atanh(rho) is ±inf if the likelihood rises all the way to rho = ±1, and NaN if the data say
nothing of it.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol, cast

import numpy as np

from jax_bvn._fitting.newton import largest_atanh
from jax_bvn._fitting.solvers import find_roots
from jax_bvn._messages import BoundaryWarning, ConvergenceWarning, FitWarning, reprs, warn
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

        The information is the expected one in atanh(rho), or the sum of squared scores that estimates it. A
        row's part includes what it adds through the estimated margins.
        """


class PairIndex:
    """The pairs of several families in one sequence, and the way from that sequence to a matrix.

    It is built from each family's `first` and `second`.
    """

    def __init__(self, positions: Iterable[tuple[np.ndarray, np.ndarray]]) -> None:
        self.first, self.second = first, second = np.concatenate(list(positions), axis=1)
        self.size = int(max(first.max(), second.max())) + 1
        # The number of the pair at each entry of the matrix. The diagonal has the number after the last.
        self._places = np.full((self.size, self.size), len(first), "int32")
        self._places[first, second] = self._places[second, first] = np.arange(len(first))

    def as_matrix(self, values: Any, diagonal: float = 0) -> Any:
        """Return the symmetric matrix of a value for each pair, traced or on the host."""
        xp = namespace(values)
        return xp.concatenate([values, xp.full(1, diagonal, values.dtype)])[self._places]


class PairEstimates(NamedTuple):
    """The result of the pairwise stage. The arrays have shape (pairs,), in the order of `pairs`."""

    pairs: PairIndex
    atanh_rho: Any
    # Whether the estimate is an interior maximum.
    converged: Any
    nobs: Any
    # The standard errors of rho, or None if they were not asked for.
    errors: Any

    @property
    def rho(self) -> Any:
        return namespace(self.atanh_rho).tanh(self.atanh_rho)

    @property
    def unfinished(self) -> Any:
        """Whether the search ran out of steps. A pair at the boundary or with no estimate has finished."""
        return namespace(self.atanh_rho).isfinite(self.atanh_rho) & ~self.converged

    def corr_matrix(self) -> Any:
        """Return the matrix of the estimates. It may hold NaN, and need not be positive definite."""
        return self.pairs.as_matrix(self.rho, 1)

    def count_matrix(self) -> Any:
        """Return the matrix of `nobs`, with 0 on its diagonal."""
        return self.pairs.as_matrix(self.nobs)

    def error_matrix(self) -> Any:
        return self.pairs.as_matrix(self.errors)


def estimate_pairs(
    families: Iterable[PairTerms], with_errors: bool = False, after_each: Callable[[], None] = lambda: None
) -> PairEstimates:
    """Estimate every pair of the `families`, traced or on the host.

    No family is kept, so an iterator can build them one at a time. `with_errors` needs `PairFamily`s.
    """
    positions, by_family, errors = [], [], []
    for family in families:
        atanh_rho, converged = solve(family)
        positions.append((family.first, family.second))
        by_family.append((atanh_rho, converged, family.nobs))
        if with_errors:
            errors.append(standard_errors(cast(PairFamily, family), atanh_rho, converged))
        after_each()
    atanh_rho, converged, nobs = map(namespace(by_family).concatenate, zip(*by_family, strict=True))
    all_errors = np.concatenate(errors) if with_errors else None
    return PairEstimates(PairIndex(positions), atanh_rho, converged, nobs, all_errors)


def solve(family: PairTerms) -> tuple[Any, Any]:
    """Return the atanh(rho) that maximises the term of each pair, and whether that is an interior maximum."""
    xp, limit = namespace(family.start), largest_atanh(family.start.dtype)

    def score_and_derivative(atanh_rho: np.ndarray, active: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        _, score, derivative = family.derivatives(atanh_rho, active)
        # A likelihood that is flat to the last bit has reached its supremum, so head for the boundary.
        return xp.where((score == 0) & (derivative == 0), xp.sign(atanh_rho), score), derivative

    start = xp.where(xp.isinf(family.start), family.start, family.start.clip(-limit, limit))
    # The bracket reaches past `limit`, so that a pair with no root inside it ends outside.
    roots, finished = find_roots(score_and_derivative, start, limit + 1, _TOLERANCE[start.dtype.name])
    roots = xp.where(abs(roots) >= limit, xp.copysign(np.inf, roots), roots)
    return roots, finished & xp.isfinite(roots)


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


def warn_of_failures(estimates: PairEstimates, names: Sequence[Any], among: np.ndarray | bool = True) -> None:
    """Name the pairs that have no interior estimate, by cause. `among` is a mask of the pairs that matter."""

    def named(chosen: np.ndarray) -> str:
        first, second = estimates.pairs.first[chosen], estimates.pairs.second[chosen]
        return reprs((names[i], names[j]) for i, j in zip(first, second, strict=True))

    if (undefined := among & np.isnan(estimates.atanh_rho)).any():
        warn(
            f"The data say nothing of the correlation of {named(undefined)}: the two have no common rows, "
            "too few, or one is constant in them. Drop one column of each pair.",
            FitWarning,
        )
    if (at_boundary := among & np.isinf(estimates.atanh_rho)).any():
        warn(
            f"The correlation of {named(at_boundary)} is at the boundary, -1 or 1, with no standard error: "
            "the likelihood has no interior maximum. Drop a redundant column, or for a 2×2 table with an "
            "empty cell, pass correction=0.5 to polychoric or correlation_matrix.",
            BoundaryWarning,
        )
    if (unfinished := among & estimates.unfinished).any():
        warn(
            f"The correlation of {named(unfinished)} did not converge. Look for extreme values, or merge "
            "sparse levels.",
            ConvergenceWarning,
        )
