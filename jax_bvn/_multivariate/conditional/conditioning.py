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

# Rows with different masks are factored in chunks of about this many matrix entries.
_ENTRIES_AT_ONCE = 2**16
# `_by_free` inverts the matrix, which loses digits as the last pivot falls. It is used only above this.
_WELL_CONDITIONED = {"float32": 1e-2, "float64": 1e-3}

_take = partial(jnp.take_along_axis, axis=-1, mode="promise_in_bounds")


class Partition(NamedTuple):
    """Which variables of each row are exact, and the indices of the others.

    Rows may differ in their number of free variables. Shorter lists of indices are padded with other
    variables. An exact one there is a *filler*, which gets no limits and is made independent of the rest.
    """

    exact: Array  # (..., d): the mask.
    kept: Array | None = None  # (..., k): the indices of the variables to keep in the box, or None for all d.
    places: Array | None = None  # (..., d): the position of each free variable among the free ones.
    free: Array | None = (
        None  # The indices of all free variables, if the mask is concrete and differs by row.
    )

    @property
    def kept_count(self) -> int:
        return (self.exact if self.kept is None else self.kept).shape[-1]

    def of_kept(self, vectors: Array) -> Array:
        """Select the kept variables on the last axis."""
        return vectors if self.kept is None else _take(vectors, self.kept)

    def restored(self, vectors: Array) -> Array:
        """Spread the values of the free variables over all d places. There may be more leading axes."""
        if self.places is None:
            return vectors
        return _take(vectors, lax.expand_dims(self.places, range(vectors.ndim - self.places.ndim)))


class Regression(NamedTuple):
    """The law of the kept variables given the exact z-scores z, which are padded with 0 to length d."""

    excess: Array  # L⁻¹z - z, the change that makes the exact scores independent.
    log_determinant: Array  # Of L⁻¹.
    mean: Array  # (..., k)
    cov: Array  # (..., k, k)


def _coefficients(corr: Array, factor: Array, exact: Array, kept: Array | None) -> tuple[Array, Array, Array]:
    """Return the matrix that takes z to the excess and the means, the log determinant and the covariance."""
    eye, chosen = jnp.eye(len(corr), dtype=corr.dtype), slice(None) if kept is None else kept
    inverse = inverse_cholesky(jnp.where(exact[:, None] & exact[None, :], corr, eye))
    whitened = matmul(inverse, jnp.where(exact[:, None], corr[:, chosen], 0)).T
    coefficients = matmul(whitened, inverse)

    # Take the derivatives from the Schur complement, and the value from a Gram matrix that equals it, which
    # rounding cannot make indefinite.
    difference = corr[chosen][:, chosen] - matmul(whitened, whitened.T)
    residual_factor = factor[chosen] - matmul(lax.stop_gradient(coefficients), factor)
    cov = matmul(residual_factor, residual_factor.T) + (difference - lax.stop_gradient(difference))
    is_determined = exact[chosen] | (jnp.diagonal(cov) <= least_variance(corr, len(corr)))
    cov = jnp.where(is_determined[:, None] | is_determined[None, :], 0, cov) + jnp.diag(
        exact[chosen].astype(cov.dtype)
    )
    return jnp.concatenate([inverse - eye, coefficients]), jnp.log(jnp.diagonal(inverse)).sum(), cov


def _is_shared(batch: tuple[int, ...]) -> bool:
    """Tell whether an array with these batch axes is the same for all rows."""
    return all(length == 1 for length in batch)


def _times(matrices: Array, vectors: Array) -> Array:
    """Return the matrix-vector product of each row."""
    if _is_shared(matrices.shape[:-2]):
        return jnp.tensordot(vectors, matrices.reshape(matrices.shape[-2:]), (-1, 1), precision="highest")
    return row_sums(matrices * vectors[..., None, :])


def _by_exact(corr: Array, factor: Array, z: Array, partition: Partition) -> Regression:
    """Regress by factoring the exact variables' matrix, in d³ steps: once, unless they differ by row."""
    rank, size = z.ndim - 1, z.shape[-1]
    if not _is_shared(partition.exact.shape[:-1]):
        return batched_map(_by_exact, max(_ENTRIES_AT_ONCE // size**2, 1), rank, corr, factor, z, partition)
    exact, kept = jax.tree.map(lambda part: part[(0,) * rank], partition[:2])
    coefficients, log_determinant, cov = over_batch(partial(_coefficients, exact=exact, kept=kept), rank)(
        corr, factor
    )
    excess, mean = jnp.split(_times(coefficients, z), [size], axis=-1)
    return Regression(excess, log_determinant, mean, cov)


def _by_free(corr: Array, z: Array, partition: Any) -> Regression:
    """Regress by the precision matrix Q, for rows that have one `corr` but different masks.

    The free variables F have the covariance Q[F, F]⁻¹ and the mean -Q[F, F]⁻¹·Q[F, E]·z. So `corr` is
    inverted once, and a row factors only its block Q[F, F].
    """
    inverse, free = inverse_cholesky(corr.reshape(corr.shape[-2:])), partition.free
    precision, is_filler = matmul(inverse.T, inverse), _take(partition.exact, free)
    eye = jnp.eye(free.shape[-1], dtype=z.dtype)[(None,) * (z.ndim - 1)]
    block = precision[free[..., :, None], free[..., None, :]]
    block = jnp.where(is_filler[..., :, None] | is_filler[..., None, :], eye, block)
    block_inverse = over_batch(inverse_cholesky, z.ndim - 1)(block)
    cov = materialise(row_sums(block_inverse.mT[..., :, None, :] * block_inverse.mT[..., None, :, :]))
    mean = materialise(-_times(cov, jnp.where(is_filler, 0, _take(_times(precision, z), free))))

    excess = _times(inverse, jnp.where(partition.exact, z, partition.restored(mean))) - z
    logs = (row_sums(jnp.log(jnp.diagonal(part, axis1=-2, axis2=-1))) for part in (inverse, block_inverse))
    places = partition.of_kept(partition.places)
    cov = _take(_take(cov, places[..., None, :]).mT, places[..., None, :])
    is_filler, eye = partition.of_kept(partition.exact), eye[..., : places.shape[-1], : places.shape[-1]]
    cov = jnp.where(is_filler[..., :, None] | is_filler[..., None, :], eye, cov)
    return Regression(excess, next(logs) + next(logs), _take(mean, places), cov)


def regression(corr: Array, z: Array, partition: Partition, is_finite: Array) -> Regression:
    """Regress the kept variables on the exact ones, by the cheaper method that is accurate.

    The result is NaN if `corr` is invalid, or singular in the exact variables. Unless z `is_finite`, the
    excess of a variable on which nothing else depends must be exactly 0, so then `_by_free` is not used.
    """
    factor, is_valid = over_batch(pivoted_cholesky, corr.ndim - 2)(lax.stop_gradient(corr))
    corr = nan_unless(is_valid[..., None, None], corr)
    if partition.free is None or not _is_shared(corr.shape[:-2]):
        result = _by_exact(corr, factor, z, partition)
    else:
        whole = jax.tree.map(lambda part: jnp.broadcast_to(part, z.shape[:-1] + part.shape[-1:]), partition)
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
    """The log density of the exact variables, and the box of the others given them.

    The log density is the sum over the last axis of `log_margins` and `log_copula`, which are (..., d).
    """

    log_margins: Array
    log_copula: Array
    box: Box
    whitened: Array  # The exact scores made independent.
    log_determinant: Array  # Of the map that does so.

    def is_possible(self) -> Array:
        return jnp.isfinite(self.log_margins + self.log_copula).all(axis=-1, keepdims=True)


def far_score(like: Array) -> float:
    """Return the stand-in for an infinite z-score. Divided by a small deviation, it stays under `huge`."""
    return 1e-3 * huge(like)


def conditioned(box: Box, partition: Partition) -> Conditioned:
    """Condition a normal on its exact variables, whose values are `box.upper`. NaN if they have no density.

    An infinite value is replaced by `far_score`, which leaves the copula's density finite.
    """
    return with_auto_sharding(_conditioned, box.rank, box, partition)


def _conditioned(box: Box, partition: Partition) -> Conditioned:
    assert box.mean is not None
    corr, scale, is_constant = correlations(box.cov)
    exact = partition.exact
    deviation = jnp.where(exact, box.upper - box.mean, 0)
    is_infinite = abs(deviation) > huge(deviation) * scale
    z = jnp.where(is_infinite, jnp.sign(deviation) * far_score(deviation), deviation) / jnp.where(
        is_infinite, 1, scale
    )
    excess, log_determinant, centre, cov = regression(corr, z, partition, ~is_infinite.any())
    log_scale = materialise(nan_unless(~is_constant, jnp.log(scale)))
    margins = jnp.where(exact, jnp.where(is_infinite, -jnp.inf, log_pdf(z)) - log_scale, 0)
    # This is (|z|² - |L⁻¹z|²)/2 - log det L, in a form that does not cancel, spread over the d entries.
    copula = log_determinant[..., None] / z.shape[-1] - excess * (z + 0.5 * excess)

    is_filler = partition.of_kept(exact)
    scale = jnp.where(is_filler, 1, partition.of_kept(jnp.where(is_constant, 0, scale)))
    lower = jax.tree.map(lambda end: jnp.where(is_filler, -jnp.inf, partition.of_kept(end)), box.lower)
    upper = jnp.where(is_filler, jnp.inf, partition.of_kept(box.upper))
    cov *= scale[..., :, None] * scale[..., None, :]
    kept_box = Box(lower, upper, cov, partition.of_kept(box.mean) + scale * centre)
    return Conditioned(margins, copula, jax.tree.map(materialise, kept_box), z + excess, log_determinant)


class Completion(NamedTuple):
    """What it takes to put values of the free variables back among the exact ones."""

    partition: Partition
    x: Array  # (..., d): the values of the exact variables. The other entries are ignored.
    is_possible: Array  # (..., 1): whether those values have a finite log density.

    def vectors(self, free: Array) -> Array:
        """Return whole vectors for one row, from those of its free variables, which may be stacked."""
        is_valid = self.is_possible & ~jnp.isnan(free).any(axis=-1, keepdims=True)
        return nan_unless(is_valid, jnp.where(self.partition.exact, self.x, self.partition.restored(free)))


@jax.jit
def free_variables(box: Box, partition: Partition) -> tuple[Box, Completion]:
    """Return the box of the free variables given the exact ones, and the `Completion` that rejoins them."""
    given = conditioned(box, partition)
    return given.box, Completion(
        Partition(partition.exact, places=partition.places), box.upper, given.is_possible()
    )
