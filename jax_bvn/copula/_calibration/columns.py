"""The pairs of the columns of a traced array, with the terms of `correlation_matrix`.

Every shape is static, so an empty cell or a missing value is a term of weight 0. All that depends on the
rows is a sum over them.
"""

from collections.abc import Callable
from itertools import combinations, product

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_bvn._fitting.linear_indices import fixed_box_rows
from jax_bvn._numerics.rules import undefined_derivatives
from jax_bvn.copula._calibration.objective import DenseTerms
from jax_bvn.copula._pairwise.margins import cut_points
from jax_bvn.copula._pairwise.pearson import density_terms
from jax_bvn.copula._pairwise.polyserial import interval_rows
from jax_bvn.copula._pairwise.solver import first_guess


class _TracedLevels:
    """The levels of all the ordinal variables, numbered in one sequence. Each has a variable for `owner`."""

    def __init__(self, values: Array, sizes: np.ndarray) -> None:
        self.sizes, self.starts = sizes, sizes.cumsum() - sizes
        self.owner = np.repeat(np.arange(len(sizes)), sizes)
        self.rank = np.arange(sizes.sum()) - self.starts[self.owner]
        self.indicators = (values[self.owner] == self.rank.astype(values.dtype)[:, None]).astype(values.dtype)

    def edges(self, counts: Array) -> Array:
        """Return each variable's cut points from -inf to inf, padded with inf."""
        table = jnp.zeros((len(self.sizes), max(*self.sizes, 1)), counts.dtype)
        return cut_points(jnp.where(self.sizes[:, None] > 0, table.at[self.owner, self.rank].set(counts), 1))


class TracedColumns:
    """Data with a row for each variable. `thresholds` has None for a continuous one."""

    def __init__(self, values: Array, sizes: tuple[int, ...], weights: Array) -> None:
        self._levels = levels = _TracedLevels(values, np.array(sizes))
        info, top = jnp.finfo(values.dtype), np.array(sizes, values.dtype)[:, None]

        # A row of weight 0 keeps its influence, unless 0 times its terms might not be 0.
        scaled, present = _within_unit_range(values, weights > 0), ~jnp.isnan(values)
        is_tame = abs(scaled) < float(info.max) ** (1 / 16)
        is_level = (values == jnp.round(values)) & (values >= 0) & (values < top)
        kept = (jnp.where(top > 0, is_level, is_tame) | ~present).all(axis=0)
        self.valid = ((weights == 0) | ((weights > 0) & kept)).all()
        weights, self._present = jnp.where(kept, weights, 0), present & kept[None, :]

        # The first weight at a level would set two cut points apart, or bring one in from infinity.
        is_empty = levels.indicators @ weights == 0
        at_empty = is_empty.astype(weights.dtype) @ levels.indicators > 0
        self._weights = undefined_derivatives(at_empty, weights, weights, elementwise=True)
        edges = levels.edges(levels.indicators @ self._weights)
        self.thresholds = [edges[column, 1:size] if size else None for column, size in enumerate(sizes)]
        lower, upper = edges[levels.owner, levels.rank], edges[levels.owner, levels.rank + 1]
        self._limits = jnp.where(is_empty, -1, lower), jnp.where(is_empty, 1, upper)
        self._codes = jnp.where(is_level & self._present, values, 0).astype("int32")

        # Levels are standardised like numbers, to show which pairs vary and where to start.
        ones = self._present.astype(values.dtype)
        self._shares = ones * self._weights[None, :]
        self._z = z = ones * _standardised(jnp.where(self._present, scaled, 0), self._shares)
        self._nobs, sums, self._squares = (power @ self._shares.T for power in (ones, z, z * z))
        self._products = (z * self._shares) @ z.T
        varies = self._squares - sums * (sums / self._nobs) > 100 * float(info.eps) * self._squares
        self.valid &= jnp.diagonal(varies).all()
        self._starts = jnp.where(varies & varies.T, first_guess(self._products, self._nobs), jnp.nan)

    def parts(self) -> list[DenseTerms]:
        ordinal, continuous = np.flatnonzero(self._levels.sizes), np.flatnonzero(self._levels.sizes == 0)
        kinds = [
            (np.transpose([*combinations(continuous, 2)]), self._pearson),
            (np.transpose([*product(continuous, ordinal)]), self._polyserial),
            (np.transpose([*combinations(ordinal, 2)]), self._polychoric),
        ]
        return [
            DenseTerms(pairs[0], pairs[1], self._nobs[*pairs], self._starts[*pairs], terms(*pairs))
            for pairs, terms in kinds
            if pairs.size
        ]

    def _pearson(self, first: np.ndarray, second: np.ndarray) -> Callable[[Array], Array]:
        nobs, squares = self._nobs[first, second], (self._squares + self._squares.T)[first, second]
        sums, gaps = (
            jnp.maximum(squares + sign * self._products[first, second], 0) / jnp.where(nobs > 0, nobs, 1)
            for sign in (2, -2)
        )
        return lambda atanh_rho: nobs[None] * density_terms(sums, gaps, atanh_rho)

    def _polyserial(self, first: np.ndarray, second: np.ndarray) -> Callable[[Array], Array]:
        # The divisor is n - 1. Weights that sum to far less than their rows are no counts.
        rows = (self._shares > 0).sum(axis=1, dtype=self._shares.dtype)
        count = jnp.maximum(self._shares.sum(axis=1), jnp.maximum(rows / 2, 2))
        z = (self._z * jnp.sqrt(1 - 1 / count)[:, None])[first]
        weights = jnp.where(self._present[second], self._shares[first], 0)
        level = self._codes[second] + self._levels.starts[second, None].astype("int32")
        lower, upper = (ends[level] for ends in self._limits)

        def terms(atanh_rho: Array) -> Array:
            return (weights[None] * interval_rows(z, lower, upper, atanh_rho[:, None]).in_rho()).sum(axis=-1)

        return terms

    def _polychoric(self, first: np.ndarray, second: np.ndarray) -> Callable[[Array], Array]:
        owner, indicators = self._levels.owner, self._levels.indicators
        numbers = np.zeros(self._nobs.shape, "int32")
        numbers[first, second] = range(len(first))
        row, column = np.nonzero(owner[:, None] < owner)
        pair = numbers[owner[row], owner[column]]
        weights = ((indicators * self._weights[None, :]) @ indicators.T)[row, column]
        limits = [ends[side] for side in (row, column) for ends in self._limits]

        def terms(atanh_rho: Array) -> Array:
            cells = weights[None] * fixed_box_rows(*limits, atanh_rho[pair]).in_rho()
            return jax.ops.segment_sum(cells.T, pair, len(first)).T

        return terms


def _within_unit_range(values: Array, used: Array) -> Array:
    """Shift and scale each variable by constants, so that no square of a `used` value overflows."""
    seen, constant = jnp.isfinite(values) & used[None, :], lax.stop_gradient(values)
    high, low = (
        sign * jnp.where(seen, sign * constant, -jnp.inf).max(axis=1, keepdims=True) / 2 for sign in (1, -1)
    )
    return (values - (high + low)) / (high - low)


def _standardised(values: Array, weights: Array) -> Array:
    shares = weights / weights.sum(axis=1, keepdims=True)
    centred = values - (shares * values).sum(axis=1, keepdims=True)
    return centred / jnp.sqrt((shares * centred**2).sum(axis=1, keepdims=True))
