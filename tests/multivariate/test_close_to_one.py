"""The mass outside a box: `ccdf`, and `logcdf` where the probability is close to 1."""

from functools import partial

import jax
import numpy as np
import pytest
from scipy import special

from jax_bvn import multivariate_normal as mvn
from tests.multivariate.support import equicorrelated, gradient, logcdf, on_rows
from tests.reference import degenerate
from tests.reference.structured import stacked

pytestmark = pytest.mark.usefixtures("x64")
INF = np.inf


def logccdf(lower, upper, corr):
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        return mvn.logccdf(upper, cov=corr, lower_limit=lower)


def equal_limits(size, rho, lower, upper):
    return degenerate.one_factor(*np.full((size, 3), (lower, upper, rho**0.5)).T, is_outside=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("size", "count", "limit"),
    [
        (1, 12, 1e-12),
        (2, 12, 1e-10),
        pytest.param(3, 12, 1e-9, marks=pytest.mark.slow),
        pytest.param(6, 12, 1e-4, marks=pytest.mark.slow),
        *(pytest.param(size, 100, 1e-3, marks=pytest.mark.sweep) for size in (4, 10, 21, 45)),
    ],
)
def test_the_outside_matches_the_reference(size, count, limit):
    for kind in ("outside", "outside all pairs")[: 1 if size in (2, 4) else 2]:
        case = degenerate.draw(size, kind, count)
        np.testing.assert_allclose(logccdf(*case[:3]), case.log_p, rtol=0, atol=limit)


@pytest.mark.parametrize("size", [1, 2, pytest.param(6, marks=pytest.mark.slow)])
def test_the_outside_at_the_edges(size):
    ends = [(-INF, INF), (-INF, 60), (-60, INF), (1, 1), (2, 1), (-INF, -INF), (-INF, -1), (np.nan, 1)]
    lower, upper = np.full((2, 12, size), INF) * np.array([-1, 1])[:, None, None]
    lower[:8, 0], upper[:8, 0] = np.transpose(ends)
    far = special.log_ndtr(-60)
    actual = logccdf(lower, upper, np.tile(equicorrelated(size, 0.4), (12, 1, 1)))[:8]
    np.testing.assert_allclose(
        actual, [-INF, far, far, 0, 0, 0, special.log_ndtr(1), np.nan], rtol=1e-12, equal_nan=True
    )


def test_ccdf_and_its_derivative_down_to_1e_300():
    value, derivative = jax.value_and_grad(lambda x: mvn.ccdf(x, cov=np.eye(2)))(37.0)
    np.testing.assert_allclose(value, 2 * special.ndtr(-37), rtol=1e-12)
    np.testing.assert_allclose(derivative, -2 * np.exp(-0.5 * 37**2) / np.sqrt(2 * np.pi), rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("size", [2, 3, pytest.param(4, marks=pytest.mark.slow)])
def test_logcdf_holds_the_distance_from_one(size):
    case = degenerate.draw(size, "outside", 24)
    actual = np.log(-np.expm1(on_rows(logcdf, *case[:3])))
    np.testing.assert_allclose(actual, case.log_p, rtol=0, atol=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("size", [3, 4])
def test_the_gradient_of_logcdf_close_to_one(size):
    generator = np.random.default_rng(size)
    for reach, loading in (2.5, 0.7), (5.5, 0.7), (9, 0.95), (20, 0.6), (5.5, 0.9999):
        point = np.array([[-reach], [reach], [loading]]) * np.ones(size)
        move = generator.uniform(0, 1e-4, (3, size)) * [[-1], [1], [1 - loading]]
        below, case, above = (degenerate.one_factor(*(point + t * move), is_outside=True) for t in (-1, 0, 1))
        *in_limits, in_corr = on_rows(gradient, *(part[None] for part in case[:3]))
        actual = 2 * np.vdot(in_limits, move[:2]) + np.vdot(in_corr, above.corr - below.corr)
        expected = np.log1p(-np.exp(above.log_p)) - np.log1p(-np.exp(below.log_p))
        np.testing.assert_allclose(actual, expected, rtol=5e-3)


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("size", "rho", "lower", "upper", "expected"),
    [(20, 0.5, -5.5, 5.5, 7.524e-7), (10, 0.9, -5.5, 5.5, 2.324e-7), (7, 0.9999, -INF, 3.5, 2.446e-4)],
)
def test_family_wise_rates(size, rho, lower, upper, expected):
    case = equal_limits(size, rho, lower, upper)
    np.testing.assert_allclose(np.exp([case.log_p, logccdf(*case[:3])]), expected, rtol=3e-4)
    np.testing.assert_allclose(-logcdf(*case[:3]), expected, rtol=1e-3)


@pytest.mark.slow
def test_the_standard_error_is_honest_close_to_one():
    case = stacked(equal_limits(7, rho, -INF, x) for rho in (0.3, 0.9, 0.9999) for x in (3.5, 6, 30))
    estimate = partial(mvn.logcdf_with_error, case.upper, cov=case.corr, points=512)
    values, errors = np.swapaxes([estimate(key=jax.random.key(seed)) for seed in range(4)], 0, 1)
    scores = (values - np.log1p(-np.exp(case.log_p))) / errors
    assert abs(scores).max() < 5
    assert np.sqrt(np.mean(scores**2)) > 0.5
    assert (errors < 0.02 * -values).all()
