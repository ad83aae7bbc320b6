import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jax_bvn as bvn
from jax_bvn import multivariate_t
from tests.reference.student_t import PLANE, boxes
from tests.student.support import ROWS, assert_logs_close, differences, in_one_batch

*BOXES, LOG, DERIVATIVE_IN_DF, SECOND_DERIVATIVE_IN_DF = np.loadtxt(PLANE, delimiter=",").T
BOXES = np.array(BOXES)
IS_ORTHANT = np.isinf(BOXES[[0, 2]]).all(axis=0)
ORTHANTS = BOXES[[1, 3, 4, 5]][:, IS_ORTHANT]
INF, NAN = np.inf, np.nan
pytestmark = pytest.mark.slow


def _log_orthant(x, y, rho, df, lower_limit=None):
    shape = jnp.array([[1, rho], [rho, 1]], rho.dtype)
    return multivariate_t.logcdf(jnp.stack([x, y]), shape=shape, df=df, lower_limit=lower_limit)


def _log_box(x_lower, x_upper, y_lower, y_upper, rho, df):
    return _log_orthant(x_upper, y_upper, rho, df, jnp.stack([x_lower, y_lower]))


log_and_derivatives = in_one_batch(jax.value_and_grad(_log_orthant, range(4)))
log_box = in_one_batch(_log_box)


def test_orthants_against_polar_coordinates():
    value, derivatives = log_and_derivatives(*ORTHANTS)
    assert_logs_close(value, LOG[IS_ORTHANT], 1e-14)
    assert_logs_close(derivatives[3], DERIVATIVE_IN_DF[IS_ORTHANT], 1e-12)


def test_the_normal_limit_has_the_normals_derivatives(x64):
    arguments = np.array(
        [[-30, -2, 0, 0, 1, 3, 9], [-25, -2, 0, 0, -1, 3, 8], [0.2, -0.9, 0, 0.7, -0.5, 0.999, 0.3]]
    )
    value, derivatives = log_and_derivatives(*arguments, INF)
    expected = jax.vmap(jax.value_and_grad(bvn.logcdf, range(3)))(*arguments)
    np.testing.assert_allclose([value, *derivatives], [expected[0], *expected[1], np.zeros(7)], rtol=1e-12)


def test_derivatives_against_differences():
    arguments = np.array(
        [[-3, 1.5, 0.7, -1e6], [0.5, -1.5, 0.7, 2e6], [0.4, -0.8, 0.9, -0.3], [4.5, 0.6, 30, 2]]
    )
    for k, derivative in enumerate(log_and_derivatives(*arguments)[1]):
        np.testing.assert_allclose(
            derivative, differences(lambda *point: log_and_derivatives(*point)[0], arguments, k), rtol=1e-7
        )


def test_edges():
    low, high = stats.t.cdf([-1, 2], 3)
    cases = [
        (-1, INF, 0.5, low),
        (INF, INF, -0.5, 1),
        (-1, 2, 1, low),
        (-1, 2, -1, low + high - 1),
        (0, 0, 0.5, 1 / 3),
        (-1, 1e300, -0.5, low),
        (-INF, 2, 0.5, 0),
        (-2, 1, -1, 0),
    ]
    *arguments, expected = np.array(cases).T
    value, derivatives = log_and_derivatives(*arguments, 3)
    np.testing.assert_allclose(np.exp(value), expected, rtol=1e-14)
    np.testing.assert_allclose(np.array(derivatives)[:3, 0], [stats.t.pdf(1, 3) / low, 0, 0], rtol=1e-14)
    assert np.isfinite(derivatives).all()
    np.testing.assert_array_equal(np.array(derivatives)[:, -2:], 0)
    value, derivatives = log_and_derivatives([NAN, 0, 0, -5], 0, [0, 1.1, 0, 0], [3, 3, 0, -1])
    assert np.isnan([value, derivatives[0], derivatives[3]]).all()


def test_the_tail_is_a_power_law_to_the_end_of_the_floats():
    scales, df = np.array([1e30, 1e160, 5.9e307]), 0.7
    logs = log_and_derivatives(-3 * scales, 2 * scales, -0.4, df)[0]
    assert_logs_close(logs - logs[0], -df * np.log(scales / scales[0]), 1e-14)
    value, derivatives = log_and_derivatives(np.finfo(float).max, [-1e3, 1e60], 0, 1)
    np.testing.assert_allclose(value, [np.log(np.arctan(1e-3) / np.pi), -1e-60 / np.pi], rtol=1e-13)
    assert np.isfinite(derivatives).all()


def test_derivatives_are_nan_where_the_log_has_no_digits_to_give_them():
    value, derivatives = log_and_derivatives(-1e9, 0, 0.5, INF)
    assert value == pytest.approx(-5e17)
    assert np.isnan(derivatives[:3]).all()


@given(st.floats(-30, 30), st.floats(-30, 30), st.floats(-1, 1), st.floats(0.1, 1e3))
def test_two_orthants_make_a_margin(x, y, rho, df):
    logs = log_and_derivatives(x, [y, -y], [rho, -rho], df)[0]
    assert_logs_close(np.logaddexp(*logs), log_and_derivatives(x, INF, 0, df)[0], 1e-13)


def test_boxes_against_polar_coordinates_and_the_normal(x64):
    assert_logs_close(log_box(*BOXES), LOG, 3e-13)
    fresh = boxes(ROWS, seed=1)[:5]
    assert_logs_close(log_box(*fresh, INF), bvn.log_rectangle(*fresh), 1e-13)
    actual = log_box([1, 2, 0, 0, 1, NAN], [1, 1, 2, 2, 1, 1], [0, 0, 1, 1, 0, 0], 3, [0, 0, 1, -1, 2, 0], 4)
    np.testing.assert_allclose(
        np.exp(actual), [0, 0, np.diff(stats.t.cdf([1, 2], 4))[0], 0, NAN, NAN], rtol=1e-14, equal_nan=True
    )


def test_second_derivatives_of_orthants():
    hessian = in_one_batch(jax.hessian(_log_orthant, range(4)))
    assert_logs_close(hessian(*ORTHANTS)[3][3], SECOND_DERIVATIVE_IN_DF[IS_ORTHANT], 1e-10)
    near, far = np.array(hessian([-100, -1e4], [-100, -1e4], 0, INF))[0, 0]
    assert near == pytest.approx(-1 + 1e-4, rel=1e-6)  # That of log Φ is -1 + 1/x² - ...
    assert np.isnan(far)
    # On the diagonals the quadrature has kinks, which the derivatives must not show.
    arguments = np.array([[-3, 1.5, 0.7], [0.5, -1.5, 0.7], [0.4, -0.8, 0.9], [4.5, 0.6, 30]])
    for k, row in enumerate(hessian(*arguments)):
        np.testing.assert_allclose(
            row, differences(lambda *point: log_and_derivatives(*point)[1], arguments, k), rtol=1e-6
        )


@pytest.mark.sweep
def test_first_and_second_derivatives_of_boxes():
    derivatives_of = in_one_batch(jax.grad(_log_box, range(6)))
    assert np.isfinite(derivatives_of(*BOXES)).all()
    assert_logs_close(derivatives_of(*BOXES)[5], DERIVATIVE_IN_DF, 1e-10)
    arguments = np.array([[-1, 2, -0.5, 1, 0.3, 4], [5, 5.05, -9, 3, -0.6, 0.8], [1, 3, 2, 2.02, 0.9, 40]]).T
    hessian = in_one_batch(jax.hessian(_log_box, range(6)))
    assert_logs_close(hessian(*BOXES)[5][5], SECOND_DERIVATIVE_IN_DF, 1e-8)
    for k, (derivative, row) in enumerate(zip(derivatives_of(*arguments), hessian(*arguments), strict=True)):
        np.testing.assert_allclose(derivative, differences(log_box, arguments, k, 1e-6), rtol=1e-6, atol=1e-8)
        np.testing.assert_allclose(row, differences(derivatives_of, arguments, k, 1e-6), rtol=1e-5, atol=1e-7)


@pytest.mark.sweep
def test_boxes_in_float32():
    value_and_gradient = in_one_batch(jax.value_and_grad(_log_box, range(6)), "float32")
    arguments = boxes(ROWS, seed=2).astype("float32")
    arguments[4] = arguments[4].clip(-0.9999995, 0.9999995)  # Any closer, the matrix counts as singular.
    value, derivatives = value_and_gradient(*arguments)
    assert_logs_close(value, log_box(*arguments), 5e-5)
    assert np.isfinite(np.array(derivatives)[:, (value > -8e4) | np.isinf(value)]).all()
