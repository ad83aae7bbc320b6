"""A few standard normal variables with their limits, and what is left of them once one is known."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_bvn._bivariate.geometry import inverse_spread, residual


def _places(size: int) -> np.ndarray:
    """Return the matrix of where each pair of variables stands in `Variables.rho`."""
    places, pairs = np.zeros((size, size), np.int32), np.triu_indices(size, 1)
    places[pairs] = range(len(pairs[0]))
    return places + places.T


class Variables(NamedTuple):
    """Boxes with the batch on the last axes, where every loop is long enough to vectorise.

    The two arrays broadcast, so work on a matrix that all rows share is done once.
    """

    ends: Array  # The lower limits, if there are any, and the upper ones: (1 or 2, d, ...).
    rho: Array  # The correlations above the diagonal, row by row: (d(d - 1)/2, ...).

    @classmethod
    def of(cls, lower: Array | None, upper: Array, corr: Array) -> "Variables":
        """Convert arrays whose last axes hold the variables."""
        ends = jnp.moveaxis(jnp.stack(jax.tree.leaves((lower, upper))), -1, 1)
        return cls(ends, jnp.moveaxis(corr, (-2, -1), (0, 1))[np.triu_indices(upper.shape[-1], 1)])

    def arrays(self) -> tuple[Array | None, Array, Array]:
        """Undo `of`, for one batch axis."""
        *lower, upper = self.ends.mT
        corr = jnp.where(np.eye(self.size, dtype=bool)[None], 1, self.rho.T[:, _places(self.size)])
        return lower[0] if lower else None, upper, corr

    @property
    def size(self) -> int:
        return self.ends.shape[1]

    def packed(self) -> Array:
        """Return all the numbers of each box on a last axis."""
        rho = self.rho + 0 * self.ends[0, :1]  # Unlike `zeros_like`, this is mapped when the limits are.
        return jnp.moveaxis(jnp.concatenate([*self.ends, rho]), 0, -1)

    @classmethod
    def unpacked(cls, size: int, rows: Array) -> "Variables":
        """Undo `packed`, for one batch axis."""
        count = rows.shape[1] - size * (size - 1) // 2
        return cls(rows.T[:count].reshape(count // size, size, -1), rows.T[count:])

    def in_orders(self, orders: np.ndarray) -> "Variables":
        """Return the boxes with their variables in each of the `orders`, on a new first batch axis."""
        first, second = np.triu_indices(self.size, 1)
        places = _places(self.size)[orders.T[first], orders.T[second]]
        return Variables(self.ends[:, orders.T], self.rho[places])

    def mirrored(self) -> "Variables":
        """Negate each variable whose lower limit is the nearer to 0, which leaves the mass as it is."""
        is_flipped = self.ends.sum(axis=0) > 0
        first, second = np.triu_indices(self.size, 1)
        rho = jnp.where(is_flipped[first] ^ is_flipped[second], -self.rho, self.rho)
        return Variables(jnp.where(is_flipped[None], -self.ends[::-1], self.ends), rho)

    def on_faces(self) -> "Variables":
        """Return the other variables, standardised given that the first is at a limit.

        The limits make a new first batch axis. No correlation may be ±1.
        """
        links, others = jnp.split(self.rho[:, None], [self.size - 1])
        first, second = np.triu_indices(self.size - 1, 1)
        scales = inverse_spread(links)
        ends = residual(self.ends[None, None, :, 0], self.ends[:, 1:, None], links[None]) * scales[None]
        return Variables(
            ends, residual(links[second], others, links[first]) * (scales[first] * scales[second])
        )
