"""Relative accuracy: choose a working precision, and raise it if more bits cancel than were allowed for."""

import math
import threading
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import mpmath

from jax_bvn._paper import integrals
from jax_bvn._paper.arithmetic import Number
from jax_bvn._paper.on_mpmath import MAX_TERMS, MpmathArithmetic
from jax_bvn.precise import _fixed_point, _tails
from jax_bvn.precise._arguments import Exact, binary_exponent

MAX_WORKING_BITS = 65_536
# Rounding errors pile up with the number of terms. A published series also stops on the size of a term, and
# the rest of it can be larger by the number of terms, or by its square where the terms oscillate.
_GUARD_BITS = 24
_PUBLISHED_GUARD_BITS = _GUARD_BITS + 2 * MAX_TERMS.bit_length()
# Room for ordinary cancellation, so that a second attempt is rare.
_SPARE_BITS = 12

# Computes at the context's precision. Returns a value, and the size to which its error is proportional.
Attempt = Callable[[Any], tuple[Number, Number]]


class _PerThread(threading.local):
    """A context of our own, so that neither the caller nor another thread sees its precision change."""

    def __init__(self) -> None:
        self.context = mpmath.MPContext()


_THREAD = _PerThread()


def owens_t(h: Exact, a: Exact, bits: int, method: str) -> Number:
    """T(h, a)."""
    if isinstance(h, float) or not a:
        return mpmath.mpf(0)
    if isinstance(a, float):
        return _normal_interval(-math.inf, -abs(h), bits) * math.copysign(0.5, a)
    k = h * a
    q = _half_square(h) + _half_square(k)

    def attempt(context: Any) -> tuple[Number, Number]:
        if _tails.is_far(context, q):
            total, scale = _added(context, _tails.owens_t_terms(context, *_rounded(context, abs(h), abs(k))))
            return total if a > 0 else -total, scale
        scale = _allow_for_smallness(context, _half_square(h), max(0, -binary_exponent(a)))
        if method == "auto":
            return _fixed_point.owens_t(context, h, a), scale
        h_, k_, a_ = _rounded(context, h, k, a)
        return integrals.owens_t(MpmathArithmetic(context), method, h_, k_, a_, context.zero).value, scale

    return _refine(attempt, bits, _guard_bits(method, h, k))


def cdf(x: Exact, y: Exact, rho: Exact, bits: int, method: str) -> Number:
    """Φ₂(x, y; ρ)."""
    if isinstance(rho, float) or (gap := 1 - abs(rho)) < 0:
        raise ValueError("rho is outside [-1, 1]. Pass a correlation, not a covariance.")
    x, y = sorted((x, y))
    if isinstance(x, float) or isinstance(y, float) or not gap:
        return _normal_interval(-y if rho < 0 else -math.inf, x, bits)
    rise = y - rho * x
    q = _half_square(x) + _half_square(rise, over=gap * (2 - gap))
    # Φ₂ is about as small as the density at the likeliest point of the quadrant: its corner, or else
    # a point on its nearer edge, or the origin.
    nats = q if rise < 0 and x < rho * y else _half_square(x) if x < 0 else 0

    def attempt(context: Any) -> tuple[Number, Number]:
        if _tails.is_far(context, q):
            return _added(context, _tails.cdf_terms(context, *_rounded(context, x, y, rho)))
        scale = _allow_for_smallness(context, nats)
        if method == "auto":
            return _fixed_point.cdf(context, x, y, rho), scale
        x_, y_, rho_ = _rounded(context, x, y, rho)
        return integrals.cdf(MpmathArithmetic(context), method, x_, y_, rho_, context.zero).value, scale

    # q divides by 1 - ρ², which itself has lost bits to the rounding of ρ.
    return _refine(attempt, bits, _guard_bits(method, x, y) - 2 * binary_exponent(gap))


def logcdf(x: Exact, y: Exact, rho: Exact, bits: int, method: str) -> Number:
    """log Φ₂(x, y; ρ)."""
    context = _THREAD.context
    bits += _SPARE_BITS
    if x <= 1 or y <= 1:  # Then Φ₂ < 0.85, and the log loses under three bits.
        probability = cdf(x, y, rho, bits, method)
        # Round first: mpmath's log mistakes a number for 1 if it is ¼ to well past the precision.
        context.prec = bits
        return context.ln(context.mpf(probability))
    both_above = cdf(-x, -y, rho, bits, method)
    x_above, y_above = (_normal_interval(-math.inf, -z, bits) for z in (x, y))
    context.prec = bits
    return context.log1p(context.fsum([both_above, -x_above, -y_above]))


def _normal_interval(lower: Exact, upper: Exact, bits: int) -> Number:
    """Φ(upper) - Φ(lower), or 0 for an empty interval. Its middle must not be above 0."""
    if lower >= upper:
        return mpmath.mpf(0)

    def attempt(context: Any) -> tuple[Number, Number]:
        below_upper, below_lower = (_tails.upper_tail(context, -z) for z in _rounded(context, upper, lower))
        return below_upper - below_lower, below_upper

    return _refine(attempt, bits, _guard_bits("auto", lower, upper))


def _refine(attempt: Attempt, bits: int, guard_bits: int) -> Number:
    """Repeat an attempt with more precision until `bits` and the guard bits outlast cancellation."""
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


def _allow_for_smallness(context: Any, nats: int, bits: int = 0) -> Number:
    """Add the precision that an absolutely accurate series needs for a value near exp(-nats)/2^bits.

    Returns that size, which is now the scale of the error.
    """
    bits += 3 * nats // 2
    _set_precision(context, context.prec + bits)
    return context.mpf((1, -bits))


def _set_precision(context: Any, bits: int) -> None:
    if bits > MAX_WORKING_BITS:
        raise ValueError(
            f"This takes {bits:,} bits of working precision. The limit is {MAX_WORKING_BITS:,}. "
            "Ask for fewer bits, or round arguments that are extremely close to a limiting case."
        )
    context.prec = bits


def _added(context: Any, terms: list[Number]) -> tuple[Number, Number]:
    return context.fsum(terms), max(map(abs, terms))


def _half_square(value: Fraction, over: Fraction = Fraction(1)) -> int:
    """value²/(2·over), rounded down. It only steers the work, and a float would overflow."""
    return value.numerator**2 * over.denominator // (2 * value.denominator**2 * over.numerator)


def _rounded(context: Any, *values: Exact) -> list[Number]:
    return [
        context.mpf(z) if isinstance(z, float) else context.mpf(z.numerator) / z.denominator for z in values
    ]
