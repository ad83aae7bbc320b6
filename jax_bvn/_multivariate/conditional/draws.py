"""Exact draws, by rejection from Botev's (2017) tilted proposal.

The log weight of a proposal is a sum of concave functions, one for each variable: the log of the mass between
its limits, given those before it. Each lies under its tangent, and the tilt is such that the tangents add up
to a constant. That holds for any multipliers, so a poor saddle point costs time but no exactness.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_bvn._multivariate.box import RawBox
from jax_bvn._multivariate.conditional.law import Law
from jax_bvn._multivariate.qmc.lattice import inside
from jax_bvn._multivariate.qmc.saddle import saddle
from jax_bvn._multivariate.qmc.truncated_normal import Interval, draw_precisely, moments
from jax_bvn._numerics.arrays import nan_unless
from jax_bvn._numerics.linalg import matmul
from jax_bvn._univariate.interval import near_end, scaled_interval
from jax_bvn._univariate.normal import bounded, huge

# A box may have this many proposals at first, and earns so many more with each draw.
PATIENCE, REWARD = 2**18, 2**12
_FEWEST_AT_ONCE, _MOST_AT_ONCE = 8, 2**16
_BISECTIONS, _NEWTON_STEPS = 20, 100
_SOFTNESS = tuple(4.0**-n for n in range(2, 9))


class _Tangent(NamedTuple):
    """To the log of the mass of an interval, where it starts at `lower`. The slope is not negative."""

    slope: Array
    lower: Array
    rest: Array  # That log, plus half the square of the interval's distance from 0.

    @classmethod
    def of(cls, slope: Array, width: Array) -> "_Tangent":
        """The slope is the interval's mean, which rises with its place."""

        def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            low, step = bracket[0], 0.5 * bracket[1]
            mean = moments(low + step, low + step + width, width)[1]
            return jnp.where(mean < slope, low + step, low), step

        low = jnp.maximum(jnp.where(slope > 1, slope - 1, -9), -0.5 * width)
        lower = lax.fori_loop(0, _BISECTIONS, halve, (low, slope - low))[0]
        return cls(slope, lower, _rest(lower, width))

    def excess(self, limits: Interval) -> Array:
        """Return the log of the mass less the tangent. The large terms of the two cancel on paper."""
        near = near_end(limits.lower, limits.upper)
        own, other = jnp.maximum(near, 0), jnp.maximum(self.lower, 0)
        linear = self.slope * (limits.lower - self.lower) - 0.5 * (own - other) * (own + other)
        return _rest(near, limits.width) - self.rest + linear


def _rest(near: Array, width: Array) -> Array:
    offset, scaled = scaled_interval(near, width)
    return jnp.log(offset + scaled)


class _Proposal(NamedTuple):
    """The variables in the order of their draws, each with the sign that makes its multiplier positive."""

    limits: Interval
    columns: Array
    scales: Array
    tilt: Array
    tangents: _Tangent

    @classmethod
    def of(cls, limits: Interval, factor: Array, pulls: Array) -> "_Proposal":
        # A variable with no variance left is given that of rounding, so that its limits simply reject.
        deviations = jnp.maximum(jnp.diagonal(factor), float(jnp.finfo(factor.dtype).eps))
        pulls = _sharpened(limits, factor, pulls)
        signs = jnp.where(pulls < 0, -1, jnp.ones_like(pulls))
        columns = factor.T * signs[:, None]
        tangents = _Tangent.of(abs(pulls) * deviations, _bounded(limits.scaled(1 / deviations)).width)
        return cls(limits, columns, signs / deviations, matmul(jnp.triu(columns, 1), pulls), tangents)

    def draw(self, shares: Array) -> tuple[Array, Array]:
        """Return for each column of `shares` the log of the chance to accept a point, and the point."""

        def step(state: tuple[Array, Array], variable: tuple[Array, _Proposal, Array]) -> tuple[tuple, None]:
            (total, points), (k, own, share) = state, variable
            limits = _bounded(own.limits.moved(points[k]).scaled(own.scales).moved(own.tilt))
            z = own.tilt + draw_precisely(*limits, share).point
            return (total + own.tangents.excess(limits), points + own.columns[:, None] * z[None, :]), None

        zeros = jnp.zeros_like(shares * self.tilt[:, None])
        return lax.scan(step, (zeros[0], zeros), (jnp.arange(len(shares)), self, shares))[0]


def _sharpened(limits: Interval, factor: Array, pulls: Array) -> Array:
    """Return better multipliers, where the plan has softened the limits of variables with little variance.

    Each of those loosens the bound by a factor. Newton's method follows the saddle point as they harden.
    """
    deviations = jnp.diagonal(factor)

    def harden(pulls: Array, softness: Array) -> tuple[Array, None]:
        scales = 1 / jnp.maximum(deviations, softness)
        own = _bounded(limits.scaled(scales))
        near = _Tangent.of(abs(pulls) / scales, own.width).lower
        start = jnp.where(pulls > 0, own.lower - near, own.upper + near)
        start = jnp.where(pulls == 0, jnp.clip(0, own.lower - near, own.upper + near), start)
        is_soft = (limits.is_limited() & (deviations < 4 * softness)).any()
        found = saddle(*own, factor * scales[:, None], jnp.where(is_soft, _NEWTON_STEPS, 0), start)
        return jnp.where(found.is_found, found.means * scales, pulls), None

    return lax.scan(harden, pulls, jnp.asarray(_SOFTNESS, pulls.dtype))[0]


def _bounded(limits: Interval) -> Interval:
    return Interval(
        bounded(limits.lower), bounded(limits.upper), jnp.minimum(limits.width, 2 * huge(limits.width))
    )


def block_size(count: int) -> int:
    """Return how many proposals a box makes at a time."""
    return min(max(count, _FEWEST_AT_ONCE), _MOST_AT_ONCE)


def draws(count: int, key: Array, box: RawBox) -> Array:
    """Return a row for each of `count` draws from one box: the first that a stream of proposals yields."""
    law, size, block = Law.of(box), len(box.upper), block_size(count)
    plan = law.plan(jnp.asarray(jnp.inf, box.upper.dtype))
    proposal = _Proposal.of(law.limits.taken(plan.order), plan.factor, plan.pulls)
    State = tuple[Array, Array, Array, Array]

    def propose(state: State) -> State:
        number, filled, credit, points = state
        shares = inside(jax.random.uniform(jax.random.fold_in(key, number), (size + 1, block), points.dtype))
        log_chances, proposed = proposal.draw(shares[1:])
        is_accepted = jnp.log(shares[0]) < log_chances
        ranks = jnp.cumsum(is_accepted, dtype=jnp.int32)
        points = points.at[jnp.where(is_accepted, filled + ranks - 1, count)].set(proposed.T, mode="drop")
        return number + 1, filled + ranks[-1], jnp.minimum(credit + REWARD * ranks[-1], 2**30) - block, points

    zero = jnp.zeros_like(plan.order[0]) + 0 * jax.random.bits(key, dtype=jnp.uint8).astype(jnp.int32)
    empty = jnp.zeros((count, size), plan.pulls.dtype) + zero.astype(plan.pulls.dtype)
    start = zero, zero, zero + PATIENCE, empty
    _, filled, _, points = lax.while_loop(lambda state: (state[1] < count) & (state[2] > 0), propose, start)
    is_drawn = jnp.arange(count, dtype=jnp.int32) < filled
    return nan_unless(is_drawn[:, None], law.unscaled(points[:, jnp.argsort(plan.order)]))
