"""The derivatives of the traced fit, against closed forms and differences of refits."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jax_bvn import probit
from tests.probit.test_fit_arrays import arrays
from tests.support import TABLE, jacobian, simulate, tetrachoric

ONES = np.ones((4, 1))


def table_fit(weights):
    return probit.fit_arrays(ONES, ONES, [0, 0, 1, 1], [0, 1, 0, 1], weights=weights)


@pytest.mark.slow
def test_derivatives_in_the_counts_of_a_table_and_a_failed_neighbour():
    """With the medians for cut points, rho is cos(π·proportion of discordant rows)."""

    @jax.jit
    def gradients(shared, per_fit, mask):
        def total(shared, per_fit):
            return jnp.where(mask, jax.vmap(table_fit)(shared * per_fit).rho, 0).sum()

        return jax.grad(total, (0, 1))(shared, per_fit)

    per_fit, expected = (
        np.array([[1.0, 1, 1, 1], [1, 0, 1, 1]]),
        np.pi * np.cos(np.pi / 6) / 180 * np.array([1, -2, -2, 1]),
    )
    in_shared, in_per_fit = gradients(TABLE, per_fit, np.array([True, False]))
    np.testing.assert_allclose([in_shared, in_per_fit[0] / TABLE], [expected] * 2, rtol=2e-5)
    _, in_per_fit = gradients(TABLE, per_fit, np.array([True, True]))
    np.testing.assert_allclose(in_per_fit[0] / TABLE, expected, rtol=2e-5)
    assert np.isnan(in_per_fit[1]).all()


@pytest.mark.slow
@pytest.mark.parametrize("outer", [jax.jacfwd, pytest.param(jax.jacrev, marks=pytest.mark.sweep)])
def test_second_derivatives_inside_a_scan_match_a_root_finder(x64, outer):
    counts = np.array([[25.0, 7, 12, 16], [25, 0, 12, 16]])
    actual = jax.jit(outer(jax.jacrev(lambda rows: jax.lax.map(table_fit, rows).rho)))(counts)
    expected = jacobian(lambda at: jacobian(tetrachoric, at, 1e-2), counts[0], 1e-2)
    np.testing.assert_allclose(actual[0, 0, :, 0, :], expected, rtol=1e-4)
    assert np.isnan(actual[1, 1, :, 1, :]).all()


@pytest.mark.parametrize(
    ("kind", "cov_type", "mode"),
    [
        pytest.param("selection", "robust", jax.jacrev, marks=pytest.mark.slow),
        pytest.param("binary", "opg", jax.jacfwd, marks=pytest.mark.sweep),
        pytest.param("partial", "nonrobust", jax.jacrev, marks=pytest.mark.sweep),
        pytest.param("ordered", "nonrobust", jax.jacrev, marks=pytest.mark.sweep),
        pytest.param("ordered", "robust", jax.jacfwd, marks=pytest.mark.sweep),
    ],
)
def test_every_estimate_moves_as_a_refit_does(x64, kind, cov_type, mode):
    data, generator = simulate(), np.random.default_rng(1)
    x1, x2, *outcomes = arrays(data, kind)
    weights, offset = generator.uniform(0.5, 2, len(data)), 0.1 * data.z.to_numpy()
    # Rows of weight 0: a good one, and three with bad values.
    good, *bad = np.flatnonzero(data.a)[:4]
    weights[[good, *bad]] = 0
    x1[bad[0]], x2[bad[1]], outcomes[0][bad[2]] = np.nan, 1e300, 7
    if kind == "selection":
        x2[data.a == 0] = np.nan
    moves = [generator.normal(size=array.shape) for array in (x1, x2, weights, offset)]

    def estimates(steps):
        new1, new2, scale, shift = (step * move for step, move in zip(steps, moves, strict=False))
        fit = probit.fit_arrays(
            *(x1 + new1, x2 + new2, *outcomes),
            kind=kind,
            levels=(3, 4) if kind == "ordered" else None,
            weights=(weights * (1 + scale)).at[np.array([good, *bad])].add(steps[4:]),
            offsets=(None, offset + shift),
            cov_type=cov_type,
        )
        return (jnp.concatenate([field.ravel() for field in fit[:6]]),) * 2

    derivatives_and_value = jax.jit(mode(estimates, has_aux=True))
    derivatives, value = derivatives_and_value(np.zeros(8))
    expected = jacobian(lambda steps: derivatives_and_value(np.pad(steps, (0, 4)))[1], np.zeros(4))
    np.testing.assert_allclose(derivatives[:, :4], expected, rtol=1e-5, atol=1e-7)
    once, twice = (derivatives_and_value(step * np.eye(8)[4])[1] for step in (0.003, 0.006))
    np.testing.assert_allclose(
        derivatives[:, 4], (4 * once - twice - 3 * value) / 0.006, rtol=1e-3, atol=1e-6
    )
    assert (derivatives[:, 5:] == 0).all()


@pytest.mark.sweep
def test_a_failure_has_nan_derivatives_along_a_direction_that_sums_to_zero():
    fit = partial(jax.jvp, lambda weights: table_fit(weights)[:6])
    _, tangents = jax.jit(fit)((TABLE * [1, 0, 1, 1],), (np.array([1.0, 0, -1, 0]),))
    assert all(np.isnan(tangent).all() for tangent in tangents)
