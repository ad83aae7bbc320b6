"""Which method computes the mass of a box.

    d      law      side      every row                    the rows that this leaves
    -----  -------  --------  ---------------------------  --------------------------------------------------
    1, 2   normal   inside    `_univariate`, `_rectangle`
    1, 2   t        inside    `_student`
    3      normal   inside    `plackett`                   not certified: `trivariate`, by its exits if all
                                                           limits are beyond `_SLICED_EXITS_FROM`
    4      normal   inside    `plackett`                   not certified: `hard_rows`
    1-4    normal   outside   the above, for each exit     if a limit is within `_EXITS_FROM`: 1 - inside
    5-200  normal   either    `tilted`                     steeper than `_STEEPEST`, or P over
    3-200  t        inside    `tilted`, with `t_scale`     `_TILTED_UP_TO`: `hard_rows`
    3-200  normal   inside    `ghk`, if it is asked for

`hard_rows` samples the inside, and turns to the exits if P is over `_HARD_UP_TO`. It also gives the
Hessians of rows that are steeper than `_STEEPEST_FOR_HESSIAN`, unless the lattice has the smooth map.

A call is a few passes over its rows: standardise, the first method, the fallback, the edge cases. Under `jit`
they make one program. Outside it each is compiled on its own, and a fallback only once a row needs it.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jax_bvn._functions as bivariate
import jax_bvn._student.boxes as student
from jax_bvn._multivariate import complement
from jax_bvn._multivariate.arguments import batch_shape
from jax_bvn._multivariate.box import Box
from jax_bvn._multivariate.options import HARD_ROW_POINTS, Options, default_points
from jax_bvn._multivariate.qmc import ghk, hard_rows, lattice, t_scale, tilted
from jax_bvn._multivariate.quadrature import plackett, trivariate
from jax_bvn._numerics.arrays import nan_unless
from jax_bvn._numerics.eager import by_rows, namespace
from jax_bvn._numerics.linalg import slack
from jax_bvn._univariate.interval import log_interval
from jax_bvn._univariate.normal import huge

# Up to here there are closed forms, which are cheap enough to be a single pass.
MOST_IN_ONE_PASS = 2
# Up to here the outside is a batch of exits. With a limit nearer to the mean than this, 1 - P is over 0.15.
_MOST_BY_ALL_EXITS, _EXITS_FROM = 4, 1
# With all limits further out than this, a quadrature of the inside leaves few digits of 1 - P.
_SLICED_EXITS_FROM = {"float32": 3, "float64": 5}
# How many of its own deviations one variable may move the limits of a later one, for the default points.
_STEEPEST, _STEEPEST_FOR_HESSIAN = 2.5, 1.2
# Sampling the inside says too little about 1 - P if P is over this: for the sake of P, and of 1 - P.
_TILTED_UP_TO = {"inside": 0.97, "outside": 0.5}
_HARD_UP_TO = {"inside": 0.85, "outside": 0.5}


class Estimates(NamedTuple):
    logs: Array  # (..., shifts), or (..., 1) in a dimension where nothing is sampled.
    is_exact: Array  # (...)


def mass(is_log: bool, options: Options, box: Box, key: Array | None) -> Array:
    """Return the mass of each box, or its log."""
    if box.size <= MOST_IN_ONE_PASS:
        return by_rows(partial(_mass_in_one_pass, is_log, options.is_outside), box.rank, box)
    log_mass = _estimates(options, box, key, 1).logs[..., 0]
    return log_mass if is_log else namespace(log_mass).exp(log_mass)


def log_mass_with_error(
    is_pooled: bool, options: Options, box: Box, key: Array | None
) -> tuple[Array, Array]:
    """Return the log from the first shift of the lattice, or the mean over all, and its standard error."""
    estimates = _estimates(options, box, key, lattice.REPLICATES)
    return by_rows(partial(lattice.with_error, is_pooled), box.rank, *estimates)


def _estimates(options: Options, box: Box, key: Array | None, shift_count: int) -> Estimates:
    if options.is_outside and box.size <= _MOST_BY_ALL_EXITS:
        exits, is_close = by_rows(_all_exits, box.rank, box)
        of_exits = _estimates(options._replace(is_outside=False), exits, key, shift_count)
        return by_rows(_sum_of_exits, box.rank, of_exits, is_close)
    if box.size == 2:
        return _exact(mass(True, options, box, key))
    box, edges = by_rows(_without_edges, box.rank, box)
    estimates = _by_dimension(options, box, key, shift_count)
    return by_rows(partial(_with_edges, options.is_outside), box.rank, estimates, edges)


def _by_dimension(options: Options, box: Box, key: Array | None, shift_count: int) -> Estimates:
    """Return estimates for standardised boxes that are not empty, and whose limits are finite."""
    is_normal = box.inverse_df is None
    nowhere: Any = np.zeros((1,) * box.rank, bool)
    if box.size == 1:
        return _exact(by_rows(_log_interval, box.rank, box))
    if options.is_ghk:
        assert key is not None
        assert options.points is not None
        shifts = lattice.shifts_by_row(key, batch_shape(box), shift_count, box.size, box.upper.dtype)
        return Estimates(ghk.log_masses(options.points, box, shifts), nowhere)
    if box.size == 3 and is_normal:
        return _exact(trivariate.log_mass(_SLICED_EXITS_FROM[box.upper.dtype.name], box))

    side, axes = "outside" if options.is_outside else "inside", box.size + (not is_normal)
    shifts = lattice.random_shifts(key, shift_count, axes, box.upper.dtype)
    points = options.points or default_points(axes)
    first = tilted.Settings(points, options.is_outside, _TILTED_UP_TO[side], _STEEPEST, _STEEPEST_FOR_HESSIAN)
    second = hard_rows.Settings(options.points or HARD_ROW_POINTS, options.is_outside, _HARD_UP_TO[side])
    if box.size == 4 and is_normal:
        value, is_exact = plackett.log_mass(box)
        # Most of the other rows are only far out or thin, and need no more points than an ordinary one.
        second, route = second._replace(if_ordinary=first), tilted.Route(~is_exact, ~is_exact, nowhere)
        resampled = hard_rows.log_masses(second, box, route, t_scale.UnitScale(), shifts)
        logs = namespace(value, resampled).where(is_exact[..., None], value[..., None], resampled)
        return Estimates(logs, is_exact)
    logs, route, scale = tilted.log_masses(first, box, shifts)
    # Each sampler gives 0 for what it leaves to the other.
    return Estimates(logs + hard_rows.log_masses(second, box, route, scale, shifts), nowhere)


def _exact(log_mass: Array) -> Estimates:
    return Estimates(log_mass[..., None], np.ones((1,) * log_mass.ndim, bool))  # type: ignore[arg-type]


# The cheap passes.


@partial(jax.jit, static_argnums=(0, 1))
def _mass_in_one_pass(is_log: bool, is_outside: bool, box: Box) -> Array:
    box = box.standardised()
    if box.inverse_df is not None:
        rho = _correlation(box.cov) if box.size == 2 else None
        log_mass = student.log_mass(box.lower, box.upper, rho, box.inverse_df)
    elif box.size == 1 or is_outside:
        log_mass = _estimates(Options(is_outside=is_outside), box, None, 1).logs[..., 0]
    else:
        x, y, rho = box.upper[..., 0], box.upper[..., 1], _correlation(box.cov)
        if box.lower is None:
            return (bivariate.logcdf if is_log else bivariate.cdf)(x, y, rho)
        rectangle = bivariate.log_rectangle if is_log else bivariate.rectangle
        return rectangle(box.lower[..., 0], x, box.lower[..., 1], y, rho)
    return log_mass if is_log else jnp.exp(log_mass)


def _correlation(corr: Array) -> Array:
    """Return the correlation of a pair. That of a singular matrix may have rounded to either side of ±1."""
    rho = corr[..., 0, 1]
    is_line = (abs(rho) >= 1 - 2 * float(jnp.finfo(rho.dtype).eps)) & (abs(rho) <= 1 + slack(rho, 2))
    return jnp.where(is_line, jnp.sign(rho), rho)


@jax.jit
def _log_interval(box: Box) -> Array:
    return log_interval(jnp.full_like(box.upper, -jnp.inf) if box.lower is None else box.lower, box.upper)[
        ..., 0
    ]


@jax.jit
def _all_exits(box: Box) -> tuple[Box, Array]:
    return complement.all_exits(_EXITS_FROM, box.standardised())


@jax.jit
def _sum_of_exits(of_exits: Estimates, is_close: Array) -> Estimates:
    return Estimates(complement.sum_of_exits(of_exits.logs, is_close), of_exits.is_exact.all(axis=-1))


class _Edges(NamedTuple):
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
def _with_edges(is_outside: bool, estimates: Estimates, edges: _Edges) -> Estimates:
    logs = estimates.logs - lax.stop_gradient(jnp.maximum(estimates.logs, 0))  # Rounding may pass 1.
    # This is 0, or NaN with a NaN gradient in every argument.
    flag = nan_unless(~jnp.isnan(edges.total + logs[..., :1]), jnp.zeros_like(edges.total)) * edges.total
    logs = jnp.where(edges.is_empty, 0 if is_outside else -jnp.inf, logs) + flag
    return Estimates(logs, estimates.is_exact | edges.is_empty[..., 0])
