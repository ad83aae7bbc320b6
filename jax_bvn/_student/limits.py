"""Values of a t variable, in forms that cannot overflow."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jax_bvn._numerics.arrays import infinity, nan_unless
from jax_bvn._numerics.xla_workarounds import materialise
from jax_bvn._student.elementary import exp, log

# From this x²/ν on, the 1 in 1 + x²/ν is far below rounding.
POWER_LAW = {"float32": 1e9, "float64": 1e20}
_ROOM = 2.0**-30


def inverse(df: Array) -> Array:
    """Return 1/ν, or NaN unless ν > 0."""
    is_normal = df == jnp.inf
    return jnp.where(is_normal, 0, 1 / nan_unless(df > 0, jnp.where(is_normal, 1, df)))


def raised(inverse_df: Array, count: Array | float = 1) -> Array:
    """Return 1/(ν + count), which belongs to a variable given so many others."""
    return inverse_df * (1 / (1 + count * inverse_df))


class ScaledFloat(NamedTuple):
    """The number value·e^excess. A quantile needs that range: the one at 1e-4 is -1e369 for ν = 0.01.

    The excess is 0 unless the value is in the `POWER_LAW`. It counts as a constant, so the value carries all
    the derivatives.
    """

    value: Array
    excess: Array

    @classmethod
    def of(cls, x: Array) -> "ScaledFloat":
        return cls(x, jnp.zeros_like(x))

    @classmethod
    def with_room(cls, x: Array) -> "ScaledFloat":
        """Leave so much of the range free that neither a sum nor a reciprocal runs out of it."""
        is_large = jnp.isfinite(x) & (abs(x) > _ROOM * float(jnp.finfo(x.dtype).max))
        return cls(jnp.where(is_large, _ROOM * x, x), -math.log(_ROOM) * is_large.astype(x.dtype))

    def number(self) -> Array:
        """Return it as a float. If that overflows, its slopes are 0."""
        half = exp(0.5 * jnp.minimum(self.excess, 2 * math.log(jnp.finfo(self.excess.dtype).max) - 2))
        is_infinite = jnp.isinf(self.value * half * half)
        half = jnp.where(is_infinite, 0, half)
        return jnp.where(is_infinite, infinity(self.value > 0, half), self.tamed().value * half * half)

    def times(self, sign: Array | int) -> "ScaledFloat":
        return ScaledFloat(sign * self.value, self.excess)

    def tamed(self) -> "ScaledFloat":
        """Replace infinities by 0, for the side of a `where` that is not taken."""
        return ScaledFloat(jnp.where(jnp.isinf(self.value), 0, self.value), self.excess)

    def settled(self, inverse_df: Array) -> "ScaledFloat":
        """Return the same number, for a value that may have left the power law."""
        size, own = lax.stop_gradient((abs(self.value), inverse_df))
        room = 0.5 * (math.log(POWER_LAW[size.dtype.name]) - log(own)) - log(size)
        moved = materialise(jnp.clip(room, 0, jnp.minimum(self.excess, 80)))
        return ScaledFloat(self.value * jnp.exp(moved), jnp.where(size == 0, 0, self.excess - moved))

    def in_units_of(self, excess: Array) -> Array:
        """Return the value that goes with an `excess` no less than its own."""
        return self.value * jnp.exp(jnp.where(jnp.isinf(self.value), 0, self.excess - excess))


def in_one_unit(x: ScaledFloat, y: ScaledFloat) -> tuple[Array, Array, Array]:
    """Return two values with one excess, and that."""
    excess = jnp.maximum(x.excess, y.excess)
    return x.in_units_of(excess), y.in_units_of(excess), excess
