"""The quantile of Student's t, by Halley's method in log|x|, in which the log of the tail is concave.

By symmetry only the tail probability p ≤ ½ matters. It is passed twice: as log p, which does not underflow,
and as the central mass ½ - p, which keeps the digits that a small |x| needs.

The derivatives come from the implicit function theorem, so none passes through the iteration.
"""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_bvn._numerics.arrays import nan_unless, negate_where, zeros_like_all
from jax_bvn._numerics.jets import value_and_derivative
from jax_bvn._numerics.rules import custom_jvp, dot
from jax_bvn._numerics.xla_workarounds import materialise, repeat
from jax_bvn._student.density import log_pdf, pdf_at_zero
from jax_bvn._student.elementary import exp, log
from jax_bvn._student.geometry import over_hypot
from jax_bvn._student.scaled_float import POWER_LAW, ScaledFloat
from jax_bvn._student.tail import ScaledMass, logcdf
from jax_bvn._univariate.normal import centred_ndtr, log_ndtr

_HALLEY_STEPS = {"float32": 2, "float64": 3}
# The most that one step may change log|x|.
_LARGEST_STEP = 2
# Under this central mass, the first guess replaces logs that would cancel by their leading terms.
_NEAR_MEDIAN = 0.01


def quantile(u: Array, inverse_df: Array) -> ScaledFloat:
    """Return the x with F(x) = u, or NaN outside [0, 1]."""
    p = jnp.where(u > 0.5, 1 - u, u)
    log_p = jnp.where(p == 0, -jnp.inf, nan_unless(p >= 0, log(jnp.where(p > 0, p, 0.5))))
    return _from_tail(materialise(log_p), 0.5 - p, u > 0.5, inverse_df)


def quantile_of_normal_score(z: Array, inverse_df: Array) -> ScaledFloat:
    """Return the quantile at Φ(z). It is accurate in both tails, since Φ(z) is never formed."""
    lower = jnp.where(z > 0, -z, z)
    return _from_tail(materialise(log_ndtr(lower)), materialise(-centred_ndtr(lower)), z > 0, inverse_df)


def _from_tail(log_p: Array, central_mass: Array, is_upper: Array, inverse_df: Array) -> ScaledFloat:
    """Return the point whose upper or lower tail is p. At p = 0 it is infinite, with derivatives of 0."""
    is_edge = log_p == -jnp.inf
    x = _lower_quantile(jnp.where(is_edge, -1, log_p), jnp.where(is_edge, 0, central_mass), inverse_df)
    value = jnp.where(is_edge & ~jnp.isnan(inverse_df), -jnp.inf, x.value)
    value = nan_unless(~jnp.isnan(log_p), negate_where(is_upper, value))
    return ScaledFloat(value, lax.stop_gradient(x.log_scale))


@custom_jvp
def _lower_quantile(log_p: Array, central_mass: Array, inverse_df: Array) -> ScaledFloat:
    """Return the x ≤ 0 with F(x) = p > 0. The central mass only adds digits: the derivative goes to log p."""
    # At the median log|x| is -inf, so the iteration gets a harmless mass and its result goes unused.
    magnitude = _solve(log_p, jnp.where(central_mass > 0, central_mass, 0.1), inverse_df)
    return ScaledFloat(
        jnp.where(central_mass > 0, -magnitude.value, 0 * inverse_df),
        jnp.where(central_mass > 0, magnitude.log_scale, 0),
    )


@partial(_lower_quantile.defjvp, symbolic_zeros=True)
def _lower_quantile_jvp(
    primals: tuple[Array, Array, Array], tangents: Any
) -> tuple[ScaledFloat, ScaledFloat]:
    """Differentiate log F(x; θ) = log p, which gives dx = (p/f(x))·(d log p - ∂log F/∂θ·dθ)."""
    log_p, _, inverse_df = primals
    d_log_p, _, d_inverse_df = tangents
    x = _lower_quantile(*primals)
    point = ScaledFloat(x.value, lax.stop_gradient(x.log_scale))
    wrt_log_p = materialise(exp(log_p - log_pdf(point, inverse_df)))
    wrt_inverse_df = _materialise_by_loop(
        -wrt_log_p * value_and_derivative(partial(logcdf, point), inverse_df)[1]
    )
    d_value = dot([wrt_log_p, wrt_inverse_df], [d_log_p, d_inverse_df])
    return x, ScaledFloat(d_value, jnp.zeros_like(x.log_scale))


@custom_jvp
def _materialise_by_loop(value: Array) -> Array:
    """Have XLA store `value`, by passing it through a loop.

    XLA workaround (jaxlib 0.10 to 0.12): `materialise` is a division, which XLA still fuses into its user if
    there is only one. That loop may then be scalar code.
    """
    return repeat(2, lambda _, carry: lax.optimization_barrier(carry), value)


_materialise_by_loop.defjvps(lambda tangent, *_: tangent)


@jax.jit
def _solve(log_p: Array, central_mass: Array, inverse_df: Array) -> ScaledFloat:
    """Return |x|. The first guess fixes its log scale, and the steps change only its value."""
    zeros = zeros_like_all(log_p, inverse_df)
    start, log_scale = map(materialise, _first_guess(log_p + zeros, central_mass, inverse_df))

    def halley_step(_: Array, x: Array) -> Array:
        # XLA workaround (jaxlib 0.10 to 0.12): without the barrier, every coefficient of the tail's series
        # would be hoisted out of the loop and stored.
        x, theta = lax.optimization_barrier((x, inverse_df))
        scaled, x_deviance, is_central = ScaledMass.at(ScaledFloat(x, log_scale), theta)
        xc = over_hypot(x, theta)[0]
        # The equation is g = log(mass/target) = 0, for the central mass in the centre and the tail elsewhere.
        g = log(scaled * (1 / jnp.where(is_central, central_mass, 1))) - 0.5 * x_deviance
        g -= jnp.where(is_central, 0, log_p)
        derivative = jnp.where(is_central, xc, -xc) * pdf_at_zero(theta) * (1 / scaled)  # g' = ±x·f(x)/mass
        second_over_first = 1 - (1 + theta) * xc**2 - derivative  # g''/g'
        step = -g / (derivative - 0.5 * g * second_over_first)
        return x * exp(jnp.clip(step, -_LARGEST_STEP, _LARGEST_STEP))

    return ScaledFloat(repeat(_HALLEY_STEPS[zeros.dtype.name], halley_step, start), log_scale)


def _first_guess(log_p: Array, central_mass: Array, inverse_df: Array) -> ScaledFloat:
    """Guess the deviance D = ν·log(1 + x²/ν), and return the |x| that has it.

    Pólya's approximation to the normal quantile is x² = -(π/2)·log(4p(1 - p)). Its π/2 is 1/(4·f(0)²), for
    which the t's own f(0) is used. The guess is kept between two power laws for the tail:
    p = f(0)/√ν·e^(-D/2), and p = ½·e^(-D/2).
    """
    peak = pdf_at_zero(inverse_df)
    polya = jnp.where(
        central_mass < _NEAR_MEDIAN, 4 * central_mass * central_mass, -log_p - log(2 + 4 * central_mass)
    ) * (0.25 / peak**2)
    least = log(peak * peak * inverse_df) - 2 * log_p
    most = jnp.where(central_mass < _NEAR_MEDIAN, 4 * central_mass, -2 * (log_p + math.log(2)))
    guess = jnp.clip(polya, least, most)

    # x² = ν·(e^w - 1). The part of w that lies in the power-law region goes into the log scale.
    w = guess * inverse_df
    w_of_value = jnp.minimum(w, math.log(POWER_LAW[w.dtype.name]))
    square = jnp.where(w < 1e-3, guess, (exp(w_of_value) - 1) * (1 / jnp.where(w < 1e-3, 1, inverse_df)))
    return ScaledFloat(jnp.sqrt(square), 0.5 * (w - w_of_value))
