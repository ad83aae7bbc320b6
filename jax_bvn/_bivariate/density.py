"""The bivariate normal density φ₂ = e^(-q)/(2πs) (eq. 2), its log, and their derivatives.

Here s = √(1 - ρ²) and q = (x² - 2ρxy + y²)/(2s²). At ρ = ±1 the density is infinite on the line y = ρx and 0
off it. Wherever a value is infinite, its gradient counts as 0.
"""

import math
from functools import partial

import jax.numpy as jnp
from jax import Array

from jax_bvn._bivariate.geometry import exponent, finite, inverse_sd, is_singular, is_valid, residual
from jax_bvn._numerics.arrays import nan_unless
from jax_bvn._numerics.rules import Partials, custom_jvp, dot
from jax_bvn._univariate.normal import bounded


@custom_jvp
def pdf(x: Array, y: Array, rho: Array) -> Array:
    """Return φ₂(x, y; ρ)."""
    factor, q = _factor_and_exponent(x, y, rho)
    return factor * jnp.exp(-q)


@partial(pdf.defjvp, symbolic_zeros=True)
def _pdf_jvp(primals: Partials, tangents: Partials) -> tuple[Array, Array]:
    value = pdf(*primals)
    return value, dot(_weighted_gradient(value, value, *primals), tangents)


@custom_jvp
def logpdf(x: Array, y: Array, rho: Array) -> Array:
    """Return log φ₂(x, y; ρ)."""
    factor, q = _factor_and_exponent(x, y, rho)
    return jnp.log(factor) - q


@partial(logpdf.defjvp, symbolic_zeros=True)
def _logpdf_jvp(primals: Partials, tangents: Partials) -> tuple[Array, Array]:
    value = logpdf(*primals)
    return value, dot(_weighted_gradient(value, jnp.ones_like(primals[0]), *primals), tangents)


def logpdf_gradient(x: Array, y: Array, rho: Array) -> Partials:
    """Return the gradient of log φ₂ in (x, y, ρ), and something finite where it has none."""
    x, y, precision = bounded(x), bounded(y), inverse_sd(rho) ** 2
    in_x, in_y = -residual(y, x, rho) * precision, -residual(x, y, rho) * precision
    return in_x, in_y, rho * precision + in_x * in_y


def _weighted_gradient(value: Array, weight: Array, *arguments: Array) -> Partials:
    """Return `weight` times `logpdf_gradient`, but 0 where `value` is infinite and NaN where it is NaN."""
    weight = nan_unless(~jnp.isnan(value), jnp.where(jnp.isinf(value), 0, weight))
    return tuple(weight * derivative for derivative in logpdf_gradient(*arguments))


def _factor_and_exponent(x: Array, y: Array, rho: Array) -> tuple[Array, Array]:
    """Return (factor, q) such that φ₂ = factor·e^(-q). At ρ = ±1, q is -inf on the line and inf off it."""
    x, y = finite(x), finite(y)
    q = exponent(x, y, rho)
    on_line = (residual(x, y, rho) == 0) & (q < jnp.inf)
    q = jnp.where(is_singular(rho), jnp.where(on_line, -jnp.inf, jnp.full_like(q, jnp.inf)), q)
    return nan_unless(is_valid(rho, x, y), inverse_sd(rho) / (2 * math.pi)), q
