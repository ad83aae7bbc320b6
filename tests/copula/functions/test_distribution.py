import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import ndtr, ndtri

import jax_bvn
from jax_bvn import copula

SIZE = 64
FUNCTIONS = (
    copula.cdf,
    copula.logcdf,
    copula.pdf,
    copula.logpdf,
    copula.conditional_cdf,
    copula.conditional_ppf,
)
UNIT = st.floats(0, 1, allow_subnormal=False)
pytestmark = pytest.mark.usefixtures("x64")


def call(function, *arguments):
    """Call at one length, so that each function compiles once."""
    arrays = np.broadcast_arrays(*(np.atleast_1d(np.asarray(argument, float)) for argument in arguments))
    padded = (np.resize(array, SIZE) for array in arrays)
    return np.asarray(function(*padded))[..., : arrays[0].size].reshape(-1, *arrays[0].shape).squeeze(0)


GRADIENTS = {function: jax.jit(jax.vmap(jax.grad(function, (0, 1, 2)))) for function in FUNCTIONS}


def gradient(function, *arguments):
    return np.array([call(lambda *point, i=i: GRADIENTS[function](*point)[i], *arguments) for i in range(3)])


@pytest.mark.parametrize("rho", [-0.95, -0.3, 0.0, 0.6, 0.99])
def test_against_pyvinecopulib(rho):
    vine = pytest.importorskip("pyvinecopulib")
    peer = vine.Bicop(family=vine.BicopFamily.gaussian, parameters=np.array([[rho]]))
    points = np.asfortranarray(np.random.default_rng(0).uniform(0.001, 0.999, (SIZE, 2)))
    pairs = (
        (copula.cdf, peer.cdf),
        (copula.pdf, peer.pdf),
        (copula.conditional_cdf, peer.hfunc1),
        (copula.conditional_ppf, peer.hinv1),
    )
    for ours, theirs in pairs:
        np.testing.assert_allclose(call(ours, *points.T, rho), theirs(points), rtol=1e-9, atol=1e-14)
    tau = peer.parameters_to_tau(np.array([[rho]]))
    np.testing.assert_allclose([copula.rho_to_tau(rho), copula.tau_to_rho(tau)], [tau, rho], rtol=1e-14)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("u", "v", "rho"),
    [(1e-300, 1e-300, 0.99), (1e-300, 0.5, 0.3), (1e-300, 1e-200, -0.5), (1e-300, 1 - 1e-15, -0.2)],
)
def test_far_tails_against_mpmath(u, v, rho):
    with mpmath.workdps(40):
        x, y = (mpmath.findroot(lambda z, p=p: mpmath.log(mpmath.ncdf(z) / p), ndtri(p)) for p in (u, v))
        s = mpmath.sqrt(1 - mpmath.mpf(rho) ** 2)
        given_u = mpmath.ncdf(y, rho * x, s)
        density = mpmath.npdf(y, rho * x, s) / mpmath.npdf(y)
        peak = mpmath.npdf(x) * given_u
        steps = [x - 2.0**power for power in range(3, -9, -1)] + [x]
        joint = peak * mpmath.quad(lambda t: mpmath.npdf(t) * mpmath.ncdf(y, rho * t, s) / peak, steps)
        expected = joint, mpmath.log(joint), density, mpmath.log(density), given_u
        derivative = float(given_u / joint)
    for function, value in zip(FUNCTIONS, expected, strict=False):
        assert call(function, u, v, rho) == pytest.approx(float(value), rel=2e-12, abs=0), function.__name__
    assert gradient(copula.logcdf, u, v, rho)[0] == pytest.approx(derivative, rel=1e-11)


def test_values_on_the_edges():
    u, rho = np.array([0, 1e-300, 0.3, 1]), np.array([[-1], [-0.5], [0], [0.5], [1]])
    assert (call(copula.cdf, u, 1, rho) == u).all()
    assert (call(copula.cdf, 0, u, rho) == 0).all()
    assert (call(copula.logcdf, u, 0, rho) == -np.inf).all()
    np.testing.assert_allclose(call(copula.logcdf, 1, u[1:], rho) - np.log(u[1:]), 0, atol=1e-12)
    assert call(copula.cdf, 0.75, 0.5, [-1, 1]).tolist() == [0.25, 0.5]
    assert (call(copula.pdf, u[:, None], u, 0) == 1).all()
    assert call(
        copula.pdf, [0, 0, 0, 1, 0.3, 0.3], [0, 0.3, 1, 1, 0.3, 0.4], [0.5] * 4 + [1, 1]
    ).tolist() == [np.inf, 0, 0, np.inf, np.inf, 0]
    for function in (copula.conditional_cdf, copula.conditional_ppf):
        assert (call(function, u, 0, rho) == 0).all()
        assert (call(function, u, 1, rho) == 1).all()
    np.testing.assert_allclose(call(copula.conditional_cdf, 0, 0.3, rho.ravel()), [0, 0, 0.3, 1, 1])
    np.testing.assert_allclose(call(copula.conditional_ppf, 0, 0.3, rho.ravel()), [1, 1, 0.3, 0, 0])
    np.testing.assert_allclose(call(copula.conditional_ppf, 0.2, 0.7, [-1, 1]), [0.8, 0.2])
    assert call(copula.conditional_cdf, 0.2, [0.1, 0.2, 0.3], 1).tolist() == [0, 1, 1]


@pytest.mark.slow
@pytest.mark.parametrize("function", FUNCTIONS)
def test_gradients_match_differences_and_stay_finite_on_the_edges(function):
    point = np.random.default_rng(1).uniform([0.05, 0.05, -0.8], [0.95, 0.95, 0.8], (SIZE, 3)).T
    point[2, 0] = 0
    differences = [
        (call(function, *point + h) - call(function, *point - h)) / 2e-6 for h in 1e-6 * np.eye(3)[..., None]
    ]
    np.testing.assert_allclose(gradient(function, *point), differences, rtol=1e-6, atol=1e-8)
    assert np.isfinite(gradient(function, *np.ix_([0, 0.3, 1], [0, 0.3, 1], [-1, -0.5, 0, 0.5, 1]))).all()


@pytest.mark.parametrize("function", FUNCTIONS)
def test_invalid_arguments_give_nan(function):
    u, v, rho = (
        [-0.1, 0.5, np.nan, 0.5, 0, 1, 0.5],
        [0.5, 1.1, 1, 0.5, 0, 1, 0.5],
        [0, 0, 0, 1.5, np.nan, -2, 0.5],
    )
    assert np.isnan(call(function, u, v, rho)).tolist() == [True] * 6 + [False]


def test_the_derivative_of_the_cdf_holds_on_the_edge_and_to_second_order():
    np.testing.assert_allclose(gradient(copula.cdf, 0.3, 1, 0.5).ravel(), [1, 0, 0])
    np.testing.assert_allclose(gradient(copula.cdf, 0, 0.3, 0).ravel(), [0.3, 0, 0])
    mixed = jax.jit(jax.grad(jax.grad(copula.cdf), 1))(0.2, 0.7, 0.4)
    scores = ndtri([0.2, 0.7])
    assert mixed == pytest.approx(
        stats.multivariate_normal.pdf(scores, cov=[[1, 0.4], [0.4, 1]]) / stats.norm.pdf(scores).prod()
    )


@given(UNIT, UNIT, st.floats(-1, 1))
def test_the_cdf_is_symmetric_and_within_the_frechet_bounds(u, v, rho):
    value, swapped = call(copula.cdf, [u, v], [v, u], rho)
    assert max(u + v - 1, 0) - 1e-15 <= value <= min(u, v)
    assert swapped == pytest.approx(value, rel=1e-12)


@given(st.floats(1e-100, 0.999), st.floats(1e-100, 0.999), st.floats(0, 0.99))
def test_the_conditional_quantile_inverts_the_conditional_cdf(u, q, rho):
    v = call(copula.conditional_ppf, u, q, rho)
    assert call(copula.conditional_cdf, u, v, rho) == pytest.approx(q, rel=1e-9, abs=0)


@pytest.mark.slow
def test_float32_under_strict_rules():
    u, v, rho = np.float32([1e-30, 0.2, 0.9, 1]), np.float32([1e-20, 0.6, 0.99, 0.5]), np.float32(0.5)
    expected = [call(function, u, v, rho) for function in FUNCTIONS]
    with jax.enable_x64(False), jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        for function, values in zip(FUNCTIONS, expected, strict=True):
            actual, derivative = jax.jit(jax.vmap(jax.value_and_grad(function, 2), (0, 0, None)))(u, v, rho)
            assert actual.dtype == derivative.dtype == np.float32
            assert np.isfinite(derivative).all()
            np.testing.assert_allclose(actual, values, rtol=1e-4, atol=1e-37, err_msg=function.__name__)


def test_a_probability_beyond_float32_is_not_silently_rounded_to_an_edge():
    with jax.enable_x64(False):
        values = copula.logcdf(1e-300, [0.5, 1 - 1e-12], 0.0), copula.implied_rho(-15, -15, ndtr(-15) ** 2)
        with pytest.warns(RuntimeWarning, match="enable_x64"):
            jax.make_jaxpr(lambda rho: copula.logpdf(1e-300, 0.5, rho))(0.5)
    assert values[0].dtype == np.float32
    np.testing.assert_allclose([*values[0], values[1]], [np.log(0.5e-300), np.log(1e-300), 0], atol=1e-7)


def test_cell_masses_and_their_gradient():
    cuts = np.array([0, 1e-300, 0.2, 0.9, 1])
    cells = cuts[:-1, None], cuts[1:, None], cuts[:-1], cuts[1:]
    logs, derivatives = jax.jit(
        lambda rho: jax.jvp(lambda r: copula.log_cell_mass(*cells, r), (rho,), (1.0,))
    )(0.5)
    np.testing.assert_allclose(np.exp(logs).sum(axis=1), np.diff(cuts), rtol=1e-11)
    x = ndtri([0.2, 0.9])
    peer = stats.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]])
    assert np.exp(logs[2, 2]) == pytest.approx(peer.cdf([x[1]] * 2, lower_limit=[x[0]] * 2))
    assert derivatives[3, 3] == pytest.approx(peer.pdf([x[1]] * 2) / np.exp(logs[3, 3]))
    assert np.isfinite(derivatives).all()


def test_samples_have_uniform_margins_and_the_stated_concordance():
    rho = np.array([-1, -0.6, 0.3, 1, 2])
    u, v = map(np.asarray, copula.sample(jax.random.key(0), rho, (20_000, 5)))
    for column in (1, 2):
        assert stats.kstest(v[:, column], "uniform").pvalue > 1e-3
        assert stats.kendalltau(u[:, column], v[:, column])[0] == pytest.approx(
            float(copula.rho_to_tau(rho[column])), abs=0.015
        )
        assert stats.spearmanr(u[:, column], v[:, column])[0] == pytest.approx(
            float(copula.rho_to_spearman(rho[column])), abs=0.02
        )
    np.testing.assert_allclose([u[:, 0], u[:, 3]], [1 - v[:, 0], v[:, 3]], atol=1e-15)
    assert np.isnan(v[:, 4]).all()
    with pytest.raises(ValueError, match="shape"):
        copula.sample(jax.random.key(0), rho, (1,))


def test_samples_are_differentiable_in_rho():
    def spearman(rho):
        u, v = jax.vmap(copula.sample, (0, None))(jax.random.split(jax.random.key(1), 50_000), rho)
        return 12 * jnp.mean((u - 0.5) * (v - 0.5))

    derivative = jax.jit(jax.grad(spearman))(np.float32(0.5))
    assert derivative.dtype == np.float32
    assert derivative == pytest.approx(6 / np.pi / np.sqrt(4 - 0.25), rel=0.02)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_conversions_invert_each_other_and_keep_the_ends(dtype):
    rho = np.array([-1, -0.4, 0, 0.9, 1, 1.01], dtype)
    for there, back in (
        (copula.rho_to_tau, copula.tau_to_rho),
        (copula.rho_to_spearman, copula.spearman_to_rho),
    ):
        returned = back(there(rho))
        assert (returned[0], returned[4], returned.dtype) == (-1, 1, dtype)
        np.testing.assert_allclose(returned, [*rho[:5], np.nan], rtol=4 * np.finfo(dtype).eps, equal_nan=True)
    assert jax.grad(copula.spearman_to_rho)(dtype(1)) == pytest.approx(np.pi / np.sqrt(12))


def test_implied_rho_against_closed_forms():
    rho = np.linspace(-0.999, 0.999, SIZE)
    np.testing.assert_allclose(
        call(copula.implied_rho, 0, 0, 0.25 + np.arcsin(rho) / (2 * np.pi)), rho, atol=1e-14
    )
    x = np.array([-15, -3, 2])
    np.testing.assert_allclose(call(copula.implied_rho, x, -15, ndtr(x) * ndtr(-15)), 0, atol=1e-12)
    # Two tail values of Φ₂, known to six figures.
    actual = call(
        copula.implied_rho, [-20 / np.sqrt(2), -2], [-20 / np.sqrt(2), -2], [7.08202e-120, 3.73865e-21]
    )
    np.testing.assert_allclose(actual, [-0.25, -0.9], atol=1e-8)


def test_implied_rho_on_and_beyond_the_frechet_bounds():
    upper, lower = ndtr(0.5), ndtr(0.5) - ndtr(-1)
    actual = call(copula.implied_rho, 0.5, 1, [lower - 1e-9, lower, upper, upper + 1e-9, -1, np.nan])
    np.testing.assert_allclose(actual, [np.nan, -1, 1, np.nan, np.nan, np.nan], atol=0.01, equal_nan=True)
    np.testing.assert_array_equal(
        call(copula.implied_rho, [-1, -1, np.inf, np.nan], 0, [0, -1e-300, 0.5, 0.1]),
        [-1, np.nan, np.nan, np.nan],
    )


def test_implied_rho_accepts_whatever_the_cdf_returns():
    generator = np.random.default_rng(0)
    for _ in range(100):
        x, y = generator.uniform(-6, 6, (2, SIZE))
        p = call(jax_bvn.cdf, x, y, generator.choice([-1, -0.99, 0.99, 1], SIZE))
        assert not np.isnan(call(copula.implied_rho, x, y, p)).any()


@given(st.floats(-25, 6), st.floats(-25, 6), st.floats(-150, -1e-6))
def test_implied_rho_reproduces_any_feasible_probability(x, y, exponent):
    upper = ndtr(min(x, y))
    lower = call(jax_bvn.cdf, x, y, -1).item()
    p = lower + (upper - lower) * 10**exponent
    rho = call(copula.implied_rho, x, y, p)
    # One rounding of rho either way must bracket p.
    below, above = call(jax_bvn.cdf, x, y, np.clip(rho + np.array([-1e-15, 1e-15]), -1, 1))
    assert below * (1 - 1e-11) <= p <= above * (1 + 1e-11)


@pytest.mark.slow
def test_derivatives_of_implied_rho():
    """At x = y = 0, rho = sin(2π(p - 1/4)), and ∂Φ₂/∂x = φ(0)/2."""
    angle = 2 * np.pi * (0.3 - 0.25)
    first, second = jax.jit(
        lambda p: jax.jvp(lambda q: jax.grad(copula.implied_rho, (0, 2))(0.0, 0.0, q), (p,), (1.0,))
    )(0.3)
    rate = 2 * np.pi * np.cos(angle)
    np.testing.assert_allclose(
        [*first, second[1]], [-rate * stats.norm.pdf(0) / 2, rate, -4 * np.pi**2 * np.sin(angle)]
    )


def test_implied_rho_in_float32_under_vmap():
    with jax.enable_x64(False), jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        actual = jax.vmap(copula.implied_rho, (0, 0, 0))(
            *np.float32([[0, -2, 0], [0, -2, 0], [1 / 3, 3.73865e-21, 0.6]])
        )
    assert actual.dtype == np.float32
    np.testing.assert_allclose(actual, [0.5, -0.9, np.nan], atol=1e-6, equal_nan=True)
