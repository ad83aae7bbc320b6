"""Second derivatives of every public function, taken around `vmap`, `scan` and `checkpoint`.

Compiling one can take a minute. So all compositions are traced, but only the one that asks most
of a rule is run: reverse mode twice, around a `scan` of two `vmap`s. The tests of a function share it.
"""

from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jax_bvn as bvn
from jax_bvn import multivariate_normal as mvn
from tests.compositions.table import TABLE
from tests.multivariate.support import equicorrelated
from tests.reference import degenerate, finite_boxes

pytestmark = pytest.mark.usefixtures("x64")
# The two batch sizes are unlike each other and unlike any dimension.
LIMITS, PARAMETERS = 7, 6
INF = np.inf

# Between them these reach every derivative rule but those of the fits, which are checked against refits. Each
# has its tolerance: on the lattice a derivative is an estimate of its own, and not quite that of the value.
RULES = {
    "cdf": 1e-6,
    "logcdf": 1e-6,
    "pdf": 1e-6,
    "logpdf": 1e-6,
    "log_rectangle": 1e-5,
    "owens_t": 1e-6,
    "series.owens_t": 1e-6,
    "skew_normal.cdf": 1e-6,
    "skew_normal.pdf": 1e-6,
    "skew_normal.ppf": 1e-5,
    "student_t.ppf": 1e-5,
    "multivariate_normal.logcdf 1 box": 1e-6,
    "multivariate_normal.logcdf 3 box": 1e-6,
    "multivariate_normal.logcdf 4 box": 1e-6,
    "multivariate_normal.logcdf 5": 1e-3,
    "multivariate_normal.logcdf 3 box ghk": 1e-4,
    "multivariate_normal.ccdf": 1e-6,
    "multivariate_normal.equicoordinate_ppf": 1e-6,
    "multivariate_t.logcdf 2": 1e-6,
    "multivariate_t.logcdf 3": 1e-3,
    "probit.partial_loglik": 1e-6,
    "copula.cdf": 1e-6,
    "copula.logcdf": 1e-5,
    "copula.implied_rho": 1e-6,
    "copula.joint_logpdf": 1e-6,
    "copula.joint_sample": 1e-6,
}
EVERYDAY = "cdf", "owens_t"


def batches(name):
    """Return the limits and the parameters. In each batch, the generic point fills the rest."""
    return tuple(
        np.array([*points, *[points[0]] * (count - len(points))], float)
        for points, count in zip(TABLE[name][1:], (LIMITS, PARAMETERS), strict=True)
    )


@cache
def on_rows(name):
    """Map the function, and its value and gradient, over the limits while the parameters are shared."""
    function = jax.jit(TABLE[name].function)
    return [jax.jit(jax.vmap(each, (0, None))) for each in (function, jax.value_and_grad(function, (0, 1)))]


def in_scan(function):
    def scanned(*arguments):
        results = jax.lax.map(lambda step: function(*step), jax.tree.map(lambda leaf: leaf[None], arguments))
        return jax.tree.map(lambda leaf: leaf[0], results)

    return scanned


def summed(function):
    return lambda *arguments: sum(leaf.sum() for leaf in jax.tree.leaves(function(*arguments)))


def test_the_table_has_every_public_jax_function():
    on_the_host = {
        "fit",
        "fit_multivariate",
        "calibrate",
        "correlation_matrix",
        "polychoric",
        "polyserial",
        "pseudo_observations",
    }
    modules = (
        "multivariate_normal",
        "multivariate_t",
        "skew_normal",
        "student_t",
        "probit",
        "copula",
        "series",
    )
    names = {
        prefix + name
        for prefix, module in [("", bvn), *((f"{name}.", getattr(bvn, name)) for name in modules)]
        for name in module.__all__
        if callable(getattr(module, name)) and name.islower() and name not in on_the_host
    }
    assert names == {name.split()[0] for name in TABLE}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name in EVERYDAY else pytest.mark.slow) for name in TABLE]
)
def test_every_composition_traces(name):
    (values, gradients), (limits, parameters) = on_rows(name), batches(name)

    # A `scan` matters to the rules alone, and takes most of the time to trace.
    wraps = [lambda function: function]
    if name in RULES or name.endswith(("_arrays", "nearest_correlation")):
        wraps.append(lambda function: in_scan(jax.checkpoint(function)))

    def compositions(*arguments):
        return [
            (
                jax.grad(summed(wrap(gradients)), (0, 1))(*arguments),
                jax.jacfwd(wrap(gradients), (0, 1))(*arguments)[1][0],
                jax.hessian(summed(wrap(values)), (0, 1))(*arguments)[0],
            )
            for wrap in wraps
        ]

    # Only `map_rows` has code that first runs when a program is lowered.
    traced = jax.jit(compositions).trace(limits, parameters[0])
    has_rows = "map_rows" in str(values.trace(limits, parameters[0]).jaxpr)
    actual = jax.tree.leaves((traced.lower() if has_rows else traced).out_info)
    shapes = limits.shape, parameters[0].shape
    expected = [front + shape for front in ((), limits.shape, limits.shape) for shape in shapes]
    assert [result.shape for result in actual] == len(wraps) * expected


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in TABLE if name.startswith("multivariate_normal.logcdf ")])
def test_the_outer_derivative_may_be_in_fewer_arguments_than_the_inner(name):
    (values, _), (limits, parameters) = on_rows(name), batches(name)
    for argument, value in enumerate((limits, parameters[0])):
        second = jax.grad(summed(jax.grad(summed(in_scan(values)), (0, 1))), argument)
        assert jax.eval_shape(second, limits, parameters[0]).shape == value.shape


class Derivatives(NamedTuple):
    values: np.ndarray  # (PARAMETERS, LIMITS)
    first: np.ndarray  # Their derivatives along a move.
    second: tuple  # The gradient of the weighted sum of those, in the limits and in the parameters.


@cache
def compiled(name):
    def total(arguments, move, weights):
        # The outer `vmap` is the other way round: it maps over the parameters, and shares the limits.
        values, gradients = in_scan(jax.vmap(on_rows(name)[1], (None, 0)))(*arguments)
        first = sum(jnp.tensordot(*pair, pair[1].ndim) for pair in zip(gradients, move, strict=True))
        return (weights * first).sum(), (values, first)

    return jax.jit(jax.grad(total, has_aux=True))


def evaluate(name, arguments, move, weights):
    second, lower_orders = jax.device_get(compiled(name)(tuple(arguments), tuple(move), weights))
    return Derivatives(*lower_orders, second)


def marks_of(name):
    if name in EVERYDAY:
        return ()
    return pytest.mark.slow if name in RULES else pytest.mark.sweep


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=marks_of(name)) for name in TABLE if "sample_truncated" not in name
    ],  # All NaN.
)
def test_two_orders_match_differences_at_generic_and_special_points(name):
    generator, (limits, parameters), step = np.random.default_rng(0), batches(name), 1e-5
    move, other = (
        [generator.uniform(-1, 1, batch.shape[1:]) for batch in (limits, parameters)] for _ in range(2)
    )
    weights, tolerance = generator.uniform(0.5, 1, (PARAMETERS, LIMITS)), RULES.get(name, 1e-5)

    def at(t, in_limits=0, in_parameters=0):
        return evaluate(name, (limits + t * in_limits, parameters + t * in_parameters), move, weights)

    def check(actual, part, direction, reduce=np.asarray):
        above, below = (getattr(at(t, *direction), part) for t in (step, -step))
        expected = reduce((above - below) / (2 * step))
        np.testing.assert_allclose(actual, expected, rtol=tolerance, atol=tolerance / 10)

    actual = at(0)
    check(actual.first, "values", move)
    in_limits, in_parameters = (
        np.tensordot(*pair, pair[1].ndim) for pair in zip(actual.second, other, strict=True)
    )
    check(in_limits, "first", (other[0], 0), lambda change: (weights * change).sum(axis=0))
    check(in_parameters, "first", (0, other[1]), lambda change: (weights * change).sum(axis=1))


def second_derivative(name, point, move, other):
    """Return that at one point, (limits, parameters), along two moves of the same form."""
    arguments, weights = batches(name), np.zeros((PARAMETERS, LIMITS))
    (arguments[0][0], arguments[1][0]), weights[0, 0] = point, 1
    move = [np.full(np.shape(value), part, float) for value, part in zip(point, move, strict=True)]
    actual = evaluate(name, arguments, move, weights)
    return sum((entry[0] * part).sum() for entry, part in zip(actual.second, other, strict=True))


def pair(size, i, j):
    """Return the derivative of a correlation matrix in one of its correlations."""
    matrix = np.zeros((size, size))
    matrix[[i, j], [j, i]] = 1
    return matrix


# At the mean, to second order around the identity, P = 2^-d·(1 + (2/π)·Σρ + (2/π)²·Σρρ'). The last sum is
# over the pairs of correlations with no variable in common. The t has the same orthants.
@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "size", "moves", "expected"),
    [
        ("multivariate_normal.logcdf 5", 5, (pair(5, 0, 1), pair(5, 0, 2)), -4 / np.pi**2),
        ("multivariate_normal.logcdf 5", 5, (1 - np.eye(5),) * 2, (30 - 100) * 4 / np.pi**2),
        ("multivariate_t.logcdf 3", 3, (1 - np.eye(3),) * 2, -36 / np.pi**2),
    ],
)
def test_hessian_at_the_identity_has_its_closed_form(name, size, moves, expected):
    actual = second_derivative(name, (np.zeros(size), np.eye(size)), *((0, move) for move in moves))
    np.testing.assert_allclose(actual, expected, rtol=1e-4)


def assert_hessian_matches(name, reference, step, tolerance):
    """Check the second derivative along t -> reference(t), whose limits and matrix are linear in t."""
    below, case, above = map(reference, (-step, 0, step))

    def point(case):
        return np.array(case[:2]) if "box" in name else case.upper, case.corr

    ends = zip(point(above), point(below), strict=True)
    move = [(np.nan_to_num(a) - np.nan_to_num(b)) / (2 * step) for a, b in ends]
    expected = (below.log_p - 2 * case.log_p + above.log_p) / step**2
    np.testing.assert_allclose(second_derivative(name, point(case), move, move), expected, rtol=tolerance)


def one_factor_path(lower, upper, loadings):
    """Move all the limits, and the first loading, in which the correlations are linear."""
    move, is_first = np.cos(np.arange(len(upper))), np.arange(len(upper)) == 0
    change = is_first * (1 - loadings**2)
    return lambda t: degenerate.one_factor(lower + t * move, upper + t * move[::-1], loadings + t * change)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "size", "shift", "tolerance"),
    [
        pytest.param("multivariate_normal.logcdf 3 box", 3, 0, 1e-6, id="Plackett 3"),
        pytest.param("multivariate_normal.logcdf 3 box", 3, -12, 1e-6, id="slices 3"),
        pytest.param("multivariate_normal.logcdf 4 box", 4, 0, 1e-6, id="Plackett 4"),
        pytest.param("multivariate_normal.logcdf 4 box", 4, -6, 1e-4, id="lattice 4"),
        pytest.param("multivariate_normal.logcdf 5", 5, 0, 1e-3, id="lattice 5"),
    ],
)
def test_hessian_matches_the_reference(name, size, shift, tolerance):
    upper, loadings = shift + np.array([0.3, -0.2, 1, 0.5, 0.8]), np.array([0.7, -0.5, 0.6, 0.3, 0.8])
    lower = upper - [1.5, INF, 2, INF, INF] if "box" in name else np.full(5, -INF)
    assert_hessian_matches(
        name, one_factor_path(lower[:size], upper[:size], loadings[:size]), 1e-3, tolerance
    )


@pytest.mark.slow
def test_hessian_of_a_hard_row_matches_the_reference():
    lower, upper = np.array([-1.2, -1, -1.1, -0.9]), np.array([0.9, 1.3, 1, 0.8])
    path = one_factor_path(lower, upper, 1 - np.array([1e-2, 1e-3, 3e-3, 1e-3]))
    assert_hessian_matches("multivariate_normal.logcdf 4 box", path, 1e-3, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("widths", [(1e-5, 1e-5, 1e-5), (1e-5, 1, 1e-3), (1, 1e-5, 1)])
def test_hessian_of_a_thin_box_in_its_correlations_matches_the_reference(widths):
    lower, corr, move = np.array([0.5, -0.75, 1.25]), equicorrelated(3, 0.5), pair(3, 0, 1) - pair(3, 1, 2)
    above, below = (finite_boxes.gradients(lower, lower + widths, corr + t * move)[1] for t in (1e-5, -1e-5))
    point, name = ((lower, lower + widths), corr), "multivariate_normal.logcdf 3 box"
    actual = second_derivative(name, point, (0, move), (0, pair(3, 0, 1)))
    np.testing.assert_allclose(actual, (above - below)[0, 1] / 1e-5, rtol=1e-7)


@pytest.mark.slow
def test_an_average_marginal_effect_and_its_derivative():
    """Only the matrix is batched. The derivative in a limit is φ(0)·Φ₂(0, 0; 1/3)/√scale."""

    def effect(scale):
        return jax.grad(lambda x: mvn.cdf(x, cov=scale * equicorrelated(3, 0.5)))(jnp.zeros(3))[0]

    value, gradient = jax.jit(jax.value_and_grad(lambda scales: jax.vmap(effect)(scales).mean()))(jnp.ones(1))
    expected = (1 / 4 + np.arcsin(1 / 3) / (2 * np.pi)) / np.sqrt(2 * np.pi)
    np.testing.assert_allclose([value, *gradient], [expected, -expected / 2], rtol=1e-12)
