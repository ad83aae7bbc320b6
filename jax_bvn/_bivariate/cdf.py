"""Φ₂ and its log on promoted arrays, with their derivative rules.

The second derivatives are arithmetic on the first, so the rules close: any order costs one run of the kernel.
"""

from collections.abc import Callable
from functools import partial

from jax import Array

from jax_bvn._bivariate.density import logpdf_gradient
from jax_bvn._bivariate.far import refined_curvature
from jax_bvn._bivariate.level import level_of, log_of, probability, slopes_of
from jax_bvn._numerics.rules import Partials, ValueAndGradient, custom_jvp, dot, upper_triangle, with_gradient
from jax_bvn._univariate.normal import bounded


def _logcdf(x: Array, y: Array, rho: Array) -> Array:
    return log_of(x, y, rho, level_of(x, y, rho))


def _logcdf_and_slopes(x: Array, y: Array, rho: Array) -> ValueAndGradient:
    level = level_of(x, y, rho)
    return log_of(x, y, rho, level), slopes_of(x, y, rho, level)


def _curvature(x: Array, y: Array, rho: Array, slopes: Partials) -> Partials:
    """Return the second derivatives of Φ₂ (xx, xy, xρ, yy, yρ, ρρ), on the same scale as `slopes`."""
    dx, dy, density = slopes
    lx, ly, lr = logpdf_gradient(x, y, rho)
    xx, yy = -bounded(x) * dx - rho * density, -bounded(y) * dy - rho * density
    return xx, density, density * lx, yy, density * ly, density * lr


def logcdf_hessian(x: Array, y: Array, rho: Array, slopes: Partials) -> Partials:
    """Return the second derivatives of log Φ₂ (xx, xy, xρ, yy, yρ, ρρ) from its first.

    They lose digits far out. `refined_curvature` restores those, which a fit would only wait for.
    """
    terms = zip(_curvature(x, y, rho, slopes), upper_triangle(3), strict=True)
    return tuple(term - slopes[i] * slopes[j] for term, (i, j) in terms)


def _hessian_times(curvature: Partials, tangents: Partials) -> Partials:
    xx, xy, xr, yy, yr, rr = curvature
    return tuple(dot(row, tangents) for row in ((xx, xy, xr), (xy, yy, yr), (xr, yr, rr)))


cdf_gradient = custom_jvp(lambda x, y, rho: slopes_of(x, y, rho))
logcdf_and_gradient = custom_jvp(_logcdf_and_slopes)


@partial(cdf_gradient.defjvp, symbolic_zeros=True)
def _cdf_slopes_rule(primals: tuple[Array, Array, Array], tangents: Partials) -> tuple[Partials, Partials]:
    slopes = cdf_gradient(*primals)
    return slopes, _hessian_times(_curvature(*primals, slopes), tangents)


@partial(logcdf_and_gradient.defjvp, symbolic_zeros=True)
def _logcdf_and_slopes_rule(
    primals: tuple[Array, Array, Array], tangents: Partials
) -> tuple[ValueAndGradient, ValueAndGradient]:
    value, slopes = logcdf_and_gradient(*primals)
    curvature = refined_curvature(*primals, slopes, logcdf_hessian(*primals, slopes))
    return (value, slopes), (dot(slopes, tangents), _hessian_times(curvature, tangents))


cdf: Callable[..., Array] = with_gradient(probability, lambda *args: (cdf(*args), cdf_gradient(*args)))
logcdf = with_gradient(_logcdf, logcdf_and_gradient)
