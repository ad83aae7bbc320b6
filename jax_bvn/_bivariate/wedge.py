"""The complement of Owen's T, for points outside the centre. For h, k ≥ 0 and 2q = h² + k²,

    W(h, k) = Q(h)/2 - T(h, k/h) = e^(-q)·h/4π · ∫₀^∞ e^(-t) / ((q + t)·√(k² + 2t)) dt.

W is the mass that two independent normals give to a wedge with its tip at (h, k). Its integrand is positive,
so it keeps the relative accuracy that eq. 13 loses by subtracting numbers near ½. With h = R·sin θ and
k = R·cos θ, the integral is smooth in tan²(θ/2) and 1/(R + WEDGE_SHIFT). One polynomial in those two is
fitted to it for θ ≤ π/4 by `tests/coefficients/generate.py`, and eq. 15 gives the other angles.

Both terms of eq. 13 have the same R, so they share the coefficients in θ, which are most of the work. Other
groupings of the polynomial, or a common denominator, are no faster.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_bvn._numerics.coefficients import CENTRE_SQUARE, WEDGE, WEDGE_SHIFT
from jax_bvn._numerics.elementary import polynomial
from jax_bvn._univariate.normal import scaled_tail


class Wedges(NamedTuple):
    """The wedges with their tips at one distance R from the origin, outside the centre."""

    radius: Array
    factor: Array  # 1/(R + WEDGE_SHIFT)², the leading decay, which the polynomial leaves out.
    coefficients: list[Array]  # Those of the polynomial in the angle, at this radius.

    @classmethod
    def at(cls, q: Array) -> "Wedges":
        radius = jnp.sqrt(jnp.maximum(2 * q, CENTRE_SQUARE))
        v = 1 / (radius + WEDGE_SHIFT)
        t = 2 * (math.sqrt(CENTRE_SQUARE) + WEDGE_SHIFT) * v - 1  # The radius, mapped to [-1, 1].
        return cls(radius, v * v, [polynomial(row, t) for row in WEDGE[q.dtype.name]])

    def narrow(self, h: Array, k: Array) -> Array:
        """Return e^q·W(min(h, k), max(h, k)), for which θ ≤ π/4."""
        tangent = jnp.minimum(h, k) * (1 / (self.radius + jnp.maximum(h, k)))  # tan(θ/2)
        u = 2 / math.tan(math.pi / 8) ** 2 * (tangent * tangent) - 1  # The angle, mapped to [-1, 1].
        return tangent * self.factor * polynomial(self.coefficients, u)

    def scaled(self, h: Array, k: Array) -> Array:
        """Return e^q·W(h, k), by eq. 15 where h > k: W(h, k) + W(k, h) = Q(h)·Q(k)."""
        narrow = self.narrow(h, k)
        return jnp.where(h <= k, narrow, scaled_tail(h) * scaled_tail(k) - narrow)
