"""The Gaussian and t copulas in d dimensions: the likelihood of partly observed rows, and draws.

The last axis holds the variables, and leading axes broadcast. `joint_logpdf` turns its limits into normal
scores, and hands them to `_multivariate/conditional/` or, for the t copula, to `student_rows.py`.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_bvn._messages import check_choice
from jax_bvn._multivariate.arguments import as_dtype, promoted, read_df, read_standard
from jax_bvn._multivariate.box import Box, unit_or_nan
from jax_bvn._multivariate.conditional.likelihood import log_likelihood, split_copula
from jax_bvn._multivariate.conditional.masks import Mask, missing_in, read_mask
from jax_bvn._multivariate.options import read_options
from jax_bvn._numerics.arrays import (
    ArrayLike,
    as_operand,
    elementwise,
    float_dtype,
    mesh_of,
    nan_unless,
    over_batch,
    promote,
    sample_shape,
)
from jax_bvn._numerics.eager import by_rows, on_host
from jax_bvn._numerics.linalg import cholesky_of, is_singular_factor, lower_triangular, pivoted_cholesky
from jax_bvn._numerics.logsumexp import log1mexp
from jax_bvn._numerics.rules import undefined_derivatives
from jax_bvn._numerics.xla_workarounds import materialise
from jax_bvn._student.scaled_float import ScaledFloat, to_inverse_df
from jax_bvn._univariate.normal import ndtr
from jax_bvn._univariate.quantile import LOG_HALF, normal_score, normal_score_of_log
from jax_bvn.copula._functions import student, student_rows
from jax_bvn.copula._functions.precision import elementwise_in_probabilities

# The support of a variable on each scale. One that is censored to all of it is missing.
_SUPPORT = {"uniform": (0, 1), "normal": (-np.inf, np.inf)}


@partial(elementwise_in_probabilities, positions=slice(None))
def _normal_score_or_nan(u: Array) -> Array:
    """Return Φ⁻¹(u), or outside [0, 1] a NaN whose derivative is 0.

    The lower limit of an exact variable is ignored. It may be anything, and must not bring NaN into the
    gradient.
    """
    is_valid = (u >= 0) & (u <= 1)
    return normal_score(jnp.where(is_valid, u, 0.5)) + nan_unless(is_valid, jnp.zeros_like(u))


def joint_logpdf(
    u: ArrayLike,
    corr: ArrayLike,
    u_lower: ArrayLike | None = None,
    *,
    exact: ArrayLike | None = None,
    scale: str = "uniform",
    df: ArrayLike | None = None,
    method: str | None = None,
    points: int | None = None,
    key: Array | None = None,
) -> Array:
    """Return the copula's log density, or its part in the log-likelihood of discrete and censored margins.

    That is the log of the density in the `exact` variables, times the mass of (`u_lower`, `u`] in the others
    given them. Add the log densities of the exact margins to get the log-likelihood of a row. Accuracy and
    cost are those of `multivariate_normal.censored_logpdf`.

    Parameters
    ----------
    u : array_like, shape (..., d)
        Each margin's distribution function, at the value or at the upper end of its interval.
    corr : array_like, shape (..., d, d)
        Correlations of the underlying normals. The result is NaN unless the diagonal is within 0.001 of 1.
    u_lower : array_like, shape (..., d), optional
        The same at the lower end, 0 by default. It is ignored for an exact variable. (0, 1] means missing.
    exact : array_like of bool, shape (..., d), optional
        By default all variables are exact without `u_lower`, and none with it.
    scale : {"uniform", "normal"}
        With "normal", `u` and `u_lower` are `normal_scores`, which keep their digits in both tails.
    df : array_like, shape (...), optional
        Degrees of freedom, for the t copula. Scores stay those of the normal. From three censored variables
        on, the mass is sampled as in `multivariate_t.cdf`.
    method, points, key
        How to sample the mass, as in `multivariate_normal.cdf`. `method="ghk"` is for the Gaussian only.

    Returns
    -------
    Array, shape (...)
        The copula's part of each row's log-likelihood.

    Notes
    -----
    With F a margin's distribution function, pass:

    - for a continuous value y, `u` = F(y) and `exact` True;
    - for a count k, `u_lower` = F(k - 1) and `u` = F(k);
    - for a value known only to exceed c, `u_lower` = F(c) and `u` = 1.

    In the upper tail F rounds to 1, so that an interval seems empty. In a model, use `scale="normal"`.

    An argument out of range gives NaN. The derivative in a probability that is exactly 0 or 1 is 0.

    Examples
    --------
    >>> from jax_bvn import copula
    >>> corr = [[1, 0.6], [0.6, 1]]
    >>> print(f"{copula.joint_logpdf([0.5, 0.5], corr):.4f}")  # log(5/4)
    0.2231
    >>> print(f"{copula.joint_logpdf([0.5, 1.0], corr, [0.0, 0.5], exact=[True, False]):.4f}")  # log(1/2)
    -0.6931
    """
    check_choice("scale", scale, _SUPPORT)
    options, key = read_options(points, key, {}, method)
    if options.is_ghk and df is not None:
        raise ValueError('method="ghk" is for the Gaussian copula. For the t copula, leave method out.')
    arrays = read_standard(corr, u=u, u_lower=u_lower)
    box = Box(arrays.get("u_lower"), arrays["u"], arrays["corr"])
    mask = read_mask(u_lower is None if exact is None else exact, box)
    is_missing = missing_in(box, *_SUPPORT[scale])
    degrees = None if df is None else read_df(df, box)
    dtype = float_dtype(*jax.tree.leaves((box, degrees)))

    def log_likelihood_of_rows(box: Box, mask: Mask, degrees: Array | None, key: Array | None) -> Array:
        lower, upper = box.lower, box.upper
        if scale == "uniform":
            lower, upper = jax.tree.map(
                lambda u: by_rows(_normal_score_or_nan, np.ndim(u), u), (lower, upper)
            )
        corr = by_rows(unit_or_nan, box.cov.ndim - 2, as_dtype(box.cov, dtype))
        box = promoted(Box(lower, upper, corr), dtype, degrees)
        if degrees is None:
            return log_likelihood(split_copula, options, is_missing, box, mask, key)
        return student_rows.log_likelihood_of_scores(options, box, mask, is_missing, key)

    return on_host(log_likelihood_of_rows, box, mask, degrees, key)


def joint_sample(
    key: Array, corr: ArrayLike, shape: int | tuple[int, ...], *, df: ArrayLike | None = None
) -> Array:
    """Draw from the copula. The draws are differentiable in `df`, and in `corr` unless it is singular.

    Parameters
    ----------
    key : Array
        A key from `jax.random`.
    corr : array_like, shape (..., d, d)
        Correlations of the underlying normals. They set the dtype.
    shape : int or tuple of ints
        The shape of the result without its last axis. A batch of matrices must broadcast to it.
    df : array_like, optional
        Degrees of freedom, for the t copula. They too must broadcast to `shape`.

    Returns
    -------
    Array, shape (*shape, d)
        Uniforms, strictly between 0 and 1.

    Examples
    --------
    >>> import jax
    >>> from jax_bvn import copula
    >>> copula.joint_sample(jax.random.key(0), 0.5 + 0.5 * jnp.eye(3), 1000).shape
    (1000, 3)
    """
    matrix = read_standard(corr)["corr"]
    shape = sample_shape(shape, "The batch of corr", matrix.shape[:-2])
    if df is None:
        return _sample(key, shape, matrix)
    df = as_operand(df)
    return _sample(key, sample_shape(shape, "df", jnp.shape(df)), matrix, df)


def _cholesky_factor(corr: Array) -> Array:
    """Return the lower triangular Cholesky factor of one matrix, which may be singular.

    The pivoted factorisation copes with a singular matrix. But its factor would make the draws jump where a
    change in `corr` changes the pivots, so it is made triangular.
    """
    pivoted, is_valid = pivoted_cholesky(lax.stop_gradient(corr))
    corr = undefined_derivatives(is_singular_factor(pivoted), corr, corr, elementwise=True)
    return nan_unless(is_valid, cholesky_of(corr, lower_triangular(pivoted)))


@partial(jax.jit, static_argnums=1)
def _sample(key: Array, shape: tuple[int, ...], corr: Array, *df: Array) -> Array:
    """Draw uniforms of shape (*shape, d). `df` is empty for the Gaussian copula, and one array for the t."""
    dtype = float_dtype(corr, *df)
    draws = materialise(jax.random.normal(key, (*shape, corr.shape[-1]), dtype))
    with mesh_of(corr):
        factor = over_batch(_cholesky_factor, corr.ndim - 2)(unit_or_nan(corr.astype(dtype)))
        factor = lax.expand_dims(factor, range(len(shape) + 2 - corr.ndim))
        draws += jnp.zeros_like(factor[..., 0])  # The product needs them to be sharded like the matrices.
    correlate = partial(jnp.einsum, "...ij,...j->...i", factor, precision="highest")
    if df:
        inverse_df = to_inverse_df(promote(draws[..., 0], *df)[1])
        values, log_scale = student.spherical_draw(jnp.moveaxis(draws, -1, 0), inverse_df)
        t_draws = ScaledFloat(correlate(jnp.moveaxis(values, 0, -1)), log_scale[..., None])
        u = student.uniform(t_draws, inverse_df[..., None])
    else:
        u = ndtr(correlate(draws))
    # Where a draw would round up to 1, whose quantile is infinite, it is rounded down.
    return u - jnp.where(u == 1, jnp.finfo(dtype).epsneg, 0).astype(dtype)


@elementwise
def _normal_scores(logcdf: Array, logsf: Array) -> Array:
    is_lower_smaller = logcdf < logsf
    log_tail = nan_unless(jnp.minimum(logcdf, logsf) <= 0, jnp.where(is_lower_smaller, logcdf, logsf))
    # The smaller tail can be over ½, by rounding or since the other log was given as 0. Then its complement
    # is used, on the other side.
    is_over_half = log_tail > LOG_HALF
    z = normal_score_of_log(jnp.where(is_over_half, log1mexp(jnp.maximum(log_tail, -1)), log_tail))
    return jnp.where(is_lower_smaller != is_over_half, z, -z)


def normal_scores(logcdf: ArrayLike, logsf: ArrayLike) -> Array:
    """Return Φ⁻¹ of a margin's distribution function, from the smaller of its two tails.

    Neither tail is ever exponentiated, so the score is right however small it is. A log of -inf gives an
    infinite score, with gradient 0.

    Parameters
    ----------
    logcdf, logsf : array_like
        log P(X ≤ x) and log P(X > x).

    Examples
    --------
    >>> from jax_bvn import copula
    >>> print(f"{copula.normal_scores(0.0, -804.6084):.3f}")
    40.000
    """
    return _normal_scores(logcdf, logsf)
