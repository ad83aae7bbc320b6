"""The functions of 1 + x²/ν that the t's formulas share, computed with no square that could overflow.

    c(x) = 1/√(1 + x²/ν)        the reciprocal of hypot(1, x/√ν)
    D(x) = ν·log(1 + x²/ν)      the deviance

The density is f(0)·e^(-(1 + 1/ν)·D/2), so D is the t's unit deviance but for the factor 1 + 1/ν. It plays the
part that x² plays for the normal, and tends to x² as ν grows.

In two dimensions, Y given X = x is a t with ν + 1 degrees of freedom, whose standard score is

    (y - ρx)·c(x)·√(1 + 1/ν)/√(1 - ρ²).
"""

import math

import jax.numpy as jnp
from jax import Array

from jax_bvn._bivariate.geometry import inverse_sd, is_singular, residual
from jax_bvn._numerics.arrays import infinity, select
from jax_bvn._numerics.elementary import inverse_sqrt
from jax_bvn._numerics.jets import with_jets
from jax_bvn._numerics.rules import Partials
from jax_bvn._numerics.xla_workarounds import materialise
from jax_bvn._student.elementary import is_small, log, log1p_ratio
from jax_bvn._student.scaled_float import POWER_LAW, ScaledFloat, on_common_scale


def _is_power_law(x: Array, inverse_df: Array) -> Array:
    """Tell where 1 + x²/ν is x²/ν to rounding."""
    return (x * inverse_df) * x > POWER_LAW[x.dtype.name]


def over_hypot(x: Array, inverse_df: Array) -> tuple[Array, Array]:
    """Return x and 1, each over hypot(1, x/√ν). These are x·c(x), which is at most √ν in size, and c(x).

    x is finite, and may be the value of a `ScaledFloat`. The first result is then that of the whole number,
    and the second is e^log_scale times too large.
    """
    is_far = _is_power_law(x, inverse_df)
    near = jnp.where(is_far, 0, x)
    # Far out, c(x) = √ν/|x|.
    factor = inverse_sqrt(jnp.where(is_far, inverse_df, 1 + (near * inverse_df) * near))
    return jnp.where(is_far, jnp.sign(x), near) * factor, factor * (1 / jnp.where(is_far, abs(x), 1))


def deviance(x: ScaledFloat, inverse_df: Array) -> Array:
    """Return the deviance D(x) = ν·log(1 + x²/ν) for a finite x. For the normal that is x²."""
    return _differentiable_deviance(*x, inverse_df)


def _deviance_value(x: Array, log_scale: Array, inverse_df: Array) -> Array:
    ratio, is_far = (x * inverse_df) * x, _is_power_law(x, inverse_df)
    # Far out the ratio may overflow, so its log is taken as 2·log(|x|/√ν). For ν < 1 even that quotient may
    # overflow, so it is scaled by 2^-40, and 80·log 2 is added back.
    logarithm = log(jnp.where(is_far, abs(x) * (jnp.sqrt(inverse_df) * 2.0**-40), 1 + ratio))
    by_log = (jnp.where(is_far, 2 * logarithm + 80 * math.log(2), logarithm) + 2 * log_scale) * (
        1 / inverse_df
    )
    # For a small ratio, the series avoids 0/0 at ν = inf and the rounding of 1 + ratio.
    return jnp.where(is_small(ratio) & (log_scale == 0), x * x * log1p_ratio(ratio), by_log)


def _deviance_partials(_: Array, x: Array, log_scale: Array, inverse_df: Array) -> Partials:
    """Return ∂D/∂x = 2x·c(x)², and 0 for the log scale, which counts as a constant."""
    return 2 * jnp.multiply(*over_hypot(x, inverse_df)), 0 * log_scale


_differentiable_deviance = with_jets(_deviance_value, _deviance_partials)


def deviance_of_square_forward_only(square: Array, inverse_df: Array) -> Array:
    """Return ν·log(1 + square/ν).

    Only forward mode can differentiate this: the unused side of the `where` may be NaN, which reverse mode
    would pass on. `deviance_of_square` has both modes.
    """
    ratio = square * inverse_df
    return jnp.where(is_small(ratio), square * log1p_ratio(ratio), log(1 + ratio) * (1 / inverse_df))


def _derivative_in_square(_: Array, square: Array, inverse_df: Array) -> Partials:
    return (1 / (1 + square * inverse_df),)


deviance_of_square = with_jets(deviance_of_square_forward_only, _derivative_in_square)


def conditional_inverse_scale(inverse_hypot: Array, rho: Array, inverse_df: Array) -> Array:
    """Return 1 over the scale of Y given x, from c(x). It is the derivative of `conditional_score` in y."""
    return inverse_hypot * (inverse_sd(rho) * jnp.sqrt(1 + inverse_df))


def conditional_score(x: ScaledFloat, y: ScaledFloat, rho: Array, inverse_df: Array) -> Array:
    """Return the standard score of y given a finite x, which is a t with ν + 1 degrees of freedom.

    At |ρ| = 1 it is 0 on the line y = ρx, and ±inf off it.
    """
    x_value, y_value, log_scale = on_common_scale(x, y.finite_or_zero())
    inverse_scale = conditional_inverse_scale(over_hypot(x.value, inverse_df)[1], rho, inverse_df)
    # The residual is at the common scale and `inverse_scale` at that of x, so their product lacks a factor.
    deviation, log_factor = residual(x_value, y_value, rho), log_scale - x.log_scale
    is_off_line = is_singular(rho) & (deviation != 0)
    is_infinite = (
        jnp.isinf(y.value) | is_off_line | jnp.isinf(deviation * inverse_scale * jnp.exp(log_factor))
    )
    score = jnp.where(is_infinite | is_singular(rho), 0, deviation) * inverse_scale
    score *= jnp.exp(jnp.where(is_infinite, 0, log_factor))
    infinite_score = infinity(jnp.where(jnp.isinf(y.value), y.value, deviation) > 0, deviation)
    return materialise(jnp.where(is_infinite, infinite_score, score))


def joint_deviance(x: ScaledFloat, y: ScaledFloat, rho: Array, inverse_df: Array) -> Array:
    """Return ν·log(1 + q/ν) for the quadratic form q = (x² - 2ρxy + y²)/(1 - ρ²).

    q itself may overflow. But 1 + q/ν = (1 + x²/ν)·(1 + r²/ν) with r = (y - ρx)·c(x)/√(1 - ρ²), and for a
    finite ν, r is bounded if x is the larger of the two in size.
    """
    x_value, y_value, _ = on_common_scale(x, y)
    larger, smaller = select(abs(x_value) >= abs(y_value), (x, y), (y, x))
    r = conditional_score(larger, smaller, rho, inverse_df) * inverse_sqrt(1 + inverse_df)
    return deviance(larger, inverse_df) + deviance(ScaledFloat.of(r), inverse_df)
