"""A truncated normal vector as a weighted mixture over the points of a lattice.

A point fixes the variables that have limits. The others are then normal, and are never drawn.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_bvn._multivariate.sampler.folded_weights import Folded, walk
from jax_bvn._multivariate.sampler.folding import STEEP, Plan
from jax_bvn._multivariate.sampler.intervals import Interval
from jax_bvn._multivariate.sampler.lattice import Lattice, inside, smooth, tent
from jax_bvn._multivariate.sampler.one_variable import draw_precisely
from jax_bvn._multivariate.truncated.law import Law
from jax_bvn._univariate.normal import ndtr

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
