"""The standard skew normal's density and distribution function, and their logs, with derivative rules.

    f(x) = 2·φ(x)·Φ(ax),        F(x) = Φ(x) - 2T(x, a).

That difference cancels in the short tail, so F is written with the wedge W(h, k) = Q(h)/2 - T(h, k/h), where
Q = 1 - Φ, h = |x| and k = |ax|. One of three masses is computed, none of which cancels:

    short side of 0, where ax < 0     the mass beyond x, away from 0     2W
    long side                         the same                           2Q(h) - 2W
    long side, close to 0             the rest, which may be small       2Φ(h) - 1 + 2W

Each is F or 1 - F. The kernel returns it as a scaled probability: F - 1 where it is 1 - F, and otherwise F
times e to the least exponent, which keeps it from underflowing. Below, q = (h² + k²)/2.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_bvn._bivariate.geometry import finite
from jax_bvn._bivariate.komelj_series import komelj_series
from jax_bvn._bivariate.logcdf import log_from_scaled
from jax_bvn._bivariate.tail_hessian import tolerable_cancellation
from jax_bvn._bivariate.wedge import Wedges
from jax_bvn._numerics.arrays import nan_unless, select
from jax_bvn._numerics.coefficients import CENTRE_SQUARE
from jax_bvn._numerics.elementary import arccos_over_2pi, exp, inverse_sqrt
from jax_bvn._numerics.rules import Partials, ValueAndGradient, custom_jvp, dot
from jax_bvn._numerics.xla_workarounds import in_separate_pass, materialise
from jax_bvn._univariate.normal import (
    SQRT_2PI,
    bounded,
    central,
    gaussian,
    huge,
    is_central,
    log_ndtr,
    log_ndtr_derivative,
    log_pdf,
    lower_excess,
    ndtr,
    scaled_tail,
)


def unit_vector(a: Array) -> tuple[Array, Array]:
    """Return (a, 1)/√(1 + a²), for an infinite a too. The first entry is the skew normal's δ."""
    bounded_a, is_huge = bounded(a), abs(a) > huge(a)
    inverse_norm = inverse_sqrt(1 + bounded_a * bounded_a)
    return bounded_a * inverse_norm, jnp.where(is_huge, 1 / jnp.where(is_huge, abs(a), 1), inverse_norm)


def short_side_mass(a: Array) -> Array:
    """Return the mass on the short side of 0, which is arctan(1/|a|)/π = arccos(|δ|)/π."""
    cosine, sine = unit_vector(abs(a))
    # The second argument is √(1 - cosine), in a form that does not cancel for a large |a|.
    return 2 * arccos_over_2pi(cosine, sine * inverse_sqrt(1 + cosine))


def _product(x: Array, a: Array) -> Array:
    """Return ax, where 0·inf is 0 and NaN stays NaN."""
    return jnp.where(a == 0, finite(x), x) * jnp.where(x == 0, finite(a), a)


# The density.


@custom_jvp
def pdf(x: Array, a: Array) -> Array:
    """Return f(x)."""
    return (2 / SQRT_2PI) * gaussian(bounded(x)) * ndtr(_product(x, a))


@custom_jvp
def logpdf(x: Array, a: Array) -> Array:
    """Return log f(x)."""
    z = _product(x, a)
    tail = scaled_tail(bounded(abs(z)))
    scaled_probability = jnp.where(z > 0, -tail * exp(-0.5 * z * z), tail)  # Of Φ(z).
    return math.log(2) + log_pdf(x) + log_from_scaled(scaled_probability, z > 0, 0.5 * z * z)


def _logpdf_gradient(x: Array, a: Array) -> Partials:
    """Return the gradient of log f, and something finite where that has none."""
    x, a = bounded(x), finite(a)
    z = bounded(a * x)
    inverse_mills = jax.jvp(log_ndtr, (z,), (jnp.ones_like(z),))[1]  # φ(z)/Φ(z)
    return finite(a * inverse_mills) - x, x * inverse_mills


@partial(pdf.defjvp, symbolic_zeros=True)
def _pdf_jvp(primals: Partials, tangents: Partials) -> tuple[Array, Array]:
    value = pdf(*primals)
    return value, dot([value * derivative for derivative in _logpdf_gradient(*primals)], tangents)


@partial(logpdf.defjvp, symbolic_zeros=True)
def _logpdf_jvp(primals: Partials, tangents: Partials) -> tuple[Array, Array]:
    value = logpdf(*primals)
    # The gradient is 0 where the log is -inf, and NaN where it is NaN.
    mask = nan_unless(~jnp.isnan(value), jnp.isfinite(value).astype(value.dtype))
    return value, dot([mask * derivative for derivative in _logpdf_gradient(*primals)], tangents)


# The distribution function.


class _SkewRegion(NamedTuple):
    """Where (x, a) lies, and so which mass is computed and how it is scaled.

    It is cheap, so each pass recomputes it from x and a.
    """

    h: Array
    k: Array
    is_short: Array  # On the short side of 0.
    is_inner: Array  # On the long side, close to 0.
    is_near_one: Array  # The mass is 1 - F, and F = 1 + scaled probability.
    is_left_tail: Array  # The mass is F, and F = scaled probability·e^(-least exponent).
    least_exponent: Array  # q in a short left tail, h²/2 in a long one, and otherwise 0.

    @classmethod
    def at(cls, x: Array, a: Array) -> "_SkewRegion":
        z, is_left = _product(x, a), x <= 0
        is_short = is_left == (a > 0)
        is_inner = ~is_short & is_central(x)
        is_left_tail = is_left & ~is_inner
        # At a = inf the law is a half normal, with no mass on the left.
        exponent = jnp.where(a == jnp.inf, jnp.inf, 0.5 * x * x + jnp.where(is_short, 0.5 * z * z, 0))
        is_near_one = is_left == is_inner
        h, k = bounded(abs(x)), bounded(abs(z))
        return cls(h, k, is_short, is_inner, is_near_one, is_left_tail, jnp.where(is_left_tail, exponent, 0))

    def gaussians(self) -> tuple[Array, Array]:
        """Return e^(-h²/2) and e^(-k²/2). Each is 1 where the least exponent accounts for it."""
        h = jnp.where(self.is_left_tail, 0, self.h)
        k = jnp.where(self.is_left_tail & self.is_short, 0, self.k)
        return exp(-0.5 * h * h), exp(-0.5 * k * k)


def _h_and_k(x: Array, a: Array) -> tuple[Array, Array]:
    region = _SkewRegion.at(x, a)
    return region.h, region.k


def _scaled_wedge(x: Array, a: Array) -> Array:
    """Return e^q·W(h, k): by Komelj's series in the centre, and by the wedge's polynomial outside it."""
    h, k = _h_and_k(x, a)
    q = 0.5 * (h * h + k * k)
    # By eq. 40a of Komelj (2023), W = Q(h)/2 - arctan|a|/2π + series. The first two are regrouped as
    # arctan(1/|a|)/2π - (Φ(h) - ½)/2, so that each term shrinks like 1/|a|, as W does, and none cancels.
    closed_part = 0.5 * (short_side_mass(a) - central(h)) * exp(jnp.minimum(q, CENTRE_SQUARE))
    by_series = closed_part + komelj_series(lambda x, a: [_h_and_k(x, a)], x, a)
    return jnp.where(2 * q <= CENTRE_SQUARE, by_series, Wedges.at(q).scaled(h, k))


@jax.jit
def _scaled_probability(x: Array, a: Array) -> Array:
    """Return F - 1 where F is near one, and otherwise F times e to the least exponent."""
    region = _SkewRegion.at(x, a)
    gaussian_h, gaussian_k = region.gaussians()
    wedge = gaussian_k * _scaled_wedge(x, a)  # It still lacks the factor e^(-h²/2), like `scaled_tail`.
    beyond = 2 * gaussian_h * jnp.where(region.is_short, wedge, scaled_tail(region.h) - wedge)
    mass = jnp.where(region.is_inner, 2 * (central(region.h) + gaussian_h * wedge), beyond)
    # The scaled mass can underflow while the least exponent is finite. Its log is then negligible beside that
    # exponent, so a floor does no harm and keeps log F finite.
    tiny = float(jnp.finfo(x.dtype).tiny)
    return materialise(jnp.where(region.is_near_one, -mass, jnp.maximum(mass, tiny)))


def _cdf_from_scaled(x: Array, a: Array, scaled: Array) -> Array:
    region = _SkewRegion.at(x, a)
    return jnp.where(region.is_near_one, 1 + scaled, scaled * exp(-region.least_exponent))


def _logcdf_from_scaled(x: Array, a: Array, scaled: Array) -> Array:
    region = _SkewRegion.at(x, a)
    return log_from_scaled(scaled, region.is_near_one, region.least_exponent)


@custom_jvp
def cdf(x: Array, a: Array) -> Array:
    """Return F(x)."""
    return in_separate_pass(_cdf_from_scaled, x, a, _scaled_probability(x, a))


@custom_jvp
def logcdf(x: Array, a: Array) -> Array:
    """Return log F(x)."""
    return in_separate_pass(_logcdf_from_scaled, x, a, _scaled_probability(x, a))


# Its derivatives: ∂F/∂x = f(x), and ∂F/∂a = -e^(-q)/(π(1 + a²)).


def _log_abs_shape_derivative(x: Array, a: Array) -> Array:
    """Return log(-∂F/∂a)."""
    x, a = bounded(x), bounded(a)
    return -0.5 * (x * x + bounded(a * x) ** 2) - jnp.log(math.pi * (1 + a * a))


@partial(cdf.defjvp, symbolic_zeros=True)
def _cdf_jvp(primals: Partials, tangents: Partials) -> tuple[Array, Array]:
    value = cdf(*primals)
    gradient = pdf(*primals), -jnp.exp(_log_abs_shape_derivative(*primals))
    return value, dot(gradient, tangents)


@partial(logcdf.defjvp, symbolic_zeros=True)
def _logcdf_jvp(primals: Partials, tangents: Partials) -> tuple[Array, Array]:
    value, gradient = logcdf_and_gradient(*primals)
    return value, dot(gradient, tangents)


@custom_jvp
def logcdf_and_gradient(x: Array, a: Array) -> ValueAndGradient:
    """Return log F and its gradient in (x, a), from one run of the kernel."""
    scaled = _scaled_probability(x, a)
    value = in_separate_pass(_logcdf_from_scaled, x, a, scaled)
    # XLA workaround (jaxlib 0.10 to 0.12): the barrier has the gradient recompute what it has in common with
    # the kernel, which XLA would otherwise store.
    return value, _logcdf_gradient(*lax.optimization_barrier((x, a, scaled)))


def _logcdf_gradient(x: Array, a: Array, scaled: Array) -> Partials:
    """Return ∂F/∂x and ∂F/∂a over F. The least exponent is cancelled analytically, so nothing underflows."""
    region, inverse_norm = _SkewRegion.at(x, a), unit_vector(a)[1]
    gaussian_h, gaussian_k = region.gaussians()
    numerator = jnp.where(region.least_exponent == jnp.inf, 0, gaussian_h)
    gaussian_over_cdf = numerator / jnp.where(region.is_near_one, 1 + scaled, scaled)  # e^(-h²/2)/F
    tail = gaussian_k * scaled_tail(region.k)  # Q(k)
    wrt_x = gaussian_over_cdf * jnp.where(region.is_short, tail, 1 - tail) * (2 / SQRT_2PI)
    wrt_a = (gaussian_over_cdf * inverse_norm) * (gaussian_k * inverse_norm) * (-1 / math.pi)
    return wrt_x, wrt_a


@logcdf_and_gradient.defjvp
def _logcdf_and_gradient_jvp(
    primals: tuple[Array, Array], tangents: Partials
) -> tuple[ValueAndGradient, ValueAndGradient]:
    """Each entry of the gradient is g = F'/F, so its tangent is g·(d log|F'| - d log F)."""
    x, a = primals
    value, (wrt_x, wrt_a) = logcdf_and_gradient(x, a)
    d_value = dot((wrt_x, wrt_a), tangents)
    d_log_density = dot(_logpdf_gradient(x, a), tangents)
    d_log_shape_derivative = jax.jvp(_log_abs_shape_derivative, primals, tangents)[1]
    by_difference = wrt_x * (d_log_density - d_value), wrt_a * (d_log_shape_derivative - d_value)

    # Those differences have a relative error of about ε times the least exponent, so far to the left an
    # expansion is differentiated instead. It does not apply beyond `huge`, where the arguments are clipped.
    exponent = _SkewRegion.at(x, a).least_exponent
    is_far = (
        (exponent > tolerable_cancellation(exponent))
        & (2 * exponent < huge(exponent) ** 2)
        & (abs(a) < huge(exponent))
    )
    harmless = jnp.where(is_far, x, -10), jnp.where(is_far, a, 0)
    by_expansion = jax.jvp(_far_logcdf_gradient, harmless, tangents)[1]
    return (value, (wrt_x, wrt_a)), (d_value, select(is_far, by_expansion, by_difference))


def _far_logcdf_gradient(x: Array, a: Array) -> Partials:
    """Return the gradient of log F far to the left, in a form whose own derivatives do not cancel.

    The mass lies so close to x that f can be replaced by the normal density whose log has the same first two
    derivatives there, r and -b. Laplace's continued fraction then gives f/F = r + b/(r + 2b/(r + 3b/r)).
    """
    inverse_mills = materialise(log_ndtr_derivative(a * x))  # φ(ax)/Φ(ax)
    r = a * inverse_mills - x
    b = materialise(1 + a * a * (inverse_mills * lower_excess(a * x, inverse_mills)))
    b_over_r = b / r
    wrt_x = materialise(r + b_over_r * (1 - 2 * b_over_r * (1 / (r + 5 * b_over_r))))
    # The ratio of ∂F/∂a to ∂F/∂x is exact.
    return wrt_x, -wrt_x * (inverse_mills * (1 / (1 + a * a)))
