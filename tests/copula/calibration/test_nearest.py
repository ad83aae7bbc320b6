"""The nearest correlation matrix under JAX's transforms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from jax_bvn import copula

TRACED = jax.jit(copula.nearest_correlation)


def symmetric(entries):
    return np.triu(entries, 1) + np.triu(entries, 1).T + np.eye(len(entries))


def by_alternating_projections(matrix, floor=1e-8):
    """Higham's (2002) method."""
    correction = np.zeros_like(matrix)
    for _ in range(1000):
        values, axes = np.linalg.eigh(matrix - correction)
        correction = axes * np.maximum(floor - values, 0) @ axes.T
        matrix = axes * np.maximum(values, floor) @ axes.T
        np.fill_diagonal(matrix, 1)
    return matrix


@given(arrays(float, (4, 4), elements=st.floats(-2, 2)))
def test_a_float32_repair_is_the_nearest_and_has_a_cholesky_factor(entries):
    matrix = symmetric(entries).astype("float32")
    expected = by_alternating_projections(matrix.astype(float))
    assert TRACED(matrix).dtype == "float32"
    for actual in TRACED(matrix), copula.nearest_correlation(matrix):
        np.testing.assert_allclose(actual, expected, atol=2e-5)
        assert np.isfinite(jnp.linalg.cholesky(jnp.asarray(actual))).all()


def test_bad_values_give_nan_and_a_bad_shape_an_error():
    assert np.isnan(TRACED(symmetric(np.full((4, 4), np.inf, "float32")).astype("float32"))).all()
    with pytest.raises(ValueError, match="Use vmap"):
        TRACED(np.ones((2, 4, 4)))


@pytest.mark.parametrize(
    "outer",
    [pytest.param(jax.jacfwd, marks=pytest.mark.slow), pytest.param(jax.grad, marks=pytest.mark.sweep)],
)
def test_two_derivatives_hold_at_repeated_eigenvalues(x64, outer):
    first, second, mixture = np.random.default_rng(0).uniform(-1.5, 1.5, (3, 4, 4))
    move = symmetric(first) - np.eye(4)
    matrices = np.array(
        [
            np.eye(4),
            1.6 * np.eye(4) - 0.6,
            np.kron(np.eye(2), symmetric(np.full((2, 2), 1.2))),
            symmetric(second),
        ]
    )

    def along(step, matrix, repair=copula.nearest_correlation):
        return (repair(matrix + step * move) * mixture).sum()

    both = jax.jit(jax.vmap(lambda *at: (jax.grad(along)(*at), outer(jax.grad(along))(*at)), (None, 0)))
    derivatives, second_derivatives = both(0.0, matrices)
    below, at, above = np.array(
        [
            [along(step, matrix, by_alternating_projections) for matrix in matrices]
            for step in (-1e-4, 0, 1e-4)
        ]
    )
    np.testing.assert_allclose(derivatives, (above - below) / 2e-4, atol=1e-6)
    np.testing.assert_allclose(second_derivatives, (above - 2 * at + below) / 1e-8, atol=1e-4)
    assert np.isnan(both(np.nan, matrices)).all()


@pytest.mark.sweep
def test_the_third_derivative(x64):
    first, second, mixture = np.random.default_rng(0).uniform(-1.5, 1.5, (3, 4, 4))

    def along(step, repair=copula.nearest_correlation):
        return (repair(symmetric(second) + step * (symmetric(first) - np.eye(4))) * mixture).sum()

    values = [along(step, by_alternating_projections) for step in (-2e-3, -1e-3, 1e-3, 2e-3)]
    third = jax.jit(jax.jacfwd(jax.jacfwd(jax.jacfwd(along))))(0.0)
    assert third == pytest.approx(np.dot(values, [-1, 2, -2, 1]) / 2e-9, rel=1e-3)


@pytest.mark.slow
def test_the_derivative_in_the_floor():
    """In two dimensions the least eigenvalue is 1 - |rho|."""
    derivative = jax.grad(
        lambda floor: copula.nearest_correlation([[1, 2], [2, 1]], min_eigenvalue=floor)[0, 1]
    )
    assert derivative(0.1) == pytest.approx(-1, rel=1e-5)
