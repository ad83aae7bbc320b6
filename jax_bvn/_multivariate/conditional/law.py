"""One truncated normal vector in standard units, and the conversion back to the caller's units."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_bvn._multivariate.box import Box, correlations
from jax_bvn._multivariate.qmc import near_singular
from jax_bvn._multivariate.qmc.truncated_normal import Interval
from jax_bvn._numerics.arrays import nan_unless
from jax_bvn._numerics.linalg import pivoted_cholesky
from jax_bvn._univariate.normal import bounded, huge


class Units(NamedTuple):
    """The caller's limits, mean and standard deviations, each of shape (d,)."""

    lower: Array
    upper: Array
    mean: Array
    scale: Array  # 0 for a constant.
    is_valid: Array

    def of_points(self, points: Array) -> Array:
        """Convert standardised points, which have the variables on their last axis."""
        x = self.mean + self.scale * points
        fixed, lower, upper = lax.stop_gradient((x, self.lower, self.upper))
        # Rounding may put a point just outside the box. Clip its value, and keep its derivative.
        inside = jnp.minimum(jnp.maximum(fixed, jnp.nextafter(lower, upper)), upper)
        return nan_unless(self.is_valid, inside + (x - fixed))


class TruncatedLaw(NamedTuple):
    """One standardised truncated normal. If its box is empty or invalid, N(0, I) without limits stands in."""

    limits: Interval
    corr: Array
    factor: Array  # The pivoted Cholesky factor.
    units: Units

    @classmethod
    def of(cls, box: Box) -> "TruncatedLaw":
        below = jnp.full_like(box.upper, -jnp.inf) if box.lower is None else box.lower
        standard = box._replace(lower=below).standardised()
        (lower, upper), corr = jax.tree.map(bounded, standard[:2]), standard.cov
        _, scale, is_constant = correlations(box.cov)
        is_closed = jnp.maximum(abs(lower), abs(upper)) < huge(upper)
        # Take the width from the caller's limits, before standardising rounds them.
        width = jnp.where(is_closed, jnp.where(is_closed, box.upper - below, 0) / scale, upper - lower)

        factor, is_definite = pivoted_cholesky(lax.stop_gradient(corr))
        is_valid = is_definite & (width > 0).all()
        limits = Interval(lower, upper, width).or_everything(is_valid)
        corr, factor = (
            jnp.where(is_valid, part, jnp.eye(box.size, dtype=corr.dtype)) for part in (corr, factor)
        )
        units = Units._make([below, box.upper, box.mean, jnp.where(is_constant, 0, scale), is_valid])
        return cls(limits, corr, factor, units)

    def plan(self, steep: Array) -> near_singular.FoldingPlan:
        """Order and tilt the variables, and fold those that are steeper than `steep`."""
        return near_singular.plan(lax.stop_gradient(self.limits), self.factor, jnp.array(True), steep)
