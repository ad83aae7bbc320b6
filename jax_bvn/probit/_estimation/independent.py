"""The fit with all correlations 0, which is a separate probit for each binary outcome. It runs in NumPy.

A row adds log Φ(m) to its equation, where m = s·η and s is the sign of the outcome. With h = φ(m)/Φ(m), the
derivatives of that in η are s·h and -h·(m + h). It is concave, so any start will do. It has a maximum unless
the regressors separate the outcome, and then the multivariate likelihood has none either.
"""

import numpy as np
import scipy.linalg
from scipy.special import log_ndtr

from jax_bvn._fitting.linear_indices import index_values
from jax_bvn._fitting.newton import MAXITER, Iterate, Maximum, maximise
from jax_bvn._univariate.normal import log_pdf
from jax_bvn.probit._likelihood.model import Model


def fit_independent(model: Model) -> Maximum:
    """Return the maximum. Its parameters end in a 0 for each correlation."""
    weights, fixed = model.weights / model.weights.sum(), model.correlation_count

    def objective(params: np.ndarray) -> Iterate:
        logs, residuals, information = _row_terms(model, params)
        designs = [equation.design for equation in model.equations]
        gradients = [x @ (weights * residual) for x, residual in zip(designs, residuals, strict=True)]
        blocks = [(x * weights * info) @ x.T for x, info in zip(designs, information, strict=True)]
        # The block of -I keeps the correlations where they are.
        hessian = -scipy.linalg.block_diag(*blocks, np.eye(fixed))
        return Iterate(params, (logs @ weights).sum(), np.concatenate([*gradients, np.zeros(fixed)]), hessian)

    return maximise(objective, np.zeros(sum(e.size for e in model.equations) + fixed), MAXITER)


def rough_correlations(model: Model, params: np.ndarray) -> np.ndarray:
    """Return a positive definite estimate of the correlations, from the `params` of `fit_independent`.

    At 0, a row's score in a correlation is the product of two generalised residuals s·h. So this takes one
    step of Fisher scoring in each atanh(ρ), and then moves the matrix well inside the valid ones.
    """
    _, residuals, information = _row_terms(model, params)
    totals = (information * model.weights) @ information.T
    corr = np.tanh((residuals * model.weights) @ residuals.T / np.maximum(totals, np.finfo(float).tiny))
    np.fill_diagonal(corr, 1)
    shrinkage = max(0.2 - np.linalg.eigvalsh(corr)[0], 0)
    return (corr + shrinkage * np.eye(len(corr))) / (1 + shrinkage)


def _row_terms(model: Model, params: np.ndarray) -> np.ndarray:
    """Return log Φ(m), s·h and h·(m + h), with shape (3, equations, rows). A missing outcome gets 0."""
    signs = np.array([equation.signs for equation in model.equations])
    margins = signs * index_values(model.indices(), params)
    logs = log_ndtr(margins)
    hazards = np.exp(log_pdf(margins) - logs)
    return np.array([logs, signs * hazards, hazards * (margins + hazards)]) * abs(signs)
