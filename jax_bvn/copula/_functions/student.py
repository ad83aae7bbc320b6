"""The bivariate t copula, on arrays that are already promoted. The last argument is always 1/ν.

With x and y the t quantiles of u and v, C(u, v) is the bivariate t's P(X ≤ x, Y ≤ y), and ∂C/∂u is
P(Y ≤ y | X = x), which is a t with ν + 1 degrees of freedom. The functions match those of `gaussian.py`.

For a small ν the quantiles overflow, so they stay `ScaledFloat`s throughout.
"""

import math

import jax.numpy as jnp
from jax import Array

from jax_bvn._bivariate.geometry import conditional_sd, is_singular, is_valid
from jax_bvn._numerics.arrays import infinity, nan_unless, select, stacked, unstacked
from jax_bvn._numerics.elementary import inverse_sqrt
from jax_bvn._numerics.jets import with_jets
from jax_bvn._numerics.rules import Partials
from jax_bvn._numerics.xla_workarounds import materialise
from jax_bvn._student import tail
from jax_bvn._student.boxes import log_rectangle, with_nan_guards
from jax_bvn._student.density import log_copula_pdf
from jax_bvn._student.elementary import exp
from jax_bvn._student.geometry import conditional_inverse_scale, conditional_score, deviance, over_hypot
from jax_bvn._student.orthant import derivative_of_log, log_derivative_in_rho, log_orthant
from jax_bvn._student.quantile import quantile, quantile_of_normal_score
from jax_bvn._student.scaled_float import ScaledFloat, inverse_df_plus
from jax_bvn.copula._functions.gaussian import apply_frechet_bounds, density_from_log

# A number stands in for infinity if its log scale exceeds the others' by this much, since e^-1000 is 0.
INFINITE_LOG_SCALE = 1000


def _quantiles(inverse_df: Array, *probabilities: Array) -> list[ScaledFloat]:
    """Return the t quantile of each. They are stacked, so that the kernel is compiled once."""
    return unstacked(quantile(stacked(*probabilities), inverse_df[None]))


def _logcdf_value(u: Array, v: Array, rho: Array, inverse_df: Array) -> Array:
    x, y = _quantiles(inverse_df, u, v)
    return log_orthant(x, y, rho, inverse_df)


def _cdf_value(u: Array, v: Array, rho: Array, inverse_df: Array) -> Array:
    value = exp(_logcdf_value(u, v, rho, inverse_df))
    return nan_unless(~jnp.isnan(value), apply_frechet_bounds(value, u, v, rho))


def _log_partials(u: Array, v: Array, rho: Array, inverse_df: Array) -> Partials:
    """Return the logs of ∂C/∂u, ∂C/∂v and ∂C/∂ρ."""
    x, y = _quantiles(inverse_df, u, v)
    scores = _score_given_any(x, y, rho, inverse_df), _score_given_any(y, x, rho, inverse_df)
    log_conditionals = (tail.logcdf(ScaledFloat.of(score), inverse_df_plus(inverse_df)) for score in scores)
    return *log_conditionals, log_derivative_in_rho(x, y, rho, inverse_df)


def _logcdf_partials(log_value: Array, u: Array, v: Array, rho: Array, inverse_df: Array) -> Partials:
    return tuple(derivative_of_log(log, log_value) for log in _log_partials(u, v, rho, inverse_df))


def _cdf_partials(value: Array, u: Array, v: Array, rho: Array, inverse_df: Array) -> Partials:
    # These are the derivatives of the log at a mass of 1. Its log is written 0·value, to pass on a NaN.
    return tuple(derivative_of_log(log, 0 * value) for log in _log_partials(u, v, rho, inverse_df))


cdf = with_jets(_cdf_value, _cdf_partials)
_logcdf = with_jets(_logcdf_value, _logcdf_partials)


def logcdf(u: Array, v: Array, rho: Array, inverse_df: Array) -> Array:
    """Return log C(u, v)."""
    value = _logcdf(u, v, rho, inverse_df)
    return with_nan_guards(value, [ScaledFloat.of(u), ScaledFloat.of(v)], rho, inverse_df)


def logpdf(u: Array, v: Array, rho: Array, inverse_df: Array) -> Array:
    """Return the log density, with its limits on the edges of the square and at ρ = ±1."""
    x, y = _quantiles(inverse_df, u, v)
    regular = log_copula_pdf(x, y, jnp.where(is_singular(rho), 0, rho), inverse_df)

    has_finite_df, is_x_infinite, is_y_infinite = inverse_df > 0, jnp.isinf(x.value), jnp.isinf(y.value)
    is_edge = is_x_infinite | is_y_infinite
    is_limit = is_singular(rho) | (is_edge & (has_finite_df | (rho != 0)))
    # The limit is 0, but infinite on the diagonal and, for a finite ν and |ρ| < 1, in all four corners.
    is_on_diagonal = (x.value == jnp.where(rho < 0, -y.value, y.value)) & (x.log_scale == y.log_scale)
    is_pole = is_on_diagonal | (is_x_infinite & is_y_infinite & has_finite_df & ~is_singular(rho))
    valid = is_valid(rho, x.value, y.value)
    return jnp.where(is_limit & valid, infinity(is_pole, regular), nan_unless(valid, regular))


def pdf(u: Array, v: Array, rho: Array, inverse_df: Array) -> Array:
    """Return the density."""
    return density_from_log(logpdf(u, v, rho, inverse_df))


def conditional_cdf(u: Array, v: Array, rho: Array, inverse_df: Array) -> Array:
    """Return P(V ≤ v | U = u)."""
    x, y = _quantiles(inverse_df, u, v)
    score = _score_given_any(x, y, rho, inverse_df)
    # At ρ = ±1, Y given x is an atom at ρx, which a distribution function includes.
    score = jnp.where(is_singular(rho) & (score == 0), jnp.inf, score)
    return nan_unless(
        is_valid(rho, x.value, y.value), tail.cdf(ScaledFloat.of(score), inverse_df_plus(inverse_df))
    )


def _score_given_any(x: ScaledFloat, y: ScaledFloat, rho: Array, inverse_df: Array) -> Array:
    """Extend `conditional_score` to an infinite x, by putting a huge number in its place.

    For a finite ν the score has a finite limit, since the scale of Y grows in proportion to |x|.
    """
    huge_value = 0.1 * math.sqrt(jnp.finfo(rho.dtype).max) * jnp.sign(x.value)
    is_infinite = jnp.isinf(x.value)
    huge = ScaledFloat(huge_value, jnp.where(inverse_df > 0, y.log_scale + INFINITE_LOG_SCALE, 0))
    return conditional_score(select(is_infinite, huge, x), y, rho, inverse_df)


def conditional_ppf(u: Array, q: Array, rho: Array, inverse_df: Array) -> Array:
    """Return the v with P(V ≤ v | U = u) = q."""
    x, z = unstacked(quantile(stacked(u, q), stacked(inverse_df, inverse_df_plus(inverse_df))))
    y = _from_conditional_score(x.finite_or_zero(), z.finite_or_zero(), rho, inverse_df)
    # As |x| grows, y/|x| tends to ρ·sign(x) + y₀/√ν, where y₀ is the y at x = 0 that was just computed. So an
    # infinite x makes y infinite with that sign.
    direction = rho * jnp.sign(x.value) + jnp.sqrt(inverse_df) * y.value
    value = jnp.where(jnp.isinf(x.value) & (direction != 0), infinity(direction > 0, direction), y.value)
    y = ScaledFloat(jnp.where(jnp.isinf(z.value), z.value, value), y.log_scale)
    return nan_unless(is_valid(rho, x.value, z.value), tail.cdf(y, inverse_df))


def _from_conditional_score(x: ScaledFloat, z: ScaledFloat, rho: Array, inverse_df: Array) -> ScaledFloat:
    """Return the y whose `conditional_score` given x is z. Both are finite."""
    inverse_scale = conditional_inverse_scale(over_hypot(x.value, inverse_df)[1], rho, inverse_df)
    y = rho * x.value * jnp.exp(-z.log_scale) + jnp.where(is_singular(rho), 0, z.value / inverse_scale)
    return ScaledFloat(materialise(y), x.log_scale + z.log_scale).renormalised(inverse_df)


def log_cell_mass(
    u_lower: Array, u_upper: Array, v_lower: Array, v_upper: Array, rho: Array, inverse_df: Array
) -> Array:
    """Return log P(u_lower < U ≤ u_upper, v_lower < V ≤ v_upper)."""
    x_lower, x_upper, y_lower, y_upper = _quantiles(inverse_df, u_lower, u_upper, v_lower, v_upper)
    return log_rectangle((x_lower, x_upper), (y_lower, y_upper), rho, inverse_df)


def uniform_pair(x: Array, z: Array, rho: Array, inverse_df: Array) -> tuple[Array, Array]:
    """Turn two independent normal draws into one draw from the copula."""
    (x, z), log_scale = spherical_draw(stacked(x, z), inverse_df)
    y = rho * x + jnp.where(is_singular(rho), 0, z * conditional_sd(rho))
    u, v = (nan_unless(is_valid(rho), uniform(ScaledFloat(draw, log_scale), inverse_df)) for draw in (x, y))
    return u, v


def spherical_draw(normals: Array, inverse_df: Array) -> ScaledFloat:
    """Turn independent normals into a t vector whose shape matrix is the identity.

    The first axis of `normals` and of the value holds the variables, which share one log scale.

    Each variable is drawn by inversion given the k before it. It is then a t with ν + k degrees of freedom,
    and the scale √((1 + Σx²/ν)/(1 + k/ν)). Unlike a χ² drawn by rejection, this is differentiable in ν to any
    order.
    """
    earlier = jnp.arange(len(normals), dtype=normals.dtype).reshape(-1, *[1] * inverse_df.ndim)  # k
    conditional_inverse_df = inverse_df_plus(inverse_df[None], earlier)
    scores = quantile_of_normal_score(normals, conditional_inverse_df)
    # Each variable multiplies 1 + Σx²/ν by 1 + score²/(ν + k).
    log_factors = conditional_inverse_df * deviance(scores, conditional_inverse_df)
    log_scale = scores.log_scale[:1]
    log_products = jnp.cumsum(jnp.concatenate([0 * log_scale, log_factors[:-1]]), axis=0)
    scales = exp(scores.log_scale + 0.5 * log_products - log_scale)
    scales *= inverse_sqrt(1 + earlier * inverse_df[None])
    return ScaledFloat(materialise(scores.value * scales), log_scale[0])


def uniform(x: ScaledFloat, inverse_df: Array) -> Array:
    """Return the uniform variate F(x), for a linear combination x of a `spherical_draw`."""
    return tail.cdf(x.renormalised(inverse_df), inverse_df)
