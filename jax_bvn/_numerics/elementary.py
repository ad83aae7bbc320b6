"""Polynomials and elementary functions that XLA compiles to vector code. They have no derivative rules.

XLA workaround (jaxlib 0.10 to 0.12): in float64 on a CPU, its `exp` spends a division and guards ranges that
the kernels never reach, and its `log` and inverse trigonometric functions are scalar library calls. Those
here reduce the range and evaluate a short polynomial, and are as accurate. Other devices keep XLA's `exp` and
`log`, since ours take a float apart as a 64-bit integer, which a TPU lacks.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_bvn._numerics.coefficients import ARCCOS, ATANH, EXP


def horner(coefficients: Sequence[Any], t: Array) -> Array:
    """Evaluate a polynomial given lowest power first, as numbers or as arrays of the dtype and rank of t."""
    *lower, total = (t.dtype.type(c) if isinstance(c, int | float) else c for c in coefficients)
    for coefficient in reversed(lower):
        total = lax.add(lax.mul(total, t), coefficient)  # These trace several times sooner than operators.
    return total


def polynomial(coefficients: Sequence[Any], t: Array) -> Array:
    """Evaluate a long polynomial in groups of four terms, whose chains a processor can overlap.

    Estrin's scheme throughout is no faster.
    """
    if len(coefficients) < 8:
        return horner(coefficients, t)
    # The last two steps stay in one chain, since they set the rounding error.
    groups = [horner(coefficients[i : i + 4], t) for i in range(2, len(coefficients), 4)]
    return horner((*coefficients[:2], horner(groups, lax.square(lax.square(t)))), t)


# ln 2 in two parts, the first short enough that its product with an exponent is exact.
_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_MANTISSA_BITS, _BIAS = 52, 1023
_ROOT_HALF_BITS = np.float64(math.sqrt(0.5)).view(np.int64)


@jax.jit
def exp(z: Array) -> Array:
    """Return e^z for z < 709."""
    return lax.platform_dependent(z, cpu=_exp, default=jnp.exp) if z.dtype == jnp.float64 else jnp.exp(z)


def log(z: Array) -> Array:
    """Return log z for finite z ≥ 0, or NaN."""
    return lax.platform_dependent(z, cpu=_log, default=jnp.log) if z.dtype == jnp.float64 else jnp.log(z)


def _exp(z: Array) -> Array:
    # z = n·ln 2 + r with |r| ≤ ln 2/2, and e^z = 2ⁿ·e^r.
    z = jnp.maximum(z, -_BIAS * math.log(2))  # There the power of two below is exactly 0.
    n = jnp.round(z * (1 / math.log(2)))
    r = (z - n * _LN2_HIGH) - n * _LN2_LOW
    # Adding 2⁵² moves an integer to the last bits of the mantissa, from where it shifts to the exponent.
    bits = lax.bitcast_convert_type(n + (2.0**_MANTISSA_BITS + _BIAS), jnp.int64) << _MANTISSA_BITS
    return polynomial((1, 1, *EXP["float64"]), r) * lax.bitcast_convert_type(bits, jnp.float64)


def _log(z: Array) -> Array:
    # z = 2ⁿ·m with √½ ≤ m < √2, and log m = 2·atanh(u).
    bits = lax.bitcast_convert_type(z, jnp.int64)
    n = (bits - _ROOT_HALF_BITS) >> _MANTISSA_BITS
    m = lax.bitcast_convert_type(bits - (n << _MANTISSA_BITS), jnp.float64)
    u = (m - 1) * (2 / (m + 1))
    power = n.astype(jnp.int32).astype(z.dtype)
    value = power * _LN2_HIGH + (u + (u**3 * polynomial(ATANH["float64"], u * u) + power * _LN2_LOW))
    return jnp.where(z > 0, value, jnp.where(z == 0, -jnp.inf, z))


def inverse_sqrt(z: Array) -> Array:
    """Return 1/√z.

    XLA workaround (jaxlib 0.10 to 0.12): it rewrites `a / sqrt(z)` with `rsqrt`, which has a vector form only
    with AVX-512 in float64, and with AVX in float32. Without one, the whole loop stays scalar.
    """
    return jnp.sqrt(1 / z)


def arccos_over_2pi(cosine: Array, sqrt_versine: Array) -> Array:
    """Return arccos(cosine)/2π for 0 ≤ cosine ≤ 1, given sqrt_versine = √(1 - cosine)."""
    return sqrt_versine * polynomial(ARCCOS[cosine.dtype.name], 2 * cosine - 1)
