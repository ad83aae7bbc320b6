"""The Hessian of log Φ₂ far from the origin, where the plain formula cancels.

The plain formula is Φ₂''/Φ₂ - g·gᵀ, for the gradient g of the log. At (-55.5, -55.5, -0.999) both terms are
3e9, and their difference is -500. This happens only where nearly all the mass lies close to one limit, say x.
The *depth* U = x - X is then nearly exponential, and its moments give the difference itself. Two cases:

- A *thin layer*: U is so small against s that the law of Y given X barely changes across it. Write Φ₂ as the
  integral over U of φ(X)·Φ(k), for k = (y - ρX)/s. The Hessian of its log is the mean over U of the Hessian
  of the log integrand, plus the covariance of that integrand's gradient. This gives all six entries.
- A *far limit*: x is far out, but the layer is not thin. Only ∂²/∂x² cancels, and it follows from the mean of
  U and the identity E[X] = -g_x - ρ·g_y.

`rectangle/hessian.py` uses the same two cases. Hessians are in the order xx, xy, xρ, yy, yρ, ρρ.

`pytest -m sweep tests/bivariate/test_tail_hessian.py` checks the accuracy that `jax_bvn.logcdf` promises in
float32. The kernels of the fits keep the plain formula, which compiles sooner.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jax_bvn._bivariate.geometry import conditional_z, inverse_sd, is_singular, residual
from jax_bvn._numerics.rules import Partials
from jax_bvn._univariate.normal import bounded, lower_excess


@jax.jit
def refine_hessian(x: Array, y: Array, rho: Array, gradient: Partials, plain: Partials) -> Partials:
    """Return the `plain` Hessian of log Φ₂, with the entries that cancel replaced."""
    swap = x > y  # Only the smaller limit can hold the mass. Below, it is called x.

    def swapped(first: Array, second: Array) -> tuple[Array, Array]:
        return jnp.where(swap, second, first), jnp.where(swap, first, second)

    arguments = *swapped(bounded(x), bounded(y)), rho, (*swapped(*gradient[:2]), gradient[2])
    thin, (xx, xy, xr, yy, yr, rr) = _in_thin_layer(*arguments)
    far, far_xx = _at_far_limit(*arguments)
    (xx, yy), (xr, yr) = swapped(jnp.where(thin, xx, far_xx), yy), swapped(xr, yr)
    is_replaced = thin | far & ~swap, thin, thin, thin | far & swap, thin, thin
    return tuple(map(jnp.where, is_replaced, (xx, xy, xr, yy, yr, rr), plain))


def tolerable_cancellation(like: Array) -> float:
    """Return the factor of cancellation at which the expansions become more accurate than the difference."""
    return 3e5 if like.dtype == jnp.float64 else 45


def is_thin_layer(rate: Array, near: Array) -> Array:
    """Tell where U/s, an exponential of this `rate`, barely moves a normal law truncated at `near`.

    For an orthant, `near` is -kx.
    """
    cancellation = rate * jnp.maximum(near, 1)
    limit = tolerable_cancellation(rate)
    return (cancellation > limit * jnp.maximum(-near, 1)) & (rate * rate > limit)


def is_far_limit(x: Array, in_x: Array, log_rate: Array) -> Array:
    """Tell where the upper limit x is far out, and ∂²/∂x² = ±in_x·log_rate is small against in_x².

    `in_x` is the derivative of the log-probability in x, and `log_rate` that of log(in_x), up to its sign.
    """
    return (5 * tolerable_cancellation(x) * abs(log_rate) < in_x) & (in_x < -2 * x) & (x < -10)


def mean_depth(x: Array, boundary: Array) -> Array:
    """Return E[U] at a far limit x.

    Integration by parts gives -x·E[U] = 1 + boundary - E[U²], where `boundary` comes from the other limits:
    for an orthant it is ρ·g_y·E[U | Y = y]. The last term is small, and is taken from a nearly exponential U.
    """
    scale = -1 / x
    first_order = scale * (1 + boundary)
    return first_order - 2 * scale * first_order * first_order * (1 - 5 * scale * scale)


def _in_thin_layer(x: Array, y: Array, rho: Array, gradient: Partials) -> tuple[Array, Partials]:
    """Tell where the mass is a thin layer at x, and return the Hessian there."""
    in_x, _, in_rho = gradient
    kx, ky, over_s = conditional_z(x, y, rho), conditional_z(y, x, rho), inverse_sd(rho)
    applies = is_thin_layer(-ky, -kx) & (in_x > 0) & ~is_singular(rho)
    kx, ky, in_x = jnp.where(applies, kx, 0), jnp.where(applies, ky, -10), jnp.where(applies, in_x, 1)

    # Y on the edge X = x. Lengths are in units of s.
    edge_in_y = jnp.where(applies, in_rho, 0) * (1 / in_x)  # ∂log Φ(kx)/∂y
    hazard = edge_in_y * ((1 - rho) * (1 + rho) * over_s)  # φ(kx)/Φ(kx)
    excess = lower_excess(kx, hazard)
    concavity = hazard * excess  # -∂²log Φ(k)/∂k² at the edge.

    # The depth U/s: minus the first and second derivatives of its log density, and its variance.
    rate = -ky - rho * excess
    mean_concavity = concavity + (hazard * (1 - concavity) - concavity * excess) * rho * (1 / rate)
    depth_concavity = (1 - rho) * (1 + rho) + rho * rho * mean_concavity
    variance = 1 / (rate * rate + 6 * depth_concavity)

    precision = over_s * over_s
    xx = -precision * depth_concavity * (1 - depth_concavity * variance)
    xy = precision * rho * mean_concavity * (1 - depth_concavity * variance)
    yy = -precision * mean_concavity * (1 - rho * rho * mean_concavity * variance)

    # The derivative in ρ is exactly in_x·edge_in_y, so the rest follows by the product rule.
    xr = edge_in_y * xx + in_x * rho * precision * concavity
    yr = edge_in_y * xy - in_x * precision * concavity
    rr = edge_in_y * xr + in_x * precision * (rho * edge_in_y + over_s * concavity * ky)
    return applies, (xx, xy, xr, yy, yr, rr)


def _at_far_limit(x: Array, y: Array, rho: Array, gradient: Partials) -> tuple[Array, Array]:
    """Tell where x is a far limit, and return ∂²log Φ₂/∂x² there."""
    in_x, in_y, in_rho = gradient
    applies = is_far_limit(x, in_x, x + in_x + rho * in_rho * (1 / jnp.maximum(in_x, 1)))
    along_edge = in_y * residual(y, x, rho) + (1 - rho) * (1 + rho) * in_rho  # g_y·E[U | Y = y]
    depth = mean_depth(jnp.where(applies, x, -1), jnp.where(applies, rho * along_edge, 0))
    return applies, -in_x * depth - rho * (in_rho - in_x * in_y)
