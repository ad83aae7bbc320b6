import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.sharding import AxisType
from jax.sharding import PartitionSpec as P
from scipy import stats

from jax_bvn import skew_normal
from tests.bivariate.test_transforms import COLLECTIVE
from tests.reference import skew_normal as reference

pytestmark = pytest.mark.usefixtures("x64")
INF, NAN = np.inf, np.nan
NAMES = "pdf", "logpdf", "cdf", "logcdf", "sf", "logsf", "ppf", "isf"


def on_rows(function, *arguments):
    """Call on one length, so that the tests share a compilation."""
    columns = np.broadcast_arrays(*(np.array(argument, float, ndmin=1) for argument in arguments))
    return np.array(function(*(np.resize(column, 64) for column in columns)))[..., : len(columns[0])]


def test_logs_match_the_reference():
    x, a, expected = np.loadtxt(reference.TABLE, delimiter=",", unpack=True)
    actual = skew_normal.logcdf(x, a)
    np.testing.assert_array_less(abs(actual - expected), 3e-15 * np.maximum(1, abs(expected)))
    np.testing.assert_allclose(actual, expected, rtol=5e-13, atol=1e-300)  # Close to 1 as well.


@pytest.mark.slow
def test_float32():
    table = np.loadtxt(reference.TABLE, delimiter=",")
    x, a, expected = table[abs(table[:, 1]) < 1e30].T.astype("float32")
    actual = skew_normal.logsf(-x, -a)
    assert actual.dtype == "float32"
    np.testing.assert_allclose(actual, expected, rtol=1e-6, atol=1e-6)


def test_known_values():
    np.testing.assert_allclose(
        on_rows(skew_normal.cdf, [-6, -2], [2, 5]), [7.11807919069e-43, 1.55326826787106e-26], rtol=1e-12
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_location_and_scale_are_scipys(name):
    x, a = np.linspace(0.05, 0.95, 5)[:, None], np.array([-2, 0, 0.5, 3])
    arguments = jax.device_put((x, a, x[1], a[3]))
    with (
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
        jax.transfer_guard("disallow"),
    ):
        actual = getattr(skew_normal, name)(*arguments)
    expected = getattr(stats.skewnorm, name)(*map(np.array, arguments))
    np.testing.assert_allclose(actual, expected, rtol=7e-15, atol=7e-15)


def test_shapes_with_closed_forms():
    x = np.array([-INF, -1e300, -50, -1, -1e-300, 0, 1e-300, 0.5, 9, 1e300, INF])
    np.testing.assert_allclose(on_rows(skew_normal.logcdf, x, 0), stats.norm.logcdf(x), rtol=1e-14)
    np.testing.assert_allclose(
        on_rows(skew_normal.logcdf, x[:8], 1), 2 * stats.norm.logcdf(x[:8]), rtol=1e-14
    )
    np.testing.assert_allclose(on_rows(skew_normal.cdf, x, INF), stats.halfnorm.cdf(x), rtol=1e-15)
    np.testing.assert_allclose(on_rows(skew_normal.cdf, -x, -INF), stats.halfnorm.sf(x), rtol=1e-14)
    assert (on_rows(skew_normal.logcdf, x[:6], INF) == -INF).all()


@given(st.floats(-300, -0.01), st.floats(-1e12, 1e12) | st.floats(-5, 5) | st.sampled_from([-INF, INF]))
def test_the_quantile_inverts_the_cdf(exponent, a):
    log_p = on_rows(skew_normal.logcdf, on_rows(skew_normal.ppf, 10**exponent, a), a)
    np.testing.assert_allclose(log_p, np.log(10**exponent), rtol=3e-15, atol=3e-15)


def test_nan_stays_in_its_element():
    actual = on_rows(skew_normal.logcdf, [NAN, NAN, 0, -INF, INF, 0], [0, INF, NAN, NAN, NAN, 0])
    np.testing.assert_allclose(actual, [NAN] * 5 + [np.log(0.5)], equal_nan=True)


def test_the_ends_of_the_quantile():
    actual = on_rows(skew_normal.ppf, [0, 1, -0.1, 1.1, NAN, 0], [2, 2, 2, 2, 2, NAN])
    np.testing.assert_array_equal(actual, [-INF, INF, NAN, NAN, NAN, NAN])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["pdf", "logpdf", "cdf", "logcdf", "ppf"])
def test_values_and_gradients_at_the_edges(name):
    firsts = [0, 1e-300, 0.5, 1] if name == "ppf" else [-INF, -1e300, -40, 0, 1e-300, 2, 1e300, INF]
    x, a = (grid.ravel() for grid in np.meshgrid(firsts, [-INF, -1e300, 0, 2, 1e300, INF]))
    good = np.column_stack([x, a, 0 * np.ones_like(x), np.ones_like(x)])
    bad = [[NAN, 1, 0, 1], [0.5, NAN, 0, 1], [0.5, 1, NAN, 1], [0.5, 1, 0, 0], [0.5, 1, 0, -1]]
    function = jax.jit(jax.vmap(jax.value_and_grad(lambda row: getattr(skew_normal, name)(*row))))
    values, derivatives = map(np.array, function(np.vstack([good, bad])))
    assert np.isnan(values).tolist() == [False] * len(good) + [True] * len(bad)
    assert np.isfinite(derivatives[: len(good)]).all()
    assert np.isnan(derivatives[len(good) :]).any(axis=1).all()
    assert (derivatives[np.isinf(values), :2] == 0).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["pdf", "logpdf", "cdf", "logcdf", "ppf"])
def test_two_orders_of_derivatives_match_the_reference(name):
    def ppf(p, a):
        return mp.findroot(
            lambda x: reference.logcdf(x, a) - mp.log(p), stats.skewnorm.ppf(float(p), float(a)), tol=1e-44
        )

    exact = {
        "pdf": reference.pdf,
        "logpdf": lambda x, a: mp.log(reference.pdf(x, a)),
        "cdf": lambda x, a: mp.exp(reference.logcdf(x, a)),
        "logcdf": reference.logcdf,
        "ppf": ppf,
    }[name]
    points = (
        [(0.1, 2.0), (0.8, -1.0)]
        if name == "ppf"
        else [(0.0, 0.0), (0.4, 3.0), (-0.3, -2.0), (2.0, -1.0), (-6.0, 4.0)]
    )
    direction = np.array([0.3, -0.7])

    def along(t):  # In a `scan`, which can lose derivative rules.
        return jax.lax.map(
            lambda point: getattr(skew_normal, name)(*(point + t * direction)), np.array(points)
        )

    actual = jax.jit(lambda t: jax.jvp(jax.jacrev(along), (t,), (1.0,)))(0.0)
    with mp.workdps(32):
        step = mp.mpf(1e-8)
        below, at, above = np.array(
            [[exact(*(point + t * direction)) for point in points] for t in (-step, 0 * step, step)]
        )
        expected = np.array([(above - below) / (2 * step), (above - 2 * at + below) / step**2], float)
    np.testing.assert_allclose(actual[0], expected[0], rtol=1e-11)
    np.testing.assert_allclose(
        actual[1] / at.astype(float), expected[1] / at.astype(float), rtol=1e-9, atol=1e-12
    )


def test_samples_follow_scipys_law_and_have_the_derivative_of_its_mean():
    a = np.array([-INF, 0, 3.0])
    draws, derivatives = jax.jvp(
        lambda a: skew_normal.sample(jax.random.key(0), a, (20000, 3)), (a,), (np.ones(3),)
    )
    laws = stats.truncnorm(-INF, 0), stats.norm(), stats.skewnorm(3)
    assert min(stats.kstest(column, law.cdf).pvalue for column, law in zip(draws.T, laws, strict=True)) > 0.01
    np.testing.assert_allclose(derivatives.mean(axis=0), np.sqrt(2 / np.pi) * (1 + a * a) ** -1.5, atol=0.01)
    with pytest.raises(ValueError, match="does not fit in shape"):
        skew_normal.sample(jax.random.key(0), a, 1)


@pytest.mark.slow
def test_sharding_and_export():
    def value_and_derivative(p):
        value, pull_back = jax.vjp(lambda p: skew_normal.logsf(skew_normal.isf(p, 2.0), 2.0), p)
        return value, *pull_back(p)

    p = np.linspace(0.1, 0.9, 8, dtype="float32")
    with jax.set_mesh(jax.make_mesh((2,), ("rows",), axis_types=(AxisType.Explicit,))):
        sharded = jax.device_put(p, P("rows"))
        compiled = jax.jit(value_and_derivative).lower(sharded).compile()
        np.testing.assert_allclose(np.array(compiled(sharded)), [np.log(p), p / p], atol=2e-6)
        assert jax.eval_shape(jax.shard_map(value_and_derivative, out_specs=P("rows")), sharded)[0].shape == (
            8,
        )
    assert not COLLECTIVE.search(compiled.as_text())
    rows = jax.ShapeDtypeStruct(jax.export.symbolic_shape("n"), jnp.float32)
    exported = jax.export.export(jax.jit(value_and_derivative), platforms=["cpu", "cuda", "tpu"])(rows)
    assert "custom_call @" not in exported.mlir_module().replace("custom_call @shape_assertion", "")
