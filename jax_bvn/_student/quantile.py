"""The quantile of Student's t, by Halley's method in log|x|, in which the log of the tail is concave."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_bvn._numerics.arrays import nan_unless, zeros_like_all
from jax_bvn._numerics.jets import value_and_derivative
from jax_bvn._numerics.rules import custom_jvp, dot
from jax_bvn._numerics.xla_workarounds import materialise, repeat
from jax_bvn._student.density import constant, log_pdf
from jax_bvn._student.elementary import exp, log
from jax_bvn._student.geometry import shrunk
from jax_bvn._student.limits import POWER_LAW, ScaledFloat
from jax_bvn._student.tail import Mass, logcdf
from jax_bvn._univariate.normal import centred_ndtr, log_ndtr

_STEPS = {"float32": 2, "float64": 3}


def _guess(log_p: Array, gap: Array, inverse_df: Array) -> ScaledFloat:
    """Take Pólya's normal quantile, scaled to the density at 0, and keep it between two power laws."""
    peak = constant(inverse_df)
    central = jnp.where(gap < 0.01, 4 * gap * gap, -log_p - log(2 + 4 * gap)) * (0.25 / peak**2)
    least = log(peak * peak * inverse_df) - 2 * log_p
    most = jnp.where(gap < 0.01, 4 * gap, -2 * (log_p + math.log(2)))
    energy = jnp.clip(central, least, most)
    w = energy * inverse_df
    kept = jnp.minimum(w, math.log(POWER_LAW[w.dtype.name]))
    square = jnp.where(w < 1e-3, energy, (exp(kept) - 1) * (1 / jnp.where(w < 1e-3, 1, inverse_df)))
    return ScaledFloat(jnp.sqrt(square), 0.5 * (w - kept))


@jax.jit
def _size(log_p: Array, gap: Array, inverse_df: Array) -> ScaledFloat:
    zeros = zeros_like_all(log_p, inverse_df)
    start, excess = map(materialise, _guess(log_p + zeros, gap, inverse_df))

    def improve(_: Array, x: Array) -> Array:
        x, own = lax.optimization_barrier((x, inverse_df))  # Or every coefficient of the series is stored.
        (scaled, energy, is_central), unit = Mass.at(ScaledFloat(x, excess), own), shrunk(x, own)[0]
        # In the centre, only the gap has the digits that a small x needs.
        miss = log(scaled * (1 / jnp.where(is_central, gap, 1))) - 0.5 * energy
        miss -= jnp.where(is_central, 0, log_p)
        slope = jnp.where(is_central, unit, -unit) * constant(own) * (1 / scaled)
        bend = 1 - (1 + own) * unit**2 - slope
        return x * exp(jnp.clip(-miss / (slope - 0.5 * miss * bend), -2, 2))

    return ScaledFloat(repeat(_STEPS[zeros.dtype.name], improve, start), excess)


@custom_jvp
def _lower_quantile(log_p: Array, gap: Array, inverse_df: Array) -> ScaledFloat:
    """Return the x ≤ 0 with F(x) = p = ½ - gap > 0. The gap only adds digits, and has no slope."""
    found = _size(log_p, jnp.where(gap > 0, gap, 0.1), inverse_df)
    return ScaledFloat(jnp.where(gap > 0, -found.value, 0 * inverse_df), jnp.where(gap > 0, found.excess, 0))


@custom_jvp
def _in_memory(value: Array) -> Array:
    """Do `materialise` by a loop. A quotient is fused into a single user, which may then be scalar code."""
    return repeat(2, lambda _, own: lax.optimization_barrier(own), value)


_in_memory.defjvps(lambda change, *_: change)


@partial(_lower_quantile.defjvp, symbolic_zeros=True)
def _rule(primals: tuple[Array, Array, Array], tangents: Any) -> tuple[ScaledFloat, ScaledFloat]:
    x, (d_log_p, _, d_inverse_df) = _lower_quantile(*primals), tangents
    (log_p, _, inverse_df), own = primals, ScaledFloat(x.value, lax.stop_gradient(x.excess))
    in_log = materialise(exp(log_p - log_pdf(own, inverse_df)))
    in_df = _in_memory(-in_log * value_and_derivative(partial(logcdf, own), inverse_df)[1])
    return x, ScaledFloat(dot([in_log, in_df], [d_log_p, d_inverse_df]), jnp.zeros_like(x.excess))


def _beyond(log_p: Array, gap: Array, is_upper: Array, inverse_df: Array) -> ScaledFloat:
    """Return the point beyond which the mass is p = ½ - gap. At p = 0 it is infinite, with slopes 0."""
    is_edge = log_p == -jnp.inf
    x = _lower_quantile(jnp.where(is_edge, -1, log_p), jnp.where(is_edge, 0, gap), inverse_df)
    value = jnp.where(is_edge & ~jnp.isnan(inverse_df), -jnp.inf, x.value)
    value = nan_unless(~jnp.isnan(log_p), jnp.where(is_upper, -value, value))
    return ScaledFloat(value, lax.stop_gradient(x.excess))


def quantile(u: Array, inverse_df: Array) -> ScaledFloat:
    p = jnp.where(u > 0.5, 1 - u, u)
    log_p = jnp.where(p == 0, -jnp.inf, nan_unless(p >= 0, log(jnp.where(p > 0, p, 0.5))))
    return _beyond(materialise(log_p), 0.5 - p, u > 0.5, inverse_df)


def from_normal(z: Array, inverse_df: Array) -> ScaledFloat:
    """Return the quantile at Φ(z), which keeps its digits in both tails."""
    lower = jnp.where(z > 0, -z, z)
    return _beyond(materialise(log_ndtr(lower)), materialise(-centred_ndtr(lower)), z > 0, inverse_df)
