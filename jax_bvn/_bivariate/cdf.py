"""Φ₂ from eq. 13: by the series in the centre, by wedges outside it, and by an expansion for slivers.

Φ₂, its log and their gradients, from the parts that `orthant` returns.

XLA on CPU writes one array per pass over memory, and stores whatever two passes share. So the costly kernel
writes a single array, the level, and each result is a short pass of its own over the arguments and the level.

Φ₂ and its log on promoted arrays, with their derivative rules.

The second derivatives are arithmetic on the first, so the rules close: any order costs one run of the kernel.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_bvn._bivariate.density import logpdf_gradient
from jax_bvn._bivariate.geometry import (
    conditional_z,
    density_factor,
    inverse_sd,
    is_valid,
    least_exponent,
    residual,
)
from jax_bvn._bivariate.komelj_series import komelj_series
from jax_bvn._bivariate.sliver import LARGEST_RHO, is_sliver, scaled_sliver
from jax_bvn._bivariate.wedge import Wedges
from jax_bvn._numerics.arrays import nan_unless
from jax_bvn._numerics.coefficients import CENTRE_SQUARE
from jax_bvn._numerics.elementary import arccos_over_2pi, exp
from jax_bvn._numerics.rules import Partials, custom_jvp, dot, with_gradient
from jax_bvn._numerics.xla_workarounds import in_separate_pass
from jax_bvn._univariate.normal import SQRT_2PI, bounded, central, is_central, scaled_tail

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
    """Return (offset, scaled) such that Φ₂ = offset + scaled·e^(-lead), given the series of `owen_pairs`.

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


def _probability(x: Array, y: Array, rho: Array, offset: Array, scaled: Array) -> Array:
    return nan_unless(is_valid(rho, x, y), offset + scaled * exp(-least_exponent(x, y, rho)))


@jax.jit
def cdf_value(x: Array, y: Array, rho: Array) -> Array:
    """Return Φ₂."""
    return from_orthant(_probability, x, y, rho)


def _is_near_one(x: Array, y: Array) -> Array:
    low = jnp.minimum(x, y)
    return (low > 0) & ~is_central(low)


def _divisor(x: Array, y: Array, rho: Array, level: Array | None) -> tuple[Array, Array]:
    """Return what the gradient of Φ₂ is to be divided by, and where that carries a factor e^lead."""
    if level is None:
        return nan_unless(is_valid(rho, x, y), jnp.ones_like(x)), jnp.zeros_like(x, bool)
    near_one = _is_near_one(x, y)
    return jnp.where(near_one, 1 + level, jnp.where(level == 0, jnp.inf, level)), ~near_one


def _density(x: Array, y: Array, rho: Array, level: Array | None) -> Array:
    """Return e^(-q) over the divisor."""
    divisor, is_scaled = _divisor(x, y, rho, level)
    x, y = bounded(jnp.minimum(x, y)), bounded(jnp.maximum(x, y))
    k = conditional_z(x, y, rho)
    return exp(-0.5 * jnp.where(is_scaled, jnp.maximum(k, 0) ** 2, x * x + k * k)) / divisor


@jax.jit
def _slope_in_x(x: Array, y: Array, rho: Array, level: Array | None, density: Array) -> Array:
    """Return ∂Φ₂/∂x = φ(x)·Φ(k) over the divisor."""
    divisor, is_scaled = _divisor(x, y, rho, level)
    x, y = bounded(x), bounded(y)
    k = conditional_z(x, y, rho)
    low = jnp.where(is_scaled, jnp.minimum(x, y), 0)
    margin = jnp.where(k > 0, exp(-0.5 * abs((x - low) * (x + low))) / divisor, 0)
    return (margin + jnp.where(k > 0, -density, density) * scaled_tail(abs(k))) * (1 / SQRT_2PI)


def _slope_in_rho(rho: Array, density: Array) -> Array:
    """Return ∂Φ₂/∂ρ = φ₂ (eq. 10) over the divisor."""
    return density * density_factor(rho)


def slopes_of(x: Array, y: Array, rho: Array, level: Array | None = None) -> tuple[Array, ...]:
    """Return the gradient of Φ₂ or, given the level, of log Φ₂, which is 0 where Φ₂ is."""
    density = in_separate_pass(_density, x, y, rho, level)
    return (
        in_separate_pass(_slope_in_x, x, y, rho, level, density),
        in_separate_pass(_slope_in_x, y, x, rho, level, density),
        in_separate_pass(_slope_in_rho, rho, density),
    )


def _curvature(x: Array, y: Array, rho: Array, slopes: Partials) -> Partials:
    """Return the second derivatives of Φ₂ (xx, xy, xρ, yy, yρ, ρρ), on the same scale as `slopes`."""
    dx, dy, density = slopes
    lx, ly, lr = logpdf_gradient(x, y, rho)
    xx, yy = -bounded(x) * dx - rho * density, -bounded(y) * dy - rho * density
    return xx, density, density * lx, yy, density * ly, density * lr


def _hessian_times(curvature: Partials, tangents: Partials) -> Partials:
    xx, xy, xr, yy, yr, rr = curvature
    return tuple(dot(row, tangents) for row in ((xx, xy, xr), (xy, yy, yr), (xr, yr, rr)))


cdf_gradient = custom_jvp(lambda x, y, rho: slopes_of(x, y, rho))


@partial(cdf_gradient.defjvp, symbolic_zeros=True)
def _cdf_slopes_rule(primals: tuple[Array, Array, Array], tangents: Partials) -> tuple[Partials, Partials]:
    slopes = cdf_gradient(*primals)
    return slopes, _hessian_times(_curvature(*primals, slopes), tangents)


cdf: Callable[..., Array] = with_gradient(cdf_value, lambda *args: (cdf(*args), cdf_gradient(*args)))
