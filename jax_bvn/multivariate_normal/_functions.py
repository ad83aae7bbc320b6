"""The mass inside and outside a box, and their logs."""

from functools import partial
from typing import Unpack

import jax
import jax.numpy as jnp
from jax import Array

from jax_bvn._multivariate import boxes
from jax_bvn._multivariate.sampler import replicates
from jax_bvn._multivariate.sampler.estimates import Job
from jax_bvn._numerics.arrays import ArrayLike, float_dtype
from jax_bvn._numerics.tracing import is_traced
from jax_bvn.multivariate_normal._arguments import Given, dimension, raw_box, read
from jax_bvn.multivariate_normal._effort import Effort, SciPyOptions, in_scipys_order


@partial(jax.jit, static_argnums=(0, 1))
def _value(is_log: bool, job: Job, key: Array | None, given: Given) -> Array:
    return boxes.mass(is_log, job, key, raw_box(given))


@partial(jax.jit, static_argnums=(0, 1))
def _log_and_error(is_pooled: bool, job: Job, key: Array | None, given: Given) -> tuple[Array, Array]:
    box = raw_box(given).standard()
    shifts = replicates.shifts(key, replicates.REPLICATES, box[1])
    return replicates.with_error(is_pooled, *boxes.log_masses(job, *box, shifts))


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
