"""Pairs of a continuous and an ordinal variable: the polyserial correlation.

Given the z-score z, the latent normal Y behind the ordinal variable has mean rho·z and variance 1 - rho².
With t = atanh(rho), a row whose level lies between two cut points has the likelihood

    P(lower < Y ≤ upper | z) = Φ(upper·cosh t - z·sinh t) - Φ(lower·cosh t - z·sinh t).

The conventions for z and for the standard error are those of the R package polycor.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_bvn._data.weights import Weights
from jax_bvn._fitting.host import chunked_kernel
from jax_bvn._fitting.linear_indices import RowDerivatives
from jax_bvn._numerics.eager import namespace
from jax_bvn._univariate.interval import log_mass_and_hazard, near_end
from jax_bvn._univariate.normal import huge
from jax_bvn.copula._pairwise.margins import Ordinals, ZScores
from jax_bvn.copula._pairwise.solver import first_guess

# The rows of several pairs are laid end to end and evaluated together, up to about this many at a time.
_BATCH_ROWS = 2**16


@chunked_kernel
def log_mass_and_gradient(a: Array, b: Array) -> tuple[Array, Array, Array]:
    """Return log(Φ(b) - Φ(a)) and its derivatives in a and b, which are -φ(a) and φ(b) over the mass.

    This is a cheap variant of differentiating `_univariate.interval.log_interval`, on the same kernel. That
    kernel already gives φ over the mass at the end nearer to 0, so the other end costs one exponential.
    """
    near, width = near_end(a, b), jnp.maximum(b - a, 0)
    value, near_hazard = log_mass_and_hazard(near, width)
    far_hazard = near_hazard * jnp.exp(-width * (near + 0.5 * width))
    d_a = -jnp.where(a + b >= 0, near_hazard, far_hazard)
    d_b = jnp.where(a + b >= 0, far_hazard, near_hazard)
    return value, d_a, d_b


def interval_rows(z: Any, lower: Any, upper: Any, atanh_rho: Any) -> RowDerivatives:
    """Return log P(lower < Y ≤ upper | z) with its gradient and Hessian in (lower, upper, atanh(rho)).

    On the host the chain rule is left to NumPy, since XLA would compile a loop for each result.
    """
    xp = namespace(z, atanh_rho)
    far = huge(z) ** 0.5  # Stands for an infinite cut point, which would give 0·inf below.
    cosh, sinh = xp.cosh(atanh_rho), xp.sinh(atanh_rho)
    cuts = xp.clip(lower, -far, far), xp.clip(upper, -far, far)
    # The limits a and b standardised given z, and their derivatives in t = atanh(rho). Their second
    # derivatives in t are a and b again.
    a, b = (cut * cosh - z * sinh for cut in cuts)
    da_dt, db_dt = (cut * sinh - z * cosh for cut in cuts)

    # f is the log mass, and each suffix is a partial derivative.
    f, f_a, f_b = log_mass_and_gradient(a, b)
    f_aa, f_ab, f_bb = -f_a * (a + f_a), -f_a * f_b, -f_b * (b + f_b)
    f_at, f_bt = f_aa * da_dt + f_ab * db_dt, f_ab * da_dt + f_bb * db_dt
    hessian = [
        f_aa * cosh**2,  # lower, lower
        f_ab * cosh**2,  # lower, upper
        f_at * cosh + f_a * sinh,  # lower, t
        f_bb * cosh**2,  # upper, upper
        f_bt * cosh + f_b * sinh,  # upper, t
        f_at * da_dt + f_bt * db_dt + f_a * a + f_b * b,  # t, t
    ]
    gradient = [f_a * cosh, f_b * cosh, f_a * da_dt + f_b * db_dt]
    return RowDerivatives(f, gradient, hessian)


def score_in_cuts(rows: RowDerivatives) -> list[np.ndarray]:
    """Return the derivatives of the score for atanh(rho) in the two cut points, from `interval_rows`."""
    _, _, lower_t, _, upper_t, _ = rows.hessian
    return [lower_t, upper_t]


def differentiate_in_z(rows: RowDerivatives, rho: np.ndarray) -> RowDerivatives:
    """Return the derivatives in z of the value and of the gradient of `interval_rows`.

    Raising z by 1 has the effect of lowering both cut points by rho.
    """
    lower_lower, lower_upper, lower_t, upper_upper, upper_t, _ = rows.hessian
    in_both_cuts = rows.gradient[0] + rows.gradient[1]
    gradient = [
        -rho * (lower_lower + lower_upper),
        -rho * (lower_upper + upper_upper),
        -rho * (lower_t + upper_t) - (1 - rho**2) * in_both_cuts,
    ]
    return RowDerivatives(-rho * in_both_cuts, gradient, [])


class _MixedBatch(NamedTuple):
    """The common rows of some `pairs`, laid end to end. The other fields have an entry for each such row."""

    pairs: np.ndarray
    place: np.ndarray  # The index in `pairs` of the entry's pair.
    row: np.ndarray  # The entry's row in the data.
    z: np.ndarray
    level: np.ndarray
    weight: np.ndarray

    def total(self, values: np.ndarray | float) -> np.ndarray:
        """Return the weighted sum of `values` for each pair."""
        return np.bincount(self.place, self.weight * values, len(self.pairs))

    def varies(self, values: np.ndarray) -> np.ndarray:
        """Tell for each pair whether its `values` are not all equal."""
        changes = (np.diff(values) != 0) & (np.diff(self.place) == 0)
        return np.bincount(self.place[1:][changes], minlength=len(self.pairs)) > 0


class MixedPairs:
    """Every pair of one of the `scores` with one of the `ordinals`, as a `ScoredFamily`."""

    def __init__(self, scores: ZScores, ordinals: Ordinals, weights: Weights) -> None:
        self._z, self._ordinals = scores.z, ordinals
        self._weights, self._totals = weights, weights.totals
        # `scores` were standardised with the divisor n, and polycor's is n - 1.
        counts = [weights.counts[~np.isnan(z)].sum() for z in scores.z]
        self._scales = np.sqrt(1 - 1 / np.maximum(counts, 2))
        # For each pair, the index of its variable within `scores` and within `ordinals`.
        self._left, self._right = np.indices((len(scores.z), len(ordinals.sizes))).reshape(2, -1)
        self.first, self.second = scores.positions[self._left], ordinals.positions[self._right]

        self.nobs, self.start = np.zeros((2, len(self.first)))
        for batch in self.batches(np.ones(len(self.first), bool)):
            self.nobs[batch.pairs] = np.bincount(batch.place, weights.counts[batch.row], len(batch.pairs))
            products = batch.z * ordinals.regression_scores[batch.level]
            guess = first_guess(batch.total(products), batch.total(1.0))
            both_vary = batch.varies(batch.z) & batch.varies(batch.level)
            self.start[batch.pairs] = np.where(both_vary, guess, np.nan)

    def derivatives(self, atanh_rho: np.ndarray, active: np.ndarray) -> np.ndarray:
        sums = np.zeros((3, len(self.first)))
        for batch, rows in self._evaluated(atanh_rho, active):
            sums[:, batch.pairs] = [batch.total(terms) for terms in rows.in_atanh_rho()]
        return sums

    def errors(self, atanh_rho: np.ndarray, active: np.ndarray) -> np.ndarray:
        """Return errors from the observed information with the margins held fixed, as polycor does.

        Under sampling weights, return a sandwich that allows for the estimation of the margins.
        """
        if not self._weights.sampled:
            information = -self.derivatives(atanh_rho, active)[2]
            return information**-0.5
        errors = np.zeros(len(self.first))
        for batch, rows in self._evaluated(atanh_rho, active):
            variance = self._influences(batch, rows, atanh_rho) ** 2 @ self._weights.squares
            information = -batch.total(rows.hessian[-1])
            errors[batch.pairs] = np.sqrt(variance) / information
        return errors

    def row_scores(self, atanh_rho: np.ndarray) -> Iterator[tuple[float, np.ndarray]]:
        for batch, rows in self._evaluated(atanh_rho, np.ones(len(atanh_rho), bool)):
            information = batch.total(rows.gradient[-1] ** 2)
            yield from zip(information, self._influences(batch, rows, atanh_rho), strict=True)

    def moment_influence(self, batch: _MixedBatch, d_z: np.ndarray) -> np.ndarray:
        """Return how each row changes a sum over each pair, by moving the mean and variance behind z.

        `d_z` holds the derivative in z of each term of the sums. The result has shape (pairs, rows).
        """
        variables = self._left[batch.pairs]
        z = self._z[variables]
        totals = (~np.isnan(z) @ self._totals)[:, None]
        by_mean = (batch.total(d_z) * self._scales[variables])[:, None] * z
        by_variance = batch.total(d_z * batch.z)[:, None] * (z**2 - 1) / 2
        return -np.nan_to_num(by_mean + by_variance) / totals

    def batches(self, active: np.ndarray) -> Iterator[_MixedBatch]:
        """Yield the common rows of the active pairs, a few pairs at a time."""
        chosen, pairs_per_batch = np.flatnonzero(active), max(_BATCH_ROWS // len(self._totals), 1)
        for start in range(0, len(chosen), pairs_per_batch):
            pairs = chosen[start : start + pairs_per_batch]
            z = self._z[self._left[pairs]] * self._scales[self._left[pairs], None]
            codes = self._ordinals.codes[self._right[pairs]]
            common = ~np.isnan(z) & (codes < self._ordinals.level_count)
            place, row = np.nonzero(common)
            yield _MixedBatch(pairs, place, row, z[common], codes[common].astype(int), self._totals[row])

    def _evaluated(
        self, atanh_rho: np.ndarray, active: np.ndarray
    ) -> Iterator[tuple[_MixedBatch, RowDerivatives]]:
        """Yield each batch with the log-likelihoods of its entries and their derivatives."""
        for batch in self.batches(active):
            lower, upper = self._ordinals.lower[batch.level], self._ordinals.upper[batch.level]
            yield batch, interval_rows(batch.z, lower, upper, atanh_rho[batch.pairs][batch.place])

    def _influences(self, batch: _MixedBatch, rows: RowDerivatives, atanh_rho: np.ndarray) -> np.ndarray:
        """Return what each row of the data adds to the score of each pair, with shape (pairs, rows).

        It adds its own term, and it moves the cut points and the mean and variance under all the others.
        """
        d_lower, d_upper = (batch.weight * derivative for derivative in score_in_cuts(rows))
        by_level = self._ordinals.cut_point_influence(
            batch.level, batch.place, len(batch.pairs), d_lower, d_upper
        )
        by_code = np.pad(by_level.T, ((0, 0), (0, 1)))  # A missing value moves no cut point.
        influences = np.take_along_axis(by_code, self._ordinals.codes[self._right[batch.pairs]], axis=1)

        in_z = differentiate_in_z(rows, np.tanh(atanh_rho[batch.pairs])[batch.place])
        influences += self.moment_influence(batch, in_z.gradient[-1])
        influences[batch.place, batch.row] += rows.gradient[-1]
        return influences
