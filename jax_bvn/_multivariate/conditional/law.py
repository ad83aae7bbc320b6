"""One truncated normal vector in standard units, and the way back to the caller's."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_bvn._multivariate.box import RawBox, correlations
from jax_bvn._multivariate.qmc import near_singular
from jax_bvn._multivariate.qmc.truncated_normal import Interval
from jax_bvn._numerics import linalg
from jax_bvn._numerics.arrays import nan_unless
from jax_bvn._univariate.normal import bounded, huge


class Law(NamedTuple):
    """If the box is empty, or anything in it is invalid, a harmless one stands in."""

    limits: Interval
    corr: Array
    root: Array
    is_valid: Array
    box: RawBox
    scale: Array  # 0 for a constant.

    @classmethod
    def of(cls, box: RawBox) -> "Law":
        below = jnp.full_like(box.upper, -jnp.inf) if box.lower is None else box.lower
        box = box._replace(lower=below)
        *ends, corr = box.standard()
        lower, upper = jax.tree.map(bounded, ends)
        _, scale, is_constant = correlations(box.cov)
        is_closed = jnp.maximum(abs(lower), abs(upper)) < huge(upper)
        width = jnp.where(is_closed, jnp.where(is_closed, box.upper - below, 0) / scale, upper - lower)

        root, is_definite = linalg.root(lax.stop_gradient(corr))
        is_valid = is_definite & (width > 0).all()
        limits = Interval(lower, upper, width).or_everything(is_valid)
        corr, root = (jnp.where(is_valid, own, jnp.eye(len(corr), dtype=corr.dtype)) for own in (corr, root))
        return cls(limits, corr, root, is_valid, box, jnp.where(is_constant, 0, scale))

    def plan(self, steep: Array) -> near_singular.Plan:
        return near_singular.plan(
            lax.stop_gradient(self.limits), self.root, jnp.ones_like(self.is_valid), steep
        )

    def unscaled(self, points: Array) -> Array:
        """Return points, which have the variables on their last axis, in the caller's units."""
        lower, upper, mean, scale = (
            lax.expand_dims(own, range(points.ndim - 1))
            for own in (*jax.tree.leaves(self.box[:3]), self.scale)
        )
        x = mean + scale * points
        fixed, lower, upper = lax.stop_gradient((x, lower, upper))
        # Rounding may leave the box.
        inside = jnp.minimum(jnp.maximum(fixed, jnp.nextafter(lower, upper)), upper)
        return nan_unless(self.is_valid, inside + (x - fixed))
