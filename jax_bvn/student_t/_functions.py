"""The public functions: a location and a scale around the standard kernels."""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
from jax import Array

from jax_bvn._location_scale import with_location_and_scale
from jax_bvn._numerics.arrays import ArrayLike
from jax_bvn._student import tail
from jax_bvn._student.limits import ScaledFloat, inverse
from jax_bvn._student.quantile import quantile
from jax_bvn._univariate.normal import standardise, unstandardise


def _mass(kernel: Callable[..., Array], sign: int, x: Array, df: Array, loc: Array, scale: Array) -> Array:
    z = standardise(x, loc, scale, far=float(jnp.finfo(x.dtype).max))
    return kernel(ScaledFloat.of(sign * z), inverse(df))


def _point(sign: int, q: Array, df: Array, loc: Array, scale: Array) -> Array:
    return unstandardise(sign * quantile(q, inverse(df)).number(), loc, scale)


_cdf, _sf = (with_location_and_scale(partial(_mass, tail.cdf, sign)) for sign in (1, -1))
_logcdf, _logsf = (
    with_location_and_scale(partial(_mass, partial(tail.logcdf, is_sharp=True), sign)) for sign in (1, -1)
)
_ppf, _isf = (with_location_and_scale(partial(_point, sign)) for sign in (1, -1))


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

    It is infinite at 0 and 1, and where it overflows, as it soon does for a small `df`. There its slopes in
    `q`, `df` and `scale` count as 0.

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
