"""Calibrating a t copula, to joint probabilities from SciPy's quadrature."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

from jax_bvn import copula
from tests.copula.student import both, joint_probabilities

MARGINALS, LOADINGS = np.array([0.02, 0.1, 0.3, 0.7]), np.array([0.8, 0.6, -0.4, 0.5])
CORR = np.outer(LOADINGS, LOADINGS) + np.diag(1 - LOADINGS**2)
TARGETS = joint_probabilities(MARGINALS, CORR, 3.5)
PAIR = TARGETS[:2, :2]
# Each column is 0, the event, in its proportion of the rows.
EVENTS = (np.arange(100)[:, None] >= np.round(100 * MARGINALS)).astype(int)


def rho_at(df, joint=PAIR[0, 1], p=MARGINALS[0]):
    return optimize.brentq(lambda rho: both(p, MARGINALS[1], rho, df) - joint, -0.9, 0.9, xtol=1e-14)


def traced_rho(df, targets=PAIR):
    return copula.calibrate_arrays(targets=targets, df=df).corr[0, 1]


@pytest.mark.parametrize("df", [0, -1, np.nan, "4", True, [3, 4]])
def test_a_bad_df_is_refused(df):
    with pytest.raises(ValueError, match="df must be one number above 0"):
        copula.calibrate(targets=TARGETS, df=df)


def test_for_arrays_df_goes_only_with_targets_and_is_one_number():
    with pytest.raises(ValueError, match="df goes only with targets"):
        copula.calibrate_arrays(EVENTS, df=4)
    with pytest.raises(ValueError, match="Use vmap"):
        copula.calibrate_arrays(targets=TARGETS, df=[3, 4])


@pytest.mark.slow
def test_it_recovers_a_matrix_and_its_factor():
    full, factor = (copula.calibrate(targets=TARGETS, df=3.5, factors=count) for count in (None, 1))
    np.testing.assert_allclose(full.corr, CORR, atol=1e-8)
    np.testing.assert_allclose(factor.loadings[:, 0], LOADINGS, atol=1e-5)
    np.testing.assert_allclose(np.ravel(list(full.thresholds.values())), stats.t.ppf(MARGINALS, 3.5))
    assert "Student's t, with df = 3.5" in str(full)
    with pytest.raises(ValueError, match="Fréchet"):
        copula.calibrate(targets=np.where(PAIR[0, 1] == TARGETS, 0.03, TARGETS), df=3.5)


@pytest.mark.slow
@settings(max_examples=15)
@given(st.floats(1e-6, 0.9), st.floats(1e-3, 0.5), st.floats(-0.8, 0.8), st.floats(0.5, 10))
def test_it_inverts_a_joint_probability(p, q, rho, df):
    marginals, corr = [p, q, 0.5, 0.5], np.eye(4)
    corr[0, 1] = corr[1, 0] = rho
    result = copula.calibrate(targets=joint_probabilities(marginals, corr, df), df=df)
    np.testing.assert_allclose(result.corr, corr, atol=1e-6)


@pytest.mark.slow
def test_an_infinite_df_is_the_gaussian():
    result, gaussian = (copula.calibrate(targets=TARGETS, df=df) for df in (np.inf, None))
    np.testing.assert_allclose(result.corr, gaussian.corr, atol=1e-10)
    np.testing.assert_array_equal(*(fit.simulate(EVENTS, 50, seed=0) for fit in (result, gaussian)))
    assert gaussian.df is None


@pytest.mark.slow
@pytest.mark.parametrize("df", [3.5, 1e-3])
def test_simulated_events_meet_the_targets_and_impute_refuses(df):
    # As df goes to 0, all variables share one distance from the median, and only their signs differ.
    targets = TARGETS if df > 1 else np.minimum.outer(*[MARGINALS / 2] * 2) * (0.5 + np.arcsin(CORR) / np.pi)
    frame = (np.arange(200)[:, None] >= np.round(200 * np.diag(targets))).astype(int)
    result, size = copula.calibrate(targets=targets, df=df), 200_000
    events = 1 - result.simulate(frame, size, seed=0)
    assert (abs(events.T @ events - size * targets) < 4 * np.sqrt(size * targets)).all()
    with pytest.raises(ValueError, match="impute needs a Gaussian copula"):
        result.impute(frame)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_the_derivative_in_df_under_vmap():
    def with_derivative(df):
        result, tangents = jax.jvp(lambda df: copula.calibrate_arrays(targets=PAIR, df=df), (df,), (1.0,))
        return result.status, result.corr[0, 1], tangents.corr[0, 1]

    status, rho, derivative = jax.jit(jax.vmap(with_derivative))(np.array([3.5, np.inf, 0, -1, np.nan]))
    assert status.tolist() == [copula.Status.CONVERGED] * 2 + [copula.Status.INVALID] * 3
    np.testing.assert_allclose(rho[:2], [CORR[0, 1], rho_at(1e12)], atol=1e-9)
    assert derivative[0] == pytest.approx((rho_at(3.501) - rho_at(3.499)) / 0.002, rel=1e-5)
    assert np.isnan([rho[2:], derivative[2:]]).all()


@pytest.mark.sweep
@pytest.mark.usefixtures("x64")
def test_the_gradient_in_df_and_the_targets():
    in_df, in_targets = jax.jit(jax.grad(traced_rho, (0, 1)))(3.5, PAIR)
    step, (p, joint) = 1e-6, PAIR[0]
    expected = [
        rho_at(3.5 + step) - rho_at(3.5 - step),
        rho_at(3.5, joint + step) - rho_at(3.5, joint - step),
        rho_at(3.5, p=p + step) - rho_at(3.5, p=p - step),
    ]
    np.testing.assert_allclose(
        2 * step * np.array([in_df, 2 * in_targets[0, 1], in_targets[0, 0]]), expected, 1e-5
    )


@pytest.mark.sweep
@pytest.mark.usefixtures("x64")
def test_the_second_derivative_in_df():
    expected = (rho_at(3.51) - 2 * rho_at(3.5) + rho_at(3.49)) / 1e-4
    assert jax.jit(jax.hessian(traced_rho))(3.5) == pytest.approx(expected, rel=1e-4)


@pytest.mark.sweep
def test_a_factor_in_float32():
    result = copula.calibrate_arrays(targets=TARGETS, df=3.5, factors=1)
    assert (result.converged, result.corr.dtype) == (True, np.float32)
    np.testing.assert_allclose(result.loadings[:, 0], LOADINGS, atol=1e-4)
    np.testing.assert_allclose(result.thresholds[:, 0], stats.t.ppf(MARGINALS, 3.5), rtol=1e-5)
