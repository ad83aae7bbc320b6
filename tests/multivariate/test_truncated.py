"""Moments, draws and medians inside a box."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

from jax_bvn import multivariate_normal as mvn
from jax_bvn._multivariate.conditional.moments import missing_medians
from tests.multivariate.support import equicorrelated
from tests.reference import degenerate, truncated

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.slow]
INF, NAN, KEY = np.inf, np.nan, jax.random.key(0)
ROWS, DRAWS = 20, 4000
cases = partial(truncated.cases, each=ROWS // 4)


def strictly(function):
    @jax.jit
    def call(lower, upper, cov, exact):
        with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
            return function(upper, None, cov, lower, exact=exact)

    def on_rows(lower, upper, cov, exact=False):
        """With a traced mask and a padded batch, the tests of a dimension share a compilation."""
        count, size = np.shape(upper)
        shapes = (count, size), (count, size), (count, size, size), (count, size)
        parts = zip((lower, upper, cov, exact), shapes, (float, float, float, bool), strict=True)
        actual = call(*(np.resize(np.broadcast_to(a, b), (ROWS, *b[1:])).astype(c) for a, b, c in parts))
        return jax.tree.map(lambda result: np.array(result)[:count], actual)

    return on_rows


moments = strictly(mvn.truncated_moments)
sample = strictly(
    lambda *arguments, exact: mvn.sample_truncated(
        KEY, *arguments, exact=exact, shape=(DRAWS, ROWS)
    ).swapaxes(0, 1)
)


def sample_moments(points):
    offsets = points - points[:, :1]
    return points[:, 0] + offsets.mean(axis=1), np.array([np.atleast_2d(np.cov(row.T)) for row in offsets])


@pytest.mark.parametrize(
    ("size", "limits"),
    [
        (1, [1e-13, 1e-12, 1e-13, 1e-13]),
        (3, [1e-12, 1e-10, 1e-6, 1e-4]),
        pytest.param(2, [1e-13, 1e-11, 1e-6, 1e-5], marks=pytest.mark.sweep),
        pytest.param(5, [1e-5, 1e-5, 1e-5, 2e-4], marks=pytest.mark.sweep),
        pytest.param(10, [5e-3] * 4, marks=pytest.mark.sweep),
    ],
)
def test_moments_match_quadrature(size, limits):
    *box, mean, cov = cases(size)
    assert (truncated.errors(*moments(*box), mean, cov).reshape(4, -1).max(axis=1) < limits).all()


@pytest.mark.parametrize("size", [3, pytest.param(10, marks=pytest.mark.sweep)])
def test_draws_have_those_moments_and_stay_inside(size):
    lower, upper, corr, mean, cov = cases(size)
    points = sample(lower, upper, corr)
    assert ((points > lower[:, None]) & (points <= upper[:, None])).all()
    assert truncated.errors(*sample_moments(points), mean, cov).max() < 10 / np.sqrt(DRAWS)
    scores = (points - mean[:, None]) / np.sqrt(np.diagonal(cov, axis1=1, axis2=2))[:, None]
    assert stats.kstest(scores[..., 0].mean(axis=1) * np.sqrt(DRAWS), "norm").pvalue > 1e-3
    # Neither successive draws nor those of two rows depend on each other.
    assert abs((scores[:, 1:] * scores[:, :-1]).mean(axis=1)).max() < 4.5 / np.sqrt(DRAWS)
    assert abs((scores[1:] * scores[:-1]).mean(axis=1)).max() < 4.5 / np.sqrt(DRAWS)


def test_draws_match_plain_rejection_where_the_proposal_is_poor():
    corr = np.array([[1, 0.99, 0.98], [0.99, 1, 0.99], [0.98, 0.99, 1]])
    plain = np.random.default_rng(0).multivariate_normal(np.zeros(3), corr, 400_000)
    lower, upper = np.array([-1, -0.5, -INF]), np.array([0.8, INF, 0.7])
    plain = plain[((plain > lower) & (plain <= upper)).all(axis=1)]
    points = sample(lower, np.tile(upper, (ROWS, 1)), corr).reshape(-1, 3)
    for direction in (*np.eye(3), [1, -1, 0], [1, -2, 1]):
        assert stats.ks_2samp(points @ direction, plain @ direction).pvalue > 1e-3


def test_exact_and_missing_variables():
    loadings = np.array([0.9, -0.7, 0.8])
    lower = np.array([[NAN, -1, 0], [5, -INF, 20], [0, 0, 0], [-INF] * 3, [-INF, 30, -INF]])
    upper = np.array([[1, 1, 2], [-3, INF, INF], [1, 2, 3], [INF] * 3, [INF] * 3])
    exact = np.array([[1, 0, 0], [1, 0, 0], [1, 1, 1], [0, 0, 0], [0, 0, 0]], bool)
    _, mean, cov = map(
        np.array, zip(*map(truncated.of_row, [loadings] * 5, lower, upper, exact), strict=True)
    )
    row = lower, upper, truncated.matrix(loadings), exact
    actual, points = moments(*row), sample(*row)
    assert truncated.errors(*actual, mean, cov).max() < 1e-11
    assert truncated.errors(*sample_moments(points), mean, cov).max() < 10 / np.sqrt(DRAWS)
    assert (actual[0][exact] == upper[exact]).all()
    assert (points.swapaxes(0, 1)[:, exact] == upper[exact]).all()
    assert not actual[1][exact].any()


def test_singular_matrices():
    """A repeated variable is cut to the intersection, and a constant stays where it is."""
    twice, constant = np.array([[1, 1, 0.3], [1, 1, 0.3], [0.3, 0.3, 1]]), np.diag([1.0, 0, 1])
    lower, upper = (
        [[0, 0.5, -INF], [-INF, 1, -INF], [0.5, -1, -INF]],
        [[1, 2, INF], [1 + 1e-6, INF, INF], [1, 1, INF]],
    )
    m, v = stats.truncnorm.stats(0.5, 1)
    coefficients = np.array([[1, 1, 0.3], [1, 1, 0.3], [1, 0, 0]])
    mean = coefficients * np.array([m, 1 + 5e-7, m])[:, None]
    cov = coefficients[:, :, None] * coefficients[:, None, :] * np.array([v, 1e-12 / 12, v])[:, None, None]
    cov[:, 2, 2] += [0.91, 0.91, 1]
    row = lower, upper, [twice, twice, constant]
    assert truncated.errors(*moments(*row), mean, cov).max() < 1e-6
    assert truncated.errors(*sample_moments(sample(*row)), mean, cov).max() < 10 / np.sqrt(DRAWS)


def test_rows_without_a_law_are_nan_and_leave_the_others_alone():
    good, zeros, ones = equicorrelated(3, 0.5), [0, 0, 0], [1, 1, 1]
    rows = [
        (zeros, ones, good, zeros),
        ([0, 1, 0], ones, good, zeros),
        (zeros, [1, NAN, 1], good, zeros),
        (zeros, [INF, 1, 1], good, [1, 0, 0]),
        (zeros, ones, equicorrelated(3, -0.6), zeros),
        (zeros, ones, equicorrelated(3, 1), [1, 1, 0]),
        ([0.1, 0, 0], ones, equicorrelated(3, -0.5), zeros),  # They add up to 0, so this reaches the cap.
    ]
    arguments = list(zip(*rows, strict=True))
    for actual in (*moments(*arguments), sample(*arguments)):
        assert np.isfinite(actual[0]).all()
        assert np.isnan(actual[1:]).all()


def test_a_concrete_mask_leaves_a_small_box():
    """Forty variables, of which each row has two to integrate. There are more rows than go at once."""
    generator = np.random.default_rng(0)
    loadings, x = generator.uniform(-0.6, 0.6, 40), generator.normal(size=(19, 40))
    exact = generator.permuted(np.tile(np.arange(40) > 1, (19, 1)), axis=1)
    exact[0, 1:] = True
    _, mean, cov = map(np.array, zip(*map(truncated.of_row, [loadings] * 19, x - 1, x, exact), strict=True))
    arguments = 3 + 2 * x, np.full(40, 3), 4 * truncated.matrix(loadings), 1 + 2 * x
    actual = jax.device_get(mvn.truncated_moments(*arguments, exact=exact))
    assert truncated.errors(*actual, 3 + 2 * mean, 4 * cov).max() < 1e-12
    points = mvn.sample_truncated(
        KEY,
        *(part[:, None] if part.shape == x.shape else part for part in arguments),
        exact=exact[:, None],
        shape=(2, 19, 1000),
    )
    assert (
        truncated.errors(
            *sample_moments(np.concatenate(np.array(points), axis=1)), 3 + 2 * mean, 4 * cov
        ).max()
        < 0.2
    )


def test_a_row_that_is_done_early_makes_no_other_repeat_its_draws():
    """Under `vmap` an rbg generator takes all its bits from the first row's key."""
    upper = np.stack([np.full(20, INF), np.zeros(20)])
    key = jax.random.key(0, impl="rbg")
    points = mvn.sample_truncated(key, upper, cov=equicorrelated(20, 0.5), shape=(1000, 2))
    assert [len(np.unique(column)) for column in np.array(points)[..., 0].T] == [1000, 1000]


@pytest.mark.sweep
def test_float32():
    lower, upper, corr, *_ = cases(3)
    lower, upper = np.where(upper - lower < 1e-3, upper - 1e-3, lower)[:15], upper[:15]
    lower, upper, corr = (part.astype("float32") for part in (lower, upper, corr[:15]))
    expected = moments(lower, upper, corr)
    actual = jax.device_get(mvn.truncated_moments(upper, cov=corr, lower_limit=lower))
    points = mvn.sample_truncated(KEY, upper, cov=corr, lower_limit=lower, shape=(DRAWS, 15))
    assert actual[0].dtype == actual[1].dtype == points.dtype == "float32"
    assert (truncated.errors(*actual, *expected).reshape(3, -1).max(axis=1) < [1e-5, 1e-2, 2e-3]).all()
    assert truncated.errors(*sample_moments(np.array(points, float).swapaxes(0, 1)), *expected).max() < 0.16


@pytest.mark.sweep
@pytest.mark.parametrize("kind", [kind for kind in degenerate.KINDS if "outside" not in kind])
def test_draws_and_moments_agree_on_degenerate_matrices(kind):
    case = degenerate.draw(10, kind, ROWS)
    box = case.lower, case.upper, case.corr
    assert truncated.errors(*sample_moments(sample(*box)), *moments(*box)).max() < 10 / np.sqrt(DRAWS)


def test_the_derivative_of_the_mean_is_the_covariance():
    """∂E[X]/∂μ = Cov[X]·Σ⁻¹. The other derivatives are checked by differences."""
    lower, upper, corr, _, cov = (part[:15] for part in cases(2))
    point, generator = (upper, np.zeros_like(upper), corr, lower), np.random.default_rng(0)
    weights = generator.normal(size=(15, 2)), generator.normal(size=(15, 2, 2))

    @jax.jit
    def total_and_derivatives(weights, point):
        def total(*point):
            mean, cov = mvn.truncated_moments(*point)
            return (weights[0] * mean).sum() + (weights[1] * cov).sum()

        return jax.value_and_grad(total, (0, 1, 2, 3))(*point)

    actual = total_and_derivatives((weights[0], 0 * weights[1]), point)[1][1]
    np.testing.assert_allclose(actual, np.linalg.solve(corr, cov @ weights[0][..., None])[..., 0], atol=1e-7)
    steps = [1e-6 * generator.normal(size=part.shape) for part in point[:3]]
    steps = (*steps, steps[0])
    above, below = (
        total_and_derivatives(weights, jax.tree.map(move, point, steps))[0] for move in (np.add, np.subtract)
    )
    along = sum(map(np.vdot, total_and_derivatives(weights, point)[1], steps))
    np.testing.assert_allclose(along, (above - below) / 2, rtol=1e-5)


@pytest.mark.sweep
def test_second_derivatives_are_nan_at_kinks_and_derivatives_in_a_singular_matrix():
    def first(mean, rho):
        return mvn.truncated_moments([0.3, 0.5], jnp.stack([mean, 0]), jnp.eye(2) + rho * (1 - jnp.eye(2)))[
            0
        ][0]

    both = jax.jit(
        lambda mean, rho: jax.jvp(lambda centre: jax.grad(first, (0, 1))(centre, rho), (mean,), (1.0,))
    )
    (_, second_derivatives), above, below = (both(centre, 0.6) for centre in (0.0, 1e-6, -1e-6))
    np.testing.assert_allclose(second_derivatives, np.subtract(above[0], below[0]) / 2e-6, rtol=1e-6)
    (in_mean, in_rho), (second_derivative, _) = both(0.0, 1.0)
    np.testing.assert_allclose(in_mean, stats.truncnorm.var(-INF, 0.3))
    assert np.isnan([in_rho, second_derivative]).all()


def test_the_gradient_of_a_draw_is_nan():
    def total(mean, unused):
        return mvn.sample_truncated(KEY, 1.0, mean, shape=3).sum() + unused

    np.testing.assert_array_equal(jax.jit(jax.grad(total, (0, 1)))(0.0, 0.0), [NAN, 1])


def test_a_shape_that_the_rows_do_not_fit_is_refused():
    with pytest.raises(ValueError, match="does not fit in shape"):
        mvn.sample_truncated(KEY, np.zeros((4, 2)), shape=1)


@pytest.mark.sweep
def test_medians_halve_the_mass():
    loadings = np.array([0.95, 0.9, -0.8, 0.5])
    lower, upper = (
        np.array([[-INF, 1, -INF, 0], [-INF, -INF, -INF, -INF]]),
        np.array([[INF, INF, 0, 0.3], [INF, -4, INF, INF]]),
    )
    exact = np.array([[0, 0, 0, 1], [0, 0, 0, 0]], bool)
    actual = jax.jit(missing_medians)(lower, upper, exact, truncated.matrix(loadings))[:, 0]

    def excess(point, lower, upper, exact):
        logs = [truncated.of_row(loadings, lower, [end, *upper[1:]], exact)[0] for end in (point, INF)]
        return logs[0] - logs[1] + np.log(2)

    expected = [
        optimize.brentq(excess, -6, 6, row, xtol=1e-5) for row in zip(lower, upper, exact, strict=True)
    ]
    np.testing.assert_allclose(actual, expected, atol=5e-3)
