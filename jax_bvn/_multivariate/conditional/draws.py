"""Exact draws of a truncated normal vector, by rejection from Botev's (2017) tilted proposal.

The log weight of a proposal is a sum of concave functions, one for each variable: the log of the mass between
its limits, given those before it. Each lies under its tangent line, and the tilt is such that the lines add
up to a constant, which therefore bounds the log weight. That holds for any multipliers, so a poor saddle
point lowers the rate of acceptance but leaves the draws exact.

A first kernel prepares the proposal of each box, and a second one draws from it. A block of proposals has the
shape (variables, points).
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_bvn._multivariate import chunks
from jax_bvn._multivariate.box import Box
from jax_bvn._multivariate.conditional.conditioning import Completion, Partition, free_variables
from jax_bvn._multivariate.conditional.law import TruncatedLaw, Units
from jax_bvn._multivariate.qmc.lattice import inside
from jax_bvn._multivariate.qmc.saddle import saddle
from jax_bvn._multivariate.qmc.truncated_normal import Interval, draw_precisely, moments
from jax_bvn._numerics.arrays import nan_unless
from jax_bvn._numerics.eager import by_rows, is_concrete, is_staging, namespace
from jax_bvn._numerics.linalg import matmul
from jax_bvn._numerics.rows import Kernel, map_rows, row_type
from jax_bvn._numerics.rules import undefined_derivatives
from jax_bvn._univariate.interval import near_end, scaled_interval
from jax_bvn._univariate.normal import bounded, huge

# A box's budget of proposals starts at `PATIENCE`, and grows by `REWARD` for each that is accepted.
PATIENCE, REWARD = 2**18, 2**12
# Each key of a box's random stream gives `_PER_KEY` proposals, so the stream does not depend on the block
# size.
_PER_KEY, _MOST_AT_ONCE = 8, 2**14
_BISECTIONS, _NEWTON_STEPS = 20, 100
# The falling floors under the conditional standard deviations, for `_sharpened`.
_SOFTNESS = tuple(4.0**-n for n in range(2, 9))


class _TangentLine(NamedTuple):
    """A tangent to the log of an interval's mass, as a function of its lower limit at a fixed width."""

    slope: Array  # Minus the line's slope. It is not negative.
    lower: Array  # The lower limit at which it touches.
    scaled_log_mass: Array  # The log there, plus half the square of the interval's distance from 0.

    @classmethod
    def of(cls, slope: Array, width: Array) -> "_TangentLine":
        """Find where it touches, by bisection: `slope` is the truncated mean, which is monotonic."""

        def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            low, step = bracket[0], 0.5 * bracket[1]
            mean = moments(low + step, low + step + width, width)[1]
            return jnp.where(mean < slope, low + step, low), step

        low = jnp.maximum(jnp.where(slope > 1, slope - 1, -9), -0.5 * width)
        lower = lax.fori_loop(0, _BISECTIONS, halve, (low, slope - low))[0]
        return cls(slope, lower, _scaled_log_mass(lower, width))

    def excess(self, limits: Interval) -> Array:
        """Return the log of the mass less the line, which is ≤ 0. Their large terms cancel analytically."""
        near = near_end(limits.lower, limits.upper)
        distance, touching = jnp.maximum(near, 0), jnp.maximum(self.lower, 0)
        linear = self.slope * (limits.lower - self.lower) - 0.5 * (distance - touching) * (
            distance + touching
        )
        return _scaled_log_mass(near, limits.width) - self.scaled_log_mass + linear


def _scaled_log_mass(near: Array, width: Array) -> Array:
    """Return the log of the mass of (near, near + width], plus max(near, 0)²/2."""
    offset, scaled = scaled_interval(near, width)
    return jnp.log(offset + scaled)


class _RejectionProposal(NamedTuple):
    """The proposal for one box, with the variables in the order of their draws.

    Each independent normal has the sign that makes its Lagrange multiplier positive.
    """

    limits: Interval
    columns: Array  # Row k is what draw k adds to the variables: column k of the Cholesky factor, signed.
    scales: Array  # The signed reciprocals of the factor's diagonal.
    tilt: Array
    tangents: _TangentLine

    @classmethod
    def of(cls, limits: Interval, factor: Array, multipliers: Array) -> "_RejectionProposal":
        # A variable with no variance left is given that of rounding, so that its limits simply reject.
        deviations = jnp.maximum(jnp.diagonal(factor), float(jnp.finfo(factor.dtype).eps))
        multipliers = _sharpened(limits, factor, multipliers)
        signs = jnp.where(multipliers < 0, -1, jnp.ones_like(multipliers))
        columns = factor.T * signs[:, None]
        tangents = _TangentLine.of(
            abs(multipliers) * deviations, _bounded(limits.scaled(1 / deviations)).width
        )
        return cls(limits, columns, signs / deviations, matmul(jnp.triu(columns, 1), multipliers), tangents)

    def draw(self, uniforms: Array) -> tuple[Array, Array]:
        """Return for each column of `uniforms` the log of the acceptance probability, and the point."""

        def step(
            state: tuple[Array, Array], variable: tuple[Array, _RejectionProposal, Array]
        ) -> tuple[tuple, None]:
            (total, points), (k, row, uniform) = state, variable
            limits = _bounded(row.limits.moved(points[k]).scaled(row.scales).moved(row.tilt))
            z = row.tilt + draw_precisely(*limits, uniform).point
            return (total + row.tangents.excess(limits), points + row.columns[:, None] * z[None, :]), None

        zeros = jnp.zeros_like(uniforms * self.tilt[:, None])
        return lax.scan(step, (zeros[0], zeros), (jnp.arange(len(uniforms)), self, uniforms))[0]


def _sharpened(limits: Interval, factor: Array, multipliers: Array) -> Array:
    """Improve the multipliers, which the plan found with softened limits (see `near_singular.SOFTNESS`).

    Each softened variable loosens the bound by a factor. So lower the floor in stages, and follow the saddle
    point by Newton's method. A stage that does not converge leaves the multipliers as they were.
    """
    deviations = jnp.diagonal(factor)

    def harden(multipliers: Array, softness: Array) -> tuple[Array, None]:
        scales = 1 / jnp.maximum(deviations, softness)
        scaled = _bounded(limits.scaled(scales))
        near = _TangentLine.of(abs(multipliers) / scales, scaled.width).lower
        start = jnp.where(multipliers > 0, scaled.lower - near, scaled.upper + near)
        start = jnp.where(multipliers == 0, jnp.clip(0, scaled.lower - near, scaled.upper + near), start)
        is_soft = (limits.is_limited() & (deviations < 4 * softness)).any()
        point = saddle(*scaled, factor * scales[:, None], jnp.where(is_soft, _NEWTON_STEPS, 0), start)
        return jnp.where(point.is_converged, point.means * scales, multipliers), None

    return lax.scan(harden, multipliers, jnp.asarray(_SOFTNESS, multipliers.dtype))[0]


def _bounded(limits: Interval) -> Interval:
    return Interval(
        bounded(limits.lower), bounded(limits.upper), jnp.minimum(limits.width, 2 * huge(limits.width))
    )


class _Prepared(NamedTuple):
    """All that `_draw_chunk` needs of one box."""

    proposal: _RejectionProposal
    places: Array  # Where each variable stands in the order of the draws.
    units: Units

    @classmethod
    def of(cls, box: Box) -> "_Prepared":
        law = TruncatedLaw.of(box)
        plan = law.plan(jnp.asarray(jnp.inf, box.upper.dtype))
        proposal = _RejectionProposal.of(law.limits.taken(plan.order), plan.factor, plan.multipliers)
        return cls(proposal, jnp.argsort(plan.order).astype(np.int32), law.units)

    @classmethod
    def row_types(cls, box: Box) -> "_Prepared":
        vector: Any = row_type(box.upper, box.size)
        matrix: Any = row_type(box.upper, box.size, box.size)
        proposal = _RejectionProposal(
            Interval._make([vector] * 3), matrix, vector, vector, _TangentLine._make([vector] * 3)
        )
        return cls._make(
            [proposal, row_type(np.int32, box.size), Units._make([*[vector] * 4, row_type(bool)])]
        )


def _prepare_chunk(box: Box) -> _Prepared:
    return jax.vmap(_Prepared.of)(box)


def _block_size(capacity: int) -> int:
    """Return how many proposals a box makes at a time."""
    return min(_PER_KEY * math.ceil(capacity / 8 / _PER_KEY), _MOST_AT_ONCE)


def _draw_chunk(
    capacity: int, prepared: _Prepared, completion: Completion, numbers: Array, key_data: Array, count: Array
) -> Array:
    """Return (rows, capacity, d): for each box, at least the first `count` proposals that it accepts.

    `numbers` are the indices of the boxes in the batch, which select their random streams.
    """
    block, key = _block_size(capacity), jax.random.wrap_key_data(key_data, impl="threefry2x32")
    # The indices of the next keys, the number of draws so far, the budget, and the draws.
    State = tuple[Array, Array, Array, Array]

    def draw_for_box(prepared: _Prepared, completion: Completion, number: Array) -> Array:
        size, dtype, stream = len(prepared.places), completion.x.dtype, jax.random.fold_in(key, number)

        def uniforms_at(place: Array) -> Array:
            return jax.random.uniform(jax.random.fold_in(stream, place), (size + 1, _PER_KEY), dtype)

        def propose(state: State) -> State:
            places, filled, budget, points = state
            uniforms = inside(jax.vmap(uniforms_at, out_axes=1)(places).reshape(size + 1, block))
            log_chances, proposed = prepared.proposal.draw(uniforms[1:])
            is_accepted = jnp.log(uniforms[0]) < log_chances
            # Append the accepted points. The others get an index past the end, and are dropped.
            ranks = jnp.cumsum(is_accepted, dtype=jnp.int32)
            points = points.at[jnp.where(is_accepted, filled + ranks - 1, capacity)].set(
                proposed.T, mode="drop"
            )
            budget = jnp.minimum(budget + REWARD * ranks[-1], 2**30) - block
            return places + len(places), filled + ranks[-1], budget, points

        places = jnp.arange(block // _PER_KEY, dtype=np.uint32)
        start = places, jnp.int32(0), jnp.int32(PATIENCE), jnp.zeros((capacity, size), dtype)
        _, filled, _, points = lax.while_loop(
            lambda state: (state[1] < count) & (state[2] > 0), propose, start
        )
        # Places past `count` are cut off later, and NaN in them would trip `jax_debug_nans`.
        is_drawn = (jnp.arange(capacity, dtype=jnp.int32) < filled) | (filled >= count)
        return completion.vectors(
            nan_unless(is_drawn[:, None], prepared.units.of_points(points[:, prepared.places]))
        )

    return jax.vmap(draw_for_box)(prepared, completion, numbers)


@jax.jit
def _threefry_data(key: Array) -> Array:
    """Return the data of a threefry key. JAX workaround: under `vmap`, `rbg` would use just one row's key."""
    is_threefry = jax.random.key_impl(key) == "threefry2x32"
    return jax.random.key_data(key) if is_threefry else jax.random.bits(key, (2,), jnp.uint32)


def _capacity(count: int) -> int:
    """Return the number of draws to compile for. Outside `jit`, round up so that few sizes are compiled."""
    if is_staging() or count <= 1:
        return max(count, 1)
    bits = (count - 1).bit_length()
    return 2 ** (bits if bits > 12 else 3 * math.ceil(bits / 3))


def draws(shape: tuple[int, ...], box: Box, partition: Partition, key: Array) -> Array:
    """Return (*shape, d) draws of partly observed rows, whose batch has as many axes as `shape`."""
    fixed = box if is_concrete(box) else lax.stop_gradient(box)
    free, completion = by_rows(free_variables, box.rank, fixed, partition)
    prepared = map_rows(
        Kernel(_prepare_chunk, (), chunks.PROPOSALS), box.rank, (free,), _Prepared.row_types(free)
    )

    # Each box has its draws along the axes in which the boxes do not vary.
    batch = jnp.broadcast_shapes(*(part.shape[: box.rank] for part in jax.tree.leaves((box, partition))))
    # Along a batch axis of length 1, `shape` asks for several draws from the same box.
    draw_axes = [axis for axis, length in enumerate(batch) if length == 1]
    draw_shape = [shape[axis] for axis in draw_axes]
    count, xp = math.prod(draw_shape), namespace(prepared)
    capacity, numbers = _capacity(count), xp.arange(math.prod(batch), dtype=np.uint32).reshape(batch)
    kernel = Kernel(_draw_chunk, (capacity,), chunks.with_points(_block_size(capacity)))
    rows, shared = (prepared, completion, numbers), (_threefry_data(key), np.int32(count))
    points = map_rows(kernel, box.rank, rows, row_type(box.upper, capacity, box.size), shared=shared)

    # Unflatten each box's draws, and move them to the axes that asked for them.
    points = points[(*(0 if axis in draw_axes else slice(None) for axis in range(box.rank)), slice(count))]
    points = points.reshape((*points.shape[:-2], *draw_shape, box.size))
    points = namespace(points).moveaxis(points, range(box.rank - len(draw_axes), box.rank), draw_axes)
    return points if is_concrete(box) else undefined_derivatives(True, points, box, elementwise=False)
