"""`cdf` and `logcdf` as `scipy.stats.multivariate_normal` spells them, for two dimensions."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

import jax_bvn._functions as standard
from jax_bvn._numerics.arrays import as_operand, float_dtype, promote
from jax_bvn._univariate.normal import huge

__all__ = ["cdf", "logcdf"]


def _components(name: str, vector: Array) -> tuple[Array, Array]:
    if vector.shape[-1:] != (2,):
        raise ValueError(
            f"jax_bvn.multivariate_normal is for two dimensions only, but {name} has shape {vector.shape}. "
            "Its last axis must have length 2; for other dimensions use scipy.stats.multivariate_normal."
        )
    return vector[..., 0], vector[..., 1]


def _moments(cov: Array) -> tuple[Array, Array, Array]:
    """Return the two variances and the covariance."""
    if cov.ndim < 2:
        variances = (cov, cov) if cov.ndim == 0 else _components("cov", cov)
        return *variances, jnp.zeros_like(variances[0])
    if cov.shape[-2:] != (2, 2):
        raise ValueError(
            f"jax_bvn.multivariate_normal is for two dimensions only, but cov has shape {cov.shape}. "
            "Its last two axes must be (2, 2); for other dimensions use scipy.stats.multivariate_normal."
        )
    return cov[..., 0, 0], cov[..., 1, 1], 0.5 * (cov[..., 0, 1] + cov[..., 1, 0])


def _standardise(limit: Array, mean: Array, scale: Array) -> Array:
    # An infinite limit must stay out of the derivative in `scale`, where it would give 0·inf.
    z = lax.stop_gradient((limit - mean) / scale)
    is_far = abs(z) > huge(z)
    return jnp.where(is_far, z, jnp.where(is_far, 0, limit - mean) / scale)


@partial(jax.jit, static_argnums=(0, 1))
def _evaluate(
    orthant: Callable[..., Array], rectangle: Callable[..., Array], given: dict[str, Array]
) -> Array:
    dtype = float_dtype(*given.values())
    arrays = {name: jnp.asarray(value, dtype) for name, value in given.items()}
    moments = _moments(arrays.pop("cov"))
    names = [name for name in ("x", "mean", "lower_limit") if name in arrays]
    parts = [part for name in names for part in _components(name, arrays[name])]
    var_x, var_y, covariance, x, y, mean_x, mean_y, *lower = promote(*moments, *parts)

    scale_x, scale_y = jnp.sqrt(var_x), jnp.sqrt(var_y)
    rho = covariance / (scale_x * scale_y)
    # A singular matrix may round to either side of ±1.
    rho = jnp.where(abs(abs(rho) - 1) <= 2 * float(jnp.finfo(dtype).eps), jnp.sign(rho), rho)
    x, y = _standardise(x, mean_x, scale_x), _standardise(y, mean_y, scale_y)
    if not lower:
        return orthant(x, y, rho)
    return rectangle(
        _standardise(lower[0], mean_x, scale_x), x, _standardise(lower[1], mean_y, scale_y), y, rho
    )


def _given(
    x: ArrayLike, mean: ArrayLike | None, cov: ArrayLike, lower_limit: ArrayLike | None
) -> dict[str, Array]:
    named = {"x": x, "mean": (0, 0) if mean is None else mean, "cov": cov, "lower_limit": lower_limit}
    return {name: as_operand(value) for name, value in named.items() if value is not None}


def cdf(
    x: ArrayLike, mean: ArrayLike | None = None, cov: ArrayLike = 1, lower_limit: ArrayLike | None = None
) -> Array:
    """P(lower_limit < X ≤ x) for a two-dimensional normal X. Leading axes of the arguments broadcast.

    Parameters
    ----------
    x : array_like, shape (..., 2)
        Upper limits.
    mean : array_like, shape (..., 2), optional
        Zero by default.
    cov : array_like, shape (..., 2, 2)
        Covariance matrix, whose off-diagonal entries are averaged. As in SciPy, a scalar or a pair gives the
        variances of independent components. A variance ≤ 0 or a correlation outside [-1, 1] gives NaN.
    lower_limit : array_like, shape (..., 2), optional
        Lower limits, -inf by default. Reversed limits give 0, where SciPy changes the sign.

    Raises
    ------
    ValueError
        If the dimension is not 2.

    Examples
    --------
    >>> print(f"{cdf([1, 2], mean=[1, 2], cov=[[4, 1], [1, 1]]):.5f}")
    0.33333
    """
    return _evaluate(standard.cdf, standard.rectangle, _given(x, mean, cov, lower_limit))


def logcdf(
    x: ArrayLike, mean: ArrayLike | None = None, cov: ArrayLike = 1, lower_limit: ArrayLike | None = None
) -> Array:
    """The log of `cdf`, accurate in the tails.

    Examples
    --------
    >>> print(f"{logcdf([-2, -2], cov=[[1, -0.9], [-0.9, 1]]):.3f}")
    -47.036
    """
    return _evaluate(standard.logcdf, standard.log_rectangle, _given(x, mean, cov, lower_limit))
