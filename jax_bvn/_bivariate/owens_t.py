"""Owen's T on promoted arrays, with its derivative rule."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jax_bvn._bivariate.geometry import finite
from jax_bvn._bivariate.komelj_series import komelj_series
from jax_bvn._bivariate.wedge import Wedges
from jax_bvn._numerics.coefficients import CENTRE_SQUARE
from jax_bvn._numerics.elementary import arccos_over_2pi, exp, inverse_sqrt
from jax_bvn._numerics.rules import Partials, with_gradient
from jax_bvn._univariate.normal import SQRT_2PI, bounded, centred_ndtr, gaussian, scaled_tail


def _pairs(h: Array, a: Array) -> list[tuple[Array, Array]]:
    h = bounded(abs(h))
    return [(h, bounded(h * abs(finite(a))))]


def _owens_t(given_h: Array, a: Array) -> Array:
    [(h, k)] = _pairs(given_h, a)
    q = 0.5 * (h * h + k * k)
    slope = bounded(abs(a))
    cosine = inverse_sqrt(1 + slope * slope)
    arctan = arccos_over_2pi(cosine, slope * cosine * inverse_sqrt(1 + cosine))
    centre = arctan - exp(-q) * komelj_series(_pairs, given_h, a)

    # T = Q(h)/2 - W(h, k) cancels for k < h, where eq. 15 turns it into Q(h)·(Φ(k) - ½) + W(k, h).
    narrow = exp(-0.5 * k * k) * Wedges.at(q).narrow(h, k)
    tail = scaled_tail(h)
    outside = gaussian(h) * jnp.where(k < h, tail * centred_ndtr(k) + narrow, 0.5 * tail - narrow)
    # `copysign` would take a apart as a 64-bit integer.
    return jnp.sign(a) * abs(jnp.where(2 * q <= CENTRE_SQUARE, centre, outside))


def owens_t_gradient(h: Array, a: Array) -> Partials:
    """Return ∂T/∂h (eq. 32) and ∂T/∂a (the integrand of eq. 7)."""
    h, a = bounded(h), bounded(a)
    k = bounded(h * a)
    weight = jnp.exp(-0.5 * h * h)
    return -weight * centred_ndtr(k) / SQRT_2PI, weight * jnp.exp(-0.5 * k * k) / (2 * math.pi * (1 + a * a))


owens_t: Callable[..., Array] = with_gradient(
    _owens_t, lambda *args: (owens_t(*args), owens_t_gradient(*args))
)
