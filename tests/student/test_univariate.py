from functools import partial

import jax
import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from jax_bvn import student_t
from jax_bvn._numerics.jets import value_and_derivative
from jax_bvn._student.elementary import _polynomial
from tests.reference.student_t import LINE, logcdf
from tests.student.support import assert_logs_close, differences, in_one_batch

X, DF, LOG, DERIVATIVE_IN_DF, SECOND_DERIVATIVE_IN_DF = np.loadtxt(LINE, delimiter=",").T
INF, NAN = np.inf, np.nan

cdf, ppf = in_one_batch(student_t.cdf), in_one_batch(student_t.ppf)
log_and_derivatives = in_one_batch(jax.value_and_grad(student_t.logcdf, (0, 1)))


def test_the_log_and_its_derivatives_against_mpmath():
    value, (in_x, in_df) = log_and_derivatives(X, DF)
    assert_logs_close(value, LOG, 4e-15)
    np.testing.assert_allclose(value, LOG, rtol=5e-13, atol=1e-300)  # Also close to 1.
    np.testing.assert_allclose(in_df, DERIVATIVE_IN_DF, rtol=1e-11, atol=1e-300)
    usual = (DF < 1e3) & (LOG > -500)
    np.testing.assert_allclose(
        in_x[usual], np.exp(stats.t.logpdf(X, DF) - LOG)[usual], rtol=2e-12, atol=1e-290
    )


def test_float32():
    assert_logs_close(in_one_batch(student_t.logcdf, "float32")(X, DF), LOG, 1e-6)


def test_cases_reported_against_other_libraries():
    actual = cdf([-1e8, 0.003396331870946646], [0.1, 119398])
    np.testing.assert_allclose(actual, [0.06615032178778671, 0.501354934939673], rtol=2e-15)
    actual = ppf([1e-240, 0.9999876066169184], [3, 0.15615547442198802])
    np.testing.assert_allclose(actual, [-1.033110836044653e80, 6.540911232308445e28], rtol=1e-13)
    value, (in_x, in_df) = log_and_derivatives([0, 1], 3)
    np.testing.assert_allclose(
        np.exp(value) * [in_x[0], in_df[1]], [0.3675525969478614, 0.01111045670486464], rtol=1e-13
    )


def test_the_quantile_inverts_the_reference():
    rows = (X < 0) & (LOG > -700) & (LOG < -0.8)
    # A probability's rounding moves the quantile by 1/ν times as much.
    errors = abs(ppf(np.exp(LOG[rows]), DF[rows]) / X[rows] - 1)
    assert (errors < 1e-15 * (10 - LOG[rows]) * (1 + 1 / DF[rows])).all()


def test_cauchys_law_and_the_normal():
    gaps = np.array([2.0**-52, 1e-9, 1e-3, 0.1, 0.4])
    np.testing.assert_allclose(ppf(0.5 + gaps, 1), np.tan(np.pi * ((0.5 + gaps) - 0.5)), rtol=1e-14)
    x = np.array([-1e308, -1e200, -1e10, -3, -0.1, 0, 2, 1e300])
    assert_logs_close(log_and_derivatives(x, 1)[0], np.log(np.arctan2(1, -x)) - np.log(np.pi), 1e-15)
    x, p = np.array([-1e100, -1e6, -30, -0.2, 0, 5]), np.array([1e-300, 1e-5, 0.3, 0.5, 0.999])
    for df in (1e300, INF):
        value, (in_x, in_df) = log_and_derivatives(x[1:], df)
        np.testing.assert_allclose(value, special.log_ndtr(x[1:]), rtol=2e-14)
        np.testing.assert_allclose(in_x, np.sqrt(2 / np.pi) / special.erfcx(-x[1:] / np.sqrt(2)), rtol=1e-13)
        np.testing.assert_array_equal(in_df, 0)
        np.testing.assert_allclose(ppf(p, df), special.ndtri(p), rtol=1e-14)
    value, derivatives = log_and_derivatives(x[0], INF)
    np.testing.assert_allclose([value, *derivatives], [[-5e199], [1e100], [0]], rtol=1e-15)


def test_edges():
    value, derivatives = log_and_derivatives([-INF, INF, -INF, INF, -1e200], [3, 3, INF, INF, INF])
    np.testing.assert_array_equal(value, [-INF, 0, -INF, 0, -INF])
    np.testing.assert_array_equal(derivatives, 0)
    value, derivatives = log_and_derivatives([NAN, 1, 1, 1, 1e300, 0], [3, NAN, 0, -2, -INF, -1])
    assert np.isnan([value, *derivatives]).all()
    np.testing.assert_array_equal(cdf([-INF, 0, INF], 0.5), [0, 0.5, 1])
    actual = ppf([0, 0.5, 1, 1e-300, -0.1, 1.1, NAN, 0, 0.5], [2, 2, 2, 0.1, 2, 2, 2, 0, -1])
    np.testing.assert_array_equal(actual, [-INF, 0, INF, -INF, *[NAN] * 5])


@given(st.floats(-20, 20), st.floats(0.2, 300))
def test_it_agrees_with_scipy_and_is_symmetric(x, df):
    lower, upper = cdf([x, -x], df)
    np.testing.assert_allclose(lower, special.stdtr(df, x), rtol=1e-12, atol=1e-8 * (abs(x) < 1e-3))
    assert lower + upper == pytest.approx(1, abs=3e-16)


@pytest.mark.parametrize(
    "name",
    [
        "logsf",
        *(pytest.param(name, marks=pytest.mark.sweep) for name in ("cdf", "sf", "logcdf", "ppf")),
        "isf",
    ],
)
def test_a_location_and_a_scale_as_in_scipy(name):
    arguments = [[0.01], [0.7]], [0.5, 4, 30], 1.5, [[2.0], [-1.0]]
    actual = getattr(student_t, name)(*arguments)
    np.testing.assert_allclose(actual, getattr(stats.t, name)(*arguments), rtol=2e-5, equal_nan=True)


@pytest.mark.slow
def test_second_derivatives_against_mpmath():
    hessian = in_one_batch(jax.jacrev(jax.grad(student_t.logcdf, (0, 1)), (0, 1)))
    np.testing.assert_allclose(hessian(X, DF)[1][1], SECOND_DERIVATIVE_IN_DF, rtol=1e-9, atol=1e-300)

    x, df = np.array([[0, 0.3, -0.5, 2, -1e3, -1e6, -1e100], [3, 0.4, 30, 5.3, 2, 150, 0.5]])
    (in_x, mixed), (other, _) = hessian(x, df)
    units = np.maximum(abs(x), 1)

    @mp.workdps(60)
    def exact(x, df, unit, orders):
        return float(mp.diff(lambda step, df: logcdf(x + step * unit, df), (0, df), orders, h=1e-12))

    for actual, orders in ((in_x * units, (2, 0)), (mixed, (1, 1)), (other, (1, 1))):
        expected = [exact(*point, orders) for point in zip(x, df, units, strict=True)]
        np.testing.assert_allclose(actual * units, expected, rtol=1e-10)
    np.testing.assert_allclose(hessian([-1e3, -1e8], INF)[0][0], [-1 + 1e-6, -1], rtol=1e-10)


@pytest.mark.slow
def test_the_quantiles_derivatives_against_differences():
    arguments = np.array([[1e-100, 0.01, 0.4, 0.5, 0.93], [3, 0.3, 200, 2.5, 7]])
    both = in_one_batch(
        lambda *point: (jax.grad(student_t.ppf, (0, 1))(*point), jax.hessian(student_t.ppf, (0, 1))(*point))
    )
    derivatives, hessian = both(*arguments)
    for k in range(2):
        np.testing.assert_allclose(
            derivatives[k], differences(stats.t.ppf, arguments, k), rtol=1e-6, atol=1e-11
        )
        expected = differences(lambda *point: both(*point)[0], arguments, k)
        np.testing.assert_allclose(hessian[k], expected, rtol=1e-6, atol=1e-9)
    np.testing.assert_array_equal(both([0, 1, 1e-300], [3, 3, 0.1])[0], 0)


def test_a_polynomial_has_derivatives_past_its_degree():
    derivative, x = partial(_polynomial, (1.0, 2.0, 3.0)), np.array([0.5, 2], "float32")
    for expected in 2 + 6 * x, [6, 6], [0, 0], [0, 0]:
        derivative = partial(lambda function, at: value_and_derivative(function, at)[1], derivative)
        np.testing.assert_allclose(derivative(x), expected)
