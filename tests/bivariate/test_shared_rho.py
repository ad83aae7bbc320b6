"""A ρ that all points share takes a path of its own, which looks for slivers only if there can be any."""

import re

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jax_bvn as bvn
from tests.reference import tables
from tests.reference.errors import LIMITS, log_error, relative

X = np.array([-np.inf, -40, -3, -1, -1e-3, 0, 0.5, 2, 9, np.inf, np.nan])
GAPS = np.array([-1, -1e-3, -1e-9, 0, 1e-9, 1e-3, 1])[:, None]


@jax.jit
def both(x, y, rho):
    return bvn.cdf(x, y, rho), bvn.logcdf(x, y, rho)


def test_the_reference_values_hold(x64):
    table = tables.load("logcdf")
    actual = np.array([both(np.full(2, x), np.full(2, y), rho) for x, y, rho in table.arguments.T])[..., 0]
    assert abs(actual[:, 0] - table.probabilities).max() <= LIMITS["logcdf"]["absolute"]
    assert relative(actual[:, 0], table.probabilities).max() <= LIMITS["logcdf"]["relative"]
    assert log_error(actual[:, 1], table.values).max() <= LIMITS["logcdf"]["log"]


@pytest.mark.parametrize("rho", [-1.5, -1, -1 + 1e-7, -0.9951, -0.995, -0.99, 1, np.nan])
def test_edges_are_those_of_a_vector(rho):
    shared, by_point = (
        both(X, GAPS - X, given) for given in (np.float32(rho), np.full(len(X), rho, "float32"))
    )
    np.testing.assert_allclose(shared, by_point, rtol=2e-5, equal_nan=True)


def test_sharded_points_need_no_communication():
    mesh = jax.make_mesh((2,), ("rows",), axis_types=(AxisType.Explicit,))
    x = jax.device_put(X[:10], NamedSharding(mesh, P("rows")))
    assert not re.search("all-reduce|all-gather", jax.jit(bvn.cdf).lower(x, x, 0.5).compile().as_text())
