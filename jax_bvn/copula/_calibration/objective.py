"""Correlation matrices that are valid whatever their parameters are.

Each variable is a unit vector, and a correlation is the dot product of two. With k factors a vector has
k + 1 coordinates, and the last, its own noise, is left out of the products. A singular matrix then has
finite parameters, so an optimiser can reach it.

What a calibration maximises: a sum over pairs, as a function of the vectors behind the correlations.

Each pair's term comes with two derivatives in its own atanh(rho), from one pass over the data. JAX carries
those to the vectors, at a cost that does not depend on the data. It all runs traced or on the host.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_bvn._fitting.host import jit_or_host
from jax_bvn._fitting.newton import Iterate
from jax_bvn._numerics.eager import namespace
from jax_bvn.copula._pairwise.solver import PairTerms


def cholesky_floor(size: int, dtype: Any) -> float:
    """Return a least eigenvalue at which rounding leaves a correlation matrix its Cholesky factor."""
    return 8 * size * float(np.finfo(dtype).eps)


def ridge(vectors: Any) -> float:
    """Return the share of each variance that is kept out of the correlations."""
    return max(1e-9, cholesky_floor(len(vectors), vectors.dtype))


def loadings_of(vectors: Any, factors: int | None) -> Any:
    return (vectors * ((vectors * vectors).sum(axis=1, keepdims=True) ** -0.5))[:, :factors]


def correlations_of(vectors: Array, factors: int | None) -> Array:
    """Return the correlations, with 0 on the diagonal."""
    loadings = loadings_of(vectors, factors)
    return jnp.where(np.eye(len(vectors), dtype=bool), 0, (1 - ridge(vectors)) * (loadings @ loadings.T))


def idle_part(vectors: Array, factors: int | None, step: Array) -> Array:
    """Return a measure of how `step` stretches the vectors or rotates the factors, which changes nothing.

    It is linear, symmetric and positive semidefinite in `step`.
    """
    squares = (vectors * vectors).sum(axis=1, keepdims=True)
    stretch = vectors * (vectors * step).sum(axis=1, keepdims=True) / squares**2
    common = (vectors / squares)[:, :factors]
    turn = common.T @ step[:, :factors]
    rotation = common @ (turn - turn.T) * (common.shape[1] / len(vectors) / 2)
    return stretch + jnp.pad(rotation, [(0, 0), (0, step.shape[1] - common.shape[1])])


def on_principal_axes(loadings: Any) -> Any:
    """Rotate factors to be orthogonal, strongest first, each with a positive sum."""
    xp = namespace(loadings)
    rotated = loadings @ xp.linalg.eigh(loadings.T @ loadings)[1][:, ::-1]
    return xp.where(rotated.sum(axis=0, keepdims=True) < 0, -rotated, rotated)


@dataclass
class DenseTerms:
    """`PairTerms` from a function that gives those of all the pairs, active or not."""

    first: np.ndarray
    second: np.ndarray
    nobs: Any
    start: Any
    terms: Callable[[Any], Any]

    def derivatives(self, atanh_rho: Any, active: Any) -> Any:
        return self.terms(atanh_rho)


class MatrixObjective:
    """The mean term times the number of variables, so that gradients do not shrink with size."""

    def __init__(self, parts: Sequence[PairTerms], factors: int | None) -> None:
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
    """Return the correlations, the gradient, and `negative_hessian_product` times `step`: for the host, one compilation."""
    correlations, (slopes, curvatures) = partial(correlations_of, factors=factors), in_corr

    def gradient_of(vectors: Array, slopes: Array) -> Array:
        return jax.vjp(correlations, vectors)[1](slopes)[0]

    with jax.default_matmul_precision("highest"):
        corr, change = jax.jvp(correlations, (vectors,), (step,))
        gradient, bend = jax.jvp(gradient_of, (vectors, slopes), (step, curvatures * change))
        return corr, gradient, idle_part(vectors, factors, step) - bend


def negative_hessian_product(point: Iterate, factors: int | None) -> Callable[[Any], Any]:
    """Return the product with minus the Hessian, made definite in the directions that change nothing."""
    return lambda step: _through_map(point.params, point.hessian, step, factors)[2]


@cache
def warm_up(size: int, factors: int | None) -> None:
    vectors = np.ones((size, size if factors is None else factors + 1))
    _through_map(vectors, np.zeros((2, size, size)), vectors, factors)
