"""The mean, the covariance and the medians of a normal vector inside a box.

The vector is taken as a weighted mixture over the points of a lattice. A point fixes the variables that have
limits. The others are then normal, and are never drawn. By the law of total variance,

    Cov[X] = Cov[E[X | point]] + E[Cov[X | point]].

Every sum is centred and has positive terms. Derivatives of the mass would give the moments too, but by a
difference that leaves no digits of the variance in a thin or far box. A block of draws is (variables,
points).
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_bvn._multivariate import chunks
from jax_bvn._multivariate.box import Box, correlations
from jax_bvn._multivariate.conditional.conditioning import Completion, Partition, conditioned, free_variables
from jax_bvn._multivariate.conditional.law import TruncatedLaw
from jax_bvn._multivariate.qmc.lattice import Lattice, inside, random_shifts, smooth, tent
from jax_bvn._multivariate.qmc.near_singular import STEEP, Folded, FoldingPlan, walk
from jax_bvn._multivariate.qmc.truncated_normal import Interval, draw_precisely
from jax_bvn._numerics.arrays import nan_unless
from jax_bvn._numerics.batches import with_auto_sharding
from jax_bvn._numerics.eager import by_rows
from jax_bvn._numerics.elementary import inverse_sqrt
from jax_bvn._numerics.linalg import lacks_rank, least_variance, matmul
from jax_bvn._numerics.logsumexp import log_sum
from jax_bvn._numerics.rows import Kernel, map_rows, row_type
from jax_bvn._numerics.rules import first_order_only, undefined_derivatives
from jax_bvn._univariate.interval import mean_and_variance
from jax_bvn._univariate.normal import SQRT_2PI, bounded, centred_ndtr, ndtr

# The points per axis from which `_mapped` uses the normal map, and the smooth one.
_FOR_NORMAL, _FOR_SMOOTH = 18, 5
# It takes `_RESOLVED` points per axis to resolve each unit of steepness. Above `_STEEPEST` a variable is
# folded however many points there are.
_RESOLVED, _STEEPEST = 13, 25
# Beyond this many standard deviations, the normal's mass is below the rounding of float64.
_REACH = 8.3
# The points of a row that are worked on at a time.
_BLOCK = 128


class Component(NamedTuple):
    """A block of components of the mixture, one for each point of the lattice."""

    log_weights: Array
    draws: Array  # The independent normals under the limited variables, and 0 for the others.
    last: Interval  # The limits of the last of them.


def _mapped(x: Array, axes: int, points: int) -> tuple[Array, Array]:
    """Map the cube onto itself, as suits an integrand on its first `axes`. Return the log Jacobian too.

    With points to spare, the uniform variates are Φ of an even grid. The integrand then falls off like a
    normal density, on which the error falls exponentially.
    """
    points_per_axis, head = points ** (1 / axes), x[:axes]
    if points_per_axis >= _FOR_NORMAL:
        z = (2 * head - 1) * min(math.sqrt(1.7 * points_per_axis), _REACH)
        head, logs = ndtr(z), -0.5 * (z * z).sum(axis=0)
    else:
        head, jacobian = smooth(head)
        logs = jnp.log(jacobian)
    return jnp.concatenate([head, tent(x[axes:])]), logs


class Mixture(NamedTuple):
    """One truncated normal, set up to be a mixture over a lattice. Variables with limits are drawn first."""

    plan: FoldingPlan
    folded: Folded
    columns: Array  # What each draw adds to the variables, which are in the caller's order.
    last: Array  # The place of the last draw that has limits.

    @classmethod
    def of(cls, law: TruncatedLaw, lattice: Lattice) -> "Mixture":
        count = law.limits.is_limited().sum(dtype=jnp.int32)
        # A fold leaves kinks, so it is kept for what the lattice cannot resolve.
        points_per_axis = lattice.prime ** (1 / np.maximum(np.arange(-1, len(law.corr)), 1))
        plan = law.plan(
            jnp.asarray(np.clip(points_per_axis / _RESOLVED, STEEP, _STEEPEST), law.corr.dtype)[count]
        )
        factor = plan.factor_of(law.corr)
        columns = factor[jnp.argsort(plan.order)][:, plan.draws()]
        return cls(plan, Folded.of(law.limits, factor, plan), columns, jnp.maximum(count - 1, 0))

    def places(self) -> Array:
        """Return for each draw how far it comes after the last one that has limits."""
        return jnp.arange(len(self.columns), dtype=jnp.int32) - self.last

    def component(self, lattice: Lattice, block: tuple[Array, Array], shift: Array, extra: int) -> Component:
        """Draw a block of points. The integrand depends on the last draw if `extra` is 1, and not if 0."""
        x, weights = lattice.in_cube(block, shift)
        # How many axes the integrand depends on is traced, so compute the map for each count, and then
        # select.
        most = min(len(x) - 1 + extra, int(math.log(lattice.prime, _FOR_SMOOTH)))
        maps = [_mapped(x, axes, lattice.prime) for axes in range(1, most + 1)] + [(tent(x), 0 * weights)]
        coordinates, draws = self.plan.coordinates(), self.plan.draws()
        choice = jnp.clip(coordinates[self.last] + extra - 1, 0, most)
        uniforms, logs = (jnp.stack(options)[choice] for options in zip(*maps, strict=True))

        is_pivot, tilt = self.plan.is_pivot[draws], self.plan.tilt()[draws]
        points = walk(self.folded, is_pivot, tilt, inside(uniforms)[coordinates], False, draw_precisely)
        return Component(
            points.log_weights + (logs + jnp.log(weights)),
            jnp.where((self.places() <= 0)[:, None], points.draws, 0),
            points.limits.taken(self.last),
        )


class _Part(NamedTuple):
    """The moments of a part of the mixture, whose weight is e^peak·total. Parts stack on the last axis."""

    peak: Array
    total: Array
    mean: Array
    cov: Array  # Of the components' means.
    last_variance: Array  # The mean variance of the last limited draw, which `cov` leaves out.


def default_points(limited: int) -> int:
    """Return the default points for so many `limited` variables. The last of them is integrated exactly."""
    return {0: 8, 1: 8, 2: 512, 3: 4096}.get(limited, 16384)


def _pooled(logs: Array, totals: Array | float, means: Array, last_variances: Array) -> tuple[_Part, Array]:
    """Pool points by the law of total variance. Return their fractions of the weight too."""
    heaviest = jnp.argmax(logs)
    peak = lax.stop_gradient(jnp.maximum(logs[heaviest], float(jnp.finfo(logs.dtype).min)))
    weights = jnp.exp(logs - peak) * totals
    total = weights.sum()
    fractions = weights / jnp.where(total > 0, total, 1)
    # Centre on the heaviest point first, so that the offsets keep their digits far from 0.
    origin = lax.stop_gradient(means[:, heaviest])
    offsets = means - origin[:, None]
    shift = matmul(offsets, fractions)
    offsets -= shift[:, None]
    cov = matmul(offsets * fractions[None, :], offsets.T)
    return _Part(peak, total, origin + shift, cov, matmul(last_variances, fractions)), fractions


def _interval_moments(limits: Interval) -> tuple[Array, Array]:
    lower, upper, width = limits.or_everything(limits.width > 0)
    return mean_and_variance(bounded(lower), bounded(upper), width)


def _in_standard_units(law: TruncatedLaw, lattice: Lattice, shift: Array) -> tuple[Array, Array, Array]:
    """Return the mean, the covariance, and whether the integrand has kinks."""
    mixture = Mixture.of(law, lattice)
    places = mixture.places()

    @jax.checkpoint  # Or reverse mode would keep every block's work.
    def add_block(total: _Part, block: tuple[Array, Array]) -> tuple[_Part, None]:
        # The last limited variable is not drawn: its mean and variance are exact. Pool the block, and then
        # pool it with the running total.
        logs, draws, last = mixture.component(lattice, block, shift, 0)
        mean, variance = _interval_moments(last)
        points = matmul(mixture.columns, jnp.where((places == 0)[:, None], mean[None, :], draws))
        both = jax.tree.map(
            lambda *part: jnp.stack(part, axis=-1), total, _pooled(logs, 1, points, variance)[0]
        )
        pooled, fractions = _pooled(both.peak, both.total, both.mean, both.last_variance)
        return pooled._replace(cov=pooled.cov + (both.cov * fractions[None, None, :]).sum(axis=-1)), None

    zeros = jnp.zeros_like(mixture.columns)
    empty = _Part(zeros[0, 0] + float(jnp.finfo(zeros.dtype).min), zeros[0, 0], zeros[0], zeros, zeros[0, 0])
    whole = lax.scan(add_block, empty, lattice.blocks())[0]
    # Add E[Cov[X | point]], from the last limited draw and the unlimited ones after it, whose variance is 1.
    variances = jnp.where(places == 0, whole.last_variance, (places > 0).astype(zeros.dtype))
    cov = whole.cov + matmul(mixture.columns * variances[None, :], mixture.columns.T)
    mean, cov = (nan_unless(whole.total > 0, part) for part in (whole.mean, 0.5 * (cov + cov.T)))
    return mean, cov, ~mixture.plan.is_pivot.all()


def _box_moments(lattice: Lattice, shift: Array, box: Box) -> tuple[Array, Array]:
    """Return the mean and the covariance in one box. Their derivatives in `cov` need it to have full rank."""
    law = TruncatedLaw.of(box)
    if len(law.corr) == 1:
        mean, variance = _interval_moments(law.limits)
        cov = variance[:, None]
    else:
        mean, cov, has_kinks = _in_standard_units(law, lattice, shift)
        mean, cov = (first_order_only(has_kinks, part, (law.limits, law.corr)) for part in (mean, cov))
    units = law.units
    return units.of_points(mean), nan_unless(units.is_valid, cov * jnp.outer(units.scale, units.scale))


def _chunk_kernel(lattice: Lattice, box: Box, completion: Completion, shift: Array) -> tuple[Array, Array]:
    def apply_to_row(box: Box, completion: Completion) -> tuple[Array, Array]:
        (mean, cov), partition = _box_moments(lattice, shift, box), completion.partition
        mean, cov = completion.vectors(mean), partition.restored(partition.restored(cov).T)
        cov = jnp.where(partition.exact[:, None] | partition.exact[None, :], 0, cov)
        return mean, nan_unless(~jnp.isnan(mean[:, None]), cov)

    return jax.vmap(apply_to_row)(box, completion)


@jax.jit
def _free_variables(box: Box, partition: Partition) -> tuple[Box, Completion]:
    """Do `free_variables`, with NaN derivatives in a singular matrix, whose rank a tangent may raise."""
    corr, _, is_constant = correlations(lax.stop_gradient(box.cov))
    is_singular = with_auto_sharding(lacks_rank, box.rank, corr) | is_constant.any(axis=-1)
    cov = undefined_derivatives(is_singular[..., None, None], box.cov, box.cov, elementwise=True)
    return free_variables(box._replace(cov=cov), partition)


def moments(points: int, box: Box, partition: Partition, key: Array | None) -> tuple[Array, Array]:
    """Return the mean (..., d) and the covariance (..., d, d) of partly observed rows."""
    free, completion = by_rows(_free_variables, box.rank, box, partition)
    lattice = Lattice.of(free.size, points, min(points, _BLOCK))
    kernel = Kernel(_chunk_kernel, (lattice,), chunks.with_points(lattice.block if free.size > 1 else 1))
    types = row_type(box.upper, box.size), row_type(box.upper, box.size, box.size)
    shift = random_shifts(key, 1, free.size, box.upper.dtype)[0]
    return map_rows(kernel, box.rank, (free, completion), types, shared=(shift,))


# The points and the Newton steps of a median.
_POINTS, _STEPS = 256, 4


def _medians_of_box(box: Box) -> Array:
    """Return the medians of the variables without limits, each of which is a mixture of normals."""
    law, lattice = TruncatedLaw.of(box), Lattice.of(len(box.upper), _POINTS, _POINTS)
    mixture = Mixture.of(law, lattice)
    shift = jnp.asarray(random_shifts(None, 1, box.size, box.upper.dtype)[0])
    logs, draws, _ = mixture.component(lattice, lattice.block_at(jnp.int32(0)), shift, 1)
    fractions, centres = jnp.exp(logs - log_sum(logs)), matmul(mixture.columns, draws)
    noise = jnp.where((mixture.places() > 0)[None, :], mixture.columns**2, 0).sum(axis=1)
    scales = inverse_sqrt(noise + least_variance(noise, 0))
    mean = matmul(centres, fractions)
    deviation = jnp.sqrt(noise + matmul((centres - mean[:, None]) ** 2, fractions))

    def improve(_: Array, median: Array) -> Array:
        """Take a Newton step, with the density of a normal. A log-concave law's is within a factor of 2 of
        it.
        """
        excess = matmul(centred_ndtr((median[:, None] - centres) * scales[:, None]), fractions)
        return median - SQRT_2PI * deviation * excess

    medians = jnp.where(law.limits.is_limited().any(), lax.fori_loop(0, _STEPS, improve, mean), 0)
    return law.units.of_points(medians)


def _medians_of_chunk(box: Box, exact: Array) -> Array:
    def apply_to_row(box: Box, exact: Array) -> Array:
        given = conditioned(box, Partition(exact))
        return nan_unless(given.is_possible(), _medians_of_box(given.box))

    return jax.vmap(apply_to_row)(box, exact)


def missing_medians(lower: Array, upper: Array, exact: Array, corr: Array) -> Array:
    """Return in each row of standard normals the medians of the variables that have no limits."""
    box = Box(lower, upper, corr[None], jnp.zeros_like(upper[:1]))
    kernel = Kernel(_medians_of_chunk, (), chunks.MEDIANS)
    return map_rows(kernel, 1, (box, exact), row_type(upper, box.size))
