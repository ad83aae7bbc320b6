"""The default method: eq. 40a of Komelj (2023), rearranged so that it can be summed in plain integers.

The weight P(j + 1, q) in eq. 40a is a tail of the Poisson series e⁻ᑫ·Σ qⁿ/n!, where k = ah and
q = (h² + k²)/2. Collecting the terms by the powers of q gives

    T(h, a) = arctan(a)/2π - e⁻ᑫ/4π · Σ tⱼ,    tⱼ₊₁ = (q·tⱼ + wⱼ)/(j + 1),    wⱼ₊₁ = k²wⱼ/(2j + 3),

from t₀ = 0 and w₀ = hk. This converges for every a without eq. 15, and takes both values of T in Φ₂ at once.

An integer operation costs a twentieth of an mpmath one, so a number z is held in fixed point, as the integer
z·2^bits, where `bits` is the context's precision. A product is then shifted right by `bits`, and a dividend
left. The results have a small absolute error, of a few of those bits.
"""

import math
from fractions import Fraction
from typing import Any

from mpmath.libmp import MPZ

from jax_bvn._paper.arithmetic import Number


def owens_t(context: Any, h: Fraction, a: Fraction) -> Number:
    """T(h, a)."""
    bits = context.prec
    h_fixed, k, a_fixed = (_to_fixed(value, bits) for value in (h, h * a, a))
    q = (h_fixed * h_fixed + k * k) >> (bits + 1)
    series = _series(context, q, h_fixed * k >> bits, k * k >> bits, 0, 0)
    angle = context.atan(context.mpf((a_fixed, -bits))).to_fixed(bits)
    # `mpf((m, e))` is m·2^e, so this is (2·angle - series)/4π.
    return context.mpf((2 * angle - series, -bits - 2)) / context.pi


def cdf(context: Any, x: Fraction, y: Fraction, rho: Fraction) -> Number:
    """Φ₂(x, y; ρ) for |ρ| < 1, by eq. 13. Its two arctangents and β add up to ¼ - arcsin(ρ)/2π."""
    bits = context.prec
    one = 1 << bits
    x_fixed, y_fixed, rho_fixed = (_to_fixed(value, bits) for value in (x, y, rho))
    s = math.isqrt(one * one - rho_fixed * rho_fixed)  # √(1 - ρ²)
    k_x, k_y = ((y_fixed << bits) - rho_fixed * x_fixed) // s, ((x_fixed << bits) - rho_fixed * y_fixed) // s
    q = (x_fixed * x_fixed + k_x * k_x) >> (bits + 1)
    series = _series(
        context, q, x_fixed * k_x >> bits, k_x * k_x >> bits, y_fixed * k_y >> bits, k_y * k_y >> bits
    )
    angle = context.atan(context.mpf(((rho_fixed << bits) // s, -bits))).to_fixed(bits)

    # Φ₂ = ¼ + (Φ(x) - ½)/2 + (Φ(y) - ½)/2 + angle/2π + series/4π, where the angle is arcsin ρ.
    pi = (+context.pi).to_fixed(bits)
    sqrt_2pi = math.isqrt(2 * pi << bits)
    margins = (_gaussian_integral(context, x_fixed) + _gaussian_integral(context, y_fixed)) * sqrt_2pi
    return context.mpf((one + (margins + ((2 * angle + series) << bits)) // pi, -bits - 2))


def ndtr(context: Any, z: Number) -> Number:
    """Φ(z). mpmath's own takes several times as long."""
    integral = context.mpf((_gaussian_integral(context, z.to_fixed(context.prec)), -context.prec))
    return integral / context.sqrt(2 * context.pi) + 0.5


def _series(context: Any, q: int, w_x: int, k_x_squared: int, w_y: int, k_y_squared: int) -> int:
    """e⁻ᑫ·Σ tⱼ for two values of T with the same q, given w₀ and k² of each. A single T passes two zeros."""
    bits = context.prec
    total = t = 0
    for j in range(1, _poisson_terms(q, bits)):
        t = ((q * t >> bits) + w_x + w_y) // j
        total += t
        divisor = 2 * j + 1
        w_x = (k_x_squared * w_x >> bits) // divisor
        if w_y:
            w_y = (k_y_squared * w_y >> bits) // divisor
    return _times_exp_minus(context, total, q)


def _gaussian_integral(context: Any, z: int) -> int:
    """√(2π)·(Φ(z) - ½) = exp(-z²/2)·Σ z²ʲ⁺¹/(2j + 1)!!, the series behind eq. 32, summed from its far end."""
    bits = context.prec
    square = z * z >> bits
    total = 0
    for divisor in range(2 * _poisson_terms(square >> 1, bits) + 1, 1, -2):
        total = z + (square * total >> bits) // divisor
    return _times_exp_minus(context, total, square >> 1)


def _poisson_terms(mean: int, bits: int) -> int:
    """A number of terms past which a Poisson distribution has less than 2^-bits of its mass.

    Both series are dominated by its terms. Chernoff's bound on the tail from n is e⁻ᵐ(em/n)ⁿ, whose log
    is concave in n, so Newton's steps err on the safe side.
    """
    m = (int(mean >> (bits - 24)) + 1) / 2**24  # The mean as a float, rounded up so that it is not 0.
    nats = bits * math.log(2)
    n = 2 * m + nats
    for _ in range(3):
        n = (n - m + nats) / math.log(n / m)
    return int(n) + 2


def _times_exp_minus(context: Any, value: int, exponent: int) -> int:
    """value·exp(-exponent). The exponential is too small for fixed point, so mpmath multiplies."""
    bits = context.prec
    return (context.mpf((value, -bits)) * context.exp(context.mpf((-exponent, -bits)))).to_fixed(bits)


def _to_fixed(value: Fraction, bits: int) -> int:
    """value·2^bits, rounded down. `MPZ` is gmpy2's integer if that is installed, and otherwise Python's."""
    return (MPZ(value.numerator) << bits) // value.denominator
