"""A normal vector given those of its variables that were observed exactly."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_bvn._bivariate.geometry import nan_unless
from jax_bvn._multivariate.matrices import least_variance, matmul, root, whitener
from jax_bvn._multivariate.scaling import RawBox, correlations
from jax_bvn._numerics.arrays import over_batch, zeros_like_all
from jax_bvn._numerics.fusion import stored
from jax_bvn._univariate.normal import huge, log_pdf
from jax_bvn._univariate.scores import standardise

_UNROLL = 4


class Layout(NamedTuple):
    """Which variables are exact, and which are kept for the box. One that is both only fills a place.

    The batch axes are those of the box, or else there is one of patterns, which share the covariance.
    """

    exact: Array
    kept: Array | None  # None for all.
    patterns: Array | None = None  # The pattern of each row.

    def by_row(self, part: Array) -> Array:
        return part if self.patterns is None else part[self.patterns]

    def of_kept(self, vectors: Array) -> Array:
        if self.kept is None:
            return vectors
        return jnp.take_along_axis(vectors, self.by_row(self.kept), axis=-1, mode="promise_in_bounds")

    def restored(self, kept: Array) -> Array:
        """Undo `of_kept`, if it kept all that are not exact. Those get any value. There may be more axes."""
        if self.kept is None:
            return kept
        places = self.by_row(jnp.maximum(jnp.cumsum(~self.exact, axis=-1, dtype=jnp.int32) - 1, 0))
        places = lax.expand_dims(places, range(kept.ndim - places.ndim))
        return jnp.take_along_axis(kept, places, axis=-1, mode="promise_in_bounds")


class Conditioned(NamedTuple):
    """The log density of the exact variables in two parts, and the box of the others given them.

    Each part is the sum of its last axis.
    """

    log_margins: Array
    log_copula: Array
    box: RawBox

    def is_possible(self) -> Array:
        return jnp.isfinite(self.log_margins + self.log_copula).all(axis=-1, keepdims=True)


class _Regression(NamedTuple):
    # From the exact scores z to W·z - z, where W whitens them, and then to the means of the kept variables.
    slopes: Array
    log_determinant: Array  # Of W.
    cov: Array


def far_score(like: Array) -> float:
    """Return what stands for an infinite score. Over a small deviation it is still less than `huge`."""
    return 1e-3 * huge(like)


def _regression(corr: Array, factor: Array, exact: Array, kept: Array | None) -> _Regression:
    eye, chosen = jnp.eye(len(corr), dtype=corr.dtype), slice(None) if kept is None else kept
    inverse = whitener(jnp.where(exact[:, None] & exact[None, :], corr, eye))
    links = matmul(inverse, jnp.where(exact[:, None], corr[:, chosen], 0)).T
    slopes = matmul(links, inverse)

    # The difference has the derivatives. The value is a Gram matrix, which rounding cannot make indefinite.
    difference = corr[chosen][:, chosen] - matmul(links, links.T)
    rest = factor[chosen] - matmul(lax.stop_gradient(slopes), factor)
    cov = matmul(rest, rest.T) + (difference - lax.stop_gradient(difference))
    is_spent = exact[chosen] | (jnp.diagonal(cov) <= least_variance(corr, len(corr)))
    cov = jnp.where(is_spent[:, None] | is_spent[None, :], 0, cov) + jnp.diag(exact[chosen].astype(cov.dtype))
    return _Regression(jnp.concatenate([inverse - eye, slopes]), jnp.log(jnp.diagonal(inverse)).sum(), cov)


def _times(matrices: Array, layout: Layout, vectors: Array) -> Array:
    """Return each row's matrix times its vector."""
    if layout.patterns is None:
        if all(length == 1 for length in matrices.shape[:-2]):
            return jnp.tensordot(vectors, matrices.reshape(matrices.shape[-2:]), (-1, 1), precision="highest")
        return (matrices * vectors[..., None, :]).sum(axis=-1)

    @jax.checkpoint  # A column at a time, no row ever holds a copy of its matrix.
    def add(total: Array, column: tuple[Array, Array]) -> tuple[Array, None]:
        return total + layout.by_row(column[0]) * column[1][..., None], None

    start = zeros_like_all(layout.by_row(matrices[..., 0]), vectors[..., :1])
    return lax.scan(
        add, start, (jnp.moveaxis(matrices, -1, 0), jnp.moveaxis(vectors, -1, 0)), unroll=_UNROLL
    )[0]


def conditioned(box: RawBox, layout: Layout) -> Conditioned:
    """Condition on the exact variables, which are at their upper limits. NaN if they have no density.

    An infinite one is taken far out, which leaves the copula finite.
    """
    corr, scale, is_constant = correlations(box.cov)
    rank, size = corr.ndim - 2, corr.shape[-1]
    factor, is_valid = over_batch(root, rank)(lax.stop_gradient(corr))
    parts: tuple = nan_unless(is_valid[..., None, None], corr), factor, layout.exact, layout.kept
    if layout.patterns is not None:
        rank, parts = 1, (*(own.reshape(1, size, size) for own in parts[:2]), *parts[2:])
    batch = jnp.broadcast_shapes(parts[0].shape[:-2], layout.exact.shape[:-1])
    parts = jax.tree.map(lambda part: jnp.broadcast_to(part, batch + part.shape[rank:]), parts)
    slopes, log_determinant, cov = over_batch(_regression, rank)(*parts)
    exact = layout.by_row(layout.exact)

    z = standardise(jnp.where(exact, box.upper, 0), jnp.where(exact, box.mean, 0), scale)
    is_infinite = abs(z) > huge(z)
    z = stored(jnp.where(is_infinite, jnp.sign(z) * far_score(z), z))
    excess, centre = jnp.split(stored(_times(slopes, layout, z)), [size], axis=-1)
    log_scale = stored(nan_unless(~is_constant, jnp.log(scale)))
    margins = jnp.where(exact, jnp.where(is_infinite, -jnp.inf, log_pdf(z)) - log_scale, 0)
    copula = nan_unless(is_valid, layout.by_row(log_determinant))[..., None] / size - excess * (
        z + 0.5 * excess
    )

    is_filler = layout.of_kept(exact)
    scale = jnp.where(is_filler, 1, layout.of_kept(jnp.where(is_constant, 0, scale)))
    lower = jax.tree.map(lambda end: jnp.where(is_filler, -jnp.inf, layout.of_kept(end)), box.lower)
    upper = jnp.where(is_filler, jnp.inf, layout.of_kept(box.upper))
    cov = layout.by_row(cov) * (scale[..., :, None] * scale[..., None, :])
    rest = RawBox(lower, upper, layout.of_kept(box.mean) + scale * centre, cov)
    return Conditioned(margins, copula, jax.tree.map(stored, rest))
