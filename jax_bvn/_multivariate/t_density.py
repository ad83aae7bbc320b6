"""The log density of Student's t in d dimensions: log f(0) - (ν + d)/2·log(1 + r²/ν).

Here r is the Mahalanobis distance. Since its square may overflow, it is kept as r² = unit²·square, where the
unit is the largest standardised coordinate, or 1.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_bvn._multivariate.box import Box, correlations
from jax_bvn._numerics.arrays import nan_unless, over_batch, row_sums
from jax_bvn._numerics.linalg import inverse_cholesky
from jax_bvn._student.density import log_peak
from jax_bvn._student.elementary import is_small, log1p_ratio


def _log_kernel(size: int, unit: Array, square: Array, inverse_df: Array) -> Array:
    """Return (ν + d)/2·log(1 + r²/ν), where r² = unit²·square may overflow."""
    # Where r²/ν is small, and at ν = ∞, use log1p(x)/x. Elsewhere take the unit out of the log.
    is_near = is_small((unit * inverse_df) * (unit * square)) | (inverse_df == 0)
    near = jnp.where(is_near, unit, 0)
    near_value = 0.5 * near * (near * square) * log1p_ratio((near * inverse_df) * square * near)
    far_inverse, far_square = jnp.where(is_near, 1, inverse_df), jnp.where(is_near, 1, square)
    far_value = (jnp.log(unit) + 0.5 * jnp.log(unit**-2 + far_square * far_inverse)) / far_inverse
    return (1 + size * inverse_df) * jnp.where(is_near, near_value, far_value)


@jax.jit
def log_density(box: Box) -> Array:
    """Return the log density at `box.upper`. It is NaN unless the matrix is positive definite."""
    mean, inverse_df = box.mean, box.inverse_df
    assert mean is not None
    assert inverse_df is not None
    corr, scale, is_constant = correlations(box.cov)
    inverse_factor, size = over_batch(inverse_cholesky, corr.ndim - 2)(corr), corr.shape[-1]
    log_scales = jnp.log(nan_unless(~is_constant, jnp.diagonal(inverse_factor, axis1=-2, axis2=-1) / scale))

    is_infinite = jnp.isinf((box.upper - mean) / scale)
    deviation = jnp.where(is_infinite, 0, box.upper - mean)
    unit = lax.stop_gradient(abs(deviation / scale).max(axis=-1, keepdims=True, initial=1))
    square = row_sums(row_sums(inverse_factor * (deviation / unit / scale)[..., None, :]) ** 2)
    value = (
        log_peak(size, inverse_df)
        + row_sums(log_scales)
        - _log_kernel(size, unit[..., 0], square, inverse_df)
    )
    return jnp.where(is_infinite.any(axis=-1) & ~jnp.isnan(value), -jnp.inf, value)
