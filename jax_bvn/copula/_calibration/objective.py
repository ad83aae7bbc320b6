"""What a calibration maximises: a sum over pairs, as a function of the vectors behind the correlations.

Each pair's term comes with two derivatives in its own atanh(rho), from one pass over the data. JAX carries
those to the vectors, at a cost that does not depend on the data. It all runs traced or on the host.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import jax
import numpy as np
from jax import Array

from jax_bvn._fitting.host import jit_or_host
from jax_bvn._fitting.newton import Iterate
from jax_bvn._numerics.eager import namespace
from jax_bvn.copula._calibration.matrix import correlations_of, idle_part, loadings_of, on_principal_axes
from jax_bvn.copula._pairwise.solver import Terms


@dataclass
class Pairs:
    """`Terms` from a function that gives those of all the pairs, active or not."""

    first: np.ndarray
    second: np.ndarray
    nobs: Any
    start: Any
    terms: Callable[[Any], Any]

    def derivatives(self, atanh_rho: Any, active: Any) -> Any:
        return self.terms(atanh_rho)


class Objective:
    """The mean term times the number of variables, so that gradients do not shrink with size."""

    def __init__(self, parts: Sequence[Terms], factors: int | None) -> None:
        self.parts, self.factors = parts, factors
        first, second = np.concatenate([(part.first, part.second) for part in parts], axis=1)
        self.size = int(max(first.max(), second.max())) + 1
        self._places = np.full((self.size, self.size), len(first), "int32")
        self._places[first, second] = self._places[second, first] = range(len(first))

    def __call__(self, vectors: Any) -> Iterate:
        """Return a point whose `hessian` is two matrices: the slopes and curvatures in the correlations."""
        xp, corr = namespace(vectors), self._correlations(vectors)
        terms = [
            part.derivatives(xp.arctanh(corr[part.first, part.second]), part.nobs > 0) for part in self.parts
        ]
        nobs = sum(part.nobs.sum() for part in self.parts)
        scale = self.size / xp.where(nobs > 0, nobs, 1)
        # A pair has two entries, and its derivatives were in atanh(rho).
        slopes, curvatures = (scale / 2 * self.as_matrix([own[order] for own in terms]) for order in (1, 2))
        rate = 1 / ((1 - corr) * (1 + corr))
        in_corr = xp.stack([slopes * rate, (curvatures + 2 * corr * slopes) * rate**2])
        gradient = _through_map(vectors, in_corr, vectors, self.factors)[1]
        return Iterate(vectors, scale * sum(own[0].sum() for own in terms), gradient, in_corr)

    def as_matrix(self, values: Sequence[Any], diagonal: float = 0) -> Any:
        """Return a symmetric matrix from the values of each part's pairs."""
        xp = namespace(values)
        return xp.concatenate([*values, xp.full(1, diagonal, values[0].dtype)])[self._places]

    def counts(self) -> Any:
        return self.as_matrix([part.nobs for part in self.parts])

    def matrices(self, vectors: Any) -> tuple[Any, Any]:
        """Return the correlations, and the loadings if there are factors."""
        corr = self._correlations(vectors)
        loadings = None if self.factors is None else on_principal_axes(loadings_of(vectors, self.factors))
        return (corr + corr.T) / 2 + np.eye(self.size, dtype=corr.dtype), loadings

    def loss(self, point: Iterate) -> Any:
        return -point.value / self.size

    def _correlations(self, vectors: Any) -> Any:
        xp = namespace(vectors)
        zeros = xp.zeros_like(vectors, shape=(2, self.size, self.size)) + xp.zeros_like(vectors[0, 0])
        return _through_map(vectors, zeros, vectors, self.factors)[0]


@partial(jit_or_host, static_argnums=3)
def _through_map(
    vectors: Array, in_corr: Array, step: Array, factors: int | None
) -> tuple[Array, Array, Array]:
    """Return the correlations, the gradient, and `stiffness` times `step`: for the host, one compilation."""
    correlations, (slopes, curvatures) = partial(correlations_of, factors=factors), in_corr

    def gradient_of(vectors: Array, slopes: Array) -> Array:
        return jax.vjp(correlations, vectors)[1](slopes)[0]

    with jax.default_matmul_precision("highest"):
        corr, change = jax.jvp(correlations, (vectors,), (step,))
        gradient, bend = jax.jvp(gradient_of, (vectors, slopes), (step, curvatures * change))
        return corr, gradient, idle_part(vectors, factors, step) - bend


def stiffness(point: Iterate, factors: int | None) -> Callable[[Any], Any]:
    """Return the product with minus the Hessian, made definite in the directions that change nothing."""
    return lambda step: _through_map(point.params, point.hessian, step, factors)[2]


@cache
def warm_up(size: int, factors: int | None) -> None:
    vectors = np.ones((size, size if factors is None else factors + 1))
    _through_map(vectors, np.zeros((2, size, size)), vectors, factors)
