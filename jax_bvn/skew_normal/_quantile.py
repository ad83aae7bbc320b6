"""The standard skew normal's quantile, by a fixed number of Newton steps on log F, which is concave.

If X has the shape a, then -X has the shape -a. So a probability above ½ is reflected, and the iteration only
solves log F(x) = log p for p ≤ ½. The derivatives come from the implicit function theorem.
"""

import math
from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from jax_bvn._numerics.arrays import nan_unless
from jax_bvn._numerics.elementary import log
from jax_bvn._numerics.rules import Partials, custom_jvp, dot
from jax_bvn._numerics.xla_workarounds import materialise
from jax_bvn._univariate.quantile import normal_score
from jax_bvn.skew_normal._distribution import logcdf_and_gradient, short_side_mass, unit_vector

_NEWTON_STEPS = {"float32": 3, "float64": 5}


@custom_jvp
def ppf(p: Array, a: Array) -> Array:
    """Return the x with F(x) = p."""
    sign, shape, tail = _reflect(p, a)
    log_tail = materialise(log(tail))

    def newton_step(_: Array, x: Array) -> Array:
        log_cdf, (wrt_x, _) = logcdf_and_gradient(x, shape)
        return x + (log_tail - log_cdf) / wrt_x

    x = lax.fori_loop(0, _NEWTON_STEPS[p.dtype.name], newton_step, _first_guess(tail, shape))
    return nan_unless((p >= 0) & (p <= 1) & ~jnp.isnan(a), sign * jnp.where((p == 0) | (p == 1), -jnp.inf, x))


@partial(ppf.defjvp, symbolic_zeros=True)
def _ppf_jvp(primals: Partials, tangents: Partials) -> tuple[Array, Array]:
    """Differentiate log F(x; a) = log p implicitly. The signs of a reflection cancel in both derivatives."""
    x = ppf(*primals)
    sign, shape, tail = _reflect(*primals)
    is_end = jnp.isinf(x)
    _, (wrt_x, wrt_a) = logcdf_and_gradient(jnp.where(is_end, 0, sign * x), jnp.where(is_end, 0, shape))
    gradient = jnp.where(is_end, 0, 1 / (tail * wrt_x)), jnp.where(is_end, 0, -wrt_a / wrt_x)
    return x, dot(gradient, tangents)


def _reflect(p: Array, a: Array) -> tuple[Array, Array, Array]:
    """Return a sign, and the shape and the lower-tail probability of sign·X at the quantile.

    That probability is in (0, ½]. Where it would be 0 or invalid, it is a harmless ½.
    """
    sign, tail = jnp.where(p > 0.5, -1, jnp.ones_like(p)), jnp.where(p > 0.5, 1 - p, p)
    return sign, sign * a, jnp.where(tail > 0, tail, 0.5)


def _first_guess(p: Array, a: Array) -> Array:
    """Guess the quantile, by taking the law on each side of 0 to be a half normal."""
    left_mass = jnp.where(a > 0, short_side_mass(a), 1 - short_side_mass(a))
    left_scale = jnp.where(a > 0, unit_vector(a)[1], 1)  # A short tail falls like e^(-(1 + a²)x²/2).
    left = left_scale * normal_score(jnp.minimum(p / left_mass, 1) / 2)
    right = math.sqrt(math.pi / 2) * (p - left_mass)  # The half normal's density at 0 is √(2/π).
    return jnp.where(p < left_mass, left, right)
