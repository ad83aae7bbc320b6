"""Pairs of a continuous and an ordinal variable: the polyserial correlation."""

from collections.abc import Iterator, Sequence
from itertools import product

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_bvn._data.columns import Column
from jax_bvn._fitting.host import at_any_length
from jax_bvn._fitting.indices import RowDerivatives
from jax_bvn._univariate.interval import log_mass_and_hazard, near_end
from jax_bvn._univariate.normal import bounded
from jax_bvn.copula._pairwise.margins import edges, level_counts, level_means
from jax_bvn.copula._pairwise.solver import first_guess


@at_any_length
def interval_rows(z: Array, lower: Array, upper: Array, atanh_rho: Array) -> RowDerivatives:
    """Differentiate log P(lower < Y ≤ upper | X = z) twice in the two cut points and atanh(rho)."""
    cosh, sinh = jnp.cosh(atanh_rho), jnp.sinh(atanh_rho)
    # The limits as z-scores given X. Each is its own second derivative in atanh(rho).
    a, b = (bounded(cut) * cosh - z * sinh for cut in (lower, upper))
    rate_a, rate_b = (bounded(cut) * sinh - z * cosh for cut in (lower, upper))
    near, width = near_end(a, b), jnp.maximum(b - a, 0)
    value, hazard = log_mass_and_hazard(near, width)
    far_hazard = hazard * jnp.exp(-width * (near + 0.5 * width))
    da, db = -jnp.where(a + b >= 0, hazard, far_hazard), jnp.where(a + b >= 0, far_hazard, hazard)
    aa, ab, bb = -da * (a + da), -da * db, -db * (b + db)
    a_rho, b_rho = aa * rate_a + ab * rate_b, ab * rate_a + bb * rate_b
    curvatures = [
        *(aa * cosh**2, ab * cosh**2, a_rho * cosh + da * sinh),
        *(bb * cosh**2, b_rho * cosh + db * sinh),
        a_rho * rate_a + b_rho * rate_b + da * a + db * b,
    ]
    return RowDerivatives(value, [da * cosh, db * cosh, da * rate_a + db * rate_b], curvatures)


class MixedPairs:
    """Every pair of one of the z-`scores` with one of the `ordinals`, which have the given positions."""

    def __init__(
        self,
        scores: Sequence[np.ndarray],
        ordinals: Sequence[Column],
        positions: tuple[np.ndarray, np.ndarray],
    ) -> None:
        self._pairs = list(product(scores, [(column, edges(level_counts(column))) for column in ordinals]))
        self.first, self.second = np.array(list(product(*positions))).T
        self.nobs, self.start = np.zeros(len(self._pairs)), np.full(len(self._pairs), np.nan)
        for pair, (z, (ordinal, _)) in enumerate(self._pairs):
            common = ~np.isnan(z) & ordinal.present
            levels = ordinal.values[common].astype(int)
            self.nobs[pair] = len(levels)
            if len(levels) and np.ptp(levels) > 0 and np.ptp(z[common]) > 0:
                self.start[pair] = first_guess(
                    np.mean(z[common] * level_means(level_counts(ordinal))[levels])
                )

    def derivatives(self, atanh_rho: np.ndarray, active: np.ndarray) -> np.ndarray:
        sums = np.zeros((3, len(self._pairs)))
        for pair in np.flatnonzero(active).tolist():
            rows = interval_rows(*self._rows(pair)[1], atanh_rho[pair])
            sums[:, pair] = rows.value.sum(), rows.slopes[-1].sum(), rows.curvatures[-1].sum()
        return sums

    def errors(self, atanh_rho: np.ndarray, active: np.ndarray) -> np.ndarray:
        """Return errors from the observed information with the margins held fixed, as polycor does."""
        return (-self.derivatives(atanh_rho, active)[2]) ** -0.5

    def row_scores(self, atanh_rho: np.ndarray) -> Iterator[tuple[float, np.ndarray]]:
        for pair, own in enumerate(atanh_rho):
            common, arguments = self._rows(pair)
            scores = np.zeros(len(common))
            scores[common] = interval_rows(*arguments, own).slopes[-1]
            yield float(scores @ scores), scores

    def _rows(self, pair: int) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
        """Return which rows have both variables, and their z-scores and cut points below and above."""
        z, (ordinal, limits) = self._pairs[pair]
        common = ~np.isnan(z) & ordinal.present
        levels = ordinal.values[common].astype(int)
        return common, (z[common], limits[levels], limits[levels + 1])
