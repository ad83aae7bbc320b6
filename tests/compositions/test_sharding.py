"""What docs/jax.md promises of sharding, transfers and symbolic shapes, for every public JAX function."""

import re
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jax_bvn as bvn
from jax_bvn import copula, multivariate_t, probit, series, skew_normal, student_t
from jax_bvn import multivariate_normal as mvn
from tests.bivariate.test_transforms import COLLECTIVE
from tests.compositions.table import CONVERSIONS, COPULA, TABLE
from tests.multivariate.support import equicorrelated

COUNT = 14
U = np.linspace(0.05, 0.9, COUNT, dtype="f")
V, RHO, Y, DF = U[::-1].copy(), U - 0.4, U > 0.3, np.float32(4.5)
KEY = jax.random.key_data(jax.random.key(0))


class Call(NamedTuple):
    function: Callable  # Of the rows, and then what they share.
    rows: tuple
    shared: tuple = ()
    has_loops: bool = False  # Whose lengths depend on the data, so that the devices must agree on them.


def limits(size):
    """Return ordinary rows, but for one that is far out."""
    return np.sin(np.outer(range(1, COUNT + 1), range(1, size + 1)), dtype="f") - 8 * np.eye(
        COUNT, 1, dtype="f"
    )


def matrix(size):
    return equicorrelated(size, 0.3).astype("f")


def of_limits(size, function, has_loops=True):
    return Call(lambda x, cov: function(x, None, cov), (limits(size),), (matrix(size),), has_loops)


def with_df(function):
    return lambda *arguments: function(*arguments[:-1], df=arguments[-1])


def sample_truncated(x, key, cov):
    return mvn.sample_truncated(key, x, None, cov)


BIVARIATE = {
    **{f"copula.{name}": Call(getattr(copula, name), (U, V, RHO)) for name in COPULA},
    "copula.log_cell_mass": Call(copula.log_cell_mass, (U / 2, U, V / 2, V, RHO)),
}
CALLS = {
    **{
        name: Call(getattr(bvn, name), (U, V, RHO))
        for name in ("cdf", "logcdf", "sf", "logsf", "pdf", "logpdf")
    },
    **{name: Call(getattr(bvn, name), (-U, U, -V, V, RHO)) for name in ("rectangle", "log_rectangle")},
    "owens_t": Call(bvn.owens_t, (U, V)),
    **{
        f"series.{name}": Call(getattr(series, name), (U, V, RHO), (), True)
        for name in ("cdf", "cdf_bracket")
    },
    **{
        f"series.{name}": Call(getattr(series, name), (U, V), (), True)
        for name in ("owens_t", "owens_t_bracket")
    },
    **{
        f"{module.__name__.removeprefix('jax_bvn.')}.{name}": Call(getattr(module, name), (U, 3 + V))
        for module in (skew_normal, student_t)
        for name in module.__all__
        if name != "sample"
    },
    "skew_normal.sample": Call(lambda alpha, key: skew_normal.sample(key, alpha), (U,), (KEY,)),
    "multivariate_normal.cdf": of_limits(2, mvn.cdf, has_loops=False),
    "multivariate_normal.ccdf": of_limits(2, mvn.ccdf, has_loops=False),
    "multivariate_normal.logccdf": of_limits(3, mvn.logccdf),
    "multivariate_normal.logcdf": of_limits(4, mvn.logcdf),
    "multivariate_normal.logcdf ghk": Call(
        lambda x, key, cov: mvn.logcdf(x, cov=cov, method="ghk", key=key), (limits(5),), (KEY, matrix(5))
    ),
    "multivariate_normal.logcdf_with_error": of_limits(5, mvn.logcdf_with_error),
    "multivariate_normal.equicoordinate_ppf": Call(
        mvn.equicoordinate_ppf, (U, limits(2)), (matrix(2),), True
    ),
    "multivariate_normal.censored_logpdf": of_limits(
        3, partial(mvn.censored_logpdf, exact=[True, False, False]), has_loops=False
    ),
    "multivariate_normal.censored_logpdf with masks": Call(
        lambda x, exact, cov: mvn.censored_logpdf(x, None, cov, exact=exact),
        (limits(2), limits(2) > 0),
        (matrix(2),),
    ),
    "multivariate_normal.truncated_moments": of_limits(2, mvn.truncated_moments),
    "multivariate_normal.sample_truncated": Call(sample_truncated, (limits(2),), (KEY, matrix(2)), True),
    "multivariate_t.logpdf": of_limits(3, multivariate_t.logpdf, has_loops=False),
    "multivariate_t.cdf": of_limits(2, multivariate_t.cdf, has_loops=False),
    "multivariate_t.logcdf": of_limits(3, multivariate_t.logcdf),
    **{
        f"multivariate_t.{name}": of_limits(1, getattr(multivariate_t, name), has_loops=False)
        for name in ("ccdf", "logccdf", "logcdf_with_error")
    },
    "multivariate_t.equicoordinate_ppf": Call(
        multivariate_t.equicoordinate_ppf, (U, limits(1)), (matrix(1), DF), True
    ),
    "probit.binary_loglik": Call(probit.binary_loglik, (U, V, Y, ~Y, RHO)),
    "probit.selection_loglik": Call(probit.selection_loglik, (U, V, Y, Y, RHO)),
    "probit.partial_loglik": Call(probit.partial_loglik, (U, V, Y, RHO)),
    "probit.ordered_loglik": Call(probit.ordered_loglik, (U, V, Y, ~Y, RHO), (U[:2], U[:1])),
    "probit.multivariate_loglik": Call(
        probit.multivariate_loglik, (limits(3), limits(3) > 0), (matrix(3),), True
    ),
    **BIVARIATE,
    **{f"{name} t": Call(with_df(call.function), call.rows, (DF,)) for name, call in BIVARIATE.items()},
    "copula.sample": Call(lambda rho, key: copula.sample(key, rho), (RHO,), (KEY,)),
    "copula.joint_logpdf": Call(copula.joint_logpdf, (np.cos(limits(3)) ** 2,), (matrix(3),)),
    "copula.joint_logpdf t": Call(with_df(copula.joint_logpdf), (np.cos(limits(3)) ** 2,), (matrix(3), DF)),
    "copula.joint_sample": Call(
        lambda corr, key: copula.joint_sample(key, corr, corr.shape[:-2]),
        (np.tile(matrix(3), (COUNT, 1, 1)),),
        (KEY,),
    ),
    "copula.normal_scores": Call(copula.normal_scores, (np.log(U), np.log1p(-U))),
    "copula.implied_rho": Call(copula.implied_rho, (U, V, U / 16 + 0.42), (), True),
    **{f"copula.{name}": Call(getattr(copula, name), (RHO,)) for name in CONVERSIONS},
}


def for_each(names):
    marked = [pytest.param(name, marks=() if name == "logcdf" else pytest.mark.slow) for name in names]
    return pytest.mark.parametrize("name", marked)


@cache
def mesh_of(axis_type):
    return jax.make_mesh((2,), ("rows",), axis_types=(axis_type,))


def specs(call):
    return (P("rows"),) * len(call.rows) + (P(),) * len(call.shared)


def placed(call, axis_type):
    shardings = tuple(NamedSharding(mesh_of(axis_type), spec) for spec in specs(call))
    return jax.device_put((*call.rows, *call.shared), shardings), shardings


def test_the_table_has_every_public_jax_function_of_rows():
    """The fits add up their rows, and tests/test_devices.py has their promises."""
    fits = {"probit.fit_arrays", "copula.calibrate_arrays", "copula.nearest_correlation"}
    assert {name.split()[0] for name in CALLS} == {name.split()[0] for name in TABLE} - fits


@for_each(CALLS)
def test_rows_on_an_explicit_mesh_keep_their_sharding(name):
    call, mesh = CALLS[name], mesh_of(AxisType.Explicit)
    arguments = placed(call, AxisType.Explicit)[0]
    mapped = jax.vmap(call.function, tuple(0 if spec else None for spec in specs(call)))
    by_shard = jax.shard_map(call.function, mesh=mesh, in_specs=specs(call), out_specs=P("rows"))
    results = [jax.eval_shape(function, *arguments) for function in (call.function, mapped)]
    with jax.set_mesh(mesh):
        results += [jax.eval_shape(function, *arguments) for function in (call.function, by_shard)]
    assert {(result.shape[0], result.sharding.spec[0]) for result in jax.tree.leaves(results)} == {
        (COUNT, "rows")
    }


# The t copula is made of the kernels of `student_t` and `multivariate_t`, which take long to compile again.
@for_each([name for name in CALLS if not name.endswith(" t")])
def test_sharded_rows_stay_in_place_and_nothing_is_transferred(name):
    call = CALLS[name]
    on_one_device, (sharded, shardings) = (
        jax.device_put((*call.rows, *call.shared)),
        placed(call, AxisType.Auto),
    )
    with jax.transfer_guard("disallow"):
        expected = call.function(*on_one_device)
    by_arguments = jax.jit(call.function).lower(*sharded)
    by_option = jax.jit(call.function, in_shardings=shardings).lower(*call.rows, *call.shared)
    for lowered in by_arguments, by_option:  # As a rule they are one program, which the cache then has.
        program = lowered.compile()
        sent = " ".join(re.findall(rf"= (.*?) (?:{COLLECTIVE.pattern})\S*\(", program.as_text()))
        assert set(re.findall(r"\w+\[.*?\]", sent)) <= ({"pred[]", "s32[]"} if call.has_loops else set())
        actual = program(*sharded)
        jax.tree.map(partial(np.testing.assert_allclose, rtol=2e-4, atol=2e-5), actual, expected)
        assert all(result.sharding.spec[0] == "rows" for result in jax.tree.leaves(actual))


@for_each(CALLS)
def test_the_batch_may_be_symbolic_on_every_platform(name):
    call, (count,) = CALLS[name], jax.export.symbolic_shape("count")
    rows = [jax.ShapeDtypeStruct((count, *part.shape[1:]), part.dtype) for part in call.rows]
    exported = jax.export.export(jax.jit(call.function), platforms=["cpu", "cuda", "tpu"])(
        *rows, *call.shared
    )
    assert {result.shape[0] for result in exported.out_avals} == {count}
    assert not re.search(
        r"custom_call @(?!shape_assertion|stablehlo\.|cu_threefry)|f64", exported.mlir_module()
    )


@pytest.mark.slow
def test_each_device_may_have_its_own_key_for_one_box():
    """Each device returns what its key gives on its own."""
    call, keys = CALLS["multivariate_normal.sample_truncated"], jax.random.split(jax.random.key(0))

    def by_device(function):
        return jax.shard_map(lambda key: function(key[0])[None], out_specs=P("rows"))

    def draws(key):
        return sample_truncated(*call.rows, key, matrix(2))

    with jax.set_mesh(mesh_of(AxisType.Explicit)):
        sharded = jax.device_put(keys, P("rows"))
        actual = jax.device_get(jax.jit(by_device(draws))(sharded))
        for law in mvn, multivariate_t:
            estimates = by_device(lambda key, law=law: law.logcdf(limits(5), None, matrix(5), key=key))
            assert jax.jit(estimates).lower(sharded).out_info.shape == (2, COUNT)
        critical = by_device(lambda key: mvn.equicoordinate_ppf(U, cov=matrix(5), key=key))
        assert jax.eval_shape(critical, sharded).shape == (2, COUNT)
    np.testing.assert_allclose(actual, list(map(draws, keys)), rtol=2e-4, atol=2e-5)


@pytest.mark.slow
def test_outside_jit_rows_on_an_explicit_mesh_keep_their_sharding():
    call = CALLS["probit.multivariate_loglik"]
    arguments = placed(call, AxisType.Explicit)[0]
    with jax.transfer_guard("disallow"):
        actual = call.function(*arguments)
    assert actual.sharding.spec == P("rows")
    np.testing.assert_allclose(actual, call.function(*call.rows, *call.shared), rtol=1e-5)
    np.testing.assert_allclose(jax.vmap(call.function, (0, 0, None))(*arguments), actual, rtol=1e-5)
