"""The log density of Student's t in d dimensions: log f(0) - (ν + d)/2·log(1 + r²/ν).

Here r is the Mahalanobis distance. It is kept as a unit and a multiple, since its square may overflow.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_bvn._multivariate.box import Box, correlations
from jax_bvn._numerics.arrays import nan_unless, over_batch, row_sums
from jax_bvn._numerics.linalg import inverse_cholesky
from jax_bvn._student.density import log_peak
from jax_bvn._student.elementary import is_small, log1p_ratio


def _fall(size: int, unit: Array, square: Array, inverse_df: Array) -> Array:
    """Return (ν + d)/2·log(1 + r²/ν), where r² = unit²·square may overflow."""
    is_near = is_small((unit * inverse_df) * (unit * square)) | (inverse_df == 0)
    near = jnp.where(is_near, unit, 0)
    of_near = 0.5 * near * (near * square) * log1p_ratio((near * inverse_df) * square * near)
    far_inverse, far_square = jnp.where(is_near, 1, inverse_df), jnp.where(is_near, 1, square)
    of_far = (jnp.log(unit) + 0.5 * jnp.log(unit**-2 + far_square * far_inverse)) / far_inverse
    return (1 + size * inverse_df) * jnp.where(is_near, of_near, of_far)


@jax.jit
def log_density(box: Box) -> Array:
    """Return it at the upper limits. It is NaN unless the matrix is positive definite."""
    mean, inverse_df = box.mean, box.inverse_df
    assert mean is not None
    assert inverse_df is not None
    corr, scale, is_constant = correlations(box.cov)
    inverse_root, size = over_batch(inverse_cholesky, corr.ndim - 2)(corr), corr.shape[-1]
    log_scales = jnp.log(nan_unless(~is_constant, jnp.diagonal(inverse_root, axis1=-2, axis2=-1) / scale))

    is_infinite = jnp.isinf((box.upper - mean) / scale)
    gap = jnp.where(is_infinite, 0, box.upper - mean)
    unit = lax.stop_gradient(abs(gap / scale).max(axis=-1, keepdims=True, initial=1))
    square = row_sums(row_sums(inverse_root * (gap / unit / scale)[..., None, :]) ** 2)
    value = log_peak(size, inverse_df) + row_sums(log_scales) - _fall(size, unit[..., 0], square, inverse_df)
    return jnp.where(is_infinite.any(axis=-1) & ~jnp.isnan(value), -jnp.inf, value)
