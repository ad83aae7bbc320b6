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
from jax_bvn._student.density import log_decay_of_scaled_distance, log_peak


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
        - log_decay_of_scaled_distance(size, unit[..., 0], square, inverse_df)
    )
    return jnp.where(is_infinite.any(axis=-1) & ~jnp.isnan(value), -jnp.inf, value)
