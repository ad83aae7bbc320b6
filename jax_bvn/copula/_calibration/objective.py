"""What a calibration maximises: a sum of terms over the pairs, as a function of a valid correlation matrix.

The parameters are a vector for each of the d variables, and a correlation is the dot product of two of them,
once they are normalised. So every value of the parameters gives a valid matrix, and even a singular matrix
has finite parameters that an optimiser can reach. `vectors` has shape (d, d) for a full matrix. With k
factors it has shape (d, k + 1): the loadings, and then the variable's unique noise, which is left out of the
products.

Each pair's term comes with two derivatives in its atanh(rho), from one pass over the data. JAX carries those
to the vectors by the chain rule, at a cost that does not depend on the data. It all runs traced or on the
host.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_bvn._fitting.host import jit_or_host
from jax_bvn._fitting.newton import Iterate
from jax_bvn._numerics.eager import namespace
from jax_bvn.copula._pairwise.solver import PairIndex, PairTerms


def cholesky_floor(size: int, dtype: Any) -> float:
    """Return a least eigenvalue at which a correlation matrix still has a Cholesky factor after rounding."""
    return 8 * size * float(np.finfo(dtype).eps)


def _loadings(vectors: Any, factors: int | None) -> Any:
    """Normalise the vectors, and drop the coordinate of the unique noise if there is one."""
    return (vectors * ((vectors * vectors).sum(axis=1, keepdims=True) ** -0.5))[:, :factors]


def _off_diagonal_correlations(vectors: Array, factors: int | None) -> Array:
    """Return the correlations, with 0 on the diagonal.

    They are shrunk by 1 - ridge, which keeps every eigenvalue of the matrix at least `ridge`.
    """
    ridge = max(1e-9, cholesky_floor(len(vectors), vectors.dtype))
    loadings = _loadings(vectors, factors)
    return jnp.where(np.eye(len(vectors), dtype=bool), 0, (1 - ridge) * (loadings @ loadings.T))


def _invariance_penalty(vectors: Array, factors: int | None, step: Array) -> Array:
    """Multiply `step` by a symmetric positive semidefinite matrix that spans the invariant directions.

    Stretching a vector or rotating the factors changes no correlation, so at a maximum the Hessian is
    singular in those directions. Adding this to minus the Hessian removes that singularity.
    """
    squared_lengths = (vectors * vectors).sum(axis=1, keepdims=True)
    stretch = vectors * (vectors * step).sum(axis=1, keepdims=True) / squared_lengths**2
    common = (vectors / squared_lengths)[:, :factors]
    # The antisymmetric part of this small matrix is the rotation in `step`.
    overlap = common.T @ step[:, :factors]
    rotation = common @ (overlap - overlap.T) * (common.shape[1] / len(vectors) / 2)
    return stretch + jnp.pad(rotation, [(0, 0), (0, step.shape[1] - common.shape[1])])


def _on_principal_axes(loadings: Any) -> Any:
    """Rotate the factors so that the columns are orthogonal, strongest first, each with a positive sum."""
    xp = namespace(loadings)
    rotated = loadings @ xp.linalg.eigh(loadings.T @ loadings)[1][:, ::-1]
    return xp.where(rotated.sum(axis=0, keepdims=True) < 0, -rotated, rotated)


@dataclass
class DenseTerms:
    """`PairTerms` from a function `terms` of atanh(rho) that evaluates every pair, active or not."""

    first: np.ndarray
    second: np.ndarray
    nobs: Any
    start: Any
    terms: Callable[[Any], Any]

    def derivatives(self, atanh_rho: Any, active: Any) -> Any:
        return self.terms(atanh_rho)


class MatrixObjective:
    """The sum of the terms of all the `families`, which between them hold every pair once.

    It is divided by the sum over the pairs of their common observations. It is multiplied by `size`, the
    number of variables, so that the gradient in one vector does not shrink as variables are added.
    """

    def __init__(self, families: Sequence[PairTerms], factors: int | None) -> None:
        self.families, self.factors = families, factors
        self.pairs = PairIndex((family.first, family.second) for family in families)
        self.size = self.pairs.size

    def __call__(self, vectors: Any) -> Iterate:
        """Return the value and gradient at `vectors`, and what `negative_hessian_product` needs.

        The field `hessian` has shape (2, d, d). It holds the first and the second derivative of the objective
        in each entry of the correlation matrix. There are no mixed derivatives, since a term has one pair.
        """
        xp, corr = namespace(vectors), self._correlations(vectors)
        # For each family, shape (3, pairs).
        terms = [
            family.derivatives(xp.arctanh(corr[family.first, family.second]), family.nobs > 0)
            for family in self.families
        ]
        nobs = sum(family.nobs.sum() for family in self.families)
        scale = self.size / xp.where(nobs > 0, nobs, 1)
        # A pair has two entries in the matrix, and each takes half of its term.
        first_order, second_order = (
            scale / 2 * self._as_matrix([of_family[order] for of_family in terms]) for order in (1, 2)
        )
        # From derivatives in atanh(rho) to derivatives in rho.
        d_atanh = 1 / ((1 - corr) * (1 + corr))
        in_corr = xp.stack([first_order * d_atanh, (second_order + 2 * corr * first_order) * d_atanh**2])
        gradient = chain_rule(vectors, in_corr, vectors, self.factors).gradient
        value = scale * sum(of_family[0].sum() for of_family in terms)
        return Iterate(vectors, value, gradient, in_corr)

    def negative_hessian_product(self, point: Iterate) -> Callable[[Any], Any]:
        return negative_hessian_product(point, self.factors)

    def parameters(self, vectors: Any) -> Any:
        """Return the parameters from which to search, given vectors. A subclass may have more than those."""
        return vectors

    def counts(self) -> Any:
        """Return the number of observations of each pair, as a matrix with 0 on its diagonal."""
        return self._as_matrix([family.nobs for family in self.families])

    def matrices(self, vectors: Any) -> tuple[Any, Any]:
        """Return the correlation matrix, and the loadings if there are factors."""
        corr = self._correlations(vectors)
        loadings = None if self.factors is None else _on_principal_axes(_loadings(vectors, self.factors))
        return (corr + corr.T) / 2 + np.eye(self.size, dtype=corr.dtype), loadings

    def loss(self, point: Iterate) -> Any:
        """Return minus the mean term, which is what a result reports."""
        return -point.value / self.size

    def _as_matrix(self, by_family: Sequence[Any]) -> Any:
        return self.pairs.as_matrix(namespace(by_family).concatenate(by_family))

    def _correlations(self, vectors: Any) -> Any:
        xp = namespace(vectors)
        # These zeros derive from `vectors`, so that under `shard_map` they vary over the same mesh axes.
        zeros = xp.zeros_like(vectors, shape=(2, self.size, self.size)) + xp.zeros_like(vectors[0, 0])
        return chain_rule(vectors, zeros, vectors, self.factors).corr


class ChainRule(NamedTuple):
    """The results of `chain_rule`. The first two have 0 on their diagonals."""

    corr: Any
    corr_change: Any  # The derivative of `corr` along the step.
    gradient: Any
    negative_hessian_product: Any


@partial(jit_or_host, static_argnums=3)
def chain_rule(vectors: Array, in_corr: Array, step: Array, factors: int | None) -> ChainRule:
    """Carry `in_corr`, the two derivatives in the correlations, to the vectors, and apply them to a `step`.

    Each caller wants only some of the results, and passes dummies for what those do not need. With one
    function for all, the host compiles only once.
    """
    correlations = partial(_off_diagonal_correlations, factors=factors)
    first_order, second_order = in_corr

    def pull_back(vectors: Array, cotangent: Array) -> Array:
        return jax.vjp(correlations, vectors)[1](cotangent)[0]

    with jax.default_matmul_precision("highest"):
        corr, corr_tangent = jax.jvp(correlations, (vectors,), (step,))
        gradient, hessian_product = jax.jvp(
            pull_back, (vectors, first_order), (step, second_order * corr_tangent)
        )
        return ChainRule(
            corr, corr_tangent, gradient, _invariance_penalty(vectors, factors, step) - hessian_product
        )


def negative_hessian_product(point: Iterate, factors: int | None) -> Callable[[Any], Any]:
    """Return the function that multiplies a step by minus the Hessian, plus the `_invariance_penalty`."""
    return lambda step: chain_rule(point.params, point.hessian, step, factors).negative_hessian_product


@cache
def warm_up(size: int, factors: int | None) -> None:
    """Compile the host's one program that depends on the number of variables and of factors."""
    vectors = np.ones((size, size if factors is None else factors + 1))
    chain_rule(vectors, np.zeros((2, size, size)), vectors, factors)
