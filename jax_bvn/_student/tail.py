"""The distribution function of Student's t, by one formula for every ν.

With w = log(1 + x²/ν), the tail is a multiple of the integral of e^(-νs/2)/√(1 - e^(-s)) over s > w. A few
steps of its recurrence raise ν by 2 each, and leave a remainder that is the normal tail plus a short series
in 1/ν (DiDonato and Morris 1992). Where w is too large for that series, the remainder is negligible.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_bvn._numerics.arrays import nan_unless
from jax_bvn._numerics.elementary import horner
from jax_bvn._numerics.jets import in_one_pass, value_and_derivative, with_jets
from jax_bvn._numerics.rules import Partials, custom_jvp
from jax_bvn._numerics.xla_workarounds import materialise
from jax_bvn._student.density import STEPS, constant, log_pdf, remainders, rising
from jax_bvn._student.elementary import exp, is_small, log, log1p_ratio
from jax_bvn._student.geometry import energy, shrunk
from jax_bvn._student.limits import ScaledFloat, raised
from jax_bvn._univariate.normal import SQRT_2PI, lower_excess, scaled_tail

# In the centre, each term of the series is at most 1/16 of the one before.
_CENTRAL_TERMS = {"float32": 7, "float64": 14}

_normal_tail = custom_jvp(scaled_tail)
_normal_tail.defjvps(lambda dz, tail, z: -dz * tail * lower_excess(-z, 1 / (SQRT_2PI * tail)))


@in_one_pass
def _recurrence(fall: Array, s: Array) -> Array:
    """Return the sum of the terms that the steps of the recurrence leave, over the first."""
    above = below = jnp.ones_like(s)
    for k in reversed(range(STEPS[s.dtype.name] - 1)):
        below *= 1 + (2 * k + 1) * s
        above = below + (1 + 2 * k * s) * fall * above
    return above * (1 / below)


@in_one_pass
def _series(w: Array, inverse_df: Array) -> Array:
    """Return what the remainder adds to the normal tail at z, over z."""
    sums = remainders(inverse_df)
    series = horner([own * (0.5 / SQRT_2PI / rising(0.5, j + 1)) for j, own in enumerate(sums)], w)
    return series * (1 / (1 + sums[0]))


def _outer(size: Array, energy: Array, peak: Array, inverse_df: Array) -> Array:
    """Return the scaled tail, given the `size` of x once shrunk, and the density at 0."""
    steps, w = STEPS[inverse_df.dtype.name], jnp.minimum(energy * inverse_df, 40)
    first_terms = peak * (inverse_df * size) * _recurrence(materialise(exp(-w)), raised(inverse_df))
    z = jnp.sqrt(energy + (2 * steps - 0.5) * w)
    return first_terms + exp((0.25 - steps) * w) * (materialise(_normal_tail(z)) + z * _series(w, inverse_df))


@in_one_pass
def _inner(unit: Array, inverse_df: Array) -> Array:
    """Return the scaled mass from 0 to x over the density at 0, by its hypergeometric series."""
    total = jnp.ones_like(unit)
    for n in reversed(range(1, 2 * _CENTRAL_TERMS[unit.dtype.name] - 1, 2)):
        total = 1 + (1 / (n + 2) + n / (n + 2) * inverse_df) * unit**2 * total
    return unit * total


class Mass(NamedTuple):
    """In the centre the signed mass from 0 to x, and elsewhere that beyond x, as scaled·e^(-energy/2)."""

    scaled: Array
    energy: Array
    is_central: Array

    @classmethod
    def at(cls, x: ScaledFloat, inverse_df: Array) -> "Mass":
        """Only forward mode can differentiate this."""
        unit, own, peak = (
            materialise(shrunk(x.value, inverse_df)[0]),
            energy(x, inverse_df),
            constant(inverse_df),
        )
        is_central = (1 / 3 + inverse_df) * unit**2 < 1 / 16
        outer = _outer(abs(unit), jnp.where(is_central, 1, own), peak, inverse_df)
        scaled = jnp.where(is_central, peak * _inner(unit, inverse_df), outer)
        return cls(materialise(scaled), own, is_central)

    def part(self) -> Array:
        return self.scaled * exp(-0.5 * self.energy)

    def cdf(self, x: Array) -> Array:
        part = self.part()
        return jnp.where(self.is_central, 0.5 + part, jnp.where(x > 0, 1 - part, part))

    def logcdf(self, x: Array) -> Array:
        part, is_lower = self.part(), ~self.is_central & (x < 0)
        value = log(jnp.where(is_lower, self.scaled, self.cdf(x))) - jnp.where(is_lower, 0.5 * self.energy, 0)
        return jnp.where(~self.is_central & (x > 0) & is_small(-part), -part * log1p_ratio(-part), value)

    def hazard(self, x: Array) -> Array:
        """Return e^(-energy/2)/F(x)."""
        is_lower = ~self.is_central & (x < 0)
        return jnp.where(is_lower, 1, exp(-0.5 * self.energy)) / jnp.where(is_lower, self.scaled, self.cdf(x))


def _with_edges(
    inside: Callable[[Mass, Array], Array],
    ends: tuple[float, float],
    x: Array,
    excess: Array,
    inverse_df: Array,
) -> Array:
    found = Mass.at(ScaledFloat(x, excess).tamed(), inverse_df)
    edge = jnp.where(x > 0, ends[1], jnp.full_like(x, ends[0]))
    value = jnp.where(jnp.isinf(x) | jnp.isinf(found.energy), edge, inside(found, x))
    return nan_unless(~jnp.isnan(x + inverse_df), value)


def _density_over(log_mass: Array | float, x: Array, excess: Array, inverse_df: Array) -> Partials:
    is_edge = jnp.isinf(x) | (log_mass == -jnp.inf)
    log_slope = log_pdf(ScaledFloat(jnp.where(is_edge, 0, x), excess), inverse_df) - jnp.where(
        is_edge, 0, log_mass
    )
    return exp(jnp.where(is_edge, 0, log_slope)) * (~is_edge).astype(x.dtype), 0 * excess


def _hazard(x: Array, excess: Array, inverse_df: Array) -> Array:
    shrink = shrunk(jnp.where(jnp.isinf(x), 0, x), inverse_df)[1]
    return constant(inverse_df) * shrink * _with_edges(Mass.hazard, (0, 0), x, excess, inverse_df)


def _hazard_slopes(_: Array, x: Array, excess: Array, inverse_df: Array) -> Partials:
    """The closed form would cancel far out, where the tail is the normal's."""
    return value_and_derivative(lambda own: _hazard(own, excess, inverse_df), x)[1], 0 * excess


_logcdf_value = partial(_with_edges, Mass.logcdf, (-math.inf, 0))
_cdf = with_jets(partial(_with_edges, Mass.cdf, (0, 1)), lambda _, *arguments: _density_over(0, *arguments))
_logcdf = with_jets(_logcdf_value, _density_over)
_sharp_hazard = with_jets(_hazard, _hazard_slopes)
_sharp_logcdf = with_jets(
    _logcdf_value, lambda _, x, excess, own: (_sharp_hazard(x, excess, own), 0 * excess)
)


def cdf(x: ScaledFloat, inverse_df: Array) -> Array:
    return _cdf(*x, inverse_df)


def logcdf(x: ScaledFloat, inverse_df: Array, is_sharp: bool = False) -> Array:
    """The slope in x loses as many ulps as the log is large, unless it `is_sharp`, which compiles slower."""
    return (_sharp_logcdf if is_sharp else _logcdf)(*x, inverse_df)
