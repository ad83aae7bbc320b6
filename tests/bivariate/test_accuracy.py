"""Values against quadrature, closed forms and other libraries' published tables."""

import jax
import mpmath as mp
import numpy as np
import pytest
from scipy import stats

import jax_bvn as bvn
from tests.reference import quadrature, regions, tables
from tests.reference.errors import (
    LIMITS,
    SINGLE_LIMITS,
    assert_within,
    double_errors,
    relative,
    single_errors,
)

PUBLIC = tables.SHARED / "public"


@pytest.mark.parametrize("name", LIMITS)
def test_float64(name):
    table = tables.load(name)
    assert_within(double_errors(name, table), LIMITS[name], table.arguments)


@pytest.mark.sweep
@pytest.mark.parametrize("name", LIMITS)
def test_float64_on_fresh_draws(name):
    table = tables.compute(name, seed=1, count=500)
    assert_within(double_errors(name, table), LIMITS[name], table.arguments)


@pytest.mark.parametrize("name", ["logcdf", "log_rectangle"])
def test_float32(name):
    arguments = tables.load(name).arguments
    assert_within(single_errors(name, arguments), SINGLE_LIMITS, arguments)


def test_owens_t_in_float32():
    arguments = tables.load("owens_t").arguments.astype(np.float32)
    got = bvn.owens_t(*arguments)
    with jax.enable_x64():
        errors = relative(got, bvn.owens_t(*arguments.astype(float)), floor=1e-30)
    assert_within({"relative": errors}, {"relative": 2e-6}, arguments)


@pytest.mark.parametrize(
    ("function", "arguments", "expected", "tolerance"),
    [
        (bvn.cdf, (-20 / 2**0.5, -20 / 2**0.5, -0.25), 7.08202e-120, 1e-6),
        (bvn.cdf, (-2, -2, -0.9), 3.73865e-21, 2e-6),
        (bvn.cdf, (-9, 0, 0), 5.64294e-20, 1e-6),
        (bvn.owens_t, (6.5, 0.4375), 2.0005773048508315e-11, 1e-15),
    ],
)
def test_cases_that_other_libraries_miss(x64, function, arguments, expected, tolerance):
    np.testing.assert_allclose(function(*arguments), expected, rtol=tolerance)


def test_density(x64):
    arguments = tables.load("logcdf").arguments
    with mp.workdps(quadrature.DIGITS):
        exact = [quadrature.density(*map(mp.mpf, row)) for row in arguments.T]
        logs = [float(mp.log(value)) for value in exact]
    assert relative(bvn.pdf(*arguments), exact, floor=1e-295).max() < 5e-13
    np.testing.assert_allclose(bvn.logpdf(*arguments), logs, rtol=2e-15, atol=2e-15)


def test_survival_function_is_the_upper_orthant(x64):
    x, y, rho = regions.cdf_regions(3, 50)["centre"]
    expected = stats.norm.sf(x) - stats.norm.cdf(y) + bvn.cdf(x, y, rho)
    np.testing.assert_allclose(bvn.sf(x, y, rho), expected, atol=5e-16)
    np.testing.assert_allclose(bvn.logsf(30, 20, 0.5), float(quadrature.logcdf(-30, -20, 0.5)), rtol=1e-15)


@pytest.mark.skipif(not PUBLIC.is_dir(), reason="needs the tables of other libraries")
@pytest.mark.parametrize(
    ("file", "rtol", "atol"),
    [
        ("boost_owens_t", 1e-14, 0),
        ("boost_owens_t_large", 1e-14, 1e-300),
        ("boost_patefield_tandy_spots", 1e-14, 0),
        ("scipy_owens_t_special", 1e-14, 0),
        ("owenst_crate_axis_bvn_cdf", 0, 2.3e-16),
        ("quantlib_haug_bvn_cdf", 0, 1e-6),
    ],
)
def test_tables_of_other_libraries(x64, file, rtol, atol):
    *arguments, expected = np.loadtxt(PUBLIC / f"{file}.csv", delimiter=",", skiprows=1).T
    function = bvn.owens_t if len(arguments) == 2 else bvn.cdf
    np.testing.assert_allclose(function(*arguments), expected, rtol=rtol, atol=atol, equal_nan=True)
