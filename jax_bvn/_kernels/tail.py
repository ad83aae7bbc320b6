"""The complement of T, for points outside the centre. For h, k ≥ 0 and 2q = h² + k²,

    W(h, k) = Q(h)/2 - T(h, k/h) = e^(-q)·h/4π · ∫₀^∞ e^(-t) / ((q + t)·√(k² + 2t)) dt.

W is the mass of a wedge. Its integrand is positive, so it keeps the relative accuracy that eq. 13 loses by
subtracting numbers near ½. The integral is smooth in (h/k)² and 1/(q + c), and is fitted by one polynomial
in the two. Its coefficients in (h/k)² depend on q alone, so both terms of eq. 13 share them.
"""

import jax.numpy as jnp
from jax import Array

from jax_bvn._coefficients import CENTRE_SQUARE, WEDGE, WEDGE_SHIFT
from jax_bvn._normal import inverse_scaled_tail
from jax_bvn._polynomial import polynomial


def wedge_coefficients(q: Array) -> tuple[Array, list[Array]]:
    """Return what all wedges with this q share: a factor, and a polynomial in 2(h/k)² - 1."""
    v = 1 / (jnp.maximum(2 * q, CENTRE_SQUARE) + WEDGE_SHIFT)
    t = 2 * (CENTRE_SQUARE + WEDGE_SHIFT) * v - 1
    return v, [polynomial(row, t) for row in WEDGE[q.dtype.name]]


def scaled_narrow_wedge(h: Array, k: Array, shared: tuple[Array, list[Array]]) -> Array:
    """Return e^q·W(min(h, k), max(h, k)). Inside the centre the result is finite but meaningless."""
    factor, coefficients = shared
    a = jnp.minimum(h, k) * (1 / jnp.maximum(jnp.maximum(h, k), 1))  # Outside the centre, max(h, k) ≥ 1.
    return a * factor * polynomial(coefficients, 2 * a * a - 1)


def scaled_wedge(h: Array, k: Array, shared: tuple[Array, list[Array]]) -> Array:
    """Return e^q·W(h, k), by eq. 15 where h > k: W(h, k) + W(k, h) = Q(h)·Q(k)."""
    narrow = scaled_narrow_wedge(h, k, shared)
    return jnp.where(h <= k, narrow, 1 / (inverse_scaled_tail(h) * inverse_scaled_tail(k)) - narrow)
