"""Rows that are partly exact, partly censored and partly missing: their likelihood, moments and draws."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_bvn._bivariate.geometry import nan_unless
from jax_bvn._multivariate import boxes
from jax_bvn._multivariate.conditioning import Conditioned, conditioned, far_score
from jax_bvn._multivariate.matrices import lacks_rank
from jax_bvn._multivariate.regression import Layout
from jax_bvn._multivariate.sampler import replicates
from jax_bvn._multivariate.sampler.estimates import Job
from jax_bvn._multivariate.sampler.lattice import Lattice
from jax_bvn._multivariate.scaling import RawBox, correlations
from jax_bvn._multivariate.truncated import draws, moments
from jax_bvn._numerics.arrays import ArrayLike, infinity, row_sums, sample_shape, zeros_like_all
from jax_bvn._numerics.fusion import stored
from jax_bvn._numerics.rows import in_turn, sharded_like
from jax_bvn._numerics.rules import undefined_slopes
from jax_bvn.multivariate_normal._arguments import Given, batch_shape, raw_box, read
from jax_bvn.multivariate_normal._effort import Effort
from jax_bvn.multivariate_normal._masks import Mask, by_size, layout_of, missing_in, most_limited, read_mask

# How many points, over all their rows, are worked on at a time.
_POINTS_AT_ONCE, _BLOCK = 2048, 128


@partial(jax.jit, static_argnums=(0, 1, 2))
def on_box(
    function: Callable[..., Any], setting: Any, rank: int, extra: Any, given: Given, layout: Layout
) -> Any:
    """Call a function with a box that has as many batch axes as the mask. A result has `rank` or more."""
    box = raw_box(given)
    rows = layout.exact[..., 0]
    box = jax.tree.map(lambda part: part[(None,) * (rows.ndim + 1 - box.upper.ndim)], box)
    columns = [*jax.tree.leaves(box[:3]), box.cov[..., 0]]
    batch = zeros_like_all(rows.astype(box.cov.dtype), *(own[..., 0] for own in columns))
    return sharded_like(batch[(None,) * (rank - batch.ndim)], partial(function, setting))(extra, box, layout)


def _log_likelihood(setting: tuple[bool, Job], key: Array | None, box: RawBox, layout: Layout) -> Array:
    (has_margins, job), found = setting, conditioned(box, layout)
    terms = found.log_margins + found.log_copula if has_margins else found.log_copula
    return infinite_if_far(stored(boxes.mass(True, job, key, found.box) + row_sums(terms)), found)


def infinite_if_far(value: Array, found: Conditioned) -> Array:
    """What grows with an infinite score has an infinite limit. An infinite log has gradient 0."""
    is_infinite = jnp.isinf(value)
    is_infinite |= (found.log_margins == -jnp.inf).any(axis=-1) & (abs(value) > far_score(value))
    return jnp.where(is_infinite, infinity(value > 0, value), value)


def log_likelihood(
    has_margins: bool,
    given: Given,
    exact: Mask,
    is_missing: np.ndarray,
    points: int | None = None,
    key: Array | None = None,
) -> Array:
    """Return `censored_logpdf`, or that less the log densities of the exact margins."""
    of_rows = partial(on_box, _log_likelihood, (has_margins, Job(points, False)), 0, key)
    return by_size(of_rows, given, exact, is_missing)


def censored_logpdf(
    x: ArrayLike,
    mean: ArrayLike | None = None,
    cov: ArrayLike = 1,
    lower_limit: ArrayLike | None = None,
    *,
    exact: ArrayLike,
    points: int | None = None,
    key: Array | None = None,
) -> Array:
    """The log-likelihood of a partly observed row: the density of its exact variables, times the probability
    that the others lie in (`lower_limit`, `x`] given those.

    The accuracy is that of `logcdf` in as many dimensions as the row has censored variables, or in d if
    `exact` is traced. The result is NaN if the exact variables have no density, since their covariance is
    singular.

    Parameters
    ----------
    x : array_like, shape (..., d)
        The value of an exact variable, and the upper limit of any other.
    mean, cov, lower_limit, points, key
        As in `cdf`. The lower limit of an exact variable is ignored. Limits of -inf and inf mean missing.
    exact : array_like of bool, shape (..., d)
        Which variables were observed at `x`. It may differ by row, and may be traced.

    Examples
    --------
    The first variable is 1, and the second is at most 0.5, which is its mean given the first.

    >>> value = censored_logpdf([1, 0.5], cov=[[1, 0.5], [0.5, 1]], exact=[True, False])
    >>> print(f"{value:.4f}")  # log(φ(1)/2)
    -2.1121
    """
    given, effort = read(x, mean, cov, lower_limit), Effort.of(points, key, {})
    return log_likelihood(True, given, read_mask(exact, given), missing_in(given), effort.points, key)


def _completed(box: RawBox, layout: Layout, found: Conditioned, kept: Array) -> Array:
    """Return whole rows, from the values of their kept variables. These may have more leading axes."""
    whole = layout.restored(kept)
    exact, x, is_valid = (
        lax.expand_dims(own, range(whole.ndim - own.ndim))
        for own in (layout.exact, box.upper, found.is_possible())
    )
    is_valid &= ~jnp.isnan(kept).any(axis=-1, keepdims=True)
    return nan_unless(is_valid, jnp.where(exact, x, whole))


def _moments(points: int, key: Array | None, box: RawBox, layout: Layout) -> tuple[Array, Array]:
    rank = box.upper.ndim - 1
    corr, _, is_constant = correlations(lax.stop_gradient(box.cov))
    is_flat = lacks_rank(corr) | is_constant.any(axis=-1)
    box = box._replace(cov=undefined_slopes(is_flat[..., None, None], box.cov, box.cov, elementwise=True))

    found = conditioned(box, layout)
    size = found.box.upper.shape[-1]
    lattice = Lattice.of(size, points, min(points, _BLOCK))
    of_row = partial(moments.moments, lattice, replicates.shifts(key, 1, found.box.upper)[0])
    mean, cov = in_turn(of_row, _POINTS_AT_ONCE // (lattice.block if size > 1 else 1), rank, found.box)

    mean, exact = _completed(box, layout, found, mean), layout.exact
    for _ in ("columns", "rows"):
        cov = jnp.moveaxis(layout.restored(jnp.moveaxis(cov, -2, 0)), 0, -1)
    cov = jnp.where(exact[..., :, None] | exact[..., None, :], 0, cov)
    return mean, nan_unless(~jnp.isnan(mean[..., None]), cov)


def truncated_moments(
    x: ArrayLike,
    mean: ArrayLike | None = None,
    cov: ArrayLike = 1,
    lower_limit: ArrayLike | None = None,
    *,
    exact: ArrayLike | None = None,
    points: int | None = None,
    key: Array | None = None,
) -> tuple[Array, Array]:
    """The mean and the covariance of a normal vector, given what a row says of it.

    The arguments are those of `censored_logpdf`, and by default no variable is exact. The errors are relative
    to the truncated deviations, however far out or thin the box is. An empty box gives NaN.

    Returns
    -------
    mean : Array, shape (..., d)
    cov : Array, shape (..., d, d)
        The rows and columns of exact variables are 0.

    Examples
    --------
    >>> mean, cov = truncated_moments([-100, jnp.inf], cov=[[1, 0.6], [0.6, 1]])
    >>> print(f"{mean[0]:.3f} {mean[1]:.3f} {cov[0, 0]:.2e} {cov[1, 1]:.3f}")
    -100.010 -60.006 9.99e-05 0.640
    """
    given, effort = read(x, mean, cov, lower_limit), Effort.of(points, key, {})
    mask = read_mask(False if exact is None else exact, given)
    points = effort.points or moments.default_points(most_limited(given, mask))
    return on_box(_moments, points, 0, key, given, layout_of(given, mask))


def _as_threefry(key: Array) -> Array:
    """Return a key of JAX's default kind. Under `vmap` an `rbg` generator uses only the first row's key.

    Once that row had all its draws, its key would stop changing, and the other rows would repeat theirs.
    """
    if jax.random.key_impl(key) == "threefry2x32":
        return key
    return jax.random.wrap_key_data(jax.random.bits(key, (2,), jnp.uint32), impl="threefry2x32")


def _sample(shape: tuple[int, ...], key: Array, moving: RawBox, layout: Layout) -> Array:
    box = lax.stop_gradient(moving)
    found = conditioned(box, layout)
    own = jnp.broadcast_shapes(*(part.shape[: box.upper.ndim - 1] for part in jax.tree.leaves(found.box)))
    # Each box has its draws along the axes in which it does not vary.
    batch = (1,) * (len(shape) - len(own)) + own
    each = tuple(length if boxes == 1 else 1 for length, boxes in zip(shape, batch, strict=True))
    count = math.prod(each)
    most = max(_POINTS_AT_ONCE // draws.block_size(count), 1)
    keys = jax.random.split(_as_threefry(key), own)
    points = in_turn(partial(draws.draws, max(count, 1)), most, len(own), keys, found.box)

    size, rank = points.shape[-1], len(shape)
    axes = [*np.arange(2 * rank).reshape(2, rank).T.ravel().tolist(), 2 * rank]
    points = points[..., :count, :].reshape(*batch, *each, size).transpose(axes).reshape(*shape, size)
    return undefined_slopes(True, _completed(box, layout, found, points), moving, elementwise=False)


def sample_truncated(
    key: Array,
    x: ArrayLike,
    mean: ArrayLike | None = None,
    cov: ArrayLike = 1,
    lower_limit: ArrayLike | None = None,
    *,
    exact: ArrayLike | None = None,
    shape: int | tuple[int, ...] | None = None,
) -> Array:
    """Exact, independent draws of a normal vector, given what a row says of it, however unlikely that is.

    They come by rejection. A row may make 2¹⁸ proposals, and 2¹² more for each that is accepted. The draws
    that it has not made by then are NaN, as are those from an empty box. Derivatives are NaN too: rejection
    has no pathwise gradient. Differentiate `truncated_moments`, or wrap the draws in `lax.stop_gradient`.

    Parameters
    ----------
    key : jax.Array
        A key from `jax.random`.
    x, mean, cov, lower_limit, exact
        As in `censored_logpdf`. By default no variable is exact.
    shape : int or tuple of ints, optional
        The shape of the result without its last axis, to which the rows must broadcast. The default is one
        draw for each row.

    References
    ----------
    Botev (2017), J. R. Statist. Soc. B 79, 125-148.

    Examples
    --------
    >>> cov = 0.5 + 0.5 * jnp.eye(3)
    >>> points = sample_truncated(jax.random.key(0), jnp.inf, cov=cov, lower_limit=20, shape=1000)
    >>> print(points.shape, (points > 20).all())
    (1000, 3) True
    """
    given = read(x, mean, cov, lower_limit)
    mask = read_mask(False if exact is None else exact, given)
    shape = sample_shape(
        shape, "The batch of rows", jnp.broadcast_shapes(batch_shape(given), mask.shape[:-1])
    )
    return on_box(_sample, shape, len(shape), key, given, layout_of(given, mask))
