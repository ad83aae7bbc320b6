"""`method="ghk"`. Most tests share two programs: boxes in float64, and probit rows in float32."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpyro.distributions.transforms import CorrCholeskyTransform
from scipy import special, stats

from jax_bvn import copula, probit
from jax_bvn import multivariate_normal as mvn
from tests.multivariate.support import equicorrelated
from tests.reference import degenerate

SIZE, ROWS, INF = 8, 1024, np.inf
LOADINGS = np.array([0.95, 0.9, -0.8, 0.95, 0.5, -0.3, 0.7, 0.85])
CORR = np.where(np.eye(SIZE), 1, np.outer(LOADINGS, LOADINGS))
UPPER = np.array([0.3, 0.8, 1.2, -0.1, 0.5, 2, 0.4, 1])
LOWER = UPPER - [1.5, INF, 2, INF, INF, 3, 1, INF]


def ghk(seed=0):
    return {"method": "ghk", "key": jax.random.key(seed)}


def with_gradient(function, *arguments):
    logs, pull_back = jax.vjp(function, *arguments)
    return logs, *pull_back(np.ones(ROWS, logs.dtype))


@jax.jit
def _boxes(*arguments):
    return with_gradient(lambda a, b, cov: mvn.logcdf(b, cov=cov, lower_limit=a, **ghk()), *arguments)


@jax.jit
def _probit_rows(eta, y, corr):
    return with_gradient(lambda eta, corr: probit.multivariate_loglik(eta, y, corr, **ghk()), eta, corr)


def on_all_rows(function, dtype, first, second, corr):
    """Repeat the arguments to fill the rows, and return the logs and their gradients."""
    shapes = (ROWS, SIZE), (ROWS, SIZE), (ROWS, SIZE, SIZE)
    arguments = [
        np.resize(*array_and_shape).astype(dtype)
        for array_and_shape in zip((first, second, corr), shapes, strict=True)
    ]
    with jax.enable_x64(dtype == "d"), jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        return jax.device_get(function(*arguments))


def boxes(lower, upper, corr, dtype="d"):
    return on_all_rows(_boxes, dtype, lower, upper, corr)


def probit_rows(eta, y, corr):
    return on_all_rows(_probit_rows, "f", eta, y, corr)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("lower", "upper", "spread"),
    [
        (LOWER, UPPER, 5e-3),
        (UPPER - INF, UPPER, 2e-2),
        (UPPER - INF, UPPER - 12, 5e-3),
        (UPPER - 1e-6, UPPER, 1e-6),
        (UPPER - INF, np.where(UPPER < 0.45, INF, UPPER), 2e-2),
    ],
    ids=["box", "orthant", "far", "thin", "missing"],
)
def test_copies_of_a_row_have_small_errors_that_average_out(lower, upper, spread):
    ratios = np.exp(boxes(lower, upper, CORR)[0] - degenerate.one_factor(lower, upper, LOADINGS).log_p)
    assert ratios.std() < spread
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / np.sqrt(ROWS) + 1e-7


@pytest.mark.slow
@settings(max_examples=8)
@given(st.integers(0, 2**32 - 1))
def test_the_gradient_is_that_of_the_value(seed):
    generator, step = np.random.default_rng(seed), 1e-6
    point = LOWER + (shift := generator.normal(size=SIZE)), UPPER + shift, CORR
    move = [generator.uniform(-1, 1, np.shape(part)) for part in point]
    above, below = (boxes(*(a + t * b for a, b in zip(point, move, strict=True)))[0] for t in (step, -step))
    actual = sum(np.tensordot(a, b, b.ndim) for a, b in zip(boxes(*point)[1:], move, strict=True))
    # The quantile is a fit, and has the derivative of the true one.
    np.testing.assert_allclose(actual, (above - below) / (2 * step), rtol=1e-4, atol=1e-4)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_a_mixed_third_derivative_in_forward_mode():
    def mass(x, rho):
        return mvn.cdf(jnp.array([x, 0, 0]), cov=1 - (1 - rho) * (1 - np.eye(3)), points=256, **ghk())

    # ∂P/∂x = φ(0)·(1/4 + arcsin(r)/2π), for the partial correlation r = ρ/(1 + ρ).
    actual = jax.jit(jax.jacfwd(jax.jacfwd(jax.grad(mass), 1), 1))(0.0, 0.0)
    np.testing.assert_allclose(actual, -stats.norm.pdf(0) / np.pi, rtol=1e-2)


@pytest.mark.slow
def test_edges_and_invalid_input():
    lower, upper, corr = np.tile(LOWER, (8, 1)), np.tile(UPPER, (8, 1)), np.tile(CORR, (8, 1, 1))
    lower[0, 2], upper[1, 3] = 2, -INF  # Empty.
    lower[2], upper[2] = -INF, INF
    upper[3, 0], corr[4, 0, 1], corr[5] = np.nan, np.nan, equicorrelated(SIZE, -0.15)
    corr[6, [0, 1], [1, 0]], lower[6, 0], upper[6, 0] = -0.9, -INF, INF  # Invalid in a missing variable.
    corr[7, 5], corr[7, :, 5] = 0, 0  # A constant, inside its limits.
    logs, *gradient = boxes(lower, upper, corr)
    np.testing.assert_allclose(logs[:7], [-INF, -INF, 0, *[np.nan] * 4], atol=1e-12, equal_nan=True)
    kept = np.arange(SIZE) != 5
    assert abs(logs[7] - degenerate.one_factor(LOWER[kept], UPPER[kept], LOADINGS[kept]).log_p) < 0.02
    for part in gradient:
        assert not part[:3].any()
    assert np.isnan(gradient[1][3:7]).any(axis=1).all()


@pytest.mark.slow
def test_a_singular_matrix_gives_an_unbiased_mass():
    case = degenerate.polygon(np.full(SIZE, -1.5), 1 + 0.1 * np.arange(SIZE), np.linspace(0.2, 2.7, SIZE))
    for corr in case.corr, case.corr.round(6):
        masses = np.exp(boxes(case.lower, case.upper, corr)[0])
        assert abs(masses.mean() - np.exp(case.log_p)) < 4 * masses.std() / np.sqrt(ROWS) + 1e-3


def lkj_starts(generator):
    """NumPyro starts a chain uniformly within ±2 in the unconstrained space."""
    factor = CorrCholeskyTransform()(generator.uniform(-2, 2, (ROWS, SIZE * (SIZE - 1) // 2)))
    return np.asarray(factor @ factor.mT)


@pytest.mark.slow
@pytest.mark.parametrize("scale", [2, 50, 1e4, 1e10])
def test_float32_is_finite_where_a_chain_starts(scale):
    generator = np.random.default_rng(0)
    eta, y = scale * generator.normal(size=(ROWS, SIZE)), generator.choice([0, 1, np.nan], (ROWS, SIZE))
    for corr in lkj_starts(generator), np.ones((SIZE, SIZE)):
        logs, in_eta, in_corr = probit_rows(np.where(np.isnan(y), np.nan, eta), y, corr)
        assert all(np.isfinite(part).all() for part in (logs, in_eta, in_corr))
        assert not in_eta[np.isnan(y)].any()
        assert not in_corr[np.isnan(y)].any()


@pytest.mark.slow
def test_float32_is_finite_and_close_in_thin_and_far_boxes():
    generator = np.random.default_rng(0)
    lower = (generator.normal(size=(ROWS, SIZE)) * 10 ** generator.uniform(0, 2, (ROWS, 1))).astype("f")
    upper = np.maximum(
        lower + 10 ** generator.uniform(-7, 1, lower.shape).astype("f"), np.nextafter(lower, INF)
    )
    assert all(np.isfinite(part).all() for part in boxes(lower, upper, lkj_starts(generator), "f"))
    np.testing.assert_allclose(boxes(lower, upper, CORR, "f")[0], boxes(lower, upper, CORR)[0], rtol=5e-4)


@pytest.mark.slow
@pytest.mark.parametrize("least", [0.5, 0.9])
def test_estimates_from_rare_events_move_by_under_a_tenth_of_a_standard_error(least):
    """One step of Fisher's scoring in intercepts and loadings, from our scores less those of a quadrature."""
    generator, grid = np.random.default_rng(1), np.linspace(-8, 8, 321)
    loadings, intercepts = np.sqrt(np.linspace(least, 0.9, SIZE)), np.linspace(-2, -1.3, SIZE)
    corr = np.where(np.eye(SIZE), 1, np.outer(loadings, loadings))
    y = intercepts + generator.multivariate_normal(np.zeros(SIZE), corr, ROWS) > 0
    patterns, places = np.unique(y, axis=0, return_inverse=True)

    def logs(parameters):
        a, b = parameters.reshape(2, SIZE, 1)
        terms = special.log_ndtr(np.where(patterns, 1, -1)[..., None] * (a + b * grid) / np.sqrt(1 - b * b))
        return special.logsumexp(terms.sum(axis=1) - 0.5 * grid**2, axis=-1)[places]

    truth, steps = np.r_[intercepts, loadings], 1e-6 * np.eye(2 * SIZE)
    exact = np.column_stack([(logs(truth + step) - logs(truth - step)) / 2e-6 for step in steps])
    _, in_eta, in_corr = probit_rows(intercepts, y, corr)
    ours = np.column_stack([in_eta, ((in_corr + in_corr.mT) * (1 - np.eye(SIZE))) @ loadings])
    cov = np.linalg.inv(exact.T @ exact)
    assert (abs(cov @ (ours - exact).sum(axis=0)) < 0.1 * np.sqrt(np.diag(cov))).all()


@pytest.mark.slow
def test_a_row_depends_on_its_number_and_the_key_but_not_on_jit():
    signs = np.where(UPPER > 0.45, 1, -1)
    x, corr = np.tile(signs * UPPER, (20, 1)), CORR * np.outer(signs, signs)
    expected = probit_rows(UPPER, signs > 0, CORR)[0][:20]
    np.testing.assert_allclose(mvn.logcdf(x, cov=corr, **ghk()), expected, rtol=1e-5)
    np.testing.assert_allclose(mvn.cdf(x[0], cov=corr, **ghk()), np.exp(expected[0]), rtol=1e-4)
    by_old_key = mvn.logcdf(x.reshape(4, 5, SIZE), cov=corr, method="ghk", key=jax.random.PRNGKey(0))
    np.testing.assert_allclose(by_old_key.ravel(), expected, rtol=1e-5)
    assert len({*np.asarray(mvn.logcdf(x, cov=corr, **ghk(1))), *expected}) > 35


@pytest.mark.slow
def test_the_standard_error_is_the_spread_of_the_estimate():
    x = np.tile(UPPER, (15, 1))
    logs, errors = mvn.logcdf_with_error(x, cov=CORR, **ghk())
    np.testing.assert_allclose(logs, mvn.logcdf(x, cov=CORR, **ghk()), rtol=1e-5)
    np.testing.assert_allclose(errors.mean(), probit_rows(UPPER, 1, CORR)[0].std(), rtol=0.25)


@pytest.mark.slow
def test_more_points_and_tolerances_lower_the_error():
    x, corr = UPPER[:3], CORR[:3, :3]
    expected = degenerate.one_factor(x - INF, x, LOADINGS[:3]).log_p
    assert 0 < mvn.logcdf_with_error(x, cov=corr, **ghk())[1] < 5e-3
    assert abs(mvn.logcdf(x, cov=corr, points=512, **ghk()) - expected) < 3e-5
    assert abs(mvn.logcdf(x, cov=corr, releps=3e-5, **ghk()) - expected) < 3e-5


@pytest.mark.slow
def test_partly_observed_rows_and_the_copula():
    """With a ninth variable that is the factor itself, and is exact, the others are independent."""
    loadings, exact = np.r_[1, LOADINGS], np.arange(SIZE + 1) == 0
    corr, x = np.where(np.eye(SIZE + 1), 1, np.outer(loadings, loadings)), np.r_[0.4, UPPER]
    expected = special.log_ndtr((UPPER - 0.4 * LOADINGS) / np.sqrt(1 - LOADINGS**2)).sum()
    actual = mvn.censored_logpdf(x, cov=corr, exact=exact, **ghk())
    np.testing.assert_allclose(actual, expected + stats.norm.logpdf(0.4), rtol=1e-4)
    np.testing.assert_allclose(
        copula.joint_logpdf(special.ndtr(x), corr, exact=exact, **ghk()), expected, rtol=1e-4
    )

    sampled = mvn.logcdf(UPPER, cov=CORR, **ghk())
    np.testing.assert_allclose(mvn.censored_logpdf(UPPER, cov=CORR, exact=False, **ghk()), sampled, rtol=1e-5)
    of_copula = copula.joint_logpdf(UPPER, CORR, exact=False, scale="normal", **ghk())
    np.testing.assert_allclose(of_copula, sampled, rtol=1e-5)


def test_two_dimensions_stay_exact():
    value, error = mvn.logcdf_with_error([0, 0], cov=equicorrelated(2, 0.5), **ghk())
    np.testing.assert_allclose([value, error], [np.log(1 / 3), 0], rtol=1e-6)


@pytest.mark.parametrize(
    "function",
    [
        lambda **options: mvn.cdf([0, 0], **options),
        lambda **options: mvn.logcdf_with_error(UPPER, **options),
        lambda **options: mvn.censored_logpdf(UPPER, exact=False, **options),
        lambda **options: copula.joint_logpdf(0.5, CORR, **options),
        lambda **options: probit.multivariate_loglik(UPPER, 1, CORR, **options),
    ],
)
def test_bad_options_are_refused(function):
    with pytest.raises(TypeError, match="needs a key"):
        function(method="ghk")
    with pytest.raises(ValueError, match='None or "ghk"'):
        function(method="GHK")
    with pytest.raises(ValueError, match="points must be from"):
        function(points=8, **ghk())


def test_the_t_copula_and_a_batch_of_keys_are_refused():
    with pytest.raises(ValueError, match="Gaussian copula"):
        copula.joint_logpdf(0.5, CORR, df=4, **ghk())
    with pytest.raises(ValueError, match="Use vmap"):
        mvn.logcdf(UPPER, cov=CORR, method="ghk", key=jax.random.split(jax.random.key(0)))
