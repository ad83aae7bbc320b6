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
        Upper limits, for 1 ≤ d ≤ 200, or one for all. The last axis always holds the variables, so pass
        `x[..., None]` for many points with d = 1.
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
        a `key`, and for a fixed key it is smooth. Under `vmap`, `scan` or `shard_map`, split the key.
    points : int, optional
        For a sampled box, the most lattice points to use, from 32 to 2²⁰. The default rises from 1024 at
        d = 4 to 8192 from d = 20, and is 2¹⁵ for an ill-conditioned `cov` or close to 1. For "ghk" it is 64.
        Static under `jit`.
    key : jax.Array, optional
        For a sampled box, a PRNG key that shifts the lattice at random, which makes `cdf` unbiased. By the
        default method all rows share the shift, so with few `points` their errors add up.
    allow_singular, maxpts, abseps, releps, rng : optional
        SciPy's options, which the Notes explain.

    Raises
    ------
    ValueError
        If the shapes disagree, or d or `points` is out of range.

    Notes
    -----
    **Coming from SciPy.** SciPy reads one triangle of `cov`, so a concrete matrix that is far from symmetric
    gives a warning. So does an integer 0 or 1 in the fourth place, which could be `lower_limit` or
    `allow_singular`: pass it by name. SciPy's options have these meanings.

    - `allow_singular` has no effect, since a singular matrix is always allowed.
    - `maxpts` gives the `points`, brought into their range, and 0 means the default.
    - `abseps` and `releps` have no default. With either, the points rise up to `maxpts` until three standard
      errors are within one of the two, and the result is the mean of 16 shifts. There is a warning if that
      fails or the dtype cannot hold it, and from d = 4 in traced code, which cannot look at its errors.
    - `rng` is a seed, a NumPy generator, `np.random` or a JAX key, from which `key` is made.

    **Singular matrices.** With ε the precision of the dtype, a conditional variance under about 4dε of the
    variance counts as 0. A box that misses the span of `cov` has probability exactly 0. A variable of
    variance 0 is inside if `lower_limit` < `mean` ≤ `x`. An indefinite matrix counts as singular up to d·1e-6
    in the correlations, or d·2e-5 in float32.

    **Sampled boxes.** The error falls about as 1/`points`, and faster up to d = 6. A row that takes 2¹⁵
    points by default costs up to 100 times as much as the others. The estimate is smooth but for jumps of the
    size of its error, where the order of the variables or the method changes.

    **With "ghk".** A row's shift comes from the key and the row's place in the batch. The estimate has exact
    derivatives of any order. Close to 1 its error is absolute, so use `ccdf` for 1 - P. For a singular or
    nearly singular matrix the value and the gradient are finite, but rough. The correlations are shrunk by
    8(d + 2)ε, and the gradient misses the limits of a variable that the others determine. If no point is
    inside those limits the log is far too low, and a box of probability 0 gets a very low log, not -inf. In
    float32 this can stall NUTS at its start, which `distributions.MultivariateProbit` guards against.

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

    Notes
    -----
    Derivatives are closed forms, unless the box is sampled. Then they are those of the estimate. Below, ε is
    the precision of the dtype, and λ the least eigenvalue of the correlation matrix.

    **Closed forms.** Rounding adds a relative error of about ε·|log| to a first derivative, and ε·log² to a
    second. At d = 4 the first hold 1e-8 of max(1, |derivative|) in float64.

    **Thin boxes.** For a side of width w, the derivatives in its two limits are near ±1/w, and that in the
    mean is their sum. So gradients in `mean` and `cov` err by a multiple of ε/w, typically under 20, and
    second derivatives by one of ε/w². For finely rounded data, use float64, or `censored_logpdf` with those
    values `exact`.

    **Far boxes in float32.** With limits out to ±1,000 and d ≤ 3, gradients and Hessians in the limits hold
    1e-3 of their largest entry if λ is above 1e-4. With a singular matrix about 3% of far boxes miss that, by
    up to 6% and 30%. At d = 4 Hessians hold 2% for equal correlations.

    **Singular matrices.** Derivatives are right in the limits and the mean. In `cov` they are NaN from d = 4,
    and at d = 3 where the limits of a repeated variable tie. Up to d = 3 tied limits share the derivative
    equally, and from d = 4 one of them has it all.

    **Sampled Hessians.** A row with strong correlations or a probability close to 1, and any sampled row at
    d = 4, gets a separate estimate of its Hessian, which at d = 10 takes 15 to 100 times as long. For
    correlations up to 0.995 it holds 2% of the largest entry, or 0.002 if that is more, or else is NaN.
    Expect NaN for a chain of ten variables at 0.995, where more `points` help. Past about 0.9995 it is NaN in
    `cov`, and in the limits it may miss the curvature of two that nearly tie. It is also NaN if the matrix is
    singular and two variables are nearly but not quite the same. Third derivatives of such rows are NaN.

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

    Notes
    -----
    The error leaves out most rounding. float32 adds about 2e-6·max(1, |log|). Rounding the matrix adds up to
    ε/λ·max(1, |log|), for the precision ε of the dtype and the least eigenvalue λ of the correlations.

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

    As in `cdf`, the mean is subtracted from each limit, so the result is resolved no finer than the rounding
    of the mean. That matters with both tails and a tiny `q`. If it leaves `q` missed by 5%, the derivatives
    are NaN.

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

    Notes
    -----
    An empty box or an infinite exact value gives -inf, with gradient 0.

    A concrete mask shows before compiling how many variables of a row are censored, and concrete limits show
    which are missing. Rows are then grouped by that count, and the groups up to 2, of 3, of 4 and from 5 are
    each compiled on their own. With "ghk", a row's shift comes from its place in its group. Grouping may move
    sharded rows. On an explicit mesh rows are not grouped, so they stay in place and the largest count holds.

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

    Notes
    -----
    The default `points` are 512 for two censored variables, 4,096 for three and 16,384 for more, by the
    largest count in the batch. The time is proportional to them. With ε the precision of the dtype, rounding
    adds about ε over the width of a thin box, and ε·|log-likelihood|. So in float32 a variance is good to
    0.1% at 100 standard deviations, and to 10% at 1,000.

    Derivatives are those of the estimate. They are NaN in a singular `cov`, and from the second on where the
    other variables nearly determine a censored one.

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

    Notes
    -----
    Proposals run out if fewer than about one in 4,000 is accepted. That happens where dozens of thin
    intervals lie on a singular matrix, and may for a nearly singular one with a hundred censored variables or
    more. The draws that were made are still exact.

    For one key, the first draws of a row are the same however many are asked for.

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
