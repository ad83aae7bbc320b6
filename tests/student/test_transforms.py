"""Student's t under sharding, export and JAX's strict settings."""

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

from jax_bvn import copula, student_t

U = np.linspace(0.05, 0.9, 8, dtype=np.float32)
ARGUMENTS = U, U[::-1], U - 0.4, 1 / U
FUNCTIONS = {
    "logsf": lambda u, v, rho, df: student_t.logsf(u, df, rho, v),
    "ppf": lambda u, v, rho, df: student_t.ppf(u, df, rho, v),
    "logcdf": lambda u, v, rho, df: copula.logcdf(u, v, rho, df=df),
    "logpdf": lambda u, v, rho, df: copula.logpdf(u, v, rho, df=df),
    "conditional_ppf": lambda u, v, rho, df: copula.conditional_ppf(u, v, rho, df=df),
    "log_cell_mass": lambda u, v, rho, df: copula.log_cell_mass(u / 2, u, v / 2, v, rho, df=df),
}
NAMES = [
    pytest.param(name, marks=pytest.mark.slow if name == "logcdf" else pytest.mark.sweep)
    for name in FUNCTIONS
]


def with_derivatives(name):
    def value_and_derivatives(*arguments):
        value, pull_back = jax.vjp(FUNCTIONS[name], *arguments)
        return value, *pull_back(value)

    return value_and_derivatives


def on_mesh(axis_type):
    mesh = jax.make_mesh((2,), ("rows",), axis_types=(axis_type,))
    return mesh, jax.device_put(ARGUMENTS, NamedSharding(mesh, P("rows")))


@pytest.mark.parametrize("name", NAMES)
def test_it_traces_sharded_and_exports_in_float32(x64, name):
    mesh, sharded = on_mesh(AxisType.Explicit)
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        with jax.set_mesh(mesh):
            for function in (
                with_derivatives(name),
                jax.shard_map(with_derivatives(name), out_specs=P("rows")),
            ):
                outputs = jax.jit(function).trace(*sharded).out_info
                assert [output.sharding.spec for output in outputs] == [P("rows")] * 5
        rows = jax.ShapeDtypeStruct(jax.export.symbolic_shape("n"), "float32")
        exported = jax.export.export(jax.jit(with_derivatives(name)), platforms=["cpu", "cuda", "tpu"])(
            *[rows] * 4
        )
    assert {aval.dtype.name for aval in exported.out_avals} == {"float32"}
    assert "xf64>" not in exported.mlir_module()


@pytest.mark.sweep
@pytest.mark.parametrize("name", FUNCTIONS)
def test_sharded_rows_need_no_communication_and_float32_keeps_its_digits(name):
    with jax.enable_x64():
        expected = jax.jit(with_derivatives(name))(*np.array(ARGUMENTS, float))
    _, sharded = on_mesh(AxisType.Auto)
    compiled = jax.jit(with_derivatives(name)).lower(*sharded).compile()
    assert not any(word in compiled.as_text() for word in ("all-gather", "all-reduce"))
    np.testing.assert_allclose(np.array(compiled(*sharded)), np.array(expected), rtol=2e-3, atol=1e-4)
