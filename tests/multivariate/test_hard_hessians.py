"""Hessians of steep rows, in the limits and in each correlation, against a one-factor quadrature."""

import jax
import numpy as np
import pytest

from jax_bvn import multivariate_normal as mvn
from jax_bvn import probit
from tests.multivariate.support import equicorrelated
from tests.reference import degenerate
from tests.reference.derivative_errors import error, exact, likelihood_rows, sampled

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.slow]


def test_the_second_derivative_in_the_correlation_of_the_two_lowest_limits():
    row = np.array([-0.4, 0.2, 0.6, 1, -1]), np.full(5, 0.99**0.5)
    np.testing.assert_allclose([sampled(2, *row)[8, 8], exact(2, *row)[8, 8]], -0.583, atol=1e-3)


@pytest.mark.parametrize("rho", [0.95, 0.995])
@pytest.mark.parametrize(
    ("size", "count"), [(5, 6), *(pytest.param(size, 20, marks=pytest.mark.sweep) for size in (4, 5, 7))]
)
def test_rows_of_a_likelihood_hold_two_percent_of_the_largest_entry(size, count, rho):
    assert all(error(2, row) < 0.02 for row in likelihood_rows(size, rho, count))


@pytest.mark.parametrize("is_outside", [False, pytest.param(True, marks=pytest.mark.sweep)])
def test_a_row_that_a_common_factor_makes_easy_still_has_a_hard_hessian(is_outside):
    """With few points the lattice has the tent map, as it has by default from seven dimensions on."""
    upper, loadings = np.array([-0.3, -0.2, 0, -0.25, 0.1]), np.full(5, 0.99**0.5)
    expected, function = exact(2, upper, loadings), mvn.logccdf if is_outside else mvn.logcdf
    if is_outside:
        odds = 1 / np.expm1(-degenerate.one_factor(upper - np.inf, upper, loadings).log_p)
        gradient = exact(1, upper, loadings)
        expected = -odds * (expected + (1 + odds) * np.outer(gradient, gradient))

    def along(t):
        return function(upper, cov=equicorrelated(5, 0.99) + t * np.pad([[0, 1], [1, 0]], (0, 3)), points=512)

    actual = jax.jit(jax.jacfwd(jax.grad(along)))(0.0)
    assert abs(actual - expected[5, 5]) < 0.002 * abs(expected).max()


def test_rows_close_to_one_do_too():
    assert all(error(2, (start + np.arange(5) / 9, np.full(5, 0.997))) < 0.02 for start in (1.5, 4))


@pytest.mark.parametrize("rho", [0.999, 0.9999, 1 - 1e-5, 1 - 1e-7])
def test_steeper_rows_are_right_or_nan(rho):
    assert not any(error(2, row) > 0.02 for row in likelihood_rows(5, rho, 5))


@pytest.mark.sweep
def test_the_hessian_of_a_likelihood_in_its_matrix_needs_under_a_gigabyte():
    rows, corr = jax.ShapeDtypeStruct((2000, 10), float), jax.ShapeDtypeStruct((10, 10), float)
    second_derivative = jax.hessian(lambda *arguments: probit.multivariate_loglik(*arguments).sum(), 2)
    assert (
        jax.jit(second_derivative).lower(rows, rows, corr).compile().memory_analysis().temp_size_in_bytes
        < 1e9
    )
