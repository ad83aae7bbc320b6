"""The default method: eq. 40a rearranged so that it can be summed in plain integers.

P(j + 1, q) is a tail of the Poisson series. Collecting eq. 40a by the powers of q gives, with k = ah,

    T(h, a) = arctan(a)/2π - e⁻ᑫ/4π · Σ tⱼ,    tⱼ₊₁ = (q·tⱼ + wⱼ)/(j + 1),    wⱼ₊₁ = k²wⱼ/(2j + 3),

from t₀ = 0 and w₀ = hk. This converges for every a without eq. 15, and takes both values of T in Φ₂ at once.

An integer operation costs a twentieth of an mpmath one, so a number z is held as the integer z·2^point,
where `point` is the context's precision. The results are accurate absolutely, to a few bits less than that.
"""

import math
from fractions import Fraction
from typing import Any

from mpmath.libmp import MPZ

from jax_bvn._paper.arithmetic import Number


def owens_t(context: Any, h: Fraction, a: Fraction) -> Number:
    """T(h, a)."""
    point = context.prec
    h_, k, a_ = (_fixed(value, point) for value in (h, h * a, a))
    q = (h_ * h_ + k * k) >> (point + 1)
    series = _series(context, q, h_ * k >> point, k * k >> point, 0, 0)
    angle = context.atan(context.mpf((a_, -point))).to_fixed(point)
    return context.mpf((2 * angle - series, -point - 2)) / context.pi


def cdf(context: Any, x: Fraction, y: Fraction, rho: Fraction) -> Number:
    """Φ₂(x, y; ρ) for |ρ| < 1, by eq. 13. Its two arctangents and β add up to ¼ - arcsin(ρ)/2π."""
    point = context.prec
    one = 1 << point
    x_, y_, rho_ = (_fixed(value, point) for value in (x, y, rho))
    s = math.isqrt(one * one - rho_ * rho_)
    k_x, k_y = ((y_ << point) - rho_ * x_) // s, ((x_ << point) - rho_ * y_) // s
    q = (x_ * x_ + k_x * k_x) >> (point + 1)
    series = _series(context, q, x_ * k_x >> point, k_x * k_x >> point, y_ * k_y >> point, k_y * k_y >> point)
    angle = context.atan(context.mpf(((rho_ << point) // s, -point))).to_fixed(point)

    pi = (+context.pi).to_fixed(point)
    margins = (_gaussian_integral(context, x_) + _gaussian_integral(context, y_)) * math.isqrt(
        2 * pi << point
    )
    return context.mpf((one + (margins + ((2 * angle + series) << point)) // pi, -point - 2))


def ndtr(context: Any, z: Number) -> Number:
    """Φ(z). mpmath's own takes several times as long."""
    integral = context.mpf((_gaussian_integral(context, z.to_fixed(context.prec)), -context.prec))
    return integral / context.sqrt(2 * context.pi) + 0.5


def _series(context: Any, q: int, w_x: int, k_x_squared: int, w_y: int, k_y_squared: int) -> int:
    """e⁻ᑫ·Σ tⱼ for two values of T with the same q."""
    point = context.prec
    total = t = 0
    for j in range(1, _poisson_terms(q, point)):
        t = ((q * t >> point) + w_x + w_y) // j
        total += t
        divisor = 2 * j + 1
        w_x = (k_x_squared * w_x >> point) // divisor
        if w_y:
            w_y = (k_y_squared * w_y >> point) // divisor
    return _damped(context, total, q)


def _gaussian_integral(context: Any, z: int) -> int:
    """√(2π)·(Φ(z) - ½) = exp(-z²/2)·Σ z²ʲ⁺¹/(2j + 1)!!, the series behind eq. 32, summed from its far end."""
    point = context.prec
    square = z * z >> point
    total = 0
    for divisor in range(2 * _poisson_terms(square >> 1, point) + 1, 1, -2):
        total = z + (square * total >> point) // divisor
    return _damped(context, total, square >> 1)


def _poisson_terms(mean: int, point: int) -> int:
    """A number of terms past which a Poisson distribution has less than 2^-point of its mass.

    Both series are dominated by its terms. Chernoff's bound on the tail from n is e⁻ᵐ(em/n)ⁿ, whose log
    is concave in n, so Newton's steps err on the safe side.
    """
    m, nats = (int(mean >> (point - 24)) + 1) / 2**24, point * math.log(2)
    n = 2 * m + nats
    for _ in range(3):
        n = (n - m + nats) / math.log(n / m)
    return int(n) + 2


def _damped(context: Any, value: int, exponent: int) -> int:
    """value·exp(-exponent). The exponential is too small for fixed point, so mpmath multiplies."""
    point = context.prec
    return (context.mpf((value, -point)) * context.exp(context.mpf((-exponent, -point)))).to_fixed(point)


def _fixed(value: Fraction, point: int) -> int:
    return (MPZ(value.numerator) << point) // value.denominator
