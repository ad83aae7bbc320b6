"""The bivariate t less its value at ρ = -1 or 1: an integral over the correlation (Genz 2004).

With λ = atanh ρ, M the larger of |x| and |y|, p = |x + y|/2 and m = |x - y|/2, the integrand is

    sech(λ)/2π · (1 + (M² + g²)/ν)^(-ν/2),    g = p·e^(-λ) - m·e^λ.

It has one peak, and is integrated from λ away from that. At a depth D, g = A·e^D - B·e^(-D).
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_bvn._bivariate.geometry import conditional_sd, finite, inverse_sd, residual
from jax_bvn._numerics.arrays import zeros_like_all
from jax_bvn._numerics.xla_workarounds import materialise, repeat
from jax_bvn._student.elementary import exp, log, log1p
from jax_bvn._student.geometry import bare_log_growth, energy, shrunk
from jax_bvn._student.limits import ScaledFloat, in_one_unit

# Gauss's nodes on each of two panels, and by how much the log of the integrand falls across both.
NODES, _FALL = {"float32": 14, "float64": 32}, {"float32": 18, "float64": 37}
# Beyond this A the integral no longer shows in the log, and its square would overflow.
_STEEPEST = {"float32": 1e8, "float64": 1e60}


class _Integrand(NamedTuple):
    """The integrand from D = 0 on, with A and B in units that make its last factor 1 there."""

    square: Array  # A²
    slope: Array  # A² - B²
    rho: Array  # Negated if λ rises with D.
    inverse_df: Array

    def __call__(self, v: Array) -> Array:
        """Return its value per unit of v, over 8s/π. With e^(-D) = (1 - v)⁸, few nodes go deep."""
        drop = v
        for _ in range(4):
            drop *= 2 - drop
        rest = 1 - v
        rise = drop * (self.slope + self.square * drop * (1 / rest**16))  # That of g².
        sech = rest**7 * (1 / ((1 - self.rho) + (1 + self.rho) * rest**16))
        return sech * exp(-0.5 * bare_log_growth(rise, self.inverse_df))

    def _depth(self, fall: Array) -> Array:
        """Return the D at which the last factor has fallen to e^(-fall)."""
        w = jnp.minimum(2 * fall * self.inverse_df, 2.2 * _FALL[fall.dtype.name])
        rise = jnp.where(w < 1e-3, 2 * fall, (exp(w) - 1) * (1 / self.inverse_df))
        linear = self.slope - rise  # A quadratic in e^(2D) - 1.
        total = jnp.sqrt(linear * linear + 4 * self.square * rise) + abs(linear)
        growth = jnp.where(linear > 0, 2 * rise / total, 0.5 * total / self.square)
        return 0.5 * log1p(jnp.minimum(growth, float(jnp.finfo(fall.dtype).max)))

    def edges(self) -> list[Array]:
        """Return in v the knee, where either factor turns down, and the end."""
        crest = materialise(0.5 * log(jnp.maximum((1 + self.rho) / (1 - self.rho), 1)))
        fall = _FALL[crest.dtype.name] + crest
        end = materialise(jnp.minimum(self._depth(fall), fall + crest))
        knee = jnp.clip(jnp.maximum(self._depth(0.5 / (1 + self.inverse_df)), crest), end / 8, end)
        return [materialise(jnp.where(depth < 0.01, depth / 8, 1 - exp(-depth / 8))) for depth in (knee, end)]

    def integral(self, count: int) -> Array:
        knee, end = _Integrand._make(lax.stop_gradient(self)).edges()
        nodes, weights = np.polynomial.legendre.leggauss(count)
        rule = jnp.asarray(np.column_stack([1 + nodes, weights]).repeat(2, axis=0) / 2, end.dtype)

        def add(k: Array, total: Array) -> Array:
            (total, own), (node, weight) = lax.optimization_barrier((total, self)), rule[k]
            start, width = jnp.where(k % 2 == 0, 0, knee), jnp.where(k % 2 == 0, knee, end - knee)
            return total + weight * width * own(start + node * width)

        return repeat(2 * count, add, zeros_like_all(*self))


def log_sliver(
    x: ScaledFloat, y: ScaledFloat, rho: Array, inverse_df: Array, count: int
) -> tuple[Array, Array]:
    """Return the log of the integral, and whether it runs to ρ = -1. The limits are finite, and |ρ| < 1."""
    first, second, excess = in_one_unit(x, y)
    is_first = abs(first) >= abs(second)
    large, small = jnp.where(is_first, first, second), jnp.where(is_first, second, first)
    outer, unit = (
        energy(ScaledFloat(large, excess), inverse_df),
        materialise(abs(shrunk(large, inverse_df)[0])),
    )
    large, small = 0.25 * large, 0.25 * small  # So that no sum overflows.

    def scaled(length: Array) -> Array:
        return finite(length / jnp.where(large == 0, 1, large) * unit * inverse_sd(rho))

    g = materialise(scaled(residual(large, small, rho)))
    (start, shrink), most = shrunk(g, inverse_df), _STEEPEST[rho.dtype.name]
    a, b = (
        jnp.minimum(scaled(0.5 * (large + sign * small) * (1 - sign * rho)) * shrink, most)
        for sign in (1, -1)
    )
    slope = materialise(jnp.clip(start, -most, most) * (a + b))
    is_below = slope >= rho
    sign = jnp.where(is_below, 1, -jnp.ones_like(slope))
    integrand = _Integrand(materialise(jnp.where(is_below, a, b) ** 2), sign * slope, sign * rho, inverse_df)
    total = integrand.integral(count) * conditional_sd(rho) * (8 / math.pi)
    return log(total) - 0.5 * (outer + energy(ScaledFloat.of(g), inverse_df)), is_below
