import jax
import jax.numpy as jnp
import numpy as np
import pytest
import pyvinecopulib as vine
from scipy import integrate, stats

from jax_bvn import copula
from tests.copula.student import scipys_conditional, scipys_logpdf
from tests.student.support import assert_logs_close, differences, in_one_batch

INF, NAN = np.inf, np.nan
U, V, RHO, DF = POINTS = np.array(
    [
        [0.8, 0.9, 0.5, 5.3],
        [1e-8, 0.3, -0.7, 2.5],
        [0.5, 0.5, 0.1, 0.6],
        [0.02, 0.999, 0.95, 40],
        [0.3, 0.7, -0.4, 1],
    ]
).T
# Every pair of edge and interior values, at each kind of correlation.
EDGES = np.array(np.meshgrid([0, 0.3, 0.5, 1], [0, 0.3, 0.5, 1], [-1, -0.5, 0, 0.5, 1])).reshape(3, -1)
CORR = np.array([[1, 0.5, -0.3], [0.5, 1, 0.2], [-0.3, 0.2, 1]])


def with_df(name):
    return lambda *arguments: getattr(copula, name)(*arguments[:-1], df=arguments[-1])


cdf, logpdf, conditional_cdf, conditional_ppf = (
    in_one_batch(with_df(name)) for name in ("cdf", "logpdf", "conditional_cdf", "conditional_ppf")
)


def scipys_cell(u_lower, u, v_lower, v, rho, df):
    def between(given):
        return scipys_conditional(given, v, rho, df) - scipys_conditional(given, v_lower, rho, df)

    return integrate.quad(between, u_lower, u, epsabs=0, epsrel=1e-11)[0]


@pytest.mark.slow
def test_the_distribution_function():
    actual = cdf(*POINTS)
    assert actual[0] == pytest.approx(0.7550103390064954, rel=1e-14)
    np.testing.assert_allclose(
        actual, [scipys_cell(0, u, 1e-100, v, rho, df) for u, v, rho, df in POINTS.T], rtol=1e-9
    )
    u, v, rho = EDGES
    is_bound = (np.minimum(u, v) == 0) | (np.maximum(u, v) == 1) | (abs(rho) == 1)
    bound = np.where(rho == -1, np.maximum(u + v - 1, 0), np.minimum(u, v))
    np.testing.assert_allclose(cdf(*EDGES, 3)[is_bound], bound[is_bound], rtol=3e-16)
    assert np.isnan(cdf([-0.1, 0.5, 1, 0], [0.5, NAN, 0.5, 0.5], [0, 0, 1.1, 0], [3, 3, 3, 0])).all()


@pytest.mark.slow
def test_quantiles_that_overflow_leave_the_tail_dependence():
    df, rho = np.array([0.001, 0.1, 0.5, 4]), 0.3
    dependence = 2 * stats.t.cdf(-np.sqrt((df + 1) * (1 - rho) / (1 + rho)), df + 1)
    np.testing.assert_allclose(cdf(1e-300, 1e-300, rho, df) / 1e-300, dependence, rtol=1e-12)
    at_edge = stats.t.cdf(rho * np.sqrt((df + 1) / (1 - rho**2)), df + 1)
    np.testing.assert_allclose(cdf(1e-300, 0.9, rho, df) / 1e-300, at_edge, rtol=1e-12)


def test_the_density():
    expected = [scipys_logpdf([u, v], [[1, rho], [rho, 1]], df) for u, v, rho, df in POINTS.T]
    assert_logs_close(logpdf(*POINTS), expected, 1e-12)
    peer = vine.Bicop(family=vine.BicopFamily.student, parameters=np.array([[0.5], [5.3]]))
    assert np.exp(logpdf(*POINTS)[0]) == pytest.approx(peer.pdf(np.array([[0.8, 0.9]]))[0], rel=1e-10)
    actual = logpdf(
        [0, 0, 1, 0.3, 0.3, 0], [0.3, 1, 1, 0.3, 0.4, 0], [0, 0.5, 0, 1, 1, 0], [3, 3, 3, 3, 3, -1]
    )
    np.testing.assert_array_equal(actual, [-INF, INF, INF, INF, -INF, NAN])
    # In the corner the density is homogeneous of degree -1.
    assert_logs_close(
        np.diff(logpdf([1e-10, 1e-300], [1.01e-10, 1.01e-300], 0.5, 0.01)), np.log(1e290), 1e-13
    )


@pytest.mark.slow
def test_the_conditionals():
    q = scipys_conditional(*POINTS)
    np.testing.assert_allclose(conditional_cdf(*POINTS), q, rtol=1e-11)
    rows = q < 0.999
    np.testing.assert_allclose(conditional_ppf(U, q, RHO, DF)[rows], V[rows], rtol=1e-9)
    at_edge = stats.t.cdf(0.5 * np.sqrt(4 / 0.75), 4)
    np.testing.assert_allclose(
        conditional_cdf([0, 1, 0, 0], [0.3, 0.3, 0, 1], 0.5, 3), [at_edge, 1 - at_edge, 0, 1]
    )
    np.testing.assert_array_equal(conditional_ppf(0, [at_edge - 0.01, at_edge + 0.01], 0.5, 3), [0, 1])
    u, q, rho = np.array([[1e-200, 1e-200, 0.9, 1e-4], [0.3, 0.5, 1e-30, 0.5], [0.5, 0.8, -0.2, 1e-3]])
    np.testing.assert_allclose(conditional_cdf(u, conditional_ppf(u, q, rho, 0.02), rho, 0.02), q, rtol=1e-9)
    assert conditional_ppf(1e-200, 0.5, 0, 0.02) == 0.5


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cdf", "logpdf", "conditional_cdf", "conditional_ppf"])
def test_infinite_df_is_the_gaussian_copula_even_on_the_edges(x64, name):
    np.testing.assert_allclose(
        globals()[name](*EDGES, INF), getattr(copula, name)(*EDGES), rtol=1e-14, atol=2e-15
    )


@pytest.mark.slow
def test_the_derivatives_of_the_log():
    log_and_derivatives = in_one_batch(jax.value_and_grad(with_df("logcdf"), range(4)))
    value, derivatives = log_and_derivatives(*POINTS)
    np.testing.assert_allclose(derivatives[0] * np.exp(value), scipys_conditional(*POINTS), rtol=1e-11)
    for k, derivative in enumerate(derivatives):
        expected = differences(lambda *point: np.log(cdf(*point)), POINTS, k)
        np.testing.assert_allclose(derivative, expected, rtol=1e-6, atol=1e-9)
    assert np.isfinite(log_and_derivatives(*EDGES, 3)[1]).all()
    at_edge = stats.t.cdf(-0.5 * np.sqrt(4 / 0.75), 4)
    np.testing.assert_allclose(
        np.ravel(log_and_derivatives(1, 0.3, 0.5, 3)[1]) * 0.3, [at_edge, 1, 0, 0], atol=1e-14
    )


@pytest.mark.slow
def test_draws_follow_the_copula():
    df = np.array([[0.02], [4], [INF]], "float32")
    u = np.array(copula.joint_sample(jax.random.key(0), CORR, (3, 40_000), df=df), float)
    assert stats.kstest(u, "uniform", axis=1).pvalue.min() > 1e-3
    proportions, expected = (
        ((u[..., 0] < 0.1) & (u[..., 2] < 0.2)).mean(axis=1),
        cdf(0.1, 0.2, -0.3, df[:, 0]),
    )
    assert (abs(proportions - expected) < 4 * np.sqrt(expected / 40_000)).all()
    np.testing.assert_allclose(u[2], copula.joint_sample(jax.random.key(0), CORR, (3, 40_000))[2], atol=2e-6)


@pytest.mark.slow
def test_rows_with_exact_censored_and_missing_variables(x64):
    df, u = 3.5, np.array([[0.2, 0.9, 0.01]] * 3)
    exact = np.array([[1, 1, 1], [1, 1, 0], [1, 1, 0]], bool)
    lower, u[2, 2] = np.array([[NAN, 7, 0], [0, 0, 0.001], [0, 0, 0]]), 1
    cell = integrate.quad(
        lambda w: np.exp(scipys_logpdf([0.2, 0.9, w], CORR, df)), 0.001, 0.01, epsrel=1e-12
    )[0]
    expected = scipys_logpdf(u[0], CORR, df), np.log(cell), scipys_logpdf(u[2, :2], CORR[:2, :2], df)
    assert_logs_close(copula.joint_logpdf(u, CORR, lower, exact=exact, df=df), expected, 1e-11)


def test_a_df_for_each_variable_is_refused():
    with pytest.raises(ValueError, match="share one df"):
        copula.joint_logpdf(np.full((5, 3), 0.5), CORR, df=[3, 4, 5])


@pytest.mark.sweep
def test_rows_of_two_variables_match_the_pairs_functions(x64):
    def pair(exact):
        def of_row(u, v, rho, df):
            corr = jnp.array([[1, rho], [rho, 1]])
            return copula.joint_logpdf(jnp.stack([u, v]), corr, jnp.zeros(2), exact=exact, df=df)

        return in_one_batch(jax.value_and_grad(of_row, range(4)))

    inner = EDGES[:, abs(EDGES[2]) < 1]
    far = np.array([[1e-300, 2e-300, 0.5, 0.05], [1e-40, 0.6, -0.2, 0.3]]).T
    rows = np.hstack([POINTS, far, *([*inner, np.full(48, df)] for df in (3, INF))])
    of_exact, of_mixed = pair([True, True]), pair([True, False])
    assert_logs_close(of_exact(*rows)[0], logpdf(*rows), 1e-11)
    np.testing.assert_allclose(np.exp(of_mixed(*rows)[0]), conditional_cdf(*rows), rtol=1e-11, atol=1e-15)
    for function in (of_exact, of_mixed):
        assert np.isfinite(function(*rows[:, 7:])[1]).all()
        for k, derivative in enumerate(function(*POINTS)[1]):
            np.testing.assert_allclose(
                derivative,
                differences(lambda *point, f=function: f(*point)[0], POINTS, k, 1e-7),
                rtol=1e-5,
                atol=1e-7,
            )


@pytest.mark.sweep
def test_cells_in_two_and_three_dimensions(x64):
    cells = np.array(
        [[0.1, 0.3, 0.5, 0.9, 0.4, 3], [0.2, 0.2001, 0.01, 0.02, -0.8, 0.7], [0, 1e-9, 1e-12, 0.5, 0.5, 6]]
    ).T
    log_cell_mass = in_one_batch(with_df("log_cell_mass"))
    assert_logs_close(log_cell_mass(*cells), np.log([scipys_cell(*cell) for cell in cells.T]), 1e-9)
    parts = log_cell_mass([0, 1e-200, 0], [1e-200, 3e-200, 3e-200], 0, 2e-200, 0.3, 0.05)
    assert_logs_close([np.logaddexp(*parts[:2]), parts[2]], np.log(cdf(3e-200, 2e-200, 0.3, 0.05)[0]), 1e-13)
    expected = stats.multivariate_t.cdf(
        stats.t.ppf([0.3, 0.6, 0.8], 4), shape=CORR, df=4, maxpts=10**6, random_state=0
    )
    assert np.exp(copula.joint_logpdf([0.3, 0.6, 0.8], CORR, 0, df=4)) == pytest.approx(expected, rel=2e-4)


@pytest.mark.sweep
@pytest.mark.parametrize("name", ["cdf", "pdf", "conditional_cdf", "conditional_ppf", "sample"])
def test_first_and_second_derivatives_against_differences(name):
    def draw(u, v, rho, df):
        return jnp.dot(jnp.stack(copula.sample(jax.random.key(0), rho, df=df)), jnp.stack([u, v]))

    function = draw if name == "sample" else with_df(name)
    both = in_one_batch(jax.value_and_grad(function, range(4)))
    hessian = in_one_batch(jax.hessian(function, range(4)))(*POINTS)
    for k, derivative in enumerate(both(*POINTS)[1]):
        scale = 1e-8 / POINTS[k]
        for actual, part in ((derivative, 0), (hessian[k], 1)):
            expected = differences(lambda *point, part=part: both(*point)[part], POINTS, k, 1e-7)
            assert (
                abs(actual - expected)
                <= 1e-5 * abs(expected) + abs(scale) * (1 + abs(np.array(both(*POINTS)[part])))
            ).all()
    for df in (3, INF):
        assert np.isfinite(both(*EDGES, df)[1]).all()
