"""The public elementwise functions: signatures and documentation. The mathematics is in `_bivariate/`.

All of them broadcast their arguments and compute in the common float dtype, which is at least float32.
They are compiled on first use, and differentiable to any order in both modes. A NaN argument or |ρ| > 1
gives NaN in that element, and complex arguments raise TypeError.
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

    Parameters
    ----------
    x, y : array_like
        Upper limits, which may be infinite.
    rho : array_like
        Correlation, in [-1, 1]. At 1 the result is min(Φ(x), Φ(y)) and at -1 it is max(Φ(x) + Φ(y) - 1, 0).
        There the derivatives in x and y are the one-sided limits, and that in ρ is 0.

    Returns
    -------
    Array
        A probability in [0, 1]: in float64, to 2.3e-16 absolute, and to 5e-13 relative down to 1e-300.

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
        log Φ₂, to 4e-15·max(1, |log Φ₂|) in float64. Where Φ₂ is exactly 0 it is -inf, with gradient 0.

    Examples
    --------
    >>> print(f"{logcdf(-40, -40, 0.5):.1f}")
    -1074.9
    """
    return _logcdf(x, y, rho)


def sf(x: ArrayLike, y: ArrayLike, rho: ArrayLike) -> Array:
    """The joint survival function, P(X > x, Y > y) = `cdf(-x, -y, rho)`. It is not 1 - `cdf`.

    Examples
    --------
    >>> print(f"{sf(0, 0, 0.5):.5f}")
    0.33333
    """
    return _sf(x, y, rho)


def logsf(x: ArrayLike, y: ArrayLike, rho: ArrayLike) -> Array:
    """The log of `sf`, which is `logcdf(-x, -y, rho)`.

    Examples
    --------
    >>> print(f"{logsf(40, 40, 0.5):.1f}")
    -1074.9
    """
    return _logsf(x, y, rho)


def pdf(x: ArrayLike, y: ArrayLike, rho: ArrayLike) -> Array:
    """The density, φ₂(x, y; ρ) = exp(-(x² - 2ρxy + y²)/(2(1 - ρ²))) / (2π·√(1 - ρ²)).

    At ρ = ±1 it is infinite on the line y = ρx and 0 off it, with gradient 0.

    Examples
    --------
    >>> print(f"{pdf(0, 0, 0):.5f}")
    0.15915
    """
    return _pdf(x, y, rho)


def logpdf(x: ArrayLike, y: ArrayLike, rho: ArrayLike) -> Array:
    """The log of `pdf`. Where it is infinite, its gradient is 0.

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

    Examples
    --------
    >>> print(f"{rectangle(-1, 1, -1, 1, 0.5):.4f}")
    0.4980
    """
    return _rectangle(x_lower, x_upper, y_lower, y_upper, rho)


def log_rectangle(
    x_lower: ArrayLike, x_upper: ArrayLike, y_lower: ArrayLike, y_upper: ArrayLike, rho: ArrayLike
) -> Array:
    """The log of `rectangle`, to 5e-14·max(1, |log|) in float64, however far out or thin the box is.

    Where the probability is exactly 0 it is -inf, with gradient 0.

    Examples
    --------
    >>> print(f"{log_rectangle(30, 31, 30, 31, 0):.1f}")
    -908.6
    """
    return _log_rectangle(x_lower, x_upper, y_lower, y_upper, rho)
