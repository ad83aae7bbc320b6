"""A normal vector given those of its variables that were observed exactly."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_bvn._bivariate.geometry import nan_unless
from jax_bvn._multivariate.regression import Layout, regression
from jax_bvn._multivariate.scaling import RawBox, correlations
from jax_bvn._numerics.fusion import stored
from jax_bvn._univariate.normal import huge, log_pdf


class Conditioned(NamedTuple):
    """The log density of the exact variables in two parts, and the box of the others given them.

    Each part is the sum of its last axis.
    """

    log_margins: Array
    log_copula: Array
    box: RawBox
    whitened: Array  # The exact scores made independent.
    log_determinant: Array  # Of the map that does so.

    def is_possible(self) -> Array:
        return jnp.isfinite(self.log_margins + self.log_copula).all(axis=-1, keepdims=True)


def far_score(like: Array) -> float:
    """Return what stands for an infinite score. Over a small deviation it is still less than `huge`."""
    return 1e-3 * huge(like)


def conditioned(box: RawBox, layout: Layout) -> Conditioned:
    """Condition on the exact variables, which are at their upper limits. NaN if they have no density.

    An infinite one is taken far out, which leaves the copula finite.
    """
    corr, scale, is_constant = correlations(box.cov)
    exact = layout.exact
    gap = jnp.where(exact, box.upper - box.mean, 0)
    is_infinite = abs(gap) > huge(gap) * scale
    z = jnp.where(is_infinite, jnp.sign(gap) * far_score(gap), gap) / jnp.where(is_infinite, 1, scale)
    excess, log_determinant, centre, cov = regression(corr, z, layout, ~is_infinite.any())
    log_scale = stored(nan_unless(~is_constant, jnp.log(scale)))
    margins = jnp.where(exact, jnp.where(is_infinite, -jnp.inf, log_pdf(z)) - log_scale, 0)
    copula = log_determinant[..., None] / z.shape[-1] - excess * (z + 0.5 * excess)

    is_filler = layout.of_kept(exact)
    scale = jnp.where(is_filler, 1, layout.of_kept(jnp.where(is_constant, 0, scale)))
    lower = jax.tree.map(lambda end: jnp.where(is_filler, -jnp.inf, layout.of_kept(end)), box.lower)
    upper = jnp.where(is_filler, jnp.inf, layout.of_kept(box.upper))
    cov *= scale[..., :, None] * scale[..., None, :]
    rest = RawBox(lower, upper, layout.of_kept(box.mean) + scale * centre, cov)
    return Conditioned(margins, copula, jax.tree.map(stored, rest), z + excess, log_determinant)
