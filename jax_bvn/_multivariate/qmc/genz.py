"""Genz's (1992) separation of variables: the loop of draws, and its adjoint.

Write X = L·Z, for the Cholesky factor L and independent standard normals Z. Divided by the diagonal of L, the
box is lower < Z + C·Z ≤ upper with C strictly lower triangular, so the limits aₖ and bₖ of Zₖ depend only on
the Z before it. Each Zₖ is drawn from N(μₖ, 1) between them, where μₖ is its tilt, and

    P = E[ Πₖ (Φ(bₖ - μₖ) - Φ(aₖ - μₖ))·ratioₖ ].

The ratio makes up for the tilt, and is 1 without one. `tilted` and `ghk` each bring their own.

Every function is for one box. Vectors have the variables on their first axis, and the points of one block of
the lattice on their second. The limits and the tilt may differ from point to point. If there are fewer rows
of `uniforms` than variables, the first variables have no limits and are drawn already.
"""

from functools import reduce
from operator import add
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_bvn._multivariate.qmc.truncated_normal import Draw, draw
from jax_bvn._numerics.linalg import matmul
from jax_bvn._numerics.xla_workarounds import on_all_threads


class Separated(NamedTuple):
    """The box lower < Z + coefficients·Z ≤ upper."""

    lower: Array | None
    upper: Array
    width: Array  # upper - lower, with all its digits
    coefficients: Array

    def ends(self) -> list[Array]:
        return jax.tree.leaves(self[:2])

    def shifted(self, shift: Array) -> tuple[Array | None, Array]:
        return None if self.lower is None else self.lower - shift, self.upper - shift


class Tilt(Protocol):
    """A named tuple of arrays that says how each Zₖ is drawn, given its shift (C·Z)ₖ."""

    def mean(self, shift: Array) -> Array:
        """Return μₖ."""

    def log_ratio(self, shift: Array, point: Array) -> Array:
        """Return the log of the factor that goes with the mass, for the `point` Zₖ - μₖ."""


class Points(NamedTuple):
    log_weights: Array
    z: Array


class Record(NamedTuple):
    """What the adjoint needs of each draw."""

    shift: Array
    drawn: Draw


def _last(count: int, *arrays: Any) -> Any:
    """Return for a scan the numbers of the last `count` variables, and their parts of the arrays."""
    size = len(jax.tree.leaves(arrays)[0])
    numbers = np.arange(size - count, size, dtype=np.uint32)
    return numbers, *jax.tree.map(lambda part: part[-count:], arrays)


def draw_points(box: Separated, tilt: Tilt, uniforms: Array, start: Points) -> tuple[Points, Record]:
    """Draw each Zₖ in turn, where `start` has zeros."""

    def step(points: Points, variable: tuple[Array, Separated, Tilt, Array]) -> tuple[Points, Record]:
        k, row, tilt, uniform = variable
        shift = matmul(row.coefficients, points.z)
        mean = tilt.mean(shift)
        drawn = draw(*row.shifted(shift + mean), row.width, uniform)
        log_weights = points.log_weights + (drawn.log_mass + tilt.log_ratio(shift, drawn.point))
        z = lax.dynamic_update_index_in_dim(points.z, mean + drawn.point, on_all_threads(k), 0)
        return Points(log_weights, z), Record(shift, drawn)

    return lax.scan(step, start, _last(len(uniforms), box, tilt, uniforms))


def adjoint(
    box: Separated, tilt: Tilt, uniforms: Array, z: Array, record: Record, weights: Array
) -> tuple[Array, list[Array], Any]:
    """Return the gradient of Σ weights·log weights in the coefficients, the `ends` and the tilt.

    Reverse mode would go back over the draws in the same way, but keep a copy of all the Z for each of them.
    """

    def step(in_shifts: Array, variable: tuple[Array, Separated, Tilt, Array, Record]) -> tuple[Array, Any]:
        k, column, tilt, uniform, (shift, drawn) = variable

        def of_tilt(tilt: Tilt, shift: Array, point: Array) -> tuple[Array, Array]:
            return tilt.mean(shift), tilt.log_ratio(shift, point)

        for_each_point = jax.tree.map(lambda part: jnp.broadcast_to(part, shift.shape), tilt)
        pull_back = jax.vjp(of_tilt, for_each_point, shift, drawn.point)[1]
        in_z = matmul(column.coefficients, in_shifts)
        in_point = in_z + pull_back((in_z, weights))[2]
        in_ends = [of_log * weights + of_point * in_point for of_log, of_point in drawn.derivatives(uniform)]
        in_both_ends = reduce(add, in_ends)
        in_tilt, in_shift, _ = pull_back((in_z - in_both_ends, weights))
        in_shifts = lax.dynamic_update_index_in_dim(in_shifts, in_shift - in_both_ends, on_all_threads(k), 0)
        differs_by_point = column.upper.ndim > 0
        return in_shifts, jax.tree.map(lambda a: a if differs_by_point else a.sum(), (in_ends, in_tilt))

    columns = _last(len(uniforms), box._replace(coefficients=box.coefficients.T), tilt, uniforms, record)
    in_shifts, gradient = lax.scan(step, jnp.zeros_like(z), columns, reverse=True)
    padding = [(len(z) - len(uniforms), 0), (0, 0)]
    in_ends, in_tilt = jax.tree.map(lambda part: jnp.pad(part, padding[: part.ndim]), gradient)
    return matmul(in_shifts, z.T), in_ends, in_tilt
