"""Student's t, with the arguments of `scipy.stats.t`, accurate in both tails.

`df` is any number above 0, and inf gives the normal. The functions broadcast, compile themselves on first
use, and are differentiable in every argument, `df` too. A NaN argument, `df` ≤ 0 or a scale ≤ 0 gives NaN in
that element.
"""

import jax.numpy as jnp
from jax import Array

from jax_bvn._location_scale import with_location_and_scale
from jax_bvn._numerics.arrays import ArrayLike
from jax_bvn._student import tail
from jax_bvn._student.quantile import quantile
from jax_bvn._student.scaled_float import ScaledFloat, to_inverse_df
from jax_bvn._univariate.normal import standardise, unstandardise

__all__ = ["cdf", "isf", "logcdf", "logsf", "ppf", "sf"]


def cdf(x: ArrayLike, df: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1) -> Array:
    """P(X ≤ x).

    Parameters
    ----------
    x : array_like
        Any real numbers, infinite ones too.
    df : array_like
        Degrees of freedom: any number above 0, or inf for the normal.
    loc, scale : array_like
        Location and scale. The scale is not the standard deviation unless `df` is inf.

    Returns
    -------
    Array
        A probability in [0, 1], whose relative error is the absolute error of `logcdf`.

    Examples
    --------
    >>> print(f"{cdf(-1e8, 0.1):.5f}")
    0.06615
    """
    return _cdf(x, df, loc, scale)


def logcdf(x: ArrayLike, df: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1) -> Array:
    """The log of `cdf`, accurate far past the point where that underflows, and close to 1.

    Where the probability is exactly 0 it is -inf, with gradient 0.

    Examples
    --------
    >>> print(f"{logcdf(-1e30, 30):.1f}")
    -2023.9
    """
    return _logcdf(x, df, loc, scale)


def sf(x: ArrayLike, df: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1) -> Array:
    """P(X > x), as accurate as `cdf`.

    Examples
    --------
    >>> print(f"{sf(1, 1):.5f}")
    0.25000
    """
    return _sf(x, df, loc, scale)


def logsf(x: ArrayLike, df: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1) -> Array:
    """The log of `sf`, as accurate as `logcdf`.

    Examples
    --------
    >>> print(f"{logsf(0, 2.5):.4f}")
    -0.6931
    """
    return _logsf(x, df, loc, scale)


def ppf(q: ArrayLike, df: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1) -> Array:
    """The x for which `cdf` is `q`. It is NaN outside [0, 1].

    It is infinite at 0 and 1, and where it overflows, as it soon does for a small `df`. There its
    derivatives in `q`, `df` and `scale` count as 0.

    Examples
    --------
    >>> print(f"{ppf(0.975, 10):.4f}")
    2.2281
    """
    return _ppf(q, df, loc, scale)


def isf(q: ArrayLike, df: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1) -> Array:
    """The x for which `sf` is `q`, as accurate as `ppf`.

    Examples
    --------
    >>> print(f"{isf(1e-30, 3):.4e}")
    1.0331e+10
    """
    return _isf(q, df, loc, scale)


# The compiled functions. The t is symmetric, so each upper-tail function is the lower-tail one at -z.


def _standard_score(sign: int, x: Array, loc: Array, scale: Array) -> ScaledFloat:
    """Return ±(x - loc)/scale. Unlike the normal, the t has mass beyond every finite score."""
    return ScaledFloat.of(sign * standardise(x, loc, scale, far=float(jnp.finfo(x.dtype).max)))


def _signed_quantile(sign: int, q: Array, df: Array, loc: Array, scale: Array) -> Array:
    return unstandardise(sign * quantile(q, to_inverse_df(df)).number(), loc, scale)


@with_location_and_scale
def _cdf(x: Array, df: Array, loc: Array, scale: Array) -> Array:
    return tail.cdf(_standard_score(1, x, loc, scale), to_inverse_df(df))


@with_location_and_scale
def _logcdf(x: Array, df: Array, loc: Array, scale: Array) -> Array:
    return tail.logcdf(_standard_score(1, x, loc, scale), to_inverse_df(df), stable_derivative=True)


@with_location_and_scale
def _sf(x: Array, df: Array, loc: Array, scale: Array) -> Array:
    return tail.cdf(_standard_score(-1, x, loc, scale), to_inverse_df(df))


@with_location_and_scale
def _logsf(x: Array, df: Array, loc: Array, scale: Array) -> Array:
    return tail.logcdf(_standard_score(-1, x, loc, scale), to_inverse_df(df), stable_derivative=True)


@with_location_and_scale
def _ppf(q: Array, df: Array, loc: Array, scale: Array) -> Array:
    return _signed_quantile(1, q, df, loc, scale)


@with_location_and_scale
def _isf(q: Array, df: Array, loc: Array, scale: Array) -> Array:
    return _signed_quantile(-1, q, df, loc, scale)
