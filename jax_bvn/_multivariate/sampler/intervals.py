"""Limits that can be moved, scaled and intersected without losing the digits of their width."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_bvn._univariate.normal import huge


class Interval(NamedTuple):
    lower: Array
    upper: Array
    width: Array

    @classmethod
    def of(cls, lower: Array, upper: Array) -> "Interval":
        return cls(lower, upper, upper - lower)

    def is_limited(self) -> Array:
        return jnp.minimum(-self.lower, self.upper) < huge(self.upper)

    def taken(self, indices: Array) -> "Interval":
        return Interval._make(part[indices] for part in self)

    def moved(self, shift: Array) -> "Interval":
        return Interval(self.lower - shift, self.upper - shift, self.width)

    def scaled(self, scale: Array) -> "Interval":
        a, b = self.lower * scale, self.upper * scale
        return Interval(jnp.where(scale > 0, a, b), jnp.where(scale > 0, b, a), self.width * abs(scale))

    def within(self, other: "Interval") -> "Interval":
        """Return the intersection. Its width is negative if it is empty."""
        is_lower, is_upper = self.lower >= other.lower, self.upper <= other.upper
        lower, upper = (
            jnp.where(is_lower, self.lower, other.lower),
            jnp.where(is_upper, self.upper, other.upper),
        )
        whole = jnp.where(is_lower, self.width, other.width)
        return Interval(lower, upper, jnp.where(is_lower == is_upper, whole, upper - lower))

    def or_everything(self, condition: Array) -> "Interval":
        """Return this interval where the `condition` holds, and elsewhere the whole line."""
        far = huge(self.upper)
        return Interval._make(
            jnp.where(condition, *pair) for pair in zip(self, (-far, far, 2 * far), strict=True)
        )
