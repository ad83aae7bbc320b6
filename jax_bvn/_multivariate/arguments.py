"""From a caller's limits, mean and covariance to a `Box`.

`read` checks the shapes, and leaves the arrays as they came. `on_box` then gives them one dtype and one
number of batch axes, by NumPy where it can, since JAX would compile even that for each shape.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_bvn._messages import warn
from jax_bvn._multivariate.box import Box
from jax_bvn._numerics.arrays import ArrayLike, as_operand, float_dtype
from jax_bvn._numerics.eager import by_rows, namespace, on_host
from jax_bvn._numerics.tracing import is_known
from jax_bvn._student.scaled_float import to_inverse_df

_MOST_DIMENSIONS = 200
# The two triangles of a matrix may differ by this much, in units of correlation, without a warning.
_ASYMMETRY = 0.01

_inverse = jax.jit(to_inverse_df)


class Spelling(NamedTuple):
    """The names that error messages use for a public module and for its mean and covariance arguments."""

    module: str
    mean: str
    cov: str


_NORMAL = Spelling("multivariate_normal", "mean", "cov")


def dimension(box: Box) -> int:
    """Return d. A scalar x stands for all variables, so then d comes from the mean or the covariance."""
    shapes = map(np.shape, jax.tree.leaves((box.upper, box.mean, box.cov)))
    return next((shape[-1] for shape in shapes if shape), 1)


def batch_shape(box: Box) -> tuple[int, ...]:
    """Return the shape to which the batch axes of all fields broadcast."""
    vectors = jax.tree.leaves((box.lower, box.upper, box.mean))
    shapes = [np.shape(part)[:-1] for part in vectors] + list(map(np.shape, jax.tree.leaves(box.inverse_df)))
    return jnp.broadcast_shapes(np.shape(box.cov)[:-2], *shapes)


def _check_shapes(box: Box, spelling: Spelling) -> None:
    size = dimension(box)
    if not 1 <= size <= _MOST_DIMENSIONS:
        raise ValueError(
            f"jax_bvn.{spelling.module} is for 1 to {_MOST_DIMENSIONS} dimensions, but got {size}. The "
            "last axis of x holds the variables: for points in one dimension, pass x[..., None]."
        )
    named: dict[str, Any] = {
        "x": box.upper,
        spelling.mean: box.mean,
        spelling.cov: box.cov,
        "lower_limit": box.lower,
    }
    for name, value in named.items():
        shape = np.shape(value)
        expected = (size,) * (2 if name == spelling.cov and len(shape) > 1 else 1)
        # Scalars broadcast, except for the mean: SciPy would take that to say that d = 1, with x many points.
        is_checked = shape or (name == spelling.mean and value is not None)
        if is_checked and (shape or (1,))[-len(expected) :] != expected:
            raise ValueError(
                f"The last axis gives the dimension {size}, but {name} has shape {shape}. "
                f"Its shape must end in {expected}."
            )


def _is_far_from_symmetric(cov: np.ndarray) -> bool:
    """Tell whether any matrix of a batch differs from its transpose by more than `_ASYMMETRY`."""
    for offset in range(1, cov.shape[-1]):
        below, above = (cov.diagonal(k, -2, -1) for k in (-offset, offset))
        if (below == above).all():
            continue
        with np.errstate(all="ignore"):
            variances = abs(cov.diagonal(0, -2, -1).astype(float))
            allowed = _ASYMMETRY * np.sqrt(variances[..., offset:] * variances[..., :-offset])
            # A constant variable has variance 0, so allow for rounding relative to the largest variance.
            allowed = np.where(allowed > 0, allowed, 1e-6 * variances.max(axis=-1, keepdims=True))
            if (abs(below.astype(float) - above.astype(float)) > allowed).any():
                return True
    return False


def _warn_if_asymmetric(cov: Array, label: str) -> None:
    if np.ndim(cov) < 2 or not is_known(cov):
        return
    matrix = np.asarray(jax.device_get(cov))
    if not _is_far_from_symmetric(matrix):
        return
    has_lower, has_upper = np.tril(matrix, -1).any(), np.triu(matrix, 1).any()
    name, part, offset = ("lower", "tril", -1) if has_lower else ("upper", "triu", 1)
    fault = "is far from symmetric" if has_lower and has_upper else f"has only its {name} triangle filled"
    warn(
        f"{label} {fault}. It is averaged with its transpose, whereas SciPy reads one triangle. To use the "
        f"{name} triangle, pass np.{part}({label}) + np.{part}({label}, {offset}).mT.",
        UserWarning,
    )


def read(
    x: ArrayLike,
    mean: ArrayLike | None,
    cov: ArrayLike,
    lower_limit: ArrayLike | None,
    spelling: Spelling = _NORMAL,
) -> Box:
    """Check the shapes, and collect the arguments. Pass the result through `on_box` or `promoted` next.

    Until then its fields may be scalars, of different dtypes and ranks.
    """
    matrix = getattr(cov, "covariance", None)  # That of a `scipy.stats.Covariance`.
    lower, mean = (None if part is None else as_operand(part) for part in (lower_limit, mean))
    if matrix is not None:
        cov = matrix
        if mean is not None and np.shape(mean) in ((), (1,)):  # Here SciPy repeats a scalar mean.
            mean = as_vectors(mean, np.shape(cov)[-1], float_dtype(mean))
    box = Box(lower, as_operand(x), as_operand(1 if cov is None else cov), mean)
    _check_shapes(box, spelling)
    _warn_if_asymmetric(box.cov, spelling.cov)
    return box


def read_standard(corr: ArrayLike, **vectors: ArrayLike | None) -> dict[str, Any]:
    """Check a correlation matrix and its vectors, and return those not None, by name."""
    given = {
        name: as_operand(value) for name, value in (vectors | {"corr": corr}).items() if value is not None
    }
    shape = np.shape(given.get("corr", 0))
    if len(shape) < 2 or shape[-1] != shape[-2] or not 1 <= shape[-1] <= _MOST_DIMENSIONS:
        raise ValueError(
            f"corr must be a square matrix of 1 to {_MOST_DIMENSIONS} variables, or a batch of them, but has "
            f"shape {shape}."
        )
    for name in vectors.keys() & given.keys():
        if np.shape(given[name])[-1:] not in ((), shape[-1:]):
            raise ValueError(
                f"corr has {shape[-1]} variables, but {name} has shape {np.shape(given[name])}. Its last "
                "axis must hold the variables."
            )
    _warn_if_asymmetric(given["corr"], "corr")
    return given


def read_df(df: ArrayLike, box: Box) -> Array:
    """Check the degrees of freedom of a Student's t against the batch."""
    return _one_per_row("df", as_operand(df), batch_shape(box))


def read_probability(q: ArrayLike, box: Box, df: Array | None = None) -> Array:
    """Check the probabilities of a quantile against the batch."""
    batch = jnp.broadcast_shapes(batch_shape(box), () if df is None else np.shape(df))
    return _one_per_row("q", as_operand(q), batch)


def _one_per_row(name: str, value: Array, batch: tuple[int, ...]) -> Array:
    try:
        jnp.broadcast_shapes(batch, np.shape(value))
    except ValueError:
        raise ValueError(
            f"{name} has shape {np.shape(value)}, which does not broadcast with the batch shape {batch}. All "
            f"the variables of a point share one {name}."
        ) from None
    return value


def as_dtype(value: Any, dtype: np.dtype) -> Array:
    """Convert `value`. Unless it is a JAX array, the result is a NumPy array."""
    with np.errstate(over="ignore"):  # 1e300 becomes inf in float32, which gives the same result.
        return namespace(value).asarray(value, dtype)


def as_vectors(value: Any, size: int, dtype: np.dtype) -> Array:
    """Convert `value`, and repeat a scalar for each of `size` variables."""
    array = as_dtype(value, dtype)
    is_full = array.shape[-1:] == (size,)
    return array if is_full else namespace(array).broadcast_to(array, (*array.shape[:-1], size))


def with_rank(array: Array, rank: int) -> Array:
    """Add leading axes of length 1, up to `rank` axes in all."""
    return array if array.ndim == rank else array[(None,) * (rank - array.ndim)]


def promoted(box: Box, dtype: np.dtype, df: Array | None = None) -> Box:
    """Bring the result of `read` into the form that `Box` describes.

    All fields get one dtype and the same number of batch axes, the mean defaults to 0, and a scalar or a
    vector of variances becomes a diagonal matrix.
    """
    size, rank = dimension(box), max(len(batch_shape(box)), 0 if df is None else np.ndim(df))
    cov = as_dtype(box.cov, dtype)
    if cov.ndim < 2:
        cov = namespace(cov).diag(as_vectors(cov, size, dtype))
    lower, upper, mean = jax.tree.map(
        lambda part: with_rank(as_vectors(part, size, dtype), rank + 1),
        (box.lower, box.upper, 0.0 if box.mean is None else box.mean),
    )
    inverse_df = None if df is None else by_rows(_inverse, rank, with_rank(as_dtype(df, dtype), rank))
    return Box(lower, upper, with_rank(cov, rank + 2), mean, inverse_df)


def on_box(function: Callable[..., Any], box: Box, *others: Any, df: Array | None = None) -> Any:
    """Return `function(promoted box, *others)`. Outside `jit` it gets NumPy arrays: see `eager.on_host`."""
    dtype = float_dtype(*jax.tree.leaves((box, df)))
    return on_host(lambda box, df, others: function(promoted(box, dtype, df), *others), box, df, others)
