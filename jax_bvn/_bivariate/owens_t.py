"""Owen's T function, T(h, a) = 1/2π · ∫₀ᵃ exp(-h²(1 + t²)/2)/(1 + t²) dt, and its derivatives.

T is even in h and odd in a, so take h, a ≥ 0, and let k = ah and q = (h² + k²)/2. There are three regions:

1. In the centre, q ≤ 1, T = arctan(a)/2π - e^(-q)·`komelj_series` (eq. 40a).
2. Outside it, for k ≥ h, T = Q(h)/2 - W(h, k), where W is the mass of a wedge (`wedge.py`).
3. For k < h that would cancel, and the reflection of eq. 15 turns it into T = Q(h)·(Φ(k) - ½) + W(k, h).

The derivatives are closed forms, which JAX differentiates further:

    ∂T/∂h = -φ(h)·(Φ(k) - ½) (eq. 32),      ∂T/∂a = e^(-q)/(2π(1 + a²)).
"""

import math
from functools import partial

import jax.numpy as jnp
from jax import Array

from jax_bvn._bivariate.geometry import finite
from jax_bvn._bivariate.komelj_series import OwenPairs, komelj_series
from jax_bvn._bivariate.wedge import Wedges
from jax_bvn._numerics.coefficients import CENTRE_SQUARE
from jax_bvn._numerics.elementary import arccos_over_2pi, exp, inverse_sqrt
from jax_bvn._numerics.rules import Partials, custom_jvp, dot
from jax_bvn._univariate.normal import SQRT_2PI, bounded, centred_ndtr, gaussian, scaled_tail


@custom_jvp
def owens_t(signed_h: Array, a: Array) -> Array:
    """Return T(h, a)."""
    [(h, k)] = _h_and_k(signed_h, a)
    q = 0.5 * (h * h + k * k)
    in_centre = _arctan_over_2pi(bounded(abs(a))) - exp(-q) * komelj_series(_h_and_k, signed_h, a)

    # The wedge and the tail both leave out the factor e^(-h²/2).
    wedge = exp(-0.5 * k * k) * Wedges.at(q).narrow(h, k)
    tail = scaled_tail(h)
    outside = gaussian(h) * jnp.where(k < h, tail * centred_ndtr(k) + wedge, 0.5 * tail - wedge)

    # Not `copysign`, which would read a as a 64-bit integer: a TPU has none.
    return jnp.sign(a) * abs(jnp.where(2 * q <= CENTRE_SQUARE, in_centre, outside))


@partial(owens_t.defjvp, symbolic_zeros=True)
def _owens_t_jvp(primals: Partials, tangents: Partials) -> tuple[Array, Array]:
    return owens_t(*primals), dot(owens_t_gradient(*primals), tangents)


def owens_t_gradient(h: Array, a: Array) -> Partials:
    """Return ∂T/∂h and ∂T/∂a."""
    h, a = bounded(h), bounded(a)
    k = bounded(h * a)
    gaussian_h = jnp.exp(-0.5 * h * h)
    in_h = -gaussian_h * centred_ndtr(k) / SQRT_2PI
    in_a = gaussian_h * jnp.exp(-0.5 * k * k) / (2 * math.pi * (1 + a * a))
    return in_h, in_a


def _h_and_k(h: Array, a: Array) -> OwenPairs:
    h = bounded(abs(h))
    return [(h, bounded(h * abs(finite(a))))]


def _arctan_over_2pi(a: Array) -> Array:
    """Return arctan(a)/2π for a ≥ 0, from the angle's cosine c. √(1 - c) = ac/√(1 + c) does not cancel."""
    cosine = inverse_sqrt(1 + a * a)
    return arccos_over_2pi(cosine, a * cosine * inverse_sqrt(1 + cosine))
