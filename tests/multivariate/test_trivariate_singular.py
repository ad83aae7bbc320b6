"""Singular matrices in three dimensions, as polygons in the plane of two independent variables."""

from itertools import product

import jax
import numpy as np
import pytest
from scipy import special, stats

from jax_bvn import multivariate_normal as mvn
from tests.multivariate.support import equicorrelated, gradient, logcdf, on_rows, scaled_error
from tests.reference import trivariate
from tests.reference.polygons import log_mass as polygon
from tests.reference.polygons import matrix

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.slow]
INF = np.inf
KINDS = "rank two", "pair", "rank one", "thin"


def draw(kind, count):
    """Return boxes around a point of the plane, out to the tails, and the angles of their variables."""
    generator = np.random.default_rng(KINDS.index(kind))
    angles = generator.uniform(0.2, 0.8, (count, 3)) + np.array([0, 1, 2])
    copies = {"pair": 2, "rank one": 3}.get(kind, 1)
    angles[:, :copies] = angles[:, :1]
    angles = generator.permuted(angles + np.pi * generator.integers(2, size=(count, 3)), axis=1)
    point = generator.uniform(0, 40, (count, 1)) * np.cos(angles - generator.uniform(0, 7, (count, 1)))
    point *= generator.choice([0.05, 1], (count, 1))
    below, above = generator.uniform(0.05, 1, (2, count, 3)) * (1e-3 if kind == "thin" else 4)
    return np.where(generator.random((count, 3)) < 0.3, -INF, point - below), point + above, angles


@pytest.mark.parametrize("kind", KINDS)
def test_boxes_match_their_polygons(kind):
    lower, upper, angles = draw(kind, 20)
    expected = list(map(polygon, lower, upper, angles))
    np.testing.assert_allclose(on_rows(logcdf, lower, upper, matrix(angles)), expected, rtol=0, atol=1e-9)


@pytest.mark.sweep
@pytest.mark.parametrize("is_box", [False, True])
@pytest.mark.parametrize(("dtype", "limit"), [("float32", 1e-5), ("float64", 1e-12)])
def test_many_polygons_in_each_dtype(dtype, limit, is_box):
    lower, upper, angles = map(np.concatenate, zip(*(draw(kind, 300) for kind in KINDS[:3]), strict=True))
    lower, upper = (lower if is_box else np.full_like(lower, -INF)).astype(dtype), upper.astype(dtype)
    actual = logcdf(lower if is_box else None, upper, matrix(angles).astype(dtype))
    assert scaled_error(actual, np.array(list(map(polygon, lower, upper, angles)))).max() < limit


def test_the_differences_of_three_means_follow_the_studentised_range():
    corr, limit = matrix(np.pi / 3 * np.arange(3)), np.full((1, 3), 2.343701)
    np.testing.assert_allclose(np.exp(on_rows(logcdf, -limit, limit, corr)), 0.95, atol=1e-7)


@pytest.mark.parametrize("shrinkage", [0, 1e-12])
def test_a_far_vertex_has_its_steep_side_resolved(shrinkage):
    upper, angles = np.array([[28.4, -39.5, 15.7], [-32.3, 7.0, 30.2]]), 1 + 2 * np.pi / 3 * np.arange(3)
    actual = on_rows(logcdf, -INF, upper, matrix(angles) * equicorrelated(3, 1 - shrinkage))
    expected = [polygon(np.full(3, -INF), row, angles) for row in upper]
    np.testing.assert_allclose(actual, expected, rtol=0, atol=1e-11 + 1e3 * shrinkage)


def test_a_repeated_variable_keeps_every_digit_of_a_thin_interval():
    corr, width = np.array([[1, 0, 0], [0, 1, -1], [0, -1, 1.0]]), 2.0**-50
    actual = on_rows(logcdf, -INF, [[0, 1 + width, -1]], corr)
    np.testing.assert_allclose(actual, np.log(0.5 * width * stats.norm.pdf(1)), rtol=1e-14)


def test_the_mass_is_continuous_down_to_a_singular_matrix_and_just_past_it():
    shrinkages = np.array([*10.0 ** -np.arange(7, 17), 0, -1e-15, -1e-9, -2.9e-6, -3.1e-6])[:, None, None]
    for rho in (1, -0.5):
        corr = equicorrelated(3, rho) * (1 - shrinkages) + np.eye(3) * shrinkages
        upper = np.broadcast_to([0.3, 1.0, 0.7], corr.shape[:2])
        *actual, indefinite = on_rows(logcdf, -INF, upper, corr)
        expected = polygon(np.full(3, -INF), upper[0], 1 + np.arccos(rho) * np.arange(3))
        np.testing.assert_array_less(abs(np.array(actual) - expected), 1e-14 + abs(shrinkages.ravel()[:-1]))
        assert np.isnan(indefinite)


@pytest.mark.sweep
@pytest.mark.parametrize("shrinkage", [1e-8, 1e-11, 1e-14])
def test_nearly_singular_matrices_match_the_reference(shrinkage):
    for kind in KINDS[:3]:
        lower, upper, angles = draw(kind, 30)
        rows = abs(upper).max(axis=1) < 4
        case = lower[rows][:2], upper[rows][:2], matrix(angles[rows][:2]) * equicorrelated(3, 1 - shrinkage)
        expected = np.array(list(map(trivariate.plackett, *case)), float)
        np.testing.assert_allclose(on_rows(logcdf, *case), expected, rtol=0, atol=1e-9)


def impossible():
    """Return boxes that miss the plane or the line that holds the mass, or only touch it."""
    angles = np.pi * np.array([[0, 2 / 3, 4 / 3], [0, 1, 0.3], [0, 1, 0.3], [0, 0, 1], [0, 0, 0.4]])
    upper = [[-0.1, 0, 0], [-1, 0.5, 1], [-1, 1, 1], [1, 2, -1], [0, 2, 1]]
    return np.where(np.arange(15).reshape(5, 3) == 13, 1, -INF), upper, matrix(angles)


def test_an_impossible_box_has_no_mass():
    assert (on_rows(logcdf, *impossible()) == -INF).all()


def test_an_impossible_box_has_no_derivatives():
    assert not any(part.any() for part in on_rows(gradient, *impossible()))


def test_tied_limits_share_the_derivative_of_a_common_shift():
    signs = np.array(list(product([1.0, -1.0], repeat=3)))
    lower, upper = np.where(signs > 0, -INF, -1), np.where(signs > 0, 1, INF)
    # The last two matrices are just inside and just outside what counts as singular.
    for gap, tolerance in ((0, 1e-14), (1.5e-15, 1e-6), (3e-15, 1e-6)):
        corr = signs[:, :, None] * signs[:, None] * equicorrelated(3, 1 - gap)
        np.testing.assert_allclose(on_rows(logcdf, lower, upper, corr), special.log_ndtr(1), rtol=tolerance)
        in_lower, in_upper, in_corr = on_rows(gradient, lower, upper, corr)
        assert not (abs(in_corr) < 1e5).any()  # The true derivatives are infinite, or nearly so.
        total = ((in_lower + in_upper) * signs).sum(axis=1)
        np.testing.assert_allclose(total, stats.norm.pdf(1) / special.ndtr(1), rtol=tolerance)


@pytest.mark.parametrize("kind", [*KINDS[:3], "one vertex"])
def test_derivatives_match_differences_of_the_polygons(kind):
    lower, upper, angles = draw(kind if kind in KINDS else "rank two", 12)
    if kind == "one vertex":  # Rounding alone decides which of the three sides is redundant.
        lower, upper = np.cos(angles) - 3, np.cos(angles)
        lower[:, 0], upper[:, 0] = upper[:, 0], INF
        is_possible = np.array(list(map(polygon, lower, upper, angles))) > -20
        lower, upper, angles = lower[is_possible], upper[is_possible], angles[is_possible]
    moves = np.random.default_rng(0).normal(size=(3, *upper.shape))
    in_lower, in_upper, in_corr = on_rows(gradient, lower, upper, matrix(angles))
    turn = -np.sin(angles[:, :, None] - angles[:, None]) * (moves[2][:, :, None] - moves[2][:, None])
    actual = (in_lower * moves[0] + in_upper * moves[1]).sum(axis=1) + (in_corr * turn).sum(axis=(1, 2))
    if kind == "rank one":  # The polygon keeps its angles, which have no effect to first order.
        moves[2] = 0
    below, above = (
        np.array(list(map(polygon, *(np.array([lower, upper, angles]) + step * moves))))
        for step in (-1e-6, 1e-6)
    )
    assert scaled_error(actual, (above - below) / 2e-6).max() < 1e-5


@pytest.mark.sweep
def test_second_derivatives_match_differences_of_the_gradient():
    lower, upper, angles = map(np.concatenate, zip(*(draw(kind, 28) for kind in KINDS[:3]), strict=True))
    moves, corr = np.random.default_rng(0).normal(size=(2, *upper.shape)), matrix(angles)

    def derivatives(step):
        moved = lower + step * moves[0], upper + step * moves[1]
        return jax.numpy.stack(gradient(*moved, corr)[:2])

    actual = jax.jvp(derivatives, (0.0,), (1.0,))[1]
    assert scaled_error(actual, (derivatives(1e-6) - derivatives(-1e-6)) / 2e-6).max() < 1e-4


@pytest.mark.sweep
def test_tied_limits_have_the_second_derivative_of_one_variable():
    actual = jax.hessian(lambda x: mvn.logcdf(x * np.ones(3), cov=np.ones((3, 3))))(1.0)
    derivative = stats.norm.pdf(1) / special.ndtr(1)
    np.testing.assert_allclose(actual, -derivative * (1 + derivative), rtol=1e-13)


@pytest.mark.sweep
def test_tied_limits_have_no_mixed_derivative_in_the_correlation():
    def in_shift(rho):
        return jax.grad(lambda x: mvn.logcdf(x * np.ones(3), cov=rho + (1 - rho) * np.eye(3)))(1.0)

    assert np.isnan(jax.jacfwd(in_shift)(1.0))
