"""A box in three dimensions, cut into rectangles X₁ = t."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_bvn._bivariate.cdf import logcdf
from jax_bvn._bivariate.geometry import conditional, inverse_spread
from jax_bvn._multivariate.variables import Variables
from jax_bvn._numerics.elementary import log
from jax_bvn._numerics.fusion import stored
from jax_bvn._rectangle.box import Box
from jax_bvn._rectangle.rules import log_rectangle
from jax_bvn._univariate.normal import huge, log_pdf


class Slices(NamedTuple):
    """For each variable along the first axis, its limits and the correlation of the other two."""

    lower: Array | None
    upper: Array
    rho: Array

    @classmethod
    def of(cls, box: Variables) -> "Slices":
        *lower, upper = jnp.unstack(box.ends)
        return cls(lower[0] if lower else None, upper, box.rho[::-1])

    def rolled(self, first: int) -> "Slices":
        """Return the same boxes with variable `first` in front."""
        return jax.tree.map(lambda part: jnp.roll(part, -first, axis=0), self)

    def ends(self) -> list[Array]:
        return [self.upper] if self.lower is None else [self.lower, self.upper]

    def limits(self, axis: int) -> tuple[Array, Array]:
        upper = self.upper[axis]
        return jnp.full_like(upper, -huge(upper)) if self.lower is None else self.lower[axis], upper

    def leading_rho(self) -> Array:
        """Return the correlations of X₂ and of X₃ with X₁."""
        return self.rho[:0:-1]

    def partial_rho(self) -> Array:
        """Return the correlation within a slice."""
        second, third = self.leading_rho()
        return jnp.clip(conditional(second, self.rho[0], third) * inverse_spread(second), -1, 1)

    def at(self, t: Array) -> Box:
        """Return the slices at each t along the first axis, standardised."""
        rho = self.leading_rho()[:, None]
        limits = (conditional(t, end[None], rho[i]) for i in (0, 1) for end in self.limits(i + 1))
        return Box._make([*limits, self.partial_rho()[None]])

    def log_density(self, t: Array) -> Array:
        """Return the log of φ(t) times the mass of the slice."""
        box = self.at(t)
        if self.lower is None:
            return log_pdf(t) + logcdf(box.x_upper, box.y_upper, box.rho)
        x_width, y_width = ((self.upper - self.lower)[1:] * inverse_spread(self.leading_rho()))[:, None]
        *x_limits, x_ratio = _mended(box.x_lower, box.x_upper, x_width)
        *y_limits, y_ratio = _mended(box.y_lower, box.y_upper, y_width)
        return log_pdf(t) + log_rectangle(*x_limits, *y_limits, box.rho) + log(x_ratio * y_ratio)


def _mended(lower: Array, upper: Array, width: Array) -> tuple[Array, Array, Array]:
    """Return limits that rounding has not closed and, if they are close, the true width over theirs.

    Shifting a thin interval costs digits of its width, to which its mass is proportional.
    """
    lower = stored(lower)  # Every pass must read the same rounding of the limits.
    is_thin = width * (1 + abs(lower)) < 0.1
    least = lower + 2 * float(jnp.finfo(lower.dtype).eps) * abs(lower)
    upper = stored(jnp.where(is_thin, jnp.maximum(lower + width, least), upper))
    ratio = jnp.where(is_thin, width, 1) / jnp.where(is_thin, upper - lower, 1)
    return lower, upper, lax.stop_gradient(ratio)
