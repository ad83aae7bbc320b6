"""The importance weights of a box whose variables have been folded into the limits of its pivots."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jax_bvn._multivariate.sampler.folding import Plan
from jax_bvn._multivariate.sampler.intervals import Interval
from jax_bvn._multivariate.sampler.one_variable import Drawer, draw
from jax_bvn._univariate.normal import bounded, huge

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
