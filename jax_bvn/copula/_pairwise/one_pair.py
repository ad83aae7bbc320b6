"""The result of a family that has one pair."""

import numpy as np

from jax_bvn.copula._pairwise.failures import warn_of_failures
from jax_bvn.copula._pairwise.solver import Family, solve, standard_errors
from jax_bvn.copula._reading import Variables
from jax_bvn.copula._results import PairResult, counted


def estimate_pair(
    family: Family, variables: Variables, method: str, thresholds: tuple[tuple[float, ...], ...] = ()
) -> PairResult:
    estimates = _, _, atanh_rho, converged = solve(family)
    warn_of_failures(estimates, variables.labels)
    return PairResult(
        rho=float(np.tanh(atanh_rho[0])),
        se=float(standard_errors(family, atanh_rho, converged)[0]),
        converged=bool(converged[0]),
        nobs=counted(family.nobs).item(),
        llf=float(family.derivatives(atanh_rho, converged)[0, 0]) if converged[0] else np.nan,
        thresholds=thresholds,
        levels=tuple(levels for levels in variables.levels if levels is not None),
        names=tuple(variables.labels),
        _method=method,
        _sampled=variables.weights.sampled,
    )
