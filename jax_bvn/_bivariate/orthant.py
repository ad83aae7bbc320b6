"""Φ₂ from eq. 13: by the series in the centre, by wedges outside it, and by an expansion for slivers."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jax_bvn._bivariate.centre import komelj_series
from jax_bvn._bivariate.geometry import conditional_z, inverse_sd, residual
from jax_bvn._bivariate.sliver import LARGEST_RHO, is_sliver, scaled_sliver
from jax_bvn._bivariate.wedge import Wedges
from jax_bvn._numerics.coefficients import CENTRE_SQUARE
from jax_bvn._numerics.elementary import arccos_over_2pi, exp
from jax_bvn._univariate.normal import bounded, central, is_central, scaled_tail

Parts = tuple[Array, Array]


class _Corner(NamedTuple):
    """The limits, sorted so that x ≤ y, and the exponentials that Φ₂ is made of.

    These are divided by the largest, e^(-lead), with the exponents subtracted on paper. So none that matters
    underflows, and none loses digits to the size of `lead`, which is x²/2 if kx ≥ 0 and q otherwise.
    """

    x: Array
    y: Array
    kx: Array
    ky: Array
    q: Array
    density: Array  # e^(lead - q)
    margin: Array  # e^(lead - (x² + y²)/4), where x + y > 0


def owen_pairs(x: Array, y: Array, rho: Array) -> list[tuple[Array, Array]]:
    """Return the arguments (h, k) of the two values of T in eq. 13. At ρ = ±1 they hold only on the line."""
    x, y = bounded(x), bounded(y)
    return [(x, residual(x, y, rho) * inverse_sd(rho)), (y, residual(y, x, rho) * inverse_sd(rho))]


def _corner(x: Array, y: Array, rho: Array) -> _Corner:
    x, y = bounded(jnp.minimum(x, y)), bounded(jnp.maximum(x, y))
    kx, ky = conditional_z(x, y, rho), conditional_z(y, x, rho)
    density = exp(-0.5 * jnp.maximum(kx, 0) ** 2)
    margin = exp(-0.25 * (y - x) * jnp.maximum(x + y, 0))
    return _Corner(x, y, kx, ky, 0.5 * (x * x + kx * kx), density, margin)


def _angle(rho: Array) -> Array:
    """Return Φ₂(0, 0; ρ) = arccos(-ρ)/2π, which is what the arctangents of eq. 13 and 40a add up to."""
    size = jnp.minimum(abs(rho), 1)
    acute = arccos_over_2pi(size, jnp.sqrt(1 - size))
    return jnp.where(rho > 0, 0.5 - acute, acute)


def negate_where(condition: Array, value: Array) -> Array:
    return jnp.where(condition, -value, value)


def _outside(c: _Corner) -> Parts:
    """Return eq. 13 in terms of W: Φ₂ = [kx ≥ 0]·Φ(x) - [ky > 0]·Q(y) ± W(|x|, |kx|) ± W(|y|, |ky|)."""
    has_x, has_y = c.kx >= 0, c.ky > 0
    wedges = Wedges.at(c.q)
    wedge_x = negate_where(has_x ^ (c.x > 0), wedges.scaled(abs(c.x), abs(c.kx)))
    wedge_y = negate_where(has_y ^ (c.y > 0), wedges.scaled(abs(c.y), abs(c.ky)))
    tail_x = negate_where(c.x > 0, scaled_tail(abs(c.x)))
    tail_y = c.margin**2 * scaled_tail(abs(c.y))

    # Margins that are not small go to the offset, where no exponential adds to their absolute error.
    near_x, near_y = has_x & is_central(c.x), has_y & is_central(c.y)
    offset = jnp.where(
        near_x, central(c.x) + jnp.where(near_y, central(c.y), 0.5), (c.x > 0).astype(c.x.dtype)
    )
    margins = jnp.where(has_x & ~near_x, tail_x, 0) - jnp.where(has_y & ~near_y, tail_y, 0)
    return offset, margins + c.density * (wedge_x + wedge_y)


def _ordinary(c: _Corner, rho: Array, series_sum: Array) -> Parts:
    offset, scaled = _outside(c)
    in_centre = 2 * c.q <= CENTRE_SQUARE
    return (
        jnp.where(in_centre, _angle(rho) + 0.5 * (central(c.x) + central(c.y)), offset),
        jnp.where(in_centre, c.density * series_sum, scaled),
    )


def _sliver(c: _Corner, rho: Array) -> tuple[Array, Array]:
    """Tell where the region is a sliver or void, and return the scaled Φ₂ there."""
    a, b, t = 0.5 * (c.x + c.y), 0.5 * (c.y - c.x), (1 + rho) * inverse_sd(rho)
    is_void = (rho <= -1) & (a <= 0)
    thin = is_sliver(a, b, t) & ~is_void
    a, b, t = (jnp.where(thin, value, 0) for value in (a, b, t))
    return thin | is_void, scaled_sliver(a, b, t, 0.5 * (c.kx + c.ky), c.density, c.margin)


def orthant(x: Array, y: Array, rho: Array, series_sum: Array) -> Parts:
    """Return (offset, scaled) such that Φ₂ = offset + scaled·e^(-lead), given the `komelj_series` of `owen_pairs`.

    The offset is 0 wherever Φ₂ is tiny, so that its log is at hand. The lead is `least_exponent`.
    """
    corner = _corner(x, y, rho)
    (offset, scaled), (thin, sliver) = _ordinary(corner, rho, series_sum), _sliver(corner, rho)
    return jnp.where(thin, 0, offset), jnp.where(thin, sliver, scaled)


def from_orthant(finish: Callable[..., Array], x: Array, y: Array, rho: Array) -> Array:
    """Return `finish(x, y, rho, offset, scaled)`. A ρ that all points share decides once about slivers."""
    series_sum = komelj_series(owen_pairs, x, y, rho)
    if rho.size != 1 or series_sum.size == 1:
        return finish(x, y, rho, *orthant(x, y, rho, series_sum))

    def with_slivers(ordinary: Array) -> Array:
        thin, sliver = _sliver(_corner(x, y, rho), rho)
        return jnp.where(thin, finish(x, y, rho, jnp.zeros_like(sliver), sliver), ordinary)

    result = finish(x, y, rho, *_ordinary(_corner(x, y, rho), rho, series_sum))
    return lax.cond(rho.reshape(()) < LARGEST_RHO, with_slivers, lambda ordinary: ordinary, result)
