"""What other devices, and JAX's settings, ask of the whole package."""

import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from scipy import stats

import jax_bvn as bvn
from jax_bvn import copula, probit, series
from jax_bvn._fitting.host import CHUNK, chunked_kernel, in_parallel
from tests.support import FORMULAS, errors, estimates, simulate

U = np.linspace(0.05, 0.9, 8, dtype=np.float32)
ELEMENTWISE = {
    **{name: getattr(copula, name) for name in ("cdf", "logcdf", "pdf", "logpdf")},
    **{name: getattr(copula, name) for name in ("conditional_cdf", "conditional_ppf")},
    "log_cell_mass": lambda u, v, rho: copula.log_cell_mass(u / 2, u, v / 2, v, rho),
    "implied_rho": lambda u, v, _: copula.implied_rho(u, v, u / 16 + 0.42),
    "rho_to_tau": lambda *arguments: copula.rho_to_tau(sum(arguments) / 3),
    "series": lambda *arguments: series.cdf(*arguments).value,
    "selection_loglik": lambda u, v, rho: probit.selection_loglik(u, v, u > 0.3, v > 0.5, rho),
    "partial_loglik": lambda u, v, rho: probit.partial_loglik(u, v, u > 0.3, rho),
    "ordered_loglik": lambda u, v, rho: probit.ordered_loglik(
        u, v, u > 0.3, v > 0.5, rho, jnp.array([-1.0, 1.0]) * rho.mean(), [0.0]
    ),
}


def mesh_of(axis_type):
    return jax.make_mesh((2,), ("rows",), axis_types=(axis_type,))


def designs(data):
    return [data.assign(one=1)[["one", "x", last]].to_numpy("float32") for last in "zw"]


def assert_agrees_with_the_frame_fit(actual, data, tolerance=1e-3):
    actual, expected = jax.device_get(actual), probit.fit(*FORMULAS["binary"], data)
    assert actual.converged
    np.testing.assert_allclose(
        (estimates(actual) - estimates(expected)) / errors(expected), 0, atol=tolerance
    )


@pytest.mark.parametrize(
    "container",
    [np.array, pd.Series, list, lambda x: np.array(x, "uint64"), lambda x: pd.Series(x, dtype="Int64")],
)
def test_integers_beyond_32_bits_act_as_floats(container):
    np.testing.assert_allclose(bvn.cdf(container([3_000_000_000]), 0, 0.5), 0.5)
    np.testing.assert_allclose(bvn.logpdf(container([2**32]), 0, 0), -(2.0**63), rtol=1e-6)


def test_large_integers_alone_and_in_mixed_lists():
    for x in (np.int64(3_000_000_000), [10**30], [jnp.float32(9), 3_000_000_000]):
        np.testing.assert_allclose(bvn.cdf(x, 0, 0.5), 0.5)
    cov = np.array([[80_000**2, 0], [0, 1]])
    expected = stats.norm.cdf(1) / 2
    np.testing.assert_allclose(bvn.multivariate_normal.cdf([80_000, 0], cov=cov), expected, rtol=1e-6)


def test_a_tangent_that_nobody_asked_for_is_not_multiplied_by_an_infinite_derivative():
    def function(rho):
        return copula.logcdf(np.float32(2e-38), np.float32(2e-38), rho)

    # Far out, log Φ₂(x, x, ρ) is close to -x²/(1 + ρ).
    for mode in (jax.jacfwd, jax.grad):
        np.testing.assert_allclose(mode(function)(-0.9), stats.norm.ppf(2e-38) ** 2 / 0.1**2, rtol=2e-3)


def test_a_masked_implied_rho_on_its_bound_leaves_the_gradient_alone():
    def first_only(p):
        return jnp.where(jnp.array([True, False, False]), copula.implied_rho(0.0, 0.0, p), 0).sum()

    # ρ = sin(2π(p - 1/4))
    np.testing.assert_allclose(
        jax.grad(first_only)(jnp.array([0.25, 0.5, 0.0])), [2 * np.pi, 0, 0], rtol=1e-5
    )


def test_threads_keep_the_callers_settings():
    def settings(_):
        return jnp.zeros(1).device, jax.config.jax_debug_nans, jax.config.jax_numpy_rank_promotion

    with jax.default_device(jax.devices()[1]), jax.debug_nans(), jax.numpy_rank_promotion("raise"):
        assert in_parallel(settings, range(4)) == [(jax.devices()[1], True, "raise")] * 4


@pytest.mark.parametrize("chosen", [None, 1])
def test_host_kernels_run_on_the_cpu_or_the_chosen_device(chosen):
    seen = []
    kernel = chunked_kernel(lambda x: seen.append(jax.config.jax_default_device) or x + 1)
    with jax.default_device(chosen and jax.devices()[chosen]), jax.set_mesh(mesh_of(AxisType.Explicit)):
        results = in_parallel(kernel, np.zeros((3, CHUNK + 1)))
    assert set(seen) == {jax.devices("cpu")[chosen or 0]}
    assert all(result.dtype == float and (result == 1).all() for result in results)


def test_no_implicit_transfers():
    u, data = jnp.asarray(U), simulate()
    point, key = u[:2], jax.random.key(0)
    with jax.transfer_guard("disallow"):
        results = [
            *(convert(u) for convert in (copula.rho_to_tau, copula.spearman_to_rho)),
            copula.pdf(u, u, u),
            copula.sample(key, u),
            series.owens_t(u, u, eps=1e-4, max_steps=50).value,
            bvn.multivariate_normal.cdf(point),
        ]
        assert probit.fit(*FORMULAS["binary"], data).predict().notna().all(axis=None)
        assert copula.calibrate(data[["x", "a", "b"]], ["a", "b"]).converged
    assert all(np.isfinite(result).all() for result in results)


def test_a_tpu_export_takes_no_float_apart_as_a_64_bit_integer(x64):
    def total(x):
        return bvn.logcdf(x, x, x) + bvn.log_rectangle(x, x + 1, x, x + 1, x) + bvn.owens_t(x, x)

    def bitcasts(platform):
        module = jax.export.export(jax.jit(jax.value_and_grad(total)), platforms=[platform])(
            0.5
        ).mlir_module()
        return re.findall(r"bitcast_convert.*i64", module)

    assert bitcasts("cpu")
    assert not bitcasts("tpu")


@pytest.mark.parametrize("kind", ["binary", pytest.param("ordered", marks=pytest.mark.slow)])
def test_every_matrix_product_has_the_highest_precision(kind):
    fit = partial(
        probit.fit_arrays, kind=kind, levels=(3, 3) if kind == "ordered" else None, cov_type="robust"
    )
    x = np.ones((8, 2), "float32")
    program = str(jax.make_jaxpr(fit)(x, x, U, U))
    assert (
        program.count("dot_general[") == program.count("precision=(Precision.HIGHEST, Precision.HIGHEST)") > 0
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ELEMENTWISE)
def test_rows_on_an_explicit_mesh(name):
    def value_and_derivatives(*arguments):
        value, pull_back = jax.vjp(ELEMENTWISE[name], *arguments)
        return value, *pull_back(value)

    mesh, arguments = mesh_of(AxisType.Explicit), (U, U[::-1], U - 0.4)
    expected = jax.jit(value_and_derivatives)(*arguments)
    sharded = jax.device_put(arguments, NamedSharding(mesh, P("rows")))
    jax.eval_shape(ELEMENTWISE[name], *sharded)  # It needs no mesh to be set.
    with jax.set_mesh(mesh):
        actual = jax.jit(value_and_derivatives)(*sharded)
    np.testing.assert_allclose(np.array(actual), expected, rtol=1e-4, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("axis_type", [AxisType.Auto, AxisType.Explicit])
def test_a_fit_to_sharded_rows_only_adds_up_small_arrays(axis_type):
    data = simulate(1006).assign(x=lambda frame: np.round(2000 + 5 * frame.x))  # A calendar year.
    sharding = NamedSharding(mesh_of(axis_type), P("rows"))
    arrays = jax.device_put((*designs(data), data.a.to_numpy(), data.b.to_numpy()), sharding)
    compiled = jax.jit(partial(probit.fit_arrays, cov_type="robust")).lower(*arrays).compile()
    assert not re.search(r"all-gather|all-to-all|collective-permute|[\[,]1006[\],]", compiled.as_text())
    assert_agrees_with_the_frame_fit(compiled(*arrays), data, 1e-2)


def sharded_derivatives(name):
    """Return a function for the derivatives of a correlation in some data and weights, and those two."""
    data = simulate(1006)
    rows = data[["x", "z", "a", "b"]].to_numpy("float32")

    def rho(rows, weights):
        if name == "copula":
            return copula.calibrate_arrays(rows, (0, 0, 2, 2), weights=weights, factors=1).corr[1, 2]
        return probit.fit_arrays(rows[:, :2], rows[:, :1], rows[:, 2], rows[:, 3], weights=weights).rho

    return jax.grad(rho, (0, 1)), (rows, data.low.to_numpy("float32"))


@pytest.mark.parametrize(
    "axis_type",
    [
        pytest.param(AxisType.Explicit, marks=pytest.mark.slow),
        pytest.param(AxisType.Auto, marks=pytest.mark.sweep),
    ],
)
@pytest.mark.parametrize("name", ["probit", "copula"])
def test_the_gradient_of_a_fit_leaves_sharded_rows_in_place(name, axis_type):
    derivatives, arguments = sharded_derivatives(name)
    with jax.set_mesh(mesh_of(axis_type)):
        sharded = jax.device_put(arguments, P("rows"))
        lowered = jax.jit(derivatives).lower(*sharded)
        compiled = lowered.compile()
        in_rows, in_weights = jax.device_get(compiled(*sharded))
    assert not re.search(r"all-gather|all-to-all|collective-permute|[\[,]1006[\],]", compiled.as_text())
    assert all("HIGHEST" in line for line in lowered.as_text().splitlines() if "dot_general" in line)
    # A correlation does not change with the scale of a column, and hardly with that of the weights.
    for terms in in_rows[:, 1] * arguments[0][:, 1], in_weights * arguments[1]:
        assert abs(terms.sum()) < 1e-3 * abs(terms).sum()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["probit", "copula", "nearest"])
def test_the_gradient_of_a_fit_traces_on_each_shard(name):
    derivatives, arguments = sharded_derivatives(name)
    if name == "nearest":
        derivatives = jax.grad(lambda rows, weights: copula.nearest_correlation(rows[:4] * weights[0])[0, 1])
    with jax.set_mesh(mesh_of(AxisType.Explicit)):
        actual = jax.eval_shape(
            jax.shard_map(derivatives, out_specs=P("rows")), *jax.device_put(arguments, P("rows"))
        )
        # A bootstrap: the devices share the rows, and each has weights of its own.
        resamples = jax.shard_map(jax.vmap(partial(derivatives, arguments[0])), out_specs=P("rows"))
        batch = jax.eval_shape(resamples, jax.device_put(np.stack([arguments[1]] * 2), P("rows")))
    assert [jax.tree.leaves(result)[0].shape for result in (actual, batch)] == [(1006, 4), (2, 1006, 4)]


@pytest.mark.slow
def test_a_batch_of_fits_under_shard_map():
    frames = [simulate(seed=seed) for seed in range(4)]
    batch = [np.stack(parts) for parts in zip(*((*designs(f), f.a, f.b) for f in frames), strict=True)]
    fits = jax.vmap(probit.fit_arrays)
    mapped = jax.shard_map(fits, mesh=mesh_of(AxisType.Auto), in_specs=P("rows"), out_specs=P("rows"))
    actual = jax.device_get(jax.jit(mapped)(*batch))
    for number, frame in enumerate(frames):
        assert_agrees_with_the_frame_fit(
            jax.tree.map(lambda leaf, number=number: leaf[number], actual), frame
        )
    with jax.set_mesh(mesh_of(AxisType.Explicit)):
        assert jax.jit(fits).trace(*jax.device_put(batch, P("rows"))).lower()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["selection", "partial", "ordered"])
def test_every_kind_of_fit_traces_on_a_mesh(kind):
    fit = partial(probit.fit_arrays, kind=kind, levels=(3, 3) if kind == "ordered" else None)
    arrays = [np.ones((8, 2), "float32")] * 2 + [U] * (1 if kind == "partial" else 2)
    with jax.set_mesh(mesh_of(AxisType.Explicit)):
        sharded = jax.device_put(arrays, P("rows"))
        assert jax.eval_shape(fit, *sharded).rho.shape == ()
        by_shard = jax.shard_map(lambda *shard: fit(*shard).rho[None], out_specs=P("rows"))
        assert jax.eval_shape(by_shard, *sharded).shape == (2,)
