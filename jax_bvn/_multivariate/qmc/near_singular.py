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

# The usual steepness above which a variable is folded. Beyond it, a kink integrates better than a step.
STEEP = 3
# A variable is folded only if it is this many times as steep as the fold would leave the others.
_GAIN = 8
# In the search for the saddle point, a conditional standard deviation under this is raised to it, which
# *softens* that variable's limits. With a much lower floor, Newton's method takes tiny steps.
SOFTNESS = 0.25
# A variable whose limits add more precision than this at the saddle point is pressed against one of them.
_PRESSED = 4
_NEWTON_STEPS = 150


class FoldingPlan(NamedTuple):
    """The variables in an order where each pivot is followed by those that are folded into it."""

    order: Array  # The original index of the variable in each place.
    factor: Array  # The Cholesky factor in that order.
    is_pivot: Array
    multipliers: Array  # The Lagrange multiplier of each variable's limits at the saddle point.
    spreads: Array  # The standard deviation of each draw there, or inf if no saddle point was found.

    def steepness(self, limits: Interval) -> Array:
        """Return the steepness of the box, for comparison with the threshold of `tilted`.

        It is inf if anything is folded, if the limits were softened, or if no saddle point was found.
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
        """Return the place of each variable's pivot, which is the last pivot up to it."""
        return lax.cummax(jnp.where(self.is_pivot, np.arange(len(self.order), dtype=np.int32), 0))


class _Progress(NamedTuple):
    """The state of `_ordered` after some variables have been placed."""

    rest: Array  # A factor of the covariance, given the variables taken so far.
    mean: Array  # Of each variable, given that the pivots so far are at their truncated means.
    is_left: Array  # Which variables have not been placed.
    pivot_column: Array  # The column of the last pivot.
    spread: Array  # That pivot's deviation between its limits.


def _ordered(
    limits: Interval, any_factor: Array, precisions: Array, is_tilted: Array, steep: Array
) -> FoldingPlan:
    """Choose the order and the folds, and build the Cholesky factor in that order. The plan has no tilt yet.

    Each step folds the steepest variable into the last pivot if that pays, and else takes a new pivot. That
    is the variable whose limits constrain it most, by their `precisions`, or without a tilt the least likely
    one. The factor comes from Gram-Schmidt on the rows of `any_factor`, which is stable in any order.
    """
    indices, info = np.arange(len(any_factor), dtype=np.int32), jnp.finfo(any_factor.dtype)
    is_limited, tiny = limits.is_limited(), float(info.tiny)

    def take(state: _Progress, _: None) -> tuple[_Progress, tuple[Array, Array, Array]]:
        rest, pivot_column, matters = state.rest, abs(state.pivot_column), state.is_left & is_limited
        variances = (rest * rest).sum(axis=1)
        is_determined = variances <= least_variance(any_factor, 0)
        scales = inverse_sqrt(jnp.where(is_determined, 1, variances))

        steepness = jnp.where(
            matters, jnp.where(is_determined, jnp.inf, pivot_column * state.spread * scales), 0
        )
        steepest = jnp.argmax(steepness)
        # A folded variable's noise is drawn first. Find how steep the limits of the others would be in that
        # noise.
        covariances = matmul(rest, rest[steepest]) * scales[steepest]
        squared_steepness_after = covariances**2 / jnp.maximum(
            jnp.maximum(variances - covariances**2, pivot_column**2), tiny
        )
        threshold = jnp.maximum(steep, _GAIN * jnp.sqrt(jnp.where(matters, squared_steepness_after, 0).max()))
        is_folded = (steepness[steepest] == jnp.inf) | (steepness[steepest] > threshold)

        log_masses, means, truncated_variances = moments(*limits.moved(state.mean).scaled(scales))
        scores = jnp.nan_to_num(jnp.where(is_tilted, -jnp.log(precisions * variances + tiny), log_masses))
        scores = jnp.where(matters, break_ties(scores), jnp.where(state.is_left, info.max, jnp.inf))
        chosen = jnp.where(is_folded, steepest, jnp.argmin(scores)).astype(np.int32)

        # Far out, the tilt presses a pivot against its limit, which narrows its spread.
        pressure = jnp.maximum(precisions[chosen] - _PRESSED, 0) * variances[chosen] / SOFTNESS**2
        axis = jnp.where(is_determined[chosen], 0, rest[chosen] * scales[chosen])
        column = jnp.where(state.is_left, matmul(rest, axis), 0)
        following = _Progress(
            rest - column[:, None] * axis[None, :],
            state.mean + jnp.where(is_folded, 0, column * means[chosen]),
            state.is_left & (indices != chosen),
            jnp.where(is_folded, state.pivot_column, column),
            jnp.where(is_folded, state.spread, inverse_sqrt(1 / truncated_variances[chosen] + pressure)),
        )
        return following, (chosen, column, ~is_folded)

    zeros = jnp.zeros_like(limits.upper)
    start = _Progress(any_factor, zeros, zeros == 0, zeros, zeros[0])
    order, columns, is_pivot = lax.scan(take, start, length=len(any_factor))[1]
    return FoldingPlan(order, columns.T[order], is_pivot, zeros, zeros + jnp.inf)


def plan(limits: Interval, any_factor: Array, is_tilted: Array, steep: Array) -> FoldingPlan:
    """Plan how to sample the box of `limits` on any_factor·Z, folding what is steeper than `steep`.

    A first saddle point gives the order, and a second one, in that order, the tilt. The two are turns of one
    loop so that the solver is compiled once. Unless `is_tilted` there is one turn, without Newton steps.
    """
    steps = jnp.where(is_tilted, _NEWTON_STEPS, 0)

    def revise(number: Array, last: FoldingPlan) -> FoldingPlan:
        deviations = jnp.where(number == 0, 0, jnp.diagonal(last.factor))
        scales = 1 / jnp.maximum(deviations, SOFTNESS)
        point = saddle(*limits.taken(last.order).scaled(scales), last.factor * scales[:, None], steps)
        ordered = _ordered(limits, any_factor, 1 / point.variances - 1, is_tilted, steep)
        spreads = jnp.where(point.is_converged, jnp.sqrt(point.variances), jnp.inf)
        tilted = last._replace(multipliers=bounded(jnp.nan_to_num(point.means * scales)), spreads=spreads)
        return select(number == 0, ordered, tilted)

    zeros = jnp.zeros_like(limits.upper)
    start = FoldingPlan(jnp.arange(len(any_factor), dtype=np.int32), any_factor, zeros == 0, zeros, zeros)
    return lax.fori_loop(jnp.int32(0), 1 + is_tilted.astype(jnp.int32), revise, start)


# The bandwidth of the density estimate in `_kink`, in standard deviations of the distance to the kink. A
# standard deviation above ½ counts as ½.
_BANDWIDTH = 0.05


class Folded(NamedTuple):
    """A box in the order of its draws, with each row of the factor divided by its pivot's entry.

    Row k limits (Z of its pivot) + coefficients[k]·Z. The pivot is the next one in this order, or k itself.
    """

    limits: Interval
    coefficients: Array

    @classmethod
    def of(cls, limits: Interval, factor: Array, plan: FoldingPlan) -> "Folded":
        is_pivot_entry, draws = plan.is_pivot_entry(), plan.draws()
        pivot_entries = jnp.where(is_pivot_entry, factor, 0).sum(axis=1)
        scales = 1 / jnp.where(pivot_entries == 0, 1, pivot_entries)
        coefficients = jnp.where(is_pivot_entry, 0, factor) * scales[:, None]
        limits = limits.taken(plan.order).scaled(scales)
        return cls(limits.taken(draws), coefficients[draws][:, draws])

    def largest_coefficient(self) -> Array:
        """Return the largest absolute coefficient of any variable that has limits."""
        is_limited = jnp.minimum(-self.limits.lower, self.limits.upper) < 0.1 * huge(self.coefficients)
        return jnp.where(is_limited[:, None], abs(self.coefficients), 0).max()


class Walk(NamedTuple):
    """A block of importance samples. `draws` and `limits` are (variables, points)."""

    log_weights: Array
    draws: Array
    limits: Interval  # Those that each pivot was drawn between, less its tilt.


def _kink(distance: Array, has_weight: Array, is_one_sided: bool = False) -> Array:
    """Return a term that supplies the second derivative of max(distance, 0). Its value and gradient are 0.

    That second derivative is a delta function, which no point hits. Its mean is the density of the distance
    at 0, which a kernel density estimate takes from the points that have weight.
    """
    fixed, count = (
        lax.stop_gradient(bounded(distance)),
        jnp.maximum(has_weight.sum(), 1).astype(distance.dtype),
    )
    mean = jnp.where(has_weight, fixed, 0).sum() / count
    width = _BANDWIDTH * jnp.sqrt(
        jnp.minimum(jnp.where(has_weight, (fixed - mean) ** 2, 0).sum() / count, 0.25)
    )
    is_near = has_weight & (abs(fixed) < 20 * width) & (width > 10 * float(jnp.finfo(distance.dtype).eps))
    width = jnp.where(is_near, width, 1)
    t = jnp.where(is_near, abs(fixed), 0) / width
    # The first two moments of either kernel are 0.
    kernel = (
        t * (6 - t * (4 - 0.5 * t)) * jnp.exp(-t)
        if is_one_sided
        else (3 - t * t) * jnp.exp(-0.5 * t * t) / math.sqrt(8 * math.pi)
    )
    return 0.5 * jnp.where(is_near, kernel / width, 0) * (distance - lax.stop_gradient(distance)) ** 2


def walk(
    box: Folded, is_pivot: Array, tilt: Array, uniforms: Array, counts_kinks: bool, draw: Drawer = draw
) -> Walk:
    """Run Genz's recursion on a folded box, and draw a point for each column of `uniforms`.

    A folded variable is drawn without limits, and its limits are intersected with those of its group. The
    pivot, which ends the group, is drawn within that intersection. The limits and the tilt may differ by
    point. Second derivatives include the kinks of the intersections only if `counts_kinks`.
    """
    # The log weights, each variable's offset by the draws so far, and the limits of the current group.
    State = tuple[Array, Array, Interval]

    def step(
        state: State, variable: tuple[Array, Interval, Array, Array, Array, Array]
    ) -> tuple[State, tuple[Array, Interval]]:
        (log_weights, offsets, group_limits), (k, row, coefficients, is_pivot, mean, uniform) = (
            state,
            variable,
        )
        has_weight = log_weights > -jnp.inf

        def intersected(row: Interval) -> Interval:
            both = row.within(group_limits)
            if not counts_kinks:
                return both
            below, above = (_kink(a - b, has_weight) for a, b in zip(row[:2], group_limits[:2], strict=True))
            return Interval(both.lower + below, both.upper - above, both.width)

        row = row.moved(offsets[k])
        limits = intersected(row).moved(mean)
        is_open = is_pivot & (limits.width > 0)
        log_mass, point = draw(*limits.or_everything(is_open), uniform)[:2]
        if counts_kinks:  # Close to where the limits meet, the mass is proportional to the width.
            closing = _kink(limits.upper - limits.lower, has_weight & is_open, is_one_sided=True)
            log_mass += closing / lax.stop_gradient(jnp.where(is_open, limits.width, 1))
        # A pivot whose limits have closed gives the point the weight 0.
        log_weights += jnp.where(is_open | ~is_pivot, log_mass - mean * (0.5 * mean + point), -jnp.inf)
        z = mean + point
        # A folded variable adds its limits, given its noise, to those of its group. A pivot ends the group.
        group_limits = intersected(row.moved(coefficients[k] * z)).or_everything(~is_pivot)
        return (log_weights, offsets + coefficients[:, None] * z[None, :], group_limits), (z, limits)

    zeros = jnp.zeros_like(uniforms)
    start = zeros[0], zeros, Interval.of(zeros[0], zeros[0]).or_everything(zeros[0] > 0)
    variables = jnp.arange(len(uniforms)), box.limits, box.coefficients.T, is_pivot, tilt, uniforms
    (logs, *_), drawn = lax.scan(step, start, variables)
    return Walk(logs, *drawn)
