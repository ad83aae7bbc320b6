"""What the formulas need of 1 + x²/ν, and one variable given another, with no square that could overflow."""

import math

import jax.numpy as jnp
from jax import Array

from jax_bvn._bivariate.geometry import inverse_sd, is_singular, residual
from jax_bvn._numerics.arrays import infinity, select
from jax_bvn._numerics.elementary import inverse_sqrt
from jax_bvn._numerics.jets import with_jets
from jax_bvn._numerics.xla_workarounds import materialise
from jax_bvn._student.elementary import is_small, log, log1p_ratio
from jax_bvn._student.limits import POWER_LAW, ScaledFloat, in_one_unit


def _is_far(x: Array, inverse_df: Array) -> Array:
    return (x * inverse_df) * x > POWER_LAW[x.dtype.name]


def shrunk(x: Array, inverse_df: Array) -> tuple[Array, Array]:
    """Return x·c, which is at most √ν in size, and c = 1/√(1 + x²/ν), for the value of a finite limit."""
    is_far = _is_far(x, inverse_df)
    near = jnp.where(is_far, 0, x)
    root = inverse_sqrt(jnp.where(is_far, inverse_df, 1 + (near * inverse_df) * near))
    return jnp.where(is_far, jnp.sign(x), near) * root, root * (1 / jnp.where(is_far, abs(x), 1))


def bare_log_growth(square: Array, inverse_df: Array) -> Array:
    """Return ν·log(1 + square/ν). Only forward mode can differentiate this."""
    ratio = square * inverse_df
    return jnp.where(is_small(ratio), square * log1p_ratio(ratio), log(1 + ratio) * (1 / inverse_df))


log_growth = with_jets(bare_log_growth, lambda _, square, inverse_df: (1 / (1 + square * inverse_df),))


def _energy(x: Array, excess: Array, inverse_df: Array) -> Array:
    ratio, is_far = (x * inverse_df) * x, _is_far(x, inverse_df)
    # Far out it is twice the log of |x|/√ν, which a power of two keeps finite.
    own = log(jnp.where(is_far, abs(x) * (jnp.sqrt(inverse_df) * 2.0**-40), 1 + ratio))
    outer = (jnp.where(is_far, 2 * own + 80 * math.log(2), own) + 2 * excess) * (1 / inverse_df)
    return jnp.where(is_small(ratio) & (excess == 0), x * x * log1p_ratio(ratio), outer)


_energy_with_rule = with_jets(
    _energy, lambda _, x, excess, inverse_df: (2 * jnp.multiply(*shrunk(x, inverse_df)), 0 * excess)
)


def energy(x: ScaledFloat, inverse_df: Array) -> Array:
    """Return ν·log(1 + x²/ν) for a finite x. For the normal that is x²."""
    return _energy_with_rule(*x, inverse_df)


def stretch(shrink: Array, rho: Array, inverse_df: Array) -> Array:
    """Return the slope of `conditional` in y, given the `shrink` of x."""
    return shrink * (inverse_sd(rho) * jnp.sqrt(1 + inverse_df))


def conditional(x: ScaledFloat, y: ScaledFloat, rho: Array, inverse_df: Array) -> Array:
    """Return the score of y given a finite x, which is a t with ν + 1. On the line of |ρ| = 1 it is 0."""
    first, second, excess = in_one_unit(x, y.tamed())
    slope = stretch(shrunk(x.value, inverse_df)[1], rho, inverse_df)
    gap, rise = residual(first, second, rho), excess - x.excess
    is_off_line = is_singular(rho) & (gap != 0)
    is_infinite = jnp.isinf(y.value) | is_off_line | jnp.isinf(gap * slope * jnp.exp(rise))
    score = jnp.where(is_infinite | is_singular(rho), 0, gap) * slope
    score *= jnp.exp(jnp.where(is_infinite, 0, rise))
    edge = infinity(jnp.where(jnp.isinf(y.value), y.value, gap) > 0, gap)
    return materialise(jnp.where(is_infinite, edge, score))


def joint_energy(x: ScaledFloat, y: ScaledFloat, rho: Array, inverse_df: Array) -> Array:
    """Return ν·log(1 + q/ν) for the quadratic form q, from the larger limit and the other given that."""
    first, second, _ = in_one_unit(x, y)
    x, y = select(abs(first) >= abs(second), (x, y), (y, x))
    rest = conditional(x, y, rho, inverse_df) * inverse_sqrt(1 + inverse_df)
    return energy(x, inverse_df) + energy(ScaledFloat.of(rest), inverse_df)
