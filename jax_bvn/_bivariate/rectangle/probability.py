"""P(x_lower < X ≤ x_upper, y_lower < Y ≤ y_upper) and its log, with their derivative rules.

The derivative in a limit is the integral of φ₂ along that edge, and the one in ρ is the signed sum of φ₂ over
the corners:

    ∂P/∂x_upper = φ(x_upper)·P(y_lower < Y ≤ y_upper | X = x_upper),      ∂P/∂ρ = Σ ±φ₂(corner).

That sum is φ₂ at the most likely corner times an elementary factor. So the gradient is made of five
*densities*: left, right, bottom, top and corner. For the log they are divided by P. The log of each has a
gradient in closed form (`hessian.py`), so the rules below hold to any order and compute the mass only once.
"""

from functools import partial

import jax.numpy as jnp
from jax import Array

from jax_bvn._bivariate.geometry import Point, density_factor, exponent_difference, inverse_sd, is_singular
from jax_bvn._bivariate.logcdf import log_from_scaled
from jax_bvn._bivariate.rectangle.geometry import (
    LARGEST_LOG_RATIO,
    Rectangle,
    relative_density,
    ridge_rounding,
)
from jax_bvn._bivariate.rectangle.hessian import density_tangents, relative_density_tangents
from jax_bvn._bivariate.rectangle.mass import scaled_mass
from jax_bvn._numerics.rules import Partials, custom_jvp, dot
from jax_bvn._numerics.xla_workarounds import in_separate_pass
from jax_bvn._univariate.interval import expm1, scaled_interval
from jax_bvn._univariate.normal import SQRT_2PI

_ValueAndDensities = tuple[Array, Partials]


def rectangle(x_lower: Array, x_upper: Array, y_lower: Array, y_upper: Array, rho: Array) -> Array:
    """Return the probability of the rectangle."""
    return _probability(False, Rectangle(x_lower, x_upper, y_lower, y_upper, rho))


def log_rectangle(x_lower: Array, x_upper: Array, y_lower: Array, y_upper: Array, rho: Array) -> Array:
    """Return the log of the probability of the rectangle."""
    return _probability(True, Rectangle(x_lower, x_upper, y_lower, y_upper, rho))


@partial(custom_jvp, nondiff_argnums=(0,))
def _probability(is_log: bool, box: Rectangle) -> Array:
    return in_separate_pass(partial(_value, is_log), box, scaled_mass(box))


@partial(_probability.defjvp, symbolic_zeros=True)
def _probability_jvp(
    is_log: bool, primals: tuple[Rectangle], tangents: tuple[Rectangle]
) -> tuple[Array, Array]:
    (box,), (d_box,) = primals, tangents
    value, densities = _value_and_densities(is_log, box)
    return value, dot(_gradient(box, densities), d_box)


@partial(custom_jvp, nondiff_argnums=(0,))
def _value_and_densities(is_log: bool, box: Rectangle) -> _ValueAndDensities:
    scaled = scaled_mass(box)
    densities = tuple(in_separate_pass(partial(_density, is_log, index), box, scaled) for index in range(5))
    return in_separate_pass(partial(_value, is_log), box, scaled), densities


@partial(_value_and_densities.defjvp, symbolic_zeros=True)
def _value_and_densities_jvp(
    is_log: bool, primals: tuple[Rectangle], tangents: tuple[Rectangle]
) -> tuple[_ValueAndDensities, _ValueAndDensities]:
    (box,), (d_box,) = primals, tangents
    value, densities = _value_and_densities(is_log, box)
    gradient = _gradient(box, densities)
    if is_log:
        d_densities = relative_density_tangents(box.bounded(), densities, gradient, d_box)
    else:
        d_densities = density_tangents(box.bounded(), densities, d_box)
    return (value, densities), (dot(gradient, d_box), d_densities)


def _value(is_log: bool, box: Rectangle, scaled: Array) -> Array:
    """Return P or its log from `scaled_mass`."""
    box = box.bounded()
    if is_log:
        return log_from_scaled(scaled, box.is_near_one(), box.reference_q())
    return jnp.where(box.is_near_one(), 1 + scaled, scaled * jnp.exp(-box.reference_q()))


def _density(is_log: bool, index: int, box: Rectangle, scaled: Array) -> Array:
    """Return the density along edge `index`, or for 4 that at the main corner. It is over P if `is_log`."""
    box = box.bounded()
    reference = box.reference()
    # Like the scaled mass, `density` carries the factor e^reference_q.
    if index < 4:
        side, x = box.edges()[index]
        segment = side.segment_at(x)
        offset, scaled_part = scaled_interval(segment.near, segment.width)
        rounding = ridge_rounding(segment.near < 0, segment.peak, box.rho)
        scale = relative_density(segment.peak, reference if index < 2 else reference[::-1], box.rho, rounding)
        density = (offset + scaled_part) * scale / SQRT_2PI
    else:
        corner = box.corner(*box.main_corner())
        density = density_factor(box.rho) * relative_density(corner, reference, box.rho)
    mass = jnp.where(box.is_near_one(), 1 + scaled, scaled)
    weight = 1 / jnp.where(mass == 0, 1, mass) if is_log else jnp.exp(-box.reference_q())
    return jnp.where(mass > 0, density * weight, mass)  # Otherwise the mass is 0 or NaN, and so is this.


def _gradient(box: Rectangle, densities: Partials) -> Rectangle:
    left, right, bottom, top, corner = densities
    return Rectangle(-left, right, -bottom, top, corner * in_separate_pass(_corner_factor, box))


def _corner_factor(box: Rectangle) -> Array:
    """Return Σ ±φ₂ over the corners, in units of φ₂ at the main one, without cancellation for a thin box."""
    box = box.bounded()
    is_right, is_top = box.main_corner()
    (x, y), (far_x, far_y) = box.corner(is_right, is_top), box.corner(~is_right, ~is_top)
    rho = jnp.where(is_singular(box.rho), 0, box.rho)

    def log_ratio(corner: Point) -> Array:
        return jnp.minimum(-exponent_difference(corner, (x, y), rho), LARGEST_LOG_RATIO)

    # The two adjacent corners have log-ratios a and b, and the opposite one a + b + c. Then
    # 1 - e^a - e^b + e^(a + b + c) = (e^a - 1)(e^b - 1) + e^(a + b)·(e^c - 1).
    a, b = log_ratio((far_x, y)), log_ratio((x, far_y))
    c = rho * inverse_sd(rho) ** 2 * (far_x - x) * (far_y - y)
    # For c > 0 the last term is taken as -e^(a + b + c)·(e^-c - 1), so that no exponential overflows.
    cross = jnp.exp(jnp.where(c > 0, log_ratio((far_x, far_y)), a + b)) * expm1(jnp.where(c > 0, -c, c))
    factor = expm1(a) * expm1(b) + jnp.where(c > 0, -cross, cross)
    return jnp.where(is_right == is_top, factor, -factor)
