"""A truncated normal vector as a weighted mixture over the points of a lattice.

A point fixes the variables that have limits. The others are then normal, and are never drawn.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_bvn._multivariate.box import RawBox
from jax_bvn._multivariate.conditional.conditioning import Layout, conditioned
from jax_bvn._multivariate.conditional.law import Law
from jax_bvn._multivariate.qmc.lattice import Lattice, inside, random_shifts, smooth, tent
from jax_bvn._multivariate.qmc.near_singular import STEEP, Folded, Plan, walk
from jax_bvn._multivariate.qmc.truncated_normal import Interval, draw_precisely
from jax_bvn._numerics.arrays import nan_unless
from jax_bvn._numerics.elementary import inverse_sqrt
from jax_bvn._numerics.linalg import least_variance, matmul
from jax_bvn._numerics.logsumexp import log_sum
from jax_bvn._numerics.rows import in_turn
from jax_bvn._numerics.rules import first_order_only
from jax_bvn._univariate.interval import mean_and_variance
from jax_bvn._univariate.normal import SQRT_2PI, bounded, centred_ndtr, ndtr

# The points on each axis that the normal and the smooth map need to pay.
_FOR_NORMAL, _FOR_SMOOTH = 18, 5
# Those on each axis that it takes to resolve a unit of steepness, and where a kink is the lesser evil.
_RESOLVED, _STEEPEST = 13, 25
# Beyond this many deviations there is less than the rounding of float64.
_REACH = 8.3


class Component(NamedTuple):
    """A block of points, one in each column."""

    log_weights: Array
    draws: Array  # The independent normals under the limited variables, and 0 for the others.
    last: Interval  # The limits of the last of them.


def _mapped(x: Array, axes: int, points: int) -> tuple[Array, Array]:
    """Map the cube onto itself, as suits an integrand on its first `axes`. Return the log Jacobian too.

    With points to spare, the shares are Φ of an even grid. The integrand then falls off like a normal
    density, on which the error falls exponentially.
    """
    each, head = points ** (1 / axes), x[:axes]
    if each >= _FOR_NORMAL:
        z = (2 * head - 1) * min(math.sqrt(1.7 * each), _REACH)
        head, logs = ndtr(z), -0.5 * (z * z).sum(axis=0)
    else:
        head, jacobian = smooth(head)
        logs = jnp.log(jacobian)
    return jnp.concatenate([head, tent(x[axes:])]), logs


class Mixture(NamedTuple):
    plan: Plan
    folded: Folded
    columns: Array  # What each draw adds to the variables, which are in the caller's order.
    last: Array  # The place of the last draw that has limits.

    @classmethod
    def of(cls, law: Law, lattice: Lattice) -> "Mixture":
        count = law.limits.is_limited().sum(dtype=jnp.int32)
        # A fold leaves kinks, so it is kept for what the lattice cannot resolve.
        each = lattice.prime ** (1 / np.maximum(np.arange(-1, len(law.corr)), 1))
        plan = law.plan(jnp.asarray(np.clip(each / _RESOLVED, STEEP, _STEEPEST), law.corr.dtype)[count])
        factor = plan.root_of(law.corr)
        columns = factor[jnp.argsort(plan.order)][:, plan.draws()]
        return cls(plan, Folded.of(law.limits, factor, plan), columns, jnp.maximum(count - 1, 0))

    def places(self) -> Array:
        """Return for each draw how far it comes after the last one that has limits."""
        return jnp.arange(len(self.columns), dtype=jnp.int32) - self.last

    def component(self, lattice: Lattice, block: tuple[Array, Array], shift: Array, extra: int) -> Component:
        """Draw a block of points. The integrand depends on the last draw if `extra` is 1, and not if 0."""
        x, weights = lattice.in_cube(block, shift)
        most = min(len(x) - 1 + extra, int(math.log(lattice.prime, _FOR_SMOOTH)))
        maps = [_mapped(x, axes, lattice.prime) for axes in range(1, most + 1)] + [(tent(x), 0 * weights)]
        coordinates, draws = self.plan.coordinates(), self.plan.draws()
        choice = jnp.clip(coordinates[self.last] + extra - 1, 0, most)
        shares, logs = (jnp.stack(options)[choice] for options in zip(*maps, strict=True))

        is_pivot, tilt = self.plan.is_pivot[draws], self.plan.tilt()[draws]
        found = walk(self.folded, is_pivot, tilt, inside(shares)[coordinates], False, draw_precisely)
        return Component(
            found.log_weights + (logs + jnp.log(weights)),
            jnp.where((self.places() <= 0)[:, None], found.draws, 0),
            found.limits.taken(self.last),
        )


class _Part(NamedTuple):
    """Its weight is e^peak·total. A stack of parts has them on the last axis."""

    peak: Array
    total: Array
    mean: Array
    cov: Array
    last_variance: Array  # The mean variance of the last draw, whose share `cov` leaves out.


def default_points(limited: int) -> int:
    """The last of the `limited` variables needs no points."""
    return {0: 8, 1: 8, 2: 512, 3: 4096}.get(limited, 16384)


def _pooled(logs: Array, totals: Array | float, means: Array, last_variances: Array) -> tuple[_Part, Array]:
    """Pool points by the law of total variance. Return their shares too."""
    heaviest = jnp.argmax(logs)
    peak = lax.stop_gradient(jnp.maximum(logs[heaviest], float(jnp.finfo(logs.dtype).min)))
    weights = jnp.exp(logs - peak) * totals
    total = weights.sum()
    shares = weights / jnp.where(total > 0, total, 1)
    origin = lax.stop_gradient(means[:, heaviest])
    offsets = means - origin[:, None]
    shift = matmul(offsets, shares)
    offsets -= shift[:, None]
    cov = matmul(offsets * shares[None, :], offsets.T)
    return _Part(peak, total, origin + shift, cov, matmul(last_variances, shares)), shares


def _of_interval(limits: Interval) -> tuple[Array, Array]:
    lower, upper, width = limits.or_everything(limits.width > 0)
    return mean_and_variance(bounded(lower), bounded(upper), width)


def _in_standard_units(law: Law, lattice: Lattice, shift: Array) -> tuple[Array, Array, Array]:
    """Return the mean, the covariance, and whether the integrand has kinks."""
    mixture = Mixture.of(law, lattice)
    places = mixture.places()

    @jax.checkpoint  # Or reverse mode would keep every block's work.
    def add_block(total: _Part, block: tuple[Array, Array]) -> tuple[_Part, None]:
        logs, draws, last = mixture.component(lattice, block, shift, 0)
        mean, variance = _of_interval(last)
        points = matmul(mixture.columns, jnp.where((places == 0)[:, None], mean[None, :], draws))
        both = jax.tree.map(
            lambda *own: jnp.stack(own, axis=-1), total, _pooled(logs, 1, points, variance)[0]
        )
        pooled, shares = _pooled(both.peak, both.total, both.mean, both.last_variance)
        return pooled._replace(cov=pooled.cov + (both.cov * shares[None, None, :]).sum(axis=-1)), None

    zeros = jnp.zeros_like(mixture.columns + shift[0])
    void = _Part(zeros[0, 0] + float(jnp.finfo(zeros.dtype).min), zeros[0, 0], zeros[0], zeros, zeros[0, 0])
    found = lax.scan(add_block, void, lattice.blocks())[0]
    variances = jnp.where(places == 0, found.last_variance, (places > 0).astype(zeros.dtype))
    cov = found.cov + matmul(mixture.columns * variances[None, :], mixture.columns.T)
    mean, cov = (nan_unless(found.total > 0, own) for own in (found.mean, 0.5 * (cov + cov.T)))
    return mean, cov, ~mixture.plan.is_pivot.all()


def moments(lattice: Lattice, shift: Array, box: RawBox) -> tuple[Array, Array]:
    """Return those of one box. Their derivatives in `cov` need it to have full rank."""
    law = Law.of(box)
    if len(law.corr) == 1:
        mean, variance = _of_interval(law.limits)
        cov = variance[:, None]
    else:
        mean, cov, has_kinks = _in_standard_units(law, lattice, shift)
        mean, cov = (first_order_only(has_kinks, own, (law.limits, law.corr)) for own in (mean, cov))
    return law.unscaled(mean), nan_unless(law.is_valid, cov * (law.scale[:, None] * law.scale[None, :]))


_POINTS, _STEPS, _ROWS_AT_ONCE = 256, 4, 32


def _of_box(box: RawBox) -> Array:
    law, lattice = Law.of(box), Lattice.of(len(box.upper), _POINTS, _POINTS)
    mixture, shift = Mixture.of(law, lattice), random_shifts(None, 1, box.upper)[0]
    logs, draws, _ = mixture.component(lattice, lattice.block_at(jnp.int32(0)), shift, 1)
    shares, centres = jnp.exp(logs - log_sum(logs)), matmul(mixture.columns, draws)
    noise = jnp.where((mixture.places() > 0)[None, :], mixture.columns**2, 0).sum(axis=1)
    scales = inverse_sqrt(noise + least_variance(noise, 0))
    mean = matmul(centres, shares)
    deviation = jnp.sqrt(noise + matmul((centres - mean[:, None]) ** 2, shares))

    def improve(_: Array, median: Array) -> Array:
        """Newton's step, with the density of a normal. That of a log-concave law is within a factor of 2."""
        excess = matmul(centred_ndtr((median[:, None] - centres) * scales[:, None]), shares)
        return median - SQRT_2PI * deviation * excess

    medians = jnp.where(law.limits.is_limited().any(), lax.fori_loop(0, _STEPS, improve, mean), 0)
    return law.unscaled(medians)


def missing_medians(lower: Array, upper: Array, exact: Array, corr: Array) -> Array:
    """Return in each row of standard normals the medians of the variables that have no limits."""

    def of_row(lower: Array, upper: Array, exact: Array) -> Array:
        found = conditioned(RawBox(lower, upper, jnp.zeros_like(upper), corr), Layout(exact))
        return nan_unless(found.is_possible(), _of_box(found.box))

    return in_turn(of_row, _ROWS_AT_ONCE, 1, lower, upper, exact)
