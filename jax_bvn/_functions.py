"""The public elementwise functions: signatures and documentation. The mathematics is in `_bivariate/`.

The rules that all of them share, on dtypes, edge values and derivatives, are in the Notes of `cdf`.
"""

from jax import Array

from jax_bvn._bivariate.cdf import cdf as cdf_kernel
from jax_bvn._bivariate.density import logpdf as logpdf_kernel
from jax_bvn._bivariate.density import pdf as pdf_kernel
from jax_bvn._bivariate.logcdf import logcdf as logcdf_kernel
from jax_bvn._bivariate.owens_t import owens_t as owens_t_kernel
from jax_bvn._bivariate.rectangle.probability import log_rectangle as log_rectangle_kernel
from jax_bvn._bivariate.rectangle.probability import rectangle as rectangle_kernel
from jax_bvn._numerics.arrays import ArrayLike, elementwise


def _sf_kernel(x: Array, y: Array, rho: Array) -> Array:
    return cdf_kernel(-x, -y, rho)


def _logsf_kernel(x: Array, y: Array, rho: Array) -> Array:
    return logcdf_kernel(-x, -y, rho)


# `elementwise` converts the arguments, gives them one dtype and rank, and calls the kernel under `jit`.
_owens_t = elementwise(owens_t_kernel)
_cdf = elementwise(cdf_kernel)
_logcdf = elementwise(logcdf_kernel)
_sf = elementwise(_sf_kernel)
_logsf = elementwise(_logsf_kernel)
_pdf = elementwise(pdf_kernel)
_logpdf = elementwise(logpdf_kernel)
_rectangle = elementwise(rectangle_kernel)
_log_rectangle = elementwise(log_rectangle_kernel)


def owens_t(h: ArrayLike, a: ArrayLike) -> Array:
    """Owen's T function, T(h, a) = 1/2π · ∫₀ᵃ exp(-h²(1 + t²)/2)/(1 + t²) dt.

    Parameters
    ----------
    h, a : array_like
        Any real numbers, infinite ones too: T(0, ±inf) = ±¼ and T(±inf, a) = 0.

    Returns
    -------
    Array
        T(h, a), to 2e-15 relative in float64.

    Notes
    -----
    The rules for broadcasting, dtypes and NaN are those of `cdf`. The derivatives are closed forms, of any
    order.

    References
    ----------
    Komelj (2023), doi:10.4236/ajcm.2023.134026, eq. 40a.

    Examples
    --------
    >>> print(f"{owens_t(6.5, 0.4375):.4e}")
    2.0006e-11
    """
    return _owens_t(h, a)


def cdf(x: ArrayLike, y: ArrayLike, rho: ArrayLike) -> Array:
    """The standard bivariate normal integral, Φ₂(x, y; ρ) = P(X ≤ x, Y ≤ y).

    X and Y have mean 0, variance 1 and correlation ρ.

    Parameters
    ----------
    x, y : array_like
        Upper limits, which may be infinite.
    rho : array_like
        Correlation, in [-1, 1].

    Returns
    -------
    Array
        A probability in [0, 1]: in float64, to 2.3e-16 absolute, and to 5e-13 relative down to 1e-300.

    Notes
    -----
    These rules hold for the other elementwise functions of `jax_bvn` too.

    **Calls.** All arguments broadcast, `rho` included, and empty arrays give an empty result. Lists and
    pandas objects are taken as arrays, with NaN for a missing value. The function compiles itself on first
    use, so it is fast without `jit`. Its derivatives are closed forms, of any order, in both modes.

    **Dtypes.** The result is computed in the widest float type among the arguments.

    - float64 needs JAX's flag `jax_enable_x64`. float16 and bfloat16 are computed and returned in float32.
    - Integers, booleans and Python numbers take the float type of the other arguments, or else JAX's default.
      An integer of over 32 bits does not wrap around.
    - Complex numbers and text raise a `TypeError`.

    **Edges.**

    - NaN, or |ρ| > 1, gives NaN in that element, for the value and for the gradient.
    - An infinite or huge argument, such as 1e300, gives the limit, with a finite gradient.
    - At ρ = 1, `cdf` is min(Φ(x), Φ(y)). At ρ = -1 it is max(Φ(x) + Φ(y) - 1, 0).
    - At ρ = ±1, the derivatives in x and y are their limits from inside. That in x is φ(x) where y > ρx,
      half of that where y = ρx, and otherwise 0. The derivative in ρ is 0, even on the line y = ρx, where its
      limit is infinite.

    References
    ----------
    Komelj (2023), doi:10.4236/ajcm.2023.134026, eq. 13, 37 and 40a.

    Examples
    --------
    >>> print(f"{cdf(-2, -2, -0.9):.3e}")
    3.739e-21
    """
    return _cdf(x, y, rho)


def logcdf(x: ArrayLike, y: ArrayLike, rho: ArrayLike) -> Array:
    """The log of `cdf`, accurate far past the point where `cdf` underflows, and where it is close to 1.

    Parameters
    ----------
    x, y, rho : array_like
        As for `cdf`.

    Returns
    -------
    Array
        log Φ₂, to 4e-15·max(1, |log Φ₂|) in float64.

    Notes
    -----
    Where Φ₂ is exactly 0, or its log overflows, the result is -inf and its gradient is 0. So a term that you
    mask cannot make the gradient of a sum NaN.

    In float32, for limits out to ±1,000 and any ρ, the gradient and the Hessian in the limits are within
    about 1e-3 of their largest entry. Second derivatives in ρ have no such bound.

    Examples
    --------
    >>> print(f"{logcdf(-40, -40, 0.5):.1f}")
    -1074.9
    """
    return _logcdf(x, y, rho)


def sf(x: ArrayLike, y: ArrayLike, rho: ArrayLike) -> Array:
    """The joint survival function, P(X > x, Y > y) = `cdf(-x, -y, rho)`. It is not 1 - `cdf`.

    Parameters
    ----------
    x, y : array_like
        Lower limits, which may be infinite.
    rho : array_like
        Correlation, in [-1, 1].

    Returns
    -------
    Array
        A probability in [0, 1], with the accuracy and the rules of `cdf`.

    Examples
    --------
    >>> print(f"{sf(0, 0, 0.5):.5f}")
    0.33333
    """
    return _sf(x, y, rho)


def logsf(x: ArrayLike, y: ArrayLike, rho: ArrayLike) -> Array:
    """The log of `sf`, which is `logcdf(-x, -y, rho)`.

    Parameters
    ----------
    x, y, rho : array_like
        As for `sf`.

    Returns
    -------
    Array
        log P(X > x, Y > y), with the accuracy and the rules of `logcdf`.

    Examples
    --------
    >>> print(f"{logsf(40, 40, 0.5):.1f}")
    -1074.9
    """
    return _logsf(x, y, rho)


def pdf(x: ArrayLike, y: ArrayLike, rho: ArrayLike) -> Array:
    """The density, φ₂(x, y; ρ) = exp(-(x² - 2ρxy + y²)/(2(1 - ρ²))) / (2π·√(1 - ρ²)).

    Parameters
    ----------
    x, y : array_like
        The point.
    rho : array_like
        Correlation, in [-1, 1].

    Notes
    -----
    At ρ = ±1 the density is infinite on the line y = ρx and 0 off it, with gradient 0. The other rules are
    those of `cdf`.

    Examples
    --------
    >>> print(f"{pdf(0, 0, 0):.5f}")
    0.15915
    """
    return _pdf(x, y, rho)


def logpdf(x: ArrayLike, y: ArrayLike, rho: ArrayLike) -> Array:
    """The log of the density `pdf`.

    Parameters
    ----------
    x, y, rho : array_like
        As for `pdf`.

    Notes
    -----
    Where the result is infinite, its gradient is 0.

    Examples
    --------
    >>> print(f"{logpdf(40, 0, 0):.2f}")
    -801.84
    """
    return _logpdf(x, y, rho)


def rectangle(
    x_lower: ArrayLike, x_upper: ArrayLike, y_lower: ArrayLike, y_upper: ArrayLike, rho: ArrayLike
) -> Array:
    """The probability of a rectangle, P(x_lower < X ≤ x_upper, y_lower < Y ≤ y_upper).

    Parameters
    ----------
    x_lower, x_upper, y_lower, y_upper : array_like
        Limits, which may be infinite. An empty or reversed box has probability 0 and gradient 0.
    rho : array_like
        Correlation, in [-1, 1].

    Returns
    -------
    Array
        A probability in [0, 1]: in float64, to 5e-16 absolute and 2e-12 relative, for thin boxes too.

    Notes
    -----
    The rules for broadcasting, dtypes and edge values are those of `cdf`.

    Examples
    --------
    >>> print(f"{rectangle(-1, 1, -1, 1, 0.5):.4f}")
    0.4980
    """
    return _rectangle(x_lower, x_upper, y_lower, y_upper, rho)


def log_rectangle(
    x_lower: ArrayLike, x_upper: ArrayLike, y_lower: ArrayLike, y_upper: ArrayLike, rho: ArrayLike
) -> Array:
    """The log of `rectangle`, accurate however far out or thin the rectangle is.

    Parameters
    ----------
    x_lower, x_upper, y_lower, y_upper, rho : array_like
        As for `rectangle`.

    Returns
    -------
    Array
        The log-probability, to 5e-14·max(1, |log|) in float64.

    Notes
    -----
    Where the probability is exactly 0, as for an empty or reversed rectangle, the result is -inf and its
    gradient is 0.

    In float32, derivatives in the limits are as accurate as those of `logcdf`. Second derivatives in ρ of a
    far, thin rectangle need float64.

    Examples
    --------
    >>> print(f"{log_rectangle(30, 31, 30, 31, 0):.1f}")
    -908.6
    """
    return _log_rectangle(x_lower, x_upper, y_lower, y_upper, rho)
