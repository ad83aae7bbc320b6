"""The public functions of `jax_bvn.precise`.

A call goes through `_arguments`, which reads each number exactly, to `_working_precision`, which chooses the
precision and the method: `_fixed_point` by default, a series of `_paper/` by name, or `_asymptotic` far out.
"""

from collections.abc import Callable
from numbers import Integral
from typing import Any, Literal

import mpmath

from jax_bvn._numerics.tracing import untraceable
from jax_bvn._paper.integrals import CDF_METHODS, OWENS_T_METHODS, CdfMethod, OwensTMethod, check_method
from jax_bvn.precise import _working_precision
from jax_bvn.precise._arguments import Exact, broadcast_map

MAX_BITS = 16_384


@untraceable("jax_bvn.owens_t")
def owens_t(h: Any, a: Any, *, bits: int = 128, method: Literal["auto", OwensTMethod] = "auto") -> Any:
    """Owen's T function with a relative error of at most `2**-bits`.

    Parameters
    ----------
    h, a : number, str or array_like
        Integers, floats, decimal strings, `Fraction`, `Decimal` or mpmath numbers, or sequences of them.
        Each is taken exactly: `"0.1"` is one tenth, and `0.1` is the nearest float.
        Sequences broadcast as in NumPy. Infinities give the limit.
    bits : int
        The precision of the result, from 1 to 16,384. mpmath's global precision is neither used nor changed.
    method : str
        `"auto"`, which sums eq. 40a of Komelj (2023) in integers and is much the fastest, or any method of
        `jax_bvn.series.owens_t`. They agree to within the last bit.

    Returns
    -------
    mpmath.mpf, or nested lists of them
        T(h, a), rounded to `bits` bits.

    Raises
    ------
    ValueError
        For NaN, or past a limit: arguments other than 0 and ±inf from 1e-1000 to 1e1000 in size,
        65,536 bits of working precision, and 100,000 terms of a series.

    Notes
    -----
    The series have only a small absolute error. So the working precision grows as the result gets smaller,
    and a sum is repeated if more bits cancel than expected. Once the exponent h²(1 + a²)/2 is above about 1.5
    times `bits`, an asymptotic series takes over from every method. The costliest requests are just short of
    that, and work at about three times `bits`.

    A method may reach the limit on terms where `jax_bvn.series.owens_t` says that it is slow.

    To compute further with a result, first raise mpmath's global precision.

    Examples
    --------
    >>> import mpmath
    >>> from jax_bvn import precise
    >>> mpmath.nstr(precise.owens_t("6.5", "0.4375", bits=128), 30)
    '2.00057730485083154100907167685e-11'
    """
    return _evaluate(_working_precision.owens_t, bits, method, OWENS_T_METHODS, h=h, a=a)


@untraceable("jax_bvn.cdf")
def cdf(x: Any, y: Any, rho: Any, *, bits: int = 128, method: Literal["auto", CdfMethod] = "auto") -> Any:
    """Φ₂(x, y; ρ) with a relative error of at most `2**-bits`, however small it is.

    Parameters
    ----------
    x, y, rho : number, str or array_like
        The upper limits and the correlation, which may be ±1. They are read exactly, as by `owens_t`.
    bits : int
        As for `owens_t`.
    method : str
        `"auto"`, or any method of `jax_bvn.series.cdf`.

    Returns
    -------
    mpmath.mpf, or nested lists of them
        Φ₂, rounded to `bits` bits.

    Raises
    ------
    ValueError
        For |ρ| > 1, and as for `owens_t`.

    Notes
    -----
    The Notes of `owens_t` apply, with the exponent (x² - 2ρxy + y²)/(2(1 - ρ²)). A ρ within about 1e-9000 of
    ±1, but not equal to it, passes the limit on the working precision.

    Examples
    --------
    >>> import mpmath
    >>> from jax_bvn import precise
    >>> mpmath.nstr(precise.cdf(-2, -2, "-0.9"), 6)
    '3.73865e-21'
    """
    return _evaluate(_working_precision.cdf, bits, method, CDF_METHODS, x=x, y=y, rho=rho)


@untraceable("jax_bvn.logcdf")
def logcdf(x: Any, y: Any, rho: Any, *, bits: int = 128, method: Literal["auto", CdfMethod] = "auto") -> Any:
    """log Φ₂(x, y; ρ) with a relative error of at most `2**-bits`, also where Φ₂ is next to 1.

    Parameters
    ----------
    x, y, rho, bits, method
        As for `cdf`.

    Returns
    -------
    mpmath.mpf, or nested lists of them
        `-inf` where Φ₂ is exactly 0.

    Examples
    --------
    >>> import mpmath
    >>> from jax_bvn import precise
    >>> [mpmath.nstr(value, 6) for value in precise.logcdf([-1000, 30], [-1000, 30], 0)]
    ['-1.00002e+6', '-9.81343e-198']
    """
    return _evaluate(_working_precision.logcdf, bits, method, CDF_METHODS, x=x, y=y, rho=rho)


def _evaluate(
    function: Callable[..., Any], bits: int, method: str, series_methods: tuple[str, ...], **arguments: Any
) -> Any:
    """Check the options, apply `function` to each point, and round its results to `bits`."""
    check_method(method, ("auto", *series_methods))
    if not isinstance(bits, Integral) or not 1 <= bits <= MAX_BITS:
        raise ValueError(f"bits must be an integer from 1 to the limit of {MAX_BITS:,}, but got {bits!r}.")

    def at_point(*point: Exact) -> Any:
        return mpmath.mpf(function(*point, int(bits), method), prec=int(bits), rounding="n")

    return broadcast_map(at_point, **arguments)
