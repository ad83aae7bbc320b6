"""The standard skew normal's density, 2·φ(x)·Φ(ax), and its log, with their derivative rules."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jax_bvn._bivariate.geometry import finite
from jax_bvn._bivariate.logcdf import log_from_scaled
from jax_bvn._numerics.arrays import nan_unless
from jax_bvn._numerics.elementary import exp
from jax_bvn._numerics.rules import Partials, ValueAndGradient, with_gradient
from jax_bvn._univariate.normal import SQRT_2PI, bounded, gaussian, log_ndtr, log_pdf, ndtr, scaled_tail


def product(x: Array, a: Array) -> Array:
    """Return ax, where 0·inf is 0 and NaN stays NaN."""
    return jnp.where(a == 0, finite(x), x) * jnp.where(x == 0, finite(a), a)


def _pdf(x: Array, a: Array) -> Array:
    return (2 / SQRT_2PI) * gaussian(bounded(x)) * ndtr(product(x, a))


def _logpdf(x: Array, a: Array) -> Array:
    z = product(x, a)
    tail = scaled_tail(bounded(abs(z)))
    level = jnp.where(z > 0, -tail * exp(-0.5 * z * z), tail)
    return math.log(2) + log_pdf(x) + log_from_scaled(level, z > 0, 0.5 * z * z)


def logpdf_slopes(x: Array, a: Array) -> Partials:
    """Return the gradient of the log of the density, and something finite where that has none."""
    x, a = bounded(x), finite(a)
    z = bounded(a * x)
    hazard = jax.jvp(log_ndtr, (z,), (jnp.ones_like(z),))[1]
    return finite(a * hazard) - x, x * hazard


def _with_slopes(is_log: bool, x: Array, a: Array) -> ValueAndGradient:
    value = (logpdf if is_log else pdf)(x, a)
    weight = nan_unless(~jnp.isnan(value), jnp.isfinite(value).astype(value.dtype)) if is_log else value
    return value, tuple(weight * slope for slope in logpdf_slopes(x, a))


pdf: Callable[..., Array] = with_gradient(_pdf, lambda x, a: _with_slopes(False, x, a))
logpdf: Callable[..., Array] = with_gradient(_logpdf, lambda x, a: _with_slopes(True, x, a))
