"""The distribution function of Student's t and its log, by one formula for every ν.

Let w = log(1 + x²/ν), and let D = νw and c = e^(-w/2) be as in `geometry.py`. The mass beyond x is an
incomplete beta function,

    P(X > |x|) = ½·I(e^(-w); ν/2, ½)  ∝  ∫ e^(-νs/2)/√(1 - e^(-s)) ds  over s > w.

Each step of its recurrence splits off one term and raises ν by 2. After a few steps, the remainder is a
normal tail plus a short series in 1/ν (DiDonato and Morris 1992, ACM TOMS 18). Where w is too large for that
series, the remainder is negligible. Close to 0, a hypergeometric series gives the mass between 0 and x.

Both masses are computed without their factor e^(-D/2), so that the log does not underflow.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_bvn._numerics.arrays import nan_unless
from jax_bvn._numerics.elementary import horner
from jax_bvn._numerics.jets import in_one_pass, value_and_derivative, with_jets
from jax_bvn._numerics.rules import Partials, custom_jvp
from jax_bvn._numerics.xla_workarounds import materialise
from jax_bvn._student.density import (
    RECURRENCE_STEPS,
    log_pdf,
    pdf_at_zero,
    rising_factorial,
    series_remainders,
)
from jax_bvn._student.elementary import exp, is_small, log, log1p_ratio
from jax_bvn._student.geometry import deviance, over_hypot
from jax_bvn._student.scaled_float import ScaledFloat, inverse_df_plus
from jax_bvn._univariate.normal import SQRT_2PI, lower_excess, scaled_tail

# The centre is where each term of the hypergeometric series is at most this fraction of the one before.
_CENTRAL_RATIO = 1 / 16
_CENTRAL_TERMS = {"float32": 7, "float64": 14}
# Beyond this w, only the first term of the recurrence shows. The cap keeps the remainder's series finite.
_LARGEST_W = 40


def cdf(x: ScaledFloat, inverse_df: Array) -> Array:
    """Return F(x) = P(X ≤ x)."""
    return _cdf(*x, inverse_df)


def logcdf(x: ScaledFloat, inverse_df: Array, stable_derivative: bool = False) -> Array:
    """Return log F(x).

    By default its derivative in x is exp(log f - log F), whose relative error is about ε·|log F|. With
    `stable_derivative` the two exponents are cancelled analytically, which takes longer to compile.
    """
    return (_stable_logcdf if stable_derivative else _logcdf)(*x, inverse_df)


class ScaledMass(NamedTuple):
    """A mass in the form scaled·e^(-D/2).

    In the centre it is the signed mass from 0 to x, and elsewhere the mass beyond x.
    """

    scaled: Array
    deviance: Array  # D
    is_central: Array

    @classmethod
    def at(cls, x: ScaledFloat, inverse_df: Array) -> "ScaledMass":
        """Compute it at a finite x. Only forward mode can differentiate this."""
        xc = materialise(over_hypot(x.value, inverse_df)[0])
        x_deviance = deviance(x, inverse_df)
        peak = pdf_at_zero(inverse_df)
        is_central = (1 / 3 + inverse_df) * xc**2 < _CENTRAL_RATIO
        tail = _scaled_tail(abs(xc), jnp.where(is_central, 1, x_deviance), peak, inverse_df)
        scaled = jnp.where(is_central, peak * _central_series(xc, inverse_df), tail)
        return cls(materialise(scaled), x_deviance, is_central)

    def unscaled(self) -> Array:
        """Return the mass itself, which may underflow."""
        return self.scaled * exp(-0.5 * self.deviance)

    def cdf(self, x: Array) -> Array:
        """Return F(x). Here and below, only the sign of x is used."""
        mass = self.unscaled()
        return jnp.where(self.is_central, 0.5 + mass, jnp.where(x > 0, 1 - mass, mass))

    def logcdf(self, x: Array) -> Array:
        """Return log F(x): log(scaled) - D/2 in the lower tail, and log1p(-mass) in the upper."""
        mass, is_lower = self.unscaled(), ~self.is_central & (x < 0)
        log_scaled = log(jnp.where(is_lower, self.scaled, self.cdf(x)))
        value = log_scaled - jnp.where(is_lower, 0.5 * self.deviance, 0)
        is_near_one = ~self.is_central & (x > 0) & is_small(-mass)
        return jnp.where(is_near_one, -mass * log1p_ratio(-mass), value)

    def exponential_over_cdf(self, x: Array) -> Array:
        """Return e^(-D/2)/F(x). In the lower tail, where both may underflow, that is 1/scaled."""
        is_lower = ~self.is_central & (x < 0)
        numerator = jnp.where(is_lower, 1, exp(-0.5 * self.deviance))
        return numerator / jnp.where(is_lower, self.scaled, self.cdf(x))


@in_one_pass
def _central_series(xc: Array, inverse_df: Array) -> Array:
    """Return the scaled mass from 0 to x over f(0), which is xc·₂F₁((ν + 1)/2, 1; 3/2; (xc)²/ν)."""
    total = jnp.ones_like(xc)
    for n in reversed(range(1, 2 * _CENTRAL_TERMS[xc.dtype.name] - 1, 2)):
        total = 1 + (1 / (n + 2) + n / (n + 2) * inverse_df) * xc**2 * total
    return xc * total


def _scaled_tail(abs_xc: Array, x_deviance: Array, peak: Array, inverse_df: Array) -> Array:
    """Return e^(D/2)·P(X > |x|), given |x|·c, D and the density at 0."""
    steps = RECURRENCE_STEPS[inverse_df.dtype.name]
    w = jnp.minimum(x_deviance * inverse_df, _LARGEST_W)
    first_term = peak * (inverse_df * abs_xc)
    split_off = first_term * _recurrence_sum(materialise(exp(-w)), inverse_df_plus(inverse_df))
    # The remainder is about the normal tail at z = √(2Tw), with T as in `series_remainders`.
    z = jnp.sqrt(x_deviance + (2 * steps - 0.5) * w)
    rescaling = exp((0.25 - steps) * w)  # e^((D - z²)/2)
    return split_off + rescaling * (
        materialise(_scaled_normal_tail(z)) + z * _remainder_series(w, inverse_df)
    )


@in_one_pass
def _recurrence_sum(c_squared: Array, s: Array) -> Array:
    """Return the sum of the terms that the recurrence splits off, over the first. s is 1/(ν + 1).

    Term k + 1 is term k times c²·(ν + 2k + 1)/(ν + 2k + 2). The sum is nested from its far end, and kept as
    one fraction so that it takes a single division.
    """
    numerator = denominator = jnp.ones_like(s)
    for k in reversed(range(RECURRENCE_STEPS[s.dtype.name] - 1)):
        denominator *= 1 + (2 * k + 1) * s
        numerator = denominator + (1 + 2 * k * s) * c_squared * numerator
    return numerator * (1 / denominator)


@in_one_pass
def _remainder_series(w: Array, inverse_df: Array) -> Array:
    """Return what the remainder adds to the scaled normal tail at z, over z. It is a polynomial in w."""
    b = series_remainders(inverse_df)
    coefficients = [b_j * (0.5 / SQRT_2PI / rising_factorial(0.5, j + 1)) for j, b_j in enumerate(b)]
    return horner(coefficients, w) * (1 / (1 + b[0]))


@custom_jvp
def _scaled_normal_tail(z: Array) -> Array:
    """Return S(z) = Φ(-z)·e^(z²/2).

    Its derivative z·S - 1/√(2π) would cancel for a large z, so the rule writes it as -S·E[Z - z | Z > z].
    """
    return scaled_tail(z)


_scaled_normal_tail.defjvps(lambda dz, tail, z: -dz * tail * lower_excess(-z, 1 / (SQRT_2PI * tail)))


# The derivative rules. `with_jets` takes plain arrays, so a `ScaledFloat` comes as x and its log scale. Each
# `_partials` function gets the result first, and returns the derivatives in those two.


def _evaluate(
    formula: Callable[[ScaledMass, Array], Array],
    ends: tuple[float, float],
    x: Array,
    log_scale: Array,
    inverse_df: Array,
) -> Array:
    """Apply a method of `ScaledMass` at any x. `ends` are its limits as x goes to -inf and to inf."""
    mass = ScaledMass.at(ScaledFloat(x, log_scale).finite_or_zero(), inverse_df)
    limit = jnp.where(x > 0, ends[1], jnp.full_like(x, ends[0]))
    value = jnp.where(jnp.isinf(x) | jnp.isinf(mass.deviance), limit, formula(mass, x))
    return nan_unless(~jnp.isnan(x + inverse_df), value)


def _cdf_value(x: Array, log_scale: Array, inverse_df: Array) -> Array:
    return _evaluate(ScaledMass.cdf, (0, 1), x, log_scale, inverse_df)


def _logcdf_value(x: Array, log_scale: Array, inverse_df: Array) -> Array:
    return _evaluate(ScaledMass.logcdf, (-math.inf, 0), x, log_scale, inverse_df)


def _logcdf_partials(log_mass: Array | float, x: Array, log_scale: Array, inverse_df: Array) -> Partials:
    """The derivative is the density over the mass, or 0 where x is infinite or the mass is 0."""
    is_edge = jnp.isinf(x) | (log_mass == -jnp.inf)
    log_density = log_pdf(ScaledFloat(jnp.where(is_edge, 0, x), log_scale), inverse_df)
    log_ratio = log_density - jnp.where(is_edge, 0, log_mass)
    return exp(jnp.where(is_edge, 0, log_ratio)) * (~is_edge).astype(x.dtype), 0 * log_scale


def _cdf_partials(_: Array, x: Array, log_scale: Array, inverse_df: Array) -> Partials:
    """The derivative is the density, which is that of the log at a mass of 1."""
    return _logcdf_partials(0, x, log_scale, inverse_df)


def _reversed_hazard_value(x: Array, log_scale: Array, inverse_df: Array) -> Array:
    """Return f(x)/F(x), from f(x) = f(0)·c·e^(-D/2)."""
    c = over_hypot(jnp.where(jnp.isinf(x), 0, x), inverse_df)[1]
    factor = pdf_at_zero(inverse_df) * c
    return factor * _evaluate(ScaledMass.exponential_over_cdf, (0, 0), x, log_scale, inverse_df)


def _reversed_hazard_partials(_: Array, x: Array, log_scale: Array, inverse_df: Array) -> Partials:
    """Use forward mode. The closed form (f/F)·(f'/f - f/F) cancels far out in a tail like the normal's."""
    _, d_x = value_and_derivative(lambda at: _reversed_hazard_value(at, log_scale, inverse_df), x)
    return d_x, 0 * log_scale


def _stable_logcdf_partials(_: Array, x: Array, log_scale: Array, inverse_df: Array) -> Partials:
    return _reversed_hazard(x, log_scale, inverse_df), 0 * log_scale


_cdf = with_jets(_cdf_value, _cdf_partials)
_logcdf = with_jets(_logcdf_value, _logcdf_partials)
_reversed_hazard = with_jets(_reversed_hazard_value, _reversed_hazard_partials)
_stable_logcdf = with_jets(_logcdf_value, _stable_logcdf_partials)
