"""The separation of variables for one box whose matrix is singular, or nearly so.

A variable with no variance left is one more pair of limits on the last pivot that it depends on (Genz and
Kwong, 2000). One with little left is folded into a pivot's limits too, once its own noise has been drawn. The
integrand then has a kink where it had a step.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_bvn._multivariate.box import handicap
from jax_bvn._multivariate.qmc.saddle import saddle
from jax_bvn._multivariate.qmc.truncated_normal import Drawer, Interval, draw, moments
from jax_bvn._numerics.arrays import select
from jax_bvn._numerics.elementary import inverse_sqrt
from jax_bvn._numerics.linalg import cholesky_of, least_variance, matmul
from jax_bvn._univariate.normal import bounded, huge

# A lattice with few points on each axis gains from folding a variable that is steeper than this.
STEEP = 3
# A fold must leave the other variables so many times less steep.
_GAIN = 8
# The saddle point is kept off a limit as if its variable had at least this deviation. With much less,
# Newton's method creeps.
SOFTNESS = 0.25
# The precision of a limit at that saddle point, from which on it holds the mass.
_PRESSED = 4
_NEWTON_STEPS = 150


class Plan(NamedTuple):
    """The variables in an order where each pivot is followed by those that are folded into it."""

    order: Array
    factor: Array  # The lower triangular root in that order.
    is_pivot: Array
    pulls: Array  # The multiplier of each variable's limits at the saddle point.

    def root_of(self, corr: Array) -> Array:
        """Return the `factor`, with its derivatives in `corr`."""
        return cholesky_of(corr[self.order][:, self.order], self.factor)

    def tilt(self) -> Array:
        """Return the means to draw with."""
        return bounded(matmul(self.pulls, jnp.where(self.is_lever(), 0, self.factor)))

    def is_lever(self) -> Array:
        """Tell which entry in each row of the factor belongs to the row's pivot."""
        return self._pivots()[:, None] == np.arange(len(self.order), dtype=np.int32)[None, :]

    def draws(self) -> Array:
        """Return the order of the draws, in which each pivot comes after the others of its group."""
        return jnp.argsort(2 * self._pivots() + self.is_pivot.astype(jnp.int32))

    def coordinates(self) -> Array:
        """Return the axis of the lattice for each draw. A variable with no variance left uses none up."""
        is_random = self.factor.any(axis=0)[self.draws()].astype(jnp.int32)
        return jnp.cumsum(is_random, dtype=jnp.int32) - is_random

    def _pivots(self) -> Array:
        return lax.cummax(jnp.where(self.is_pivot, np.arange(len(self.order), dtype=np.int32), 0))


class _Progress(NamedTuple):
    rest: Array  # The root of the covariance, given the variables taken so far.
    mean: Array
    is_left: Array
    lever: Array  # The column of the last pivot.
    spread: Array  # That pivot's deviation between its limits.


def _ordered(limits: Interval, root: Array, precisions: Array, is_tilted: Array, steep: Array) -> Plan:
    """Take next a variable to fold, or else a pivot. The root is by Gram and Schmidt, so stable in any order.

    The pivot is the variable on which the limits have most to say, by their `precisions`, or without a tilt
    the least likely one.
    """
    indices, info = np.arange(len(root), dtype=np.int32), jnp.finfo(root.dtype)
    is_limited, tiny = limits.is_limited(), float(info.tiny)

    def take(state: _Progress, _: None) -> tuple[_Progress, tuple[Array, Array, Array]]:
        rest, lever, matters = state.rest, abs(state.lever), state.is_left & is_limited
        variances = (rest * rest).sum(axis=1)
        is_spent = variances <= least_variance(root, 0)
        scales = inverse_sqrt(jnp.where(is_spent, 1, variances))

        steepness = jnp.where(matters, jnp.where(is_spent, jnp.inf, lever * state.spread * scales), 0)
        steepest = jnp.argmax(steepness)
        # To draw its noise first must not leave the limits of another variable about as steep in that.
        along = matmul(rest, rest[steepest]) * scales[steepest]
        harm = along**2 / jnp.maximum(jnp.maximum(variances - along**2, lever**2), tiny)
        least = jnp.maximum(steep, _GAIN * jnp.sqrt(jnp.where(matters, harm, 0).max()))
        is_folded = (steepness[steepest] == jnp.inf) | (steepness[steepest] > least)

        log_masses, means, spreads = moments(*limits.moved(state.mean).scaled(scales))
        scores = jnp.nan_to_num(jnp.where(is_tilted, -jnp.log(precisions * variances + tiny), log_masses))
        scores = jnp.where(matters, handicap(scores), jnp.where(state.is_left, info.max, jnp.inf))
        own = jnp.where(is_folded, steepest, jnp.argmin(scores)).astype(np.int32)

        # Far out, the tilt presses a pivot against its limit.
        pressure = jnp.maximum(precisions[own] - _PRESSED, 0) * variances[own] / SOFTNESS**2
        axis = jnp.where(is_spent[own], 0, rest[own] * scales[own])
        column = jnp.where(state.is_left, matmul(rest, axis), 0)
        following = _Progress(
            rest - column[:, None] * axis[None, :],
            state.mean + jnp.where(is_folded, 0, column * means[own]),
            state.is_left & (indices != own),
            jnp.where(is_folded, state.lever, column),
            jnp.where(is_folded, state.spread, inverse_sqrt(1 / spreads[own] + pressure)),
        )
        return following, (own, column, ~is_folded)

    zeros = jnp.zeros_like(limits.upper + root[0] + precisions)
    start = _Progress(root + zeros[None], zeros, zeros == 0, zeros, zeros[0])
    order, columns, is_pivot = lax.scan(take, start, length=len(root))[1]
    return Plan(order, columns.T[order], is_pivot, zeros)


def plan(limits: Interval, root: Array, is_tilted: Array, steep: Array) -> Plan:
    """Plan how to sample the box of `limits` on root·Z. A variable is folded if it is spent or over `steep`.

    One saddle point gives the order, and a second one in that order the tilt. A loop compiles them once.
    """
    steps = jnp.where(is_tilted, _NEWTON_STEPS, 0)

    def revise(number: Array, last: Plan) -> Plan:
        deviations = jnp.where(number == 0, 0, jnp.diagonal(last.factor))
        scales = 1 / jnp.maximum(deviations, SOFTNESS)
        found = saddle(*limits.taken(last.order).scaled(scales), last.factor * scales[:, None], steps)
        ordered = _ordered(limits, root, 1 / found.variances - 1, is_tilted, steep)
        tilted = last._replace(pulls=bounded(jnp.nan_to_num(found.means * scales)))
        return select(number == 0, ordered, tilted)

    zeros = jnp.zeros_like(limits.upper + root[0]) + jnp.zeros_like(steps, root.dtype)
    start = Plan(
        zeros.astype(jnp.int32) + np.arange(len(root), dtype=np.int32), root + zeros[None], zeros == 0, zeros
    )
    rounds = 1 + is_tilted.astype(jnp.int32)
    return lax.fori_loop(jnp.zeros_like(rounds), rounds, revise, start)


# The width of the kernels that stand in for a kink, in deviations of the distance to it, up to ½.
_BANDWIDTH = 0.05


class Folded(NamedTuple):
    """Variables in the order of their draws, each with limits on the next pivot's Z + links·Z."""

    limits: Interval
    links: Array

    @classmethod
    def of(cls, limits: Interval, factor: Array, plan: Plan) -> "Folded":
        is_lever, draws = plan.is_lever(), plan.draws()
        levers = jnp.where(is_lever, factor, 0).sum(axis=1)
        scales = 1 / jnp.where(levers == 0, 1, levers)
        links = jnp.where(is_lever, 0, factor) * scales[:, None]
        limits = limits.taken(plan.order).scaled(scales)
        return cls(limits.taken(draws), links[draws][:, draws])

    def steepest(self) -> Array:
        """Return the largest link of a variable that has limits."""
        is_limited = jnp.minimum(-self.limits.lower, self.limits.upper) < 0.1 * huge(self.links)
        return jnp.where(is_limited[:, None], abs(self.links), 0).max()


class Walk(NamedTuple):
    """Points, one in each column."""

    log_weights: Array
    draws: Array
    limits: Interval  # Those that each pivot was drawn between, less its tilt.


def _kink(gap: Array, is_seen: Array, is_one_sided: bool = False) -> Array:
    """Return 0, with slope 0 and the mean curvature of max(gap, 0), which no single point would show.

    That is the density of the gap at 0, estimated by a kernel from the points that are seen.
    """
    fixed, count = lax.stop_gradient(bounded(gap)), jnp.maximum(is_seen.sum(), 1).astype(gap.dtype)
    mean = jnp.where(is_seen, fixed, 0).sum() / count
    width = _BANDWIDTH * jnp.sqrt(jnp.minimum(jnp.where(is_seen, (fixed - mean) ** 2, 0).sum() / count, 0.25))
    is_near = is_seen & (abs(fixed) < 20 * width) & (width > 10 * float(jnp.finfo(gap.dtype).eps))
    width = jnp.where(is_near, width, 1)
    t = jnp.where(is_near, abs(fixed), 0) / width
    # The first two moments of either kernel are 0.
    kernel = (
        t * (6 - t * (4 - 0.5 * t)) * jnp.exp(-t)
        if is_one_sided
        else (3 - t * t) * jnp.exp(-0.5 * t * t) / math.sqrt(8 * math.pi)
    )
    return 0.5 * jnp.where(is_near, kernel / width, 0) * (gap - lax.stop_gradient(gap)) ** 2


def walk(
    box: Folded, is_pivot: Array, tilt: Array, shares: Array, is_curved: bool, draw: Drawer = draw
) -> Walk:
    """Draw a point for each column of `shares`. Second derivatives count the kinks only if `is_curved`.

    The limits and the tilt may have such columns too.
    """
    State = tuple[Array, Array, Interval]

    def step(
        state: State, variable: tuple[Array, Interval, Array, Array, Array, Array]
    ) -> tuple[State, tuple[Array, Interval]]:
        (total, shifts, gathered), (k, own, links, is_pivot, mean, share) = state, variable
        is_seen = total > -jnp.inf

        def joined(own: Interval) -> Interval:
            both = own.within(gathered)
            if not is_curved:
                return both
            below, above = (_kink(a - b, is_seen) for a, b in zip(own[:2], gathered[:2], strict=True))
            return Interval(both.lower + below, both.upper - above, both.width)

        own = own.moved(shifts[k])
        limits = joined(own).moved(mean)
        is_open = is_pivot & (limits.width > 0)
        log_mass, point = draw(*limits.or_everything(is_open), share)[:2]
        if is_curved:  # Close to where the limits meet, the mass is proportional to the width.
            closing = _kink(limits.upper - limits.lower, is_seen & is_open, is_one_sided=True)
            log_mass += closing / lax.stop_gradient(jnp.where(is_open, limits.width, 1))
        total += jnp.where(is_open | ~is_pivot, log_mass - mean * (0.5 * mean + point), -jnp.inf)
        z = mean + point
        gathered = joined(own.moved(links[k] * z)).or_everything(~is_pivot)
        return (total, shifts + links[:, None] * z[None, :], gathered), (z, limits)

    zeros = jnp.zeros_like(lax.expand_dims(tilt, range(tilt.ndim, 2)) * shares + box.links[:, :1])
    start = zeros[0], zeros, Interval.of(zeros[0], zeros[0]).or_everything(zeros[0] > 0)
    variables = jnp.arange(len(shares)), box.limits, box.links.T, is_pivot, tilt, shares
    (logs, *_), drawn = lax.scan(step, start, variables)
    return Walk(logs, *drawn)
