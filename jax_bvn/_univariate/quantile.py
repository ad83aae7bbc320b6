"""The normal quantile. JAX's `ndtri` calls a scalar `log`, and in 0.10 refuses an explicit mesh."""

import jax
import jax.numpy as jnp
from jax import Array

from jax_bvn._numerics.elementary import log
from jax_bvn._numerics.polynomial import horner
from jax_bvn._numerics.rules import custom_jvp
from jax_bvn._univariate.normal import SQRT_2PI, central, is_central, log_pdf, scaled_tail

# Hastings's approximation, good to 4.5e-4 (Abramowitz and Stegun, 26.2.23).
_NUMERATOR, _DENOMINATOR = (2.515517, 0.802853, 0.010328), (1.0, 1.432788, 0.189269, 0.001308)


@jax.jit
def _upper_quantile(p: Array) -> Array:
    """Return the z ≥ 0 with Q(z) = p, for 0 < p ≤ ½: a guess, a step of Halley's and one of Newton's."""
    log_p, gap = log(p), 0.5 - p
    root = jnp.sqrt(-2 * log_p)
    z = abs(root - horner(_NUMERATOR, root) * (1 / horner(_DENOMINATOR, root)))

    def excess_and_mills_ratio(z: Array) -> tuple[Array, Array]:
        tail = scaled_tail(z)
        return log(tail) - (0.5 * z * z + log_p), SQRT_2PI * tail

    excess, ratio = excess_and_mills_ratio(z)
    z = z + excess * ratio * (1 / (1 + 0.5 * excess * (1 - z * ratio)))
    # Near ½, only the gap has the digits that a small z needs.
    z = jnp.where(gap < 1e-5, SQRT_2PI * gap, z)
    excess, ratio = excess_and_mills_ratio(z)
    return z + ratio * jnp.where(is_central(z), (gap - central(z)) * (1 / p), excess)


@custom_jvp
def normal_score(u: Array) -> Array:
    """Return Φ⁻¹(u). Its slope counts as 0 at u = 0 and 1, so that a fixed edge cannot poison a gradient."""
    p = jnp.minimum(u, 1 - u)
    edge = jnp.where(p == 0, jnp.inf, jnp.full_like(p, jnp.nan))
    z = jnp.where(p > 0, _upper_quantile(jnp.where(p > 0, p, 0.5)), edge)
    # Ending on a division makes XLA store the result, rather than copy all this into each of its users.
    return z / jnp.where(u < 0.5, -1, jnp.ones_like(u))


@normal_score.defjvp
def _rule(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    z = normal_score(*primals)
    return z, tangents[0] * jnp.where(jnp.isinf(z), 0, jnp.exp(-log_pdf(jnp.where(jnp.isinf(z), 0, z))))
