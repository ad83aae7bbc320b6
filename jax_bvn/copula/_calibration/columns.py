"""The pairwise log-likelihoods of the columns of a traced array, for `calibrate_arrays`.

They are the Pearson, polyserial and polychoric likelihoods of `_pairwise`, from the same kernels. The host
drops missing values and empty cells. Here every shape is static, so those stay as terms of weight 0. Whatever
depends on the rows is a sum over them, so sharded rows need only all-reduces.
"""

from collections.abc import Callable
from itertools import combinations, product

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_bvn._fitting.linear_indices import fixed_box_rows
from jax_bvn._fitting.traced import weights_are_valid
from jax_bvn._numerics.rules import undefined_derivatives
from jax_bvn.copula._calibration.objective import DenseTerms
from jax_bvn.copula._pairwise.margins import LevelNumbering, cut_points, z_scores
from jax_bvn.copula._pairwise.pearson import density_terms
from jax_bvn.copula._pairwise.polyserial import interval_rows
from jax_bvn.copula._pairwise.solver import first_guess


class _TracedLevels(LevelNumbering):
    """The levels of traced `values`. `indicators` has shape (levels, rows), and is 1 at a row's level."""

    def __init__(self, values: Array, sizes: np.ndarray) -> None:
        super().__init__(sizes)
        # The number of each level within its variable, which is how the data code it.
        self.rank = np.arange(sizes.sum()) - self.starts[self.variable_of]
        is_at_level = values[self.variable_of] == self.rank.astype(values.dtype)[:, None]
        self.indicators = is_at_level.astype(values.dtype)

    def cut_points(self, counts: Array) -> Array:
        """Return a row of cut points from -inf to inf for each variable, padded with inf."""
        table = jnp.zeros((len(self.sizes), max(*self.sizes, 1)), counts.dtype)
        # A continuous variable gets dummy counts of 1, which keep its unused row free of 0/0.
        table = jnp.where(self.sizes[:, None] > 0, table.at[self.variable_of, self.rank].set(counts), 1)
        return cut_points(table)


class TracedColumns:
    """The margins and pairs of `values`, of shape (variables, rows), with NaN where they are missing.

    `sizes` has the number of levels of each variable, or 0 if it is continuous.

    Attributes
    ----------
    valid : Array
        Whether no weight is negative or NaN, no row that counts holds a bad value, and every variable varies.
    thresholds : list
        The cut points of each variable, or None for a continuous one.
    """

    def __init__(self, values: Array, sizes: tuple[int, ...], weights: Array) -> None:
        self._levels = levels = _TracedLevels(values, np.array(sizes))
        info, level_counts = jnp.finfo(values.dtype), np.array(sizes, values.dtype)[:, None]

        # Bad rows. A row of weight 0 stays in the sums, since the derivative in its weight is its influence.
        # But one that is no level, or so large that its terms could overflow, is masked: 0·inf is NaN.
        scaled, present = _within_unit_range(values, weights > 0), ~jnp.isnan(values)
        is_moderate = abs(scaled) < float(info.max) ** (1 / 16)
        is_level = (values == jnp.round(values)) & (values >= 0) & (values < level_counts)
        is_good_row = (jnp.where(level_counts > 0, is_level, is_moderate) | ~present).all(axis=0)
        self.valid = weights_are_valid(weights, is_good_row)
        weights, self._present = jnp.where(is_good_row, weights, 0), present & is_good_row[None, :]

        # Cut points. The first weight at an empty level would split a cut point in two, or bring one in from
        # infinity. So the fit has no derivative in the weight of a row at such a level.
        is_empty = levels.indicators @ weights == 0
        is_at_empty_level = is_empty.astype(weights.dtype) @ levels.indicators > 0
        self._weights = undefined_derivatives(is_at_empty_level, weights, weights, elementwise=True)
        cuts = levels.cut_points(levels.indicators @ self._weights)
        self.thresholds = [cuts[column, 1:size] if size else None for column, size in enumerate(sizes)]
        lower, upper = cuts[levels.variable_of, levels.rank], cuts[levels.variable_of, levels.rank + 1]
        # The terms of an empty level have weight 0, and a dummy interval keeps them finite.
        self._limits = jnp.where(is_empty, -1, lower), jnp.where(is_empty, 1, upper)
        self._codes = jnp.where(is_level & self._present, values, 0).astype("int32")

        # Z-scores, which are 0 where missing. Ordinal codes get them too, to show which pairs vary and where
        # to start.
        ones = self._present.astype(values.dtype)
        self._value_weights = ones * self._weights[None, :]
        self._z = z = ones * z_scores(jnp.where(self._present, scaled, 0), self._value_weights)

        # Moments. Entry [i, j] sums a power of variable i over the rows that have both i and j.
        self._nobs, sums, self._squares = (power @ self._value_weights.T for power in (ones, z, z * z))
        self._products = (z * self._value_weights) @ z.T
        varies = self._squares - sums * (sums / self._nobs) > 100 * float(info.eps) * self._squares
        self.valid &= jnp.diagonal(varies).all()
        self._starts = jnp.where(varies & varies.T, first_guess(self._products, self._nobs), jnp.nan)

    def families(self) -> list[DenseTerms]:
        """Return the terms of the Pearson, polyserial and polychoric pairs, for those kinds that occur."""
        ordinal, continuous = np.flatnonzero(self._levels.sizes), np.flatnonzero(self._levels.sizes == 0)
        # The pairs of each kind, with shape (2, pairs).
        kinds = [
            (np.transpose([*combinations(continuous, 2)]), self._pearson),
            (np.transpose([*product(continuous, ordinal)]), self._polyserial),
            (np.transpose([*combinations(ordinal, 2)]), self._polychoric),
        ]
        return [
            DenseTerms(pairs[0], pairs[1], self._nobs[*pairs], self._starts[*pairs], terms_of(*pairs))
            for pairs, terms_of in kinds
            if pairs.size
        ]

    def _pearson(self, first: np.ndarray, second: np.ndarray) -> Callable[[Array], Array]:
        nobs, squares = self._nobs[first, second], (self._squares + self._squares.T)[first, second]
        # The means of (x + y)² and (x - y)².
        sum_squared, difference_squared = (
            jnp.maximum(squares + twice * self._products[first, second], 0) / jnp.where(nobs > 0, nobs, 1)
            for twice in (2, -2)
        )
        return lambda atanh_rho: nobs[None] * density_terms(sum_squared, difference_squared, atanh_rho)

    def _polyserial(self, first: np.ndarray, second: np.ndarray) -> Callable[[Array], Array]:
        # As on the host, z is rescaled to the divisor n - 1. Weights that sum to far less than the number of
        # rows are not counts, so n is at least half that number.
        rows = (self._value_weights > 0).sum(axis=1, dtype=self._value_weights.dtype)
        count = jnp.maximum(self._value_weights.sum(axis=1), jnp.maximum(rows / 2, 2))
        # From here on the shape is (pairs, rows).
        z = (self._z * jnp.sqrt(1 - 1 / count)[:, None])[first]
        weights = jnp.where(self._present[second], self._value_weights[first], 0)
        level = self._codes[second] + self._levels.starts[second, None].astype("int32")
        lower, upper = (limit[level] for limit in self._limits)

        def terms(atanh_rho: Array) -> Array:
            return (weights[None] * interval_rows(z, lower, upper, atanh_rho[:, None]).in_atanh_rho()).sum(
                axis=-1
            )

        return terms

    def _polychoric(self, first: np.ndarray, second: np.ndarray) -> Callable[[Array], Array]:
        variable_of, indicators = self._levels.variable_of, self._levels.indicators
        pair_numbers = np.zeros(self._nobs.shape, "int32")
        pair_numbers[first, second] = range(len(first))
        # The cells of all the tables, in one vector. Each is a level of one variable and one of a later one.
        row, column = np.nonzero(variable_of[:, None] < variable_of)
        pair = pair_numbers[variable_of[row], variable_of[column]]
        weights = ((indicators * self._weights[None, :]) @ indicators.T)[row, column]
        limits = [limit[level] for level in (row, column) for limit in self._limits]

        def terms(atanh_rho: Array) -> Array:
            cells = weights[None] * fixed_box_rows(*limits, atanh_rho[pair]).in_atanh_rho()
            return jax.ops.segment_sum(cells.T, pair, len(first)).T

        return terms


def _within_unit_range(values: Array, used: Array) -> Array:
    """Shift and scale each variable so that the rows that are `used` span [-1, 1], and no square overflows.

    The shift and the scale count as constants, since z-scores do not depend on them.
    """
    counted, constant = jnp.isfinite(values) & used[None, :], lax.stop_gradient(values)
    # The extremes are halved first, so that their sum and their difference cannot overflow.
    half_max, half_min = (
        sign * jnp.where(counted, sign * constant, -jnp.inf).max(axis=1, keepdims=True) / 2
        for sign in (1, -1)
    )
    return (values - (half_max + half_min)) / (half_max - half_min)
