"""Pairs of a continuous and an ordinal variable: the polyserial correlation."""

from collections.abc import Iterator, Sequence
from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_bvn._bivariate.geometry import conditional
from jax_bvn._data.columns import Column
from jax_bvn._fitting.backend import at_any_length
from jax_bvn._fitting.indices import RowDerivatives, in_atanh
from jax_bvn._numerics.rules import upper_triangle
from jax_bvn._univariate.interval import log_interval
from jax_bvn._univariate.normal import bounded
from jax_bvn.copula._pairwise.margins import edges, level_counts, level_means
from jax_bvn.copula._pairwise.solver import Terms, first_guess


def _loglik(z: Array, lower: Array, upper: Array, rho: Array) -> Array:
    """Return log P(lower < Y ≤ upper | X = z)."""
    return log_interval(conditional(z, bounded(lower), rho), conditional(z, bounded(upper), rho))


@at_any_length
def interval_rows(z: Array, lower: Array, upper: Array, atanh_rho: Array) -> RowDerivatives:
    """Differentiate each row twice in its two cut points and atanh(rho)."""

    def slopes_and_value(*variables: Array) -> tuple[tuple[Array, ...], Array]:
        value, pull_back = jax.vjp(lambda *own: _loglik(z, *own), *variables)
        return pull_back(jnp.ones_like(value)), value

    rho = jnp.broadcast_to(jnp.tanh(atanh_rho), z.shape)
    slopes, push_forward, value = jax.linearize(slopes_and_value, lower, upper, rho, has_aux=True)
    hessian = [push_forward(*(jnp.full_like(z, i == j) for j in range(3))) for i in range(3)]
    return in_atanh(value, slopes, [hessian[i][j] for i, j in upper_triangle(3)], rho)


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

    def terms(self) -> Terms:
        arguments = np.concatenate([self._rows(pair)[1] for pair in range(len(self._pairs))], axis=1)
        first, second = (
            np.repeat(positions, self.nobs.astype(int)) for positions in (self.first, self.second)
        )
        return Terms(_loglik, first, second, np.ones(len(first)), tuple(arguments))

    def _rows(self, pair: int) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
        """Return which rows have both variables, and their z-scores and cut points below and above."""
        z, (ordinal, limits) = self._pairs[pair]
        common = ~np.isnan(z) & ordinal.present
        levels = ordinal.values[common].astype(int)
        return common, (z[common], limits[levels], limits[levels + 1])
