"""A second estimate of one box, which is steep or singular, or whose mass is close to 1.

It is a loop over parts: the inside of the box, and then its exits if they are needed. Such a loop has no
reverse mode, so each part brings its own slopes.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_bvn._multivariate.complement import exit_count, exit_limits
from jax_bvn._multivariate.qmc.lattice import Lattice
from jax_bvn._multivariate.qmc.near_singular import STEEP, Folded, plan, walk
from jax_bvn._multivariate.qmc.t_scale import Peak, Radial, Student, as_normal, farthest, rough_peak
from jax_bvn._multivariate.qmc.truncated_normal import Interval
from jax_bvn._numerics.arrays import nan_unless, select
from jax_bvn._numerics.linalg import is_singular, root
from jax_bvn._numerics.logsumexp import log_rest, log_sum
from jax_bvn._univariate.normal import huge

Box = dict[str, Array]  # "upper", "corr", and perhaps "lower" and "inverse_df"
_BLOCK = 256
# A larger link leaves a singular box no second derivatives.
_ROUGH = 12
# The parts before the exits. The inside is taken unfolded if folding has lost a mass that cannot be 0.
_FOLDED, _UNFOLDED, _DONE = -2, -1, 1000


class Task(NamedTuple):
    points: int
    is_outside: bool
    moving: tuple[str, ...] = ()  # The parts of the box in which slopes are wanted.
    is_curved: bool = False  # Whether those will be differentiated again.


class Estimate(NamedTuple):
    """The log of a mass, and its slopes."""

    value: Array
    slopes: Any

    @classmethod
    def void(cls, zero: Array, like: Any) -> "Estimate":
        return cls(zero - jnp.inf, jax.tree.map(lambda part: jnp.zeros_like(part) + zero, like))

    def plus(self, other: "Estimate") -> "Estimate":
        is_first, is_void = self.value == -jnp.inf, other.value == -jnp.inf
        gap = jnp.where(is_first | is_void, 0, other.value - self.value)
        share = jnp.where(is_void, 0, jnp.where(is_first, 1, jax.nn.sigmoid(gap)))
        slopes = jax.tree.map(lambda a, b: a + share * (b - a), self.slopes, other.slopes)
        return Estimate(log_sum(jnp.stack([self.value, other.value])), slopes)


def needs_exits(is_outside: bool, log_mass: Array, is_tame: bool = True) -> Array:
    """Tell where sampling the inside says too little about 1 - P, for the sake of that or of P."""
    return log_mass > math.log(0.5 if is_outside else 0.97 if is_tame else 0.85)


def _far(box: Box) -> float:
    return (farthest if "inverse_df" in box else huge)(box["upper"])


def _lattices(task: Task, box: Box) -> tuple[Lattice, Lattice]:
    """Return one for the inside, and one for each exit. These share the points."""
    size, block = len(box["upper"]), min(_BLOCK, task.points)
    each = max(task.points // (size * (1 + ("lower" in box)) * block), 1) * block
    size += "inverse_df" in box
    return Lattice.of(size, task.points, block, has_kinks=True), Lattice.of(size, each, block, has_kinks=True)


def _over_blocks(
    lattices: tuple[Lattice, Lattice],
    is_inside: Array,
    shift: Array,
    of_points: Callable[..., Estimate],
    void: Estimate,
) -> Estimate:
    def add(number: Array, total: Estimate) -> Estimate:
        points = (own.points(own.block_at(number), shift) for own in lattices)
        return total.plus(of_points(*select(is_inside, *points)))

    count = select(is_inside, *(np.int32(len(own.blocks()[0])) for own in lattices))
    return lax.fori_loop(jnp.zeros_like(count), count, add, void)


def _part(task: Task, box: Box, peak: Peak | None, factor: Array, shift: Array, number: Array) -> Estimate:
    """Sample the inside, or an exit. That needs no tilt: no weight exceeds the mass beyond its one limit."""
    is_inside, far = number < 0, _far(box)

    def limits_of(box: Box) -> tuple[Array, Array, Array]:
        inside = box.get("lower"), box["upper"]
        outside, signs = exit_limits(*inside, number)
        lower, upper = select(is_inside, inside, jax.tree.map(lambda end: jnp.clip(end, -far, far), outside))
        return jnp.full_like(upper, -far) if lower is None else lower, upper, signs

    lower, upper, signs = limits_of(lax.stop_gradient(box))
    steep = jnp.where(number == _UNFOLDED, jnp.inf, STEEP).astype(factor.dtype)
    limits = Interval.of(lower, upper)
    if peak is not None:
        peak = select(is_inside, peak, rough_peak(lower, upper, lax.stop_gradient(box["inverse_df"])))
        limits = Interval(*as_normal(*peak.centred(limits)))
    own = plan(limits, factor * signs[:, None], is_inside, steep)
    is_pivot, tilt, coordinates = own.is_pivot[own.draws()], own.tilt()[own.draws()], own.coordinates()

    def folded_of(moved: Box) -> dict[str, Any]:
        corr = (box | moved)["corr"] * signs[:, None] * signs[None, :]
        limits, radial = Interval.of(*limits_of(box | moved)[:2]), None
        if peak is not None:
            radial = Radial.of(Student((box | moved)["inverse_df"], peak), limits[:2])
            limits = peak.centred(limits)
        return Folded.of(limits, own.root_of(corr), own)._asdict() | {"radial": radial}

    folded, pull_back = jax.vjp(folded_of, {name: box[name] for name in task.moving})
    # Slopes in the links cost as much as all the rest.
    is_moving = {"limits": task.moving, "links": "corr" in task.moving, "radial": "inverse_df" in task.moving}
    moving = {name: part for name, part in folded.items() if is_moving[name]}

    def log_weights(
        shares: Array, tilt: Array, limits: Interval, links: Array, radial: Radial | None
    ) -> Array:
        if radial is not None:
            limits, tilt, logs = radial.draw(limits, tilt, shares[0])
            return logs + log_weights(shares[1:], tilt, limits, links, None)
        return walk(Folded(limits, links), is_pivot, tilt, shares[coordinates], task.is_curved).log_weights

    def of_points(shares: Array, weights: Array) -> Estimate:
        def log_mass(moved: dict[str, Any]) -> Array:
            return log_sum(log_weights(shares, tilt, **(folded | moved)) + jnp.log(weights))

        return Estimate(*jax.value_and_grad(log_mass)(moving))

    # With one shift, the errors of the exits would add up.
    shift = (shift + jnp.maximum(number, 0).astype(shift.dtype) * jnp.roll(shift, 1)) % 1
    void = Estimate.void(jnp.zeros_like(tilt[0] + shift[0]), moving)
    value, slopes = _over_blocks(_lattices(task, box), is_inside, shift, of_points, void)
    if task.is_curved:  # So few points meet the edge of a steep limit that its curvature would be noise.
        is_resolved = ~is_singular(factor) | (Folded(folded["limits"], folded["links"]).steepest() < _ROUGH)
        slopes = jax.tree.map(partial(nan_unless, is_resolved), slopes)
    return Estimate(value, *pull_back(jax.tree.map(jnp.zeros_like, folded) | slopes))


def resample(task: Task, box: Box, known: Array, peak: Peak | None, shift: Array) -> Estimate:
    """Return the log of the mass inside or outside. That of the inside is `known`, unless it is inf."""
    factor, is_valid = root(lax.stop_gradient(box["corr"]))
    exits = exit_count(box.get("lower"), box["upper"], _far(box))
    void = Estimate.void(jnp.zeros_like(known + shift[0]), {name: box[name] for name in task.moving})

    def advance(state: tuple[Array, Estimate]) -> tuple[Array, Estimate]:
        number, total = state
        total = total.plus(_part(task, box, peak, factor, shift, number))
        is_lost = (number == _FOLDED) & (total.value == -jnp.inf) & ~is_singular(factor)
        is_close = (number < 0) & needs_exits(task.is_outside, total.value, is_tame=False)
        following = jnp.where(is_close, 0, jnp.where(is_lost | (number >= 0), number + 1, _DONE))
        return following, select(is_close, void, total)

    first = jnp.where(known == jnp.inf, _FOLDED, jnp.where(needs_exits(task.is_outside, known), 0, _DONE))
    first = jnp.where(is_valid, first, _DONE).astype(jnp.int32) + jnp.zeros_like(void.value, jnp.int32)
    last, (value, slopes) = lax.while_loop(lambda state: state[0] < exits, advance, (first, void))

    def wanted_side(value: Array) -> Array:
        return jnp.where((last < _DONE) == task.is_outside, value, log_rest(value))

    value, rate = jax.jvp(wanted_side, (value,), (jnp.ones_like(value),))
    return Estimate(nan_unless(is_valid, value), jax.tree.map(lambda slope: rate * slope, slopes))
