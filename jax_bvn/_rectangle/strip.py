"""The mass of a box that is thin in x, by the Taylor series of f = φ(x)·P(y_lower < Y ≤ y_upper | x).

With d = φ(x)·φ(k) on each of the two long edges, f' = -x·f + ρ/s·(d_lower - d_upper), and each d is a
Gaussian in x. So all the terms follow from f and d in the middle.
"""

import jax.numpy as jnp
from jax import Array

from jax_bvn._bivariate.geometry import Point, conditional_z, inverse_sd, is_singular
from jax_bvn._numerics.polynomial import horner
from jax_bvn._rectangle.geometry import Cut, Rectangle
from jax_bvn._univariate.interval import relative_pdf
from jax_bvn._univariate.normal import SQRT_2PI

_ORDER = 6
# The width, in local scales, up to which that order has full precision.
_THIN = {"float32": 1.2, "float64": 0.12}


def _relative_width(box: Rectangle, mode: Point) -> Array:
    """Return the square of the width in x, in units of the scale on which the density changes."""
    x, y = mode
    width = box.x_upper - box.x_lower
    truncation = jnp.minimum(width * inverse_sd(box.rho), 2) ** 2 * (3 + conditional_z(y, x, box.rho) ** 2)
    rounding = jnp.minimum(abs(width * x) / 16, 2) ** 2  # The recurrence amplifies it by e^|width·x/2|.
    return truncation + rounding


def thin_sides(box: Rectangle) -> tuple[Array, Array]:
    """Tell where the box is thin, and where it is thinner in y than in x."""
    x, y = box.mode()
    in_x, in_y = _relative_width(box, (x, y)), _relative_width(box.transposed(), (y, x))
    thin = (jnp.minimum(in_x, in_y) <= _THIN[x.dtype.name] ** 2) & ~is_singular(box.rho)
    return thin, thin & (in_y < in_x)


def strip_mass(box: Rectangle, x: Array, cut: Cut, mass: Array) -> Array:
    """Return the box's mass over e^(-q) at the peak of its `cut` at the middle x, given the cut's `mass`."""
    half = 0.5 * (box.x_upper - box.x_lower)
    step = half * inverse_sd(box.rho)
    forcing = [jnp.zeros_like(mass)] * _ORDER
    near, far = relative_pdf(cut.near, jnp.zeros_like(mass)), relative_pdf(cut.near, cut.width)
    for y, sign, is_near in ((box.y_lower, 1, cut.lower_is_near), (box.y_upper, -1, ~cut.lower_is_near)):
        slope = step * conditional_z(y, x, box.rho)
        previous, term = jnp.zeros_like(mass), sign * jnp.where(is_near, near, far)
        for n in range(_ORDER):
            forcing[n] += term
            previous, term = term, (slope * term + step * step * previous) * (-1 / (n + 1))

    terms = [jnp.zeros_like(mass), mass]
    for n in range(_ORDER):
        change = box.rho * step * (1 / SQRT_2PI) * forcing[n] - half * (x * terms[-1] + half * terms[-2])
        terms.append(change * (1 / (n + 1)))

    # x is rounded, so it is well off centre in a box that is a few ulps wide.
    integral = [term * (1 / (n + 1)) for n, term in enumerate(terms[1:])]
    below, above, unit = x - box.x_lower, box.x_upper - x, 1 / jnp.where(half > 0, half, 1)
    return (below * horner(integral, -below * unit) + above * horner(integral, above * unit)) * (1 / SQRT_2PI)
