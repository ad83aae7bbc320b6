"""Batches of standardised boxes: the choice of a method, the edge cases, and the standard error."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_bvn._bivariate.geometry import nan_unless
from jax_bvn._multivariate import fast, sampling, trivariate
from jax_bvn._multivariate.variables import Variables
from jax_bvn._numerics.arrays import zeros_like_all
from jax_bvn._numerics.rules import undefined_slopes
from jax_bvn._univariate.interval import log_interval
from jax_bvn._univariate.normal import bounded, huge

# The spread of this many estimates is the standard error of the first.
REPLICATES = 16
# What the approximate quantile may add to the error of a sampled log.
_BIAS = 1e-7


def _default_points(size: int) -> int:
    return {4: 1024, 5: 2048}.get(size, 4096 * min(max(size, 10), 20) // 10)


def _shifts(key: Array | None, count: int, size: int, dtype: np.dtype) -> Array:
    """Return the first `count` of the replicates' random shifts."""
    shape = REPLICATES, size - 1
    if key is None:  # NumPy never changes this generator's stream.
        return jnp.asarray(np.random.RandomState(0).random_sample(shape)[:count], dtype)
    return jax.random.uniform(key, shape, dtype)[:count]


def _sampled(points: int, box: Variables, shifts: Array) -> Array:
    return sampling.log_masses(*box.arrays(), shifts, points)


def _by_dimension(
    lower: Array | None, upper: Array, corr: Array, points: int | None, key: Array | None, count: int
) -> tuple[Array, Array | bool]:
    size = upper.shape[-1]
    if size == 1:
        return log_interval(jnp.full_like(upper, -jnp.inf) if lower is None else lower, upper), True
    if size == 3:
        return trivariate.log_mass(Variables.of(lower, upper, corr))[..., None], True
    shifts, points = _shifts(key, count, size, upper.dtype), points or _default_points(size)
    if size == 4:
        return fast.or_else(partial(_sampled, points), Variables.of(lower, upper, corr), shifts, count)
    return sampling.log_masses(lower, upper, corr, shifts, points), False


def log_masses(
    lower: Array | None, upper: Array, corr: Array, points: int | None, key: Array | None, count: int
) -> tuple[Array, Array | bool]:
    """Return on a last axis up to `count` estimates of the log of each mass, and where none was sampled.

    The batch axes of the arguments must have one rank. Two dimensions have their own kernels.
    """
    zero = zeros_like_all(*jax.tree.leaves((lower, upper, corr[..., 0])))
    lower, upper = jax.tree.map(lambda end: bounded(end) + zero, (lower, upper))
    is_empty = (upper <= (-huge(upper) if lower is None else lower)).any(axis=-1, keepdims=True)
    harmless = None if lower is None else jnp.where(is_empty, -1, lower), jnp.where(is_empty, 1, upper)
    values, is_exact = _by_dimension(*harmless, corr + zero[..., None], points, key, count)
    values -= lax.stop_gradient(jnp.maximum(values, 0))  # Rounding may pass 1.

    # This is 0, or NaN with a NaN gradient in every argument.
    total = sum(jax.tree.leaves((lower, upper)), corr.sum(axis=-1)).sum(axis=-1, keepdims=True)
    flag = nan_unless(~jnp.isnan(total + values[..., :1]), jnp.zeros_like(total)) * total
    return jnp.where(is_empty, -jnp.inf, values) + flag, is_exact


def standard_error(estimates: Array, is_exact: Array | bool) -> Array:
    """Return the standard error of any one of the estimates on the last axis: 0 for an exact one.

    Its derivatives are NaN otherwise, since the spread depends on the tilt, which has none.
    """
    moving, estimates = estimates[..., 0], lax.stop_gradient(estimates)
    is_exact = jnp.isinf(estimates[..., 0]) | is_exact
    estimates = jnp.where(jnp.isinf(estimates), 0, estimates)
    floor = _BIAS + 4 * float(jnp.finfo(estimates.dtype).eps) * (1 + abs(estimates[..., 0]))
    deviations = estimates - estimates.mean(axis=-1, keepdims=True)
    error = jnp.sqrt((deviations**2).sum(axis=-1) / (REPLICATES - 1) + floor**2)
    return undefined_slopes(~is_exact, error * (~is_exact).astype(error.dtype), moving, elementwise=True)
