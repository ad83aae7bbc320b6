"""Pairs of a continuous and an ordinal variable: the polyserial correlation."""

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
from jax_bvn.copula._pairwise.margins import Ordinals, Scores
from jax_bvn.copula._pairwise.solver import first_guess

# Pairs are laid end to end, up to about this many rows at a time.
_BATCH_ROWS = 2**16


@chunked_kernel
def log_mass_and_slopes(a: Array, b: Array) -> tuple[Array, Array, Array]:
    """Return log(Φ(b) - Φ(a)) and its slopes in a and b."""
    near, width = near_end(a, b), jnp.maximum(b - a, 0)
    value, hazard = log_mass_and_hazard(near, width)
    far_hazard = hazard * jnp.exp(-width * (near + 0.5 * width))
    return value, -jnp.where(a + b >= 0, hazard, far_hazard), jnp.where(a + b >= 0, far_hazard, hazard)


def interval_rows(z: Any, lower: Any, upper: Any, atanh_rho: Any) -> RowDerivatives:
    """Differentiate log P(lower < Y ≤ upper | X = z) twice in the two cut points and atanh(rho).

    On the host the arithmetic is left to NumPy, since XLA would compile a loop for each result.
    """
    xp, far = namespace(z, atanh_rho), huge(z) ** 0.5  # A cut point that acts as infinity.
    cosh, sinh = xp.cosh(atanh_rho), xp.sinh(atanh_rho)
    cuts = xp.clip(lower, -far, far), xp.clip(upper, -far, far)
    # The limits as z-scores given X. Each is its own second derivative in atanh(rho).
    a, b = (cut * cosh - z * sinh for cut in cuts)
    rate_a, rate_b = (cut * sinh - z * cosh for cut in cuts)
    value, da, db = log_mass_and_slopes(a, b)
    aa, ab, bb = -da * (a + da), -da * db, -db * (b + db)
    a_rho, b_rho = aa * rate_a + ab * rate_b, ab * rate_a + bb * rate_b
    curvatures = [
        *(aa * cosh**2, ab * cosh**2, a_rho * cosh + da * sinh),
        *(bb * cosh**2, b_rho * cosh + db * sinh),
        a_rho * rate_a + b_rho * rate_b + da * a + db * b,
    ]
    return RowDerivatives(value, [da * cosh, db * cosh, da * rate_a + db * rate_b], curvatures)


def differentiate_in_z(rows: RowDerivatives, rho: np.ndarray) -> RowDerivatives:
    """Differentiate the slopes of `interval_rows` in z. Raising z is lowering both cut points by rho."""
    aa, ab, a_rho, bb, b_rho, _ = rows.curvatures
    in_cuts = rows.slopes[0] + rows.slopes[1]
    slopes = [-rho * (aa + ab), -rho * (ab + bb), -rho * (a_rho + b_rho) - (1 - rho**2) * in_cuts]
    return RowDerivatives(-rho * in_cuts, slopes, [])


class _MixedBatch(NamedTuple):
    """Some `pairs`. Each of their common rows has a `place` among them, a `row`, a z-score and a level."""

    pairs: np.ndarray
    place: np.ndarray
    row: np.ndarray
    z: np.ndarray
    level: np.ndarray
    weight: np.ndarray

    def total(self, values: np.ndarray | float) -> np.ndarray:
        return np.bincount(self.place, self.weight * values, len(self.pairs))

    def varies(self, values: np.ndarray) -> np.ndarray:
        changes = (np.diff(values) != 0) & (np.diff(self.place) == 0)
        return np.bincount(self.place[1:][changes], minlength=len(self.pairs)) > 0


class MixedPairs:
    """Every pair of one of the `scores` with one of the `ordinals`."""

    def __init__(self, scores: Scores, ordinals: Ordinals, weights: Weights) -> None:
        self.ordinals, self._weights, self._totals, self._scores = ordinals, weights, weights.totals, scores.z
        # polycor's divisor is n - 1.
        self._scales = np.sqrt(1 - 1 / np.maximum([weights.counts[~np.isnan(z)].sum() for z in scores.z], 2))
        self._left, self._right = np.indices((len(scores.z), len(ordinals.sizes))).reshape(2, -1)
        self.first, self.second = scores.positions[self._left], ordinals.positions[self._right]
        self.nobs, self.start = np.zeros((2, len(self.first)))
        for batch in self.batches(np.ones(len(self.first), bool)):
            self.nobs[batch.pairs] = np.bincount(batch.place, weights.counts[batch.row], len(batch.pairs))
            products = batch.z * (ordinals.means / ordinals.kept)[batch.level]
            guess = first_guess(batch.total(products), batch.total(1.0))
            self.start[batch.pairs] = np.where(
                batch.varies(batch.z) & batch.varies(batch.level), guess, np.nan
            )

    def derivatives(self, atanh_rho: np.ndarray, active: np.ndarray) -> np.ndarray:
        sums = np.zeros((3, len(self.first)))
        for batch, rows in self._evaluated(atanh_rho, active):
            sums[:, batch.pairs] = [batch.total(own) for own in rows.in_rho()]
        return sums

    def errors(self, atanh_rho: np.ndarray, active: np.ndarray) -> np.ndarray:
        """Return errors from the observed information with the margins held fixed, as polycor does.

        Under sampling weights, return a sandwich that allows for the estimation of the margins.
        """
        if not self._weights.sampled:
            return (-self.derivatives(atanh_rho, active)[2]) ** -0.5
        errors = np.zeros(len(self.first))
        for batch, rows in self._evaluated(atanh_rho, active):
            variance = self._influences(batch, rows, atanh_rho) ** 2 @ self._weights.squares
            errors[batch.pairs] = np.sqrt(variance) / -batch.total(rows.curvatures[-1])
        return errors

    def row_scores(self, atanh_rho: np.ndarray) -> Iterator[tuple[float, np.ndarray]]:
        for batch, rows in self._evaluated(atanh_rho, np.ones(len(atanh_rho), bool)):
            yield from zip(
                batch.total(rows.slopes[-1] ** 2), self._influences(batch, rows, atanh_rho), strict=True
            )

    def moment_shifts(self, batch: _MixedBatch, rates: np.ndarray) -> np.ndarray:
        """Return how each row changes each pair's sum through the mean and variance, from `rates` in z."""
        z = self._scores[self._left[batch.pairs]]
        totals = (~np.isnan(z) @ self._totals)[:, None]
        by_mean = (batch.total(rates) * self._scales[self._left[batch.pairs]])[:, None] * z
        by_variance = batch.total(rates * batch.z)[:, None] * (z**2 - 1) / 2
        return -np.nan_to_num(by_mean + by_variance) / totals

    def batches(self, active: np.ndarray) -> Iterator[_MixedBatch]:
        chosen, step = np.flatnonzero(active), max(_BATCH_ROWS // len(self._totals), 1)
        for pairs in (chosen[start : start + step] for start in range(0, len(chosen), step)):
            z = self._scores[self._left[pairs]] * self._scales[self._left[pairs], None]
            codes = self.ordinals.codes[self._right[pairs]]
            common = ~np.isnan(z) & (codes < self.ordinals.missing)
            place, row = np.nonzero(common)
            yield _MixedBatch(pairs, place, row, z[common], codes[common].astype(int), self._totals[row])

    def _evaluated(
        self, atanh_rho: np.ndarray, active: np.ndarray
    ) -> Iterator[tuple[_MixedBatch, RowDerivatives]]:
        for batch in self.batches(active):
            limits = self.ordinals.lower[batch.level], self.ordinals.upper[batch.level]
            yield batch, interval_rows(batch.z, *limits, atanh_rho[batch.pairs][batch.place])

    def _influences(self, batch: _MixedBatch, rows: RowDerivatives, atanh_rho: np.ndarray) -> np.ndarray:
        """Return what each row of the data adds to the slope of each pair, itself and through the margins."""
        rates = batch.weight * rows.curvatures[2], batch.weight * rows.curvatures[4]
        shifts = self.ordinals.shifts(batch.level, batch.place, len(batch.pairs), *rates)
        codes = self.ordinals.codes[self._right[batch.pairs]]
        influences = np.take_along_axis(np.pad(shifts.T, ((0, 0), (0, 1))), codes, axis=1)
        in_z = differentiate_in_z(rows, np.tanh(atanh_rho[batch.pairs])[batch.place])
        influences += self.moment_shifts(batch, in_z.slopes[-1])
        influences[batch.place, batch.row] += rows.slopes[-1]
        return influences
