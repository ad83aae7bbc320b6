"""Φ₂, its log and their gradients, from the parts that `orthant` returns.

XLA on CPU writes one array per pass over memory, and stores whatever two passes share. So the costly kernel
writes a single array, the level, and each result is a short pass of its own over the arguments and the level.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jax_bvn._bivariate.geometry import conditional_z, density_factor, is_valid, least_exponent
from jax_bvn._bivariate.orthant import from_orthant
from jax_bvn._numerics.arrays import nan_unless
from jax_bvn._numerics.elementary import exp, log
from jax_bvn._numerics.fusion import in_separate_pass
from jax_bvn._univariate.normal import SQRT_2PI, bounded, is_central, scaled_tail


def _is_near_one(x: Array, y: Array) -> Array:
    low = jnp.minimum(x, y)
    return (low > 0) & ~is_central(low)


def _probability(x: Array, y: Array, rho: Array, offset: Array, scaled: Array) -> Array:
    return nan_unless(is_valid(rho, x, y), offset + scaled * exp(-least_exponent(x, y, rho)))


def _level(x: Array, y: Array, rho: Array, offset: Array, scaled: Array) -> Array:
    lead, near_one = least_exponent(x, y, rho), _is_near_one(x, y)
    scale = jnp.where(offset == 0, 1, exp(-lead))
    numerator = jnp.where(lead < jnp.inf, jnp.where(near_one, 0, offset) + scaled * scale, 0)
    # Ending on a division makes XLA store the result, rather than copy the kernel into each of its users.
    return nan_unless(is_valid(rho, x, y), numerator) / jnp.where(near_one, 1, scale)


@jax.jit
def probability(x: Array, y: Array, rho: Array) -> Array:
    """Return Φ₂."""
    return from_orthant(_probability, x, y, rho)


@jax.jit
def level_of(x: Array, y: Array, rho: Array) -> Array:
    """Return Φ₂ - 1 where Φ₂ is near 1, and Φ₂·e^lead elsewhere."""
    return from_orthant(_level, x, y, rho)


def log_from_scaled(level: Array, near_one: Array, lead: Array) -> Array:
    """Return the log of the probability that `level` stands for."""
    total = jnp.where(near_one, 1 + level, level)
    value = log(total)
    # Adding back what 1 + level rounded off gives log1p without a second logarithm. Ending on `where` keeps
    # a caller's sum from splitting this pass.
    return jnp.where(near_one, value + (level - (total - 1)), value - lead)


@jax.jit
def _log(x: Array, y: Array, rho: Array, level: Array) -> Array:
    return log_from_scaled(level, _is_near_one(x, y), least_exponent(x, y, rho))


def log_of(x: Array, y: Array, rho: Array, level: Array) -> Array:
    """Return log Φ₂."""
    return in_separate_pass(_log, x, y, rho, level)


def _divisor(x: Array, y: Array, rho: Array, level: Array | None) -> tuple[Array, Array]:
    """Return what the gradient of Φ₂ is to be divided by, and where that carries a factor e^lead."""
    if level is None:
        return nan_unless(is_valid(rho, x, y), jnp.ones_like(x)), jnp.zeros_like(x, bool)
    near_one = _is_near_one(x, y)
    return jnp.where(near_one, 1 + level, jnp.where(level == 0, jnp.inf, level)), ~near_one


def _density(x: Array, y: Array, rho: Array, level: Array | None) -> Array:
    """Return e^(-q) over the divisor."""
    divisor, is_scaled = _divisor(x, y, rho, level)
    x, y = bounded(jnp.minimum(x, y)), bounded(jnp.maximum(x, y))
    k = conditional_z(x, y, rho)
    return exp(-0.5 * jnp.where(is_scaled, jnp.maximum(k, 0) ** 2, x * x + k * k)) / divisor


@jax.jit
def _slope_in_x(x: Array, y: Array, rho: Array, level: Array | None, density: Array) -> Array:
    """Return ∂Φ₂/∂x = φ(x)·Φ(k) over the divisor."""
    divisor, is_scaled = _divisor(x, y, rho, level)
    x, y = bounded(x), bounded(y)
    k = conditional_z(x, y, rho)
    low = jnp.where(is_scaled, jnp.minimum(x, y), 0)
    margin = jnp.where(k > 0, exp(-0.5 * abs((x - low) * (x + low))) / divisor, 0)
    return (margin + jnp.where(k > 0, -density, density) * scaled_tail(abs(k))) * (1 / SQRT_2PI)


def _slope_in_rho(rho: Array, density: Array) -> Array:
    """Return ∂Φ₂/∂ρ = φ₂ (eq. 10) over the divisor."""
    return density * density_factor(rho)


def slopes_of(x: Array, y: Array, rho: Array, level: Array | None = None) -> tuple[Array, ...]:
    """Return the gradient of Φ₂ or, given the level, of log Φ₂, which is 0 where Φ₂ is."""
    density = in_separate_pass(_density, x, y, rho, level)
    return (
        in_separate_pass(_slope_in_x, x, y, rho, level, density),
        in_separate_pass(_slope_in_x, y, x, rho, level, density),
        in_separate_pass(_slope_in_rho, rho, density),
    )
