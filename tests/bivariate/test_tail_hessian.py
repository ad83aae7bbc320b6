"""Gradients and Hessians of the logs in float32, far from the origin, against mpmath."""

from functools import cache

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import stats

import jax_bvn as bvn
from jax_bvn import copula, multivariate_normal, skew_normal
from tests.reference import quadrature
from tests.reference.derivatives import derivatives

INF = np.inf
TOLERANCE = 1e-3

CORNERS = [
    (-55.5, -55.5, -0.999),
    (-1000, -1000, -0.9999999),
    (-1000, -900, 0.5),
    (-1000, 0.5, 1e-4),  # One limit far and one central.
    (0.5, -1000, 0),
    (-800, -400.5, 0.5),  # The second limit cuts the conditional law in its centre.
    (-400, -800, 0.5),
    (-500, -500, 0.99999),
    (-300, 900, 0.3),
    (700, -700.01, -0.99999),
    (-40, -39.5, 0.99),  # From here on, next to where the formulas change.
    (-14, 3, -0.2),
    (-16, 3, -0.2),
    (-4.8, -4.8, -0.3),
    (-5.2, -5.2, -0.3),
    (-2, -2, -0.9),
]
BOXES = [
    *((-INF, x, -INF, y, rho) for x, y, rho in CORNERS),
    (55.5, 60, 55.5, 56, -0.999),
    (300, 301, -201, -200, 0.7),
    (-1, 1, 900, 1000, 0.001),
    (-1000, -800, -400.5, -399, 0.5),
    (-401, -399.5, 800, 800.01, -0.5),
    (100, 100.05, 99.9, 100.1, 0.9999),
    (30, 30.02, 20, 20.001, -0.8),
    (-940.47479, -940.47461, 80.6, 186.4, -0.937),  # Three ulps wide.
    (-680.76025, -680.75464, 250.6571, 250.90988, -0.367963),
    (-120.45291, -120.4069, 113.34138, 113.46275, -0.9404004),
    (475.8, 835.8103, -910.7, -835.81036, -0.9999999),  # Rounding ρx moves it by a tenth of s.
    (500, 600, -INF, INF, 0.9),
    (-1, 2, -0.5, 0.3, 0.6),
]
INTERVALS = [(-INF, -1000), (-INF, -5.9), (6.1, INF), (999, 1000), (-300.01, -300), (40, 40.001), (-2, 700)]
UNIFORMS = [
    (1e-8, 1e-9, -0.9999),
    (1e-4, 1e-3, -0.99),
    (1e-12, 0.4, 0.5),
    (0.05, 0.7, -0.99),
    (0.3, 0.6, 0),
    (1e-6, 1e-6, 0.9999),
]
SKEWED = [(-1000, 1000), (-1000, 0), (-1000, -3), (-55.5, 22), (-300, 0.002), (-0.1, 900), (-7, 1), (-6.6, 1)]


def interval(lower, upper):
    return multivariate_normal.logcdf(upper[..., None], lower_limit=lower[..., None])


@cache
def compiled(function):
    """Return the gradient and its tangent in one compilation, which serves every row of the Hessian."""
    gradient = jax.grad(lambda columns: function(*columns).sum())
    return jax.jit(lambda columns, tangents: jax.jvp(gradient, (columns,), (tangents,)))


def computed(function, points):
    columns = tuple(points.T)
    units = np.eye(len(columns), dtype=points.dtype)[:, :, None] * np.ones_like(points[:, 0])
    gradients, rows = zip(*(compiled(function)(columns, tuple(unit)) for unit in units), strict=True)
    return np.transpose(gradients[0]), np.transpose(rows)


def of_corner(*point):
    return derivatives(point, 2, quadrature.logcdf(*point))


def of_box(*point):
    return derivatives(point, 2, quadrature.log_rectangle(*point))


def of_interval(lower, upper):
    return of_box(lower, upper, -INF, INF, 0)


def of_copula(u, v, rho):
    """Use the chain rule: a normal score x has the derivatives 1/φ(x) and x/φ(x)²."""
    scores = stats.norm.ppf([u, v])
    gradient, hessian = (part[(slice(2),) * part.ndim] for part in of_corner(*scores, rho))
    scales = 1 / stats.norm.pdf(scores)
    return gradient * scales, (hessian + np.diag(gradient * scores)) * np.outer(scales, scales)


@mp.workdps(quadrature.DIGITS)
def of_skew_cdf(x, a):
    """Use F = 2·Φ₂(x, 0; -a/√(1 + a²))."""
    x, a = mp.mpf(x), mp.mpf(a)
    derivative = mp.npdf(x) * mp.ncdf(a * x) / quadrature.cdf(x, 0, -a / mp.sqrt(1 + a * a))
    return np.array([derivative], float), np.array([[derivative * (skew_score(x, a) - derivative)]], float)


def of_skew_sf(x, a):
    gradient, hessian = of_skew_cdf(-x, -a)
    return -gradient, hessian


def skew_score(x, a):
    return a * mp.npdf(a * x) / mp.ncdf(a * x) - x


@mp.workdps(quadrature.DIGITS)
def of_skew_pdf(x, a):
    x, a = mp.mpf(x), mp.mpf(a)
    return np.array([skew_score(x, a)], float), np.array([[mp.diff(lambda t: skew_score(t, a), x)]], float)


def check(function, reference, points, limits, dtype=np.float32, tolerance=TOLERANCE):
    """Compare the derivatives in the first arguments, the `limits`, on the scale of their largest entry."""
    points = np.array(points, np.float32).astype(dtype)
    for point, *results in zip(points, *computed(function, points), strict=True):
        for actual, expected in zip(results, reference(*point.tolist()), strict=True):
            block = (slice(limits),) * actual.ndim
            allowed = tolerance * max(abs(expected[block]).max(), 1e-25)
            np.testing.assert_allclose(
                actual[block], expected[block], 0, allowed, err_msg=f"at {point.tolist()}"
            )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("function", "reference", "points", "limits"),
    [
        pytest.param(bvn.logcdf, of_corner, CORNERS, 2, id="logcdf"),
        pytest.param(bvn.log_rectangle, of_box, BOXES, 4, id="log_rectangle", marks=pytest.mark.slow),
        pytest.param(copula.logcdf, of_copula, UNIFORMS, 2, id="copula", marks=pytest.mark.slow),
        pytest.param(interval, of_interval, INTERVALS, 2, id="interval"),
        pytest.param(skew_normal.logcdf, of_skew_cdf, SKEWED, 1, id="skew logcdf"),
        pytest.param(skew_normal.logpdf, of_skew_pdf, SKEWED, 1, id="skew logpdf"),
        pytest.param(
            skew_normal.logsf, of_skew_sf, -np.array(SKEWED), 1, id="skew logsf", marks=pytest.mark.slow
        ),
    ],
)
def test_far_out(function, reference, points, limits):
    check(function, reference, points, limits)


@pytest.mark.slow
@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("is_box", [False, True])
def test_either_mode_through_a_covariance(outer, is_box):
    lower, cov = jnp.array([-120.0, -120]) if is_box else None, 4 * jnp.array([[1, -0.999], [-0.999, 1]])
    gradient = outer(lambda x: multivariate_normal.logcdf(x, cov=cov, lower_limit=lower))
    expected = of_corner(-55.5, -55.5, -0.999)[1][:2, :2] / 4
    np.testing.assert_allclose(jax.jit(outer(gradient))(jnp.array([-111.0, -111])), expected, rtol=TOLERANCE)


def sizes(generator, count, least=-1, most=3):
    return generator.choice([-1, 1], count) * 10 ** generator.uniform(least, most, count)


def random_corners(generator, count):
    """Mix free corners with those near the conditional mean and near the line y = ±x."""
    x, gap = sizes(generator, count), sizes(generator, count, -6, 0)
    rho = np.where(generator.random(count) < 0.5, np.sign(gap) - gap, sizes(generator, count, -3, 0))
    near_mean = rho * x + np.sqrt(1 - rho * rho) * sizes(generator, count, -1, 2)
    near_line = np.sign(rho) * x + sizes(generator, count, -4, 1)
    y = np.choose(generator.integers(3, size=count), [sizes(generator, count), near_mean, near_line])
    return np.column_stack([generator.permuted(np.column_stack([x, y]), axis=1), rho])


def random_sides(generator, ends):
    widths = sizes(generator, len(ends), -3.5, 3) * generator.choice([1, INF], len(ends), p=[0.85, 0.15])
    return np.sort(np.column_stack([ends, ends + widths]))


@pytest.mark.sweep
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, TOLERANCE), (np.float64, 1e-7)])
def test_at_random(dtype, tolerance):
    generator = np.random.default_rng(0)
    x, y, rho = (corners := random_corners(generator, 500)).T
    boxes = np.column_stack([random_sides(generator, x), random_sides(generator, y), rho])
    with jax.enable_x64(dtype == np.float64):
        check(bvn.logcdf, of_corner, corners, 2, dtype, tolerance)
        check(bvn.log_rectangle, of_box, boxes, 4, dtype, tolerance)
        check(interval, of_interval, boxes[:, :2], 2, dtype, tolerance)
        check(skew_normal.logcdf, of_skew_cdf, sizes(generator, (500, 2), -3, 3), 1, dtype, tolerance)
