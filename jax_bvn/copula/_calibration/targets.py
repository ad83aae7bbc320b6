"""Joint probabilities as the target of a calibration."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtri

from jax_bvn._bivariate.cdf import logcdf_and_slopes
from jax_bvn._data.matrices import read_symmetric
from jax_bvn._fitting.host import at_any_length
from jax_bvn._messages.alerts import listing
from jax_bvn.copula._functions.implied import implied_rho

_implied_rho = at_any_length(implied_rho)


@at_any_length
def _closeness(x: Array, y: Array, log_target: Array, atanh_rho: Array) -> tuple[Array, Array]:
    """Compare logs, so that a rare joint event counts as much as a common one. Return the slope too."""
    rho = jnp.tanh(atanh_rho)
    log, (_, _, slope) = logcdf_and_slopes(x, y, rho)
    return -((log - log_target) ** 2), 2 * (log_target - log) * slope * (1 - rho) * (1 + rho)


class Targets:
    """Pairs with their limits on the normal scale and the log of their joint probability."""

    def __init__(self, first: np.ndarray, second: np.ndarray, *arguments: np.ndarray) -> None:
        self.first, self.second, self.nobs, self._arguments = first, second, np.ones(len(first)), arguments

    def derivatives(self, atanh_rho: np.ndarray, active: np.ndarray) -> np.ndarray:
        return np.array(_closeness(*self._arguments, atanh_rho))


def read_targets(targets: Any) -> tuple[np.ndarray, tuple[Any, ...] | None]:
    # Joint probabilities are often differences of larger ones, so they carry the rounding of those.
    return read_symmetric(targets, "targets", 1e-15, "Pass raw data as frame, not as targets.")


def target_terms(targets: np.ndarray, names: Sequence[Any]) -> tuple[Targets, np.ndarray]:
    """Return the objective, and the matrix of the correlations that match each target on its own."""
    marginals = np.diagonal(targets)
    if bad := [name for name, p in zip(names, marginals, strict=True) if not 0 < p < 1]:
        raise ValueError(
            "The diagonal of targets holds the marginal probabilities, strictly between 0 and 1. Correct "
            f"those of {listing(bad)}. Divide counts by their total. Pass correlations to "
            "nearest_correlation."
        )
    first, second = np.nonzero(np.triu(~np.isnan(targets), 1))
    if lonely := [
        name for position, name in enumerate(names) if position not in first and position not in second
    ]:
        raise ValueError(
            f"There is no target for any pair with {listing(lonely)}. Give one, or drop the variable."
        )
    x, y, joint = ndtri(marginals[first]), ndtri(marginals[second]), targets[first, second]
    implied = _implied_rho(x, y, joint)
    if (impossible := np.isnan(implied) | (joint <= 0)).any():
        pairs = ((names[i], names[j]) for i, j in zip(first[impossible], second[impossible], strict=True))
        raise ValueError(
            f"The targets of {listing(pairs)} are 0 or outside the Fréchet bounds max(p + q - 1, 0) and "
            "min(p, q) of their marginals. Correct them, or set them to NaN. A target is P(both events), "
            "which is their covariance plus p·q."
        )
    pairwise = np.where(np.eye(len(targets), dtype=bool), 1, np.nan)
    pairwise[first, second] = pairwise[second, first] = implied
    return Targets(first, second, x, y, np.log(joint)), pairwise
