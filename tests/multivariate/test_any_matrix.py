"""Singular, ill-conditioned and equicorrelated matrices, from four dimensions on."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

from jax_bvn import multivariate_normal as mvn
from tests.multivariate.support import equicorrelated, gradient, logcdf, on_rows
from tests.reference import degenerate, structured
from tests.reference.structured import stacked

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.slow]
INF = np.inf
KINDS = "rank two", "all pairs", "equicorrelated", "ill-conditioned", "nearly impossible"


def limit(size):
    return 1e-3 if size <= 10 else 3e-3


def unit_rows(factor):
    return factor / np.linalg.norm(factor, axis=-1, keepdims=True)


def smooth_kernel(size, scale):
    return np.exp(-0.5 * (np.subtract.outer(*[np.linspace(0, 1, size)] * 2) / scale) ** 2)


@pytest.mark.parametrize("kind", ["rank two", "equicorrelated", "ill-conditioned", "nearly impossible"])
def test_four_dimensions_match_the_reference(kind):
    case = degenerate.draw(4, kind, 12)
    np.testing.assert_allclose(on_rows(logcdf, *case[:3]), case.log_p, rtol=0, atol=2e-4)


@pytest.mark.parametrize(
    ("size", "dtype", "count"),
    [
        pytest.param(10, "float32", 6, marks=pytest.mark.slow),
        *(
            pytest.param(size, dtype, 50, marks=pytest.mark.sweep)
            for size in (6, 10, 21, 45)
            for dtype in ("float32", "float64")
        ),
    ],
)
def test_more_dimensions_match_the_reference(size, dtype, count):
    # float32 cannot hold the logs of the last kind to that limit.
    for kind in KINDS[: 4 if dtype == "float32" else 5]:
        case = degenerate.draw(size, kind, count)
        actual = logcdf(*(part.astype(dtype) for part in case[:3]))
        np.testing.assert_allclose(actual, case.log_p, rtol=0, atol=limit(size), err_msg=kind)


@pytest.mark.sweep
def test_a_box_of_twenty_equicorrelated_variables():
    assert logcdf(-1, 1, equicorrelated(20, 0.8)) == pytest.approx(-1.857725, abs=1e-5)


def test_repeated_and_constant_variables():
    ones, blocks = np.ones((4, 4)), np.kron(np.eye(2), [[1, -1], [-1, 1]])
    cov = [ones, blocks, np.diag([1, 1, 0, 0]), np.diag([1, 1, 1, -1e-17]), np.zeros((4, 4))]
    one = special.ndtr(1)
    actual = on_rows(logcdf, -INF, np.ones((5, 4)), cov)
    np.testing.assert_allclose(np.exp(actual), [one, (2 * one - 1) ** 2, one**2, one**3, 1], rtol=1e-6)


def test_a_constant_is_inside_its_upper_limit_and_outside_its_lower():
    lower, upper = np.full((3, 4), -1.0), np.ones((3, 4))
    lower[:, 3], upper[:, 3] = [-1, 0, -2], [0, 1, -1]
    actual = on_rows(logcdf, lower, upper, np.diag([1.0, 1, 1, 0]))
    np.testing.assert_allclose(actual, [3 * np.log(special.erf(0.5**0.5)), -INF, -INF])


def impossible_boxes():
    """The variables add up to 0, or are all one, while their limits say otherwise."""
    lower, upper = np.array([[[-INF] * 4, [0.5, -1, -1, -1]], [[-0.1, 0, 0, 0], [1, 1, 0.4, 1]]])
    return lower, upper, np.array([equicorrelated(4, -1 / 3), np.ones((4, 4))])


def test_an_impossible_box_is_exactly_zero():
    assert (on_rows(logcdf, *impossible_boxes()) == -INF).all()


def test_a_matrix_that_rounding_made_indefinite_counts_as_singular():
    case = degenerate.draw(4, "rank two", 8, seed=1)
    rounded = case.corr.astype("float32").astype(float)
    assert np.linalg.eigvalsh(rounded).min() < -1e-8
    np.testing.assert_allclose(on_rows(logcdf, *case[:2], rounded), case.log_p, rtol=0, atol=2e-4)
    assert np.isnan(on_rows(logcdf, *case[:2], case.corr - 1e-4 * np.eye(4))).all()


@pytest.mark.sweep
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_smooth_kernel_on_a_fine_grid_matches_plain_sampling(dtype):
    cov, generator = smooth_kernel(100, 0.3), np.random.default_rng(0)
    values, vectors = np.linalg.eigh(cov)
    assert values.min() < 0
    factor = (vectors * np.sqrt(abs(values)))[:, -14:].T
    proportion = np.mean([(generator.normal(size=(10**5, 14)) @ factor).max(axis=1) <= 1 for _ in range(100)])
    assert mvn.cdf(np.ones(100, dtype), cov=cov.astype(dtype)) == pytest.approx(proportion, abs=6e-4)


@settings(max_examples=10)
@given(st.integers(0, 2**32), st.integers(1, 5))
def test_a_box_is_the_sum_of_its_halves_whatever_the_rank(seed, rank):
    generator = np.random.default_rng(seed)
    factor = unit_rows(generator.normal(size=(4, rank)))
    point = factor @ generator.normal(0, 4, rank)
    lower, upper = (np.tile(end, (3, 1)) for end in degenerate.limits_around(generator, point))
    upper[1, 0] = lower[2, 0] = point[0]
    whole, *halves = on_rows(logcdf, lower, upper, factor @ factor.T)
    assert np.isfinite(halves).all()
    assert whole == pytest.approx(np.logaddexp(*halves), abs=1e-3)


@pytest.mark.parametrize("count", [84, pytest.param(20_000, marks=pytest.mark.sweep)])
def test_random_matrices_in_the_tails_are_never_nan(count):
    generator = np.random.default_rng(0)
    factors = unit_rows(generator.normal(size=(count, 4, 4)))
    upper = generator.uniform(-12, 3, (count, 4))
    assert np.isfinite(logcdf(np.full_like(upper, -INF), upper, factors @ factors.mT)).all()


def moved_references(generator, step):
    """Yield a direction of the limits, and the cases at three steps along it."""
    for number in range(8):
        angles, loadings = generator.uniform(0.1, 3, 4), 1 - 10 ** generator.uniform(-4, -1, 4)
        reference, shape = (degenerate.polygon, angles) if number % 2 else (degenerate.one_factor, loadings)
        centre = generator.normal(0, 2) * (np.cos(angles) if number % 2 else loadings)
        limits, move = np.array(degenerate.limits_around(generator, centre)), generator.normal(size=(2, 4))
        yield move, [reference(*(limits + t * move), shape) for t in (-step, 0, step)]


def test_derivatives_in_the_limits_match_differences_of_the_reference():
    moves, cases = zip(*moved_references(np.random.default_rng(0), 1e-5), strict=True)
    below, case, above = map(stacked, zip(*cases, strict=True))
    *in_limits, in_corr = on_rows(gradient, *case[:3])
    actual = np.einsum("eri,rei->r", in_limits, moves)
    np.testing.assert_allclose(actual, (above.log_p - below.log_p) / 2e-5, rtol=2e-3, atol=2e-3)
    assert np.isfinite(in_corr[::2]).all()
    assert np.isnan(in_corr[1::2]).any(axis=(1, 2)).all()  # Those matrices are singular.
    assert not np.any(on_rows(gradient, *impossible_boxes())[:2])


def test_derivatives_in_an_ill_conditioned_matrix_match_differences_of_the_reference():
    steps, limits = 1 - np.array([1e-2, 1e-3, 3e-2]), (np.full(4, -1.0), np.full(4, 1.2))
    below, case, above = (degenerate.chain(*limits, steps**power) for power in (0.999, 1, 1.001))
    in_corr = on_rows(gradient, *(part[None] for part in case[:3]))[2]
    assert np.vdot(in_corr, above.corr - below.corr) == pytest.approx(above.log_p - below.log_p, rel=1e-2)


@pytest.mark.sweep
@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
def test_second_derivative_counts_the_kinks(outer):
    def along(t, lower, upper, corr, move):
        return logcdf(lower + t * move[0], upper + t * move[1], corr)

    moves, cases = zip(*moved_references(np.random.default_rng(0), 1e-4), strict=True)
    below, case, above = map(stacked, zip(*cases, strict=True))
    actual = jax.jit(jax.vmap(outer(jax.grad(along))))(np.zeros(len(moves)), *case[:3], np.array(moves))
    expected, is_known = (below.log_p + above.log_p - 2 * case.log_p) / 1e-8, ~np.isnan(actual)
    assert is_known.sum() >= 7
    errors = np.sort(abs(actual / expected - 1)[is_known])
    assert errors[-2] < 1e-2
    assert errors[-1] < 0.2


@pytest.mark.sweep
@pytest.mark.parametrize("is_box", [False, True])
def test_far_second_derivative_in_float32(is_box):
    """Far out, with every limit in force, the Hessian tends to minus the inverse of the matrix."""
    corr = np.array([equicorrelated(4, rho) for rho in (-0.33, -0.1, 0.5, 0.9, 0.99)], "float32")
    upper = np.full((len(corr), 4), -1000, "float32")

    def moved(shift, upper, corr):
        return mvn.logcdf(upper, shift, corr, upper - 1 if is_box else None)

    actual = jax.jit(jax.vmap(jax.hessian(moved)))(0 * upper, upper, corr)
    expected = -np.linalg.inv(corr.astype(float))
    assert (abs(actual - expected).max(axis=(1, 2)) < 2e-2 * abs(expected).max(axis=(1, 2))).all()


def test_a_row_does_not_depend_on_the_hard_rows_beside_it():
    easy, hard = structured.draw(4, "tail", 3), degenerate.draw(4, "rank two", 3)
    mixed = on_rows(logcdf, *map(np.concatenate, zip(easy[:3], hard[:3], strict=True)))
    np.testing.assert_array_equal(mixed, np.r_[on_rows(logcdf, *easy[:3]), on_rows(logcdf, *hard[:3])])
