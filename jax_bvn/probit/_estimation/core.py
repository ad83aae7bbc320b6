"""The fit that `probit.fit` and `probit.fit_arrays` share: from a whitened model to estimates and a status.

It knows no labels and raises no warnings. It runs on the host if the model holds NumPy arrays, and traced if
it holds JAX arrays.

With H the Hessian of the total log-likelihood, and s and w a row's score and weight, the covariances are:

    nonrobust   (-H)⁻¹
    opg         (Σ w s sᵀ)⁻¹
    robust      H⁻¹ (Σ w s sᵀ) H⁻¹, in which a sampling weight enters squared
    cluster     H⁻¹ (Σ S Sᵀ) H⁻¹ G/(G - 1), where S is Σ w s over one of the G clusters

As in gretl, only clustering has a small-sample factor.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jax_bvn._fitting.newton import Iterate, Maximum, Status
from jax_bvn._numerics.eager import namespace
from jax_bvn.probit._estimation.diagnosis import Failure, diagnose
from jax_bvn.probit._estimation.search import no_progress, search_on_host, search_traced
from jax_bvn.probit._likelihood.model import Model
from jax_bvn.probit._likelihood.multivariate import MultivariateModel
from jax_bvn.probit._likelihood.rows import UNSEEN

AnyModel = Model | MultivariateModel
COV_TYPES = "nonrobust", "opg", "robust", "cluster"


class CovarianceSpec(NamedTuple):
    """Which covariance to estimate, and the values for each row that it needs."""

    cov_type: str
    sample_weights: Any = None  # The factor of the model's weights that is not a count.
    groups: Any = None  # Each row's cluster, numbered from 0.

    def take(self, rows: np.ndarray) -> "CovarianceSpec":
        return CovarianceSpec(self.cov_type, *(None if v is None else v[rows] for v in self[1:]))


class ProbitEstimates(NamedTuple):
    """Estimates in the units of the data. The last parameters are atanh(rho), for each correlation."""

    params: Any
    covariance: Any  # NaN unless the search converged.
    llf: Any


class ProbitFit(NamedTuple):
    estimates: ProbitEstimates
    maximum: Maximum  # The search's status and steps, and its last point in whitened parameters.
    failure: Failure | None  # Why it did not converge, if a cause was asked for.


def fit_model(
    model: Model,
    transform: Any,
    covariance_spec: CovarianceSpec,
    maxiter: int,
    *,
    is_recursive: Any,
    is_valid: Any = True,
    advance: Callable[..., None] = no_progress,
    build_original: Callable[[], Model] | None = None,
) -> ProbitFit:
    """Maximise the likelihood of a whitened `model`, whose parameters `transform` takes to the data's units.

    `is_recursive` tells whether one outcome is a regressor of the other.

    `is_valid` is for traced code, which cannot raise on bad data: if False, the status is `INVALID`.

    The last two arguments are for the host. `advance` ticks a progress bar. `build_original` returns the
    model before whitening, and is called only to find the cause of a failure.
    """
    may_have_several_peaks = model.kind == "selection" or is_recursive
    if namespace(model.weights) is np:
        # `fit_multivariate` keeps rows that lack an outcome, and those can make it a selection model too.
        may_have_several_peaks |= any((equation.outcome == UNSEEN).any() for equation in model.equations)
        maximum = search_on_host(model, maxiter, advance, scan_profile=may_have_several_peaks)
    else:
        maximum = search_traced(model, maxiter, may_have_several_peaks, is_valid)
    converged = maximum.status == Status.CONVERGED.value
    estimates = estimates_at(model, transform, maximum.point, covariance_spec, converged)
    if build_original is None or converged:
        return ProbitFit(estimates, maximum, None)
    failure = diagnose(build_original(), model, transform, maximum, maximum.point.params)
    return ProbitFit(estimates, maximum, failure)


def estimates_at(
    model: AnyModel, transform: Any, point: Iterate, covariance_spec: CovarianceSpec, converged: Any
) -> ProbitEstimates:
    """Return the estimates at a point of the whitened model."""
    xp = namespace(model.weights)
    if xp is np and not converged:  # The Hessian may be singular, and NumPy would raise.
        covariance = np.full_like(transform, np.nan)
    else:
        covariance = transform @ _covariance(model, point, covariance_spec) @ transform.T
        covariance = xp.where(converged, covariance, xp.nan)
    return ProbitEstimates(transform @ point.params, covariance, point.value * model.weights.sum())


def covariance_in_rho(covariance: Any, atanh_rho: Any) -> Any:
    """Convert the last rows and columns of a covariance from atanh(rho) to rho, by the delta method."""
    xp = namespace(covariance)
    atanh_rho = xp.atleast_1d(atanh_rho)
    derivatives = xp.concatenate(
        [xp.ones(len(covariance) - len(atanh_rho), covariance.dtype), xp.cosh(atanh_rho) ** -2]
    )
    return covariance * xp.outer(derivatives, derivatives)


def _covariance(model: AnyModel, point: Iterate, spec: CovarianceSpec) -> Any:
    """Return the covariance of the whitened parameters at a maximum."""
    xp = namespace(point)
    if spec.cov_type == "opg":
        return xp.linalg.inv(_outer_products(model, point.params, model.weights))
    # `point` holds the Hessian of the mean log-likelihood.
    bread = xp.linalg.inv(-point.hessian) / model.weights.sum()
    if spec.cov_type == "nonrobust":
        return bread
    if spec.cov_type == "cluster":
        return bread @ _cluster_products(model, point.params, spec.groups) @ bread
    weights = model.weights if spec.sample_weights is None else model.weights * spec.sample_weights
    return bread @ _outer_products(model, point.params, weights) @ bread


def _outer_products(model: AnyModel, params: Any, weights: Any) -> Any:
    """Return Σ w s sᵀ over the rows."""
    scores = ((rows, part.scores(params)) for rows, part in model.parts())
    return sum((score * weights[None, rows]) @ score.T for rows, score in scores)


def _cluster_products(model: AnyModel, params: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Return Σ S Sᵀ G/(G - 1) over the clusters. It runs only on the host."""
    n_groups = groups.max() + 1
    totals = np.zeros((len(params), n_groups))
    for rows, part in model.parts():
        for total, score in zip(totals, part.scores(params) * part.weights, strict=True):
            np.add.at(total, groups[rows], score)
    return totals @ totals.T * (n_groups / (n_groups - 1))
