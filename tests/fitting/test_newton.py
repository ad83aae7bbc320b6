"""Newton's method on the host, on objectives in closed form. The last parameter is atanh(rho)."""

import numpy as np
import pytest

from jax_bvn._fitting.newton import Iterate, Status, maximise

PEAK = np.array([3.0, 0.3])


def peaked(params):
    """A full Newton step overshoots the peak of -log cosh from further than about 1.09."""
    distance = params - PEAK
    value = -1 - np.log(np.cosh(distance)).sum()
    return Iterate(params, value, -np.tanh(distance), -np.diag(np.cosh(distance) ** -2))


def ridge(params):
    total = params.sum()
    return Iterate(params, -1 - total**2 / 2, np.full(2, -total), -np.ones((2, 2)))


def rising_in_rho(params):
    shortfall = np.exp(-params[1])
    value = -1 - params[0] ** 2 / 2 - shortfall
    return Iterate(params, value, np.array([-params[0], shortfall]), -np.diag([1, shortfall]))


def undefined(params):
    return peaked(params)._replace(value=np.float64(-np.inf))


def test_converges_from_where_a_full_step_overshoots():
    maximum = maximise(peaked, np.array([-2.0, 2.0]), maxiter=50)
    assert maximum.status == Status.CONVERGED
    np.testing.assert_allclose(maximum.point.params, PEAK, rtol=1e-13)


def test_maxiter_bounds_the_steps():
    _, status, steps = maximise(peaked, np.zeros(2), maxiter=2)
    assert (status, steps) == (Status.NOT_CONVERGED, 2)


@pytest.mark.parametrize(
    ("objective", "status"),
    [(ridge, Status.FLAT), (rising_in_rho, Status.BOUNDARY), (undefined, Status.INVALID)],
)
def test_each_failure_has_its_status(objective, status):
    assert maximise(objective, np.array([0.5, 0.1]), maxiter=50).status == status
