"""The quantities of eq. 13 and 14, in forms that stay accurate next to ρ = ±1."""

import jax.numpy as jnp
from jax import Array

from jax_bvn._normal import huge


def is_valid(rho: Array, *limits: Array) -> Array:
    """Tell where no argument is NaN and |ρ| ≤ 1."""
    valid = abs(rho) <= 1
    for limit in limits:
        valid = valid & ~jnp.isnan(limit)
    return valid


def is_singular(rho: Array) -> Array:
    """Tell where all the mass lies on a line. Correlations out of range count too, which keeps them finite."""
    return abs(rho) >= 1


def inverse_spread(rho: Array) -> Array:
    """Return 1/s, where s = √(1 - ρ²) is the conditional standard deviation, or 1 where s = 0."""
    rho = jnp.where(is_singular(rho), 0, rho)
    return 1 / jnp.sqrt((1 - rho) * (1 + rho))


def residual(x: Array, y: Array, rho: Array) -> Array:
    """Return y - ρx. Taking out the nearest of ρ = -1, 0, 1 first avoids the need for eq. 41."""
    nearest = jnp.round(rho)
    return (y - nearest * x) + (nearest - rho) * x


def conditional(x: Array, y: Array, rho: Array) -> Array:
    """Return k = (y - ρx)/s, the z-score of y given X = x, or its limit at ρ = ±1. In eq. 14, r = k/x."""
    gap = residual(x, y, rho)
    return jnp.where(is_singular(rho), jnp.sign(gap) * huge(gap), gap * inverse_spread(rho))


def exponent(x: Array, y: Array, rho: Array) -> Array:
    """Return q = (x² - 2ρxy + y²)/(2s²) for |ρ| < 1, as two positive terms with few roundings."""
    rho = jnp.where(is_singular(rho), 0, rho)
    mean, half_gap = 0.5 * x + 0.5 * y, 0.5 * x - 0.5 * y
    return mean * mean / (1 + rho) + half_gap * half_gap / (1 - rho)


def finite(z: Array) -> Array:
    """Replace ±inf by the largest numbers that `residual` can take, so that inf - inf never arises."""
    limit = float(jnp.finfo(z.dtype).max) / 4
    return jnp.clip(z, -limit, limit)


def least_exponent(x: Array, y: Array, rho: Array) -> Array:
    """Return the least q on {X ≤ x, Y ≤ y} or, if that holds the origin, on its complement."""
    x, y = finite(jnp.minimum(x, y)), finite(jnp.maximum(x, y))
    least = jnp.where(residual(x, y, rho) >= 0, 0.5 * x * x, exponent(x, y, rho))
    return jnp.where((rho <= -1) & (x + y <= 0), jnp.inf, least)
