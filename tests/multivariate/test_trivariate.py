import jax
import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

from jax_bvn import multivariate_normal as mvn
from tests.multivariate.support import gradient, logcdf, on_rows, scaled_error
from tests.reference import trivariate
from tests.reference.trivariate import PAIRS

pytestmark = pytest.mark.usefixtures("x64")
REGION, TABLE = trivariate.load()
IS_SINGULAR = np.char.startswith(REGION, "near_singular")
LIMITS = np.where(IS_SINGULAR, 1e-11, 1e-14)


def test_boxes_match_the_reference():
    np.testing.assert_array_less(scaled_error(on_rows(logcdf, *TABLE[:3]), TABLE.log_p), LIMITS)


@pytest.mark.slow
def test_orthants_match_the_reference():
    rows = np.isinf(TABLE.lower).all(axis=1)
    errors = scaled_error(mvn.logcdf(TABLE.upper, cov=TABLE.corr), TABLE.log_p)
    np.testing.assert_array_less(errors[rows], LIMITS[rows])


@pytest.mark.sweep
def test_float32():
    rows = ~IS_SINGULAR & (REGION != "thin")
    actual = logcdf(*(part[rows].astype("float32") for part in TABLE[:3]))
    assert actual.dtype == "float32"
    assert scaled_error(actual, TABLE.log_p[rows]).max() < 2e-6


def test_the_orthant_at_the_mean_has_its_closed_form():
    expected = 1 / 8 + np.arcsin(TABLE.corr[:, *PAIRS]).sum(axis=1) / (4 * np.pi)
    actual = np.exp(on_rows(logcdf, -np.inf, 0 * TABLE.upper, TABLE.corr))
    np.testing.assert_allclose(actual, expected, rtol=0, atol=1e-13)


@given(st.lists(st.floats(-8, 8), min_size=3, max_size=3), st.sampled_from(range(len(REGION))))
def test_the_eight_orthants_at_a_point_sum_to_one(point, row):
    is_above = np.indices((2, 2, 2), bool).reshape(3, -1).T
    logs = on_rows(
        logcdf, np.where(is_above, point, -np.inf), np.where(is_above, np.inf, point), TABLE.corr[row]
    )
    assert abs(special.logsumexp(logs)) < LIMITS[row]


@pytest.mark.slow
def test_derivatives_match_differences_of_the_reference():
    rows = [1, 13, 25, 26]
    case = [part[rows] for part in TABLE[:3]]
    changes = [np.random.default_rng(0).normal(size=part.shape) for part in case]
    changes[2] += changes[2].transpose(0, 2, 1)
    actual = sum(
        (a * b).reshape(len(rows), -1).sum(axis=1)
        for a, b in zip(on_rows(gradient, *case), changes, strict=True)
    )

    def exact(row, step):
        lower, upper, cov = (
            a[row] + b[row].astype(object) * step for a, b in zip(case, changes, strict=True)
        )
        scale = np.array([mp.sqrt(variance) for variance in cov.diagonal()])
        return trivariate.plackett(lower / scale, upper / scale, cov / np.outer(scale, scale), 30)

    with mp.workdps(30):
        step = mp.mpf(1e-8)
        expected = [float((exact(row, step) - exact(row, -step)) / (2 * step)) for row in range(len(rows))]
    np.testing.assert_allclose(actual, expected, rtol=1e-11)


@pytest.mark.slow
def test_second_derivatives_obey_the_heat_equation():
    """∂P/∂Σ is half the Hessian of P in the limits. The `scan` is there because one can lose rules."""
    row = 14

    def log_mass(upper, cov):
        return jax.lax.map(lambda row: mvn.logcdf(row, cov=cov), upper[None])[0]

    def derivatives(upper):
        both = jax.grad(log_mass, (0, 1))(upper, TABLE.corr[row])
        return both[0], both

    hessian, (in_upper, in_cov) = jax.jit(jax.jacfwd(derivatives, has_aux=True))(TABLE.upper[row])
    np.testing.assert_allclose(hessian + np.outer(in_upper, in_upper), 2 * in_cov, rtol=1e-10)
