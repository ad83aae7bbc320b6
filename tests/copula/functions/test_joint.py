"""The copula in d dimensions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from jax_bvn import copula
from tests.multivariate.support import equicorrelated
from tests.reference import truncated

LOADINGS = np.array([0.9, -0.6, 0.7, 0.4, 0.8])
CORR, KEY = truncated.matrix(LOADINGS), jax.random.key(0)


def test_the_density_is_the_normal_one_over_its_margins(x64):
    u = np.random.default_rng(0).random((6, 5)) ** np.array([1, 1, 1, 10, 50, 100])[:, None]
    z = stats.norm.ppf(u)
    expected = stats.multivariate_normal.logpdf(z, cov=CORR) - stats.norm.logpdf(z).sum(axis=1)
    np.testing.assert_allclose(copula.joint_logpdf(u, CORR), expected, rtol=1e-12)
    np.testing.assert_allclose(copula.joint_logpdf(z, CORR, scale="normal"), expected, rtol=1e-12)
    assert not copula.joint_logpdf(u, np.eye(5)).any()


@pytest.mark.slow
def test_mixed_rows_match_quadrature(x64):
    lower = np.array([[0.1, 0, np.nan, 7, 0], [0, 0, 0.5, 0, 0.99], [0, 0, 0, 0, 0]])
    upper = np.array([[0.3, 0.2, 0.6, 0.9, 1], [1e-9, 1, 0.6, 0.4, 1], [1, 1, 1, 1, 1]])
    exact = np.array([[0, 0, 1, 1, 0], [1, 0, 0, 1, 0], [0, 0, 0, 0, 0]], bool)
    a, b = stats.norm.ppf([lower, upper])
    expected = [truncated.of_row(LOADINGS, *row)[0] for row in zip(a, b, exact, strict=True)]
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        actual = copula.joint_logpdf(upper, CORR, lower, exact=exact)
    np.testing.assert_allclose(
        actual, expected - np.where(exact, stats.norm.logpdf(b), 0).sum(axis=1), atol=1e-12
    )


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_two_variables_have_the_edges_of_logpdf(x64, dtype):
    u, v, rho = np.array(np.meshgrid([0, 0.3, 1, 1.5], [0, 0.8, 1], [-0.5, 0, 0.9, 1.2]), dtype).reshape(
        3, -1
    )
    corr = np.where(np.eye(2), 1, rho[:, None, None])
    actual = copula.joint_logpdf(np.column_stack([u, v]), corr)
    assert actual.dtype == dtype
    np.testing.assert_allclose(actual, copula.logpdf(u, v, rho), rtol=1e-5, equal_nan=True)


@pytest.mark.sweep
def test_a_cell_and_its_gradient_are_those_of_two_dimensions(x64):
    def joint(lower, upper, rho):
        return copula.joint_logpdf(upper, jnp.eye(2) + rho * (1 - jnp.eye(2)), lower)

    def pair(lower, upper, rho):
        return copula.log_cell_mass(lower[0], upper[0], lower[1], upper[1], rho)

    arguments = np.array([0, 0.4]), np.array([0.3, 1]), -0.7
    actual, expected = (jax.jit(jax.value_and_grad(f, (0, 1, 2)))(*arguments) for f in (joint, pair))
    np.testing.assert_allclose(*(np.hstack(jax.tree.leaves(tree)) for tree in (actual, expected)), rtol=1e-12)


def test_a_far_count_keeps_its_mass_in_float32():
    margin, ends = stats.poisson(3), np.array([19, 20])
    lower, upper = copula.normal_scores(margin.logcdf(ends), margin.logsf(ends))
    actual = copula.joint_logpdf([upper, np.inf], equicorrelated(2, 0.5), [lower, -np.inf], scale="normal")
    assert actual.dtype == "float32"
    np.testing.assert_allclose(actual, margin.logpmf(20), rtol=1e-6)


def test_what_is_no_correlation_matrix():
    assert np.isnan(copula.joint_sample(KEY, [2 * np.eye(3), equicorrelated(3, -0.6)], 2)).all()
    with pytest.raises(ValueError, match="corr must be a square matrix"):
        copula.joint_logpdf([0.5, 0.5], 0.3)
    with pytest.raises(ValueError, match="corr has 5 variables, but u_lower has shape"):
        copula.joint_logpdf(np.ones(5), CORR, np.zeros(4))
    with pytest.raises(ValueError, match="scale must be one of"):
        copula.joint_logpdf(np.ones(5), CORR, scale="z")
    with pytest.warns(UserWarning, match="corr has only its lower triangle"):
        jax.eval_shape(lambda: copula.joint_sample(KEY, np.tril(CORR), 2))


def test_draws_are_uniform_and_have_the_correlations():
    singular = np.array([[1, 1, 0.5], [1, 1, 0.5], [0.5, 0.5, 1]])
    matrices = np.stack([CORR[:3, :3], singular])
    u = np.array(copula.joint_sample(KEY, matrices, (20_000, 2)), float)
    assert u.shape == (20_000, 2, 3)
    assert stats.kstest(u.reshape(-1, 6), "uniform").pvalue.min() > 1e-3
    np.testing.assert_allclose([np.corrcoef(stats.norm.ppf(u[:, i]).T) for i in (0, 1)], matrices, atol=0.02)
    np.testing.assert_allclose(u[:, 1, 0], u[:, 1, 1], atol=1e-6)


def test_draws_are_differentiable_unless_the_matrix_is_singular(x64):
    @jax.jit
    @jax.value_and_grad
    def product(rho):
        u = copula.joint_sample(KEY, jnp.eye(3) + rho * (1 - jnp.eye(3)), 20_000)
        return (u[:, 1] * u[:, 2]).mean()

    derivative = product(0.5)[1]
    np.testing.assert_allclose(
        derivative, (product(0.5 + 1e-6)[0] - product(0.5 - 1e-6)[0]) / 2e-6, rtol=1e-7
    )
    np.testing.assert_allclose(
        derivative, 1 / (2 * np.pi * np.sqrt(4 - 0.25)), rtol=0.05
    )  # E[UV] = 1/4 + asin(ρ/2)/2π
    assert np.isnan(product(1.0)[1])


scores_and_derivatives = jax.jit(jax.value_and_grad(copula.normal_scores, (0, 1)))


@given(st.floats(-2, 100), st.sampled_from([-1, 1]))
def test_normal_scores_invert_both_tails(power, sign):
    z = sign * 10**power
    with jax.enable_x64():
        actual, derivatives = scores_and_derivatives(special.log_ndtr(z), special.log_ndtr(-z))
    np.testing.assert_allclose(actual, z, rtol=1e-13)
    ratio = np.sqrt(np.pi / 2) * special.erfcx(abs(z) / np.sqrt(2))
    np.testing.assert_allclose(derivatives, [ratio, 0] if z < 0 else [0, -ratio], rtol=1e-12)


def test_normal_scores_in_float32():
    logs = -np.logspace(-0.15, 37, 60).astype("float32")
    expected = [special.ndtri_exp(float(log)) for log in logs]
    np.testing.assert_allclose(copula.normal_scores(logs, 0), expected, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize(
    ("logcdf", "logsf", "expected"),
    [
        (-np.inf, 0, -np.inf),
        (1e-16, -np.inf, np.inf),
        (np.log(0.5), np.log(0.5), 0),
        (np.log(0.9), 0, stats.norm.ppf(0.9)),
        (0.3, 0.7, np.nan),
        (np.nan, -1, np.nan),
        (-1, np.nan, np.nan),
    ],
)
def test_edges_of_normal_scores(x64, logcdf, logsf, expected):
    actual, derivatives = scores_and_derivatives(*np.array([logcdf, logsf], float))
    np.testing.assert_allclose(actual, expected, rtol=1e-14, equal_nan=True)
    assert np.isnan(derivatives).any() == np.isnan(expected)
    assert not (np.isinf(expected) and np.any(derivatives))
