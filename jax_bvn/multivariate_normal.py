"""`cdf` and `logcdf` as `scipy.stats.multivariate_normal` spells them, in 1 to 200 dimensions."""

import operator
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

import jax_bvn._functions as standard
from jax_bvn._multivariate import boxes
from jax_bvn._numerics.arrays import ArrayLike, as_operand, float_dtype, promote
from jax_bvn._univariate.scores import standardise

__all__ = ["cdf", "logcdf", "logcdf_with_error"]

_MOST_DIMENSIONS = 200
_FEWEST_POINTS, _MOST_POINTS = 32, 2**20


def _dimension(given: dict[str, Array]) -> int:
    size = given["x"].shape[-1] if given["x"].ndim else 1
    if not 1 <= size <= _MOST_DIMENSIONS:
        raise ValueError(
            f"jax_bvn.multivariate_normal is for 1 to {_MOST_DIMENSIONS} dimensions, but x has shape "
            f"{given['x'].shape}. Its last axis holds the variables: for points in one dimension, pass "
            "x[..., None]."
        )
    for name, value in given.items():
        expected = (size,) * min(value.ndim, 2) if name == "cov" else (size,)
        if (value.shape or (1,))[-len(expected) :] != expected and expected:
            raise ValueError(
                f"The last axis of x gives the dimension {size}, but {name} has shape {value.shape}. "
                f"Its shape must end in {expected}."
            )
    return size


def _standard_box(given: dict[str, Array]) -> tuple[Array | None, Array, Array]:
    """Return the standardised lower and upper limits and the correlations, with batches of one rank."""
    size, dtype = _dimension(given), float_dtype(*given.values())
    arrays = {name: jnp.asarray(value, dtype) for name, value in ({"mean": 0, "cov": 1} | given).items()}
    cov = arrays.pop("cov")
    if cov.ndim < 2:
        cov = jnp.diag(jnp.broadcast_to(cov, (size,)))
    rows = {name: jnp.atleast_1d(value)[..., None, :] for name, value in arrays.items()}
    cov, *promoted = promote(cov, *rows.values())
    vectors = {name: row[..., 0, :] for name, row in zip(rows, promoted, strict=True)}

    scale = jnp.sqrt(jnp.diagonal(cov, axis1=-2, axis2=-1))
    corr = 0.5 * (cov + cov.mT) / (scale[..., :, None] * scale[..., None, :])
    score = partial(standardise, loc=vectors["mean"], scale=scale)
    return jax.tree.map(score, vectors.get("lower_limit")), score(vectors["x"]), corr


def _bivariate(is_log: bool, lower: Array | None, upper: Array, corr: Array) -> Array:
    x, y, rho = upper[..., 0], upper[..., 1], corr[..., 0, 1]
    # A singular matrix may round to either side of ±1.
    rho = jnp.where(abs(abs(rho) - 1) <= 2 * float(jnp.finfo(rho.dtype).eps), jnp.sign(rho), rho)
    if lower is None:
        return (standard.logcdf if is_log else standard.cdf)(x, y, rho)
    return (standard.log_rectangle if is_log else standard.rectangle)(lower[..., 0], x, lower[..., 1], y, rho)


@partial(jax.jit, static_argnums=(0, 1))
def _value(is_log: bool, points: int | None, key: Array | None, given: dict[str, Array]) -> Array:
    box = _standard_box(given)
    if box[1].shape[-1] == 2:
        return _bivariate(is_log, *box)
    value = boxes.log_masses(*box, points, key, 1)[0][..., 0]
    return value if is_log else jnp.exp(value)


@partial(jax.jit, static_argnums=0)
def _log_and_error(points: int | None, key: Array | None, given: dict[str, Array]) -> tuple[Array, Array]:
    box = _standard_box(given)
    estimates, is_exact = (
        (_bivariate(True, *box)[..., None], True)
        if box[1].shape[-1] == 2
        else boxes.log_masses(*box, points, key, boxes.REPLICATES)
    )
    return estimates[..., 0], boxes.standard_error(estimates, is_exact)


def _given(
    x: ArrayLike, mean: ArrayLike | None, cov: ArrayLike, lower_limit: ArrayLike | None
) -> dict[str, Array]:
    """Return the arguments that are not defaults, which would have to be sent to the device."""
    is_default = {
        "mean": mean is None,
        "cov": type(cov) is int and cov == 1,
        "lower_limit": lower_limit is None,
    }
    named = {"x": x, "mean": mean, "cov": cov, "lower_limit": lower_limit}
    return {name: as_operand(value) for name, value in named.items() if not is_default.get(name)}


def _checked(points: int | None) -> int | None:
    if points is None:
        return None
    if isinstance(points, jax.core.Tracer) or not hasattr(points, "__index__"):
        raise TypeError(f"points must be an integer, and static under jit, but got {points!r}.")
    if not _FEWEST_POINTS <= points <= _MOST_POINTS:
        raise ValueError(f"points must be from {_FEWEST_POINTS} to {_MOST_POINTS}, but got {points}.")
    return operator.index(points)


def cdf(
    x: ArrayLike,
    mean: ArrayLike | None = None,
    cov: ArrayLike = 1,
    lower_limit: ArrayLike | None = None,
    *,
    points: int | None = None,
    key: Array | None = None,
) -> Array:
    """P(lower_limit < X ≤ x) for a normal X in d dimensions. Leading axes of the arguments broadcast.

    Up to d = 3 the result is good to nearly full precision, and at d = 4 to 1e-10 for ordinary boxes. Other
    boxes are sampled on a lattice, with the same relative error in the tails as in the centre: by default
    under 1e-5 at d = 4, 2e-4 at d = 10 and 2e-3 at d = 50, unless `cov` is ill-conditioned. The same call
    always gives the same value.

    Parameters
    ----------
    x : array_like, shape (..., d)
        Upper limits, for 1 ≤ d ≤ 200. The last axis always holds the variables.
    mean : array_like, shape (..., d), optional
        Zero by default.
    cov : array_like, shape (..., d, d)
        Covariance matrix, which is averaged with its transpose. As in SciPy, a scalar or a vector gives the
        variances of independent components. The result is NaN unless the matrix is positive definite beyond
        rounding, except that d = 2 allows a correlation of ±1.
    lower_limit : array_like, shape (..., d), optional
        Lower limits, -inf by default. Reversed limits give 0, where SciPy changes the sign.
    points : int, optional
        For a sampled box, the most lattice points to use, from 32 to 2²⁰. The default rises from 1024 at
        d = 4 to 8192 from d = 20. It must be static under `jit`.
    key : jax.Array, optional
        For a sampled box, a PRNG key that shifts the lattice at random, which makes `cdf` unbiased.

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
    return _value(False, _checked(points), key, _given(x, mean, cov, lower_limit))


def logcdf(
    x: ArrayLike,
    mean: ArrayLike | None = None,
    cov: ArrayLike = 1,
    lower_limit: ArrayLike | None = None,
    *,
    points: int | None = None,
    key: Array | None = None,
) -> Array:
    """The log of `cdf`, accurate in the tails.

    At d = 3 in float64 it holds 1e-13·max(1, |log|), and 1e-9·max(1, |log|) when the least eigenvalue of the
    correlation matrix is 1e-7. Where the probability is exactly 0 it is -inf, with gradient 0.

    Examples
    --------
    >>> print(f"{logcdf([-2, -2], cov=[[1, -0.9], [-0.9, 1]]):.3f}")
    -47.036
    """
    return _value(True, _checked(points), key, _given(x, mean, cov, lower_limit))


def logcdf_with_error(
    x: ArrayLike,
    mean: ArrayLike | None = None,
    cov: ArrayLike = 1,
    lower_limit: ArrayLike | None = None,
    *,
    points: int | None = None,
    key: Array | None = None,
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
    return _log_and_error(_checked(points), key, _given(x, mean, cov, lower_limit))
