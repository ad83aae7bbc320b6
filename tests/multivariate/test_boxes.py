"""Edge cases and transformations, for the quadrature and for the sampler."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType
from jax.sharding import PartitionSpec as P
from scipy import special

from jax_bvn import multivariate_normal as mvn
from tests.multivariate.support import equicorrelated, gradient, logcdf, on_rows
from tests.reference import structured

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.parametrize("size", [3, 4])]
INF, NAN = np.inf, np.nan
# The limits of the first variable, when the others are unbounded, and the log of the mass.
EDGES = np.array(
    [
        (-INF, INF, 0),
        (-1e300, 1e300, 0),
        (-INF, -30, special.log_ndtr(-30)),
        (2, INF, special.log_ndtr(-2)),
        (0, 1e-200, np.log(1e-200 / np.sqrt(2 * np.pi))),
        (-INF, -INF, -INF),
        (-INF, -1e300, -INF),
        (INF, INF, -INF),
        (1, 1, -INF),
        (2, 1, -INF),
        (NAN, 1, NAN),
        (0, NAN, NAN),
    ]
)


def edge_boxes(size):
    lower, upper = np.full((2, len(EDGES), size), INF) * np.array([-1, 1])[:, None, None]
    lower[:, 0], upper[:, 0] = EDGES.T[:2]
    return lower, upper, equicorrelated(size, 0.4)


def value_and_derivative(upper, corr):
    value, pull_back = jax.vjp(lambda upper: logcdf(upper - 1, upper, corr), upper)
    return value, *pull_back(value)


def test_values_at_the_edges(size):
    actual = on_rows(logcdf, *edge_boxes(size))
    np.testing.assert_allclose(actual, EDGES[:, 2], rtol=1e-14, atol=1e-14, equal_nan=True)
    assert not (actual > 0).any()


@pytest.mark.slow
def test_gradients_at_the_edges(size):
    derivatives = np.column_stack(
        [part.reshape(len(EDGES), -1) for part in on_rows(gradient, *edge_boxes(size))]
    )
    assert np.isfinite(derivatives[~np.isnan(EDGES[:, 2])]).all()
    assert (derivatives[(EDGES[:, 2] == -INF) | (EDGES[:, 2] == 0)].round(10) == 0).all()
    assert np.isnan(derivatives[np.isnan(EDGES[:, 2]), 2 * size :]).all()
    np.testing.assert_allclose(derivatives[3, 0], -np.exp(-2 - EDGES[3, 2]) / np.sqrt(2 * np.pi), rtol=1e-12)


def test_only_a_matrix_that_is_not_positive_semidefinite_gives_nan(size):
    rhos = 0.5, 1, 1.5, -1 / (size - 1), -0.6, NAN
    cov = [*(equicorrelated(size, rho) for rho in rhos), *(np.diag([v] + [1] * (size - 1)) for v in (0, -1))]
    expected = [-np.log(size + 1), np.log(0.5), NAN, -INF, NAN, NAN, (size - 1) * np.log(0.5), NAN]
    np.testing.assert_allclose(
        on_rows(logcdf, -INF, np.zeros((len(cov), size)), cov), expected, atol=1e-6, equal_nan=True
    )
    assert (np.isnan(on_rows(logcdf, 1.0, np.zeros((len(cov), size)), cov)) == np.isnan(expected)).all()


@pytest.mark.slow
def test_batches_broadcast_with_means_and_scales_and_no_transfer(size):
    case = structured.draw(size, "tail", 2)
    scales, mean = np.arange(1, size + 1), np.arange(size)
    x = np.broadcast_to(mean + scales * case.upper, (3, 2, size))
    arguments = [jnp.asarray(part, "float32") for part in (x, mean, case.corr * np.outer(scales, scales))]
    with jax.transfer_guard("disallow"), jax.debug_nans():
        actual = mvn.cdf(*arguments)
    assert actual.dtype == "float32"
    np.testing.assert_allclose(actual, np.exp([case.log_p] * 3), rtol=3e-5)


@pytest.mark.slow
def test_gradients_trace_on_a_mesh_and_export(size):
    upper, corr = np.zeros((4, size), "float32"), np.eye(size, dtype="float32")
    with jax.set_mesh(jax.make_mesh((2,), ("rows",), axis_types=(AxisType.Explicit,))):
        sharded = jax.device_put(upper, P("rows"))
        mapped = jax.shard_map(value_and_derivative, in_specs=(P("rows"), P()), out_specs=P("rows"))
        for function in (value_and_derivative, mapped):
            assert jax.eval_shape(function, sharded, corr)[0].sharding.spec == P("rows")
        inner = jax.device_put(np.stack([upper] * 3), P(None, "rows"))
        assert jax.eval_shape(logcdf, None, inner, corr).sharding.spec == P(None, "rows")

    rows = jax.ShapeDtypeStruct(jax.export.symbolic_shape(f"n, {size}"), "float32")
    module = jax.export.export(jax.jit(value_and_derivative), platforms=["cpu", "cuda", "tpu"])(
        rows, corr
    ).mlir_module()
    assert not re.search(r"custom_call @(?!shape_assertion)|\dxf64", module)
