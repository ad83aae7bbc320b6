"""The standard skew normal's CDF, F = Φ(x) - 2T(x, a), and its log, with their derivative rules.

Let h = |x| and k = |ax|. The mass beyond x, on the side away from 0, is 2W(h, k) in the short tail, where
ax < 0, and 2Q(h) - 2W(h, k) in the long one. Close to 0 on the long side it is the rest that may be small,
and that is 2Φ(h) - 1 + 2W(h, k). None of the three cancels.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_bvn._bivariate.komelj_series import komelj_series
from jax_bvn._bivariate.logcdf import log_from_scaled
from jax_bvn._bivariate.tail_hessian import tolerable_cancellation
from jax_bvn._bivariate.wedge import Wedges
from jax_bvn._numerics.arrays import select
from jax_bvn._numerics.coefficients import CENTRE_SQUARE
from jax_bvn._numerics.elementary import arccos_over_2pi, exp, inverse_sqrt
from jax_bvn._numerics.rules import Partials, ValueAndGradient, custom_jvp, dot, with_gradient
from jax_bvn._numerics.xla_workarounds import in_separate_pass, materialise
from jax_bvn._univariate.normal import (
    SQRT_2PI,
    bounded,
    central,
    huge,
    is_central,
    log_ndtr_derivative,
    lower_excess,
    scaled_tail,
)
from jax_bvn.skew_normal._density import logpdf_slopes, pdf, product


def direction(a: Array) -> tuple[Array, Array]:
    """Return (a, 1)/√(1 + a²), for infinite a too."""
    near, is_far = bounded(a), abs(a) > huge(a)
    spread = inverse_sqrt(1 + near * near)
    return near * spread, jnp.where(is_far, 1 / jnp.where(is_far, abs(a), 1), spread)


def short_mass(a: Array) -> Array:
    """Return the mass on the short side of 0, arctan(1/|a|)/π."""
    cosine, sine = direction(abs(a))
    return 2 * arccos_over_2pi(cosine, sine * inverse_sqrt(1 + cosine))


class _Point(NamedTuple):
    """A point, and how F is formed there: as 1 + level if it is near 1, and else as level·e^(-lead)."""

    h: Array
    k: Array
    is_short: Array
    is_inner: Array  # Close to 0 on the long side.
    is_near_one: Array
    has_lead: Array
    lead: Array

    @classmethod
    def at(cls, x: Array, a: Array) -> "_Point":
        z, is_left = product(x, a), x <= 0
        is_short = is_left == (a > 0)
        is_inner = ~is_short & is_central(x)
        has_lead = is_left & ~is_inner
        lead = jnp.where(a == jnp.inf, jnp.inf, 0.5 * x * x + jnp.where(is_short, 0.5 * z * z, 0))
        flags = is_short, is_inner, is_left == is_inner, has_lead
        return cls(bounded(abs(x)), bounded(abs(z)), *flags, jnp.where(has_lead, lead, 0))

    def factors(self) -> tuple[Array, Array]:
        """Return e^(-h²/2) and e^(-k²/2), each 1 where it is part of the lead."""
        h, k = jnp.where(self.has_lead, 0, self.h), jnp.where(self.has_lead & self.is_short, 0, self.k)
        return exp(-0.5 * h * h), exp(-0.5 * k * k)


def _scaled_wedge(x: Array, a: Array) -> Array:
    """Return e^q·W(h, k)."""
    h, k = _Point.at(x, a)[:2]
    q = 0.5 * (h * h + k * k)
    # By eq. 40a. Each term shrinks like 1/a, as W does.
    angles = 0.5 * (short_mass(a) - central(h)) * exp(jnp.minimum(q, CENTRE_SQUARE))
    centre = angles + komelj_series(lambda x, a: [_Point.at(x, a)[:2]], x, a)
    return jnp.where(2 * q <= CENTRE_SQUARE, centre, Wedges.at(q).scaled(h, k))


@jax.jit
def _level(x: Array, a: Array) -> Array:
    point = _Point.at(x, a)
    of_h, of_k = point.factors()
    wedge = of_k * _scaled_wedge(x, a)
    beyond = 2 * of_h * jnp.where(point.is_short, wedge, scaled_tail(point.h) - wedge)
    mass = jnp.where(point.is_inner, 2 * (central(point.h) + of_h * wedge), beyond)
    # The level can underflow while the lead is finite, and is then nothing beside it.
    return materialise(jnp.where(point.is_near_one, -mass, jnp.maximum(mass, float(jnp.finfo(x.dtype).tiny))))


def _value(is_log: bool, x: Array, a: Array, level: Array) -> Array:
    point = _Point.at(x, a)
    if is_log:
        return log_from_scaled(level, point.is_near_one, point.lead)
    return jnp.where(point.is_near_one, 1 + level, level * exp(-point.lead))


def _value_only(is_log: bool, x: Array, a: Array) -> Array:
    return in_separate_pass(partial(_value, is_log), x, a, _level(x, a))


def _log_slopes(x: Array, a: Array, level: Array) -> Partials:
    """Return ∂F/∂x = 2φ(x)·Φ(ax) and ∂F/∂a = -e^(-q)/(π(1 + a²)) over F, with the exponents cancelled."""
    point, sine = _Point.at(x, a), direction(a)[1]
    of_h, of_k = point.factors()
    weight = jnp.where(point.lead == jnp.inf, 0, of_h) / jnp.where(point.is_near_one, 1 + level, level)
    tail = of_k * scaled_tail(point.k)
    in_x = weight * jnp.where(point.is_short, tail, 1 - tail) * (2 / SQRT_2PI)
    return in_x, (weight * sine) * (of_k * sine) * (-1 / math.pi)


@custom_jvp
def logcdf_and_slopes(x: Array, a: Array) -> ValueAndGradient:
    level = _level(x, a)
    return in_separate_pass(partial(_value, True), x, a, level), _log_slopes(
        *lax.optimization_barrier((x, a, level))
    )


def _log_of_fall(x: Array, a: Array) -> Array:
    """Return log(-∂F/∂a)."""
    x, a = bounded(x), bounded(a)
    return -0.5 * (x * x + bounded(a * x) ** 2) - jnp.log(math.pi * (1 + a * a))


def _far_slopes(x: Array, a: Array) -> Partials:
    """Return the gradient of log F far to the left, in a form whose own derivatives do not cancel.

    The mass lies so close to x that the normal density which osculates there can stand in for the true one.
    """
    hazard = materialise(log_ndtr_derivative(a * x))
    rate, bend = a * hazard - x, materialise(1 + a * a * (hazard * lower_excess(a * x, hazard)))
    step = bend / rate
    in_x = materialise(rate + step * (1 - 2 * step * (1 / (rate + 5 * step))))
    return in_x, -in_x * (hazard * (1 / (1 + a * a)))


@logcdf_and_slopes.defjvp
def _rule(primals: tuple[Array, Array], tangents: Partials) -> tuple[ValueAndGradient, ValueAndGradient]:
    value, (in_x, in_a) = logcdf_and_slopes(*primals)
    d_value = dot((in_x, in_a), tangents)
    d_log_density, d_log_fall = (
        dot(logpdf_slopes(*primals), tangents),
        jax.jvp(_log_of_fall, primals, tangents)[1],
    )
    plain = in_x * (d_log_density - d_value), in_a * (d_log_fall - d_value)

    # Those differences lose as many ulps as the lead is large. Beyond `huge`, the slopes are not resolved.
    lead = _Point.at(*primals).lead
    is_far = (
        (lead > tolerable_cancellation(lead)) & (2 * lead < huge(lead) ** 2) & (abs(primals[1]) < huge(lead))
    )
    harmless = jnp.where(is_far, primals[0], -10), jnp.where(is_far, primals[1], 0)
    far = jax.jvp(_far_slopes, harmless, tangents)[1]
    return (value, (in_x, in_a)), (d_value, select(is_far, far, plain))


def _cdf_and_slopes(x: Array, a: Array) -> ValueAndGradient:
    return cdf(x, a), (pdf(x, a), -jnp.exp(_log_of_fall(x, a)))


cdf: Callable[..., Array] = with_gradient(partial(_value_only, False), _cdf_and_slopes)
logcdf = with_gradient(partial(_value_only, True), logcdf_and_slopes)
