"""Φ₂ for ρ near -1 and x + y near 0, where the region is a sliver and the two terms of eq. 13 cancel.

Let a = (x + y)/2, b = |y - x|/2 and t² = (1 + ρ)/(1 - ρ). The last line of eq. 11 becomes

    Φ₂ = max(Φ(x) + Φ(y) - 1, 0) + e^(-(a² + b²)/2)/π · ∫₀^t e^(-a²/2τ²) · e^(-b²τ²/2)/(1 + τ²) dτ.

The last factor is expanded as Σ γ_j·τ^2j. Integration by parts links the moments of the first factor,
m_j = ∫₀^t τ^2j·e^(-a²/2τ²) dτ, by

    (2j + 1)·m_j = t^(2j+1)·e^(-a²/2t²) - a²·m_(j-1),

and adding a·√(2π) to m_0 when a > 0 makes the same sum produce Φ(x) + Φ(y) - 1 as well.
"""

import math

import jax.numpy as jnp
from jax import Array

from jax_bvn._numerics.elementary import horner
from jax_bvn._univariate.normal import SQRT_2PI, scaled_loss

_TERMS = {"float32": 4, "float64": 6}
# No sliver has a larger ρ: t ≤ 0.05 means ρ ≤ -0.99501.
LARGEST_RHO = -0.995


def is_sliver(a: Array, b: Array, t: Array) -> Array:
    """Tell where the expansion reaches full precision. Elsewhere eq. 13 cancels by two digits at most."""
    # For a > 0 the limit comes from truncation, and for a < 0 from rounding, which grows like sinh(ab)/ab.
    # At ρ = -1, X lies within a of ±b. Across that, log φ changes by about ab; the 3 is a margin for small b.
    exponent_change = a * (b + 3)
    return (t <= 0.05) & (b * t <= 0.14) & (exponent_change >= -6) & (exponent_change <= 0.35)


def scaled_sliver(a: Array, b: Array, t: Array, z: Array, exp_q: Array, exp_mean: Array) -> Array:
    """Return Φ₂ times any scale, given z = a/t and two exponentials that carry that scale.

    They are exp_q = e^(-q) and exp_mean = e^(-(a² + b²)/2).
    """
    terms = _TERMS[a.dtype.name]
    exp_series = [1 / math.factorial(j) for j in range(terms)]
    gammas = [jnp.ones_like(b)]  # Dividing a series in τ² by 1 + τ² is this recurrence.
    for j in range(1, terms):
        gammas.append((-0.5) ** j * exp_series[j] * (b * b) ** j - gammas[-1])

    # Summing Σ γ_j·m_j backwards (Clenshaw) leaves (1 - a²·weight)·m_0 + end_weight·t·e^(-a²/2t²).
    weight = end_weight = jnp.zeros_like(b)
    for j in reversed(range(1, terms)):
        weight = (gammas[j] - a * a * weight) * (1 / (2 * j + 1))
        end_weight = (end_weight + weight) * (t * t)

    # Both terms now take the factor e^(-(a² + b²)/2), by 2q = a² + b² + a²/t² + b²t².
    end_term = t * exp_q * horner(exp_series, 0.5 * (b * t) ** 2)
    moment_0 = end_term * scaled_loss(abs(z)) + SQRT_2PI * jnp.maximum(a, 0) * exp_mean
    return ((1 - a * a * weight) * moment_0 + end_weight * end_term) * (1 / math.pi)
