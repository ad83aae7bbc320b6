"""Φ₂(x, y; ρ) = P(X ≤ x, Y ≤ y) for standard normals with correlation ρ, and its derivatives.

**The formula.** With s = √(1 - ρ²), let kx = (y - ρx)/s be the z-score of y given X = x, and ky = (x - ρy)/s.
Eq. 13 of Komelj (2023) writes Φ₂ with two values of Owen's T:

    Φ₂ = (Φ(x) + Φ(y))/2 - T(x, kx/x) - T(y, ky/y) - (½ if x and y have opposite signs).

We hand each T the pair (x, kx) or (y, ky), so that nothing is divided by a limit. The pairs have the same
q = (x² + kx²)/2 = (y² + ky²)/2, which is the exponent of the density, φ₂ = e^(-q)/(2πs).

**Three regions.**

1. In the centre, q ≤ 1, both values of T come from Komelj's recursion (`komelj_series.py`).
2. Outside it, eq. 13 subtracts numbers near ½, and would leave a small Φ₂ no digits. So T is replaced by its
   complement W = Q(h)/2 - T, the mass of a wedge, which is accurate however small it is (`wedge.py`).
3. For ρ near -1 and x + y near 0 the region is a thin sliver, and even the two wedges cancel. There Φ₂ is
   expanded about ρ = -1 (`sliver.py`).

Every point runs all three, and `where` picks one: a branch by point would stop the loop from vectorising.
Only a ρ that all points share is looked at first, to skip the third region.

**No underflow.** Each region gives Φ₂ = offset + scaled·e^(-least_q), where least_q is `least_exponent`. The
offset is 0 wherever Φ₂ is tiny, so `logcdf.py` can take the log without forming the exponential.

**The derivatives** are closed forms, so none passes through the loop:

    ∂Φ₂/∂x = φ(x)·Φ(kx),      ∂Φ₂/∂y = φ(y)·Φ(ky),      ∂Φ₂/∂ρ = φ₂ (eq. 10).

The second derivatives are arithmetic on these, so a derivative of any order evaluates them just once.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_bvn._bivariate import sliver
from jax_bvn._bivariate.density import logpdf_gradient
from jax_bvn._bivariate.geometry import (
    conditional_z,
    density_factor,
    inverse_sd,
    is_valid,
    least_exponent,
    residual,
)
from jax_bvn._bivariate.komelj_series import OwenPairs, komelj_series
from jax_bvn._bivariate.wedge import Wedges
from jax_bvn._numerics.arrays import nan_unless, negate_where
from jax_bvn._numerics.coefficients import CENTRE_SQUARE
from jax_bvn._numerics.elementary import arccos_over_2pi, exp
from jax_bvn._numerics.rules import Partials, custom_jvp, dot
from jax_bvn._numerics.xla_workarounds import in_separate_pass
from jax_bvn._univariate.normal import SQRT_2PI, bounded, central, is_central, scaled_tail


@custom_jvp
def cdf(x: Array, y: Array, rho: Array) -> Array:
    """Return Φ₂(x, y; ρ)."""
    return cdf_value(x, y, rho)


@partial(cdf.defjvp, symbolic_zeros=True)
def _cdf_jvp(primals: Partials, tangents: Partials) -> tuple[Array, Array]:
    return cdf(*primals), dot(cdf_gradient(*primals), tangents)


@custom_jvp
def cdf_gradient(x: Array, y: Array, rho: Array) -> Partials:
    """Return the three partial derivatives of Φ₂. They share e^(-q), and each is one pass over memory."""
    exp_q = in_separate_pass(_exp_minus_q, x, y, rho)
    in_x = in_separate_pass(_partial_in_first_limit, x, y, rho, exp_q)  # φ(x)·Φ(kx)
    in_y = in_separate_pass(_partial_in_first_limit, y, x, rho, exp_q)  # φ(y)·Φ(ky)
    in_rho = in_separate_pass(partial_in_rho, rho, exp_q)  # e^(-q)/(2πs)
    return in_x, in_y, in_rho


@partial(cdf_gradient.defjvp, symbolic_zeros=True)
def _cdf_gradient_jvp(primals: tuple[Array, Array, Array], tangents: Partials) -> tuple[Partials, Partials]:
    gradient = cdf_gradient(*primals)
    return gradient, hessian_times(cdf_hessian(*primals, gradient), tangents)


# The value.


@jax.jit
def cdf_value(x: Array, y: Array, rho: Array) -> Array:
    """Return Φ₂, with no derivative rule."""

    def probability(offset: Array, scaled: Array) -> Array:
        valid, value = is_valid(rho, x, y), offset + scaled * exp(-least_exponent(x, y, rho))
        # XLA workaround (jaxlib 0.10 to 0.12): unless this ends on `where`, a caller's sum cuts it into some
        # twenty passes.
        return jnp.where(valid, value, nan_unless(valid, jnp.ones_like(value)))

    return evaluate_regions(probability, x, y, rho)


def evaluate_regions(finish: Callable[[Array, Array], Array], x: Array, y: Array, rho: Array) -> Array:
    """Return `finish(offset, scaled)`, where Φ₂ = offset + scaled·e^(-least_q).

    `finish` is applied in here so that a branch of `cond` returns one array and not two. With a ρ for each
    point, all three regions run in one pass after the series; separate passes for them are no faster.
    """
    series_sum = komelj_series(owen_pairs, x, y, rho)
    if rho.size != 1 or series_sum.size == 1:
        return finish(*offset_and_scaled(x, y, rho, series_sum))

    # A ρ that all points share is seldom close to -1, and then none of them needs the third region.
    def with_slivers(result: Array) -> Array:
        is_sliver, scaled = _in_sliver(_Corner.at(x, y, rho), rho)
        return jnp.where(is_sliver, finish(jnp.zeros_like(scaled), scaled), result)

    result = finish(*_in_centre_or_outside(_Corner.at(x, y, rho), rho, series_sum))
    return lax.cond(rho.reshape(()) < sliver.LARGEST_RHO, with_slivers, lambda result: result, result)


def owen_pairs(x: Array, y: Array, rho: Array) -> OwenPairs:
    """Return (x, kx) and (y, ky). At ρ = ±1 they are right only on the line y = ρx."""
    x, y = bounded(x), bounded(y)
    return [(x, residual(x, y, rho) * inverse_sd(rho)), (y, residual(y, x, rho) * inverse_sd(rho))]


def offset_and_scaled(x: Array, y: Array, rho: Array, series_sum: Array) -> tuple[Array, Array]:
    """Return (offset, scaled) in all three regions, given `komelj_series` of the `owen_pairs`."""
    corner = _Corner.at(x, y, rho)
    offset, scaled = _in_centre_or_outside(corner, rho, series_sum)
    is_sliver, scaled_in_sliver = _in_sliver(corner, rho)
    return jnp.where(is_sliver, 0, offset), jnp.where(is_sliver, scaled_in_sliver, scaled)


class _Corner(NamedTuple):
    """The corner of the orthant, with its limits sorted so that x ≤ y, and what the regions share.

    least_q is then x²/2 if kx ≥ 0, and q otherwise. It is subtracted from each exponent algebraically, so
    that no exponential that matters underflows, and none loses digits to the size of least_q.
    """

    x: Array
    y: Array
    kx: Array
    ky: Array
    q: Array
    exp_q: Array  # e^(least_q - q)
    exp_mean: Array  # e^(least_q - (x² + y²)/4), where x + y > 0. Its square scales the tail of y.

    @classmethod
    def at(cls, x: Array, y: Array, rho: Array) -> "_Corner":
        # `where` in place of `minimum` and `maximum` is no faster, here or elsewhere in the kernel.
        x, y = bounded(jnp.minimum(x, y)), bounded(jnp.maximum(x, y))
        kx, ky = conditional_z(x, y, rho), conditional_z(y, x, rho)
        exp_q = exp(-0.5 * jnp.maximum(kx, 0) ** 2)
        exp_mean = exp(-0.25 * (y - x) * jnp.maximum(x + y, 0))
        return cls(x, y, kx, ky, 0.5 * (x * x + kx * kx), exp_q, exp_mean)


def _in_centre_or_outside(corner: _Corner, rho: Array, series_sum: Array) -> tuple[Array, Array]:
    """Return (offset, scaled) in regions 1 and 2.

    In the centre, eq. 40a turns eq. 13 into Φ₂ = Φ₂(0, 0; ρ) + (Φ(x) + Φ(y) - 1)/2 + e^(-q)·series_sum.
    """
    offset, scaled = _outside_centre(corner)
    in_centre = 2 * corner.q <= CENTRE_SQUARE
    return (
        jnp.where(in_centre, _cdf_at_origin(rho) + 0.5 * (central(corner.x) + central(corner.y)), offset),
        jnp.where(in_centre, corner.exp_q * series_sum, scaled),
    )


def _cdf_at_origin(rho: Array) -> Array:
    """Return Φ₂(0, 0; ρ) = arccos(-ρ)/2π.

    It is ½ less the two arctangent terms of eq. 40a and the last term of eq. 13, so one arccosine replaces
    them all.
    """
    size = jnp.minimum(abs(rho), 1)
    acute = arccos_over_2pi(size, jnp.sqrt(1 - size))
    return jnp.where(rho > 0, 0.5 - acute, acute)


def _outside_centre(corner: _Corner) -> tuple[Array, Array]:
    """Return (offset, scaled) in region 2, by eq. 13 in terms of wedges:

    Φ₂ = [kx ≥ 0]·Φ(x) - [ky > 0]·Q(y) ± W(|x|, |kx|) ± W(|y|, |ky|).

    The first sign is + where kx ≥ 0 and x > 0 agree, and the second where ky > 0 and y > 0 do.
    """
    x, y, kx, ky = corner[:4]
    has_x_margin, has_y_margin = kx >= 0, ky > 0
    wedges = Wedges.at(corner.q)
    wedge_x = negate_where(has_x_margin ^ (x > 0), wedges.scaled(abs(x), abs(kx)))
    wedge_y = negate_where(has_y_margin ^ (y > 0), wedges.scaled(abs(y), abs(ky)))
    tail_x = negate_where(x > 0, scaled_tail(abs(x)))  # For x > 0, the 1 of Φ(x) = 1 - Q(x) is the offset.
    tail_y = corner.exp_mean**2 * scaled_tail(abs(y))

    # A margin that is not small goes to the offset, where no exponential adds to its absolute error.
    x_is_central, y_is_central = has_x_margin & is_central(x), has_y_margin & is_central(y)
    offset = jnp.where(
        x_is_central, central(x) + jnp.where(y_is_central, central(y), 0.5), (x > 0).astype(x.dtype)
    )
    tail_x = jnp.where(has_x_margin & ~x_is_central, tail_x, 0)
    tail_y = jnp.where(has_y_margin & ~y_is_central, tail_y, 0)
    return offset, tail_x - tail_y + corner.exp_q * (wedge_x + wedge_y)


def _in_sliver(corner: _Corner, rho: Array) -> tuple[Array, Array]:
    """Tell where region 3 applies, and return `scaled` there. Its offset is 0.

    It takes in the empty orthants at ρ = -1, for which a = b = t = 0 gives exactly 0.
    """
    a, b, t = 0.5 * (corner.x + corner.y), 0.5 * (corner.y - corner.x), (1 + rho) * inverse_sd(rho)
    is_empty = (rho <= -1) & (a <= 0)
    is_thin = sliver.is_sliver(a, b, t) & ~is_empty
    a, b, t = (jnp.where(is_thin, value, 0) for value in (a, b, t))
    applies = is_thin | is_empty
    a_over_t = 0.5 * (corner.kx + corner.ky)
    return applies, sliver.scaled_sliver(a, b, t, a_over_t, corner.exp_q, corner.exp_mean)


# The derivatives. `logcdf.py` reuses the public functions below, on inputs that it has divided by Φ₂.


def _exp_minus_q(x: Array, y: Array, rho: Array) -> Array:
    """Return e^(-q). It is NaN for invalid arguments, which so reaches all three derivatives."""
    one_or_nan = nan_unless(is_valid(rho, x, y), jnp.ones_like(x))
    x, y = bounded(jnp.minimum(x, y)), bounded(jnp.maximum(x, y))
    k = conditional_z(x, y, rho)
    return exp(-0.5 * (x * x + k * k)) / one_or_nan  # A quotient, for the reason in `materialise`.


@jax.jit
def _partial_in_first_limit(x: Array, y: Array, rho: Array, exp_q: Array) -> Array:
    """Return ∂Φ₂/∂x, given exp_q = e^(-q)."""
    x, y = bounded(x), bounded(y)
    return pdf_times_cdf(conditional_z(x, y, rho), exp(-0.5 * (x * x)), exp_q)


def pdf_times_cdf(k: Array, exp_x: Array, exp_q: Array) -> Array:
    """Return φ(x)·Φ(k), given exp_x = e^(-x²/2) and exp_q = e^(-(x² + k²)/2), which may share a scale."""
    # Φ(k) is Q(|k|) or 1 - Q(k), and Q(|k|) = e^(-k²/2)·scaled_tail(|k|).
    whole = jnp.where(k > 0, exp_x, 0)
    return (whole + jnp.where(k > 0, -exp_q, exp_q) * scaled_tail(abs(k))) * (1 / SQRT_2PI)


def partial_in_rho(rho: Array, exp_q: Array) -> Array:
    """Return ∂Φ₂/∂ρ = φ₂, given exp_q = e^(-q)."""
    return exp_q * density_factor(rho)


def cdf_hessian(x: Array, y: Array, rho: Array, gradient: Partials) -> Partials:
    """Return the second derivatives of Φ₂ in the order xx, xy, xρ, yy, yρ, ρρ, given the first."""
    in_x, in_y, pdf = gradient
    # ∂²Φ₂/∂x∂y and ∂Φ₂/∂ρ are both φ₂, whose own derivatives are φ₂ times those of its log.
    log_in_x, log_in_y, log_in_rho = logpdf_gradient(x, y, rho)
    xx, yy = -bounded(x) * in_x - rho * pdf, -bounded(y) * in_y - rho * pdf
    return xx, pdf, pdf * log_in_x, yy, pdf * log_in_y, pdf * log_in_rho


def hessian_times(hessian: Partials, tangents: Partials) -> Partials:
    """Return the product of a Hessian, in the order of `cdf_hessian`, with the tangents of x, y and ρ."""
    xx, xy, xr, yy, yr, rr = hessian
    return tuple(dot(row, tangents) for row in ((xx, xy, xr), (xy, yy, yr), (xr, yr, rr)))
