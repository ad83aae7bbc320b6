"""`multivariate_t.ccdf`, `logccdf` and `logcdf_with_error`."""

import jax
import numpy as np
import pytest
from scipy import stats

from jax_bvn import multivariate_t as mvt
from tests.reference import degenerate
from tests.reference import multivariate_t as reference

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("x64")]
INF, NAN, sweep = np.inf, np.nan, pytest.mark.sweep


def test_one_dimension_has_two_tails():
    lower, upper, df = np.array([[-1e30, -0.5, -30, -INF], [2e30, 3, 40, INF], [0.5, 3, INF, 2]])
    actual = mvt.ccdf(1 + 2 * upper[:, None], [1], 4, df, lower_limit=1 + 2 * lower[:, None])
    np.testing.assert_allclose(actual, stats.t.cdf(lower, df) + stats.t.sf(upper, df), rtol=1e-12)


@pytest.mark.parametrize(
    ("size", "is_box", "tolerance"),
    [
        (2, False, 1e-9),
        (3, True, 5e-5),
        pytest.param(2, True, 1e-9, marks=sweep),
        pytest.param(10, False, 5e-4, marks=sweep),
    ],
)
def test_the_outside_matches_the_quadrature(size, is_box, tolerance):
    loadings, shape = np.resize([0.8, -0.5, 0.6], size), np.linspace(1, 1.3, size)
    upper, df = (
        np.outer([0.3, 2, 1e4, 1e30, 30, 50, INF, -INF, 2], shape),
        [3, 0.3, 20, 2, 1e3, INF, 3, 3, -1],
    )
    lower = -upper[:, ::-1] if is_box else np.full_like(upper, -INF)
    cases = [
        reference.outside(*row, loadings, nu) for *row, nu in zip(lower[:5], upper[:5], df, strict=False)
    ]
    of_normal = degenerate.one_factor(lower[5], upper[5], loadings, is_outside=True).log_p
    expected = [*(np.log(-np.expm1(case.log_p)) for case in cases), of_normal, -INF, 0, NAN]
    actual = mvt.logccdf(upper, shape=cases[0].corr, df=df, lower_limit=lower if is_box else None)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance, equal_nan=True)


@sweep
@pytest.mark.parametrize("size", [2, 3])
def test_the_derivative_in_df_far_out(size):
    case = reference.outside(np.full(size, -INF), np.full(size, 1e5), np.full(size, 0.7), 3.0)
    actual = jax.grad(lambda df: mvt.logccdf(case.upper, shape=case.corr, df=df))(3.0)
    np.testing.assert_allclose(actual, case.derivative / case.log_p, rtol=1e-4)


def test_a_closed_form_has_no_error():
    value, error = mvt.logcdf_with_error([[-30.0], [2.0]], df=2.5)
    np.testing.assert_allclose([value, error], [stats.t.logcdf([-30, 2], 2.5), [0, 0]], rtol=1e-12)


@sweep
def test_the_standard_error_covers_the_error():
    case = reference.draw(3, "box", 8)
    value, error = mvt.logcdf_with_error(case.upper, shape=case.corr, df=case.df, lower_limit=case.lower)
    np.testing.assert_array_less(abs(value - case.log_p), 4 * error)
    assert error.max() < 1e-4
