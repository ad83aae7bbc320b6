"""The Gaussian copula's functions on promoted arrays."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

import jax_bvn._functions as normal
from jax_bvn._bivariate.geometry import conditional_sd, conditional_z, is_singular, is_valid, residual
from jax_bvn._bivariate.logcdf import logcdf_and_gradient
from jax_bvn._numerics.arrays import nan_unless
from jax_bvn._numerics.rules import Partials, with_gradient
from jax_bvn._univariate.normal import log_ndtr, log_pdf, ndtr
from jax_bvn._univariate.quantile import normal_score


def _tamed(z: Array) -> Array:
    """Replace infinities by 0, for the side of a `where` that is not taken."""
    return jnp.where(jnp.isinf(z), 0, z)


def _conditional_score(x: Array, y: Array, rho: Array) -> Array:
    """Return the z-score of y given x, with its limits where either is infinite."""
    inside = conditional_z(_tamed(x), _tamed(y), rho)
    at_edge = jnp.where(jnp.sign(x) * rho > 0, -jnp.inf, jnp.inf)
    # At ρ = ±1 all the mass is at one point, and a distribution function includes it.
    on_atom = is_singular(rho) & (residual(_tamed(x), _tamed(y), rho) >= 0)
    score = jnp.where(is_singular(rho), jnp.where(on_atom, jnp.inf, -jnp.inf), inside)
    return jnp.where(jnp.isinf(y), y, jnp.where(jnp.isinf(x) & (rho != 0), at_edge, score))


def conditional_cdf(u: Array, v: Array, rho: Array) -> Array:
    x, y = normal_score(u), normal_score(v)
    return nan_unless(is_valid(rho, x, y), ndtr(_conditional_score(x, y, rho)))


def conditional_ppf(u: Array, q: Array, rho: Array) -> Array:
    x, z = normal_score(u), normal_score(q)
    inside = rho * _tamed(x) + jnp.where(is_singular(rho), 0, _tamed(z) * conditional_sd(rho))
    y = jnp.where(jnp.isinf(x) & (rho != 0), jnp.where(rho > 0, x, -x), inside)
    return nan_unless(is_valid(rho, x, z), ndtr(jnp.where(jnp.isinf(z), z, y)))


def within_bounds(value: Array, u: Array, v: Array, rho: Array) -> Array:
    """Where a copula is on a Fréchet bound, return that: the way through scores would only add rounding."""
    upper, lower = jnp.minimum(u, v), jnp.maximum(jnp.minimum(u, v) - (1 - jnp.maximum(u, v)), 0)
    value = jnp.where(rho == -1, lower, jnp.minimum(value, upper))
    return jnp.where((u == 1) | (v == 1) | (rho == 1), upper, value)


def _cdf(u: Array, v: Array, rho: Array) -> Array:
    x, y = normal_score(u), normal_score(v)
    return nan_unless(is_valid(rho, x, y), within_bounds(normal.cdf(x, y, rho), u, v, rho))


def _log_slopes(u: Array, v: Array, rho: Array) -> Partials:
    """Return the logs of the copula's slopes: two conditional probabilities and φ₂."""
    x, y = normal_score(u), normal_score(v)
    scores = _conditional_score(x, y, rho), _conditional_score(y, x, rho)
    # On the ridge of a Fréchet bound, the conditional probabilities tend to one half as |ρ| rises to 1.
    on_ridge = (
        is_singular(rho) & jnp.isfinite(x) & jnp.isfinite(y) & (residual(_tamed(x), _tamed(y), rho) == 0)
    )
    density = jnp.where(is_singular(rho), -jnp.inf, normal.logpdf(x, y, rho))
    return *(log_ndtr(jnp.where(on_ridge, 0, score)) for score in scores), density


def _cdf_and_slopes(u: Array, v: Array, rho: Array) -> tuple[Array, Partials]:
    value = cdf(u, v, rho)
    return value, tuple(nan_unless(~jnp.isnan(value), jnp.exp(log)) for log in _log_slopes(u, v, rho))


def _logcdf(u: Array, v: Array, rho: Array) -> Array:
    return normal.logcdf(normal_score(u), normal_score(v), rho)


def _logcdf_and_slopes(u: Array, v: Array, rho: Array) -> tuple[Array, Partials]:
    value, scores = logcdf(u, v, rho), (normal_score(u), normal_score(v))
    *in_scores, in_rho = logcdf_and_gradient(*scores, rho)[1]

    def in_margin(score: Array, in_score: Array, log_conditional: Array) -> Array:
        # The conditional probability over the copula holds at 0 and 1 too, but in a tail it is a ratio of
        # huge logs, whose derivative cancels. That of the kernel's own slope does not.
        is_steep = (in_score > 1) & (u < 1) & (v < 1)
        ratio = jnp.exp(jnp.where(is_steep | (value == -jnp.inf), -jnp.inf, log_conditional - _tamed(value)))
        return jnp.where(is_steep, in_score * jnp.exp(-log_pdf(jnp.where(is_steep, score, 0))), ratio)

    return value, (*map(in_margin, scores, in_scores, _log_slopes(u, v, rho)), in_rho)


cdf: Callable[..., Array] = with_gradient(_cdf, _cdf_and_slopes)
logcdf: Callable[..., Array] = with_gradient(_logcdf, _logcdf_and_slopes)


def logpdf(u: Array, v: Array, rho: Array) -> Array:
    scores = normal_score(u), normal_score(v)
    sign = jnp.where(rho < 0, -1, 1).astype(rho.dtype)
    x, y = _tamed(scores[0]), sign * _tamed(scores[1])
    size = sign * jnp.where(is_singular(rho), 0, rho)
    # The exponent in two terms that cancel neither near ρ = 0 nor near ρ = ±1.
    exponent = size * x * y / (1 + size) - (size * (x - y)) ** 2 / (2 * (1 - size) * (1 + size))
    log_variance = jnp.where(size < 0.5, jnp.log1p(-size * size), jnp.log((1 - size) * (1 + size)))
    is_limit = is_singular(rho) | ((jnp.isinf(scores[0]) | jnp.isinf(scores[1])) & (rho != 0))
    limit = jnp.where(scores[0] == sign * scores[1], jnp.inf, -jnp.inf)
    valid = is_valid(rho, *scores)
    return jnp.where(is_limit & valid, limit, nan_unless(valid, exponent - log_variance / 2))


def density_of(log: Array) -> Array:
    return jnp.where(log == jnp.inf, jnp.inf, jnp.exp(jnp.where(log == jnp.inf, 0, log)))


def pdf(u: Array, v: Array, rho: Array) -> Array:
    return density_of(logpdf(u, v, rho))


def log_cell_mass(u_lower: Array, u_upper: Array, v_lower: Array, v_upper: Array, rho: Array) -> Array:
    x_lower, x_upper, y_lower, y_upper = map(normal_score, (u_lower, u_upper, v_lower, v_upper))
    return normal.log_rectangle(x_lower, x_upper, y_lower, y_upper, rho)


def uniform_pair(x: Array, z: Array, rho: Array) -> tuple[Array, Array]:
    """Turn two independent normal draws into one draw from the copula."""
    y = rho * x + jnp.where(is_singular(rho), 0, z * conditional_sd(rho))
    return nan_unless(is_valid(rho), ndtr(x)), nan_unless(is_valid(rho), ndtr(y))
