"""The mass of an interval under Student's t, accurate when it is far out or thin."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_bvn._numerics.arrays import select, stacked
from jax_bvn._numerics.xla_workarounds import materialise
from jax_bvn._student.density import log_pdf
from jax_bvn._student.elementary import exp, log, log1p
from jax_bvn._student.geometry import shrunk
from jax_bvn._student.limits import ScaledFloat, in_one_unit
from jax_bvn._student.tail import logcdf

# Gauss's nodes across an interval, and the most of the density's own scale that this may span.
_NODES, _THIN = {"float32": 3, "float64": 5}, 0.1


def log_integral(log_of: Callable[[Array], Array], start: Array, width: Array, count: int) -> Array:
    """Return the log of a thin integral by Gauss's rule. The nodes come on a new first axis."""
    rule = np.array(np.polynomial.legendre.leggauss(count))
    nodes, weights = (0.5 * rule).astype(start.dtype).reshape(2, count, *[1] * start.ndim)
    logs = log_of(materialise(start[None] + (0.5 + nodes) * width[None]))
    is_void = logs[0] == -jnp.inf
    logs = jnp.where(is_void[None], 0, logs)
    # The terms are alike, unless all is rounding or goes unused.
    total = sum(jnp.unstack(materialise(weights * exp(jnp.minimum(logs - logs[:1], 20)))))
    return jnp.where(is_void, -jnp.inf, logs[0] + log(width * total))


@jax.jit
def log_interval(
    lower: ScaledFloat, upper: ScaledFloat, inverse_df: Array, width: Array | None = None
) -> Array:
    """Return log P(lower < X ≤ upper). It is -inf, with gradient 0, if that is empty.

    A `width` repeats upper - lower with all its digits, in the unit of the larger limit.
    """
    start, end, excess = in_one_unit(lower, upper)
    is_finite = jnp.isfinite(start) & jnp.isfinite(end)
    is_mirrored, is_empty = start > -end, start >= end
    start, end = jnp.where(is_finite, start, 0), jnp.where(is_finite, end, 0)
    width = end - start if width is None else width
    is_empty = jnp.where(is_finite, width <= 0, is_empty)

    lower, upper = select(is_mirrored, (upper.times(-1), lower.times(-1)), (lower, upper))
    # One kernel serves both limits. Without the barrier, XLA would copy it into a scalar loop.
    bottom, top = jnp.unstack(lax.optimization_barrier(logcdf(stacked(lower, upper), inverse_df[None])))
    middle, fixed = lax.stop_gradient((0.5 * start + 0.5 * end, inverse_df))
    unit, shrink = shrunk(middle, fixed)
    span = width * shrink * (1 + jnp.sqrt(fixed) + abs(unit))
    is_thin = is_finite & ~is_empty & (shrink > 0) & (span < _THIN)
    has_bottom = ~is_thin & ~is_empty & (bottom > -jnp.inf) & (bottom < top)
    wide = top + jnp.where(has_bottom, log1p(-exp(jnp.where(has_bottom, bottom - top, -1))), 0)

    thin = log_integral(
        lambda x: log_pdf(ScaledFloat(x, jnp.where(is_thin, excess, 0)[None]), inverse_df[None]),
        jnp.where(is_thin, start, 0),
        jnp.where(is_thin, width, 1),
        _NODES[start.dtype.name],
    )
    return materialise(jnp.where(is_empty, -jnp.inf, jnp.where(is_thin, thin, wide)))
