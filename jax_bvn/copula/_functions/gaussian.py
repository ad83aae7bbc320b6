"""The bivariate Gaussian copula, on arrays that are already promoted.

With the normal scores x = Φ⁻¹(u) and y = Φ⁻¹(v), and s = √(1 - ρ²),

    C(u, v) = Φ₂(x, y; ρ),    ∂C/∂u = Φ((y - ρx)/s),    ∂C/∂ρ = φ₂(x, y; ρ),    c(u, v) = φ₂/(φ(x)·φ(y)).

Most of the code is for the limits: the edges of the square, where a score is infinite, and ρ = ±1. C has a
derivative rule of its own, since the chain rule through an infinite score would give 0·inf.
"""

from functools import partial

import jax.numpy as jnp
from jax import Array

import jax_bvn._functions as normal
from jax_bvn._bivariate.geometry import conditional_sd, conditional_z, is_singular, is_valid, residual
from jax_bvn._bivariate.logcdf import logcdf_and_gradient
from jax_bvn._numerics.arrays import nan_unless
from jax_bvn._numerics.rules import Partials, custom_jvp, dot
from jax_bvn._univariate.normal import log_ndtr, log_pdf, ndtr
from jax_bvn._univariate.quantile import normal_score


@custom_jvp
def cdf(u: Array, v: Array, rho: Array) -> Array:
    """Return C(u, v)."""
    x, y = normal_score(u), normal_score(v)
    return nan_unless(is_valid(rho, x, y), apply_frechet_bounds(normal.cdf(x, y, rho), u, v, rho))


@partial(cdf.defjvp, symbolic_zeros=True)
def _cdf_jvp(primals: Partials, tangents: Partials) -> tuple[Array, Array]:
    value = cdf(*primals)
    gradient = [nan_unless(~jnp.isnan(value), jnp.exp(log)) for log in _log_partials(*primals)]
    return value, dot(gradient, tangents)


@custom_jvp
def logcdf(u: Array, v: Array, rho: Array) -> Array:
    """Return log C(u, v)."""
    return normal.logcdf(normal_score(u), normal_score(v), rho)


@partial(logcdf.defjvp, symbolic_zeros=True)
def _logcdf_jvp(primals: Partials, tangents: Partials) -> tuple[Array, Array]:
    u, v, rho = primals
    value, scores = logcdf(u, v, rho), (normal_score(u), normal_score(v))
    *wrt_scores, wrt_rho = logcdf_and_gradient(*scores, rho)[1]

    def wrt_margin(score: Array, wrt_score: Array, log_conditional: Array) -> Array:
        # ∂log C/∂u has two forms. The conditional probability over C holds at u = 0 and 1 too. But in a tail
        # it comes from a difference of huge logs, whose own derivative cancels. There the chain rule,
        # (∂log Φ₂/∂x)/φ(x), is used, since the kernel's second derivatives do not cancel.
        is_tail = (wrt_score > 1) & (u < 1) & (v < 1)
        is_unused = is_tail | (value == -jnp.inf)
        ratio = jnp.exp(jnp.where(is_unused, -jnp.inf, log_conditional - _finite_or_zero(value)))
        return jnp.where(is_tail, wrt_score * jnp.exp(-log_pdf(jnp.where(is_tail, score, 0))), ratio)

    wrt_u, wrt_v = map(wrt_margin, scores, wrt_scores, _log_partials(u, v, rho))
    return value, dot((wrt_u, wrt_v, wrt_rho), tangents)


def _log_partials(u: Array, v: Array, rho: Array) -> Partials:
    """Return the logs of ∂C/∂u, ∂C/∂v and ∂C/∂ρ: two conditional probabilities, and φ₂."""
    x, y = normal_score(u), normal_score(v)
    scores = _conditional_score(x, y, rho), _conditional_score(y, x, rho)
    # At ρ = ±1, C has a kink on the line y = ρx. There the conditional probabilities tend to ½ as |ρ| → 1.
    on_kink = (
        is_singular(rho)
        & jnp.isfinite(x)
        & jnp.isfinite(y)
        & (residual(_finite_or_zero(x), _finite_or_zero(y), rho) == 0)
    )
    log_density = jnp.where(is_singular(rho), -jnp.inf, normal.logpdf(x, y, rho))
    return *(log_ndtr(jnp.where(on_kink, 0, score)) for score in scores), log_density


def apply_frechet_bounds(value: Array, u: Array, v: Array, rho: Array) -> Array:
    """Cap a copula's value at min(u, v), and make it exact where it lies on a Fréchet bound.

    That is at ρ = ±1, and where u or v is 1. There the way through the scores would only add rounding.
    """
    upper, lower = jnp.minimum(u, v), jnp.maximum(jnp.minimum(u, v) - (1 - jnp.maximum(u, v)), 0)
    value = jnp.where(rho == -1, lower, jnp.minimum(value, upper))
    return jnp.where((u == 1) | (v == 1) | (rho == 1), upper, value)


def logpdf(u: Array, v: Array, rho: Array) -> Array:
    """Return the log density, ρxy/(1 + ρ) - ρ²(x - y)²/(2s²) - log s, after a reflection that makes ρ ≥ 0.

    In that form the terms cancel neither near ρ = 0 nor near ρ = ±1.
    """
    scores = normal_score(u), normal_score(v)
    sign = jnp.where(rho < 0, -1, 1).astype(rho.dtype)
    x, y = _finite_or_zero(scores[0]), sign * _finite_or_zero(scores[1])
    r = sign * jnp.where(is_singular(rho), 0, rho)  # |ρ|
    exponent = r * x * y / (1 + r) - (r * (x - y)) ** 2 / (2 * (1 - r) * (1 + r))
    log_variance = jnp.where(r < 0.5, jnp.log1p(-r * r), jnp.log((1 - r) * (1 + r)))
    # At ρ = ±1 and on the edges of the square, the density is infinite on the diagonal and 0 off it.
    is_limit = is_singular(rho) | ((jnp.isinf(scores[0]) | jnp.isinf(scores[1])) & (rho != 0))
    limit = jnp.where(scores[0] == sign * scores[1], jnp.inf, -jnp.inf)
    valid = is_valid(rho, *scores)
    return jnp.where(is_limit & valid, limit, nan_unless(valid, exponent - log_variance / 2))


def pdf(u: Array, v: Array, rho: Array) -> Array:
    """Return the density."""
    return density_from_log(logpdf(u, v, rho))


def density_from_log(log: Array) -> Array:
    """Return e^log, with a derivative of 0 rather than NaN where the log is inf."""
    return jnp.where(log == jnp.inf, jnp.inf, jnp.exp(jnp.where(log == jnp.inf, 0, log)))


def conditional_cdf(u: Array, v: Array, rho: Array) -> Array:
    """Return P(V ≤ v | U = u)."""
    x, y = normal_score(u), normal_score(v)
    return nan_unless(is_valid(rho, x, y), ndtr(_conditional_score(x, y, rho)))


def conditional_ppf(u: Array, q: Array, rho: Array) -> Array:
    """Return the v with P(V ≤ v | U = u) = q, which is Φ(ρx + s·Φ⁻¹(q))."""
    x, z = normal_score(u), normal_score(q)
    y = rho * _finite_or_zero(x) + jnp.where(is_singular(rho), 0, _finite_or_zero(z) * conditional_sd(rho))
    y = jnp.where(jnp.isinf(x) & (rho != 0), jnp.where(rho > 0, x, -x), y)
    return nan_unless(is_valid(rho, x, z), ndtr(jnp.where(jnp.isinf(z), z, y)))


def _conditional_score(x: Array, y: Array, rho: Array) -> Array:
    """Return the z-score of y given x, with its limits where either is infinite or ρ = ±1."""
    regular = conditional_z(_finite_or_zero(x), _finite_or_zero(y), rho)
    at_infinite_x = jnp.where(jnp.sign(x) * rho > 0, -jnp.inf, jnp.inf)
    # At ρ = ±1, Y given x is an atom at ρx, which a distribution function includes.
    includes_atom = is_singular(rho) & (residual(_finite_or_zero(x), _finite_or_zero(y), rho) >= 0)
    score = jnp.where(is_singular(rho), jnp.where(includes_atom, jnp.inf, -jnp.inf), regular)
    return jnp.where(jnp.isinf(y), y, jnp.where(jnp.isinf(x) & (rho != 0), at_infinite_x, score))


def log_cell_mass(u_lower: Array, u_upper: Array, v_lower: Array, v_upper: Array, rho: Array) -> Array:
    """Return log P(u_lower < U ≤ u_upper, v_lower < V ≤ v_upper)."""
    x_lower, x_upper, y_lower, y_upper = map(normal_score, (u_lower, u_upper, v_lower, v_upper))
    return normal.log_rectangle(x_lower, x_upper, y_lower, y_upper, rho)


def uniform_pair(x: Array, z: Array, rho: Array) -> tuple[Array, Array]:
    """Turn two independent normal draws into one draw from the copula."""
    y = rho * x + jnp.where(is_singular(rho), 0, z * conditional_sd(rho))
    return nan_unless(is_valid(rho), ndtr(x)), nan_unless(is_valid(rho), ndtr(y))


def _finite_or_zero(z: Array) -> Array:
    """Replace infinities by 0, so that the unused side of a `where` gets harmless input."""
    return jnp.where(jnp.isinf(z), 0, z)
