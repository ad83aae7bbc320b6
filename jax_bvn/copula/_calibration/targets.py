"""Joint probabilities as the target of a calibration.

Joint probabilities as the target of a t copula with given degrees of freedom.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_bvn._bivariate.logcdf import logcdf_and_gradient, logcdf_hessian
from jax_bvn._fitting.backend import ndtri
from jax_bvn._fitting.host import chunked_kernel
from jax_bvn._fitting.linear_indices import RowDerivatives, in_atanh
from jax_bvn._messages import listing
from jax_bvn._numerics.eager import namespace
from jax_bvn._numerics.jets import value_and_derivative
from jax_bvn._numerics.xla_workarounds import materialise
from jax_bvn._student.limits import ScaledFloat, inverse
from jax_bvn._student.orthant import log_derivative_in_rho, log_orthant, over_mass
from jax_bvn._student.quantile import quantile
from jax_bvn.copula._calibration.objective import DenseTerms
from jax_bvn.copula._functions.implied import implied_rho
from jax_bvn.copula._pairwise.solver import solve

_implied_rho = chunked_kernel(implied_rho)


def _log_ratio_terms(miss: Array, slope: Array, curvature: Array, rho: Array) -> RowDerivatives:
    """Compare logs, so that a rare joint event counts as much as a common one."""
    return in_atanh(-(miss**2), [-2 * miss * slope], [-2 * (slope**2 + miss * curvature)], rho)


@chunked_kernel
def _gaussian_terms(x: Array, y: Array, log_target: Array, atanh_rho: Array) -> RowDerivatives:
    rho = jnp.tanh(atanh_rho)
    log, slopes = logcdf_and_gradient(x, y, rho)
    return _log_ratio_terms(log - log_target, slopes[-1], logcdf_hessian(x, y, rho, slopes)[-1], rho)


class Targets:
    """A symmetric matrix of joint probabilities, traced or on the host. A pair with NaN has weight 0."""

    def __init__(self, matrix: Any) -> None:
        xp, (first, second) = namespace(matrix), np.triu_indices(len(matrix), 1)
        limits = ndtri(xp.diagonal(matrix))
        self.thresholds = limits[:, None]
        self._given = ~xp.isnan(matrix[first, second])
        self._limits, self._joint = (limits[first], limits[second]), matrix[first, second]
        self._matrix, self._where = matrix, (first, second)

    def parts(self) -> list[DenseTerms]:
        xp, weights = namespace(self._matrix), self._given.astype(self._matrix.dtype)
        log_target = xp.log(xp.where(self._joint > 0, self._joint, 1))

        def terms(atanh_rho: Any) -> Any:
            return weights[None] * self._terms(log_target, atanh_rho).in_rho()

        return [DenseTerms(*self._where, weights, xp.zeros_like(weights), terms)]

    def implied(self) -> Any:
        """Return for each pair the correlation that meets its target, or NaN."""
        return namespace(self._matrix).where(
            self._joint > 0, _implied_rho(*self._limits, self._joint), np.nan
        )

    def faults(self, pairwise: Any) -> tuple[Any, Any, Any]:
        """Tell which marginals are out of range, which events have no pair, and which pairs cannot be met."""
        xp = namespace(self._matrix)
        marginals, given = (
            xp.diagonal(self._matrix),
            ~xp.isnan(self._matrix) & ~np.eye(len(pairwise), dtype=bool),
        )
        return ~((marginals > 0) & (marginals < 1)), ~given.any(axis=1), given & xp.isnan(pairwise)

    def _terms(self, log_target: Any, atanh_rho: Any) -> RowDerivatives:
        return _gaussian_terms(*self._limits, log_target, atanh_rho)


def raise_for_faults(faults: tuple[np.ndarray, ...], names: Sequence[Any]) -> None:
    bad, lonely = ([names[position] for position in np.flatnonzero(own).tolist()] for own in faults[:2])
    if bad:
        raise ValueError(
            "The diagonal of targets holds the marginal probabilities, strictly between 0 and 1. Correct "
            f"those of {listing(bad)}. Divide counts by their total. Pass correlations to "
            "nearest_correlation."
        )
    if lonely:
        raise ValueError(
            f"There is no target for any pair with {listing(lonely)}. Give one, or drop the variable."
        )
    if pairs := [(names[i], names[j]) for i, j in np.argwhere(np.triu(faults[2]))]:
        raise ValueError(
            f"The targets of {listing(pairs)} are 0 or outside the Fréchet bounds max(p + q - 1, 0) and "
            "min(p, q) of their marginals. Correct them, or set them to NaN. A target is P(both events), "
            "which is their covariance plus p·q."
        )


_in_short_chunks = partial(chunked_kernel, chunk=256)


@_in_short_chunks
def _t_quantiles(marginals: Array, df: Array) -> tuple[ScaledFloat, Array]:
    limits = quantile(marginals, inverse(df)[None])
    return limits, limits.number()


@_in_short_chunks
def _t_terms(log_target: Array, atanh_rho: Array, df: Array, *limits: Array) -> RowDerivatives:
    x, y, rho, inverse_df = (
        ScaledFloat(*limits[:2]),
        ScaledFloat(*limits[2:]),
        jnp.tanh(atanh_rho),
        inverse(df)[None],
    )
    log = log_orthant(x, y, rho, inverse_df)
    log_slope, rate = value_and_derivative(lambda rho: log_derivative_in_rho(x, y, rho, inverse_df), rho)
    slope = materialise(over_mass(log_slope, log))
    return _log_ratio_terms(log - log_target, slope, slope * (materialise(rate) - slope), rho)


class TTargets(Targets):
    """`Targets` whose thresholds are t quantiles."""

    def __init__(self, matrix: Any, df: Any) -> None:
        super().__init__(matrix)
        limits, thresholds = _t_quantiles(namespace(matrix).diagonal(matrix), df)
        self.thresholds = thresholds[:, None]
        self._arguments = df, *(part[side] for side in self._where for part in limits)

    def implied(self) -> Any:
        """Start from the Gaussian's correlations, which are NaN, -1 and 1 for the same targets."""
        xp, (pairs,) = namespace(self._matrix), self.parts()
        with np.errstate(divide="ignore"):
            start = xp.arctanh(super().implied())
        return xp.tanh(solve(replace(pairs, start=start)).atanh_rho)

    def _terms(self, log_target: Any, atanh_rho: Any) -> RowDerivatives:
        return _t_terms(log_target, atanh_rho, *self._arguments)
