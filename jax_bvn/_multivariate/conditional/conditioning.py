"""A normal vector given those of its variables that were observed exactly.

With E the exact variables, z their scores and R the correlations, the others are normal with

    mean R[:, E]·R[E, E]⁻¹·z,    covariance R - R[:, E]·R[E, E]⁻¹·R[E, :],

and z has the log density -|L⁻¹z|²/2 - log det L less a constant, for the Cholesky factor L of R[E, E].
Vectors are (..., d), or (..., k) for the k variables that a `Partition` keeps.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_bvn._multivariate.box import Box, correlations
from jax_bvn._numerics.arrays import nan_unless, over_batch, row_sums
from jax_bvn._numerics.batches import batched_map, in_every_row, with_auto_sharding
from jax_bvn._numerics.linalg import inverse_cholesky, least_variance, matmul, pivoted_cholesky
from jax_bvn._numerics.xla_workarounds import materialise
from jax_bvn._univariate.normal import huge, log_pdf

_ENTRIES_AT_ONCE = 2**16
# An inverse loses digits as the least variance falls, so it is used only above this.
_WELL_CONDITIONED = {"float32": 1e-2, "float64": 1e-3}

_take = partial(jnp.take_along_axis, axis=-1, mode="promise_in_bounds")


class Partition(NamedTuple):
    """Which variables are exact, and the numbers of others. One that is exact only fills a place there."""

    exact: Array
    kept: Array | None = None  # Those that are wanted. None stands for all d.
    places: Array | None = None  # Where each free variable stands among the free ones.
    free: Array | None = None  # All that are not exact, if the rows differ in them and they are known.

    @property
    def kept_count(self) -> int:
        return (self.exact if self.kept is None else self.kept).shape[-1]

    def of_kept(self, vectors: Array) -> Array:
        return vectors if self.kept is None else _take(vectors, self.kept)

    def restored(self, vectors: Array) -> Array:
        """Spread the values of the free variables over all d places. There may be more leading axes."""
        if self.places is None:
            return vectors
        return _take(vectors, lax.expand_dims(self.places, range(vectors.ndim - self.places.ndim)))


class Regression(NamedTuple):
    """With z the exact scores, and 0 elsewhere, their log density is that of z + excess plus a constant."""

    excess: Array
    log_determinant: Array
    mean: Array  # Of the kept variables.
    cov: Array


def _coefficients(corr: Array, factor: Array, exact: Array, kept: Array | None) -> tuple[Array, Array, Array]:
    """Return the matrix that takes z to the excess and the means, the log determinant and the covariance."""
    eye, chosen = jnp.eye(len(corr), dtype=corr.dtype), slice(None) if kept is None else kept
    inverse = inverse_cholesky(jnp.where(exact[:, None] & exact[None, :], corr, eye))
    whitened = matmul(inverse, jnp.where(exact[:, None], corr[:, chosen], 0)).T
    coefficients = matmul(whitened, inverse)

    # The difference has the derivatives. The value is a Gram matrix, which rounding cannot make indefinite.
    difference = corr[chosen][:, chosen] - matmul(whitened, whitened.T)
    rest = factor[chosen] - matmul(lax.stop_gradient(coefficients), factor)
    cov = matmul(rest, rest.T) + (difference - lax.stop_gradient(difference))
    is_spent = exact[chosen] | (jnp.diagonal(cov) <= least_variance(corr, len(corr)))
    cov = jnp.where(is_spent[:, None] | is_spent[None, :], 0, cov) + jnp.diag(exact[chosen].astype(cov.dtype))
    return jnp.concatenate([inverse - eye, coefficients]), jnp.log(jnp.diagonal(inverse)).sum(), cov


def _is_shared(batch: tuple[int, ...]) -> bool:
    return all(length == 1 for length in batch)


def _times(matrices: Array, vectors: Array) -> Array:
    if _is_shared(matrices.shape[:-2]):
        return jnp.tensordot(vectors, matrices.reshape(matrices.shape[-2:]), (-1, 1), precision="highest")
    return row_sums(matrices * vectors[..., None, :])


def _by_exact(corr: Array, factor: Array, z: Array, layout: Partition) -> Regression:
    """Factor the matrix of the exact variables: once, unless they differ by row. That takes d³ steps."""
    rank, size = z.ndim - 1, z.shape[-1]
    if not _is_shared(layout.exact.shape[:-1]):
        return batched_map(_by_exact, max(_ENTRIES_AT_ONCE // size**2, 1), rank, corr, factor, z, layout)
    exact, kept = jax.tree.map(lambda part: part[(0,) * rank], layout[:2])
    coefficients, log_determinant, cov = over_batch(partial(_coefficients, exact=exact, kept=kept), rank)(
        corr, factor
    )
    excess, mean = jnp.split(_times(coefficients, z), [size], axis=-1)
    return Regression(excess, log_determinant, mean, cov)


def _by_free(corr: Array, z: Array, layout: Any) -> Regression:
    """Invert the one matrix of all rows. A row then needs to factor only the block of its free variables."""
    inverse, free = inverse_cholesky(corr.reshape(corr.shape[-2:])), layout.free
    precision, is_filler = matmul(inverse.T, inverse), _take(layout.exact, free)
    eye = jnp.eye(free.shape[-1], dtype=z.dtype)[(None,) * (z.ndim - 1)]
    block = precision[free[..., :, None], free[..., None, :]]
    block = jnp.where(is_filler[..., :, None] | is_filler[..., None, :], eye, block)
    of_block = over_batch(inverse_cholesky, z.ndim - 1)(block)
    cov = materialise(row_sums(of_block.mT[..., :, None, :] * of_block.mT[..., None, :, :]))
    mean = materialise(-_times(cov, jnp.where(is_filler, 0, _take(_times(precision, z), free))))

    excess = _times(inverse, jnp.where(layout.exact, z, layout.restored(mean))) - z
    logs = (row_sums(jnp.log(jnp.diagonal(part, axis1=-2, axis2=-1))) for part in (inverse, of_block))
    places = layout.of_kept(layout.places)
    cov = _take(_take(cov, places[..., None, :]).mT, places[..., None, :])
    is_filler, eye = layout.of_kept(layout.exact), eye[..., : places.shape[-1], : places.shape[-1]]
    cov = jnp.where(is_filler[..., :, None] | is_filler[..., None, :], eye, cov)
    return Regression(excess, next(logs) + next(logs), _take(mean, places), cov)


def regression(corr: Array, z: Array, layout: Partition, is_finite: Array) -> Regression:
    """All is NaN if `corr` is invalid, or singular in the exact variables. The batch axes have one rank.

    Unless z `is_finite`, the excess of a variable on which nothing else depends must be exactly 0.
    """
    factor, is_valid = over_batch(pivoted_cholesky, corr.ndim - 2)(lax.stop_gradient(corr))
    corr = nan_unless(is_valid[..., None, None], corr)
    if layout.free is None or not _is_shared(corr.shape[:-2]):
        result = _by_exact(corr, factor, z, layout)
    else:
        whole = jax.tree.map(lambda part: jnp.broadcast_to(part, z.shape[:-1] + part.shape[-1:]), layout)
        is_safe = ((factor[..., -1] ** 2).sum() > _WELL_CONDITIONED[z.dtype.name]) & is_finite
        result = lax.cond(
            in_every_row(is_safe),
            lambda corr, z: _by_free(corr, z, whole),
            jax.checkpoint(lambda corr, z: _by_exact(corr, factor, z, whole)),
            corr,
            z,
        )
    return result._replace(log_determinant=nan_unless(is_valid, result.log_determinant))


class Conditioned(NamedTuple):
    """The log density of the exact variables in two parts, and the box of the others given them.

    Each part is the sum of its last axis.
    """

    log_margins: Array
    log_copula: Array
    box: Box
    whitened: Array  # The exact scores made independent.
    log_determinant: Array  # Of the map that does so.

    def is_possible(self) -> Array:
        return jnp.isfinite(self.log_margins + self.log_copula).all(axis=-1, keepdims=True)


def far_score(like: Array) -> float:
    """Return what stands for an infinite score. Over a small deviation it is still less than `huge`."""
    return 1e-3 * huge(like)


def conditioned(box: Box, layout: Partition) -> Conditioned:
    """Condition on the exact variables, which are at their upper limits. NaN if they have no density.

    An infinite one is taken far out, which leaves the copula finite. The result is for the normal law.
    """
    return with_auto_sharding(_conditioned, box.rank, box, layout)


def _conditioned(box: Box, layout: Partition) -> Conditioned:
    assert box.mean is not None
    corr, scale, is_constant = correlations(box.cov)
    exact = layout.exact
    gap = jnp.where(exact, box.upper - box.mean, 0)
    is_infinite = abs(gap) > huge(gap) * scale
    z = jnp.where(is_infinite, jnp.sign(gap) * far_score(gap), gap) / jnp.where(is_infinite, 1, scale)
    excess, log_determinant, centre, cov = regression(corr, z, layout, ~is_infinite.any())
    log_scale = materialise(nan_unless(~is_constant, jnp.log(scale)))
    margins = jnp.where(exact, jnp.where(is_infinite, -jnp.inf, log_pdf(z)) - log_scale, 0)
    copula = log_determinant[..., None] / z.shape[-1] - excess * (z + 0.5 * excess)

    is_filler = layout.of_kept(exact)
    scale = jnp.where(is_filler, 1, layout.of_kept(jnp.where(is_constant, 0, scale)))
    lower = jax.tree.map(lambda end: jnp.where(is_filler, -jnp.inf, layout.of_kept(end)), box.lower)
    upper = jnp.where(is_filler, jnp.inf, layout.of_kept(box.upper))
    cov *= scale[..., :, None] * scale[..., None, :]
    rest = Box(lower, upper, cov, layout.of_kept(box.mean) + scale * centre)
    return Conditioned(margins, copula, jax.tree.map(materialise, rest), z + excess, log_determinant)


class Completion(NamedTuple):
    """What it takes to put values of the free variables back among the exact ones."""

    layout: Partition
    x: Array  # (..., d), of which the exact entries count.
    is_possible: Array  # (..., 1)

    def vectors(self, free: Array) -> Array:
        """Return whole vectors for one row, from those of its free variables, which may be stacked."""
        is_valid = self.is_possible & ~jnp.isnan(free).any(axis=-1, keepdims=True)
        return nan_unless(is_valid, jnp.where(self.layout.exact, self.x, self.layout.restored(free)))


@jax.jit
def free_variables(box: Box, layout: Partition) -> tuple[Box, Completion]:
    """Return the box of the variables that are not exact, given those that are, and the way back."""
    given = conditioned(box, layout)
    return given.box, Completion(
        Partition(layout.exact, places=layout.places), box.upper, given.is_possible()
    )
