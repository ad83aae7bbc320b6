"""`fit(family="t")`, against SciPy's density, pyvinecopulib and simulation."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

from jax_bvn import copula
from tests.copula.student import differentiate, log_density, t_rows
from tests.support import SHARED_FITS

KNOWN = t_rows(400, 0.6, 3)
RANKS = stats.rankdata(KNOWN, axis=0) / 401


def fit(points, **options):
    return copula.fit(*np.transpose(points), family="t", **options)


def quietly(points, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", copula.BoundaryWarning)
        return fit(points, **options)


@pytest.mark.parametrize(("rho", "df"), [(0.6, 3), (-0.95, 0.7), (0, 8)])
def test_it_is_the_maximum_of_scipys_density_with_its_information(rho, df):
    points = t_rows(400, rho, df)
    result = fit(points, margins="known")

    def total(params):
        return log_density(points, *params).sum()

    estimate = np.array([result.rho, result.df])
    covariance = np.linalg.inv(-differentiate(lambda at: differentiate(total, at), estimate))
    assert result.converged
    assert result.llf == pytest.approx(total(estimate), rel=1e-9)
    np.testing.assert_allclose([result.se, result.df_se], np.sqrt(np.diag(covariance)), rtol=1e-3)
    assert (
        abs(covariance @ differentiate(total, estimate, 1e-5)) < 1e-5 * np.sqrt(np.diag(covariance))
    ).all()


def test_the_errors_for_ranks_are_those_of_genest_ghoudi_and_rivest():
    result = fit(RANKS)
    estimate = np.array([result.rho, result.df])

    def scores(points, at=estimate):
        return differentiate(lambda params: log_density(points, *params), at)

    rates = differentiate(scores, RANKS, 1e-5)
    shifts = [rate @ np.heaviside(u[:, None] - u, 0.5) / 400 for rate, u in zip(rates, RANKS.T, strict=True)]
    inverse = np.linalg.inv(differentiate(lambda at: scores(RANKS, at).sum(axis=1), estimate))
    covariance = 400 * np.cov(inverse @ (scores(RANKS) + sum(shifts)))
    np.testing.assert_allclose([result.se, result.df_se], np.sqrt(np.diag(covariance)), rtol=1e-3)


def test_against_pyvinecopulib():
    vine = pytest.importorskip("pyvinecopulib")
    peer, result = vine.Bicop(family=vine.BicopFamily.student), fit(RANKS)
    peer.fit(RANKS, vine.FitControlsBicop(parametric_method="mle"))
    np.testing.assert_allclose([result.rho, result.df], peer.parameters.ravel(), rtol=1e-4)
    assert result.llf == pytest.approx(peer.loglik(RANKS), abs=1e-6)


@pytest.mark.skipif(not SHARED_FITS.is_dir(), reason="the reference fits are not here")
def test_dax_and_smi():
    returns = np.log(pd.read_csv(SHARED_FITS / "eustock.csv")[["DAX", "SMI"]]).diff()
    result = fit(copula.pseudo_observations(returns.to_numpy()))
    assert f"{result.rho:.6f} {result.df:.4f} {result.llf:.5f}" == "0.666939 4.4639 592.45862"
    assert "557.418" in str(result)


@settings(max_examples=15)
@given(st.floats(-0.95, 0.95), st.floats(0.5, 50), st.integers(30, 300), st.integers(0, 999))
def test_it_beats_the_truth_and_a_mirror_changes_only_the_sign(rho, df, size, seed):
    points = t_rows(size, rho, df, seed)
    result, mirrored = (quietly(data, margins="known") for data in (points, abs([0, 1] - points[:, ::-1])))
    assert result.llf >= log_density(points, rho, df).sum()
    np.testing.assert_allclose([-mirrored.rho, 1 / mirrored.df], [result.rho, 1 / result.df], atol=1e-6)


def test_missing_values_are_left_out_and_long_columns_go_in_chunks():
    result, expected = fit(np.vstack([KNOWN, [np.nan, 0.5]]), margins="known"), fit(KNOWN, margins="known")
    assert (result.nobs, result.rho, result.df) == (400, expected.rho, expected.df)
    points = t_rows(3000, 0.3, 5)
    result = fit(points, margins="known")
    assert result.llf == pytest.approx(log_density(points, result.rho, result.df).sum(), rel=1e-9)


def test_quantiles_beyond_the_range_of_floats_do_no_harm():
    result = fit(np.vstack([t_rows(400, 0.5, 0.5), [1e-300, 2e-300]]))
    assert abs(result.df - 0.5) < 3 * result.df_se < 0.3


def test_it_shows_df_with_limits_that_are_symmetric_in_its_inverse():
    result = fit(RANKS)
    limits = result.conf_int(0.1, of="df")
    reach = 1.6448536 * result.df_se / result.df**2
    np.testing.assert_allclose(np.reciprocal(limits), [1 / result.df + reach, 1 / result.df - reach])
    assert result.to_frame(0.1).iloc[0, -4:].tolist() == [result.df, result.df_se, *limits]
    for text in repr(result.summary(0.1)), result.summary(0.1)._repr_html_():
        assert all(
            f"{value:.4f}" in text for value in (result.rho, result.se, result.df, result.df_se, *limits)
        )
    assert "do not rule out" in str(result.summary(1e-12))


def test_light_tails_give_the_gaussian_and_say_so():
    angles = np.random.default_rng(0).uniform(0, 2 * np.pi, 300)
    ring = copula.pseudo_observations(np.column_stack([np.cos(angles), np.cos(angles + 1)]))
    with pytest.warns(copula.BoundaryWarning, match="Gaussian copula fits as well"):
        result = fit(ring)
    gaussian = copula.fit(*ring.T)
    assert (result.df, result.rho, result.se, result.llf) == (np.inf, gaussian.rho, gaussian.se, gaussian.llf)
    assert np.isnan(result.df_se)
    assert "fits as well" in str(result)
    assert gaussian.df is gaussian.df_se is None
    with pytest.raises(ValueError, match="of must be"):
        gaussian.conf_int(of="df")


U, V = KNOWN[:100].T
FAILURES = {
    "two rows": (U[:2], V[:2], "too few"),
    "equal": (U, U, "at the boundary"),
    "mostly equal": (U, np.r_[U[:60], V[60:]], "u is v in 60 of 100"),
    "mostly opposite": (U, np.r_[1 - U[:60], V[60:]], "u is 1 - v in 60 of 100"),
    "mostly all but equal": (U, np.r_[U[:90] * (1 - 1e-13), V[90:]], "no maximum"),
    "a cross, for which df runs to 0": (U, np.r_[U[:50], 1 - U[50:]], "no maximum"),
}


@pytest.mark.parametrize(("u", "v", "message"), FAILURES.values(), ids=FAILURES)
def test_a_failure_looks_like_one(u, v, message):
    with pytest.warns(copula.FitWarning, match=message):
        result = copula.fit(u, v, family="t", margins="known")
    assert not result.converged
    assert np.isnan([result.se, result.df_se, result.llf, *result.conf_int(of="df")]).all()
    assert "Do not rely" in str(result)


def test_heavy_ties_warn_and_intervals_are_refused():
    tied = copula.pseudo_observations(np.maximum(KNOWN, 0.4))
    with pytest.warns(copula.DataWarning, match="Ties in 'u', 'v' may bias"):
        assert fit(tied).df == fit(tied, ties="average").df
    with pytest.raises(ValueError, match="only for family='gaussian'"):
        fit(tied, ties="interval")
    with pytest.raises(ValueError, match="family must be one of 'gaussian', 't'"):
        copula.fit(U, V, family="student")


def test_a_small_sample_with_two_maxima():
    points = stats.rankdata(t_rows(15, 0.4, 3, seed=31), axis=0) / 16
    peer = optimize.minimize(lambda at: -log_density(points, *at).sum(), [0.3, 1], method="Nelder-Mead")
    assert fit(points).llf == pytest.approx(-peer.fun, abs=1e-6)


@pytest.mark.sweep
@pytest.mark.parametrize("margins", ["ranks", "known"])
@pytest.mark.parametrize(("rho", "df"), [(0.6, 4), (-0.9, 1), (0, 8)])
def test_the_intervals_cover(rho, df, margins):
    covered = []
    for seed in range(500):
        points = t_rows(1000, rho, df, seed)
        result = quietly(
            copula.pseudo_observations(points) if margins == "ranks" else points, margins=margins
        )
        limits = result.conf_int(), result.conf_int(of="df")
        covered.append([low < truth < high for truth, (low, high) in zip((rho, df), limits, strict=True)])
    np.testing.assert_allclose(np.mean(covered, axis=0), 0.95, atol=0.03)


@pytest.mark.sweep
@pytest.mark.parametrize("size", [15, 40])
def test_no_other_df_does_better_in_small_samples(size):
    def profile(points, df):
        def loss(rho):
            return -log_density(points, rho, df).sum()

        return -optimize.minimize_scalar(loss, bounds=(-0.999, 0.999)).fun

    for seed in range(100):
        points = copula.pseudo_observations(t_rows(size, 0.4, 3, seed))
        best = max(profile(points, df) for df in np.geomspace(0.2, 200, 10))
        result = quietly(points)
        assert result.llf > best - 1e-6 or (points[:, 0] == points[:, 1]).mean() > 0.5, seed
