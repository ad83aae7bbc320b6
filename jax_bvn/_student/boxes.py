"""The log mass of a box in one or two dimensions under Student's t.

A rectangle is the orthant under its upper corner, less the parts of that outside it:

    P = F(x₁, y₁) - F(x₁, y₀) - F(x₀, y₁) + F(x₀, y₀).

It is first reflected so that F(x₁, y₁) is as small as it can be, which keeps the cancellation least. If a
side is so thin that the terms would still cancel, f(x)·P(y₀ < Y ≤ y₁ | X = x) is integrated across that side
by Gauss-Legendre quadrature.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_bvn._bivariate.geometry import conditional_sd, is_valid
from jax_bvn._numerics.arrays import nan_unless, select, stacked, zeros_like_all
from jax_bvn._numerics.rules import first_order_only, undefined_derivatives
from jax_bvn._numerics.xla_workarounds import materialise
from jax_bvn._student.density import log_pdf
from jax_bvn._student.elementary import exp, log1p
from jax_bvn._student.geometry import conditional_inverse_scale, conditional_score, over_hypot
from jax_bvn._student.interval import log_interval, log_thin_integral
from jax_bvn._student.orthant import is_too_large_for_ratios, log_orthant, log_orthant_by_quadrature
from jax_bvn._student.scaled_float import ScaledFloat, inverse_df_plus, on_common_scale
from jax_bvn._student.tail import logcdf

Side = tuple[ScaledFloat, ScaledFloat]  # The lower limit and the upper.
# A side is thin if the strip that it spans holds less than this proportion of the orthant around the box.
_THIN = 0.1
# Gauss nodes across a thin side, and how many of its widths away the integrand's singularities must be.
_STRIP_NODES = {"float32": 4, "float64": 8}
_CLEARANCE = 6
# Gauss nodes on each panel of an orthant that only serves to choose the reflection.
_ROUGH_NODES = 4


def log_mass(lower: Array | None, upper: Array, rho: Array | None, inverse_df: Array) -> Array:
    """Return the log mass of standardised boxes, with the variables on the last axis.

    `lower` is None for an orthant, and `rho` is None in one dimension.
    """
    uppers = [ScaledFloat.with_headroom(limit) for limit in jnp.unstack(upper, axis=-1)]
    if lower is None:
        if rho is None:
            return logcdf(ScaledFloat.of(upper[..., 0]), inverse_df, stable_derivative=True)
        return with_nan_guards(log_orthant(uppers[0], uppers[1], rho, inverse_df), uppers, rho, inverse_df)
    lowers = [ScaledFloat.with_headroom(limit) for limit in jnp.unstack(lower, axis=-1)]
    sides = list(zip(lowers, uppers, strict=True))
    if rho is None:
        value = log_interval(*sides[0], inverse_df)
        return with_nan_guards(value, [*sides[0]], jnp.zeros_like(inverse_df), inverse_df)
    return log_rectangle(sides[0], sides[1], rho, inverse_df)


def log_rectangle(x: Side, y: Side, rho: Array, inverse_df: Array) -> Array:
    """Return log P(x₀ < X ≤ x₁, y₀ < Y ≤ y₁)."""
    return with_nan_guards(_log_rectangle(x, y, rho, inverse_df), [*x, *y], rho, inverse_df)


def with_nan_guards(value: Array, limits: list[ScaledFloat], rho: Array, inverse_df: Array) -> Array:
    """Make a log mass NaN where an argument is invalid, and its derivatives NaN where they have no digits."""
    arguments = [*(limit.value for limit in limits), rho, inverse_df]
    valid = is_valid(rho, *arguments)
    # 0 or NaN. The product with the arguments makes the derivatives NaN along with the value.
    nan_if_invalid = nan_unless(valid, jnp.zeros_like(value)) * sum(
        jnp.where(valid, 0, argument) for argument in arguments
    )
    # A first derivative has a relative error of about ε·|log|. A second derivative is the difference of two
    # terms that are up to min(|log|, ν) times as large, and so has that many times the error.
    magnitude = jnp.where(jnp.isfinite(value), abs(value), 0)
    has_no_hessian = is_too_large_for_ratios(magnitude * (magnitude / (1 + magnitude * inverse_df)))
    value = first_order_only(has_no_hessian, value + nan_if_invalid, arguments)
    return undefined_derivatives(is_too_large_for_ratios(magnitude), value, arguments, elementwise=True)


@jax.jit
def _log_rectangle(x: Side, y: Side, rho: Array, inverse_df: Array) -> Array:
    """Compute the sum of four orthants and the integral across a side, and choose one for each element."""
    is_empty = jnp.logical_or(*(jnp.greater_equal(*on_common_scale(*side)[:2]) for side in (x, y)))
    zeros = zeros_like_all(*jax.tree.leaves((x, y, rho, inverse_df)))
    unit_side = ScaledFloat.of(zeros), ScaledFloat.of(zeros + 1)  # Harmless input for an unused method.
    x, y = select(is_empty, (unit_side, unit_side), (x, y))
    x, y, rho = _reflect(x, y, rho + zeros, inverse_df)

    # A new first axis holds the corners (x₁, y₁), (x₁, y₀), (x₀, y₁) and (x₀, y₀).
    corner_x, corner_y = stacked(*((x_limit, y_limit) for x_limit in x[::-1] for y_limit in y[::-1]))
    logs = log_orthant(corner_x, corner_y, rho[None], inverse_df[None])
    # Each orthant as a proportion of the first, which holds the other three.
    is_zero = logs == -jnp.inf
    log_ratios = jnp.where(is_zero, 0, logs) - jnp.where(is_zero, 0, logs)[:1]
    proportions = jnp.where(is_zero | is_zero[:1], 0, exp(jnp.where(log_ratios > 0, 0, log_ratios)))
    _, below, left, below_and_left = jnp.unstack(proportions)
    outside = below + left - below_and_left

    # The side x is thin if nearly all of the orthant lies to its left, and y if nearly all lies below it.
    # A side across which quadrature would be inaccurate does not count.
    constant_x, constant_y, *parameters = lax.stop_gradient((x, y, rho, inverse_df))
    x_thinness = jnp.where(_is_smooth_across(constant_x, constant_y, *parameters), left, 0)
    y_thinness = jnp.where(_is_smooth_across(constant_y, constant_x, *parameters), below, 0)
    is_thin = jnp.maximum(x_thinness, y_thinness) > 1 - _THIN
    sides = select(is_thin, select(x_thinness >= y_thinness, (x, y), (y, x)), (unit_side, unit_side))
    thin_side, other_side = jax.tree.map(materialise, sides)
    by_quadrature = _log_strip(thin_side, other_side, rho, inverse_df)

    # Without a thin side, only rounding in huge logs can put all of the orthant outside the box.
    by_orthants = logs[0] + log1p(-jnp.where(outside < 1, outside, 0))
    return jnp.where(is_empty, -jnp.inf, jnp.where(is_thin, by_quadrature, by_orthants))


def _reflect(x: Side, y: Side, rho: Array, inverse_df: Array) -> tuple[Side, Side, Array]:
    """Reflect the box so that the orthant under its upper corner is the least of the four that hold it."""

    def reflections(x: Side, y: Side, rho: Array) -> list[tuple[Side, Side, Array]]:
        xs, ys = ((side, (side[1].times(-1), side[0].times(-1))) for side in (x, y))
        return [(xs[i], ys[j], rho if i == j else -rho) for i in range(2) for j in range(2)]

    # A new first axis holds the four reflections.
    (_, x_uppers), (_, y_uppers), rhos = stacked(*reflections(*lax.stop_gradient((x, y, rho))))
    logs = materialise(
        log_orthant_by_quadrature(_ROUGH_NODES, x_uppers, y_uppers, rhos, lax.stop_gradient(inverse_df)[None])
    )
    (best, *others), least = reflections(x, y, rho), logs[0]
    for other, log in zip(others, jnp.unstack(logs[1:]), strict=True):
        best, least = select(log < least, (other, log), (best, least))
    return jax.tree.map(materialise, best)


def _is_smooth_across(x: Side, y: Side, rho: Array, inverse_df: Array) -> Array:
    """Tell whether the side x is short beside its distance from the singularities of the strip's integrand.

    That distance sets the error of Gauss's rule. In the complex plane of x they lie at ρy ± i·s·√(ν + y²) for
    each finite limit y, with s = √(1 - ρ²). Those of f(x), at ±i·√ν, count only if the ridge y = ρx passes
    through the box.
    """
    start, end, log_scale = on_common_scale(*x)
    middle, clearance = 0.5 * start + 0.5 * end, _CLEARANCE * (end - start)
    y_limits = [
        jnp.where(limit.value == 0, 0, limit.value * jnp.exp(limit.log_scale - log_scale)) for limit in y
    ]

    def is_distant(real: Array, imaginary: Array, factor: Array) -> Array:
        """Bound the distance from below by the largest of |real|, |imaginary| and factor·√ν."""
        return (jnp.maximum(abs(real), abs(imaginary)) > clearance) | (
            factor > clearance * jnp.sqrt(inverse_df)
        )

    misses_ridge = (rho * middle < y_limits[0]) | (rho * middle > y_limits[1])
    is_smooth = jnp.isfinite(clearance) & (misses_ridge | is_distant(middle, middle, jnp.ones_like(middle)))
    for limit in y_limits:
        is_smooth &= jnp.isinf(limit) | is_distant(
            middle - rho * limit, conditional_sd(rho) * limit, conditional_sd(rho)
        )
    return is_smooth


def _log_strip(x: Side, y: Side, rho: Array, inverse_df: Array) -> Array:
    """Return the log of the integral of f(x)·P(y₀ < Y ≤ y₁ | X = x) across a thin side x."""
    start, end, x_log_scale = on_common_scale(*x)
    # A new first axis is for the Gauss nodes.
    (lower, upper), rho, inverse_df = jax.tree.map(lambda leaf: leaf[None], (y, rho, inverse_df))
    y_start, y_end, y_log_scale = on_common_scale(lower.finite_or_zero(), upper.finite_or_zero())

    def log_integrand(nodes: Array) -> Array:
        point = ScaledFloat(nodes, x_log_scale[None])
        scores = [conditional_score(point, limit, rho, inverse_df) for limit in (lower, upper)]
        # The difference of the scores would cancel if the side y is thin too, so it is formed from y₁ - y₀.
        is_finite = jnp.isfinite(scores[0]) & jnp.isfinite(scores[1])
        inverse_scale = conditional_inverse_scale(over_hypot(nodes, inverse_df)[1], rho, inverse_df)
        width = jnp.where(is_finite, y_end - y_start, 0) * inverse_scale
        width *= exp(jnp.where(is_finite, y_log_scale - point.log_scale, 0))
        return log_pdf(point, inverse_df) + log_interval(
            *map(ScaledFloat.of, scores), inverse_df_plus(inverse_df), width
        )

    return log_thin_integral(log_integrand, start, end - start, _STRIP_NODES[start.dtype.name])
