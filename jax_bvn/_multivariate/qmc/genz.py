"""Genz's (1992) separation of variables: the loop of draws, and its hand-written reverse mode.

Write X = L·Z, for the Cholesky factor L and independent standard normals Z. Divided by the diagonal of L, the
box is lower < Z + C·Z ≤ upper with C strictly lower triangular. So the limits aₖ and bₖ of Zₖ are those of
the box less the *offset* (C·Z)ₖ, which depends only on the Z before it. Each Zₖ is drawn from N(μₖ, 1)
between them, where μₖ is its tilt, and

    P = E[ Πₖ (Φ(bₖ - μₖ) - Φ(aₖ - μₖ))·ratioₖ ].

The likelihood ratio corrects for the tilt, and is 1 without one. `tilted` and `ghk` each define a `Tilt`.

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

    lower: Array | None  # None for an orthant.
    upper: Array
    width: Array  # upper - lower, computed before the limits were shifted and rounded.
    coefficients: Array  # C, which is strictly lower triangular.

    @classmethod
    def from_ends(cls, ends: list[Array], width: Array, coefficients: Array) -> "Separated":
        """Build it from [lower, upper], or from [upper] for an orthant."""
        return cls(ends[0] if len(ends) == 2 else None, ends[-1], width, coefficients)

    def ends(self) -> list[Array]:
        """Return [lower, upper], or [upper] for an orthant."""
        return jax.tree.leaves(self[:2])

    def shifted(self, offset: Array) -> tuple[Array | None, Array]:
        return None if self.lower is None else self.lower - offset, self.upper - offset


class Tilt(Protocol):
    """A named tuple of arrays that says how each Zₖ is drawn, given its offset (C·Z)ₖ."""

    def mean(self, offset: Array) -> Array:
        """Return μₖ."""

    def log_ratio(self, offset: Array, point: Array) -> Array:
        """Return the log of the likelihood ratio, for the `point` Zₖ - μₖ."""


class Points(NamedTuple):
    """One block of importance samples."""

    log_weights: Array  # (points,)
    z: Array  # (variables, points)


class Record(NamedTuple):
    """What the adjoint needs of each draw."""

    offset: Array
    drawn: Draw


def _scan_inputs(count: int, *arrays: Any) -> Any:
    """Return the indices of the last `count` variables, and the last `count` rows of each array."""
    size = len(jax.tree.leaves(arrays)[0])
    indices = np.arange(size - count, size, dtype=np.uint32)
    return indices, *jax.tree.map(lambda part: part[-count:], arrays)


def draw_points(box: Separated, tilt: Tilt, uniforms: Array, start: Points) -> tuple[Points, Record]:
    """Draw each Zₖ in turn. In `start`, the rows of z that are still to be drawn must be 0."""

    def step(points: Points, variable: tuple[Array, Separated, Tilt, Array]) -> tuple[Points, Record]:
        k, row, tilt, uniform = variable
        offset = matmul(row.coefficients, points.z)
        mean = tilt.mean(offset)
        drawn = draw(*row.shifted(offset + mean), row.width, uniform)
        log_weights = points.log_weights + (drawn.log_mass + tilt.log_ratio(offset, drawn.point))
        # XLA workaround (jaxlib 0.12.1): without `on_all_threads` the loop would run on one thread.
        z = lax.dynamic_update_index_in_dim(points.z, mean + drawn.point, on_all_threads(k), 0)
        return Points(log_weights, z), Record(offset, drawn)

    return lax.scan(step, start, _scan_inputs(len(uniforms), box, tilt, uniforms))


def adjoint(
    box: Separated, tilt: Tilt, uniforms: Array, z: Array, record: Record, weights: Array
) -> tuple[Array, list[Array], Any]:
    """Return the gradient of Σⱼ weightsⱼ·(log weight of point j) in the coefficients, the ends and the tilt.

    With the importance weights as `weights`, this is the gradient of their sum. It is the VJP of
    `draw_points`, and visits the variables last to first. JAX's reverse mode would do the same, but keep a
    copy of all the Z for each step.
    """

    def step(
        grad_offsets: Array, variable: tuple[Array, Separated, Tilt, Array, Record]
    ) -> tuple[Array, Any]:
        k, column, tilt, uniform, (offset, drawn) = variable

        def mean_and_log_ratio(tilt: Tilt, offset: Array, point: Array) -> tuple[Array, Array]:
            return tilt.mean(offset), tilt.log_ratio(offset, point)

        tilt_by_point = jax.tree.map(lambda part: jnp.broadcast_to(part, offset.shape), tilt)
        vjp = jax.vjp(mean_and_log_ratio, tilt_by_point, offset, drawn.point)[1]
        # Zₖ acts on the result through the offsets of the later variables, whose gradients are known by now.
        grad_z = matmul(column.coefficients, grad_offsets)
        grad_point = grad_z + vjp((grad_z, weights))[2]
        grad_ends = [
            d_log_mass * weights + d_point * grad_point for d_log_mass, d_point in drawn.derivatives(uniform)
        ]
        # The draw sees its limits less (offset + μₖ), so both of those get minus the sum over the ends.
        grad_both_ends = reduce(add, grad_ends)
        grad_tilt, grad_offset, _ = vjp((grad_z - grad_both_ends, weights))
        grad_offsets = lax.dynamic_update_index_in_dim(
            grad_offsets, grad_offset - grad_both_ends, on_all_threads(k), 0
        )
        # The limits and the tilt differ by point only for Student's t. Otherwise sum over the points.
        differs_by_point = column.upper.ndim > 0
        return grad_offsets, jax.tree.map(
            lambda a: a if differs_by_point else a.sum(), (grad_ends, grad_tilt)
        )

    columns = _scan_inputs(
        len(uniforms), box._replace(coefficients=box.coefficients.T), tilt, uniforms, record
    )
    grad_offsets, gradient = lax.scan(step, jnp.zeros_like(z), columns, reverse=True)
    # Variables that were drawn before the loop get the gradient 0.
    padding = [(len(z) - len(uniforms), 0), (0, 0)]
    grad_ends, grad_tilt = jax.tree.map(lambda part: jnp.pad(part, padding[: part.ndim]), gradient)
    return matmul(grad_offsets, z.T), grad_ends, grad_tilt
