"""The mass of a box in one or two dimensions under Student's t."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_bvn._bivariate.geometry import conditional_sd, is_valid
from jax_bvn._numerics.arrays import nan_unless, select, stacked, zeros_like_all
from jax_bvn._numerics.rules import first_order_only, undefined_derivatives
from jax_bvn._numerics.xla_workarounds import materialise
from jax_bvn._student.density import log_pdf
from jax_bvn._student.elementary import exp, log1p
from jax_bvn._student.geometry import conditional, shrunk, stretch
from jax_bvn._student.interval import log_integral, log_interval
from jax_bvn._student.limits import ScaledFloat, in_one_unit, raised
from jax_bvn._student.orthant import by_quadrature, is_lost, log_orthant
from jax_bvn._student.tail import logcdf

Side = tuple[ScaledFloat, ScaledFloat]  # The lower limit and the upper.
# A side is thin if it holds less than this share of the orthant around the box.
_THIN = 0.1
_NODES = {"float32": 4, "float64": 8}
_ROUGH_NODES = 4


def _turned(x: Side, y: Side, rho: Array, inverse_df: Array) -> tuple[Side, Side, Array]:
    """Mirror the box so that the orthant under its upper corner is the least of the four that hold it."""

    def turns(x: Side, y: Side, rho: Array) -> list[tuple[Side, Side, Array]]:
        xs, ys = ((side, (side[1].times(-1), side[0].times(-1))) for side in (x, y))
        return [(xs[i], ys[j], rho if i == j else -rho) for i in range(2) for j in range(2)]

    across, up, signed = stacked(*turns(*lax.stop_gradient((x, y, rho))))
    logs = materialise(
        by_quadrature(_ROUGH_NODES, across[1], up[1], signed, lax.stop_gradient(inverse_df)[None])
    )
    (best, *others), least = turns(x, y, rho), logs[0]
    for other, log in zip(others, jnp.unstack(logs[1:]), strict=True):
        best, least = select(log < least, (other, log), (best, least))
    return jax.tree.map(materialise, best)


def _is_smooth(x: Side, y: Side, rho: Array, inverse_df: Array) -> Array:
    """Tell whether the side x is short beside its distance from the poles of the integrand across it."""
    start, end, excess = in_one_unit(*x)
    middle, least = 0.5 * start + 0.5 * end, 6 * (end - start)
    ends = [jnp.where(own.value == 0, 0, own.value * jnp.exp(own.excess - excess)) for own in y]

    def is_clear(along: Array, across: Array, floor: Array) -> Array:
        return (jnp.maximum(abs(along), abs(across)) > least) | (floor > least * jnp.sqrt(inverse_df))

    misses_ridge = (rho * middle < ends[0]) | (rho * middle > ends[1])
    is_smooth = jnp.isfinite(least) & (misses_ridge | is_clear(middle, middle, jnp.ones_like(middle)))
    for own in ends:
        is_smooth &= jnp.isinf(own) | is_clear(
            middle - rho * own, conditional_sd(rho) * own, conditional_sd(rho)
        )
    return is_smooth


def _log_strip(x: Side, y: Side, rho: Array, inverse_df: Array) -> Array:
    """Integrate across a thin side x."""
    start, end, excess = in_one_unit(*x)
    (lower, upper), rho, inverse_df = jax.tree.map(lambda part: part[None], (y, rho, inverse_df))
    bottom, top, unit = in_one_unit(lower.tamed(), upper.tamed())

    def log_of(value: Array) -> Array:
        point = ScaledFloat(value, excess[None])
        scores = [conditional(point, own, rho, inverse_df) for own in (lower, upper)]
        is_finite = jnp.isfinite(scores[0]) & jnp.isfinite(scores[1])
        slope = stretch(shrunk(value, inverse_df)[1], rho, inverse_df)
        width = jnp.where(is_finite, top - bottom, 0) * slope
        width *= exp(jnp.where(is_finite, unit - point.excess, 0))
        return log_pdf(point, inverse_df) + log_interval(
            *map(ScaledFloat.of, scores), raised(inverse_df), width
        )

    return log_integral(log_of, start, end - start, _NODES[start.dtype.name])


@jax.jit
def _log_rectangle(x: Side, y: Side, rho: Array, inverse_df: Array) -> Array:
    """Take three orthants from the one around the box, unless a side is so thin that they would cancel."""
    is_empty = jnp.logical_or(*(jnp.greater_equal(*in_one_unit(*side)[:2]) for side in (x, y)))
    zeros = zeros_like_all(*jax.tree.leaves((x, y, rho, inverse_df)))
    harmless = ScaledFloat.of(zeros), ScaledFloat.of(zeros + 1)
    x, y = select(is_empty, (harmless, harmless), (x, y))
    x, y, rho = _turned(x, y, rho + zeros, inverse_df)
    across, up = stacked(*((across, up) for across in x[::-1] for up in y[::-1]))
    logs = log_orthant(across, up, rho[None], inverse_df[None])
    is_void = logs == -jnp.inf
    gaps = jnp.where(is_void, 0, logs) - jnp.where(is_void, 0, logs)[:1]
    shares = jnp.where(is_void | is_void[:1], 0, exp(jnp.where(gaps > 0, 0, gaps)))
    _, under, beside, beyond = jnp.unstack(shares)
    outside = under + beside - beyond

    fixed_x, fixed_y, *fixed = lax.stop_gradient((x, y, rho, inverse_df))
    share_x = jnp.where(_is_smooth(fixed_x, fixed_y, *fixed), beside, 0)
    share_y = jnp.where(_is_smooth(fixed_y, fixed_x, *fixed), under, 0)
    is_thin = jnp.maximum(share_x, share_y) > 1 - _THIN
    sides = select(is_thin, select(share_x >= share_y, (x, y), (y, x)), (harmless, harmless))
    x, y = jax.tree.map(materialise, sides)
    strip = _log_strip(x, y, rho, inverse_df)
    # Without a thin side, only rounding in huge logs can leave nothing.
    wide = logs[0] + log1p(-jnp.where(outside < 1, outside, 0))
    return jnp.where(is_empty, -jnp.inf, jnp.where(is_thin, strip, wide))


def finished(value: Array, limits: list[ScaledFloat], rho: Array, inverse_df: Array) -> Array:
    """Make a log NaN where an argument is invalid, and its derivatives NaN where rounding has taken them."""
    arguments = [*(own.value for own in limits), rho, inverse_df]
    is_good = is_valid(rho, *arguments)
    flag = nan_unless(is_good, jnp.zeros_like(value)) * sum(jnp.where(is_good, 0, own) for own in arguments)
    size = jnp.where(jnp.isfinite(value), abs(value), 0)
    # A second derivative is the difference of two terms that are up to min(size, ν) times as large.
    is_rough = is_lost(size * (size / (1 + size * inverse_df)))
    value = first_order_only(is_rough, value + flag, arguments)
    return undefined_derivatives(is_lost(size), value, arguments, elementwise=True)


def log_rectangle(x: Side, y: Side, rho: Array, inverse_df: Array) -> Array:
    return finished(_log_rectangle(x, y, rho, inverse_df), [*x, *y], rho, inverse_df)


def log_mass(lower: Array | None, upper: Array, rho: Array | None, inverse_df: Array) -> Array:
    """Return the log mass of standardised boxes, with the variables on the last axis. One has no `rho`."""
    tops = [ScaledFloat.with_room(own) for own in jnp.unstack(upper, axis=-1)]
    if lower is None:
        if rho is None:
            return logcdf(ScaledFloat.of(upper[..., 0]), inverse_df, is_sharp=True)
        return finished(log_orthant(tops[0], tops[1], rho, inverse_df), tops, rho, inverse_df)
    x, *y = zip(map(ScaledFloat.with_room, jnp.unstack(lower, axis=-1)), tops, strict=True)
    if rho is None:
        return finished(log_interval(*x, inverse_df), [*x], jnp.zeros_like(inverse_df), inverse_df)
    return log_rectangle(x, y[0], rho, inverse_df)
