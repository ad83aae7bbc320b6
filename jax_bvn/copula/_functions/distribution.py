"""The bivariate copula's public distribution functions, around the kernels of `gaussian` and `student`.

All broadcast and follow the input's precision. An argument outside [0, 1], |rho| > 1 or NaN gives NaN.
The copula is Gaussian, or with `df` that of Student's t.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jax_bvn._numerics.arrays import ArrayLike, as_operand, float_dtype, promote, sample_shape
from jax_bvn._numerics.xla_workarounds import materialise
from jax_bvn._student.scaled_float import to_inverse_df
from jax_bvn.copula._functions import gaussian, student
from jax_bvn.copula._functions.precision import elementwise_in_probabilities


def _by_family(gaussian_kernel: Callable[..., Array], t_kernel: Callable[..., Array]) -> Callable[..., Array]:
    """Compile the two kernels of one function, and choose between them by whether `df` is given.

    The Gaussian kernel takes (*probabilities, rho), and the t kernel (*probabilities, rho, 1/df).
    """

    def t_kernel_of_df(*arguments: Array) -> Array:
        *others, df = arguments
        return t_kernel(*others, to_inverse_df(df))

    compiled_gaussian = elementwise_in_probabilities(gaussian_kernel, slice(-1))
    compiled_t = elementwise_in_probabilities(t_kernel_of_df, slice(-2))

    def call(*arguments: ArrayLike, df: ArrayLike | None) -> Array:
        return compiled_gaussian(*arguments) if df is None else compiled_t(*arguments, df)

    return call


_cdf = _by_family(gaussian.cdf, student.cdf)
_logcdf = _by_family(gaussian.logcdf, student.logcdf)
_pdf = _by_family(gaussian.pdf, student.pdf)
_logpdf = _by_family(gaussian.logpdf, student.logpdf)
_conditional_cdf = _by_family(gaussian.conditional_cdf, student.conditional_cdf)
_conditional_ppf = _by_family(gaussian.conditional_ppf, student.conditional_ppf)
_log_cell_mass = _by_family(gaussian.log_cell_mass, student.log_cell_mass)


def cdf(u: ArrayLike, v: ArrayLike, rho: ArrayLike, *, df: ArrayLike | None = None) -> Array:
    """Return the copula's distribution function, C(u, v) = P(U ≤ u, V ≤ v).

    For the Gaussian copula that is Φ₂(Φ⁻¹(u), Φ⁻¹(v); rho).

    Parameters
    ----------
    u, v : array_like
        Points of [0, 1]. The edges are exact: C(u, 0) = 0 and C(u, 1) = u.
    rho : array_like
        Correlation of the underlying normals. -1 gives max(u + v - 1, 0), and 1 gives min(u, v).
    df : array_like, optional
        Degrees of freedom, for the t copula: any number above 0, with inf for the Gaussian. It broadcasts,
        and the result is differentiable in it.

    Notes
    -----
    These rules hold for the copula's other functions of two variables too.

    - Arguments broadcast, and dtypes are as for `jax_bvn.cdf`. An argument that is NaN or out of range gives
      NaN in that element. Nothing is clipped, so u and v may be 0, 1 or 1e-300.
    - The derivative in an argument that is exactly 0 or 1 is one-sided for `cdf` and `logcdf`, and 0 for the
      other functions. A second derivative in it, which may be infinite, takes Φ⁻¹ of that argument as fixed.
    - With JAX's x64 flag off, float32 would round some Python or NumPy probabilities to 0 or 1. The call then
      runs in float64, and only its result is rounded. Under a transformation that is not possible, so turn
      the flag on: such a constant gives a warning there, and JAX has already rounded a traced argument.

    Examples
    --------
    >>> from jax_bvn import copula
    >>> print(f"{copula.cdf(0.5, 0.5, 0.5):.5f}")
    0.33333
    """
    return _cdf(u, v, rho, df=df)


def logcdf(u: ArrayLike, v: ArrayLike, rho: ArrayLike, *, df: ArrayLike | None = None) -> Array:
    """Return the log of `cdf`, which stays accurate where `cdf` underflows.

    Parameters
    ----------
    u, v, rho, df : array_like
        As for `cdf`.

    Notes
    -----
    Where the probability is exactly 0, the result is -inf and its gradient is 0.

    Examples
    --------
    >>> from jax_bvn import copula
    >>> print(f"{copula.logcdf(1e-30, 1e-30, 0.0):.2f}")
    -138.16
    """
    return _logcdf(u, v, rho, df=df)


def pdf(u: ArrayLike, v: ArrayLike, rho: ArrayLike, *, df: ArrayLike | None = None) -> Array:
    """Return the copula's density, ∂²C/∂u∂v.

    Parameters
    ----------
    u, v, rho, df : array_like
        As for `cdf`.

    Notes
    -----
    On the edges of the unit square, the density is its limit. The Gaussian one is 1 everywhere at rho = 0.
    Otherwise it is 0 on the edges, but infinite at two corners: (0, 0) and (1, 1) for a positive rho, and the
    other two for a negative one. At rho = ±1 it is infinite on the diagonal between those corners.

    With a finite `df`, it is infinite at all four corners and 0 on the rest of the edges, whatever rho is.

    Examples
    --------
    >>> from jax_bvn import copula
    >>> print(f"{copula.pdf(0.5, 0.5, 0.6):.4f}")
    1.2500
    """
    return _pdf(u, v, rho, df=df)


def logpdf(u: ArrayLike, v: ArrayLike, rho: ArrayLike, *, df: ArrayLike | None = None) -> Array:
    """Return the log of the density `pdf`.

    Parameters
    ----------
    u, v, rho, df : array_like
        As for `cdf`.

    Notes
    -----
    Where the result is infinite, its gradient is 0.

    Examples
    --------
    >>> from jax_bvn import copula
    >>> print(f"{copula.logpdf(0.5, 0.5, 0.6):.4f}")
    0.2231
    """
    return _logpdf(u, v, rho, df=df)


def conditional_cdf(u: ArrayLike, v: ArrayLike, rho: ArrayLike, *, df: ArrayLike | None = None) -> Array:
    """Return P(V ≤ v | U = u) = ∂C/∂u, which is also called the h-function.

    The copula is symmetric, so to condition on V, swap the first two arguments.

    Parameters
    ----------
    u, v, rho, df : array_like
        As for `cdf`.

    Examples
    --------
    >>> from jax_bvn import copula
    >>> print(f"{copula.conditional_cdf(0.05, 0.05, 0.6):.4f}")
    0.2054
    """
    return _conditional_cdf(u, v, rho, df=df)


def conditional_ppf(u: ArrayLike, q: ArrayLike, rho: ArrayLike, *, df: ArrayLike | None = None) -> Array:
    """Return the v for which `conditional_cdf(u, v, rho)` is `q`.

    Parameters
    ----------
    u : array_like
        The given value of U, in [0, 1].
    q : array_like
        A probability, in [0, 1].
    rho, df : array_like
        As for `cdf`.

    Examples
    --------
    >>> from jax_bvn import copula
    >>> print(f"{copula.conditional_ppf(0.05, 0.2054, 0.6):.4f}")
    0.0500
    """
    return _conditional_ppf(u, q, rho, df=df)


def log_cell_mass(
    u_lower: ArrayLike,
    u_upper: ArrayLike,
    v_lower: ArrayLike,
    v_upper: ArrayLike,
    rho: ArrayLike,
    *,
    df: ArrayLike | None = None,
) -> Array:
    """Return log P(u_lower < U ≤ u_upper, v_lower < V ≤ v_upper), for discrete or censored margins.

    Parameters
    ----------
    u_lower, u_upper, v_lower, v_upper : array_like
        The limits of the cell, in [0, 1].
    rho, df : array_like
        As for `cdf`.

    Notes
    -----
    An empty cell gives -inf. The derivative in a limit that is exactly 0 or 1 is 0.

    Far in a margin's upper tail both limits round to 1, and the cell seems empty. Pass `normal_scores` to
    `joint_logpdf` instead.

    Examples
    --------
    >>> from jax_bvn import copula
    >>> print(f"{copula.log_cell_mass(0.5, 1.0, 0.0, 0.5, 0.5):.4f}")  # log(1/6)
    -1.7918
    """
    return _log_cell_mass(u_lower, u_upper, v_lower, v_upper, rho, df=df)


def sample(
    key: Array, rho: ArrayLike, shape: int | tuple[int, ...] | None = None, *, df: ArrayLike | None = None
) -> tuple[Array, Array]:
    """Draw from the copula. The draws are differentiable in `rho` and `df`.

    Parameters
    ----------
    key : Array
        A key from `jax.random`.
    rho : array_like
        Correlation of the underlying normals. It sets the dtype.
    shape : int or tuple of ints, optional
        Shape of each result, to which `rho` and `df` must broadcast. The default is their shape.
    df : array_like, optional
        As in `cdf`.

    Returns
    -------
    u : Array
        Draws of the first variable, uniform on [0, 1].
    v : Array
        Those of the second.

    Examples
    --------
    >>> import jax
    >>> from jax_bvn import copula
    >>> u, v = copula.sample(jax.random.key(0), 0.5, 1000)
    >>> u.shape
    (1000,)
    """
    parameters = [as_operand(value) for value in (rho, df) if value is not None]
    parameter_shape = jnp.broadcast_shapes(*map(jnp.shape, parameters))
    return _sample(
        key, sample_shape(shape, "rho" if df is None else "rho with df", parameter_shape), *parameters
    )


@partial(jax.jit, static_argnums=1)
def _sample(key: Array, shape: tuple[int, ...], *parameters: Array) -> tuple[Array, Array]:
    """Draw pairs, given the parameters (rho,) or (rho, df)."""
    draws = materialise(jax.random.normal(key, (2, *shape), float_dtype(*parameters)))
    x, z, rho, *df = promote(*draws, *parameters)
    return student.uniform_pair(x, z, rho, to_inverse_df(*df)) if df else gaussian.uniform_pair(x, z, rho)
