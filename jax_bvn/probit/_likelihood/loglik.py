"""The public log-likelihoods of one observation, for each kind of probit model.

Each equation has a latent variable η + e, with a linear predictor η and a standard normal error e. The
errors have correlation ρ. With s = 2y - 1, the probability of an observation is:

    binary        Φ₂(s₁η₁, s₂η₂; s₁s₂ρ)
    selection     as binary where y₁ = 1, and Φ(-η₁) where y₁ = 0
    partial       Φ₂(η₁, η₂; ρ) where y = 1, and its complement where y = 0
    ordered       that of the rectangle cuts[y - 1] - η < e ≤ cuts[y] - η
    multivariate  Φ_d(sη; ssᵀ∘corr)

The fits use the kernels of `rows.py` instead, which return two orders of derivatives at once.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_bvn._functions import log_rectangle, logcdf
from jax_bvn._multivariate import dispatch
from jax_bvn._multivariate.arguments import as_dtype, as_vectors, read_standard, with_rank
from jax_bvn._multivariate.box import Box, unit_or_nan
from jax_bvn._multivariate.options import Options, read_options
from jax_bvn._numerics.arrays import ArrayLike, as_operand, elementwise, float_dtype, promote, select
from jax_bvn._numerics.batches import with_auto_sharding
from jax_bvn._numerics.eager import by_rows, on_host
from jax_bvn._univariate.normal import log_ndtr


def sign_of(outcome: Array) -> Array:
    """Return 1 for a success, -1 for a failure and NaN for anything else."""
    return jnp.where((outcome == 0) | (outcome == 1), 2 * outcome - 1, jnp.nan)


@elementwise
def _binary(eta1: Array, eta2: Array, y1: Array, y2: Array, rho: Array) -> Array:
    sign1, sign2 = sign_of(y1), sign_of(y2)
    return logcdf(sign1 * eta1, sign2 * eta2, sign1 * sign2 * rho)


@elementwise
def _selection(eta1: Array, eta2: Array, y1: Array, y2: Array, rho: Array) -> Array:
    # An unselected row gets a second outcome that is certain, which leaves the margin of the first.
    return _binary(eta1, jnp.where(y1 == 0, jnp.inf, eta2), y1, jnp.where(y1 == 0, 1, y2), rho)


@elementwise
def _partial(eta1: Array, eta2: Array, y: Array, rho: Array) -> Array:
    # To avoid cancellation, 1 - Φ₂ is the sum of P(the first fails) and P(the first succeeds and the second
    # fails). `first` and `second` are their logs. Where y is 1, `second` is log Φ₂ and stands alone.
    second = _binary(eta1, eta2, 1, y, rho)
    first = log_ndtr(-eta1)
    only_second = (y == 1) | (first == -jnp.inf)
    first = jnp.where(only_second, 0, first)
    # JAX workaround (0.10 to 0.12): inside a `scan`, `jnp.logaddexp` loses its custom JVP, and its second
    # derivative is then wrong where the two terms are equal. So it is written out.
    larger, smaller = select(first > second, (first, second), (second, first))
    return jnp.where(only_second, second, larger + jnp.log1p(jnp.exp(smaller - larger)))


def _error_limits(eta: Array, y: Array, cuts: Array) -> list[Array]:
    """Return the lower and upper limits of the error that put the outcome at level `y`, or NaN if invalid."""
    cuts = cuts.ravel()
    edges = jnp.pad(cuts, 1, constant_values=(-jnp.inf, jnp.inf))
    valid = (y == jnp.round(y)) & (y >= 0) & (y <= len(cuts)) & (jnp.diff(cuts) >= 0).all()
    level = jnp.where(valid, y, 0).astype("int32")
    # An infinite edge stays as it is, so that an infinite predictor does not give inf - inf.
    return [
        jnp.where(valid, edge - jnp.where(jnp.isinf(edge) & ~jnp.isnan(eta), 0, eta), jnp.nan)
        for edge in (edges[level], edges[level + 1])
    ]


@jax.jit
def _ordered(rows: tuple[Array, ...], cuts1: Array, cuts2: Array) -> Array:
    """Compute `ordered_loglik`. `rows` is (eta1, eta2, y1, y2, rho)."""
    dtype = float_dtype(*rows, cuts1, cuts2)
    eta1, eta2, y1, y2, rho = promote(*(jnp.asarray(value, dtype) for value in rows))
    (x_lower, x_upper), (y_lower, y_upper) = (
        with_auto_sharding(_error_limits, eta.ndim, eta, y, with_rank(cuts.astype(dtype), eta.ndim + 1))
        for eta, y, cuts in ((eta1, y1, cuts1), (eta2, y2, cuts2))
    )
    return log_rectangle(x_lower, x_upper, y_lower, y_upper, rho)


@jax.jit
def _orthant(eta: Array, y: Array, corr: Array) -> Box:
    """Return the orthant of errors that gives the outcomes `y`, which are on the last axis.

    A failure flips the sign of its limit and of its correlations. A missing outcome has no limit.
    """
    is_missing = jnp.isnan(y)
    signs = sign_of(jnp.where(is_missing, 1, y))
    upper = jnp.where(is_missing, jnp.inf, signs * eta)
    return Box(None, upper, unit_or_nan(corr) * (signs[..., :, None] * signs[..., None, :]))


def _multivariate(
    options: Options, dtype: np.dtype, eta: Array, y: Array, corr: Array, key: Array | None
) -> Array:
    """Compute `multivariate_loglik`, traced or on the host."""
    eta, y = (as_vectors(part, corr.shape[-1], dtype) for part in (eta, y))
    # The number of batch axes, which all three arguments are given.
    rank = len(jnp.broadcast_shapes(eta.shape[:-1], y.shape[:-1], corr.shape[:-2]))
    rows = with_rank(eta, rank + 1), with_rank(y, rank + 1), with_rank(as_dtype(corr, dtype), rank + 2)
    return dispatch.mass(True, options, by_rows(_orthant, rank, *rows), key)


def binary_loglik(eta1: ArrayLike, eta2: ArrayLike, y1: ArrayLike, y2: ArrayLike, rho: ArrayLike) -> Array:
    """Return log P(y1, y2), where each outcome is 1 if its predictor plus its error is positive.

    Parameters
    ----------
    eta1, eta2 : array_like
        Linear predictors. In a recursive model, one includes the other equation's outcome.
    y1, y2 : array_like
        Outcomes, as 0 and 1 or as booleans. Any other value gives NaN.
    rho : array_like
        Correlation of the two standard normal errors.

    Returns
    -------
    Array
        One value for each element of the broadcast arguments.

    Notes
    -----
    Like those of the other bivariate kinds, it follows the dtype of its input, stays accurate in the tails,
    and has derivatives of any order.

    Examples
    --------
    >>> from jax_bvn import probit
    >>> print(f"{probit.binary_loglik(0.0, 0.0, 1, 1, 0.5):.4f}")  # log(1/3)
    -1.0986
    """
    return _binary(eta1, eta2, y1, y2, rho)


def selection_loglik(eta1: ArrayLike, eta2: ArrayLike, y1: ArrayLike, y2: ArrayLike, rho: ArrayLike) -> Array:
    """Return the log-likelihood of a probit with sample selection: `y2` is seen only where `y1` is 1.

    The arguments are those of `binary_loglik`. Where `y1` is 0, `y2` and `eta2` are ignored and may be NaN.

    Examples
    --------
    >>> from jax_bvn import probit
    >>> print(f"{probit.selection_loglik(0.0, 0.3, 0, float('nan'), 0.5):.4f}")  # log(1/2)
    -0.6931
    """
    return _selection(eta1, eta2, y1, y2, rho)


def partial_loglik(eta1: ArrayLike, eta2: ArrayLike, y: ArrayLike, rho: ArrayLike) -> Array:
    """Return the log-likelihood of Poirier's model, in which only the product `y` = y1·y2 is seen.

    The arguments are otherwise those of `binary_loglik`.

    Examples
    --------
    >>> from jax_bvn import probit
    >>> print(f"{probit.partial_loglik(0.0, 0.0, 0, 0.5):.4f}")  # log(2/3)
    -0.4055
    """
    return _partial(eta1, eta2, y, rho)


def ordered_loglik(
    eta1: ArrayLike,
    eta2: ArrayLike,
    y1: ArrayLike,
    y2: ArrayLike,
    rho: ArrayLike,
    cuts1: ArrayLike,
    cuts2: ArrayLike,
) -> Array:
    """Return log P(y1, y2), where an outcome is j if cuts[j - 1] < predictor + error ≤ cuts[j].

    Parameters
    ----------
    eta1, eta2 : array_like
        Linear predictors, with no intercept.
    y1, y2 : array_like
        Levels, counted from 0. A value that is not a level gives NaN.
    rho : array_like
        Correlation of the two standard normal errors.
    cuts1, cuts2 : array_like
        Vectors of cut points, one shorter than the number of levels. A decreasing pair gives NaN.

    Examples
    --------
    >>> from jax_bvn import probit
    >>> print(f"{probit.ordered_loglik(0.0, 0.0, 1, 0, 0.0, [-1.0, 1.0], [0.0]):.4f}")  # log(0.6827/2)
    -1.0749
    """
    cuts = [as_operand(cuts1), as_operand(cuts2)]
    if shapes := [jnp.shape(vector) for vector in cuts if jnp.ndim(vector) != 1]:
        raise ValueError(f"Cut points must be a vector, but have shape {shapes[0]}. Use vmap for a batch.")
    return _ordered(tuple(map(as_operand, (eta1, eta2, y1, y2, rho))), *cuts)


def multivariate_loglik(
    eta: ArrayLike,
    y: ArrayLike,
    corr: ArrayLike,
    *,
    method: str | None = None,
    points: int | None = None,
    key: Array | None = None,
) -> Array:
    """Return log P(y) for d binary outcomes, each of which is 1 if its predictor plus its error is positive.

    The accuracy is that of `multivariate_normal.logcdf` in d dimensions. Leading axes broadcast.

    Parameters
    ----------
    eta : array_like, shape (..., d)
        Linear predictors. That of a missing outcome is ignored, and may be NaN.
    y : array_like, shape (..., d)
        Outcomes, as 0 and 1 or as booleans, with NaN for a missing one. Any other value gives NaN.
    corr : array_like, shape (..., d, d)
        Correlations of the standard normal errors. The result is NaN unless the diagonal is 1.
    method, points, key
        As in `multivariate_normal.cdf`. From five outcomes on, a fit to many rows wants `method="ghk"`.

    Examples
    --------
    >>> from jax_bvn import probit
    >>> y = [[1, 1], [0, float("nan")]]
    >>> print(jnp.exp(probit.multivariate_loglik([0, 0], y, [[1, 0.5], [0.5, 1]])).round(3))
    [0.333 0.5  ]
    """
    given, (options, key) = read_standard(corr, eta=eta, y=y), read_options(points, key, {}, method)
    # Outcomes often come as float64, for the sake of NaN, and must not set the precision.
    dtype = float_dtype(given["eta"], given["corr"])
    return on_host(partial(_multivariate, options, dtype), given["eta"], given["y"], given["corr"], key)
