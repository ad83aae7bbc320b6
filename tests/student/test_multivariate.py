"""`multivariate_t`: its arguments, its density, and the lattice from three dimensions on."""

import re
from functools import partial

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.sharding import AxisType
from jax.sharding import PartitionSpec as P
from scipy import stats

from jax_bvn import multivariate_t as mvt
from tests.multivariate.support import equicorrelated, scaled_error
from tests.reference import degenerate
from tests.reference import multivariate_t as reference

ROWS, INF = 20, np.inf
LOADINGS = np.array([0.8, -0.5, 0.6])
CORR = np.where(np.eye(3), 1, np.outer(LOADINGS, LOADINGS))
LOWER, UPPER = np.array([-INF, -1, -2]), np.array([0.3, 1.5, -0.5])


def logcdf(lower, upper, corr, df):
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        return mvt.logcdf(upper, shape=corr, df=df, lower_limit=lower)


with_derivatives = jax.jit(jax.vmap(jax.value_and_grad(logcdf, (0, 1, 2, 3))))


def on_rows(function, *arguments):
    """Call it on up to ROWS boxes in three dimensions, so that the tests share a compilation."""
    shapes = (3,), (3,), (3, 3), ()
    pairs = [(np.asarray(part, float), shape) for part, shape in zip(arguments, shapes, strict=True)]
    count = max(part.size // np.prod(shape, dtype=int) for part, shape in pairs)
    padded = [np.resize(part, (ROWS, *shape)) for part, shape in pairs]
    return jax.tree.map(lambda result: np.array(result)[:count], function(*padded))


def assert_close(case, values, derivatives=None, limit=1e-3):
    """Close to 1 the log is P - 1, which is held to ten times the limit."""
    errors = abs(values - case.log_p) / np.minimum(1, 10 * abs(case.log_p))
    assert errors.max() < limit, [part[np.argmax(errors)] for part in case]
    if derivatives is not None:
        assert scaled_error(derivatives, case.derivative).max() < 3 * limit


@pytest.mark.slow
@pytest.mark.parametrize("kind", reference.KINDS)
def test_three_dimensions(x64, kind):
    case = reference.draw(3, kind, 2)
    assert_close(case, on_rows(logcdf, *case[:4]), limit=2e-4)


@pytest.mark.slow
@settings(max_examples=20)
@given(st.floats(-1, 14), st.tuples(*[st.floats(-0.9, 0.9)] * 3))
def test_an_orthant_at_the_centre_has_the_normals_mass(power, loadings):
    corr = np.where(np.eye(3), 1, np.outer(loadings, loadings))
    with jax.enable_x64():
        actual = on_rows(logcdf, -INF, 0, corr, 10**power)
    expected = 1 / 8 + np.arcsin(corr[np.triu_indices(3, 1)]).sum() / (4 * np.pi)
    np.testing.assert_allclose(actual, np.log(expected), atol=3e-5)


@pytest.mark.slow
def test_many_degrees_of_freedom_give_the_normal(x64):
    for upper in UPPER, UPPER - [20, 0, 0]:
        actual = on_rows(logcdf, LOWER, upper, CORR, [1e12, 1e300, INF])
        np.testing.assert_allclose(actual, degenerate.one_factor(LOWER, upper, LOADINGS).log_p, atol=1e-5)


@pytest.mark.slow
def test_one_variable_that_matters(x64):
    """The others have no limits, or repeat it."""
    x, df = np.array([-1e200, -1e30, -1e4, 0.7, 1e6, 1e150]), np.array([1, 0.1, 1e12, 0.1, 3, 1])
    expected = np.r_[np.log(1e-200 / np.pi), stats.t.logcdf(x[1], 0.1), 0, stats.t.logcdf(0.7, 0.1), 0, 0]
    # Far out the mass is the density over its rate of decay.
    expected[2] = stats.norm.logpdf(0) - 5e11 * np.log1p(1e-4) - 0.5 * np.log1p(1e-4) - np.log(1e4 / 1.0001)
    expected[4:] = -stats.t.sf(1e6, 3), -1e-150 / np.pi
    for others, corr in (
        (np.full((6, 2), INF), CORR),
        (x[:, None] + abs(x[:, None]) * [1, 2], np.ones((3, 3))),
    ):
        actual = on_rows(logcdf, -INF, np.c_[x, others], corr, df)
        np.testing.assert_array_less(abs(actual - expected), 1e-4 * np.minimum(1, abs(expected)))


@pytest.mark.slow
def test_a_box_that_is_one_float_wide(x64):
    upper, df = np.nextafter(UPPER, INF), np.array([0.1, 3, 1e4])
    densities = [stats.multivariate_t.logpdf(UPPER, shape=CORR, df=nu) for nu in df]
    actual = on_rows(logcdf, UPPER, upper, CORR, df)
    np.testing.assert_allclose(actual - np.log(upper - UPPER).sum(), densities, atol=1e-5)


@pytest.mark.slow
def test_edges(x64):
    line = np.outer([1, -1, 1], [1, -1, 1])
    rows = [
        (-INF, INF, CORR, 3, 0),
        (-INF, [1, -INF, 1], CORR, 3, -INF),
        (LOWER, [1, -1, 1], CORR, 3, -INF),
        (-INF, [1, -1e140, 1], CORR, INF, -INF),
        *((-INF, [-1, 0.5, 2], line, df, -INF) for df in (0.1, 3, INF)),
        (-INF, [1, np.nan, 1], CORR, 3, np.nan),
        (-INF, 1, equicorrelated(3, -0.6), 3, np.nan),
        *((-INF, upper, CORR, df, np.nan) for df in (0, -1, -INF, np.nan) for upper in (1, -INF)),
    ]
    lower, upper, corr, df, expected = zip(*rows, strict=True)
    limits = ([np.broadcast_to(end, 3) for end in ends] for ends in (lower, upper))
    np.testing.assert_array_equal(on_rows(logcdf, *limits, corr, df), expected)


@pytest.mark.slow
def test_one_and_two_dimensions_are_standardised(x64):
    x, df = np.array([[-1e140], [0.5], [7]]), np.array([0.5, 3, INF])
    expected = stats.t.logcdf((x[:, 0] - 1) / 2, df)
    np.testing.assert_allclose(mvt.logcdf(x, [1], 4, df), expected, rtol=1e-11)
    # A singular matrix whose correlation rounds to over 1.
    shape = np.outer([0.1, 0.3], [0.1, 0.3]) + 1e-12 * np.eye(2)[::-1]
    np.testing.assert_allclose(mvt.cdf([0.2, 0.3], shape=shape, df=2.5), stats.t.cdf(1, 2.5), rtol=1e-11)


def exact_logpdf(x, df):
    with mpmath.workdps(400):
        x, corr = mpmath.matrix(x.tolist()), mpmath.matrix(CORR.tolist())
        square, df = (
            (x.T * corr**-1 * x)[0],
            mpmath.mpf(min(df, 1e320 if df < INF else mpmath.mpf(10) ** 320)),
        )
        constant = mpmath.loggamma((df + 3) / 2) - mpmath.loggamma(df / 2) - 1.5 * mpmath.log(df * mpmath.pi)
        return float(constant - mpmath.log(mpmath.det(corr)) / 2 - (df + 3) / 2 * mpmath.log1p(square / df))


@pytest.mark.parametrize(
    ("dtype", "far", "limit"),
    [("float64", 1e300, 1e-14), pytest.param("float32", 1e37, 2e-6, marks=pytest.mark.slow)],
)
def test_density(dtype, far, limit):
    x = (np.array([0, 1e-3, 1, 30, 1e8, far])[:, None, None] * UPPER).astype(dtype)
    df = np.array([0.01, 1, 4.5, 1e3, 1e15, 1e30, INF], dtype)
    with jax.enable_x64(dtype == "float64"), jax.numpy_rank_promotion("raise"):
        actual = np.array(mvt.logpdf(x, shape=CORR.astype(dtype), df=df))
    expected = np.array([[exact_logpdf(row[0], float(nu)) for nu in df] for row in x])
    assert actual[-1, -1] == -INF
    assert scaled_error(actual.ravel()[:-1], expected.ravel()[:-1]).max() < limit


def test_density_with_scipys_arguments(x64):
    shape = np.stack([4 * CORR, np.ones((3, 3)), np.diag([1, 0, 1]), CORR, CORR, CORR])
    x = np.array([*[UPPER] * 4, LOWER, [np.nan, INF, 0]])
    expected = stats.multivariate_t.logpdf(UPPER, LOADINGS, shape[0], 2.5)
    actual = mvt.logpdf(x, LOADINGS, shape, [2.5, 3, 3, 0, 3, 3])
    np.testing.assert_allclose(
        actual, [expected, np.nan, np.nan, np.nan, -INF, np.nan], rtol=1e-14, equal_nan=True
    )


@pytest.mark.parametrize("df", [3, 3.0, np.int64(3), np.array([3, 4]), jnp.int32(3)])
def test_df_keeps_float32_and_broadcasts(x64, df):
    x = np.ones((5, 1, 2), "float32")
    actual = jax.eval_shape(partial(mvt.logpdf, x, df=df))
    assert (actual.dtype, actual.shape) == ("float32", (5, np.size(df)))


@pytest.mark.parametrize(
    ("arguments", "options", "error", "message"),
    [
        ((UPPER, [0, 0]), {}, ValueError, "but loc has shape"),
        ((UPPER, None, np.eye(2)), {}, ValueError, "but shape has shape"),
        ((np.ones(201),), {}, ValueError, "multivariate_t is for 1 to 200"),
        ((CORR, None, 1, [3, 4]), {}, ValueError, "df has shape"),
        ((UPPER, None, 1, 3, LOWER), {}, TypeError, "lower_limit by name"),
        ((UPPER,), {"key": 0, "random_state": 0}, TypeError, "key and SciPy's random_state"),
        ((UPPER,), {"points": 64, "maxpts": 64}, TypeError, "points and SciPy's maxpts"),
    ],
)
def test_mistakes(arguments, options, error, message):
    with pytest.raises(error, match=message):
        mvt.cdf(*arguments, **options)


def test_one_triangle_of_shape_warns():
    with pytest.warns(UserWarning, match="shape has only its lower triangle"):
        jax.eval_shape(partial(mvt.logpdf, UPPER, shape=np.tril(CORR)))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["tail", "box", "far", "rank two", "close to 1"])
def test_float32_with_the_derivative_in_df(kind):
    case = reference.draw(3, kind, 3)
    values, derivatives = on_rows(with_derivatives, *case[:4])
    assert_close(case, values, derivatives[3])
    assert np.isfinite(derivatives[:2]).all()


@pytest.mark.slow
def test_float32_at_the_ends_of_df():
    upper = [[-1, 1e20, INF], [1e12, INF, INF], *[[-1, INF, INF]] * 2]
    values, derivatives = on_rows(with_derivatives, -INF, upper, np.eye(3), [0.1, 0.2, 1e12, INF])
    first = reference.one_factor(np.full(3, -INF), np.array(upper[0]), np.zeros(3), 0.1).log_p
    np.testing.assert_allclose(values, [first, stats.t.logcdf(1e12, 0.2), *stats.norm.logcdf([-1, -1])], 1e-4)
    np.testing.assert_allclose(derivatives[3][2:], 0, atol=1e-18)
    np.testing.assert_allclose(derivatives[1][2:, 0], stats.norm.pdf(1) / stats.norm.sf(1), rtol=1e-4)


@pytest.mark.slow
def test_the_hessian_of_the_density(x64):
    def logpdf(point):
        return mvt.logpdf(point[:3], shape=CORR, df=point[3])

    at_centre, at_normal = jax.jit(jax.vmap(jax.hessian(logpdf)))(np.array([[0, 0, 0, 4], [*UPPER, INF]]))
    precision = np.pad(np.linalg.inv(CORR), (0, 1))
    in_df = float(mpmath.psi(1, 3.5) - mpmath.psi(1, 2)) / 4 + 1.5 / 16
    np.testing.assert_allclose(at_centre, np.diag([0, 0, 0, in_df]) - 7 / 4 * precision, atol=1e-13)
    np.testing.assert_allclose(at_normal, -precision, atol=1e-13)


def in_limit_and_df(function, point):
    """Return the function of a box, with the first upper limit, one correlation and df taken from `point`."""
    corr = jnp.asarray(CORR, point.dtype).at[0, 1].set(point[1]).at[1, 0].set(point[1])
    return function(jnp.asarray(UPPER, point.dtype).at[0].set(point[0]), shape=corr, df=point[2])


@pytest.mark.parametrize(
    "function",
    [pytest.param(mvt.logcdf, marks=pytest.mark.slow), pytest.param(mvt.logpdf, marks=pytest.mark.sweep)],
)
@pytest.mark.parametrize("is_by_shard", [False, pytest.param(True, marks=pytest.mark.sweep)])
def test_gradients_trace_on_a_mesh(function, is_by_shard):
    gradient = jax.grad(lambda x, df: function(x, shape=CORR, df=df).sum(), (0, 1))
    with jax.set_mesh(jax.make_mesh((2,), ("rows",), axis_types=(AxisType.Explicit,))):
        mapped = jax.shard_map(gradient, out_specs=P("rows")) if is_by_shard else gradient
        arguments = jax.device_put((jnp.ones((4, 3)), jnp.ones(4)), P("rows"))
        assert [leaf.shape for leaf in jax.eval_shape(mapped, *arguments)] == [(4, 3), (4,)]
        # Only df is sharded.
        point = partial(function, UPPER, None, CORR)
        point = jax.shard_map(point, out_specs=P("rows")) if is_by_shard else point
        assert jax.eval_shape(point, arguments[1]).shape == (4,)


@pytest.mark.sweep
@pytest.mark.parametrize("function", [mvt.logcdf, mvt.logpdf])
def test_export_of_float32_for_any_batch(x64, function):
    gradient = jax.jit(jax.grad(lambda x, df: function(x, shape=CORR.astype("float32"), df=df).sum(), (0, 1)))
    specs = (
        jax.ShapeDtypeStruct(jax.export.symbolic_shape(dimensions, scope=scope), "float32")
        for scope in [jax.export.SymbolicScope()]
        for dimensions in ("n, 3", "n")
    )
    exported = jax.export.export(gradient, platforms=("cpu", "cuda", "tpu"))(*specs)
    assert not re.search(r"xf64>", exported.mlir_module())


@pytest.mark.sweep
def test_scipys_options_and_the_key(x64):
    options = {"lower_limit": LOWER, "maxpts": 64}
    actual = [mvt.cdf(UPPER, None, CORR, 3, True, random_state=seed, **options) for seed in range(200)]
    expected = np.exp(reference.one_factor(LOWER, UPPER, LOADINGS, 3).log_p)
    assert abs(np.mean(actual) - expected) < 4 * stats.sem(actual) < 1e-2 * expected


@pytest.mark.sweep
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_first_and_second_derivatives(x64, mode):
    """Along a path that moves every argument, for a tame box, a steep one and one that is close to 1."""
    rows = [(UPPER, LOADINGS, 0.5), (UPPER, LOADINGS, 40), (UPPER + 9, LOADINGS, 4)]
    rows.append((UPPER, np.array([0.999, -0.5, 0.995]), 2))

    def moved(xp, t, upper, loadings, df):
        return (
            LOWER - 8 * (upper[0] > 5) + t,
            upper - t * UPPER,
            loadings * (1 - t * (1 - loadings**2)),
            df * (1 + t),
        )

    def along(t, *row):
        lower, upper, loadings, df = moved(jnp, t, *row)
        return logcdf(lower, upper, jnp.where(np.eye(3), 1, jnp.outer(loadings, loadings)), df)

    def twice(*row):
        return mode(lambda t: (jax.grad(along)(t, *row),) * 2, has_aux=True)(0.0)

    second_derivatives, derivatives = jax.jit(jax.vmap(twice))(*map(np.array, zip(*rows, strict=True)))
    below, at, above = np.array(
        [[reference.one_factor(*moved(np, t, *row)).log_p for row in rows] for t in (-5e-3, 0, 5e-3)]
    )
    np.testing.assert_allclose(derivatives, (above - below) / 1e-2, rtol=1e-3)
    np.testing.assert_allclose(second_derivatives, (above - 2 * at + below) / 25e-6, rtol=1e-2)


@pytest.mark.sweep
@pytest.mark.parametrize("kind", reference.KINDS)
@pytest.mark.parametrize("size", [4, 5, 10])
def test_accuracy(x64, size, kind):
    case = reference.draw(size, kind, 8, seed=2)
    values, derivatives = with_derivatives(*case[:4])
    assert_close(case, np.array(values), np.array(derivatives[3]))
