"""φ₂ (eq. 2) and its log on promoted arrays, with their derivative rules."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jax_bvn._bivariate.geometry import exponent, finite, inverse_sd, is_singular, is_valid, residual
from jax_bvn._numerics.arrays import nan_unless
from jax_bvn._numerics.rules import Partials, ValueAndGradient, with_gradient
from jax_bvn._univariate.normal import bounded


def _density(x: Array, y: Array, rho: Array) -> tuple[Array, Array]:
    """Return (factor, q) with φ₂ = factor·e^(-q). At ρ = ±1, φ₂ is infinite on the line and 0 off it."""
    x, y = finite(x), finite(y)
    q = exponent(x, y, rho)
    on_line = (residual(x, y, rho) == 0) & (q < jnp.inf)
    q = jnp.where(is_singular(rho), jnp.where(on_line, -jnp.inf, jnp.full_like(q, jnp.inf)), q)
    return nan_unless(is_valid(rho, x, y), inverse_sd(rho) / (2 * math.pi)), q


def _pdf(x: Array, y: Array, rho: Array) -> Array:
    factor, q = _density(x, y, rho)
    return factor * jnp.exp(-q)


def _logpdf(x: Array, y: Array, rho: Array) -> Array:
    factor, q = _density(x, y, rho)
    return jnp.log(factor) - q


def logpdf_gradient(x: Array, y: Array, rho: Array) -> Partials:
    """Return the gradient of log φ₂, and something finite where that has none."""
    x, y, precision = bounded(x), bounded(y), inverse_sd(rho) ** 2
    dx, dy = -residual(y, x, rho) * precision, -residual(x, y, rho) * precision
    return dx, dy, rho * precision + dx * dy


def _weighted_slopes(value: Array, weight: Array, *args: Array) -> ValueAndGradient:
    weight = nan_unless(~jnp.isnan(value), jnp.where(jnp.isinf(value), 0, weight))
    return value, tuple(weight * slope for slope in logpdf_gradient(*args))


def _pdf_and_slopes(*args: Array) -> ValueAndGradient:
    value = pdf(*args)
    return _weighted_slopes(value, value, *args)


pdf: Callable[..., Array] = with_gradient(_pdf, _pdf_and_slopes)
logpdf: Callable[..., Array] = with_gradient(
    _logpdf, lambda *args: _weighted_slopes(logpdf(*args), jnp.ones_like(args[0]), *args)
)
