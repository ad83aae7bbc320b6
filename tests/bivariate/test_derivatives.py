"""Derivatives against high-precision ones."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

import jax_bvn as bvn
from tests.reference import quadrature, tables
from tests.reference.derivatives import derivatives
from tests.reference.errors import LIMITS, assert_within, gradient_errors

pytestmark = pytest.mark.usefixtures("x64")
INF = np.inf
POINTS = [
    (0, 0, 0),
    (0, 0, 0.6),
    (0, 1.5, 0),
    (-0.7, 0, -0.5),
    (0.4, 0.4, 0.5),
    (1, 0.5, 0.5),
    (-2, -2, -0.9),
    (3, -3, -0.999),
    (6, 7, 0.3),
    (-15, -20, 0.4),
    (-45, -40, 0.8),
]
BOXES = [
    (-1, 1, -1, 1, 0),
    (0, 1, 0, 1, 0.5),
    (0.5, 1.5, 0.5, 1.5, 0.9999),
    (-1, 2, -2, 1, -0.98),
    (-INF, 0, 0, INF, 0.3),
    (-INF, INF, -1, 0.5, -0.6),
    (-INF, 1, -INF, 2, 0.7),
    (1, INF, -0.5, 0.25, 0),
    (-5, 6, -7, 5, 0.2),
    (20, 21, -9, -8, 0.4),
    (1, 1 + 1e-9, -1, 2, 0.5),
    (-3, -3 + 1e-7, 2, 2 + 1e-8, -0.4),
]


def tensors(function, points, *modes):
    """Differentiate by each mode in turn, and return the last derivative at every point."""
    derivative = lambda point: function(*point)  # noqa: E731
    for mode in modes:
        derivative = mode(derivative)
    return np.asarray(jax.jit(jax.vmap(derivative))(jnp.array(points, float)))


def assert_close(got, expected, points, tolerance, floor=0.0):
    """Compare in the maximum norm at each point."""
    axes = tuple(range(1, got.ndim))
    errors = abs(got - expected).max(axes) / np.maximum(abs(np.array(expected)).max(axes), floor)
    assert_within({"derivative": errors}, {"derivative": tolerance}, np.transpose(points))


@pytest.mark.parametrize("name", ["logcdf", "log_rectangle"])
def test_gradient_of_the_log_in_every_region(name):
    table = tables.load(name)
    assert_within({"gradient": gradient_errors(name, table)}, LIMITS[name], table.arguments)


@pytest.mark.slow
@pytest.mark.parametrize("is_log", [False, pytest.param(True, marks=pytest.mark.slow)], ids=["cdf", "logcdf"])
def test_cdf_to_third_order(is_log):
    exact = [derivatives(point, 3, quadrature.logcdf(*point) if is_log else None) for point in POINTS]
    function = bvn.logcdf if is_log else bvn.cdf
    for modes in ([jax.jacfwd], [jax.grad, jax.jacfwd], [jax.grad] + 2 * [jax.jacrev], 3 * [jax.jacfwd]):
        expected = [orders[len(modes) - 1] for orders in exact]
        assert_close(tensors(function, POINTS, *modes), expected, POINTS, 1e-9, floor=1e-300)


@pytest.mark.parametrize("is_log", [False, True], ids=["rectangle", "log_rectangle"])
@pytest.mark.slow
def test_rectangle_to_second_order(is_log):
    exact = [derivatives(box, 2, quadrature.log_rectangle(*box) if is_log else None) for box in BOXES]
    function = bvn.log_rectangle if is_log else bvn.rectangle
    hessians = tensors(function, BOXES, jax.grad, jax.jacfwd if is_log else jax.jacrev)
    assert_close(hessians, [orders[1] for orders in exact], BOXES, 1e-10)
    # A thin box's huge entries must not hide an error in the Hessian in ρ.
    np.testing.assert_allclose(
        hessians[:, 4, 4], [orders[1][4, 4] for orders in exact], rtol=1e-9, atol=1e-13
    )
    if not is_log:
        assert_close(tensors(function, BOXES, jax.jacfwd), [orders[0] for orders in exact], BOXES, 1e-12)


@pytest.mark.slow
def test_shared_thresholds_cancel_over_a_whole_table():
    def total(cuts, rho):
        edges = jnp.concatenate([jnp.array([-INF]), cuts, jnp.array([INF])])
        return bvn.rectangle(edges[:-1, None], edges[1:, None], edges[:-1], edges[1:], rho).sum()

    value, derivatives = jax.jit(jax.value_and_grad(total, (0, 1)))(jnp.array([-1.0, 0.0, 0.7]), 0.6)
    np.testing.assert_allclose(value, 1, atol=1e-15)
    np.testing.assert_allclose(np.hstack(derivatives), 0, atol=1e-15)


def _exact_partials(function, point, order):
    result = np.empty((len(point),) * order)
    for index in np.ndindex(result.shape):
        result[index] = mp.diff(function, point, [index.count(axis) for axis in range(len(point))])
    return result


@mp.workdps(25)
def test_owens_t_to_third_order():
    rule = quadrature.legendre_rule()

    def exact(h, a):
        nodes = [(a * (1 + node) / 2, a * weight / 2) for node, weight in rule]
        return mp.fsum(w * mp.exp(-h * h * (1 + t * t) / 2) / (1 + t * t) for t, w in nodes) / (2 * mp.pi)

    points = [(0, 0), (0, 1), (1.5, 0), (-0.7, 2), (20, 0.1)]
    for modes in ([jax.grad], [jax.jacfwd, jax.jacrev, jax.jacfwd]):
        expected = [_exact_partials(exact, point, len(modes)) for point in points]
        assert_close(tensors(bvn.owens_t, points, *modes), expected, points, 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("is_log", [False, True], ids=["pdf", "logpdf"])
@mp.workdps(25)
def test_density_to_third_order(is_log):
    exact = (lambda *point: mp.log(quadrature.density(*point))) if is_log else quadrature.density
    for modes in ([jax.grad], [jax.grad, jax.jacfwd, jax.jacrev]):
        expected = [_exact_partials(exact, point, len(modes)) for point in POINTS]
        got = tensors(bvn.logpdf if is_log else bvn.pdf, POINTS, *modes)
        assert_close(got, expected, POINTS, 1e-11, floor=1e-15 if is_log else 1e-300)


@pytest.mark.slow
@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
def test_the_rules_survive_a_checkpointed_scan_at_second_order(outer):
    """Partial evaluation must not inline a kernel, whose own derivative is meaningless."""
    xs = np.array([-3.0, 0.2])

    def total(rho):
        def step(carry, x):
            return carry + bvn.logcdf(x, 0.5, rho) + bvn.log_rectangle(x, 1.0, -1.0, 0.5, rho), None

        return jax.lax.scan(jax.checkpoint(step), 0.0, xs)[0]

    expected = sum(
        derivatives((x, 0.5, 0.3), 2, quadrature.logcdf(x, 0.5, 0.3))[1][2, 2]
        + derivatives((x, 1, -1, 0.5, 0.3), 2, quadrature.log_rectangle(x, 1, -1, 0.5, 0.3))[1][4, 4]
        for x in xs
    )
    np.testing.assert_allclose(jax.jit(outer(jax.grad(total)))(0.3), expected, rtol=1e-11)
