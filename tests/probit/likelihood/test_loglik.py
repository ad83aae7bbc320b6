import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import log_ndtr

from jax_bvn import probit
from tests.support import probability

CUTS = np.array([-0.5, 1.0]), np.array([-1.0, 0.0, 1.0])
LOGLIKS = {
    "binary": probit.binary_loglik,
    "selection": probit.selection_loglik,
    "partial": lambda eta1, eta2, y1, y2, rho: probit.partial_loglik(eta1, eta2, y1, rho),
    "ordered": lambda *arguments: probit.ordered_loglik(*arguments, *CUTS),
}
pytestmark = pytest.mark.usefixtures("x64")


def rows(*values):
    """Give every call one shape, and so one compilation."""
    return [np.resize(np.asarray(value, float), 12) for value in values]


@pytest.mark.slow
@pytest.mark.parametrize("kind", LOGLIKS)
def test_matches_owens_formula(kind):
    generator = np.random.default_rng(1)
    eta1, eta2 = generator.uniform(-1.5, 1.5, (2, 12))
    y1, y2 = (
        (np.arange(12) % 3, np.arange(12) // 3)
        if kind == "ordered"
        else (np.arange(12) % 2, np.arange(12) // 6)
    )
    arguments = rows(eta1, eta2, y1, y2, generator.uniform(-0.7, 0.7, 12))
    expected = probability(kind, *arguments, *(CUTS if kind == "ordered" else ()))
    np.testing.assert_allclose(np.exp(LOGLIKS[kind](*arguments)), expected, atol=1e-15)


@given(st.floats(-40, 40), st.floats(-40, 40), st.floats(-1, 1))
def test_the_outcomes_of_each_kind_sum_to_one(eta1, eta2, rho):
    outcomes = {
        "binary": ([0, 0, 1, 1], [0, 1, 0, 1]),
        "selection": ([0, 1, 1], [np.nan, 0, 1]),
        "partial": ([0, 1], 0),
        "ordered": (np.arange(12) % 3, np.arange(12) // 3),
    }
    for kind, (y1, y2) in outcomes.items():
        values = np.asarray(LOGLIKS[kind](*rows(eta1, eta2, y1, y2, rho)))
        assert np.exp(values[: len(y1)]).sum() == pytest.approx(1, abs=1e-11), kind


@pytest.mark.parametrize("kind", LOGLIKS)
def test_a_bad_outcome_or_correlation_gives_nan_in_its_own_row(kind):
    values = LOGLIKS[kind](
        *rows([0.1] * 5 + [np.nan], 0.2, [1, 7, 0.5, np.nan, 1, 0], 1, [0.3] * 4 + [1.1, 0.3])
    )
    assert np.isnan(values[:6]).tolist() == [False, True, True, True, True, True]


def test_partial_failure_is_accurate_where_success_is_all_but_certain():
    value = probit.partial_loglik(*rows(50, 50, 0, 0))[0]
    assert value == pytest.approx(np.log(2) + log_ndtr(-50), rel=1e-13)


def test_hidden_values_do_not_reach_the_gradient_in_float32():
    def total(eta1, eta2, rho):
        return jax.vmap(probit.selection_loglik, (0, 0, 0, 0, None))(eta1, eta2, y1, y2, rho).sum()

    with jax.enable_x64(False), jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        y1, y2 = jnp.array([False, True]), jnp.array([np.nan, 1])
        d_eta1, d_eta2, d_rho = jax.jit(jax.grad(total, (0, 1, 2)))(jnp.zeros(2), jnp.array([np.nan, 0]), 0.0)
    assert d_eta1.dtype == np.float32
    hazard = np.sqrt(2 / np.pi)
    np.testing.assert_allclose([*d_eta1, *d_eta2, d_rho], [-hazard, hazard, 0, hazard, 2 / np.pi], rtol=1e-5)


def test_cut_points_must_be_an_increasing_vector():
    assert np.isnan(probit.ordered_loglik(*rows(0, 0, 0, 0, 0.3), CUTS[0][::-1], CUTS[1])).all()
    with pytest.raises(ValueError, match="vmap"):
        probit.ordered_loglik(0, 0, 0, 0, 0.3, np.zeros((2, 2)), CUTS[1])


def test_missing_outcomes_drop_out_of_the_multivariate_likelihood(x64):
    eta = np.array([[0.3, -1.2], [2.0, np.nan], [np.nan, np.nan], [0.0, 0.0]])
    y = np.array([[1, 0], [0, np.nan], [np.nan, np.nan], [1, 2]])
    corr = np.array([[1, -0.4], [-0.4, 1]])
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        actual = probit.multivariate_loglik(eta, y, corr)
    first = stats.multivariate_normal.logcdf([0.3, 1.2], cov=abs(corr))
    np.testing.assert_allclose(actual, [first, stats.norm.logcdf(-2), 0, np.nan], atol=1e-12, equal_nan=True)
    for with_missing in (
        pd.DataFrame(y).astype("Int64"),
        np.ma.array(np.nan_to_num(y), mask=np.isnan(y), dtype=int),
    ):
        np.testing.assert_array_equal(probit.multivariate_loglik(eta, with_missing, corr), actual)
    assert np.isnan(probit.multivariate_loglik(eta, y, 2 * corr)).all()
    gradient = jax.jit(jax.grad(lambda eta: probit.multivariate_loglik(eta, y[:3], corr).sum()))(eta[:3])
    np.testing.assert_allclose(gradient[1:], [[-stats.norm.pdf(2) / stats.norm.sf(2), 0], [0, 0]])
    with pytest.raises(ValueError, match="corr has 2 variables, but y has shape"):
        probit.multivariate_loglik(eta, y.T, corr)


@pytest.mark.slow
def test_second_derivative_in_a_scan_where_the_two_ways_to_fail_are_equally_likely():
    """Among these neighbouring floats the two logs tie exactly. At ρ = 0 the mass is 1 - Φ(η₁)·Φ(η₂)."""
    proportion = stats.norm.sf(1) / stats.norm.cdf(1)
    eta2 = stats.norm.isf(proportion) + 2.0**-53 * np.arange(-20, 20)

    def total(eta1):
        return jax.lax.map(lambda row: probit.partial_loglik(*row, 0, 0.0), (eta1, eta2)).sum()

    with jax.enable_x64():
        actual = jax.jit(jax.grad(lambda eta1: jax.grad(total)(eta1).sum()))(np.ones(40))
    derivative = stats.norm.pdf(1) * (1 - proportion) / (2 * stats.norm.sf(1))
    np.testing.assert_allclose(actual, derivative - derivative**2, rtol=1e-12)
