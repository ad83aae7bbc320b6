"""The log density of Student's t, and its normalising constant.

    log f(x) = log f(0) - (ν + 1)/2·log(1 + x²/ν),      f(0) = Γ((ν + 1)/2)/(√(νπ)·Γ(ν/2)).

A difference of two log-gammas would cancel for a large ν. So f(0) comes from the asymptotic series of the
ratio of gammas, which is taken at ν + 2·`RECURRENCE_STEPS`, where it is accurate for every ν, and brought
down by Γ(z + 1) = z·Γ(z). `tail.py` uses the same series.
"""

import math
from fractions import Fraction
from functools import cache

import jax.numpy as jnp
from jax import Array

from jax_bvn._bivariate.geometry import density_factor
from jax_bvn._numerics.arrays import row_sums
from jax_bvn._numerics.jets import in_one_pass, with_jets
from jax_bvn._numerics.xla_workarounds import materialise
from jax_bvn._student.elementary import is_small, log, log1p, log1p_ratio
from jax_bvn._student.geometry import deviance, deviance_of_square, joint_deviance
from jax_bvn._student.scaled_float import ScaledFloat, inverse_df_plus

# Each step of a recurrence raises ν by 2, before the series for large ν is applied.
RECURRENCE_STEPS = {"float32": 4, "float64": 12}
# That series has only even powers. This many follow the constant term.
_SERIES_TERMS = {"float32": 4, "float64": 7}


def log_pdf(x: ScaledFloat, inverse_df: Array) -> Array:
    """Return the log density of `x.value`, which is finite. That of the whole number is `log_scale` less."""
    return log_pdf_at_zero(inverse_df) - 0.5 * (1 + inverse_df) * deviance(x, inverse_df) + x.log_scale


def log_copula_pdf(x: ScaledFloat, y: ScaledFloat, rho: Array, inverse_df: Array) -> Array:
    """Return the log of the bivariate density over the product of its margins, for |ρ| < 1.

    An infinite x or y counts as 0, and the caller supplies the limit there.
    """
    margins = (1 + inverse_df) * (
        deviance(x.finite_or_zero(), inverse_df) + deviance(y.finite_or_zero(), inverse_df)
    )
    joint = (1 + 2 * inverse_df) * joint_deviance(x.finite_or_zero(), y.finite_or_zero(), rho, inverse_df)
    return materialise(log(density_factor(rho))) - 2 * log_pdf_at_zero(inverse_df) + 0.5 * (margins - joint)


def log_pdf_of_distance(
    size: int, count: Array, squared_distance: Array, log_jacobian: Array, inverse_df: Array
) -> Array:
    """Return the joint log density of `count` out of `size` variables, at a squared Mahalanobis distance.

    `log_jacobian` is the log determinant of the map that whitens them.
    """
    decay = 0.5 * (1 + count * inverse_df) * deviance_of_square(squared_distance, inverse_df)
    return log_peak(size, inverse_df, count) + log_jacobian - decay


def log_peak(size: int, inverse_df: Array, count: Array | None = None) -> Array:
    """Return the log density at 0 of `size` variables with a unit matrix, or of the first `count` of them."""
    # The last axis is k, the number of earlier variables. Given that those are 0, the next is a t with
    # ν + k degrees of freedom and the scale 1/√(1 + k/ν).
    earlier = jnp.arange(size, dtype=inverse_df.dtype)[(None,) * inverse_df.ndim]
    inverse_df = inverse_df[..., None]
    terms = log_pdf_at_zero(inverse_df_plus(inverse_df, earlier)) + 0.5 * log1p(earlier * inverse_df)
    return row_sums(terms if count is None else jnp.where(earlier < count[..., None], terms, 0))


def log_pdf_at_zero(inverse_df: Array) -> Array:
    """Return log f(0) in one dimension."""
    return materialise(log(pdf_at_zero(inverse_df)))


@with_jets
@in_one_pass
def pdf_at_zero(inverse_df: Array) -> Array:
    """Return f(0) = Γ((ν + 1)/2)/(√(νπ)·Γ(ν/2))."""
    steps, s = RECURRENCE_STEPS[inverse_df.dtype.name], inverse_df_plus(inverse_df)
    # Step k of the way down brings the factor (ν + 2k)/(ν + 2k + 1). With s = 1/(ν + 1), each ν + n is
    # written as (1 + (n - 1)·s)/s, which leaves nothing infinite at ν = inf. Step 0 is 1/(1 + 1/ν).
    numerator = math.prod(1 + (2 * k - 1) * s for k in range(1, steps))
    denominator = math.prod(1 + 2 * k * s for k in range(1, steps)) * (1 + series_remainders(inverse_df)[0])
    leading_term = jnp.sqrt((0.5 + (steps - 0.25) * inverse_df) / math.pi)  # √(T/(νπ))
    return leading_term * (1 / (1 + inverse_df)) * (numerator * (1 / denominator))


def series_remainders(inverse_df: Array) -> list[Array]:
    """Return b₀, b₁, ..., where bⱼ = Σ cₙ·(½)ₙ·T^(j - n) over n > j, and T = ν/2 + `RECURRENCE_STEPS` - ¼.

    The series for large ν is Γ(T + ¼)/Γ(T + ¾) = (1 + b₀)/√T. The other bⱼ are the partial results of
    Horner's rule for b₀, and are the coefficients of the tail's series.
    """
    precision = inverse_df.dtype.name
    inverse_t = 2 * inverse_df_plus(inverse_df, 2 * RECURRENCE_STEPS[precision] - 0.5)
    sums = [jnp.zeros_like(inverse_df)]
    for coefficient in reversed(_series_coefficients(_SERIES_TERMS[precision])[1:]):
        sums.append((sums[-1] + coefficient) * inverse_t)
    return sums[1:][::-1]


@cache
def _series_coefficients(terms: int) -> list[float]:
    """Return cₙ·(½)ₙ for n up to 2·terms, where (sinh(s/2)/(s/2))^(-½) = Σ cₙ·sⁿ. The odd ones are 0."""
    sinh_series = [Fraction(1, 4**m * math.factorial(2 * m + 1)) for m in range(terms + 1)]  # In s².
    even = [Fraction(1)]
    for m in range(1, terms + 1):  # Miller's recurrence for a power of a series.
        total = sum((Fraction(k, 2) - m) * sinh_series[k] * even[m - k] for k in range(1, m + 1))
        even.append(total / Fraction(m))
    return [0 if n % 2 else float(even[n // 2]) * rising_factorial(0.5, n) for n in range(2 * terms + 1)]


def rising_factorial(x: float, count: int) -> float:
    """Return (x)ₙ = x·(x + 1)···(x + n - 1) for n = `count`."""
    return math.prod(x + k for k in range(count))


def log_decay_of_scaled_distance(size: int, unit: Array, square: Array, inverse_df: Array) -> Array:
    """Return (ν + d)/2·log(1 + r²/ν), where r² = unit²·square may overflow."""
    # Where r²/ν is small, and at ν = ∞, use log1p(x)/x. Elsewhere take the unit out of the log.
    is_near = is_small((unit * inverse_df) * (unit * square)) | (inverse_df == 0)
    near = jnp.where(is_near, unit, 0)
    near_value = 0.5 * near * (near * square) * log1p_ratio((near * inverse_df) * square * near)
    far_inverse, far_square = jnp.where(is_near, 1, inverse_df), jnp.where(is_near, 1, square)
    far_value = (jnp.log(unit) + 0.5 * jnp.log(unit**-2 + far_square * far_inverse)) / far_inverse
    return (1 + size * inverse_df) * jnp.where(is_near, near_value, far_value)
