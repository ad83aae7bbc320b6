"""A model from traced arrays, which may hold anything in the rows of weight 0."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_bvn._fitting.traced import Arrays
from jax_bvn.probit._likelihood.model import Equation, Model
from jax_bvn.probit._likelihood.rows import UNSEEN


class Layout(NamedTuple):
    """The kind of model, and the number of cut points in each equation."""

    kind: str
    cuts: tuple[int, int]

    def model(self, arrays: Arrays, kept: Array) -> Model:
        """Return the model, with harmless values in the rows not `kept` and in what selection hides."""
        equations = []
        for which, (x, y) in enumerate([(arrays["x1"], arrays["y1"]), (arrays["x2"], arrays["y2"])]):
            used = kept & self._shown(arrays, which)
            offset = jnp.where(used, arrays.get(f"offsets[{which}]", jnp.zeros_like(y)), 0)
            outcome = jnp.where(used, y, UNSEEN if (self.kind, which) == ("selection", 1) else 0)
            equations.append(Equation(jnp.where(used[None, :], x.T, 0), offset, outcome, self.cuts[which]))
        return Model(self.kind, tuple(equations), jnp.where(kept, weights_of(arrays), 0))

    def check_levels(self, arrays: Arrays) -> tuple[Array, Array]:
        """Tell which rows have levels for outcomes, and whether every level has some weight."""
        known, seen = [], []
        for which, y in enumerate([arrays["y1"], arrays["y2"]]):
            shown = self._shown(arrays, which)
            at_level = jnp.stack([shown & (y == level) for level in range(max(self.cuts[which], 1) + 1)])
            known.append(at_level.any(axis=0) | ~shown)
            seen.append((at_level & (weights_of(arrays) > 0)[None, :]).any(axis=1).all())
        return known[0] & known[1], seen[0] & seen[1]

    def _shown(self, arrays: Arrays, which: int) -> Array:
        return (arrays["y1"] == 1) | ((self.kind, which) != ("selection", 1))


def weights_of(arrays: Arrays) -> Array:
    return arrays.get("weights", jnp.ones_like(arrays["y1"]))
