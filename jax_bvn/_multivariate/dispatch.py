"""Which method computes the mass of a box.

    d      law      side      first method, for all rows   fallback, and the rows that need it
    -----  -------  --------  ---------------------------  --------------------------------------------------
    1, 2   normal   inside    `_univariate`, `_bivariate`
    1, 2   t        inside    `_student`
    3      normal   inside    `plackett`                   not certified: `trivariate`, by its exits if all
                                                           limits are beyond `_SLICED_EXITS_FROM`
    4      normal   inside    `plackett`                   not certified: `hard_rows`
    1-4    normal   outside   the above, for each exit     if a limit is within `_EXITS_FROM`: 1 - inside
    1, 2   t        outside   the same
    5-200  normal   either    `tilted`                     a hard row: `hard_rows`
    3-200  t        either    `tilted`, with `t_scale`     the same
    3-200  normal   inside    `ghk`, if it is asked for

A quantile needs the inside with all the digits of 1 - P. That takes the methods of the outside.

A row is *hard* if it is steeper than `_STEEPEST`, is not positive definite, has no tilt, or has P over
`_TILTED_UP_TO`.

A row is *certified* if `plackett`'s estimate of its error is within tolerance. *Exits* are defined in
`complement`, and *steepness* in `qmc`. `hard_rows` samples the inside, and turns to the exits if P is over
`_HARD_UP_TO`. It also gives the Hessians of rows that are steeper than `_STEEPEST_FOR_HESSIAN`, unless the
lattice has the smooth map.

A call is a few passes over its rows: standardise, the first method, the fallback, the edge cases. Under `jit`
they make one program. Outside it each is compiled separately, and a fallback only once a row needs it.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jax_bvn._student.boxes as student
from jax_bvn._bivariate.cdf import cdf
from jax_bvn._bivariate.logcdf import logcdf
from jax_bvn._bivariate.rectangle.probability import log_rectangle, rectangle
from jax_bvn._multivariate import complement
from jax_bvn._multivariate.arguments import batch_shape
from jax_bvn._multivariate.box import Box
from jax_bvn._multivariate.options import HARD_ROW_POINTS, AccurateSide, Options, default_points
from jax_bvn._multivariate.qmc import ghk, hard_rows, lattice, t_scale, tilted
from jax_bvn._multivariate.quadrature import plackett, trivariate
from jax_bvn._numerics.arrays import elementwise, nan_unless
from jax_bvn._numerics.eager import by_rows, namespace
from jax_bvn._numerics.linalg import slack
from jax_bvn._univariate.interval import log_interval
from jax_bvn._univariate.normal import huge

# Up to this dimension there are closed forms, which are cheap enough to be a single pass.
MOST_IN_ONE_PASS = 2
# Up to this dimension the normal's mass outside is a batch of exits. The t's is while it has closed forms.
_MOST_BY_ALL_EXITS = 4
# With a limit nearer to the mean than this, 1 - P is over 0.15, and needs no exits.
_EXITS_FROM = 1
# With all limits further out than this, a quadrature of the inside leaves few digits of 1 - P.
_SLICED_EXITS_FROM = {"float32": 3, "float64": 5}
# The greatest steepness at which the default points of `tilted` suffice: for the value, and for the Hessian.
_STEEPEST, _STEEPEST_FOR_HESSIAN = 2.5, 1.2
# Above these masses, sampling the inside leaves too large a relative error in 1 - P. If the inside is asked
# for, that matters only once its log is about P - 1. If the outside is, it matters much sooner. The estimate
# jumps there, which would slow the search for a quantile, so that switches at a mass that nobody asks for.
_TILTED_UP_TO = {"inside": 0.97, "outside": 0.5, "both": 0.5137}
_HARD_UP_TO = {"inside": 0.85, "outside": 0.5, "both": 0.5137}

# The bivariate kernels, made to broadcast their arguments.
_cdf, _logcdf = elementwise(cdf), elementwise(logcdf)
_rectangle, _log_rectangle = elementwise(rectangle), elementwise(log_rectangle)


class LogMasses(NamedTuple):
    """Logs of masses, with one estimate for each shift of the lattice."""

    logs: Array  # (..., shifts), or (..., 1) in a dimension where nothing is sampled.
    is_exact: Array  # (...): whether the row was computed without sampling.


def mass(is_log: bool, options: Options, box: Box, key: Array | None) -> Array:
    """Return the mass of each box, or its log."""
    if box.size <= MOST_IN_ONE_PASS:
        return by_rows(partial(_mass_in_one_pass, is_log, options.side), box.rank, box)
    log_mass = log_masses(options, box, key, 1).logs[..., 0]
    return log_mass if is_log else namespace(log_mass).exp(log_mass)


def log_mass_with_error(
    is_pooled: bool, options: Options, box: Box, key: Array | None
) -> tuple[Array, Array]:
    """Return the log from the first shift of the lattice, or the mean over all, and its standard error."""
    estimates = log_masses(options, box, key, lattice.REPLICATES)
    return by_rows(partial(lattice.with_error, is_pooled), box.rank, *estimates)


def log_masses(options: Options, box: Box, key: Array | None, shift_count: int) -> LogMasses:
    """Return the logs of the masses, on `shift_count` shifts where they are sampled."""
    is_normal = box.inverse_df is None
    if options.side != "inside" and box.size <= (_MOST_BY_ALL_EXITS if is_normal else MOST_IN_ONE_PASS):
        exits, is_close = by_rows(_all_exits, box.rank, box)
        exit_masses = log_masses(options._replace(side="inside"), exits, key, shift_count)
        return by_rows(partial(_sum_of_exits, options.is_outside), box.rank, exit_masses, is_close)
    if box.size == 2 or (box.size == 1 and not is_normal):
        return _exact(mass(True, options, box, key))
    box, edges = by_rows(_without_edges, box.rank, box)
    estimates = _by_dimension(options, box, key, shift_count)
    return by_rows(partial(_with_edges, options.is_outside), box.rank, estimates, edges)


def _by_dimension(options: Options, box: Box, key: Array | None, shift_count: int) -> LogMasses:
    """Apply the module's table to standardised boxes that are not empty, and whose limits are finite."""
    is_normal = box.inverse_df is None
    nowhere: Any = np.zeros((1,) * box.rank, bool)
    if box.size == 1:
        return _exact(by_rows(_log_interval, box.rank, box))
    if options.is_ghk:
        assert key is not None
        assert options.points is not None
        shifts = lattice.shifts_by_row(key, batch_shape(box), shift_count, box.size, box.upper.dtype)
        return LogMasses(ghk.simulate(options.points, box, shifts), nowhere)
    if box.size == 3 and is_normal:
        return _exact(trivariate.log_mass(_SLICED_EXITS_FROM[box.upper.dtype.name], box))

    axes = box.size + (not is_normal)  # Of the lattice. The t needs one for its scale.
    shifts = lattice.random_shifts(key, shift_count, axes, box.upper.dtype)
    points = options.points or default_points(axes)
    tilted_settings = tilted.TiltedSettings(
        points, options.is_outside, _TILTED_UP_TO[options.side], _STEEPEST, _STEEPEST_FOR_HESSIAN
    )
    fallback_settings = hard_rows.HardRowSettings(
        options.points or HARD_ROW_POINTS, options.is_outside, _HARD_UP_TO[options.side]
    )
    # Plackett's identity does not pay at d = 5. On orthants it is 6 times as fast as the lattice and good to
    # 1e-12, but it doubles the time to compile, and is 5 times slower on other boxes.
    if box.size == 4 and is_normal:
        value, is_exact = plackett.log_mass(box)
        # Most uncertified rows are only far out or thin, and need no more points than `tilted` would take.
        fallback_settings = fallback_settings._replace(if_ordinary=tilted_settings)
        route = tilted.Route(is_hard=~is_exact, needs_hessian=~is_exact, is_close=nowhere)
        resampled = hard_rows.resample(fallback_settings, box, route, t_scale.UnitScale(), shifts)
        logs = namespace(value, resampled).where(is_exact[..., None], value[..., None], resampled)
        return LogMasses(logs, is_exact)
    logs, route, scale = tilted.sample_all_rows(tilted_settings, box, shifts)
    # Each sampler gives 0 for the rows that it leaves to the other.
    return LogMasses(logs + hard_rows.resample(fallback_settings, box, route, scale, shifts), nowhere)


def _exact(log_mass: Array) -> LogMasses:
    return LogMasses(log_mass[..., None], np.ones((1,) * log_mass.ndim, bool))  # type: ignore[arg-type]


# The cheap passes.


@partial(jax.jit, static_argnums=(0, 1))
def _mass_in_one_pass(is_log: bool, side: AccurateSide, box: Box) -> Array:
    """Return the mass or its log in one or two dimensions."""
    box = box.standardised()
    if side != "inside" or (box.size == 1 and box.inverse_df is None):
        log_mass = log_masses(Options(side=side), box, None, 1).logs[..., 0]
    elif box.inverse_df is not None:
        rho = _correlation(box.cov) if box.size == 2 else None
        log_mass = student.log_mass(box.lower, box.upper, rho, box.inverse_df)
    else:
        x, y, rho = box.upper[..., 0], box.upper[..., 1], _correlation(box.cov)
        if box.lower is None:
            return (_logcdf if is_log else _cdf)(x, y, rho)
        return (_log_rectangle if is_log else _rectangle)(box.lower[..., 0], x, box.lower[..., 1], y, rho)
    return log_mass if is_log else jnp.exp(log_mass)


def _correlation(corr: Array) -> Array:
    """Return the correlation of a pair. That of a singular matrix may have rounded to either side of ±1."""
    rho = corr[..., 0, 1]
    is_line = (abs(rho) >= 1 - 2 * float(jnp.finfo(rho.dtype).eps)) & (abs(rho) <= 1 + slack(rho, 2))
    return jnp.where(is_line, jnp.sign(rho), rho)


@jax.jit
def _log_interval(box: Box) -> Array:
    lower = jnp.full_like(box.upper, -jnp.inf) if box.lower is None else box.lower
    return log_interval(lower, box.upper)[..., 0]


@jax.jit
def _all_exits(box: Box) -> tuple[Box, Array]:
    return complement.all_exits(_EXITS_FROM, box.standardised())


@partial(jax.jit, static_argnums=0)
def _sum_of_exits(is_outside: bool, exit_masses: LogMasses, is_close: Array) -> LogMasses:
    logs = complement.sum_of_exits(is_outside, exit_masses.logs, is_close)
    return LogMasses(logs, exit_masses.is_exact.all(axis=-1))


class _Edges(NamedTuple):
    """What `_with_edges` needs to restore the edge cases that `_without_edges` took out."""

    is_empty: Array  # (..., 1)
    total: Array  # (..., 1): the sum of all arguments, which passes a NaN on to every derivative.


@jax.jit
def _without_edges(box: Box) -> tuple[Box, _Edges]:
    """Standardise, make the limits finite, and put a harmless box in the place of an empty one."""
    box = box.standardised()
    limits, infinite = box[:2], huge(box.upper)
    if box.inverse_df is not None:
        limits, infinite = t_scale.with_infinities(limits, box.inverse_df), t_scale.farthest(box.upper)
    lower, upper = jax.tree.map(lambda limit: jnp.clip(limit, -infinite, infinite), limits)
    is_empty = (upper <= (-infinite if lower is None else lower)).any(axis=-1, keepdims=True)
    total = sum(jax.tree.leaves((lower, upper)), box.cov.sum(axis=-1)).sum(axis=-1, keepdims=True)
    total = total if box.inverse_df is None else total + box.inverse_df[..., None]
    lower, upper = None if lower is None else jnp.where(is_empty, -1, lower), jnp.where(is_empty, 1, upper)
    return box._replace(lower=lower, upper=upper), _Edges(is_empty, total)


@partial(jax.jit, static_argnums=0)
def _with_edges(is_outside: bool, estimates: LogMasses, edges: _Edges) -> LogMasses:
    """Give empty boxes their exact result, and NaN to rows with a NaN in any argument."""
    logs = estimates.logs - lax.stop_gradient(jnp.maximum(estimates.logs, 0))  # Rounding may pass 1.
    # This is 0, or NaN with a NaN gradient in every argument.
    zero_or_nan = (
        nan_unless(~jnp.isnan(edges.total + logs[..., :1]), jnp.zeros_like(edges.total)) * edges.total
    )
    logs = jnp.where(edges.is_empty, 0 if is_outside else -jnp.inf, logs) + zero_or_nan
    return LogMasses(logs, estimates.is_exact | edges.is_empty[..., 0])
