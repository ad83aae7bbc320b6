"""A normal vector with its limits, and the same in standard units."""

from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_bvn._numerics.arrays import infinity, nan_unless
from jax_bvn._numerics.linalg import slack
from jax_bvn._univariate.scores import standardise

# How far the diagonal of a correlation matrix may be from 1.
_DIAGONAL_ERROR = 1e-3


def correlations(cov: Array) -> tuple[Array, Array, Array]:
    """Return the correlations, the deviations, and the variables that are constant, whose deviation is 1."""
    size = cov.shape[-1]
    variances = jnp.diagonal(cov, axis1=-2, axis2=-1)
    # XLA is slow to reduce a short axis.
    largest = reduce(jnp.maximum, jnp.unstack(variances, axis=-1)) if size <= 4 else variances.max(axis=-1)
    rounding = min(slack(cov, size), 1e6 * float(jnp.finfo(cov.dtype).eps)) * largest[..., None]
    is_constant = (variances <= 0) & (variances >= -rounding)
    scale = jnp.sqrt(jnp.where(is_constant, 1, variances))

    def pairs(values: Array) -> tuple[Array, Array]:
        return values[..., :, None], values[..., None, :]

    corr = cov / jnp.multiply(*pairs(scale))
    # A small variance may be real. A small covariance is rounding if it cannot be.
    has_constant = jnp.logical_or(*pairs(is_constant))
    is_absurd = has_constant | (abs(corr) > 1 + slack(cov, size))
    is_noise = is_absurd & (abs(cov) <= rounding[..., None]) & jnp.logical_or(*pairs(variances <= rounding))
    eye = jnp.eye(size, dtype=cov.dtype)[(None,) * (cov.ndim - 2)]
    return jnp.where(is_noise, eye, jnp.where(has_constant, 2, corr)), scale, is_constant


@partial(jax.jit, static_argnums=1)
def unit_or_nan(corr: Array, dtype: np.dtype) -> Array:
    """Return a correlation matrix with its diagonal rounded to 1, or NaN if that is no rounding."""
    corr = 0.5 * (corr.astype(dtype) + corr.mT.astype(dtype))
    is_unit = (abs(jnp.diagonal(corr, axis1=-2, axis2=-1) - 1) <= _DIAGONAL_ERROR).all(axis=-1)
    return correlations(nan_unless(is_unit[..., None, None], corr))[0]


class RawBox(NamedTuple):
    """The event lower < X ≤ upper, for a normal X. The batch axes of the parts have one rank."""

    lower: Array | None
    upper: Array
    mean: Array
    cov: Array

    def standard(self, far: float | None = None) -> tuple[Array | None, Array, Array]:
        """Return the standardised limits and the correlations.

        A constant becomes an independent variable with infinite limits. Limits beyond `far`, which
        by default suits the normal, have no derivatives.
        """
        corr, scale, is_constant = correlations(self.cov)

        def score(end: Array) -> Array:
            z = standardise(end, self.mean, scale, far=far)
            return jnp.where(is_constant & ~jnp.isnan(z), infinity(z >= 0, z), z)

        return jax.tree.map(score, self.lower), score(self.upper), corr


def handicap(values: Array) -> Array:
    """Add a little to each value on the last axis before they are ranked.

    An estimate jumps where the order changes. This moves the jumps off exact ties, which are common.
    """
    steps = (np.sqrt(np.arange(values.shape[-1])) / 1000).astype(values.dtype)
    return values + steps[(None,) * (values.ndim - 1)]
