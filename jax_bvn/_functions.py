"""The public elementwise functions.

All of them broadcast their arguments and compute in the common float dtype, which is at least float32.
They are compiled on first use, and differentiable to any order in both modes. A NaN argument or |ρ| > 1
gives NaN in that element, and complex arguments raise TypeError.
"""

from jax import Array

from jax_bvn._bivariate import cdf as orthants
from jax_bvn._bivariate import density
from jax_bvn._bivariate import logcdf as logs
from jax_bvn._bivariate import owens_t as owen
from jax_bvn._bivariate.rectangle import probability as boxes
from jax_bvn._numerics.arrays import ArrayLike, elementwise

_t = elementwise(owen.owens_t)
_cdf = elementwise(orthants.cdf)
_logcdf = elementwise(logs.logcdf)
_sf = elementwise(lambda x, y, rho: orthants.cdf(-x, -y, rho))
_logsf = elementwise(lambda x, y, rho: logs.logcdf(-x, -y, rho))
_pdf = elementwise(density.pdf)
_logpdf = elementwise(density.logpdf)
_box = elementwise(boxes.rectangle)
_log_box = elementwise(boxes.log_rectangle)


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
    return _t(h, a)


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
    return _box(x_lower, x_upper, y_lower, y_upper, rho)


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
    return _log_box(x_lower, x_upper, y_lower, y_upper, rho)
