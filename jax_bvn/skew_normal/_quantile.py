"""The standard skew normal's quantile, by Newton's method on the concave log F, with its implicit rule."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jax_bvn._numerics.arrays import nan_unless
from jax_bvn._numerics.elementary import log
from jax_bvn._numerics.rules import ValueAndGradient, with_gradient
from jax_bvn._numerics.xla_workarounds import materialise
from jax_bvn._univariate.quantile import normal_score
from jax_bvn.skew_normal._distribution import direction, logcdf_and_slopes, short_mass

_STEPS = {"float32": 3, "float64": 5}


def _lower_half(p: Array, a: Array) -> tuple[Array, Array, Array]:
    """Return a sign, and the shape and the probability in (0, ½] of the variable times that sign."""
    sign, least = jnp.where(p > 0.5, -1, jnp.ones_like(p)), jnp.where(p > 0.5, 1 - p, p)
    return sign, sign * a, jnp.where(least > 0, least, 0.5)


def _guess(p: Array, a: Array) -> Array:
    """Return the quantile of a half normal with about the right mass and scale on that side of 0."""
    mass, scale = jnp.where(a > 0, short_mass(a), 1 - short_mass(a)), jnp.where(a > 0, direction(a)[1], 1)
    left = scale * normal_score(jnp.minimum(p / mass, 1) / 2)
    right = math.sqrt(math.pi / 2) * (p - mass)
    return jnp.where(p < mass, left, right)


def _ppf(p: Array, a: Array) -> Array:
    sign, shape, share = _lower_half(p, a)
    target = materialise(log(share))

    def newton(_: Array, x: Array) -> Array:
        value, slopes = logcdf_and_slopes(x, shape)
        return x + (target - value) / slopes[0]

    x = lax.fori_loop(0, _STEPS[p.dtype.name], newton, _guess(share, shape))
    return nan_unless((p >= 0) & (p <= 1) & ~jnp.isnan(a), sign * jnp.where((p == 0) | (p == 1), -jnp.inf, x))


def _ppf_and_slopes(p: Array, a: Array) -> ValueAndGradient:
    x, (sign, shape, share) = ppf(p, a), _lower_half(p, a)
    is_end = jnp.isinf(x)
    _, (in_x, in_a) = logcdf_and_slopes(jnp.where(is_end, 0, sign * x), jnp.where(is_end, 0, shape))
    return x, (jnp.where(is_end, 0, 1 / (share * in_x)), jnp.where(is_end, 0, -in_a / in_x))


ppf: Callable[..., Array] = with_gradient(_ppf, _ppf_and_slopes)
