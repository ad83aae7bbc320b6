"""The normal law in 1 to 200 dimensions: the mass of a box, as SciPy spells it, and partly observed rows."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_bvn._multivariate import dispatch
from jax_bvn._multivariate.arguments import Given, batch_shape, dimension, raw_box, read
from jax_bvn._multivariate.box import RawBox, correlations
from jax_bvn._multivariate.conditional import draws, moments
from jax_bvn._multivariate.conditional.conditioning import Conditioned, Layout, conditioned, far_score
from jax_bvn._multivariate.conditional.masks import (
    Mask,
    by_size,
    layout_of,
    missing_in,
    most_limited,
    read_mask,
)
from jax_bvn._multivariate.options import Effort, SciPyOptions, in_scipys_order
from jax_bvn._multivariate.qmc import lattice
from jax_bvn._multivariate.qmc.estimates import Job
from jax_bvn._multivariate.qmc.lattice import Lattice, random_shifts
from jax_bvn._numerics.arrays import (
    ArrayLike,
    float_dtype,
    infinity,
    nan_unless,
    row_sums,
    sample_shape,
    zeros_like_all,
)
from jax_bvn._numerics.fusion import stored
from jax_bvn._numerics.linalg import lacks_rank
from jax_bvn._numerics.rows import in_turn, sharded_like
from jax_bvn._numerics.rules import undefined_slopes
from jax_bvn._numerics.tracing import is_traced

__all__ = [
    "ccdf",
    "cdf",
    "censored_logpdf",
    "logccdf",
    "logcdf",
    "logcdf_with_error",
    "sample_truncated",
    "truncated_moments",
]


@partial(jax.jit, static_argnums=(0, 1))
def _value(is_log: bool, job: Job, key: Array | None, given: Given) -> Array:
    return dispatch.mass(is_log, job, key, raw_box(given))


@partial(jax.jit, static_argnums=(0, 1))
def _log_and_error(is_pooled: bool, job: Job, key: Array | None, given: Given) -> tuple[Array, Array]:
    box = raw_box(given).standard()
    shifts = random_shifts(key, lattice.REPLICATES, box[1])
    return lattice.with_error(is_pooled, *dispatch.log_masses(job, *box, shifts))


def _refined(is_outside: bool, given: Given, effort: Effort) -> tuple[Array, Array] | None:
    """Return a log and its error within the tolerances, if there are any and they can be checked."""
    if effort.tolerances is None:
        return None
    size = dimension(given)
    if is_traced((given, effort.key, jnp.zeros(()) + 0)):  # Under `jit` even a constant is traced.
        effort.warn_if_unchecked(size, float_dtype(*given.values()))
        return None
    return effort.refine(
        size, lambda points: _log_and_error(True, Job(points, is_outside), effort.key, given)
    )


def _mass(
    given: Given,
    points: int | None,
    key: Array | None,
    options: SciPyOptions,
    *,
    is_log: bool,
    is_outside: bool,
) -> Array:
    effort = Effort.of(points, key, options)
    if found := _refined(is_outside, given, effort):
        return found[0] if is_log else jnp.exp(found[0])
    return _value(is_log, Job(effort.points, is_outside), effort.key, given)


@in_scipys_order
def cdf(
    x: ArrayLike,
    mean: ArrayLike | None = None,
    cov: ArrayLike = 1,
    lower_limit: ArrayLike | None = None,
    *,
    points: int | None = None,
    key: Array | None = None,
    **options: Unpack[SciPyOptions],
) -> Array:
    """P(lower_limit < X ≤ x) for a normal X in d dimensions. Leading axes of the arguments broadcast.

    Up to d = 3 the result is good to nearly full precision, and at d = 4 to 1e-10 for ordinary boxes. Other
    boxes are sampled on a lattice, with the same relative error in the tails as in the centre: by default
    about 1e-5 at d = 4, 2e-4 at d = 10 and 2e-3 at d = 50 at worst, and 1e-3 to 1e-2 if `cov` is singular or
    nearly so. The same call always gives the same value.

    Parameters
    ----------
    x : array_like, shape (..., d)
        Upper limits, for 1 ≤ d ≤ 200. The last axis always holds the variables.
    mean : array_like, shape (..., d), optional
        Zero by default.
    cov : array_like, shape (..., d, d)
        Covariance matrix, which is averaged with its transpose. As in SciPy, a scalar or a vector gives the
        variances of independent components. It may be singular. The result is NaN unless it is positive
        semidefinite but for rounding.
    lower_limit : array_like, shape (..., d), optional
        Lower limits, -inf by default, or one for all. Reversed limits give 0, where SciPy changes the sign.
        A bool passed in this place is SciPy's `allow_singular`.
    points : int, optional
        For a sampled box, the most lattice points to use, from 32 to 2²⁰. The default rises from 1024 at
        d = 4 to 8192 from d = 20, and is 2¹⁵ for an ill-conditioned `cov` or close to 1. Static under `jit`.
    key : jax.Array, optional
        For a sampled box, a PRNG key that shifts the lattice at random, which makes `cdf` unbiased.
    allow_singular, maxpts, abseps, releps, rng : optional
        SciPy's options. The first has no effect, `maxpts` caps `points`, and `rng` gives the `key`. With
        `abseps` or `releps` the points are raised until the error is within one of them. If that fails, or
        cannot be checked because the call is traced, there is a warning.

    Raises
    ------
    ValueError
        If the shapes disagree, or d or `points` is out of range.

    References
    ----------
    Genz (1992), J. Comput. Graph. Statist. 1, 141-149. Botev (2017), J. R. Statist. Soc. B 79, 125-148.

    Examples
    --------
    >>> print(f"{cdf([1, 2], mean=[1, 2], cov=[[4, 1], [1, 1]]):.5f}")
    0.33333
    """
    return _mass(read(x, mean, cov, lower_limit), points, key, options, is_log=False, is_outside=False)


@in_scipys_order
def logcdf(
    x: ArrayLike,
    mean: ArrayLike | None = None,
    cov: ArrayLike = 1,
    lower_limit: ArrayLike | None = None,
    *,
    points: int | None = None,
    key: Array | None = None,
    **options: Unpack[SciPyOptions],
) -> Array:
    """The log of `cdf`, accurate in the tails. Close to 1, where it is P - 1, it holds that to 1%.

    At d = 3 in float64 it holds 1e-13·max(1, |log|), and 1e-9·max(1, |log|) when the least eigenvalue of the
    correlation matrix is 1e-7. Where the probability is exactly 0 it is -inf, with gradient 0.

    Examples
    --------
    >>> print(f"{logcdf([-2, -2], cov=[[1, -0.9], [-0.9, 1]]):.3f}")
    -47.036
    """
    return _mass(read(x, mean, cov, lower_limit), points, key, options, is_log=True, is_outside=False)


@in_scipys_order
def logcdf_with_error(
    x: ArrayLike,
    mean: ArrayLike | None = None,
    cov: ArrayLike = 1,
    lower_limit: ArrayLike | None = None,
    *,
    points: int | None = None,
    key: Array | None = None,
    **options: Unpack[SciPyOptions],
) -> tuple[Array, Array]:
    """`logcdf` and its standard error, which is also the relative standard error of `cdf`.

    The error is 0 where nothing is sampled: for d ≤ 3, and for most boxes at d = 4. Otherwise it comes from
    15 more shifts of the lattice, which take 16 times as long in all, and its derivatives are NaN.

    Examples
    --------
    >>> value, error = logcdf_with_error(jnp.zeros(9), cov=0.5 + 0.5 * jnp.eye(9))
    >>> print(f"{jnp.exp(value):.3f}", error < 2e-4)
    0.100 True
    """
    given = read(x, mean, cov, lower_limit)
    effort = Effort.of(points, key, options)
    return _refined(False, given, effort) or _log_and_error(
        False, Job(effort.points, False), effort.key, given
    )


@in_scipys_order
def ccdf(
    x: ArrayLike,
    mean: ArrayLike | None = None,
    cov: ArrayLike = 1,
    lower_limit: ArrayLike | None = None,
    *,
    points: int | None = None,
    key: Array | None = None,
    **options: Unpack[SciPyOptions],
) -> Array:
    """1 - `cdf`: the probability of falling outside the box, with its relative accuracy however small it is.

    The arguments are those of `cdf`. This is not the upper orthant, which is `cdf(-x, -mean, cov)`.

    Examples
    --------
    >>> print(f"{ccdf([9, 9], cov=[[1, 0.5], [0.5, 1]], lower_limit=-9):.3e}")
    4.514e-19
    """
    return _mass(read(x, mean, cov, lower_limit), points, key, options, is_log=False, is_outside=True)


@in_scipys_order
def logccdf(
    x: ArrayLike,
    mean: ArrayLike | None = None,
    cov: ArrayLike = 1,
    lower_limit: ArrayLike | None = None,
    *,
    points: int | None = None,
    key: Array | None = None,
    **options: Unpack[SciPyOptions],
) -> Array:
    """The log of `ccdf`, accurate far past the point where that underflows.

    Examples
    --------
    >>> print(f"{logccdf([50, 50]):.2f}")
    -1254.14
    """
    return _mass(read(x, mean, cov, lower_limit), points, key, options, is_log=True, is_outside=True)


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
    return infinite_if_far(stored(dispatch.mass(True, job, key, found.box) + row_sums(terms)), found)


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
    of_row = partial(moments.moments, lattice, random_shifts(key, 1, found.box.upper)[0])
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
