"""The t copula's functions on promoted arrays, of which the last is 1/ν."""

import math

import jax.numpy as jnp
from jax import Array

from jax_bvn._bivariate.geometry import conditional_sd, density_factor, is_singular, is_valid
from jax_bvn._numerics.arrays import infinity, nan_unless, select, stacked, unstacked
from jax_bvn._numerics.elementary import inverse_sqrt
from jax_bvn._numerics.jets import with_jets
from jax_bvn._numerics.rules import Partials
from jax_bvn._numerics.xla_workarounds import materialise
from jax_bvn._student import tail
from jax_bvn._student.boxes import finished, log_rectangle
from jax_bvn._student.density import log_constant
from jax_bvn._student.elementary import exp, log
from jax_bvn._student.geometry import conditional, energy, joint_energy, shrunk, stretch
from jax_bvn._student.limits import ScaledFloat, raised
from jax_bvn._student.orthant import log_derivative_in_rho, log_orthant, over_mass
from jax_bvn._student.quantile import from_normal, quantile
from jax_bvn.copula._functions.closed_forms import density_of, within_bounds

# Beside a number with this much more excess, any other is 0.
VAST = 1000


def _scores(inverse_df: Array, *probabilities: Array) -> list[ScaledFloat]:
    return unstacked(quantile(stacked(*probabilities), inverse_df[None]))


def _conditional_score(x: ScaledFloat, y: ScaledFloat, rho: Array, inverse_df: Array) -> Array:
    """Return the score of y given any x. For a finite ν it stays finite as x goes to infinity."""
    far = 0.1 * math.sqrt(jnp.finfo(rho.dtype).max) * jnp.sign(x.value)
    x = select(jnp.isinf(x.value), ScaledFloat(far, jnp.where(inverse_df > 0, y.excess + VAST, 0)), x)
    return conditional(x, y, rho, inverse_df)


def conditional_cdf(u: Array, v: Array, rho: Array, inverse_df: Array) -> Array:
    x, y = _scores(inverse_df, u, v)
    score = _conditional_score(x, y, rho, inverse_df)
    # At ρ = ±1 all the mass is at one point, and a distribution function includes it.
    score = jnp.where(is_singular(rho) & (score == 0), jnp.inf, score)
    return nan_unless(is_valid(rho, x.value, y.value), tail.cdf(ScaledFloat.of(score), raised(inverse_df)))


def _given(x: ScaledFloat, z: ScaledFloat, rho: Array, inverse_df: Array) -> ScaledFloat:
    """Return the y whose score is z, given x. Both are finite."""
    slope = stretch(shrunk(x.value, inverse_df)[1], rho, inverse_df)
    y = rho * x.value * jnp.exp(-z.excess) + jnp.where(is_singular(rho), 0, z.value / slope)
    return ScaledFloat(materialise(y), x.excess + z.excess).settled(inverse_df)


def conditional_ppf(u: Array, q: Array, rho: Array, inverse_df: Array) -> Array:
    x, z = unstacked(quantile(stacked(u, q), stacked(inverse_df, raised(inverse_df))))
    y = _given(x.tamed(), z.tamed(), rho, inverse_df)
    # An infinite x takes y with it, to the side of this sign.
    side = rho * jnp.sign(x.value) + jnp.sqrt(inverse_df) * y.value
    value = jnp.where(jnp.isinf(x.value) & (side != 0), infinity(side > 0, side), y.value)
    y = ScaledFloat(jnp.where(jnp.isinf(z.value), z.value, value), y.excess)
    return nan_unless(is_valid(rho, x.value, z.value), tail.cdf(y, inverse_df))


def _log_slopes(u: Array, v: Array, rho: Array, inverse_df: Array) -> Partials:
    x, y = _scores(inverse_df, u, v)
    scores = _conditional_score(x, y, rho, inverse_df), _conditional_score(y, x, rho, inverse_df)
    logs = (tail.logcdf(ScaledFloat.of(score), raised(inverse_df)) for score in scores)
    return *logs, log_derivative_in_rho(x, y, rho, inverse_df)


def _log_of_cdf(u: Array, v: Array, rho: Array, inverse_df: Array) -> Array:
    x, y = _scores(inverse_df, u, v)
    return log_orthant(x, y, rho, inverse_df)


def _cdf(u: Array, v: Array, rho: Array, inverse_df: Array) -> Array:
    value = exp(_log_of_cdf(u, v, rho, inverse_df))
    return nan_unless(~jnp.isnan(value), within_bounds(value, u, v, rho))


cdf = with_jets(_cdf, lambda value, *given: tuple(over_mass(own, 0 * value) for own in _log_slopes(*given)))
_logcdf = with_jets(
    _log_of_cdf, lambda value, *given: tuple(over_mass(own, value) for own in _log_slopes(*given))
)


def logcdf(u: Array, v: Array, rho: Array, inverse_df: Array) -> Array:
    return finished(_logcdf(u, v, rho, inverse_df), [ScaledFloat.of(u), ScaledFloat.of(v)], rho, inverse_df)


def logpdf(u: Array, v: Array, rho: Array, inverse_df: Array) -> Array:
    (x, y), inner = _scores(inverse_df, u, v), jnp.where(is_singular(rho), 0, rho)
    margins = (1 + inverse_df) * (energy(x.tamed(), inverse_df) + energy(y.tamed(), inverse_df))
    joint = (1 + 2 * inverse_df) * joint_energy(x.tamed(), y.tamed(), inner, inverse_df)
    inside = materialise(log(density_factor(inner))) - 2 * log_constant(inverse_df) + 0.5 * (margins - joint)

    is_heavy, is_x_infinite, is_y_infinite = inverse_df > 0, jnp.isinf(x.value), jnp.isinf(y.value)
    is_edge = is_x_infinite | is_y_infinite
    is_limit = is_singular(rho) | (is_edge & (is_heavy | (rho != 0)))
    is_on_line = (x.value == jnp.where(rho < 0, -y.value, y.value)) & (x.excess == y.excess)
    is_peak = is_on_line | (is_x_infinite & is_y_infinite & is_heavy & ~is_singular(rho))
    valid = is_valid(rho, x.value, y.value)
    return jnp.where(is_limit & valid, infinity(is_peak, inside), nan_unless(valid, inside))


def pdf(u: Array, v: Array, rho: Array, inverse_df: Array) -> Array:
    return density_of(logpdf(u, v, rho, inverse_df))


def log_cell_mass(
    u_lower: Array, u_upper: Array, v_lower: Array, v_upper: Array, rho: Array, inverse_df: Array
) -> Array:
    left, right, bottom, top = _scores(inverse_df, u_lower, u_upper, v_lower, v_upper)
    return log_rectangle((left, right), (bottom, top), rho, inverse_df)


def uncorrelated(draws: Array, inverse_df: Array) -> ScaledFloat:
    """Turn the independent normals on the first axis into a t vector of shape I, with one excess.

    Each is drawn given those before it, which unlike a χ² by rejection is differentiable in ν to any order.
    """
    counts = jnp.arange(len(draws), dtype=draws.dtype).reshape(-1, *[1] * inverse_df.ndim)
    own = raised(inverse_df[None], counts)
    scores = from_normal(draws, own)
    growths, excess = own * energy(scores, own), scores.excess[:1]
    before = jnp.cumsum(jnp.concatenate([0 * excess, growths[:-1]]), axis=0)
    scales = exp(scores.excess + 0.5 * before - excess) * inverse_sqrt(1 + counts * inverse_df[None])
    return ScaledFloat(materialise(scores.value * scales), excess[0])


def uniform(x: ScaledFloat, inverse_df: Array) -> Array:
    return tail.cdf(x.settled(inverse_df), inverse_df)


def uniform_pair(x: Array, z: Array, rho: Array, inverse_df: Array) -> tuple[Array, Array]:
    """Turn two independent normal draws into one draw from the copula."""
    (x, z), excess = uncorrelated(stacked(x, z), inverse_df)
    y = rho * x + jnp.where(is_singular(rho), 0, z * conditional_sd(rho))
    u, v = (nan_unless(is_valid(rho), uniform(ScaledFloat(own, excess), inverse_df)) for own in (x, y))
    return u, v
