"""The separation of variables for one box whose matrix is singular, or nearly so.

Write X = L·Z for the Cholesky factor L. A variable with no variance left, Lₖₖ = 0, is one more pair of limits
on the last Z that it depends on, its *pivot* (Genz and Kwong, 2000). One with little variance left is
*folded* into a pivot's limits too: its noise Zₖ is drawn first and freely, and the pivot j is then drawn
within

    maxₖ (lowerₖ - Σᵢ Lₖᵢ·Zᵢ)/Lₖⱼ < Zⱼ ≤ minₖ (upperₖ - Σᵢ Lₖᵢ·Zᵢ)/Lₖⱼ,    i ≠ j,

over itself and those folded into it. The integrand then has a kink where it had a step. `plan` chooses the
order, the folds and the tilt, and `walk` draws. Arrays have the variables on their first axis, and points on
their second.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_bvn._multivariate.box import break_ties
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
    factor: Array  # The Cholesky factor in that order.
    is_pivot: Array
    multipliers: Array  # The multiplier of each variable's limits at the saddle point.
    spreads: Array  # The deviation of each draw there, or inf if no saddle point was found.

    def steepness(self, limits: Interval) -> Array:
        """Return by how many deviations one variable moves the `limits` of a later one, as in `tilted`.

        It is inf if anything is folded, or if the tilt was softened.
        """
        deviations, is_limited = jnp.diagonal(self.factor), limits.is_limited()[self.order]
        moves = abs(jnp.tril(self.factor, -1)) * self.spreads[None, :] / deviations[:, None]
        is_plain = (self.is_pivot & (deviations > 0.8 * SOFTNESS) & (self.spreads < jnp.inf)).all()
        return jnp.where(is_plain, jnp.where(is_limited[:, None], moves, 0).max(), jnp.inf)

    def factor_of(self, corr: Array) -> Array:
        """Return the `factor`, with its derivatives in `corr`."""
        return cholesky_of(corr[self.order][:, self.order], self.factor)

    def tilt(self) -> Array:
        """Return the means to draw with."""
        return bounded(matmul(self.multipliers, jnp.where(self.is_pivot_entry(), 0, self.factor)))

    def is_pivot_entry(self) -> Array:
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
    rest: Array  # A factor of the covariance, given the variables taken so far.
    mean: Array
    is_left: Array
    pivot_column: Array  # The column of the last pivot.
    spread: Array  # That pivot's deviation between its limits.


def _ordered(limits: Interval, any_factor: Array, precisions: Array, is_tilted: Array, steep: Array) -> Plan:
    """Take next a variable to fold, or else a pivot. Gram and Schmidt's method is stable in any order.

    The pivot is the variable on which the limits have most to say, by their `precisions`, or without a tilt
    the least likely one.
    """
    indices, info = np.arange(len(any_factor), dtype=np.int32), jnp.finfo(any_factor.dtype)
    is_limited, tiny = limits.is_limited(), float(info.tiny)

    def take(state: _Progress, _: None) -> tuple[_Progress, tuple[Array, Array, Array]]:
        rest, pivot_column, matters = state.rest, abs(state.pivot_column), state.is_left & is_limited
        variances = (rest * rest).sum(axis=1)
        is_spent = variances <= least_variance(any_factor, 0)
        scales = inverse_sqrt(jnp.where(is_spent, 1, variances))

        steepness = jnp.where(matters, jnp.where(is_spent, jnp.inf, pivot_column * state.spread * scales), 0)
        steepest = jnp.argmax(steepness)
        # To draw its noise first must not leave the limits of another variable about as steep in that.
        along = matmul(rest, rest[steepest]) * scales[steepest]
        harm = along**2 / jnp.maximum(jnp.maximum(variances - along**2, pivot_column**2), tiny)
        least = jnp.maximum(steep, _GAIN * jnp.sqrt(jnp.where(matters, harm, 0).max()))
        is_folded = (steepness[steepest] == jnp.inf) | (steepness[steepest] > least)

        log_masses, means, spreads = moments(*limits.moved(state.mean).scaled(scales))
        scores = jnp.nan_to_num(jnp.where(is_tilted, -jnp.log(precisions * variances + tiny), log_masses))
        scores = jnp.where(matters, break_ties(scores), jnp.where(state.is_left, info.max, jnp.inf))
        chosen = jnp.where(is_folded, steepest, jnp.argmin(scores)).astype(np.int32)

        # Far out, the tilt presses a pivot against its limit.
        pressure = jnp.maximum(precisions[chosen] - _PRESSED, 0) * variances[chosen] / SOFTNESS**2
        axis = jnp.where(is_spent[chosen], 0, rest[chosen] * scales[chosen])
        column = jnp.where(state.is_left, matmul(rest, axis), 0)
        following = _Progress(
            rest - column[:, None] * axis[None, :],
            state.mean + jnp.where(is_folded, 0, column * means[chosen]),
            state.is_left & (indices != chosen),
            jnp.where(is_folded, state.pivot_column, column),
            jnp.where(is_folded, state.spread, inverse_sqrt(1 / spreads[chosen] + pressure)),
        )
        return following, (chosen, column, ~is_folded)

    zeros = jnp.zeros_like(limits.upper)
    start = _Progress(any_factor, zeros, zeros == 0, zeros, zeros[0])
    order, columns, is_pivot = lax.scan(take, start, length=len(any_factor))[1]
    return Plan(order, columns.T[order], is_pivot, zeros, zeros + jnp.inf)


def plan(limits: Interval, any_factor: Array, is_tilted: Array, steep: Array) -> Plan:
    """Plan how to sample the box of `limits` on any_factor·Z, and to fold what is steeper than `steep`.

    One saddle point gives the order, and a second one in that order the tilt. A loop compiles them once.
    """
    steps = jnp.where(is_tilted, _NEWTON_STEPS, 0)

    def revise(number: Array, last: Plan) -> Plan:
        deviations = jnp.where(number == 0, 0, jnp.diagonal(last.factor))
        scales = 1 / jnp.maximum(deviations, SOFTNESS)
        point = saddle(*limits.taken(last.order).scaled(scales), last.factor * scales[:, None], steps)
        ordered = _ordered(limits, any_factor, 1 / point.variances - 1, is_tilted, steep)
        spreads = jnp.where(point.is_found, jnp.sqrt(point.variances), jnp.inf)
        tilted = last._replace(multipliers=bounded(jnp.nan_to_num(point.means * scales)), spreads=spreads)
        return select(number == 0, ordered, tilted)

    zeros = jnp.zeros_like(limits.upper)
    start = Plan(jnp.arange(len(any_factor), dtype=np.int32), any_factor, zeros == 0, zeros, zeros)
    return lax.fori_loop(jnp.int32(0), 1 + is_tilted.astype(jnp.int32), revise, start)


# The width of the kernels that stand in for a kink, in deviations of the distance to it, up to ½.
_BANDWIDTH = 0.05


class Folded(NamedTuple):
    """Variables in the order of their draws, each with limits on the next pivot's Z + coefficients·Z."""

    limits: Interval
    coefficients: Array

    @classmethod
    def of(cls, limits: Interval, factor: Array, plan: Plan) -> "Folded":
        is_pivot_entry, draws = plan.is_pivot_entry(), plan.draws()
        pivot_entries = jnp.where(is_pivot_entry, factor, 0).sum(axis=1)
        scales = 1 / jnp.where(pivot_entries == 0, 1, pivot_entries)
        coefficients = jnp.where(is_pivot_entry, 0, factor) * scales[:, None]
        limits = limits.taken(plan.order).scaled(scales)
        return cls(limits.taken(draws), coefficients[draws][:, draws])

    def largest_coefficient(self) -> Array:
        """Return the largest of those of the variables that have limits."""
        is_limited = jnp.minimum(-self.limits.lower, self.limits.upper) < 0.1 * huge(self.coefficients)
        return jnp.where(is_limited[:, None], abs(self.coefficients), 0).max()


class Walk(NamedTuple):
    """Points, one in each column."""

    log_weights: Array
    draws: Array
    limits: Interval  # Those that each pivot was drawn between, less its tilt.


def _kink(gap: Array, is_seen: Array, is_one_sided: bool = False) -> Array:
    """Return 0, with derivative 0 and the mean curvature of max(gap, 0), which no single point would show.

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
    box: Folded, is_pivot: Array, tilt: Array, uniforms: Array, has_kink_curvature: bool, draw: Drawer = draw
) -> Walk:
    """Draw a point for each column of `uniforms`. The limits and the tilt may have such columns too.

    Second derivatives count the kinks only if `has_kink_curvature`.
    """
    State = tuple[Array, Array, Interval]

    def step(
        state: State, variable: tuple[Array, Interval, Array, Array, Array, Array]
    ) -> tuple[State, tuple[Array, Interval]]:
        (total, shifts, gathered), (k, row, coefficients, is_pivot, mean, uniform) = state, variable
        is_seen = total > -jnp.inf

        def joined(row: Interval) -> Interval:
            both = row.within(gathered)
            if not has_kink_curvature:
                return both
            below, above = (_kink(a - b, is_seen) for a, b in zip(row[:2], gathered[:2], strict=True))
            return Interval(both.lower + below, both.upper - above, both.width)

        row = row.moved(shifts[k])
        limits = joined(row).moved(mean)
        is_open = is_pivot & (limits.width > 0)
        log_mass, point = draw(*limits.or_everything(is_open), uniform)[:2]
        if has_kink_curvature:  # Close to where the limits meet, the mass is proportional to the width.
            closing = _kink(limits.upper - limits.lower, is_seen & is_open, is_one_sided=True)
            log_mass += closing / lax.stop_gradient(jnp.where(is_open, limits.width, 1))
        total += jnp.where(is_open | ~is_pivot, log_mass - mean * (0.5 * mean + point), -jnp.inf)
        z = mean + point
        gathered = joined(row.moved(coefficients[k] * z)).or_everything(~is_pivot)
        return (total, shifts + coefficients[:, None] * z[None, :], gathered), (z, limits)

    zeros = jnp.zeros_like(uniforms)
    start = zeros[0], zeros, Interval.of(zeros[0], zeros[0]).or_everything(zeros[0] > 0)
    variables = jnp.arange(len(uniforms)), box.limits, box.coefficients.T, is_pivot, tilt, uniforms
    (logs, *_), drawn = lax.scan(step, start, variables)
    return Walk(logs, *drawn)
