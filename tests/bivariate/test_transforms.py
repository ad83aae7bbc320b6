"""Life under JAX's transformations, sharding and export."""

import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jax_bvn as bvn

X = np.linspace(-9, 3, 8, dtype=np.float32)
RHO = np.linspace(-0.999, 0.95, 8, dtype=np.float32)
COLLECTIVE = re.compile("all-reduce|all-gather|all-to-all|collective-permute")


def everything(x, rho):
    """Call each kernel once, on a mix of arrays and scalars."""
    return (
        bvn.owens_t(x, rho)
        + bvn.sf(x, 0.5, rho)
        + bvn.logcdf(-0.3, x, rho)
        + bvn.pdf(x, 1.0, rho)
        + bvn.log_rectangle(x, x + 1, -jnp.inf, 0.2, rho)
    )


def value_and_derivative(x, rho):
    value, pullback = jax.vjp(lambda x: everything(x, rho), x)
    return value, *pullback(jnp.ones_like(value))


@pytest.fixture(scope="module")
def expected():
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"), jax.debug_nans():
        return np.array(jax.jit(value_and_derivative)(X, RHO))


def assert_same(got, expected):
    np.testing.assert_allclose(np.array(got), expected, rtol=2e-5, atol=1e-6)


@pytest.mark.slow
def test_jit_and_gradient_under_strict_checks(expected):
    np.testing.assert_allclose(everything(X, RHO), expected[0], rtol=2e-5)
    assert np.isfinite(expected[1]).all()


@pytest.mark.slow
def test_nested_vmap_in_a_checkpointed_scan(expected):
    def total(x):
        step = jax.checkpoint(lambda carry, rows: (carry + jax.vmap(jax.vmap(everything))(*rows).sum(), None))
        return jax.lax.scan(step, 0.0, (x.reshape(2, 2, 2), RHO.reshape(2, 2, 2)))[0]

    value, derivative = jax.jit(jax.value_and_grad(total))(X)
    assert_same(value, expected[0].sum())
    assert_same(derivative, expected[1])


def test_second_derivatives_at_the_edges_under_strict_checks():
    x = jnp.array([-jnp.inf, -1e30, -50, 0, 0, 2, jnp.inf])
    rho = jnp.array([0, 0.5, -1, 1, -1, 0.999, 0])
    with jax.debug_nans(), jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        hessian = jax.grad(lambda x: jax.grad(lambda x: bvn.logcdf(x, -x, rho).sum())(x).sum())(x)
    assert np.isfinite(hessian).all()


@pytest.mark.parametrize("axis_type", [AxisType.Auto, AxisType.Explicit])
@pytest.mark.slow
def test_sharded_input_needs_no_communication(expected, axis_type):
    mesh = jax.make_mesh((2,), ("rows",), axis_types=(axis_type,))
    x, rho = jax.device_put((X, RHO), NamedSharding(mesh, P("rows")))
    with jax.set_mesh(mesh):
        compiled = jax.jit(value_and_derivative).lower(x, rho).compile()
        results = compiled(x, rho)
        for function in (
            jax.vmap(everything),
            lambda x, _: jax.jvp(lambda x: value_and_derivative(x, 0.5), [x], [x]),
        ):
            assert jax.tree.leaves(jax.eval_shape(function, x, rho))[0].shape == X.shape
    assert not COLLECTIVE.search(compiled.as_text())
    assert all(result.sharding.is_equivalent_to(x.sharding, 1) for result in results)
    assert_same(results, expected)


@pytest.mark.slow
def test_shard_map(expected):
    mesh = jax.make_mesh((2,), ("rows",), axis_types=(AxisType.Auto,))
    mapped = jax.shard_map(value_and_derivative, mesh=mesh, in_specs=P("rows"), out_specs=P("rows"))
    compiled = jax.jit(mapped).lower(X, RHO).compile()
    assert not COLLECTIVE.search(compiled.as_text())
    assert_same(compiled(X, RHO), expected)

    shared_rho = jax.shard_map(everything, mesh=mesh, in_specs=(P("rows"), P()), out_specs=P("rows"))
    assert jax.eval_shape(jax.hessian(lambda rho: shared_rho(X, rho).sum()), 0.5).shape == ()


@pytest.mark.slow
def test_export_with_a_symbolic_batch_size(expected):
    rows = jax.ShapeDtypeStruct(jax.export.symbolic_shape("n"), np.float32)
    exported = jax.export.export(jax.jit(value_and_derivative), platforms=["cpu", "cuda", "tpu"])(rows, rows)
    assert "custom_call @" not in exported.mlir_module().replace("custom_call @shape_assertion", "")
    assert_same(exported.call(X[:5], RHO[:5]), expected[:, :5])


def test_the_series_runs_once_in_a_while_loop_at_any_order():
    hessian = jax.jit(jax.hessian(lambda point: bvn.logcdf(*point)))
    assert hessian.lower(jnp.zeros(3)).as_text().count("stablehlo.while") == 1


@pytest.mark.parametrize("function", [bvn.cdf, jax.vmap(bvn.cdf)])
def test_a_large_loop_is_not_made_into_a_call_on_one_thread(function):
    rows = jax.ShapeDtypeStruct((10**6,), np.float32)
    assert "xla_cpu_small_call" not in jax.jit(function).lower(rows, rows, rows).compile().as_text()


@pytest.mark.parametrize("size", [1000, 1001])
def test_only_a_large_loop_pays_for_a_sort(size):
    rows = jax.ShapeDtypeStruct((size,), np.float32)
    assert ("stablehlo.sort" in jax.jit(jax.vmap(bvn.cdf)).lower(rows, rows, rows).as_text()) == (size > 1000)


def test_float32_is_computed_in_float32(x64):
    assert not re.search(r"\dxf64", jax.jit(value_and_derivative).lower(X, RHO).as_text())


def test_memory_is_a_few_arrays():
    rows = jax.ShapeDtypeStruct((10**7,), np.float32)
    gradient = jax.jit(jax.grad(lambda *args: bvn.logcdf(*args).sum(), (0, 1, 2)))
    assert gradient.lower(rows, rows, rows).compile().memory_analysis().temp_size_in_bytes <= 4 * 4 * 10**7


def test_calls_without_jit_compile_once(caplog):
    bvn.cdf(X, X, 0.1)
    with jax.log_compiles():
        bvn.cdf(X + 1, X, 0.2)
    assert not caplog.records


def test_import_needs_only_jax_and_changes_no_setting():
    script = """
import sys, jax
before = dict(jax.config.values)
import jax_bvn
assert dict(jax.config.values) == before
assert not {"optax", "pandas", "formulaic", "mpmath", "numpyro"} & set(sys.modules)
assert jax_bvn.series.cdf
"""
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0


@pytest.mark.slow
@pytest.mark.parametrize("function", [bvn.cdf, bvn.logcdf])
def test_a_sum_does_not_cut_the_kernel_into_more_passes(x64, function):
    def passes(function):
        program = jax.jit(function).lower(*[jax.ShapeDtypeStruct((2**13,), float)] * 3).compile()
        return len(re.findall(r"\[8192\]\S* fusion\(", program.as_text()))

    assert 0 < passes(lambda *arguments: function(*arguments).sum()) <= passes(function)
