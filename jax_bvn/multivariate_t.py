"""Student's t in 1 to 200 dimensions, as SciPy spells it, with real and differentiable degrees of freedom."""

from functools import partial
from typing import Any, Literal

import numpy as np
from jax import Array

from jax_bvn._multivariate import dispatch, equicoordinate
from jax_bvn._multivariate.arguments import Spelling, on_box, read, read_df, read_probability
from jax_bvn._multivariate.box import Box
from jax_bvn._multivariate.options import Options, read_options
from jax_bvn._multivariate.t_density import log_density
from jax_bvn._numerics.arrays import ArrayLike
from jax_bvn._numerics.eager import by_rows

__all__ = ["ccdf", "cdf", "equicoordinate_ppf", "logccdf", "logcdf", "logcdf_with_error", "logpdf"]

_SPELLING = Spelling("multivariate_t", mean="loc", cov="shape")


def _read(
    x: ArrayLike, loc: ArrayLike | None, shape: ArrayLike, df: ArrayLike | None, lower_limit: ArrayLike | None
) -> tuple[Box, Array]:
    box = read(x, loc, shape, lower_limit, _SPELLING)
    return box, read_df(1 if df is None else df, box)


def _mass(is_log: bool, options: Options, key: Array | None, box: Box, df: Array) -> Array:
    return on_box(partial(dispatch.mass, is_log, options), box, key, df=df)


def _read_options(
    allow_singular: Any, points: int | None, key: Array | None, maxpts: float | None, random_state: Any
) -> tuple[Options, Array | None]:
    if np.ndim(allow_singular) or isinstance(allow_singular, float):
        raise TypeError(
            "The fifth argument is SciPy's allow_singular, and takes a bool. Pass lower_limit by name."
        )
    return read_options(points, key, {"maxpts": maxpts, "rng": random_state}, rng_name="random_state")


def logpdf(
    x: ArrayLike, loc: ArrayLike | None = None, shape: ArrayLike = 1, df: ArrayLike | None = 1
) -> Array:
    """The log density at x, for the arguments of `cdf`.

    It stays accurate for any `df` up to inf, and where the square of x overflows. It is NaN if `shape` is
    singular, as there is then no density in d dimensions.

    Examples
    --------
    >>> print(f"{logpdf([1, 2], shape=[[1, 0.5], [0.5, 2]], df=4.5):.4f}")
    -3.4526
    """
    box, degrees = _read(x, loc, shape, df, None)
    return on_box(lambda box: by_rows(log_density, box.rank, box), box, df=degrees)


def cdf(
    x: ArrayLike,
    loc: ArrayLike | None = None,
    shape: ArrayLike = 1,
    df: ArrayLike | None = 1,
    allow_singular: bool = False,
    *,
    lower_limit: ArrayLike | None = None,
    points: int | None = None,
    key: Array | None = None,
    maxpts: float | None = None,
    random_state: Any = None,
) -> Array:
    """P(lower_limit < X ≤ x) for a Student's t X in d dimensions. Leading axes of the arguments broadcast.

    X is loc + Z/√(χ²/df), for a normal Z with covariance `shape`. Up to d = 2 the result is deterministic.
    From d = 3 it is sampled on a lattice, with the same relative error in the tails as in the centre: by
    default about 3e-4 at d = 5 and 1e-3 at d = 10 at worst. The same call always gives the same value.

    Parameters
    ----------
    x, loc, shape : array_like
        As `x`, `mean` and `cov` in `multivariate_normal.cdf`. So the last axis of x holds the 1 to 200
        variables, and `shape` may be singular, a vector or a scalar.
    df : array_like, shape (...)
        Degrees of freedom: any real number above 0, or inf for the normal. Otherwise the result is NaN.
        None means 1, as in SciPy.
    lower_limit : array_like, shape (..., d), optional
        Lower limits, -inf by default, or one for all. Reversed limits give 0, where SciPy changes the sign.
    points : int, optional
        From d = 3, the most lattice points to use, from 32 to 2²⁰. The default is that of the normal in
        d + 1 dimensions. Static under `jit`.
    key : jax.Array, optional
        From d = 3, a PRNG key that shifts the lattice at random, which makes `cdf` unbiased.
    allow_singular, maxpts, random_state : optional
        SciPy's options. The first has no effect, `maxpts` gives the `points`, and `random_state` the `key`.

    Raises
    ------
    TypeError
        If `lower_limit` is passed by position, or an option under both of its names.
    ValueError
        If the shapes disagree, that of `df` included, or d or `points` is out of range.

    References
    ----------
    Genz (2004), Stat. Comput. 14, 251-260. Botev and L'Ecuyer (2015), Proc. Winter Simul. Conf., 380-391.

    Examples
    --------
    >>> print(f"{cdf([1, 2], loc=[1, 2], shape=[[4, 1], [1, 1]], df=2.5):.5f}")
    0.33333
    """
    options = _read_options(allow_singular, points, key, maxpts, random_state)
    return _mass(False, *options, *_read(x, loc, shape, df, lower_limit))


def logcdf(
    x: ArrayLike,
    loc: ArrayLike | None = None,
    shape: ArrayLike = 1,
    df: ArrayLike | None = 1,
    allow_singular: bool = False,
    *,
    lower_limit: ArrayLike | None = None,
    points: int | None = None,
    key: Array | None = None,
    maxpts: float | None = None,
    random_state: Any = None,
) -> Array:
    """The log of `cdf`, accurate in the tails. Where that is exactly 0 it is -inf, with gradient 0.

    Notes
    -----
    `df` = inf gives the normal, with derivative 0 in `df`. Under a `df` of 0.01, a box and a derivative in
    `df` lose a digit for each factor of 10.

    In two dimensions, with ε the precision of the dtype, a first derivative has a relative error of about
    ε·|log|, and a second that times the smaller of |log| and `df`. Where this comes to 1% they are NaN. In
    float32 under a large `df`, that is below a log of -80,000 for a gradient, and of -290 for a Hessian.

    From d = 3, a standardised limit beyond 5e289 (5e31 in float32) counts as infinite, and derivatives in a
    singular `shape` are NaN. Beyond a `df` of 1e10 the derivative in it, which falls as 1/df², keeps few
    digits. The Notes of `multivariate_normal.logcdf` on sampled Hessians hold here too.

    Examples
    --------
    >>> print(f"{logcdf([-1e20], df=1):.3f}")
    -47.196
    """
    options = _read_options(allow_singular, points, key, maxpts, random_state)
    return _mass(True, *options, *_read(x, loc, shape, df, lower_limit))


def logcdf_with_error(
    x: ArrayLike,
    loc: ArrayLike | None = None,
    shape: ArrayLike = 1,
    df: ArrayLike | None = 1,
    allow_singular: bool = False,
    *,
    lower_limit: ArrayLike | None = None,
    points: int | None = None,
    key: Array | None = None,
    maxpts: float | None = None,
    random_state: Any = None,
) -> tuple[Array, Array]:
    """`logcdf` and its standard error, which is also the relative standard error of `cdf`.

    The error is 0 for d ≤ 2, where nothing is sampled. Otherwise it comes from 15 more shifts of the lattice,
    which take 16 times as long in all, and its derivatives are NaN.

    Examples
    --------
    >>> value, error = logcdf_with_error([-1e20], df=1)
    >>> print(f"{value:.3f} {error}")
    -47.196 0.0
    """
    options, key = _read_options(allow_singular, points, key, maxpts, random_state)
    box, degrees = _read(x, loc, shape, df, lower_limit)
    return on_box(partial(dispatch.log_mass_with_error, False, options), box, key, df=degrees)


def ccdf(
    x: ArrayLike,
    loc: ArrayLike | None = None,
    shape: ArrayLike = 1,
    df: ArrayLike | None = 1,
    allow_singular: bool = False,
    *,
    lower_limit: ArrayLike | None = None,
    points: int | None = None,
    key: Array | None = None,
    maxpts: float | None = None,
    random_state: Any = None,
) -> Array:
    """1 - `cdf`: the probability of falling outside the box, with its relative accuracy however small it is.

    The arguments are those of `cdf`. This is not the upper orthant, which is `cdf(-x, -loc, shape, df)`.

    Examples
    --------
    >>> print(f"{ccdf([1e20], df=1):.3e}")
    3.183e-21
    """
    options, key = _read_options(allow_singular, points, key, maxpts, random_state)
    return _mass(False, options._replace(side="outside"), key, *_read(x, loc, shape, df, lower_limit))


def logccdf(
    x: ArrayLike,
    loc: ArrayLike | None = None,
    shape: ArrayLike = 1,
    df: ArrayLike | None = 1,
    allow_singular: bool = False,
    *,
    lower_limit: ArrayLike | None = None,
    points: int | None = None,
    key: Array | None = None,
    maxpts: float | None = None,
    random_state: Any = None,
) -> Array:
    """The log of `ccdf`, accurate far past the point where that underflows.

    Examples
    --------
    >>> print(f"{logccdf([1e30], df=30):.1f}")
    -2023.9
    """
    options, key = _read_options(allow_singular, points, key, maxpts, random_state)
    return _mass(True, options._replace(side="outside"), key, *_read(x, loc, shape, df, lower_limit))


def equicoordinate_ppf(
    q: ArrayLike,
    loc: ArrayLike | None = None,
    shape: ArrayLike = 1,
    df: ArrayLike | None = 1,
    *,
    tail: Literal["lower", "both"] = "lower",
    points: int | None = None,
    key: Array | None = None,
) -> Array:
    """The critical value c at which all variables are at most c, or within ±c, with probability `q`.

    With the correlation matrix of some t statistics as `shape`, this gives Dunnett's and Tukey's tests.

    Parameters
    ----------
    q, tail
        As in `multivariate_normal.equicoordinate_ppf`, whose Notes hold here too.
    loc, shape, df, points, key
        As in `cdf`. The first two set the number of variables.

    Returns
    -------
    Array, shape (...)
        NaN if `q` is outside [0, 1], or where `cdf` is NaN.

    Notes
    -----
    A small `df` soon takes the result beyond the floats. From 1e289 times the least scale (1e31 in float32)
    it is ±inf, with derivatives of 0. Derivatives in a singular `shape` are NaN from d = 3.

    Examples
    --------
    >>> print(f"{equicoordinate_ppf(0.975, df=10):.4f}")
    2.2281
    """
    box, degrees = _read(0.0, loc, shape, df, None)
    probabilities = read_probability(q, box, degrees)
    return equicoordinate.ppf(tail, *read_options(points, key, {}), probabilities, box, degrees)
