"""An asymptotic series for T and Φ₂ far from the origin.

There the paper's series would need about q extra bits and as many terms.

For h, k ≥ 0 and q = (h² + k²)/2, the complement of T is

    W(h, k) = Φ(-h)/2 - T(h, k/h) = e⁻ᑫ · h/4π · ∫₀^∞ e⁻ᵗ / ((q + t)·√(k² + 2t)) dt.

Expanding the fraction in t gives an asymptotic series. The fraction is completely monotone, so the error is
less than the first term left out, and for k ≥ h the terms fall to about exp(-k²/2) before they grow.
"""

from itertools import count
from typing import Any

from jax_bvn._paper.arithmetic import Number
from jax_bvn.precise import _fixed_point


def is_far(context: Any, q: Number) -> bool:
    """Whether the asymptotic series reaches the context's precision.

    Its least term is about exp(-k²/2) ≤ exp(-q/2). That is under 2^-bits if q > 2·ln 2·bits, or 1.39·bits.
    """
    return q > 3 * context.prec // 2 + 16


def upper_tail(context: Any, z: Number) -> Number:
    """Φ(-z), with relative accuracy."""
    if not is_far(context, z * z):
        # Φ(-z) is computed as ½ less an integral, which cancels about z²/(2·ln 2) bits.
        with context.extraprec(int(0.75 * float(z) ** 2) + 8):
            return _fixed_point.ndtr(context, -z)
    # With q = ∞, the series is that of Mills' ratio.
    tail = (
        context.exp(-z * z / 2) * _series(context, z, context.inf) / (abs(z) * context.sqrt(2 * context.pi))
    )
    return tail if z > 0 else 1 - tail


def owens_t_terms(context: Any, h: Number, k: Number) -> list[Number]:
    """Terms, each with relative accuracy, that add up to T(h, k/h) for h, k ≥ 0."""
    return [upper_tail(context, h) / 2, -_wedge(context, h, k)]


def cdf_terms(context: Any, x: Number, y: Number, rho: Number) -> list[Number]:
    """Terms, each with relative accuracy, that add up to Φ₂(x, y; ρ). This is eq. 13 written in W."""
    s = context.sqrt((1 - rho) * (1 + rho))
    terms = [context.mpf(int(x > 0 and y > 0))]
    for h, k in (x, (y - rho * x) / s), (y, (x - rho * y) / s):
        wedge = _wedge(context, abs(h), abs(k))
        if k > 0:
            wedge = upper_tail(context, abs(h)) - wedge
        terms.append(-wedge if h > 0 else wedge)
    return terms


def _wedge(context: Any, h: Number, k: Number) -> Number:
    """W(h, k). The series needs k ≥ h, so otherwise this uses W(h, k) + W(k, h) = Φ(-h)·Φ(-k)."""
    if h > k:
        return upper_tail(context, h) * upper_tail(context, k) - _wedge(context, k, h)
    q = (h * h + k * k) / 2
    return context.exp(-q) * h * _series(context, k, q) / (4 * context.pi * q * k)


def _series(context: Any, k: Number, q: Number) -> Number:
    """∫₀^∞ e⁻ᵗ / ((1 + t/q)·√(1 + 2t/k²)) dt, summed in fixed point."""
    bits = context.prec
    over_k_squared, over_q = (1 / (k * k)).to_fixed(bits), (1 / q).to_fixed(bits)
    total = term = sqrt_term = 1 << bits
    # Term n of the square root's expansion integrates to (2n - 1)!!/k²ⁿ in size. Dividing by 1 + t/q adds n/q
    # times the previous term. The signs alternate, and the loop ends when a term rounds to 0.
    for n in count(1):
        sqrt_term = (2 * n - 1) * sqrt_term * over_k_squared >> bits
        term = sqrt_term + (n * term * over_q >> bits)
        if not term:
            break
        total += -term if n % 2 else term
    return context.mpf((total, -bits))
