"""Rectangle probabilities and their logs on promoted arrays, with their derivative rules.

The gradient is made of five densities: along each edge, and at the most likely corner. Each of these has a
plain logarithmic derivative, so the rules close and hold to any order.
"""

from functools import partial

import jax.numpy as jnp
from jax import Array

from jax_bvn._bivariate.geometry import Point, density_factor, exponent_gap, inverse_sd, is_singular
from jax_bvn._bivariate.logcdf import log_from_scaled
from jax_bvn._bivariate.rectangle.geometry import LARGEST_LOG_RATIO, Rectangle, crest_slip, relative_density
from jax_bvn._bivariate.rectangle.hessian import density_tangents, relative_density_tangents
from jax_bvn._bivariate.rectangle.mass import box_level
from jax_bvn._numerics.rules import Partials, ValueAndGradient, custom_jvp, dot, with_gradient
from jax_bvn._numerics.xla_workarounds import in_separate_pass
from jax_bvn._univariate.interval import expm1, scaled_interval
from jax_bvn._univariate.normal import SQRT_2PI


def _value(is_log: bool, box: Rectangle, level: Array) -> Array:
    box = box.bounded()
    if is_log:
        return log_from_scaled(level, box.is_near_one(), box.lead())
    return jnp.where(box.is_near_one(), 1 + level, level * jnp.exp(-box.lead()))


def _corner_factor(box: Rectangle) -> Array:
    """Return Σ ±φ₂ over the corners, in units of the main one, without cancellation for a thin box."""
    is_right, is_top = box.main_corner()
    (x, y), (far_x, far_y) = box.corner(is_right, is_top), box.corner(~is_right, ~is_top)
    rho = jnp.where(is_singular(box.rho), 0, box.rho)

    def log_ratio(corner: Point) -> Array:
        return jnp.minimum(-exponent_gap(corner, (x, y), rho), LARGEST_LOG_RATIO)

    # 1 - e^a - e^b + e^(a + b + c) = (e^a - 1)(e^b - 1) + e^(a + b)·(e^c - 1)
    a, b = log_ratio((far_x, y)), log_ratio((x, far_y))
    c = rho * inverse_sd(rho) ** 2 * (far_x - x) * (far_y - y)
    cross = jnp.exp(jnp.where(c > 0, log_ratio((far_x, far_y)), a + b)) * expm1(jnp.where(c > 0, -c, c))
    factor = expm1(a) * expm1(b) + jnp.where(c > 0, -cross, cross)
    return jnp.where(is_right == is_top, factor, -factor)


def _density(is_log: bool, index: int, box: Rectangle, level: Array) -> Array:
    """Return the density on edge `index`, or for 4 at the main corner; over the mass if `is_log`."""
    box = box.bounded()
    reference = box.reference()
    if index < 4:
        side, x = box.edges()[index]
        cut = side.cut(x)
        offset, scaled = scaled_interval(cut.near, cut.width)
        slip = crest_slip(cut.near < 0, cut.peak, box.rho)
        scale = relative_density(cut.peak, reference if index < 2 else reference[::-1], box.rho, slip)
        density = (offset + scaled) * scale / SQRT_2PI
    else:
        corner = box.corner(*box.main_corner())
        density = density_factor(box.rho) * relative_density(corner, reference, box.rho)
    mass = jnp.where(box.is_near_one(), 1 + level, level)
    weight = 1 / jnp.where(mass == 0, 1, mass) if is_log else jnp.exp(-box.lead())
    return jnp.where(mass > 0, density * weight, mass)  # Otherwise the mass is 0 or NaN.


def _slopes(box: Rectangle, densities: Partials) -> Partials:
    left, right, bottom, top, corner = densities
    return (
        -left,
        right,
        -bottom,
        top,
        corner * in_separate_pass(lambda box: _corner_factor(box.bounded()), box),
    )


@partial(custom_jvp, nondiff_argnums=(0,))
def _value_and_densities(is_log: bool, box: Rectangle) -> ValueAndGradient:
    level = box_level(box)
    densities = tuple(in_separate_pass(partial(_density, is_log, index), box, level) for index in range(5))
    return in_separate_pass(partial(_value, is_log), box, level), densities


@partial(_value_and_densities.defjvp, symbolic_zeros=True)
def _rule(
    is_log: bool, primals: tuple[Rectangle], tangents: tuple[Rectangle]
) -> tuple[ValueAndGradient, ValueAndGradient]:
    (box,), (d_box,) = primals, tangents
    value, densities = _value_and_densities(is_log, box)
    slopes = Rectangle(*_slopes(box, densities))
    if is_log:
        d_densities = relative_density_tangents(box.bounded(), densities, slopes, d_box)
    else:
        d_densities = density_tangents(box.bounded(), densities, d_box)
    return (value, densities), (dot(slopes, d_box), d_densities)


def _value_only(is_log: bool, *arguments: Array) -> Array:
    box = Rectangle(*arguments)
    return in_separate_pass(partial(_value, is_log), box, box_level(box))


def _value_and_slopes(is_log: bool, *arguments: Array) -> ValueAndGradient:
    value, densities = _value_and_densities(is_log, Rectangle(*arguments))
    return value, _slopes(Rectangle(*arguments), densities)


rectangle = with_gradient(partial(_value_only, False), partial(_value_and_slopes, False))
log_rectangle = with_gradient(partial(_value_only, True), partial(_value_and_slopes, True))
