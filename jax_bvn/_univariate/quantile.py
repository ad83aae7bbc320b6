"""The normal quantile Φ⁻¹, from a probability or from its log.

A rational first guess is refined by one step of Halley's method and one of Newton's, on log Q(z) = log p.
JAX's own `ndtri` calls a scalar `log`, and in 0.10 refuses an explicit mesh.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jax_bvn._numerics.elementary import horner, log
from jax_bvn._numerics.rules import custom_jvp
from jax_bvn._univariate.normal import (
    SQRT_2PI,
    central,
    is_central,
    log_ndtr_derivative,
    log_pdf,
    scaled_tail,
)

# Hastings's approximation, good to 4.5e-4 (Abramowitz and Stegun, 26.2.23).
_NUMERATOR, _DENOMINATOR = (2.515517, 0.802853, 0.010328), (1.0, 1.432788, 0.189269, 0.001308)
LOG_HALF = math.log(0.5)


@jax.jit
def _upper_quantile(p: Array, log_p: Array, from_half: Array) -> Array:
    """Return the z ≥ 0 with Q(z) = p = ½ - from_half. The caller has all three forms to full accuracy."""
    t = jnp.sqrt(-2 * log_p)
    z = abs(t - horner(_NUMERATOR, t) * (1 / horner(_DENOMINATOR, t)))

    def residual_and_mills_ratio(z: Array) -> tuple[Array, Array]:
        tail = scaled_tail(z)
        return log(tail) - (0.5 * z * z + log_p), SQRT_2PI * tail

    # The derivative of the residual is -1/mills.
    residual, mills = residual_and_mills_ratio(z)
    z = z + residual * mills * (1 / (1 + 0.5 * residual * (1 - z * mills)))
    # Near ½, only `from_half` has the digits that a small z needs.
    z = jnp.where(from_half < 1e-5, SQRT_2PI * from_half, z)
    residual, mills = residual_and_mills_ratio(z)
    return z + mills * jnp.where(is_central(z), (from_half - central(z)) * (1 / p), residual)


@custom_jvp
def normal_score(u: Array) -> Array:
    """Return Φ⁻¹(u). Its derivative counts as 0 at u = 0 and 1, where inf would make a gradient NaN."""
    p = jnp.minimum(u, 1 - u)
    edge = jnp.where(p == 0, jnp.inf, jnp.full_like(p, jnp.nan))
    harmless = jnp.where(p > 0, p, 0.5)
    z = jnp.where(p > 0, _upper_quantile(harmless, log(harmless), 0.5 - harmless), edge)
    # This must end on a quotient, for the reason in `materialise`.
    return z / jnp.where(u < 0.5, -1, jnp.ones_like(u))


@normal_score.defjvp
def _normal_score_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    z = normal_score(*primals)
    return z, tangents[0] * jnp.where(jnp.isinf(z), 0, jnp.exp(-log_pdf(jnp.where(jnp.isinf(z), 0, z))))


@custom_jvp
def normal_score_of_log(log_p: Array) -> Array:
    """Return Φ⁻¹(p) for p ≤ ½. Its derivative counts as 0 at p = 0."""
    # Further out the correction to the leading term is rounding.
    least = -20 / float(jnp.finfo(log_p.dtype).eps)
    bounded_log = jnp.maximum(log_p, least)
    z = _upper_quantile(
        jnp.exp(jnp.maximum(bounded_log, -50)), bounded_log, -0.5 * jnp.expm1(bounded_log - LOG_HALF)
    )
    return -jnp.where(log_p < least, math.sqrt(2) * jnp.sqrt(-log_p), z)


@normal_score_of_log.defjvp
def _normal_score_of_log_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    z = normal_score_of_log(*primals)
    return z, tangents[0] * jnp.where(jnp.isinf(z), 0, 1 / log_ndtr_derivative(jnp.where(jnp.isinf(z), 0, z)))
