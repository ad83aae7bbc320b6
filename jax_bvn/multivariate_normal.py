"""The normal law in 1 to 200 dimensions: the mass of a box, as SciPy spells it, and partly observed rows."""

from functools import partial
from typing import Literal, Unpack

import jax.numpy as jnp
from jax import Array

from jax_bvn._multivariate import dispatch, equicoordinate
from jax_bvn._multivariate.arguments import batch_shape, on_box, read, read_probability, with_rank
from jax_bvn._multivariate.box import Box
from jax_bvn._multivariate.conditional import draws, likelihood, moments
from jax_bvn._multivariate.conditional.masks import (
    Mask,
    aligned,
    missing_in,
    most_limited,
    partition_of,
    read_mask,
)
from jax_bvn._multivariate.options import Options, SciPyOptions, in_scipys_order, read_options
from jax_bvn._numerics.arrays import ArrayLike, sample_shape
from jax_bvn._numerics.eager import is_concrete, namespace

__all__ = [
    "ccdf",
    "cdf",
    "censored_logpdf",
    "equicoordinate_ppf",
    "logccdf",
    "logcdf",
    "logcdf_with_error",
    "sample_truncated",
    "truncated_moments",
]


def _within_tolerances(options: Options, box: Box, key: Array | None) -> tuple[Array, Array] | None:
    """Return a log and its error within the tolerances, or None if those are absent or uncheckable."""
    if options.tolerances is None:
        return None
    if not is_concrete((box, key)):
        options.warn_if_unchecked(box.size, box.upper.dtype)
        return None
    return options.refine(
        box.size, lambda points: dispatch.log_mass_with_error(True, options._replace(points=points), box, key)
    )


def _mass(box: Box, options: Options, key: Array | None, *, is_log: bool, is_outside: bool) -> Array:
    """The body of `cdf`, `logcdf`, `ccdf` and `logccdf`."""
    options = options._replace(side="outside" if is_outside else "inside")

    def compute(box: Box, key: Array | None) -> Array:
        if refined := _within_tolerances(options, box, key):
            return refined[0] if is_log else namespace(refined).exp(refined[0])
        return dispatch.mass(is_log, options, box, key)

    return on_box(compute, box, key)


@in_scipys_order
def cdf(
    x: ArrayLike,
    mean: ArrayLike | None = None,
    cov: ArrayLike = 1,
    lower_limit: ArrayLike | None = None,
    *,
    method: str | None = None,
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
    method : {None, "ghk"}
        "ghk" is for likelihoods: from d = 3 it samples every box, far faster than the default, to about
        three digits. Each row has its own shift of the lattice, so the errors average out in a sum. It needs
        a `key`, and for a fixed key it is smooth. Under `vmap` or `shard_map`, split the key.
    points : int, optional
        For a sampled box, the most lattice points to use, from 32 to 2²⁰. The default rises from 1024 at
        d = 4 to 8192 from d = 20, and is 2¹⁵ for an ill-conditioned `cov` or close to 1. For "ghk" it is 64.
        Static under `jit`.
    key : jax.Array, optional
        For a sampled box, a PRNG key that shifts the lattice at random, which makes `cdf` unbiased.
    allow_singular, maxpts, abseps, releps, rng : optional
        SciPy's options. The first has no effect, `maxpts` takes the place of `points`, and `rng` gives the
        `key`. With `abseps` or `releps` the points are raised, up to `maxpts`, until the error is within one
        of them. If that fails, or cannot be checked because the call is traced, there is a warning.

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
    box = read(x, mean, cov, lower_limit)
    return _mass(box, *read_options(points, key, options, method), is_log=False, is_outside=False)


@in_scipys_order
def logcdf(
    x: ArrayLike,
    mean: ArrayLike | None = None,
    cov: ArrayLike = 1,
    lower_limit: ArrayLike | None = None,
    *,
    method: str | None = None,
    points: int | None = None,
    key: Array | None = None,
    **options: Unpack[SciPyOptions],
) -> Array:
    """The log of `cdf`, accurate in the tails. For P close to 1, log P ≈ P - 1 is good to 1%.

    At d = 3 in float64 it holds 1e-13·max(1, |log|), and 1e-9·max(1, |log|) when the least eigenvalue of the
    correlation matrix is 1e-7. Where the probability is exactly 0 it is -inf, with gradient 0.

    Examples
    --------
    >>> print(f"{logcdf([-2, -2], cov=[[1, -0.9], [-0.9, 1]]):.3f}")
    -47.036
    """
    box = read(x, mean, cov, lower_limit)
    return _mass(box, *read_options(points, key, options, method), is_log=True, is_outside=False)


@in_scipys_order
def logcdf_with_error(
    x: ArrayLike,
    mean: ArrayLike | None = None,
    cov: ArrayLike = 1,
    lower_limit: ArrayLike | None = None,
    *,
    method: str | None = None,
    points: int | None = None,
    key: Array | None = None,
    **options: Unpack[SciPyOptions],
) -> tuple[Array, Array]:
    """`logcdf` and its standard error, which is also the relative standard error of `cdf`.

    The error is 0 where nothing is sampled: for d ≤ 2, and by the default method for d = 3 and most boxes at
    d = 4. Otherwise it comes from 15 more shifts of the lattice, which take 16 times as long in all, and its
    derivatives are NaN.

    Examples
    --------
    >>> value, error = logcdf_with_error(jnp.zeros(9), cov=0.5 + 0.5 * jnp.eye(9))
    >>> print(f"{jnp.exp(value):.3f}", error < 2e-4)
    0.100 True
    """
    box, (settings, key) = read(x, mean, cov, lower_limit), read_options(points, key, options, method)

    def compute(box: Box, key: Array | None) -> tuple[Array, Array]:
        return _within_tolerances(settings, box, key) or dispatch.log_mass_with_error(
            False, settings, box, key
        )

    return on_box(compute, box, key)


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

    The arguments are those of `cdf`, but for `method`. This is not the upper orthant, which is
    `cdf(-x, -mean, cov)`.

    Examples
    --------
    >>> print(f"{ccdf([9, 9], cov=[[1, 0.5], [0.5, 1]], lower_limit=-9):.3e}")
    4.514e-19
    """
    box = read(x, mean, cov, lower_limit)
    return _mass(box, *read_options(points, key, options), is_log=False, is_outside=True)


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
    box = read(x, mean, cov, lower_limit)
    return _mass(box, *read_options(points, key, options), is_log=True, is_outside=True)


def equicoordinate_ppf(
    q: ArrayLike,
    mean: ArrayLike | None = None,
    cov: ArrayLike = 1,
    *,
    tail: Literal["lower", "both"] = "lower",
    points: int | None = None,
    key: Array | None = None,
) -> Array:
    """The critical value c at which all variables are at most c, or within ±c, with probability `q`.

    The limit is on the scale of X itself. For one in standard deviations, as a test needs, pass the
    correlation matrix as `cov`.

    Parameters
    ----------
    q : array_like, shape (...)
        Probabilities, which broadcast with the leading axes of the other arguments.
    mean, cov, points, key
        As in `cdf`. The first two set the number of variables.
    tail : {"lower", "both"}
        "lower" solves P(every Xᵢ ≤ c) = q, and "both" solves P(every |Xᵢ| ≤ c) = q. Static under `jit`.

    Returns
    -------
    Array, shape (...)
        NaN if `q` is outside [0, 1], or where `cdf` is NaN.

    Raises
    ------
    ValueError
        If `tail` is neither of the two, the shapes disagree, or d or `points` is out of range.

    Notes
    -----
    At the result, the smaller of `q` and 1 - `q` is met with the relative accuracy of `cdf` or `ccdf`. That
    takes about six evaluations of the box. In float32 a `q` within 3e-8 of 1 rounds to 1.

    A `q` of 1 gives inf and one of 0 gives -inf, with derivatives of 0. With both tails 0 gives 0, whose
    derivative in `q` is NaN. A variable without variance makes the probability jump, and the result is then
    the least limit that reaches `q`.

    Derivatives come from the implicit function theorem, and have the accuracy and the limits of those of
    `logcdf`. So from d = 4 they are NaN in a singular `cov`, but not in `q` and `mean`.

    For the c that all variables exceed with probability `q`, use `-equicoordinate_ppf(q, -mean, cov)`.

    Examples
    --------
    >>> print(f"{equicoordinate_ppf(0.95, cov=[[1, 0.5], [0.5, 1]], tail='both'):.4f}")
    2.2121
    """
    box = read(0.0, mean, cov, None)
    return equicoordinate.ppf(tail, *read_options(points, key, {}), read_probability(q, box), box)


def censored_logpdf(
    x: ArrayLike,
    mean: ArrayLike | None = None,
    cov: ArrayLike = 1,
    lower_limit: ArrayLike | None = None,
    *,
    exact: ArrayLike,
    method: str | None = None,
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
    mean, cov, lower_limit, method, points, key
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
    box, (options, key) = read(x, mean, cov, lower_limit), read_options(points, key, {}, method)
    compute = partial(likelihood.log_likelihood, likelihood.split_normal, options, missing_in(box))
    return on_box(compute, box, read_mask(exact, box), key)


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

    The arguments are those of `censored_logpdf` but for `method`, and by default no variable is exact. The
    errors are relative to the truncated deviations, however far out or thin the box is. An empty box gives
    NaN.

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
    box, (options, key) = read(x, mean, cov, lower_limit), read_options(points, key, {})
    mask = read_mask(False if exact is None else exact, box)
    lattice_points = options.points or moments.default_points(most_limited(box, mask))

    def compute(box: Box, mask: Mask, key: Array | None) -> tuple[Array, Array]:
        box, mask = aligned(box, mask)
        return moments.moments(lattice_points, box, partition_of(mask), key)

    return on_box(compute, box, mask, key)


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
    >>> import jax
    >>> cov = 0.5 + 0.5 * jnp.eye(3)
    >>> points = sample_truncated(jax.random.key(0), jnp.inf, cov=cov, lower_limit=20, shape=1000)
    >>> print(points.shape, (points > 20).all())
    (1000, 3) True
    """
    box = read(x, mean, cov, lower_limit)
    mask = read_mask(False if exact is None else exact, box)
    batch = sample_shape(shape, "The batch of rows", jnp.broadcast_shapes(batch_shape(box), mask.shape[:-1]))

    def compute(box: Box, mask: Array, key: Array) -> Array:
        box, mask = aligned(box, with_rank(mask, len(batch) + 1))
        return draws.draws(batch, box, partition_of(mask), key)

    return on_box(compute, box, mask, key)
