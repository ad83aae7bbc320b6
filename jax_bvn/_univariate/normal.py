"""The normal CDF Φ and its upper tail Q = 1 - Φ, accurate far out, with their derivative rules.

Everything is built from two fitted functions (`tests/coefficients/generate.py`):

- `central(z)` = Φ(z) - ½, a polynomial for z² ≤ CENTRE_SQUARE;
- `scaled_tail(z)` = Q(z)·e^(z²/2), one rational function for all z ≥ 0. A caller can merge the exponential
  with others, or take its log, before anything underflows.

JAX's own `ndtr`, `log_ndtr` and `erfcx` are several times slower, and up to 0.11.2 wrong in places.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_bvn._numerics.coefficients import CENTRAL, CENTRE_SQUARE, LOSS, TAIL
from jax_bvn._numerics.elementary import exp, horner, polynomial
from jax_bvn._numerics.rules import custom_jvp

SQRT_2PI = math.sqrt(2 * math.pi)


def huge(like: Array) -> float:
    """Return a magnitude that acts as infinity, yet whose square over (1 - ρ²)² cannot overflow."""
    return 1e130 if like.dtype == jnp.float64 else 1e11


def bounded(z: Array) -> Array:
    """Pull infinite and huge values in to ±`huge`."""
    return jnp.clip(z, -huge(z), huge(z))


def is_central(z: Array) -> Array:
    """Tell where `central` holds."""
    return z * z <= CENTRE_SQUARE


@jax.jit
def central(z: Array) -> Array:
    """Return Φ(z) - ½ where `is_central(z)`, and something finite elsewhere."""
    t = jnp.minimum(z * z, CENTRE_SQUARE) * (2 / CENTRE_SQUARE) - 1
    return 0.25 * z + z * polynomial(CENTRAL[z.dtype.name], t)  # The first term is exact.


def _asymptotic_from(z: Array) -> float:
    """Return where the ratios below have reached their leading terms, and their powers are still finite."""
    return 1e12 if z.dtype == jnp.float64 else 2e4


@jax.jit
def scaled_tail(z: Array) -> Array:
    """Return Q(z)·e^(z²/2) for bounded z ≥ 0. It falls like 1/(z·√(2π)), so it does not underflow."""
    numerator, (one, *denominator) = TAIL[z.dtype.name]
    t = jnp.minimum(z, _asymptotic_from(z))
    # XLA workaround (jaxlib 0.10 to 0.12): it fuses a reciprocal into several users, but stores a quotient.
    return polynomial(numerator, t) * (1 / (one + z * polynomial(denominator, t)))


def scaled_loss(z: Array) -> Array:
    """Return the normal loss function over φ, 1 - z·Q(z)/φ(z), for z ≥ 0 up to `_asymptotic_from`."""
    numerator, denominator = LOSS[z.dtype.name]
    t = jnp.minimum(z, _asymptotic_from(z))
    return polynomial(numerator, t) * (1 / polynomial(denominator, t))


def is_far_tail(z: Array) -> Array:
    """Tell where `tail_excess` is more accurate than φ(z)/Q(z) - z, which loses z² ulps."""
    return z > (25 if z.dtype == jnp.float64 else 6)


def tail_excess(z: Array) -> Array:
    """Return E[Z - z | Z > z] where `is_far_tail(z)`, and something finite elsewhere."""
    # Seven levels of Laplace's continued fraction, 1/(z + 2/(z + 3/(z + ...))).
    r = 1 / jnp.where(is_far_tail(z), z, 10)
    return r * horner((1, 25, 141, 105), r * r) / horner((1, 27, 185, 279), r * r)


def lower_excess(z: Array, hazard: Array) -> Array:
    """Return E[z - Z | Z ≤ z], given the hazard φ(z)/Φ(z)."""
    return jnp.where(is_far_tail(-z), tail_excess(-z), z + hazard)


def gaussian(z: Array) -> Array:
    """Return e^(-z²/2) for finite z. Rounding z² would cost z²/2 ulps, so z is split to square exactly."""
    info = jnp.finfo(z.dtype)
    high = lax.reduce_precision(z, info.nexp, info.nmant // 2 - 1)
    rest = jnp.clip(-0.5 * (z - high) * (z + high), -1, 1)
    # XLA workaround (jaxlib 0.10 to 0.12): a Taylor series, since it would rewrite e^a·e^b as e^(a + b).
    return exp(-0.5 * high * high) * horner([1 / math.factorial(n) for n in range(6)], rest)


def log_pdf(z: Any) -> Any:
    """Return log φ(z), for a JAX or a NumPy array."""
    return -0.5 * z * z - math.log(SQRT_2PI)


@custom_jvp
def ndtr(z: Array) -> Array:
    """Return Φ(z)."""
    z = bounded(z)
    tail = gaussian(z) * scaled_tail(abs(z))
    return jnp.where(abs(z) < 1, 0.5 + central(z), jnp.where(z > 0, 1 - tail, tail))


@custom_jvp
def centred_ndtr(z: Array) -> Array:
    """Return Φ(z) - ½, to full relative accuracy near 0."""
    z = bounded(z)
    tail = exp(-0.5 * z * z) * scaled_tail(abs(z))
    return jnp.where(is_central(z), central(z), jnp.sign(z) * (0.5 - tail))


def _ndtr_jvp(dz: Array, _: Array, z: Array) -> Array:
    return dz * jnp.exp(log_pdf(bounded(z)))


ndtr.defjvps(_ndtr_jvp)
centred_ndtr.defjvps(_ndtr_jvp)


@custom_jvp
def log_ndtr(z: Array) -> Array:
    """Return log Φ(z)."""
    tail = scaled_tail(abs(bounded(z)))
    return jnp.where(z > 0, jnp.log1p(-tail * gaussian(bounded(z))), jnp.log(tail) - 0.5 * z * z)


@custom_jvp
def log_ndtr_derivative(z: Array) -> Array:
    """Return φ(z)/Φ(z), the hazard of the lower tail."""
    tail = scaled_tail(abs(z))
    weight = jnp.exp(-0.5 * z * z)
    return jnp.where(z > 0, weight / (1 - weight * tail), 1 / tail) / SQRT_2PI


log_ndtr_derivative.defjvps(lambda dz, hazard, z: -dz * (hazard * lower_excess(z, hazard)))
log_ndtr.defjvps(lambda dz, value, z: dz * jnp.where(value == -jnp.inf, 0, log_ndtr_derivative(bounded(z))))


def standardise(x: Array, loc: Array, scale: Array, far: float | None = None) -> Array:
    """Return (x - loc)/scale, with derivatives of 0 beyond `far`, which is `huge` by default.

    That keeps an infinite x out of the derivative in the scale, where it would give 0·inf.
    """
    z = lax.stop_gradient((x - loc) / scale)
    is_far = abs(z) > (huge(z) if far is None else far)
    return jnp.where(is_far, z, jnp.where(is_far, 0, x - loc) / scale)


def unstandardise(z: Array, loc: Array, scale: Array) -> Array:
    """Return loc + scale·z. An infinite z has derivative 0 in the scale."""
    return jnp.where(jnp.isinf(z), z * lax.stop_gradient(scale), jnp.where(jnp.isinf(z), 0, z) * scale) + loc
