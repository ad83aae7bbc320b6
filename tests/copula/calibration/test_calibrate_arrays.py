"""The traced calibration. test_calibrate.py holds `calibrate` to independent values."""

import pickle
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import ndtri

from jax_bvn import copula
from jax_bvn.copula import Status
from tests.copula.calibration.test_calibrate import LOADINGS, MARGINALS, joint_probabilities, two_groups
from tests.support import TABLE, jacobian, tetrachoric

CELLS = np.array([[0.0, 0], [0, 1], [1, 0], [1, 1]])
LEVELS = 0, 4, 0, 2, 0
NOISY = joint_probabilities(np.outer(LOADINGS, LOADINGS) + 0.05 * np.cos(np.outer(range(5), range(5))))


def mixed_data(size=300):
    generator = np.random.default_rng(0)
    first, second = generator.normal(size=(2, size, 1))
    data = first + second * [1, 1, 0, 0, -1] + generator.normal(size=(size, 5))
    data[:, 1], data[:, 3] = np.digitize(data[:, 1], [-1, 0, 1]), data[:, 3] > 0.5
    data[4:][generator.random((size - 4, 5)) < 0.1] = np.nan
    return data, generator.integers(1, 4, size).astype(float)


def flat(result):
    return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(result[:4])])


def with_derivatives(fit, mode=jax.jacrev):
    """Return a compiled function of some steps, that gives the Jacobian of the estimates and the result."""
    return jax.jit(mode(lambda *arguments: (flat(result := fit(*arguments)), result), has_aux=True))


def assert_derivatives_match_refits(function, count, padding=0):
    def refit(steps):
        return flat(function(np.pad(steps, (0, padding)))[1])

    derivatives, result = function(np.zeros(count + padding))
    assert result.converged
    np.testing.assert_allclose(derivatives[:, :count], jacobian(refit, np.zeros(count)), rtol=1e-6, atol=1e-8)
    return derivatives, result


@pytest.mark.slow
def test_a_float32_batch_of_tables_reports_each_status_and_derivative():
    cases = [
        (CELLS, TABLE, Status.CONVERGED),
        (CELLS, [25, 7, 12, 16], Status.CONVERGED),
        (CELLS, TABLE * 1e-9, Status.CONVERGED),
        (CELLS, [20, 0, 10, 20], Status.BOUNDARY),
        (CELLS, [0, 10, 10, 0], Status.BOUNDARY),
        ([[0, np.nan], [np.nan, 1], [1, np.nan], [np.nan, 0]], TABLE, Status.FLAT),
        (CELLS, [20, 10, 0, 0], Status.INVALID),
        (CELLS, [20, -1, 10, 20], Status.INVALID),
        (CELLS, [20, np.nan, 10, 20], Status.INVALID),
        (CELLS, [20, np.inf, 10, 20], Status.INVALID),
        (CELLS, [0, 0, 0, 0], Status.INVALID),
        (CELLS + 1, TABLE, Status.INVALID),
        (CELLS / 2, TABLE, Status.INVALID),
    ]
    cells, counts, statuses = (np.array(column, "float32") for column in zip(*cases, strict=True))

    def rho(counts, cells):
        result = copula.calibrate_arrays(cells, (2, 2), weights=counts)
        return result.corr[0, 1], result

    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        derivatives, result = jax.device_get(jax.jit(jax.vmap(jax.grad(rho, has_aux=True)))(counts, cells))
    assert (result.corr.dtype, result.loadings, result.status.tolist()) == (
        "float32",
        None,
        statuses.tolist(),
    )
    np.testing.assert_allclose(result.corr[:3, 0, 1], [0.5, tetrachoric(counts[1]), 0.5], atol=2e-6)
    np.testing.assert_allclose(result.thresholds[0][1], ndtri([32 / 60]), rtol=1e-5)
    np.testing.assert_allclose(
        derivatives[0], np.pi * np.cos(np.pi / 6) / 180 * np.array([1, -2, -2, 1]), rtol=1e-4
    )
    np.testing.assert_allclose(derivatives[1], jacobian(tetrachoric, counts[1].astype(float)), rtol=1e-4)
    assert np.isnan(derivatives[3:]).all()
    assert np.isnan(result.corr[statuses == Status.INVALID]).all()
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(result)).corr, result.corr)


@pytest.mark.parametrize(
    ("factors", "mode"),
    [
        pytest.param(2, jax.jacrev, marks=pytest.mark.slow),
        pytest.param(1, jax.jacfwd, marks=pytest.mark.sweep),
        pytest.param(None, jax.jacrev, marks=pytest.mark.sweep),
    ],
)
def test_mixed_data_agree_with_calibrate_and_move_as_a_refit_does(x64, factors, mode):
    (data, weights), generator = mixed_data(), np.random.default_rng(1)
    # Rows of weight 0: a good one, and three with bad values.
    weights[:4], data[1, 0], data[2, 2], data[3, 1] = 0, np.inf, 1e300, 9
    in_data = generator.normal(size=data.shape) * (np.array(LEVELS) == 0)
    in_weights = generator.normal(size=weights.shape) * weights

    def fit(steps):
        moved = (weights + steps[1] * in_weights).at[:4].add(steps[2:])
        return copula.calibrate_arrays(data + steps[0] * in_data, LEVELS, weights=moved, factors=factors)

    function = with_derivatives(fit, mode)
    derivatives, result = assert_derivatives_match_refits(function, 2, padding=4)
    once, twice = (flat(function(step * np.eye(6)[2])[1]) for step in (0.003, 0.006))
    np.testing.assert_allclose(derivatives[:, 2], (4 * once - twice - 3 * flat(result)) / 0.006, atol=1e-7)
    assert (derivatives[:, 3:] == 0).all()
    expected = copula.calibrate(data[4:], [1, 3], freq_weights=weights[4:], factors=factors, tol=1e-11)
    np.testing.assert_allclose(result.corr, expected.corr, atol=1e-9)
    np.testing.assert_allclose(
        result.loadings if factors else 0, expected.loadings if factors else 0, atol=1e-9
    )
    assert result.loss == pytest.approx(expected.loss, rel=1e-12)
    for column, cuts in enumerate(result.thresholds):
        np.testing.assert_allclose(cuts, expected.thresholds.get(column, ()), rtol=1e-12)


def targets_fit(factors):
    moves = np.random.default_rng(0).normal(size=(5, 5))
    moves = np.stack([np.diag(np.diagonal(moves)), moves + moves.T])

    def fit(steps, targets):
        return copula.calibrate_arrays(
            targets=targets + NOISY * jnp.tensordot(steps, moves, 1), factors=factors
        )

    function = with_derivatives(fit)
    return lambda targets: lambda steps: function(steps, targets)


@pytest.mark.slow
def test_a_full_matrix_for_targets_that_are_met_that_are_not_and_that_are_bad(x64):
    fit, corr = targets_fit(None), np.full((5, 5), 0.1)
    corr[0, 1:3] = corr[1:3, 0] = 0.9
    for targets, is_singular in (NOISY, False), (joint_probabilities(corr), True):
        _, result = assert_derivatives_match_refits(fit(targets), 2)
        assert (np.linalg.eigvalsh(result.corr)[0] < 1e-8) == is_singular
        np.testing.assert_allclose(result.corr, copula.calibrate(targets=targets).corr, atol=1e-4)
        np.testing.assert_allclose(result.thresholds[:, 0], ndtri(MARGINALS), rtol=1e-13)

    # Nothing decides the correlation of a pair with no target, so it has no derivative. Others keep theirs.
    is_open = np.isin(np.arange(25), [1, 5]).reshape(5, 5)
    derivatives, result = fit(np.where(is_open, np.nan, NOISY))(np.zeros(2))
    expected = np.where(is_open.reshape(25, 1), np.nan, fit(NOISY)(np.zeros(2))[0][:25])
    np.testing.assert_allclose(derivatives[:25], expected, atol=1e-8, equal_nan=True)

    bad = [np.tril(NOISY), NOISY * 10, *(np.where(is_open, target, NOISY) for target in (0, 0.02, np.inf))]
    for targets in [*bad, np.where(np.eye(5), NOISY, np.nan)]:
        derivatives, result = fit(targets)(np.zeros(2))
        assert result.status == Status.INVALID
        assert np.isnan([*derivatives.ravel(), *flat(result)]).all()


@pytest.mark.sweep
def test_one_factor_for_targets_inside_and_on_the_boundary(x64):
    fit, corr = targets_fit(1), np.full((5, 5), 0.2)
    corr[0] = corr[:, 0] = 0.6
    assert assert_derivatives_match_refits(fit(NOISY), 2)[1].loadings.max() < 0.9
    assert assert_derivatives_match_refits(fit(joint_probabilities(corr)), 2)[1].loadings.max() > 1 - 1e-9


@pytest.mark.slow
def test_the_best_of_several_maxima_and_a_repeated_column():
    data = two_groups().astype("float32")
    fit = jax.jit(partial(copula.calibrate_arrays, factors=1))
    result = fit(data * np.float32([1e-20, 1, 1e20, 1, 1]) + np.float32([0, 1000, 0, 0, 0]))
    assert result.converged
    assert result.corr[0, 1] == pytest.approx(np.corrcoef(data.T)[0, 1], abs=1e-3)
    repeated = fit(data[:, [0, 0, 2, 3, 4]])
    assert repeated.status == Status.BOUNDARY
    assert np.isfinite(jnp.linalg.cholesky(repeated.corr)).all()


@pytest.mark.slow
def test_second_derivatives_of_a_pearson_correlation_and_loadings_that_are_open(x64):
    data, weights = two_groups()[:6, 2:4], np.arange(1.0, 7)

    def estimates(weights):
        result = copula.calibrate_arrays(data, weights=weights, factors=1)
        return jnp.stack([result.corr[0, 1], result.loadings[0, 0]])

    def pearson(weights):
        cov = jnp.cov(data.T, aweights=weights)
        return cov[0, 1] / jnp.sqrt(cov[0, 0] * cov[1, 1])

    of_corr, of_loading = jax.jit(jax.hessian(estimates))(weights)
    np.testing.assert_allclose(of_corr, jax.jit(jax.hessian(pearson))(weights), atol=1e-9)
    assert np.isnan(of_loading).all()


@pytest.mark.sweep
def test_a_level_that_a_resample_lacks_is_passed_over(x64):
    cells = np.indices((4, 2)).reshape(2, -1).T

    def rho(counts):
        result = copula.calibrate_arrays(cells, (4, 2), weights=counts)
        return result.corr[0, 1], result.thresholds[0]

    derivatives, cuts = jax.jit(jax.grad(rho, has_aux=True))(np.array([0.0, 0, 25, 7, 0, 0, 12, 16]))
    np.testing.assert_allclose(cuts, ndtri([0, 32 / 60, 32 / 60]))
    expected = np.insert(jacobian(tetrachoric, np.array([25.0, 7, 12, 16])), [0, 0, 2, 2], np.nan)
    np.testing.assert_allclose(derivatives, expected, rtol=1e-6, equal_nan=True)


@pytest.mark.parametrize(
    ("options", "pattern"),
    [
        ({}, "either data"),
        ({"targets": NOISY, "weights": TABLE}, "either data"),
        ({"targets": CELLS}, r"shape \(d, d\)"),
        ({"data": TABLE}, r"shape \(n, d\)"),
        ({"data": CELLS, "weights": TABLE[:3]}, "one for each row"),
        ({"data": CELLS, "levels": (2,)}, "each of the 2 columns"),
        ({"data": CELLS, "levels": (2, 1)}, "two or more"),
        ({"data": CELLS, "levels": (2, 20_000)}, "20,002 levels"),
        ({"data": CELLS, "factors": 2}, "under 2"),
        ({"data": CELLS, "maxiter": 0}, "positive integer"),
    ],
)
def test_bad_options_are_named(options, pattern):
    with pytest.raises(ValueError, match=pattern):
        copula.calibrate_arrays(**options)


def test_levels_must_be_static():
    with pytest.raises(TypeError, match="static_argnames"):
        jax.jit(copula.calibrate_arrays)(CELLS, (2, 2))
