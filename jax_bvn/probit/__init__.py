"""Bivariate and multivariate probit models by maximum likelihood.

`fit` and `fit_multivariate` take formulas and a data frame, and need the extra `fit`. `fit_arrays` and the
log-likelihood functions are pure JAX.
"""

from jax_bvn._fitting.newton import Status
from jax_bvn._messages import (
    BoundaryWarning,
    ConvergenceWarning,
    DataWarning,
    FitWarning,
    SeparationWarning,
    SingularHessianWarning,
)
from jax_bvn.probit._fit import fit, fit_multivariate
from jax_bvn.probit._fit_arrays import ArrayResult, fit_arrays
from jax_bvn.probit._likelihood.loglik import (
    binary_loglik,
    multivariate_loglik,
    ordered_loglik,
    partial_loglik,
    selection_loglik,
)
from jax_bvn.probit._results.multivariate import MultivariateResult
from jax_bvn.probit._results.result import Result

__all__ = [
    "ArrayResult",
    "BoundaryWarning",
    "ConvergenceWarning",
    "DataWarning",
    "FitWarning",
    "MultivariateResult",
    "Result",
    "SeparationWarning",
    "SingularHessianWarning",
    "Status",
    "binary_loglik",
    "fit",
    "fit_arrays",
    "fit_multivariate",
    "multivariate_loglik",
    "ordered_loglik",
    "partial_loglik",
    "selection_loglik",
]
