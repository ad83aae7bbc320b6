"""The conditional z-scores and exponents of eq. 13 and 14, in forms that stay accurate next to ρ = ±1.

Given X = x, Y is normal with mean ρx and standard deviation s = √(1 - ρ²). So y has the z-score
k = (y - ρx)/s, and the density is φ₂ = e^(-q)/(2πs) with the exponent q = (x² + k²)/2. At ρ = ±1, where
s = 0, each function returns its limit or a harmless finite number.
"""

import math

import jax.numpy as jnp
from jax import Array

from jax_bvn._numerics.elementary import inverse_sqrt
from jax_bvn._univariate.normal import huge

Point = tuple[Array, Array]  # (x, y)


def is_valid(rho: Array, *limits: Array) -> Array:
    """Tell where no argument is NaN and |ρ| ≤ 1."""
    valid = abs(rho) <= 1
    for limit in limits:
        valid = valid & ~jnp.isnan(limit)
    return valid


def is_singular(rho: Array) -> Array:
    """Tell where all the mass lies on a line. Counting |ρ| > 1 too keeps the arithmetic finite."""
    return abs(rho) >= 1


def _variance(rho: Array) -> Array:
    return jnp.where(is_singular(rho), 1, (1 - rho) * (1 + rho))


def conditional_sd(rho: Array) -> Array:
    """Return s = √(1 - ρ²), the conditional standard deviation, or 1 where s = 0."""
    return jnp.sqrt(_variance(rho))


def inverse_sd(rho: Array) -> Array:
    """Return 1/`conditional_sd`."""
    return inverse_sqrt(_variance(rho))


def density_factor(rho: Array) -> Array:
    """Return 1/(2πs), which takes e^(-q) to ∂Φ₂/∂ρ = φ₂ (eq. 10). At ρ = ±1 that derivative counts as 0."""
    return jnp.where(is_singular(rho), 0, inverse_sd(rho) * (0.5 / math.pi))


def residual(x: Array, y: Array, rho: Array) -> Array:
    """Return y - ρx.

    For ρ near 1 it is formed as (y - x) + (1 - ρ)·x, whose differences are exact where it would cancel, and
    likewise near -1. That makes the paper's split of the integral (eq. 41) unnecessary.
    """
    nearest = jnp.round(rho)
    return (y - nearest * x) + (nearest - rho) * x


def conditional_z(x: Array, y: Array, rho: Array) -> Array:
    """Return k = (y - ρx)/s, the z-score of y given X = x, or its limit at ρ = ±1. In eq. 14, r = k/x."""
    distance = residual(x, y, rho)
    return jnp.where(is_singular(rho), jnp.sign(distance) * huge(distance), distance * inverse_sd(rho))


def exponent(x: Array, y: Array, rho: Array) -> Array:
    """Return q = (x² - 2ρxy + y²)/(2s²) for |ρ| < 1, as two positive terms with few roundings."""
    rho = jnp.where(is_singular(rho), 0, rho)
    mean, half_difference = 0.5 * x + 0.5 * y, 0.5 * x - 0.5 * y
    return mean * mean / (1 + rho) + half_difference * half_difference / (1 - rho)


def finite(z: Array) -> Array:
    """Replace ±inf by the largest numbers that `residual` can take, so that inf - inf never arises."""
    limit = float(jnp.finfo(z.dtype).max) / 4
    return jnp.clip(z, -limit, limit)


def least_exponent(x: Array, y: Array, rho: Array) -> Array:
    """Return least_q, the least q on the orthant {X ≤ x, Y ≤ y} or, if that holds the origin, outside it.

    e^(-least_q) is the largest exponential in Φ₂. With x ≤ y, the least q is on the edge at (x, ρx) if that
    point is in the orthant, and at the corner otherwise. An orthant with no mass gives inf.
    """
    x, y = finite(jnp.minimum(x, y)), finite(jnp.maximum(x, y))
    least = jnp.where(residual(x, y, rho) >= 0, 0.5 * x * x, exponent(x, y, rho))
    return jnp.where((rho <= -1) & (x + y <= 0), jnp.inf, least)


def exponent_difference(point: Point, reference: Point, rho: Array) -> Array:
    """Return q(point) - q(reference), to the accuracy of that difference rather than of q.

    With u = x ± y, q is the sum of u²/(4(1 ± ρ)) over both signs, and u² - u0² is factored.
    At ρ = ±1 it is `huge` for a point off the line.
    """
    (x, y), (x0, y0) = point, reference
    precision = 0.25 * inverse_sd(rho) ** 2
    difference = jnp.zeros_like(x)
    for sign in (1, -1):
        u, u0, dx, dy = x + sign * y, x0 + sign * y0, x - x0, sign * (y - y0)
        # The two ways to form u - u0 round differently: take the one with the smaller operands.
        du = jnp.where(abs(dx) + abs(dy) < abs(u) + abs(u0), dx + dy, u - u0)
        term = du * (u + u0) * jnp.where(is_singular(rho), 1 / 8, (1 - sign * rho) * precision)
        difference += jnp.where((sign * rho > -1) | (u == 0), term, huge(x))
    return difference
