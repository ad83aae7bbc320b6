"""log P(a < X ≤ b) under Student's t, accurate when the interval is far out or thin.

The interval is reflected, if need be, so that its middle is not above 0 and F(a) is not close to 1. Then

    log P = log F(b) + log1p(-F(a)/F(b)).

For a thin interval that would cancel, so the density is integrated across it by Gauss-Legendre quadrature.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_bvn._numerics.arrays import select, stacked
from jax_bvn._numerics.gauss import gauss_legendre
from jax_bvn._numerics.xla_workarounds import materialise
from jax_bvn._student.density import log_pdf
from jax_bvn._student.elementary import exp, log, log1p
from jax_bvn._student.geometry import over_hypot
from jax_bvn._student.scaled_float import ScaledFloat, on_common_scale
from jax_bvn._student.tail import logcdf

# An interval is thin if it spans less than this fraction of the length over which the density changes.
_THIN = 0.1
# Gauss nodes across a thin interval.
_NODES = {"float32": 3, "float64": 5}


@jax.jit
def log_interval(
    lower: ScaledFloat, upper: ScaledFloat, inverse_df: Array, width: Array | None = None
) -> Array:
    """Return log P(lower < X ≤ upper). It is -inf, with gradient 0, if the interval is empty.

    A caller that knows upper - lower more accurately than the rounded limits give it can pass that as
    `width`, at the larger of their log scales.
    """
    start, end, log_scale = on_common_scale(lower, upper)
    is_finite = jnp.isfinite(start) & jnp.isfinite(end)
    is_reflected, is_empty = start > -end, start >= end
    start, end = jnp.where(is_finite, start, 0), jnp.where(is_finite, end, 0)
    width = end - start if width is None else width
    is_empty = jnp.where(is_finite, width <= 0, is_empty)

    lower, upper = select(is_reflected, (upper.times(-1), lower.times(-1)), (lower, upper))
    # The limits are stacked on a new first axis, so that one kernel serves both. XLA workaround (jaxlib 0.10
    # to 0.12): without the barrier, XLA would copy that kernel into a scalar loop.
    logs = lax.optimization_barrier(logcdf(stacked(lower, upper), inverse_df[None]))
    log_lower, log_upper = jnp.unstack(logs)

    middle, constant_inverse_df = lax.stop_gradient((0.5 * start + 0.5 * end, inverse_df))
    xc, c = over_hypot(middle, constant_inverse_df)
    relative_width = width * c * (1 + jnp.sqrt(constant_inverse_df) + abs(xc))
    is_thin = is_finite & ~is_empty & (c > 0) & (relative_width < _THIN)

    subtracts = ~is_thin & ~is_empty & (log_lower > -jnp.inf) & (log_lower < log_upper)
    log_ratio = jnp.where(subtracts, log_lower - log_upper, -1)
    by_difference = log_upper + jnp.where(subtracts, log1p(-exp(log_ratio)), 0)

    def log_density(x: Array) -> Array:
        return log_pdf(ScaledFloat(x, jnp.where(is_thin, log_scale, 0)[None]), inverse_df[None])

    by_quadrature = log_thin_integral(
        log_density, jnp.where(is_thin, start, 0), jnp.where(is_thin, width, 1), _NODES[start.dtype.name]
    )
    return materialise(jnp.where(is_empty, -jnp.inf, jnp.where(is_thin, by_quadrature, by_difference)))


def log_thin_integral(
    log_integrand: Callable[[Array], Array], start: Array, width: Array, node_count: int
) -> Array:
    """Return the log of the integral over (start, start + width) of a function that varies little there.

    `log_integrand` gets the Gauss nodes on a new first axis.
    """
    nodes, weights = gauss_legendre(node_count, start.dtype, start.ndim)
    logs = log_integrand(materialise(start[None] + (0.5 + 0.5 * nodes) * width[None]))
    is_zero = logs[0] == -jnp.inf
    logs = jnp.where(is_zero[None], 0, logs)
    # The terms are of one size, so they can be taken relative to the first. The cap prevents an overflow
    # where they are not: if the logs are so huge that they differ by rounding, or if the result goes unused.
    ratios = exp(jnp.minimum(logs - logs[:1], 20))
    total = sum(jnp.unstack(materialise(0.5 * weights * ratios)))
    return jnp.where(is_zero, -jnp.inf, logs[0] + log(width * total))
