"""`equicoordinate_ppf` of the normal and the t. Its second derivatives are in tests/compositions."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

from jax_bvn import multivariate_normal as mvn
from jax_bvn import multivariate_t as mvt
from jax_bvn._numerics.roots import Search
from tests.multivariate.support import equicorrelated
from tests.reference import degenerate
from tests.reference import multivariate_t as t_reference

slow, sweep, INF, NAN = pytest.mark.slow, pytest.mark.sweep, np.inf, np.nan
LEVELS = np.array([1e-12, 0.05, 0.5, 0.95, 1 - 1e-6, 1 - 2**-53])
# A law with unequal means and variances, for the results of R's mvtnorm.
MEAN, COV = [-1, 0.5, 1.5], [[4, 1.2, -0.6], [1.2, 1, 0.1], [-0.6, 0.1, 0.25]]
gradients = jax.jit(jax.vmap(jax.grad(mvn.equicoordinate_ppf, (0, 1, 2))))


def log_error(q, limit, tail, loadings, mean=0, scale=1, df=None):
    """Return the relative error in the lesser of q and 1 - q, by a quadrature over the common factor."""
    ends = ((end - mean) / scale + 0 * loadings for end in (-limit if tail == "both" else -INF, limit))
    if df is None:
        log_p = degenerate.one_factor(*ends, loadings, is_outside=q > 0.5).log_p
    elif q > 0.5:
        log_p = np.log(-np.expm1(t_reference.outside(*ends, loadings, df).log_p))
    else:
        log_p = t_reference.one_factor(*ends, loadings, df).log_p
    return abs(log_p - np.log(min(q, 1 - q)))


def assert_meets_the_levels(limits, tail, size, tolerance, levels=LEVELS, rho=0.5, **law):
    pairs = zip(levels, np.asarray(limits, float), strict=True)
    errors = [log_error(float(q), limit, tail, np.full(size, np.sqrt(rho)), **law) for q, limit in pairs]
    np.testing.assert_array_less(errors, tolerance)


def test_one_variable_has_its_own_quantile(x64):
    q = np.r_[1e-300, LEVELS]
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        actual = mvn.equicoordinate_ppf(q, 3, 4)
    np.testing.assert_allclose(actual, stats.norm.ppf(q, 3, 2), rtol=1e-14)


@slow
@pytest.mark.parametrize(
    ("size", "tail", "tolerance"),
    [
        (2, "lower", 1e-12),
        (3, "both", 1e-10),
        (5, "lower", 3e-5),
        *(
            pytest.param(*case, marks=sweep)
            for case in [(2, "both", 1e-9), (4, "lower", 1e-5), (4, "both", 1e-5), (20, "both", 5e-4)]
        ),
    ],
)
def test_equal_correlations_match_the_quadrature(x64, size, tail, tolerance):
    actual = mvn.equicoordinate_ppf(LEVELS, cov=equicorrelated(size, 0.5), tail=tail)
    assert_meets_the_levels(actual, tail, size, tolerance)


@slow
@pytest.mark.parametrize(
    ("size", "tail", "df"),
    [
        (3, "both", 20),
        *(pytest.param(*case, marks=sweep) for case in [(2, "both", 1), (3, "lower", 0.5), (10, "both", 4)]),
    ],
)
def test_the_t_matches_the_quadrature(x64, size, tail, df):
    actual = mvt.equicoordinate_ppf(LEVELS[:5], shape=equicorrelated(size, 0.5), df=df, tail=tail)
    assert_meets_the_levels(actual, tail, size, 1e-5 * size**1.5, LEVELS[:5], df=df)


@slow
def test_results_of_r(x64):
    """The last is the root of `pmvnorm` with Miwa's algorithm."""
    actual = [
        mvn.equicoordinate_ppf(0.95, cov=equicorrelated(5, 0.5)),
        mvt.equicoordinate_ppf(0.95, shape=equicorrelated(3, 0.5), df=20, tail="both"),
    ]
    np.testing.assert_allclose(actual, [2.233817, 2.540350], atol=1e-5)
    np.testing.assert_allclose(mvn.equicoordinate_ppf(0.9, MEAN, COV, tail="both"), 3.682399247, rtol=1e-8)


@sweep
def test_a_shifted_t_matches_r(x64):
    """This is the root of `pmvt` with TVPACK."""
    np.testing.assert_allclose(mvt.equicoordinate_ppf(0.9, MEAN, COV, 5), 2.763412579, rtol=1e-6)


@slow
@pytest.mark.parametrize("groups", [3, pytest.param(6, marks=sweep)])
def test_all_pairs_give_the_studentised_range(x64, groups):
    corr, q, df = degenerate.all_pairs(groups, 1).corr, np.array([0.1, 0.95, 0.999]), np.array([3, 10, INF])
    ranges = np.sqrt(2) * np.asarray(mvt.equicoordinate_ppf(q, shape=corr, df=df, tail="both"))
    np.testing.assert_allclose(stats.studentized_range.sf(ranges, groups, df), 1 - q, rtol=2e-4)


@slow
@settings(max_examples=25)
@given(
    st.floats(-30, 30),
    st.tuples(*[st.floats(-3, 3)] * 2),
    st.tuples(*[st.floats(-2, 2)] * 2),
    st.tuples(*[st.floats(0.1, 0.999)] * 2),
    st.sampled_from([-1, 1]),
)
def test_any_means_and_variances(logit, mean, log_scale, loadings, sign):
    q, mean, scale = stats.logistic.cdf(logit), np.array(mean), 10 ** np.array(log_scale)
    loadings = np.multiply(loadings, [1, sign])
    cov = np.outer(scale, scale) * equicorrelated(2, loadings.prod())
    with jax.enable_x64():
        limit = float(mvn.equicoordinate_ppf(q, mean, cov))
    assert log_error(q, limit, "lower", loadings, mean, scale) < 1e-8


@slow
def test_float32():
    q = np.float32([1e-30, 0.05, 0.5, 0.95, 1 - 2**-24])
    actual = mvn.equicoordinate_ppf(q, cov=equicorrelated(2, 0.5))
    assert actual.dtype == np.float32
    assert_meets_the_levels(actual, "lower", 2, 2e-6 * (1 - np.log(q * (1 - q))), q)


@slow
def test_heavy_tails_in_one_dimension(x64):
    q, df = np.array([1e-200, 0.05, 0.95, 1 - 1e-9, 0.9999, 0.9, 0.9]), [1, 0.01, 0.1, INF, 0.01, 0, NAN]
    expected = np.r_[1e-200 * np.pi / 2, stats.t.isf((1 - q[1:4]) / 2, df[1:4]), INF, NAN, NAN]
    actual = mvt.equicoordinate_ppf(q, df=df, tail="both")
    np.testing.assert_allclose(actual, expected, rtol=1e-10, equal_nan=True)


Z, EYE = stats.norm.ppf, np.eye(2)
EDGES = [
    (0, [0, 0], EYE, -INF),
    (1, [0, 0], EYE, INF),
    (0.9, [0, 0], equicorrelated(2, 1), Z(0.9)),
    (0.1, [0, 0], equicorrelated(2, -1), Z(0.55)),
    (0.3, [0, 0], np.diag([1e-30, 1e30]), 1e-15 * Z(0.6)),
    (0.81, [1e9, 1e9], EYE, 1e9 + Z(0.9)),
    (0.5, [1, 0], np.diag([0, 1]), 1),
    (0.9, [1, 0], np.diag([0, 1]), Z(0.9)),
    (0.9, [-1, -2], 0 * EYE, -1),
    (0.9, [-INF, 0], EYE, Z(0.9)),
    (0.9, [INF, 0], EYE, INF),
    *((q, [0, 0], EYE, NAN) for q in (-0.1, 1.1, NAN)),
    *((q, [NAN, 0], np.diag([variance, 1]), NAN) for q in (0.9, 1) for variance in (0, 1)),
    *(
        (q, [0, 0], cov, NAN)
        for q in (0, 0.1, 0.9)
        for cov in (equicorrelated(2, 1.5), np.diag([-1, 1]), np.diag([INF, 1]))
    ),
]


@slow
def test_edges(x64):
    *arguments, expected = map(np.array, zip(*EDGES, strict=True))
    np.testing.assert_allclose(mvn.equicoordinate_ppf(*arguments), expected, rtol=1e-13, equal_nan=True)


@slow
def test_edges_with_both_tails(x64):
    q, mean = [0, 1, 0.5, 0.5, 0.5], [[0], [0], [-2], [-INF], [-40]]
    actual = mvn.equicoordinate_ppf(q, mean, np.reshape([1, 1, 0, 1, 1], (5, 1, 1)), tail="both")
    np.testing.assert_allclose(actual, [0, INF, 2, INF, 40], rtol=1e-14)


@slow
def test_gradients_of_independent_variables_and_at_the_edges(x64):
    """Two independent variables have c = Φ⁻¹(√q), and ∂c/∂ρ = -φ(c)/(2√q)."""
    q = np.array([1e-200, 0.25, 1 - 2**-40, 0, 1, 0.5, 2])
    mean, cov = np.zeros((7, 2)), np.tile(EYE, (7, 1, 1))
    mean[5, 0], cov[5, 0, 0] = 1, 0  # A constant that sets the limit.
    in_q, in_mean, in_cov = gradients(q, mean, cov)
    root = np.sqrt(q[:3])
    limit = np.where(root < 0.9, Z(root), -Z((1 - q[:3]) / (1 + root)))
    density, close = stats.norm.pdf(limit), partial(np.testing.assert_allclose, rtol=1e-10, equal_nan=True)
    close(in_q, np.r_[1 / (2 * root * density), 0, 0, 0, NAN])
    close(in_mean[:, 0], [0.5, 0.5, 0.5, 0, 0, 1, NAN])
    close(in_cov[:, 0, 0], np.r_[limit / 4, 0, 0, NAN, NAN], atol=1e-15)
    close(2 * in_cov[:3, 0, 1], -density / (2 * root))


@slow
def test_a_root_that_no_float_resolves_has_no_derivative(x64):
    """At a correlation of -1 the root is 1.25·q, and the mass is 0 below it."""
    in_q = gradients(
        np.geomspace(1e-6, 1e-300, 7), np.zeros((7, 2)), np.tile(equicorrelated(2, -1), (7, 1, 1))
    )[0]
    np.testing.assert_allclose(in_q, [np.sqrt(np.pi / 2), *[NAN] * 6], equal_nan=True)


@slow
def test_the_derivative_in_df_outside_jit(x64):
    q, df, step = np.array([0.01, 0.95, 0.9999]), np.array([3, 0.5, 0.01]), 1e-6
    actual = jax.grad(lambda df: mvt.equicoordinate_ppf(q, df=df).sum())(df)
    above, below = (stats.t.ppf(q[:2], df[:2] + move) for move in (step, -step))
    np.testing.assert_allclose(actual, np.r_[(above - below) / (2 * step), 0], rtol=1e-7)


@sweep
@pytest.mark.parametrize(("size", "df"), [(3, None), (5, None), (3, 6.0)])
def test_two_orders_of_derivatives_match_the_quadrature(x64, size, df):
    """One path moves q, the means, the correlation and df at once."""
    direction = np.cos(np.arange(size))

    def law(t):
        return 0.95 + t / 20, t * direction, 0.5 + t / 2, None if df is None else df + t

    def actual(t):
        q, mean, rho, df = law(t)
        function = mvn.equicoordinate_ppf if df is None else partial(mvt.equicoordinate_ppf, df=df)
        return function(q, mean, jnp.where(np.eye(size), 1, rho), tail="both")

    def expected(t):
        q, mean, rho, df = law(t)
        case = degenerate.one_factor if df is None else partial(t_reference.one_factor, df=df)
        loadings = np.full(size, np.sqrt(rho))
        return optimize.brentq(lambda c: case(-c - mean, c - mean, loadings).log_p - np.log(q), 2, 4)

    step = 5e-3
    below, middle, above = map(expected, (-step, 0, step))
    first, second = jax.jit(jax.value_and_grad(jax.grad(actual)))(0.0)
    np.testing.assert_allclose(first, (above - below) / (2 * step), rtol=1e-3)
    np.testing.assert_allclose(second, (above - 2 * middle + below) / step**2, rtol=1e-2)


@slow
def test_keys_and_broadcasting(x64):
    cov, q = np.stack([equicorrelated(5, rho) for rho in (0, 0.5)]), np.array([[0.3], [0.95]])
    fixed, shifted = (mvn.equicoordinate_ppf(q, cov=cov, key=key) for key in (None, jax.random.key(0)))
    np.testing.assert_allclose(fixed[:, 0], Z(q[:, 0] ** 0.2), atol=1e-5)
    assert 0 < abs(fixed - shifted).max() < 1e-4


def test_an_empty_batch(x64):
    assert mvn.equicoordinate_ppf(np.zeros((2, 0))).shape == (2, 0)


@pytest.mark.parametrize("module", [mvn, mvt])
def test_bad_arguments_name_the_cause(module):
    with pytest.raises(ValueError, match=r'tail must be "lower" or "both".*negate'):
        module.equicoordinate_ppf(0.9, tail="upper")
    with pytest.raises(ValueError, match=r"q has shape \(3,\), which does not broadcast"):
        module.equicoordinate_ppf([0.1, 0.2, 0.3], np.zeros((2, 3)))
    with pytest.raises(ValueError, match="points must be from"):
        module.equicoordinate_ppf(0.9, points=1)


def test_the_search_ends_at_a_root_a_jump_a_bound_or_nan():
    def residuals(x):
        return np.float32([np.exp(x[0]) - 2, np.sign(x[1] - 0.3) * INF, x[2] + 9, x[3] - 9, NAN])

    search, advance = Search.between(*np.float32([[-4] * 5, [4] * 5])), jax.jit(Search.advance)
    while not search.is_done.all():
        search = advance(search, residuals(np.array(search.trial, float)), 0)
    np.testing.assert_allclose(search.trial, [np.log(2), 0.3, -4, 4, NAN], atol=5e-7, equal_nan=True)
    assert search.steps[0] < 12
