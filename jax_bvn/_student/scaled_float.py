"""Values of a t variable beyond the range of a float, and the degrees of freedom as 1/ν.

For a small ν the quantiles overflow: the one at 1e-4 is -1e369 for ν = 0.01. The copula still needs them, so
a value is held as value·e^log_scale. Only values far out in the tail have a log scale. There 1 + x²/ν is
x²/ν to rounding and the density is a power of x, so the scale enters each formula as a term of its log.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jax_bvn._numerics.arrays import infinity, nan_unless
from jax_bvn._numerics.xla_workarounds import materialise
from jax_bvn._student.elementary import exp, log

# The power-law region starts at this x²/ν. From there on, the 1 in 1 + x²/ν is far below rounding.
POWER_LAW = {"float32": 1e9, "float64": 1e20}
# `with_headroom` keeps values under this fraction of the largest float.
_HEADROOM = 2.0**-30
# `renormalised` multiplies a value by at most e to this power, which is finite in float32 too.
_LARGEST_SHIFT = 80


def to_inverse_df(df: Array) -> Array:
    """Return 1/ν, or NaN unless ν > 0."""
    is_normal = df == jnp.inf
    return jnp.where(is_normal, 0, 1 / nan_unless(df > 0, jnp.where(is_normal, 1, df)))


def inverse_df_plus(inverse_df: Array, count: Array | float = 1) -> Array:
    """Return 1/(ν + count). Given `count` of the others, a variable of a multivariate t has that ν."""
    return inverse_df * (1 / (1 + count * inverse_df))


class ScaledFloat(NamedTuple):
    """The number value·e^log_scale.

    The log scale is 0 unless the value is in the `POWER_LAW` region. It counts as a constant, so the value
    carries all the derivatives.
    """

    value: Array
    log_scale: Array

    @classmethod
    def of(cls, x: Array) -> "ScaledFloat":
        """Wrap a float, with a log scale of 0."""
        return cls(x, jnp.zeros_like(x))

    @classmethod
    def with_headroom(cls, x: Array) -> "ScaledFloat":
        """Wrap a float. A huge one is scaled down, so that no sum overflows and no reciprocal underflows."""
        is_large = jnp.isfinite(x) & (abs(x) > _HEADROOM * float(jnp.finfo(x.dtype).max))
        return cls(jnp.where(is_large, _HEADROOM * x, x), -math.log(_HEADROOM) * is_large.astype(x.dtype))

    def number(self) -> Array:
        """Return the number as a float. If that overflows it is ±inf, with derivatives of 0."""
        # The scale is applied as two equal factors, each of which is finite.
        largest_log_scale = 2 * math.log(jnp.finfo(self.log_scale.dtype).max) - 2
        factor = exp(0.5 * jnp.minimum(self.log_scale, largest_log_scale))
        is_infinite = jnp.isinf(self.value * factor * factor)
        factor = jnp.where(is_infinite, 0, factor)
        return jnp.where(
            is_infinite, infinity(self.value > 0, factor), self.finite_or_zero().value * factor * factor
        )

    def times(self, sign: Array | int) -> "ScaledFloat":
        """Multiply by 1 or -1."""
        return ScaledFloat(sign * self.value, self.log_scale)

    def finite_or_zero(self) -> "ScaledFloat":
        """Replace infinities by 0, so that the unused side of a `where` gets harmless input."""
        return ScaledFloat(jnp.where(jnp.isinf(self.value), 0, self.value), self.log_scale)

    def renormalised(self, inverse_df: Array) -> "ScaledFloat":
        """Return the same number, after a sum that may have taken the value out of the power-law region.

        Scale moves into the value until that is back in the region, or the log scale is 0.
        """
        magnitude, inverse_df = lax.stop_gradient((abs(self.value), inverse_df))
        log_threshold = 0.5 * (math.log(POWER_LAW[magnitude.dtype.name]) - log(inverse_df))
        shortfall = log_threshold - log(magnitude)
        shift = materialise(jnp.clip(shortfall, 0, jnp.minimum(self.log_scale, _LARGEST_SHIFT)))
        return ScaledFloat(self.value * jnp.exp(shift), jnp.where(magnitude == 0, 0, self.log_scale - shift))

    def value_at_scale(self, log_scale: Array) -> Array:
        """Return the number over e^log_scale, for a `log_scale` no less than the present one."""
        return self.value * jnp.exp(jnp.where(jnp.isinf(self.value), 0, self.log_scale - log_scale))


def on_common_scale(x: ScaledFloat, y: ScaledFloat) -> tuple[Array, Array, Array]:
    """Return the values of x and y at the larger of their log scales, and that log scale."""
    log_scale = jnp.maximum(x.log_scale, y.log_scale)
    return x.value_at_scale(log_scale), y.value_at_scale(log_scale), log_scale
