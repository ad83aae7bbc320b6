"""The copula's distribution functions.

All broadcast and follow the input's precision. An argument outside [0, 1], |rho| > 1 or NaN gives NaN.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jax_bvn._numerics.arrays import ArrayLike, as_operand, float_dtype, promote, sample_shape
from jax_bvn._numerics.fusion import stored
from jax_bvn.copula._functions import closed_forms
from jax_bvn.copula._functions.precision import of_probabilities

_ALL_BUT_RHO = slice(-1)
_cdf = of_probabilities(closed_forms.cdf, _ALL_BUT_RHO)
_logcdf = of_probabilities(closed_forms.logcdf, _ALL_BUT_RHO)
_pdf = of_probabilities(closed_forms.pdf, _ALL_BUT_RHO)
_logpdf = of_probabilities(closed_forms.logpdf, _ALL_BUT_RHO)
_conditional_cdf = of_probabilities(closed_forms.conditional_cdf, _ALL_BUT_RHO)
_conditional_ppf = of_probabilities(closed_forms.conditional_ppf, _ALL_BUT_RHO)
_log_cell_mass = of_probabilities(closed_forms.log_cell_mass, _ALL_BUT_RHO)


def cdf(u: ArrayLike, v: ArrayLike, rho: ArrayLike) -> Array:
    """Return C(u, v) = P(U ≤ u, V ≤ v) = Φ₂(Φ⁻¹(u), Φ⁻¹(v), rho).

    Parameters
    ----------
    u, v : array_like
        Points of [0, 1]. The edges are exact: C(u, 0) = 0 and C(u, 1) = u.
    rho : array_like
        Correlation of the underlying normals. -1 and 1 give the Fréchet bounds.

    Examples
    --------
    >>> from jax_bvn import copula
    >>> print(f"{copula.cdf(0.5, 0.5, 0.5):.5f}")
    0.33333
    """
    return _cdf(u, v, rho)


def logcdf(u: ArrayLike, v: ArrayLike, rho: ArrayLike) -> Array:
    """Return the log of `cdf`, also where that underflows. Where it is exactly 0: -inf, with gradient 0.

    Examples
    --------
    >>> from jax_bvn import copula
    >>> print(f"{copula.logcdf(1e-30, 1e-30, 0.0):.2f}")
    -138.16
    """
    return _logcdf(u, v, rho)


def pdf(u: ArrayLike, v: ArrayLike, rho: ArrayLike) -> Array:
    """Return the copula's density, ∂²C/∂u∂v.

    It is 1 everywhere at rho = 0. Otherwise it is 0 on the edges of the square, except at the two corners
    that the dependence leads to, where it is infinite. At rho = ±1 it is infinite on that diagonal.

    Examples
    --------
    >>> from jax_bvn import copula
    >>> print(f"{copula.pdf(0.5, 0.5, 0.6):.4f}")
    1.2500
    """
    return _pdf(u, v, rho)


def logpdf(u: ArrayLike, v: ArrayLike, rho: ArrayLike) -> Array:
    """Return the log of `pdf`. Where it is infinite, its gradient is 0.

    Examples
    --------
    >>> from jax_bvn import copula
    >>> print(f"{copula.logpdf(0.5, 0.5, 0.6):.4f}")
    0.2231
    """
    return _logpdf(u, v, rho)


def conditional_cdf(u: ArrayLike, v: ArrayLike, rho: ArrayLike) -> Array:
    """Return P(V ≤ v | U = u) = ∂C/∂u, the h-function. The copula is symmetric, so swap to condition on V.

    Examples
    --------
    >>> from jax_bvn import copula
    >>> print(f"{copula.conditional_cdf(0.05, 0.05, 0.6):.4f}")
    0.2054
    """
    return _conditional_cdf(u, v, rho)


def conditional_ppf(u: ArrayLike, q: ArrayLike, rho: ArrayLike) -> Array:
    """Return the v for which `conditional_cdf(u, v, rho)` is `q`.

    Examples
    --------
    >>> from jax_bvn import copula
    >>> print(f"{copula.conditional_ppf(0.05, 0.2054, 0.6):.4f}")
    0.0500
    """
    return _conditional_ppf(u, q, rho)


def log_cell_mass(
    u_lower: ArrayLike, u_upper: ArrayLike, v_lower: ArrayLike, v_upper: ArrayLike, rho: ArrayLike
) -> Array:
    """Return log P(u_lower < U ≤ u_upper, v_lower < V ≤ v_upper), for discrete or censored margins.

    An empty cell gives -inf. The derivative in a limit that is exactly 0 or 1 is 0. Far up a margin both
    limits round to 1: pass `normal_scores` to `joint_logpdf` instead.

    Examples
    --------
    >>> from jax_bvn import copula
    >>> print(f"{copula.log_cell_mass(0.5, 1.0, 0.0, 0.5, 0.5):.4f}")  # log(1/6)
    -1.7918
    """
    return _log_cell_mass(u_lower, u_upper, v_lower, v_upper, rho)


def sample(key: Array, rho: ArrayLike, shape: int | tuple[int, ...] | None = None) -> tuple[Array, Array]:
    """Draw from the copula. The draws are differentiable in `rho`.

    Parameters
    ----------
    key : Array
        A key from `jax.random`.
    rho : array_like
        Correlation of the underlying normals. It sets the dtype.
    shape : int or tuple of ints, optional
        Shape of each result, to which `rho` must broadcast. The default is the shape of `rho`.

    Returns
    -------
    u, v : Array

    Examples
    --------
    >>> import jax
    >>> from jax_bvn import copula
    >>> u, v = copula.sample(jax.random.key(0), 0.5, 1000)
    >>> u.shape
    (1000,)
    """
    rho = as_operand(rho)
    return _sample(key, rho, sample_shape(shape, "rho", jnp.shape(rho)))


@partial(jax.jit, static_argnums=2)
def _sample(key: Array, rho: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
    draws = stored(jax.random.normal(key, (2, *shape), float_dtype(rho)))
    return closed_forms.uniform_pair(*promote(*draws, rho))
