"""Joint probabilities as the target of a calibration, for the Gaussian or the t copula.

Event i happens when its latent variable falls under the threshold x_i, the quantile of its marginal
probability. The term of a pair is -(log F(x_i, x_j; rho) - log target)², where F is the bivariate
distribution function. Comparing logs makes a rare joint event count as much as a common one.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_bvn._bivariate.logcdf import logcdf_and_gradient, logcdf_hessian
from jax_bvn._fitting.backend import ndtri
from jax_bvn._fitting.host import chunked_kernel
from jax_bvn._fitting.linear_indices import RowDerivatives, in_atanh
from jax_bvn._messages import reprs
from jax_bvn._numerics.eager import namespace
from jax_bvn._numerics.jets import value_and_derivative
from jax_bvn._numerics.xla_workarounds import materialise
from jax_bvn._student.orthant import derivative_of_log, log_derivative_in_rho, log_orthant
from jax_bvn._student.quantile import quantile
from jax_bvn._student.scaled_float import ScaledFloat, to_inverse_df
from jax_bvn.copula._calibration.objective import DenseTerms
from jax_bvn.copula._functions.implied import implied_rho
from jax_bvn.copula._pairwise.solver import solve

_implied_rho = chunked_kernel(implied_rho)


def _log_ratio_terms(log_ratio: Array, d_rho: Array, d2_rho: Array, rho: Array) -> RowDerivatives:
    """Return -`log_ratio`² with two derivatives in atanh(rho), from the two of `log_ratio` in rho."""
    return in_atanh(-(log_ratio**2), [-2 * log_ratio * d_rho], [-2 * (d_rho**2 + log_ratio * d2_rho)], rho)


@chunked_kernel
def _gaussian_terms(x: Array, y: Array, log_target: Array, atanh_rho: Array) -> RowDerivatives:
    rho = jnp.tanh(atanh_rho)
    log_cdf, gradient = logcdf_and_gradient(x, y, rho)
    return _log_ratio_terms(log_cdf - log_target, gradient[-1], logcdf_hessian(x, y, rho, gradient)[-1], rho)


class TargetFaults(NamedTuple):
    """Masks of what is wrong with some targets. The host raises an error, and a traced fit is invalid."""

    bad_marginals: Any  # The events whose probability is not strictly between 0 and 1.
    unpaired: Any  # The events that have no target with any other.
    unattainable: Any  # The matrix of the pairs whose target no correlation meets.

    def any(self) -> Any:
        return self.bad_marginals.any() | self.unpaired.any() | self.unattainable.any()

    def raise_if_any(self, names: Sequence[Any]) -> None:
        if bad := [names[i] for i in np.flatnonzero(self.bad_marginals).tolist()]:
            raise ValueError(
                "The diagonal of targets holds the marginal probabilities, strictly between 0 and 1. Correct "
                f"those of {reprs(bad)}. Divide counts by their total. Pass correlations to "
                "nearest_correlation."
            )
        if unpaired := [names[i] for i in np.flatnonzero(self.unpaired).tolist()]:
            raise ValueError(
                f"There is no target for any pair with {reprs(unpaired)}. Give one, or drop the variable."
            )
        if pairs := [(names[i], names[j]) for i, j in np.argwhere(np.triu(self.unattainable))]:
            raise ValueError(
                f"The targets of {reprs(pairs)} are 0 or outside the Fréchet bounds max(p + q - 1, 0) and "
                "min(p, q) of their marginals. Correct them, or set them to NaN. A target is P(both events), "
                "which is their covariance plus p·q."
            )


class Targets:
    """A symmetric matrix of joint probabilities for the Gaussian copula, traced or on the host.

    Its diagonal holds the marginal probabilities. A pair with NaN has no target, and weight 0. `thresholds`
    has shape (events, 1).
    """

    def __init__(self, matrix: Any) -> None:
        xp, (first, second) = namespace(matrix), np.triu_indices(len(matrix), 1)
        limits = ndtri(xp.diagonal(matrix))
        self.thresholds = limits[:, None]
        self._has_target = ~xp.isnan(matrix[first, second])
        self._limits, self._joint = (limits[first], limits[second]), matrix[first, second]
        self._matrix, self._pairs = matrix, (first, second)

    def families(self) -> list[DenseTerms]:
        """Return the terms of all the pairs, as one family."""
        xp, weights = namespace(self._matrix), self._has_target.astype(self._matrix.dtype)
        log_target = xp.log(xp.where(self._joint > 0, self._joint, 1))

        def terms(atanh_rho: Any) -> Any:
            return weights[None] * self._terms(log_target, atanh_rho).in_atanh_rho()

        return [DenseTerms(*self._pairs, nobs=weights, start=xp.zeros_like(weights), terms=terms)]

    def implied(self) -> Any:
        """Return for each pair the correlation that meets its target, or NaN."""
        xp = namespace(self._matrix)
        return xp.where(self._joint > 0, _implied_rho(*self._limits, self._joint), np.nan)

    def faults(self, pairwise: Any) -> TargetFaults:
        """Check the targets, given the matrix of their `implied` correlations."""
        xp = namespace(self._matrix)
        marginals = xp.diagonal(self._matrix)
        has_target = ~xp.isnan(self._matrix) & ~np.eye(len(pairwise), dtype=bool)
        return TargetFaults(
            bad_marginals=~((marginals > 0) & (marginals < 1)),
            unpaired=~has_target.any(axis=1),
            unattainable=has_target & xp.isnan(pairwise),
        )

    def _terms(self, log_target: Any, atanh_rho: Any) -> RowDerivatives:
        return _gaussian_terms(*self._limits, log_target, atanh_rho)


# The kernels of the t are costly, so they spend less on padding with a short chunk.
_in_short_chunks = partial(chunked_kernel, chunk=256)


@_in_short_chunks
def _t_quantiles(marginals: Array, df: Array) -> tuple[ScaledFloat, Array]:
    """Return the quantiles in a form that cannot overflow, and as floats."""
    limits = quantile(marginals, to_inverse_df(df)[None])
    return limits, limits.number()


@_in_short_chunks
def _t_terms(log_target: Array, atanh_rho: Array, df: Array, *limits: Array) -> RowDerivatives:
    """`limits` are the fields of two `ScaledFloat`s, since a chunked kernel takes only plain vectors."""
    x, y = ScaledFloat(*limits[:2]), ScaledFloat(*limits[2:])
    rho, inverse_df = jnp.tanh(atanh_rho), to_inverse_df(df)[None]
    log_cdf = log_orthant(x, y, rho, inverse_df)
    # With F' = dF/drho, these are log F' and F''/F'.
    log_derivative, second_over_first = value_and_derivative(
        lambda rho: log_derivative_in_rho(x, y, rho, inverse_df), rho
    )
    # The derivatives of log F are F'/F and (F'/F)·(F''/F' - F'/F).
    d_rho = materialise(derivative_of_log(log_derivative, log_cdf))
    return _log_ratio_terms(
        log_cdf - log_target, d_rho, d_rho * (materialise(second_over_first) - d_rho), rho
    )


class _TTargets(Targets):
    """`Targets` for the t copula with `df` degrees of freedom, whose thresholds are t quantiles."""

    def __init__(self, matrix: Any, df: Any) -> None:
        super().__init__(matrix)
        limits, thresholds = _t_quantiles(namespace(matrix).diagonal(matrix), df)
        self.thresholds = thresholds[:, None]
        self._df = df
        self._t_limits = [field[side] for side in self._pairs for field in limits]

    def implied(self) -> Any:
        """Solve each pair, starting from the Gaussian's correlation.

        That is NaN, -1 or 1 for the same targets as the t's, and `solve` keeps such a start.
        """
        xp, (family,) = namespace(self._matrix), self.families()
        with np.errstate(divide="ignore"):
            start = xp.arctanh(super().implied())
        atanh_rho, _ = solve(replace(family, start=start))
        return xp.tanh(atanh_rho)

    def _terms(self, log_target: Any, atanh_rho: Any) -> RowDerivatives:
        return _t_terms(log_target, atanh_rho, self._df, *self._t_limits)


def make_targets(matrix: Any, df: Any) -> Targets:
    """Return the targets of a t copula, or of the Gaussian if `df` is None."""
    return Targets(matrix) if df is None else _TTargets(matrix, df)
