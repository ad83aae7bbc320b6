"""Relative accuracy, by choosing a working precision and raising it if more bits cancel than it allowed for.

The convergent series have a small absolute error, so a result near 2^-n needs n more bits. The working
precision is therefore the sum of

    the bits asked for,
    guard bits, for the rounding errors of many terms and of the arguments,
    spare bits, for cancellation, and
    the bits by which the result is expected to be under 1, unless the asymptotic series is used.

`_refine` checks afterwards how many bits did cancel, and tries again if the spare bits were too few.
"""

import math
import threading
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import mpmath

from jax_bvn._paper import integrals
from jax_bvn._paper.arithmetic import MAX_TERMS, MpmathArithmetic, Number
from jax_bvn.precise import _asymptotic, _fixed_point
from jax_bvn.precise._arguments import Exact, binary_exponent

MAX_WORKING_BITS = 65_536
# Rounding errors pile up with the number of terms.
_GUARD_BITS = 24
# A series of `_paper/` stops once a term is too small to change the sum. The terms left out can add up to
# that term times the number of terms, or times its square where the terms oscillate.
_PUBLISHED_GUARD_BITS = _GUARD_BITS + 2 * MAX_TERMS.bit_length()
# Room for ordinary cancellation, so that a second attempt is rare.
_SPARE_BITS = 12

# Takes an mpmath context and computes at its precision. Returns a value and a scale, such that the absolute
# error is about scale·2^-precision, for the precision with which it was called.
_Attempt = Callable[[Any], tuple[Number, Number]]


class _PerThread(threading.local):
    """A private mpmath context, so that neither the caller nor another thread sees its precision change."""

    def __init__(self) -> None:
        self.context = mpmath.MPContext()


_THREAD = _PerThread()


def owens_t(h: Exact, a: Exact, bits: int, method: str) -> Number:
    """T(h, a)."""
    if isinstance(h, float) or not a:  # An `Exact` is a float only if it is infinite.
        return mpmath.mpf(0)
    if isinstance(a, float):  # T(h, ±∞) = ±Φ(-|h|)/2
        return _normal_interval(-math.inf, -abs(h), bits) * math.copysign(0.5, a)
    k = h * a
    q = _half_square(h) + _half_square(k)

    def attempt(context: Any) -> tuple[Number, Number]:
        if _asymptotic.is_far(context, q):
            total, scale = _sum_and_scale(
                context, _asymptotic.owens_t_terms(context, *_rounded(context, abs(h), abs(k)))
            )
            return total if a > 0 else -total, scale
        # T is about as small as exp(-h²/2)·min(|a|, 1).
        scale = _add_bits_for_small_value(context, _half_square(h), max(0, -binary_exponent(a)))
        if method == "auto":
            return _fixed_point.owens_t(context, h, a), scale
        h_mpf, k_mpf, a_mpf = _rounded(context, h, k, a)
        ops = MpmathArithmetic(context)
        return integrals.owens_t(ops, method, h_mpf, k_mpf, a_mpf, eps=context.zero).value, scale

    return _refine(attempt, bits, _guard_bits(method, h, k))


def cdf(x: Exact, y: Exact, rho: Exact, bits: int, method: str) -> Number:
    """Φ₂(x, y; ρ)."""
    if isinstance(rho, float) or (distance_to_one := 1 - abs(rho)) < 0:
        raise ValueError("rho is outside [-1, 1]. Pass a correlation, not a covariance.")
    x, y = sorted((x, y))
    if isinstance(x, float) or isinstance(y, float) or not distance_to_one:
        # An infinite limit, or ρ = ±1 (eq. 3), leaves an interval of one variable.
        return _normal_interval(-y if rho < 0 else -math.inf, x, bits)
    residual = y - rho * x
    q = _half_square(x) + _half_square(residual, over=distance_to_one * (2 - distance_to_one))
    # Φ₂ is about as small as the density at the likeliest point of the quadrant: its corner, or else
    # a point on its nearer edge, or the origin.
    is_corner_likeliest = residual < 0 and x < rho * y
    nats = q if is_corner_likeliest else _half_square(x) if x < 0 else 0

    def attempt(context: Any) -> tuple[Number, Number]:
        if _asymptotic.is_far(context, q):
            return _sum_and_scale(context, _asymptotic.cdf_terms(context, *_rounded(context, x, y, rho)))
        scale = _add_bits_for_small_value(context, nats)
        if method == "auto":
            return _fixed_point.cdf(context, x, y, rho), scale
        x_mpf, y_mpf, rho_mpf = _rounded(context, x, y, rho)
        ops = MpmathArithmetic(context)
        return integrals.cdf(ops, method, x_mpf, y_mpf, rho_mpf, eps=context.zero).value, scale

    # q divides by 1 - ρ², which itself has lost bits to the rounding of ρ.
    return _refine(attempt, bits, _guard_bits(method, x, y) - 2 * binary_exponent(distance_to_one))


def logcdf(x: Exact, y: Exact, rho: Exact, bits: int, method: str) -> Number:
    """log Φ₂(x, y; ρ)."""
    context = _THREAD.context
    bits += _SPARE_BITS
    if x <= 1 or y <= 1:  # Then Φ₂ < 0.85, and the log loses under three bits.
        probability = cdf(x, y, rho, bits, method)
        # mpmath workaround: its log mistakes a number for 1 if that equals ¼ to well past the precision. So
        # round to the precision first.
        context.prec = bits
        return context.ln(context.mpf(probability))
    # Next to 1, take log1p of Φ₂ - 1 = P(X > x, Y > y) - P(X > x) - P(Y > y).
    both_above = cdf(-x, -y, rho, bits, method)
    x_above, y_above = (_normal_interval(-math.inf, -z, bits) for z in (x, y))
    context.prec = bits
    return context.log1p(context.fsum([both_above, -x_above, -y_above]))


def _normal_interval(lower: Exact, upper: Exact, bits: int) -> Number:
    """Φ(upper) - Φ(lower), or 0 for an empty interval. Its middle must not be above 0, or both are near 1."""
    if lower >= upper:
        return mpmath.mpf(0)

    def attempt(context: Any) -> tuple[Number, Number]:
        below_upper, below_lower = (
            _asymptotic.upper_tail(context, -z) for z in _rounded(context, upper, lower)
        )
        return below_upper - below_lower, below_upper

    return _refine(attempt, bits, _guard_bits("auto", lower, upper))


def _refine(attempt: _Attempt, bits: int, guard_bits: int) -> Number:
    """Repeat an attempt with more spare bits, until cancellation takes no more than those."""
    context = _THREAD.context
    spare_bits = _SPARE_BITS
    while True:
        _set_precision(context, bits + guard_bits + spare_bits)
        value, scale = attempt(context)
        lost_bits = context.mag(scale) - context.mag(value) if value else context.prec
        if lost_bits <= spare_bits:
            return value
        spare_bits = max(2 * spare_bits, lost_bits + _SPARE_BITS)


def _guard_bits(method: str, *limits: Exact) -> int:
    """Bits for rounding errors, and for exp(-z²/2), which magnifies the error of a limit z by z²."""
    for_rounding = _GUARD_BITS if method == "auto" else _PUBLISHED_GUARD_BITS
    return for_rounding + 2 * max(0, *map(binary_exponent, limits))


def _add_bits_for_small_value(context: Any, nats: int, bits: int = 0) -> Number:
    """Add the precision that a series with a small absolute error needs for a value of exp(-nats)/2^bits.

    Returns that size, which is now the scale of the error.
    """
    bits += 3 * nats // 2  # A nat is 1.44 bits.
    _set_precision(context, context.prec + bits)
    return context.mpf((1, -bits))


def _set_precision(context: Any, bits: int) -> None:
    if bits > MAX_WORKING_BITS:
        raise ValueError(
            f"This takes {bits:,} bits of working precision. The limit is {MAX_WORKING_BITS:,}. "
            "Ask for fewer bits, or round arguments that are extremely close to a limiting case."
        )
    context.prec = bits


def _sum_and_scale(context: Any, terms: list[Number]) -> tuple[Number, Number]:
    """The sum of terms that each have a small relative error, and the scale of its error."""
    return context.fsum(terms), max(map(abs, terms))


def _half_square(value: Fraction, over: Fraction = Fraction(1)) -> int:
    """value²/(2·over), rounded down. It only chooses the method and precision. A float could overflow."""
    return value.numerator**2 * over.denominator // (2 * value.denominator**2 * over.numerator)


def _rounded(context: Any, *values: Exact) -> list[Number]:
    """Round exact values to the context's precision."""
    return [
        context.mpf(z) if isinstance(z, float) else context.mpf(z.numerator) / z.denominator for z in values
    ]
