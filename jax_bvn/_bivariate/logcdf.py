"""log Φ₂ on promoted arrays, with its derivative rules."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jax_bvn._bivariate.cdf import _curvature, _hessian_times, _is_near_one, from_orthant, slopes_of
from jax_bvn._bivariate.geometry import is_valid, least_exponent
from jax_bvn._bivariate.tail_hessian import refined_curvature
from jax_bvn._numerics.arrays import nan_unless
from jax_bvn._numerics.elementary import exp, log
from jax_bvn._numerics.rules import Partials, ValueAndGradient, custom_jvp, dot, upper_triangle, with_gradient
from jax_bvn._numerics.xla_workarounds import in_separate_pass


def _logcdf(x: Array, y: Array, rho: Array) -> Array:
    return log_of(x, y, rho, level_of(x, y, rho))


def _logcdf_and_slopes(x: Array, y: Array, rho: Array) -> ValueAndGradient:
    level = level_of(x, y, rho)
    return log_of(x, y, rho, level), slopes_of(x, y, rho, level)


def logcdf_hessian(x: Array, y: Array, rho: Array, slopes: Partials) -> Partials:
    """Return the second derivatives of log Φ₂ (xx, xy, xρ, yy, yρ, ρρ) from its first.

    They lose digits far out. `refined_curvature` restores those, which a fit would only wait for.
    """
    terms = zip(_curvature(x, y, rho, slopes), upper_triangle(3), strict=True)
    return tuple(term - slopes[i] * slopes[j] for term, (i, j) in terms)


logcdf_and_gradient = custom_jvp(_logcdf_and_slopes)


@partial(logcdf_and_gradient.defjvp, symbolic_zeros=True)
def _logcdf_and_slopes_rule(
    primals: tuple[Array, Array, Array], tangents: Partials
) -> tuple[ValueAndGradient, ValueAndGradient]:
    value, slopes = logcdf_and_gradient(*primals)
    curvature = refined_curvature(*primals, slopes, logcdf_hessian(*primals, slopes))
    return (value, slopes), (dot(slopes, tangents), _hessian_times(curvature, tangents))


logcdf = with_gradient(_logcdf, logcdf_and_gradient)


def log_from_scaled(level: Array, near_one: Array, lead: Array) -> Array:
    """Return the log of the probability that `level` stands for."""
    total = jnp.where(near_one, 1 + level, level)
    value = log(total)
    # Adding back what 1 + level rounded off gives log1p without a second logarithm. Ending on `where` keeps
    # a caller's sum from splitting this pass.
    return jnp.where(near_one, value + (level - (total - 1)), value - lead)


def _level(x: Array, y: Array, rho: Array, offset: Array, scaled: Array) -> Array:
    lead, near_one = least_exponent(x, y, rho), _is_near_one(x, y)
    scale = jnp.where(offset == 0, 1, exp(-lead))
    numerator = jnp.where(lead < jnp.inf, jnp.where(near_one, 0, offset) + scaled * scale, 0)
    # Ending on a division makes XLA store the result, rather than copy the kernel into each of its users.
    return nan_unless(is_valid(rho, x, y), numerator) / jnp.where(near_one, 1, scale)


@jax.jit
def level_of(x: Array, y: Array, rho: Array) -> Array:
    """Return Φ₂ - 1 where Φ₂ is near 1, and Φ₂·e^lead elsewhere."""
    return from_orthant(_level, x, y, rho)


@jax.jit
def _log(x: Array, y: Array, rho: Array, level: Array) -> Array:
    return log_from_scaled(level, _is_near_one(x, y), least_exponent(x, y, rho))


def log_of(x: Array, y: Array, rho: Array, level: Array) -> Array:
    """Return log Φ₂."""
    return in_separate_pass(_log, x, y, rho, level)
