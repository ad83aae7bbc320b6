"""The layout of boxes inside the quadratures, and what is left of a box once one variable is known.

Given X₁ = t, the others have the limits (limit - ρ₁ᵢ·t)/√(1 - ρ₁ᵢ²), and their partial correlations.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_bvn._bivariate.geometry import inverse_sd, residual
from jax_bvn._multivariate.box import Box, Gradient


def _places(size: int) -> np.ndarray:
    """Return the symmetric matrix of the index of each pair of variables in `QuadratureBox.rho`."""
    places, pairs = np.zeros((size, size), np.int32), np.triu_indices(size, 1)
    places[pairs] = range(len(pairs[0]))
    return places + places.T


class QuadratureBox(NamedTuple):
    """Standardised boxes, or a gradient in them, with the batch on the last axes for vectorisation."""

    ends: Array  # The lower limits, if there are any, and the upper ones: (1 or 2, d, ...).
    rho: Array  # The correlations above the diagonal, row by row: (d(d - 1)/2, ...).

    @classmethod
    def of(cls, box: Box) -> "QuadratureBox":
        """Convert a standardised box, whose fields have one batch shape."""
        ends = jnp.moveaxis(jnp.stack(jax.tree.leaves(box[:2])), -1, 1)
        return cls(ends, jnp.moveaxis(box.cov, (-2, -1), (0, 1))[np.triu_indices(box.size, 1)])

    def as_gradient(self) -> Gradient:
        """Convert a gradient to the layout of a `Box`. Each triangle of the matrix gets half."""
        halves = jnp.moveaxis(0.5 * self.rho, 0, -1)[..., _places(self.size)]
        is_diagonal = np.eye(self.size, dtype=bool)[(None,) * (halves.ndim - 2)]
        limits = zip(("upper", "lower"), jnp.unstack(jnp.moveaxis(self.ends, 1, -1))[::-1], strict=False)
        return dict(limits) | {"cov": jnp.where(is_diagonal, 0, halves)}

    @property
    def size(self) -> int:
        return self.ends.shape[1]

    def packed(self) -> Array:
        """Return all the numbers of each box on a last axis."""
        return jnp.moveaxis(jnp.concatenate([*jnp.unstack(self.ends), self.rho]), 0, -1)

    @classmethod
    def unpacked(cls, size: int, rows: Array) -> "QuadratureBox":
        """Undo `packed`."""
        entries = jnp.moveaxis(rows, -1, 0)
        count = len(entries) - size * (size - 1) // 2
        return cls(jnp.stack(jnp.split(entries[:count], count // size)), entries[count:])

    def in_orders(self, orders: np.ndarray) -> "QuadratureBox":
        """Return the boxes with their variables in each of the `orders`, on a new first batch axis."""
        first, second = np.triu_indices(self.size, 1)
        places = _places(self.size)[orders.T[first], orders.T[second]]
        return QuadratureBox(self.ends[:, orders.T], self.rho[places])

    def mirrored(self, like: "QuadratureBox | None" = None) -> "QuadratureBox":
        """Negate each variable whose interval has its centre above 0, which leaves the mass as it is.

        With `like`, negate the variables that mirroring `like` would. That takes a gradient in the mirrored
        boxes back to the original ones.
        """
        is_flipped = (self if like is None else like).ends.sum(axis=0) > 0
        first, second = np.triu_indices(self.size, 1)
        rho = jnp.where(is_flipped[first] ^ is_flipped[second], -self.rho, self.rho)
        return QuadratureBox(jnp.where(is_flipped[None], -self.ends[::-1], self.ends), rho)

    def on_faces(self) -> "QuadratureBox":
        """Return the other variables, standardised given that the first is at a limit.

        The limits make a new first batch axis. No correlation may be ±1.
        """
        with_first, others = jnp.split(self.rho[:, None], [self.size - 1])
        first, second = np.triu_indices(self.size - 1, 1)
        scales = inverse_sd(with_first)
        ends = residual(self.ends[None, None, :, 0], self.ends[:, 1:, None], with_first[None]) * scales[None]
        return QuadratureBox(
            ends, residual(with_first[second], others, with_first[first]) * (scales[first] * scales[second])
        )
