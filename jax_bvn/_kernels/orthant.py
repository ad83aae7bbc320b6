"""Φ₂ from eq. 13, by the series in the centre, by wedges outside it, and by an expansion for slivers."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_bvn._coefficients import ARCCOS, CENTRE_SQUARE
from jax_bvn._geometry import conditional, exponent, finite, inverse_spread, is_singular, residual
from jax_bvn._kernels.series import series
from jax_bvn._kernels.sliver import is_sliver, scaled_sliver
from jax_bvn._kernels.tail import scaled_wedge, wedge_coefficients
from jax_bvn._normal import SQRT_2PI, bounded, central, inverse_scaled_tail, is_central
from jax_bvn._polynomial import polynomial


class Corner(NamedTuple):
    """The corner of the region {X ≤ x, Y ≤ y}, sorted so that x ≤ y, and the exponentials that Φ₂ is made of.

    They are all divided by the largest, e^(-lead), with the exponents subtracted on paper. So none that
    matters underflows, and none loses digits to the size of `lead`.
    """

    given: tuple[Array, Array, Array]
    x: Array
    y: Array
    rho: Array
    kx: Array
    ky: Array
    lead: Array  # x²/2 if kx ≥ 0, else q; infinite if Φ₂ is exactly 0
    density: Array  # e^(lead - q)
    margin: Array  # e^(lead - (x² + y²)/4), where x + y > 0


def corner(x: Array, y: Array, rho: Array) -> Corner:
    """Describe the corner at (x, y)."""
    given = x, y, rho
    x, y = finite(jnp.minimum(x, y)), finite(jnp.maximum(x, y))
    lead = jnp.where(residual(x, y, rho) >= 0, 0.5 * x * x, exponent(x, y, rho))
    lead = jnp.where((rho <= -1) & (x + y <= 0), jnp.inf, lead)
    x, y = bounded(x), bounded(y)
    kx, ky = conditional(x, y, rho), conditional(y, x, rho)
    density = jnp.exp(-0.5 * jnp.maximum(kx, 0) ** 2)
    margin = jnp.exp(-0.25 * (y - x) * jnp.maximum(x + y, 0))
    return Corner(given, x, y, rho, kx, ky, lead, density, margin)


def _pairs(x: Array, y: Array, rho: Array) -> list[tuple[Array, Array]]:
    """Return the arguments (h, k) of the two values of T in eq. 13."""
    x, y = bounded(x), bounded(y)
    return [(x, conditional(x, y, rho)), (y, conditional(y, x, rho))]


def _angle(rho: Array) -> Array:
    """Return Φ₂(0, 0; ρ) = arccos(-ρ)/2π, which is what the arctangents of eq. 13 and 40a add up to."""
    size = jnp.minimum(abs(rho), 1)
    acute = jnp.sqrt(1 - size) * polynomial(ARCCOS[rho.dtype.name], 2 * size - 1)
    return jnp.where(rho > 0, 0.5 - acute, acute)


def _negate_where(condition: Array, value: Array) -> Array:
    return jnp.where(condition, -value, value)


def _outside(c: Corner, q: Array) -> tuple[Array, Array]:
    """Return eq. 13 in terms of W: Φ₂ = [kx ≥ 0]·Φ(x) - [ky > 0]·Q(y) ± W(|x|, |kx|) ± W(|y|, |ky|)."""
    has_x, has_y = c.kx >= 0, c.ky > 0
    shared = wedge_coefficients(q)
    wedge_x = _negate_where(has_x ^ (c.x > 0), scaled_wedge(abs(c.x), abs(c.kx), shared))
    wedge_y = _negate_where(has_y ^ (c.y > 0), scaled_wedge(abs(c.y), abs(c.ky), shared))
    tail_x = _negate_where(c.x > 0, 1 / inverse_scaled_tail(abs(c.x)))
    tail_y = c.margin**2 / inverse_scaled_tail(abs(c.y))

    # Margins near ½ go to the offset, where no exponential adds to their absolute error.
    near_x, near_y = has_x & is_central(c.x), has_y & is_central(c.y)
    offset = jnp.where(near_x, central(c.x) + jnp.where(near_y, central(c.y), 0.5), (c.x > 0).astype(q.dtype))
    margins = jnp.where(has_x & ~near_x, tail_x, 0) - jnp.where(has_y & ~near_y, tail_y, 0)
    return offset, margins + c.density * (wedge_x + wedge_y)


def orthant(c: Corner) -> tuple[Array, Array]:
    """Return (offset, scaled) such that Φ₂ = offset + scaled·e^(-lead). The offset is 0 wherever Φ₂ is tiny."""
    q = 0.5 * (c.x * c.x + c.kx * c.kx)
    offset, scaled = _outside(c, q)

    in_centre = 2 * q <= CENTRE_SQUARE
    offset = jnp.where(in_centre, _angle(c.rho) + 0.5 * (central(c.x) + central(c.y)), offset)
    scaled = jnp.where(in_centre, c.density * series(_pairs, *c.given), scaled)

    a, b, t = 0.5 * (c.x + c.y), 0.5 * (c.y - c.x), (1 + c.rho) * inverse_spread(c.rho)
    thin = is_sliver(a, b, t) & (c.lead < jnp.inf)
    a, b, t = (jnp.where(thin, value, 0) for value in (a, b, t))
    sliver = scaled_sliver(a, b, t, 0.5 * (c.kx + c.ky), c.density, c.margin)
    is_void = (c.x <= 0) & (c.lead == jnp.inf)
    return jnp.where(thin | is_void, 0, offset), jnp.where(thin, sliver, jnp.where(is_void, 1, scaled))


def scaled_slopes(c: Corner) -> tuple[Array, Array, Array]:
    """Return the gradient of Φ₂ times e^lead: φ(x)·Φ(kx), φ(y)·Φ(ky) and φ₂ (eq. 10)."""
    tail_x, tail_y = (c.density / inverse_scaled_tail(abs(k)) for k in (c.kx, c.ky))
    return (
        jnp.where(c.kx >= 0, 1 - tail_x, tail_x) * (1 / SQRT_2PI),
        jnp.where(c.ky > 0, c.margin**2 - tail_y, tail_y) * (1 / SQRT_2PI),
        c.density * jnp.where(is_singular(c.rho), 0, inverse_spread(c.rho) * (0.5 / math.pi)),
    )
