"""Joint probabilities as the target of a t copula with given degrees of freedom."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_bvn._fitting.host import chunked_kernel
from jax_bvn._fitting.linear_indices import RowDerivatives
from jax_bvn._numerics.eager import namespace
from jax_bvn._numerics.jets import value_and_derivative
from jax_bvn._numerics.xla_workarounds import materialise
from jax_bvn._student.limits import ScaledFloat, inverse
from jax_bvn._student.orthant import log_derivative_in_rho, log_orthant, over_mass
from jax_bvn._student.quantile import quantile
from jax_bvn.copula._calibration.targets import Targets, closeness
from jax_bvn.copula._pairwise.solver import solve

_in_short_chunks = partial(chunked_kernel, chunk=256)


@_in_short_chunks
def _quantiles(marginals: Array, df: Array) -> tuple[ScaledFloat, Array]:
    limits = quantile(marginals, inverse(df)[None])
    return limits, limits.number()


@_in_short_chunks
def _closeness(log_target: Array, atanh_rho: Array, df: Array, *limits: Array) -> RowDerivatives:
    x, y, rho, inverse_df = (
        ScaledFloat(*limits[:2]),
        ScaledFloat(*limits[2:]),
        jnp.tanh(atanh_rho),
        inverse(df)[None],
    )
    log = log_orthant(x, y, rho, inverse_df)
    log_slope, rate = value_and_derivative(lambda rho: log_derivative_in_rho(x, y, rho, inverse_df), rho)
    slope = materialise(over_mass(log_slope, log))
    return closeness(log - log_target, slope, slope * (materialise(rate) - slope), rho)


class TTargets(Targets):
    """`Targets` whose thresholds are t quantiles."""

    def __init__(self, matrix: Any, df: Any) -> None:
        super().__init__(matrix)
        limits, thresholds = _quantiles(namespace(matrix).diagonal(matrix), df)
        self.thresholds = thresholds[:, None]
        self._arguments = df, *(part[side] for side in self._where for part in limits)

    def implied(self) -> Any:
        """Start from the Gaussian's correlations, which are NaN, -1 and 1 for the same targets."""
        xp, (pairs,) = namespace(self._matrix), self.parts()
        with np.errstate(divide="ignore"):
            start = xp.arctanh(super().implied())
        return xp.tanh(solve(replace(pairs, start=start)).atanh_rho)

    def _terms(self, log_target: Any, atanh_rho: Any) -> RowDerivatives:
        return _closeness(log_target, atanh_rho, *self._arguments)
