"""Sampled boxes: a first estimate of every row, and a second one of those for which that will not do."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jax_bvn._multivariate.qmc import tilted
from jax_bvn._multivariate.qmc.hard_rows import Box, Estimate, Task, needs_exits, resample
from jax_bvn._multivariate.qmc.t_scale import Peak, Student, find_peak
from jax_bvn._numerics.arrays import over_batch
from jax_bvn._numerics.logsumexp import log_rest
from jax_bvn._numerics.rows import each_row
from jax_bvn._numerics.rules import custom_jvp, undefined_one

SECOND_POINTS = 2**15


class Job(NamedTuple):
    points: int | None
    is_outside: bool


class _Given(NamedTuple):
    """What the second estimate needs besides the box."""

    wanted: Array
    known: Array
    peak: Peak | None
    shifts: Array


def default_points(size: int) -> int:
    return {4: 1024, 5: 2048}.get(size, 4096 * min(max(size, 10), 20) // 10)


@partial(custom_jvp, nondiff_argnums=(0,))
def _second(task: Task, box: Box, given: _Given) -> Estimate:
    """Return the values for each shift, and the slopes for the first."""

    def of_row(row: tuple[Box, Array, Peak | None], shifts: Array) -> Estimate:
        values, slopes = lax.map(partial(resample, task, *row), shifts)
        return Estimate(values, jax.tree.map(lambda slope: slope[0], slopes))

    def like(row: tuple[Box, Array, Peak | None], shifts: Array) -> Estimate:
        return Estimate(shifts[:, 0], {name: row[0][name] for name in task.moving})

    return each_row(of_row, like, given.wanted, (box, given.known, given.peak), given.shifts)


def _moving(change: Box) -> Box:
    return {name: part for name, part in change.items() if not isinstance(part, SymbolicZero)}


def _tangent(found: Estimate, change: Box) -> Array:
    rank = found.value.ndim - 1
    terms = ((slope * change[name]).sum(range(rank, slope.ndim)) for name, slope in found.slopes.items())
    return sum((term[..., None] for term in terms), jnp.zeros_like(found.value))


def _curvature_times(task: Task, box: Box, given: _Given, change: Box) -> Box:
    def of_row(row: tuple[Box, Array, Peak | None, Box], shift: Array) -> Box:
        box, known, peak, change = row

        def slopes(moved: Box) -> Any:
            return resample(task._replace(is_curved=True), box | moved, known, peak, shift).slopes

        return jax.jvp(slopes, ({name: box[name] for name in change},), (change,))[1]

    rows = box, given.known, given.peak, change
    return each_row(of_row, lambda row, _: row[-1], given.wanted, rows, given.shifts[0])


@partial(_second.defjvp, symbolic_zeros=True)
def _rule(task: Task, primals: tuple[Box, _Given], tangents: tuple[Box, Any]) -> tuple[Estimate, Estimate]:
    (box, given), change = primals, _moving(tangents[0])
    found = _second(task._replace(moving=tuple(sorted({*task.moving, *change}))), box, given)
    change = {name: change.get(name, jnp.zeros_like(box[name])) for name in found.slopes}
    own = Estimate(found.value, {name: found.slopes[name] for name in task.moving})
    if not task.moving:
        return own, Estimate(_tangent(found, change), {})

    # Posing as a solve tells JAX that the product with the Hessian is linear and its own transpose.
    times = partial(_curvature_times, task._replace(moving=tuple(change)), *lax.stop_gradient(primals))
    curved = lax.custom_linear_solve(lambda x: x, change, lambda _, b: times(b), symmetric=True)
    # No rule gives a third derivative.
    one = over_batch(undefined_one, given.wanted.ndim)(given.wanted, box)
    slopes = {
        name: curved[name] * jnp.expand_dims(one, range(one.ndim, box[name].ndim)) for name in task.moving
    }
    return own, Estimate(_tangent(found, change), slopes)


def log_masses(
    job: Job, lower: Array | None, upper: Array, corr: Array, shifts: Array, inverse_df: Array | None = None
) -> Array:
    """Return for each box an estimate from each row of `shifts`. Only the first has the right derivatives.

    With `inverse_df` the law is Student's t, and the shifts have one more column, for its scale.
    """
    student = peak = None
    if inverse_df is not None:
        peak = over_batch(find_peak, inverse_df.ndim)(*lax.stop_gradient((lower, upper, corr, inverse_df)))
        student = Student(inverse_df, peak)
    points = job.points or default_points(shifts.shape[-1])
    values, is_tame = tilted.log_masses(lower, upper, corr, student, shifts, points)
    known = jnp.where(is_tame, lax.stop_gradient(values[..., 0]), jnp.inf)
    wanted = needs_exits(job.is_outside, known)

    parts = {"upper": upper, "corr": corr, "lower": lower, "inverse_df": inverse_df}
    box = {name: part for name, part in parts.items() if part is not None}
    task = Task(job.points or SECOND_POINTS, job.is_outside)
    second = _second(task, box, _Given(wanted, known, peak, shifts)).value
    return jnp.where(wanted[..., None], second, log_rest(values) if job.is_outside else values)
