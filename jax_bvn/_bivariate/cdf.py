"""Φ₂ and its log on promoted arrays, with their derivative rules.

The second derivatives are arithmetic on the first, so the rules close: any order costs one run of the kernel.
"""

from collections.abc import Callable
from functools import partial

from jax import Array

from jax_bvn._bivariate.density import logpdf_slopes
from jax_bvn._bivariate.far import refined_curvature
from jax_bvn._bivariate.level import level_of, log_of, probability, slopes_of
from jax_bvn._numerics.rules import Slopes, ValueAndSlopes, custom_jvp, dot, upper_triangle, with_rule
from jax_bvn._univariate.normal import bounded


def _logcdf(x: Array, y: Array, rho: Array) -> Array:
    return log_of(x, y, rho, level_of(x, y, rho))


def _logcdf_and_slopes(x: Array, y: Array, rho: Array) -> ValueAndSlopes:
    level = level_of(x, y, rho)
    return log_of(x, y, rho, level), slopes_of(x, y, rho, level)


def _curvature(x: Array, y: Array, rho: Array, slopes: Slopes) -> Slopes:
    """Return the second derivatives of Φ₂ (xx, xy, xρ, yy, yρ, ρρ), on the same scale as `slopes`."""
    dx, dy, density = slopes
    lx, ly, lr = logpdf_slopes(x, y, rho)
    xx, yy = -bounded(x) * dx - rho * density, -bounded(y) * dy - rho * density
    return xx, density, density * lx, yy, density * ly, density * lr


def logcdf_curvature(x: Array, y: Array, rho: Array, slopes: Slopes) -> Slopes:
    """Return the second derivatives of log Φ₂ (xx, xy, xρ, yy, yρ, ρρ) from its first.

    They lose digits far out. `refined_curvature` restores those, which a fit would only wait for.
    """
    terms = zip(_curvature(x, y, rho, slopes), upper_triangle(3), strict=True)
    return tuple(term - slopes[i] * slopes[j] for term, (i, j) in terms)


def _hessian_times(curvature: Slopes, tangents: Slopes) -> Slopes:
    xx, xy, xr, yy, yr, rr = curvature
    return tuple(dot(row, tangents) for row in ((xx, xy, xr), (xy, yy, yr), (xr, yr, rr)))


cdf_slopes = custom_jvp(lambda x, y, rho: slopes_of(x, y, rho))
logcdf_and_slopes = custom_jvp(_logcdf_and_slopes)


@partial(cdf_slopes.defjvp, symbolic_zeros=True)
def _cdf_slopes_rule(primals: tuple[Array, Array, Array], tangents: Slopes) -> tuple[Slopes, Slopes]:
    slopes = cdf_slopes(*primals)
    return slopes, _hessian_times(_curvature(*primals, slopes), tangents)


@partial(logcdf_and_slopes.defjvp, symbolic_zeros=True)
def _logcdf_and_slopes_rule(
    primals: tuple[Array, Array, Array], tangents: Slopes
) -> tuple[ValueAndSlopes, ValueAndSlopes]:
    value, slopes = logcdf_and_slopes(*primals)
    curvature = refined_curvature(*primals, slopes, logcdf_curvature(*primals, slopes))
    return (value, slopes), (dot(slopes, tangents), _hessian_times(curvature, tangents))


cdf: Callable[..., Array] = with_rule(probability, lambda *args: (cdf(*args), cdf_slopes(*args)))
logcdf = with_rule(_logcdf, logcdf_and_slopes)
