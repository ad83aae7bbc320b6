"""From a caller's limits, mean and covariance to arrays that fit together."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_bvn._messages.alerts import warn
from jax_bvn._multivariate.box import RawBox
from jax_bvn._numerics.arrays import ArrayLike, as_operand, float_dtype, promote
from jax_bvn._numerics.tracing import is_known

_MOST_DIMENSIONS = 200
# How far the two triangles may differ without a warning, as a correlation.
_ASYMMETRY = 0.01
Given = dict[str, Array]


class Spelling(NamedTuple):
    """What the messages call a module and its arguments."""

    module: str
    mean: str
    cov: str


_NORMAL = Spelling("multivariate_normal", "mean", "cov")


def dimension(given: Given) -> int:
    """Return d. A scalar x stands for all the variables, so then the mean or the covariance tells."""
    return next((given[name].shape[-1] for name in ("x", "mean", "cov") if np.ndim(given.get(name, 0))), 1)


def batch_shape(given: Given) -> tuple[int, ...]:
    return jnp.broadcast_shapes(
        *(np.shape(own)[: -2 if name == "cov" else -1] for name, own in given.items())
    )


def _check_shapes(given: Given, spelling: Spelling) -> None:
    size = dimension(given)
    if not 1 <= size <= _MOST_DIMENSIONS:
        raise ValueError(
            f"jax_bvn.{spelling.module} is for 1 to {_MOST_DIMENSIONS} dimensions, but got {size}. The "
            "last axis of x holds the variables: for points in one dimension, pass x[..., None]."
        )
    for name, value in given.items():
        shape = np.shape(value)
        expected = (size,) * (2 if name == "cov" and len(shape) > 1 else 1)
        # SciPy would take a scalar mean to say that d = 1, and x for many points.
        if (shape or name == "mean") and (shape or (1,))[-len(expected) :] != expected:
            label = getattr(spelling, name, name)
            raise ValueError(
                f"The last axis gives the dimension {size}, but {label} has shape {shape}. "
                f"Its shape must end in {expected}."
            )


def _is_far_from_symmetric(cov: np.ndarray) -> bool:
    for offset in range(1, cov.shape[-1]):
        below, above = (cov.diagonal(k, -2, -1) for k in (-offset, offset))
        if (below == above).all():
            continue
        with np.errstate(all="ignore"):
            variances = abs(cov.diagonal(0, -2, -1).astype(float))
            # The second term is for the rounding in a variable that is constant.
            allowed = _ASYMMETRY * np.sqrt(variances[..., offset:] * variances[..., :-offset])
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
) -> Given:
    """Check the arguments, and leave out the defaults, which would have to be sent to the device."""
    matrix = getattr(cov, "covariance", None)  # That of a `scipy.stats.Covariance`.
    if matrix is not None:
        cov = matrix
        if mean is not None and np.shape(as_operand(mean)) in ((), (1,)):  # Here SciPy repeats a scalar mean.
            mean = jnp.broadcast_to(as_operand(mean), np.shape(cov)[-1:])
    is_default = {
        "mean": mean is None,
        "cov": cov is None or (type(cov) is int and cov == 1),
        "lower_limit": lower_limit is None,
    }
    named = {"x": x, "mean": mean, "cov": cov, "lower_limit": lower_limit}
    given = {name: as_operand(value) for name, value in named.items() if not is_default.get(name)}
    _check_shapes(given, spelling)
    if "cov" in given:
        _warn_if_asymmetric(given["cov"], spelling.cov)
    return given


def read_standard(corr: ArrayLike, **vectors: ArrayLike | None) -> Given:
    """Check a correlation matrix, and the vectors that go with it. Those that are None are left out."""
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


def read_df(df: ArrayLike, given: Given) -> Array:
    """Check the degrees of freedom of a Student's t against the batch."""
    degrees, batch = as_operand(df), batch_shape(given)
    try:
        jnp.broadcast_shapes(batch, np.shape(degrees))
    except ValueError:
        raise ValueError(
            f"df has shape {np.shape(degrees)}, which does not broadcast with the batch shape {batch}. All "
            "the variables of a point share one df."
        ) from None
    return degrees


def raw_box(given: Given) -> RawBox:
    """Return the arguments in one dtype, with their defaults filled in and `cov` a symmetric matrix."""
    size, dtype = dimension(given), float_dtype(*given.values())
    arrays = {name: jnp.asarray(value, dtype) for name, value in ({"mean": 0, "cov": 1} | given).items()}
    cov = arrays.pop("cov")
    if cov.ndim < 2:
        cov = jnp.diag(jnp.broadcast_to(cov, (size,)))
    rows = {name: jnp.broadcast_to(a, (*a.shape[:-1], size))[..., None, :] for name, a in arrays.items()}
    cov, *promoted = promote(0.5 * (cov + cov.mT), *rows.values())
    vectors = {name: row[..., 0, :] for name, row in zip(rows, promoted, strict=True)}
    return RawBox(vectors.get("lower_limit"), vectors["x"], vectors["mean"], cov)
