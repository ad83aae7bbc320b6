"""The likelihood of partly observed rows."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jax_bvn import multivariate_normal as mvn
from tests.multivariate.support import equicorrelated, scaled_error
from tests.reference import truncated

pytestmark = pytest.mark.usefixtures("x64")
INF, NAN = np.inf, np.nan


def censored_logpdf(*arguments, **options):
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        return mvn.censored_logpdf(*arguments, **options)


def rows(counts, size=12, missing=0, is_shuffled=True, seed=0):
    """Return the arguments for rows with so many censored variables each, and their log-likelihoods."""
    generator = np.random.default_rng(seed)
    loadings = generator.uniform(-0.9, 0.9, size)
    mean, scale = generator.normal(size=size), np.exp(generator.normal(0, 3, size))
    upper = generator.normal(size=(len(counts), size)) * generator.choice([1, 10], (len(counts), 1))
    lower = upper - generator.choice([0.1, 2, INF], upper.shape)
    ranks = np.tile(np.arange(size), (len(counts), 1))
    ranks = generator.permuted(ranks, axis=1) if is_shuffled else ranks
    exact, is_missing = ranks >= np.array(counts)[:, None] + missing, ranks < missing
    lower[is_missing], upper[is_missing] = -INF, INF
    expected = [truncated.of_row(loadings, *row)[0] for row in zip(lower, upper, exact, strict=True)]
    arguments = mean + scale * upper, mean, truncated.matrix(loadings) * np.outer(scale, scale)
    return (*arguments, np.where(exact, NAN, mean + scale * lower)), exact, expected - exact @ np.log(scale)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("is_shuffled", "missing"),
    [(False, 0), *(pytest.param(True, missing, marks=pytest.mark.slow) for missing in (0, 5))],
)
def test_two_censored_variables_of_twelve_are_exact(is_shuffled, missing):
    arguments, exact, expected = rows([2] * 5 + [1 if is_shuffled else 2], 12, missing, is_shuffled)
    assert scaled_error(censored_logpdf(*arguments, exact=exact), expected).max() < 1e-12


@pytest.mark.slow
@pytest.mark.parametrize("closeness", [1e-2, 1e-7])
def test_a_matrix_need_not_have_an_inverse_to_serve_many_masks(closeness):
    """The first two variables are nearly one. Only the first is ever exact."""
    loadings, x = np.array([1 - closeness] * 2 + [0.5, -0.6]), np.array([[0.3, 0.5, -1, 2]] * 3)
    exact = np.array([[1, 0, 1, 0], [0, 0, 1, 1], [1, 0, 1, 1]], bool)
    expected = [truncated.of_row(loadings, -INF, *row)[0] for row in zip(x, exact, strict=True)]
    actual = censored_logpdf(x, cov=truncated.matrix(loadings), exact=exact)
    np.testing.assert_allclose(actual, expected, rtol=1e-12)


@pytest.mark.parametrize(
    "counts",
    [
        pytest.param([3, 0, 2, 3, 1, 3, 3, 3, 3, 3, 3, 3], marks=pytest.mark.slow),
        pytest.param([3, 0, 7, 4, 2, 5, 1, 3], marks=pytest.mark.sweep),
    ],
)
def test_each_row_has_the_accuracy_of_its_own_size(counts):
    (x, mean, cov, lower), exact, expected = rows(counts)
    actual = censored_logpdf(x, np.stack([mean, mean])[:, None], cov, lower, exact=exact)
    assert actual.shape == (2, len(counts))
    assert (scaled_error(actual, expected) < np.where(np.array(counts) <= 3, 1e-12, 1e-4)).all()


@pytest.mark.sweep
def test_a_traced_mask_has_the_accuracy_of_all_the_dimensions():
    arguments, exact, expected = rows(list(range(11)), size=10)
    assert abs(jax.jit(censored_logpdf)(*arguments, exact=exact) - expected).max() < 2e-4


def test_exact_rows_have_the_normal_density():
    generator = np.random.default_rng(0)
    x, cov = generator.normal(size=(6, 5)), np.cov(generator.normal(size=(5, 8)))
    expected = stats.multivariate_normal.logpdf(x, x[0], cov)
    np.testing.assert_allclose(censored_logpdf(x, x[0], cov, exact=True), expected, rtol=1e-13)


@jax.jit
def pair(x, mean, cov, lower, exact):
    """The value and its gradient, for a traced mask."""
    return jax.value_and_grad(censored_logpdf, (0, 1, 2, 3))(x, mean, cov, lower, exact=exact)


def of_pair(x, lower, exact, cov=0.5):
    cov = equicorrelated(2, cov) if np.ndim(cov) == 0 else cov
    return pair(*(np.array(part, float) for part in (x, [0, 0], cov, lower)), np.array(exact, bool))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("x", "lower", "exact", "cov", "expected"),
    [
        ([1, 0.5], [NAN, -INF], [1, 0], 0.5, stats.norm.logpdf(1) - np.log(2)),
        ([1, INF], [5, -INF], [1, 0], 0.5, stats.norm.logpdf(1)),
        ([INF, INF], [-INF, -INF], [0, 0], 0.5, 0),
        ([1, 2], [0, 0], [1, 0], 1, stats.norm.logpdf(1)),
        ([1, 2], [0, -1], [1, 0], [[1, 0], [0, 0]], stats.norm.logpdf(1)),
        ([1, 2], [0, 1.5], [1, 0], 1, -INF),
        ([1, 2], [0, 2], [1, 0], 0.5, -INF),
        ([INF, 2], [0, 0], [1, 0], 0.5, -INF),
        ([-INF, 2], [0, 0], [1, 1], 0.5, -INF),
        ([NAN, 2], [0, 0], [1, 0], 0.5, NAN),
        ([1, 2], [0, NAN], [1, 0], 0.5, NAN),
        ([1, 1], [0, 0], [1, 1], 1, NAN),
        ([1, 0], [0, 0], [0, 1], [[1, 0], [0, 0]], NAN),
        ([1, INF], [0, -INF], [1, 0], 1.1, NAN),
    ],
)
def test_edges(x, lower, exact, cov, expected):
    value, derivatives = of_pair(x, lower, exact, cov)
    np.testing.assert_allclose(value, expected, rtol=1e-14, equal_nan=True)
    derivatives = np.concatenate(derivatives, axis=None)
    assert np.isnan(derivatives).any() == np.isnan(expected)
    assert expected != -INF or not derivatives.any()


@given(st.floats(-30, 30), st.floats(-30, 30), st.floats(0.01, 5), st.floats(-0.99, 0.99))
def test_an_exact_value_is_the_derivative_in_an_upper_limit(x, y, width, rho):
    box, derivatives = of_pair([x, y], [-INF, y - width], [0, 0], rho)
    row = of_pair([x, y], [-INF, y - width], [1, 0], rho)[0]
    np.testing.assert_allclose(derivatives[0][0], np.exp(row - box), rtol=1e-8, atol=1e-300)


@pytest.mark.parametrize("exact", [[1, 0], [0, 1], [1, 1]])
def test_the_gradient_matches_differences(exact):
    point = [np.array(part) for part in ([0.3, -1.2], [0.1, 0.4], [[2, -0.7], [-0.7, 0.5]], [-1, -2.0])]
    steps = [1e-6 * np.random.default_rng(0).normal(size=part.shape) for part in point]
    values = [
        pair(*jax.tree.map(move, point, steps), np.array(exact, bool))[0] for move in (np.add, np.subtract)
    ]
    derivatives = pair(*point, np.array(exact, bool))[1]
    along = sum((derivative * step).sum() for derivative, step in zip(derivatives, steps, strict=True))
    np.testing.assert_allclose(along, (values[0] - values[1]) / 2, rtol=1e-7)


@pytest.mark.slow
def test_derivatives_in_the_mean_give_the_moments():
    generator, loadings = np.random.default_rng(1), np.array([0.8, -0.6, 0.7, 0.5])
    cov, x = truncated.matrix(loadings), generator.normal(size=(3, 4))
    exact = np.array([[1, 1, 0, 0], [0, 1, 0, 1], [1, 0, 1, 1]], bool)

    def derivatives(mean):
        actual = jax.jacrev(lambda centre: censored_logpdf(x, centre, cov, x - 1, exact=exact))(mean)
        return actual, actual

    second_derivatives, derivative = jax.jit(jax.jacfwd(derivatives, has_aux=True))(np.zeros(4))
    _, mean, variance = zip(*map(truncated.of_row, [loadings] * 3, x - 1, x, exact), strict=True)
    np.testing.assert_allclose(np.array(derivative) @ cov, mean, atol=1e-12)
    np.testing.assert_allclose(cov + cov @ np.array(second_derivatives) @ cov, variance, atol=1e-12)


@pytest.mark.parametrize(
    ("exact", "error", "message"),
    [
        ([0, 1], TypeError, "mask of booleans"),
        (None, TypeError, "mask of booleans"),
        ([True] * 3, ValueError, r"must end in \(2,\)"),
        (np.ones((4, 1), bool), ValueError, r"must end in \(2,\)"),
        (np.ones((3, 2), bool), ValueError, "broadcast"),
    ],
)
def test_a_bad_mask_is_refused(exact, error, message):
    with pytest.raises(error, match=message):
        censored_logpdf(np.zeros((4, 2)), exact=exact)
