"""`probit.fit_arrays`: the traced shell around `core.fit_model`, which adds derivatives in the data.

The search runs on constants. The estimates solve score(θ, data) = 0, so the implicit function theorem gives
their derivatives: dθ = (-H)⁻¹ d(score), with H the Hessian. See `_fitting/traced.py`.
"""

from functools import partial
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jax_bvn._fitting.backend import only_if
from jax_bvn._fitting.newton import Status
from jax_bvn._fitting.traced import (
    Arrays,
    follow_root,
    reduce_array_result,
    run_jitted_fit,
    with_derivatives_of,
)
from jax_bvn._messages import check_choice, check_count
from jax_bvn._numerics.arrays import ArrayLike, as_operand
from jax_bvn.probit._estimation.core import (
    COV_TYPES,
    CovarianceSpec,
    ProbitEstimates,
    covariance_in_rho,
    estimates_at,
    fit_model,
)
from jax_bvn.probit._estimation.read_arrays import (
    ProbitSpec,
    check_levels,
    masked_model,
    read_arrays,
    without_overflowing_rows,
)
from jax_bvn.probit._estimation.whitening import to_original, whitened_model
from jax_bvn.probit._likelihood.model import KINDS, Kind


class ArrayResult(NamedTuple):
    """What `fit_arrays` returns.

    Attributes
    ----------
    params : Array
        The first equation's coefficients and then its cut points, followed by the second equation's.
    rho : Array
        Correlation of the errors.
    bse, rho_se : Array
        Standard errors. NaN unless the fit converged.
    cov : Array
        Covariance of `params` and, in the last row and column, `rho`. NaN unless the fit converged.
    llf : Array
        Log-likelihood.
    converged : Array
        Whether `status` is `Status.CONVERGED`.
    status : Array
        A `Status`, as an integer.
    iterations : Array
        Steps tried.
    """

    params: Array
    rho: Array
    bse: Array
    rho_se: Array
    cov: Array
    llf: Array
    converged: Array
    status: Array
    iterations: Array

    def __reduce__(self) -> tuple[Any, ...]:
        return reduce_array_result("jax_bvn.probit.ArrayResult", self)


def fit_arrays(
    x1: ArrayLike,
    x2: ArrayLike,
    y1: ArrayLike,
    y2: ArrayLike | None = None,
    *,
    kind: Kind = "binary",
    levels: tuple[int, int] | None = None,
    weights: ArrayLike | None = None,
    offsets: tuple[ArrayLike | None, ArrayLike | None] = (None, None),
    cov_type: Literal["nonrobust", "opg", "robust"] = "nonrobust",
    maxiter: int = 100,
) -> ArrayResult:
    """Fit a bivariate probit to arrays, in their own precision, under `jit`, `vmap` and `grad`.

    Every estimate is differentiable in `x1`, `x2`, `weights` and `offsets`, by the implicit function theorem.

    Parameters
    ----------
    x1, x2 : array_like
        Design matrices, with shapes (n, k1) and (n, k2). Include a column of ones, except for "ordered".
    y1, y2 : array_like
        Outcomes with shape (n,), counting levels from 0. "partial" takes only `y1`. For "selection", `y2`
        and `x2` are ignored where `y1` is 0.
    kind : {"binary", "selection", "partial", "ordered"}
        The model, as in `fit`.
    levels : tuple of two ints
        For "ordered", the number of levels of each outcome.
    weights : array_like, optional
        Frequency weights. A row of weight 0 is ignored whatever it holds, so data sets of several lengths
        can be padded into one batch. The derivative in its weight is its influence, or 0 if it holds bad
        values.
    offsets : pair of array_like or None
        Added to each equation's linear predictor.
    cov_type : {"nonrobust", "opg", "robust"}
        How the covariance is estimated, as in `fit`.
    maxiter : int
        The most steps in each run of Newton's method.

    Returns
    -------
    ArrayResult
        Bad values in the data raise nothing: they give `Status.INVALID` and NaN. A fit that did not converge
        has NaN derivatives.

    Notes
    -----
    Where `fit` warns, the status is `FLAT` for separation and for parameters that are not identified,
    `BOUNDARY` if rho runs to -1 or 1, and `NOT_CONVERGED` if the steps ran out. Where it raises, as for
    collinear regressors, negative weights or a level that is unknown or absent, the status is `INVALID`.

    "partial" needs float64 to tell a weakly identified model from a flat one.

    Examples
    --------
    >>> import jax.numpy as jnp
    >>> from jax_bvn import probit
    >>> ones = jnp.ones((4, 1))
    >>> result = probit.fit_arrays(ones, ones, [0, 0, 1, 1], [0, 1, 0, 1], weights=[20, 10, 10, 20])
    >>> print(result.converged, f"{result.rho:.4f}")
    True 0.5000
    """
    check_choice("kind", kind, KINDS)
    check_choice("cov_type", cov_type, [name for name in COV_TYPES if name != "cluster"])
    check_count("maxiter", maxiter)
    if (y2 is None) != (kind == "partial"):
        raise ValueError(
            "kind='partial' takes the one observed outcome, y1. Every other kind takes y1 and y2."
        )
    if (levels is None) == (kind == "ordered") or (
        levels is not None and (len(levels) != 2 or min(levels) < 2)
    ):
        raise ValueError("kind='ordered', and no other, takes levels=(m1, m2): two or more for each outcome.")
    vectors = {"y1": y1, "y2": y1 if y2 is None else y2, "weights": weights}
    vectors["offsets[0]"], vectors["offsets[1]"] = offsets
    arrays = {
        name: as_operand(value)
        for name, value in {"x1": x1, "x2": x2, **vectors}.items()
        if value is not None
    }
    for name, shape in ((name, jnp.shape(array)) for name, array in arrays.items()):
        if len(shape) != (1 if name in vectors else 2) or shape[0] != len(arrays["x1"]):
            wanted = "(n,)" if name in vectors else "(n, k)"
            raise ValueError(
                f"{name} must have shape {wanted}, with n the same throughout, but has shape {shape}. "
                "Use vmap for a batch."
            )
    cuts = (0, 0) if levels is None else (int(levels[0]) - 1, int(levels[1]) - 1)
    return run_jitted_fit(_traced_fit, (ProbitSpec(kind, cuts), cov_type, maxiter), arrays)


def _traced_fit(spec: ProbitSpec, cov_type: str, maxiter: int, arrays: Arrays) -> ArrayResult:
    """Fit to the arrays as constants, and then attach the derivatives of the estimates."""
    model, inverse_factors, is_recursive, is_valid = read_arrays(spec, lax.stop_gradient(arrays))
    transform = to_original(model, inverse_factors)
    estimates, (point, status, steps), _ = fit_model(
        model, transform, CovarianceSpec(cov_type), maxiter, is_recursive=is_recursive, is_valid=is_valid
    )
    converged = status == Status.CONVERGED.value
    fields = with_derivatives_of(
        partial(_differentiable_fields, spec, cov_type),
        _result_fields(estimates),
        ~converged,
        arrays,
        (point.params, inverse_factors),
    )
    return ArrayResult._make([*fields, converged, status, steps])


def _result_fields(estimates: ProbitEstimates) -> list[Array]:
    """Return the fields of `ArrayResult` from `params` to `llf`."""
    params, atanh_rho = estimates.params[:-1], estimates.params[-1]
    cov = covariance_in_rho(estimates.covariance, atanh_rho)
    errors = jnp.sqrt(jnp.diagonal(cov))
    return [params, jnp.tanh(atanh_rho), errors[:-1], errors[-1], cov, estimates.llf]


def _differentiable_fields(
    spec: ProbitSpec, cov_type: str, arrays: Arrays, solution: tuple[Array, list[Array]]
) -> list[Array]:
    """Recompute `_result_fields` as a differentiable function of `arrays`, without searching again.

    `solution` is the search's whitened parameters and its whitening. The estimates do not depend on which
    whitening is used, so it stays constant.
    """
    params, inverse_factors = solution
    kept, _ = check_levels(spec, arrays)
    if "weights" in arrays:
        weights = arrays["weights"]
        narrow = partial(without_overflowing_rows, spec, arrays, params, inverse_factors)
        kept = only_if(jnp, (weights == 0).any(), narrow, kept | (weights > 0))

    # `follow_root` may call this in another trace, so it takes every array as an argument.
    def score_and_hessian(params: Array, data: tuple[Arrays, Array, list[Array]]) -> tuple[Array, Array]:
        arrays, kept, inverse_factors = data
        _, score, hessian = whitened_model(masked_model(spec, arrays, kept), inverse_factors).sums(params)
        return score, hessian

    def params_tangent(hessian: Array, score_tangent: Array) -> Array:
        return jnp.linalg.inv(-hessian) @ score_tangent

    params = follow_root(score_and_hessian, params_tangent, params, (arrays, kept, inverse_factors))
    model = whitened_model(masked_model(spec, arrays, kept), inverse_factors)
    transform = to_original(model, inverse_factors)
    return _result_fields(
        estimates_at(model, transform, model.objective(params), CovarianceSpec(cov_type), converged=True)
    )
