"""The second derivatives of log Φ₂ far from the origin.

They are P''/P - g·g, where g is the gradient of the log. Far out both terms are huge and their difference is
not. But that happens only where the mass lies close to one limit, say x, so that the depth
U = x - X is nearly exponential. Its moments then give the difference itself:

- `is_pressed`: U is so small against s that the law of Y barely changes across it. The Hessian is the mean
  over U of the Hessian of log(φ(X)·Φ(k)), plus the variance of its gradient.
- `is_steep`: otherwise only ∂²/∂x² cancels. It follows from E[X] = -g_x - ρ·g_y, given the mean of U.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jax_bvn._bivariate.geometry import conditional_z, inverse_sd, is_singular, residual
from jax_bvn._numerics.rules import Partials
from jax_bvn._univariate.normal import bounded, lower_excess


def tolerable_cancellation(like: Array) -> float:
    """Return the factor of cancellation at which the expansions become more accurate than the difference."""
    return 3e5 if like.dtype == jnp.float64 else 45


def is_pressed(rate: Array, near: Array) -> Array:
    """Tell where U/s, of this rate, barely moves a conditional law that starts at `near`."""
    loss = rate * jnp.maximum(near, 1)
    return (loss > tolerable_cancellation(rate) * jnp.maximum(-near, 1)) & (
        rate * rate > tolerable_cancellation(rate)
    )


def is_steep(x: Array, slope: Array, rise: Array) -> Array:
    """Tell where the upper limit x is far out, and ∂²/∂x² = -slope·rise is small against slope²."""
    return (5 * tolerable_cancellation(x) * abs(rise) < slope) & (slope < -2 * x) & (x < -10)


def steep_depth(x: Array, boundary: Array) -> Array:
    """Return E[U] for a far x, by parts: -x·E[U] = 1 + boundary - E[U²], whose last term is small."""
    reach = -1 / x
    first = reach * (1 + boundary)
    return first - 2 * reach * first * first * (1 - 5 * reach * reach)


def _when_pressed(x: Array, y: Array, rho: Array, slopes: Partials) -> tuple[Array, Partials]:
    """Tell where the mass is pressed against x, and return the Hessian there."""
    dx, _, density = slopes
    k, across, scale = conditional_z(x, y, rho), conditional_z(y, x, rho), inverse_sd(rho)
    applies = is_pressed(-across, -k) & (dx > 0) & ~is_singular(rho)
    k, across, dx = jnp.where(applies, k, 0), jnp.where(applies, across, -10), jnp.where(applies, dx, 1)

    # Lengths are in units of s. `bend` is -∂²log Φ(k)/∂k², and `total` the same for the whole density of U.
    in_y = jnp.where(applies, density, 0) * (1 / dx)
    hazard = in_y * ((1 - rho) * (1 + rho) * scale)
    excess = lower_excess(k, hazard)
    bend, rate = hazard * excess, -across - rho * excess
    mean_bend = bend + (hazard * (1 - bend) - bend * excess) * rho * (1 / rate)
    total = (1 - rho) * (1 + rho) + rho * rho * mean_bend
    variance, precision = 1 / (rate * rate + 6 * total), scale * scale
    xx = -precision * total * (1 - total * variance)
    xy = precision * rho * mean_bend * (1 - total * variance)
    yy = -precision * mean_bend * (1 - rho * rho * mean_bend * variance)

    # The slope in ρ is exactly dx·in_y, so the rest follows by the product rule.
    xr, yr = in_y * xx + dx * rho * precision * bend, in_y * xy - dx * precision * bend
    rr = in_y * xr + dx * precision * (rho * in_y + scale * bend * across)
    return applies, (xx, xy, xr, yy, yr, rr)


def _when_steep(x: Array, y: Array, rho: Array, slopes: Partials) -> tuple[Array, Array]:
    """Tell where the log is steep in x, and return its second derivative in x there."""
    dx, dy, density = slopes
    applies = is_steep(x, dx, x + dx + rho * density * (1 / jnp.maximum(dx, 1)))
    along_edge = dy * residual(y, x, rho) + (1 - rho) * (1 + rho) * density  # g_y·E[U | Y = y]
    depth = steep_depth(jnp.where(applies, x, -1), jnp.where(applies, rho * along_edge, 0))
    return applies, -dx * depth - rho * (density - dx * dy)


@jax.jit
def refined_curvature(x: Array, y: Array, rho: Array, slopes: Partials, plain: Partials) -> Partials:
    """Return the `plain` second derivatives (xx, xy, xρ, yy, yρ, ρρ), but for those that cancel."""
    swap = x > y  # Only the smaller limit can hold the mass.

    def either(first: Array, second: Array) -> tuple[Array, Array]:
        return jnp.where(swap, second, first), jnp.where(swap, first, second)

    ordered = *either(bounded(x), bounded(y)), rho, (*either(*slopes[:2]), slopes[2])
    pressed, (xx, xy, xr, yy, yr, rr) = _when_pressed(*ordered)
    steep, diagonal = _when_steep(*ordered)
    (xx, yy), (xr, yr) = either(jnp.where(pressed, xx, diagonal), yy), either(xr, yr)
    applies = pressed | steep & ~swap, pressed, pressed, pressed | steep & swap, pressed, pressed
    return tuple(map(jnp.where, applies, (xx, xy, xr, yy, yr, rr), plain))
