"""The covariance of the estimates, with gretl's conventions: only clustering has a small-sample factor."""

from typing import Any

import numpy as np

from jax_bvn._fitting.newton import Iterate
from jax_bvn._numerics.eager import namespace
from jax_bvn.probit._likelihood.model import Model

COV_TYPES = "nonrobust", "opg", "robust", "cluster"


def covariance(model: Model, point: Iterate, cov_type: str, sampling: Any = None, groups: Any = None) -> Any:
    """Return the covariance at a maximum.

    `sampling` is the factor of `model.weights` that is not a count. It enters the sandwich squared.
    """
    xp = namespace(point)
    if cov_type == "opg":
        return xp.linalg.inv(_outer_products(model, point.params, model.weights))
    bread = xp.linalg.inv(-point.hessian) / model.weights.sum()
    if cov_type == "nonrobust":
        return bread
    if cov_type == "cluster":
        return bread @ _cluster_products(model, point.params, groups) @ bread
    weights = model.weights if sampling is None else model.weights * sampling
    return bread @ _outer_products(model, point.params, weights) @ bread


def in_rho(cov: Any, atanh_rho: Any) -> Any:
    """Move the last row and column of a covariance from the scale of atanh(rho) to that of rho."""
    xp = namespace(cov)
    rate = xp.concatenate([xp.ones(len(cov) - 1, cov.dtype), xp.cosh(atanh_rho)[None] ** -2])
    return cov * xp.outer(rate, rate)


def _outer_products(model: Model, params: Any, weights: Any) -> Any:
    scores = ((rows, part.scores(params)) for rows, part in model.parts())
    return sum((score * weights[None, rows]) @ score.T for rows, score in scores)


def _cluster_products(model: Model, params: np.ndarray, groups: np.ndarray) -> np.ndarray:
    count = groups.max() + 1
    totals = np.zeros((len(params), count))
    for rows, part in model.parts():
        for total, score in zip(totals, part.scores(params) * part.weights, strict=True):
            np.add.at(total, groups[rows], score)
    return totals @ totals.T * (count / (count - 1))
