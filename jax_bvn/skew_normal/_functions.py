"""The skew normal's public functions: a location and a scale around `_distribution` and `_quantile`."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jax_bvn._location_scale import with_location_and_scale
from jax_bvn._numerics.arrays import ArrayLike, as_operand, float_dtype, promote, sample_shape
from jax_bvn._univariate.normal import standardise, unstandardise
from jax_bvn.skew_normal import _distribution, _quantile


def pdf(x: ArrayLike, a: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1) -> Array:
    """The density, 2·φ(z)·Φ(az)/scale at z = (x - loc)/scale.

    Parameters
    ----------
    x, a, loc, scale : array_like
        As for `cdf`.

    Examples
    --------
    >>> print(f"{pdf(0, 3):.5f}")
    0.39894
    """
    return _pdf(x, a, loc, scale)


def logpdf(x: ArrayLike, a: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1) -> Array:
    """The log of the density `pdf`.

    Parameters
    ----------
    x, a, loc, scale : array_like
        As for `cdf`.

    Notes
    -----
    Where the result is -inf, its gradient in x, a and loc is 0.

    Examples
    --------
    >>> print(f"{logpdf(-10, 5):.1f}")
    -1305.1
    """
    return _logpdf(x, a, loc, scale)


def cdf(x: ArrayLike, a: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1) -> Array:
    """The distribution function, P(X ≤ x).

    It equals Φ(z) - 2T(z, a), for z = (x - loc)/scale and Owen's T, but is computed without that
    subtraction, which would cancel in the short tail.

    Parameters
    ----------
    x : array_like
        Any real numbers, infinite ones too.
    a : array_like
        Shape. A positive one makes the right tail the long one.
    loc, scale : array_like
        Location and scale, which are not the mean and the standard deviation unless a = 0.

    Returns
    -------
    Array
        A probability in [0, 1], whose relative error is the absolute error of `logcdf`.

    Examples
    --------
    >>> print(f"{cdf(-2, 5):.3e}")
    1.553e-26
    """
    return _cdf(x, a, loc, scale)


def logcdf(x: ArrayLike, a: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1) -> Array:
    """The log of `cdf`, accurate for any shape and far past the point where `cdf` underflows.

    Parameters
    ----------
    x, a, loc, scale : array_like
        As for `cdf`.

    Returns
    -------
    Array
        The log, to 2e-14·max(1, |log|) in float64. A log close to 0 keeps its relative accuracy too.

    Notes
    -----
    Where the probability is exactly 0, the result is -inf and its gradient is 0.

    In float32, the second derivatives in x of `logcdf`, `logsf` and `logpdf` keep three digits for |x| and
    |a| up to 1,000.

    Examples
    --------
    >>> print(f"{logcdf(-10, 5):.1f}")
    -1310.6
    """
    return _logcdf(x, a, loc, scale)


def sf(x: ArrayLike, a: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1) -> Array:
    """The survival function, P(X > x), which is as accurate as `cdf`.

    Parameters
    ----------
    x, a, loc, scale : array_like
        As for `cdf`.

    Examples
    --------
    >>> print(f"{sf(0, 1):.5f}")
    0.75000
    """
    return _sf(x, a, loc, scale)


def logsf(x: ArrayLike, a: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1) -> Array:
    """The log of `sf`, with the accuracy and the rules of `logcdf`.

    Parameters
    ----------
    x, a, loc, scale : array_like
        As for `cdf`.

    Examples
    --------
    >>> print(f"{logsf(10, -5):.1f}")
    -1310.6
    """
    return _logsf(x, a, loc, scale)


def ppf(q: ArrayLike, a: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1) -> Array:
    """The quantile function: the x at which `cdf` is q.

    Parameters
    ----------
    q : array_like
        A probability, in [0, 1].
    a, loc, scale : array_like
        As for `cdf`.

    Notes
    -----
    In float64, `logcdf` at the result is within 3e-15·max(1, |log q|) of log q, for q down to 1e-300. The
    derivatives come from the implicit function theorem.

    At q = 0 and 1 the result is -inf and inf, with gradient 0 in q, a and scale. Outside [0, 1] it is NaN.

    Examples
    --------
    >>> print(f"{ppf(1.553e-26, 5):.3f}")
    -2.000
    """
    return _ppf(q, a, loc, scale)


def isf(q: ArrayLike, a: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1) -> Array:
    """The x at which `sf` is q. For a small q it keeps the digits that `ppf(1 - q)` loses.

    Parameters
    ----------
    q : array_like
        A probability, in [0, 1].
    a, loc, scale : array_like
        As for `cdf`.

    Notes
    -----
    The accuracy and the edges mirror those of `ppf`.

    Examples
    --------
    >>> print(f"{isf(1.553e-26, -5):.3f}")
    2.000
    """
    return _isf(q, a, loc, scale)


def sample(key: Array, a: ArrayLike, shape: int | tuple[int, ...] | None = None) -> Array:
    """Draw from the skew normal with location 0 and scale 1. The draws are differentiable in `a`.

    Parameters
    ----------
    key : Array
        A key from `jax.random`.
    a : array_like
        Shape parameter. It sets the dtype.
    shape : int or tuple of ints, optional
        Shape of the result, to which `a` must broadcast. The default is the shape of `a`.

    Examples
    --------
    >>> sample(jax.random.key(0), 4.0, 1000).shape
    (1000,)
    """
    a = as_operand(a)
    return _sample(key, a, sample_shape(shape, "a", jnp.shape(a)))


@partial(jax.jit, static_argnums=2)
def _sample(key: Array, a: Array, shape: tuple[int, ...]) -> Array:
    """Return δ·|U| + √(1 - δ²)·V for independent standard normals U and V, with δ = a/√(1 + a²)."""
    u, v, a = promote(*jax.random.normal(key, (2, *shape), float_dtype(a)), a)
    delta, complement = _distribution.unit_vector(a)
    return delta * abs(u) + complement * v


# The compiled functions. -X has the shape -a, so each upper-tail function is the lower-tail one at (-z, -a).


@with_location_and_scale
def _pdf(x: Array, a: Array, loc: Array, scale: Array) -> Array:
    return _distribution.pdf(standardise(x, loc, scale), a) / scale


@with_location_and_scale
def _logpdf(x: Array, a: Array, loc: Array, scale: Array) -> Array:
    return _distribution.logpdf(standardise(x, loc, scale), a) - jnp.log(scale)


@with_location_and_scale
def _cdf(x: Array, a: Array, loc: Array, scale: Array) -> Array:
    return _distribution.cdf(standardise(x, loc, scale), a)


@with_location_and_scale
def _logcdf(x: Array, a: Array, loc: Array, scale: Array) -> Array:
    return _distribution.logcdf(standardise(x, loc, scale), a)


@with_location_and_scale
def _sf(x: Array, a: Array, loc: Array, scale: Array) -> Array:
    return _distribution.cdf(-standardise(x, loc, scale), -a)


@with_location_and_scale
def _logsf(x: Array, a: Array, loc: Array, scale: Array) -> Array:
    return _distribution.logcdf(-standardise(x, loc, scale), -a)


@with_location_and_scale
def _ppf(q: Array, a: Array, loc: Array, scale: Array) -> Array:
    return unstandardise(_quantile.ppf(q, a), loc, scale)


@with_location_and_scale
def _isf(q: Array, a: Array, loc: Array, scale: Array) -> Array:
    return unstandardise(-_quantile.ppf(q, -a), loc, scale)
