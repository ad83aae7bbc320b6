"""`calibrate(frame, df=...)`, against SciPy's density of the multivariate t."""

import warnings

import numpy as np
import optax
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from jax_bvn import copula
from tests.copula.student import differentiate, scipys_logpdf
from tests.support import SHARED_FITS

LOADINGS = np.array([0.9, -0.7, 0.6, 0.4])
CORR = np.outer(LOADINGS, LOADINGS) + np.diag(1 - LOADINGS**2)
UPPER = np.triu_indices(4, 1)


def t_frame(size, df=4, missing=0.0, seed=0):
    generator = np.random.default_rng(seed)
    rows = stats.multivariate_t(shape=CORR, df=df).rvs(size, random_state=generator)
    return pd.DataFrame(rows, columns=list("abcd")).mask(generator.random(rows.shape) < missing)


COMPLETE, INCOMPLETE = t_frame(300), t_frame(300, missing=0.25)


def ranks_of(frame):
    return (frame.rank() / (frame.count() + 1)).to_numpy()


def log_densities(ranks, corr, df):
    """Return the log density of each row, in the variables that it has."""
    densities, is_observed = np.zeros(len(ranks)), ~np.isnan(ranks)
    for has in np.unique(is_observed[is_observed.sum(axis=1) > 1], axis=0):
        rows = (is_observed == has).all(axis=1)
        densities[rows] = scipys_logpdf(ranks[np.ix_(rows, has)], corr[np.ix_(has, has)], df)
    return densities


def full_matrix(correlations):
    corr = np.eye(4)
    corr[UPPER] = corr.T[UPPER] = correlations
    return corr


def one_factor(loadings):
    return full_matrix(np.outer(loadings, loadings)[UPPER])


@pytest.mark.slow
@pytest.mark.parametrize("factors", [None, 1])
def test_it_is_the_maximum_of_scipys_density_with_the_sandwich_for_ranks(factors):
    result, ranks = copula.calibrate(INCOMPLETE, df="fit", factors=factors), ranks_of(INCOMPLETE)
    matrix = one_factor if factors else full_matrix
    estimate = np.append(result.loadings if factors else result.corr.to_numpy()[UPPER], result.df)

    def scores(ranks, at=estimate):
        return differentiate(lambda params: log_densities(ranks, matrix(params[:-1]), params[-1]), at)

    influences = scores(ranks)
    for rate, u in zip(differentiate(scores, ranks, 1e-5), ranks.T, strict=True):
        has = ~np.isnan(u)
        shift = rate[:, has] @ np.heaviside(u[has, None] - u[has], 0.5) / has.sum()
        influences[:, has] += shift - shift.mean(axis=1, keepdims=True)
    inverse = np.linalg.inv(differentiate(lambda at: scores(ranks, at).sum(axis=1), estimate))
    jacobian = differentiate(lambda at: np.append(matrix(at[:-1])[UPPER], at[-1]), estimate)
    errors = np.sqrt(300 * np.diag(np.cov(jacobian.T @ inverse @ influences)))

    assert result.converged
    assert result.llf == pytest.approx(log_densities(ranks, result.corr.to_numpy(), result.df).sum())
    assert abs(inverse @ scores(ranks).sum(axis=1)).max() < 1e-4
    np.testing.assert_allclose([*result.se.to_numpy()[UPPER], result.df_se], errors, rtol=1e-3)


@pytest.mark.skipif(not SHARED_FITS.is_dir(), reason="the reference fits are not here")
def test_four_stock_indices():
    returns = np.log(pd.read_csv(SHARED_FITS / "eustock.csv")).diff()
    result = copula.calibrate(returns, margins="ranks", df="fit")
    assert f"{result.df:.5f} {result.llf:.4f}" == "7.32962 2020.1784"
    assert result.corr.DAX.round(5).tolist() == [1, 0.67638, 0.72408, 0.64162]


def test_two_columns_give_the_fit_of_a_pair():
    result = copula.calibrate(COMPLETE[["a", "b"]], df="fit")
    pair = copula.fit(*ranks_of(COMPLETE).T[:2], family="t")
    actual = [result.corr.a.b, result.se.a.b, result.df, result.df_se, result.llf, *result.conf_int(of="df")]
    expected = [pair.rho, pair.se, pair.df, pair.df_se, pair.llf, *pair.conf_int(of="df")]
    np.testing.assert_allclose(actual, expected, rtol=1e-4)


@settings(max_examples=10)
@given(st.floats(0.5, 30), st.floats(0, 0.3), st.integers(0, 999))
def test_a_fixed_df_is_kept_and_the_matrix_beats_the_truth(df, missing, seed):
    frame = t_frame(100, df, missing, seed)
    result, ranks = copula.calibrate(frame, df=df), ranks_of(frame)
    assert (result.df, result.df_se) == (df, None)
    assert result.llf == pytest.approx(log_densities(ranks, result.corr.to_numpy(), df).sum())
    assert result.llf > log_densities(ranks, CORR, df).sum()


def test_an_infinite_df_is_the_gaussians_full_likelihood_which_the_summary_shows():
    result = copula.calibrate(COMPLETE, df=np.inf)
    z = stats.norm.ppf(ranks_of(COMPLETE))
    expected = stats.multivariate_normal.logpdf(z, cov=result.corr).sum() - stats.norm.logpdf(z).sum()
    assert result.llf == pytest.approx(expected)
    fitted = copula.calibrate(COMPLETE, df="fit")
    shown = expected, fitted.llf, fitted.df_se, *fitted.conf_int(0.1, of="df")
    assert all(f"{value:.6f}"[:-3] in str(fitted.summary(0.1)) for value in shown)


def test_frequency_weights_repeat_rows_and_sampling_weights_widen_the_errors():
    counts = np.arange(300) % 3
    weighted = copula.calibrate(INCOMPLETE, df="fit", freq_weights=counts)
    repeated = copula.calibrate(INCOMPLETE.loc[INCOMPLETE.index.repeat(counts)], df="fit")
    for name in "corr", "se", "df", "df_se", "llf":
        np.testing.assert_allclose(getattr(weighted, name), getattr(repeated, name), rtol=1e-5)
    sampled = copula.calibrate(INCOMPLETE, df="fit", sample_weights=counts)
    np.testing.assert_allclose(sampled.corr, weighted.corr, atol=0.01)
    # The effective number of rows is (Σw)²/Σw², which is 180 for these 300.
    assert (sampled.se / weighted.se).mean(axis=None) == pytest.approx(np.sqrt(300 / 180), rel=0.1)


def test_an_optax_optimiser_reaches_the_same_maximum():
    result = copula.calibrate(COMPLETE, df="fit", optimizer=optax.adam(0.03), tol=1e-4)
    assert result.df == pytest.approx(copula.calibrate(COMPLETE, df="fit").df, rel=0.01)


def test_simulated_rows_have_the_fitted_copula():
    frame = t_frame(3000)
    result = copula.calibrate(frame, df="fit")
    again = copula.calibrate(result.simulate(frame, 20_000, seed=0), df="fit")
    assert abs(again.df - result.df) < 3 * again.df_se < 0.5
    np.testing.assert_allclose(again.corr, result.corr, atol=0.02)


def test_imputed_values_follow_the_conditional_t():
    frame = t_frame(5000, df=3)
    result = copula.calibrate(frame, df="fit")
    # Two values that disagree with their negative correlation suggest a stormy day, and so a wide spread.
    given = frame[["a", "b"]].quantile(0.95, interpolation="lower")
    new = pd.DataFrame({"a": given.a, "b": given.b, "c": np.full(4000, np.nan), "d": np.nan})
    corr, df = result.corr.to_numpy(), result.df
    x = stats.t.ppf((frame[["a", "b"]] <= given).sum() / 5001, df)
    coefficients, q = np.linalg.solve(corr[:2, :2], corr[:2, 2]), x @ np.linalg.solve(corr[:2, :2], x)
    scale = np.sqrt((1 - coefficients @ corr[:2, 2]) * (df + q) / (df + 2))
    conditional = stats.t(df + 2, coefficients @ x, scale)

    def as_t(values):
        return stats.t.ppf(frame.c.sort_values().searchsorted(values, "right") / 5001, df)

    median = result.impute(new[:1], reference=frame).c
    assert as_t(median) == pytest.approx(conditional.median(), abs=2e-3)
    (drawn,) = result.impute(new, reference=frame, draws=1, seed=0)
    assert stats.kstest(as_t(drawn.c), conditional.cdf).pvalue > 0.01
    assert result.impute(new[:3] * np.nan, reference=frame, draws=1, seed=0)[0].notna().all(axis=None)


def test_a_constant_column_is_carried_along():
    result = copula.calibrate(INCOMPLETE.assign(year=2020), df="fit")
    assert result.df == copula.calibrate(INCOMPLETE, df="fit").df
    assert result.impute(INCOMPLETE.assign(year=2020)).notna().all(axis=None)


def test_light_tails_give_the_gaussian_and_say_so():
    rows = np.random.default_rng(0).random((300, 4)).cumsum(axis=1)
    with pytest.warns(copula.BoundaryWarning, match="Gaussian copula fits as well"):
        result = copula.calibrate(rows, df="fit")
    assert (result.df, result.llf) == (np.inf, copula.calibrate(rows, df=np.inf).llf)
    assert np.isnan(result.df_se)
    assert "fits as well" in str(result)


A, B = COMPLETE.a, COMPLETE.b
IS_EARLY = COMPLETE.index < 150
MIRRORED = np.arange(-150, 150) + 0.5
FAILURES = {
    "a copy": (COMPLETE.assign(d=A), {}, "at the boundary"),
    "mostly a copy": (COMPLETE.assign(d=A.where(A.quantile(0.03) < A, A.min() - B.abs())), {}, "no maximum"),
    "never together": (COMPLETE.assign(a=A.where(IS_EARLY), b=B.mask(IS_EARLY)), {}, "say nothing"),
    "a cross": ({"a": MIRRORED, "b": np.where(abs(MIRRORED) % 2 < 1, 1, -1) * MIRRORED}, {}, "df runs to 0"),
    "out of steps": (COMPLETE, {"maxiter": 2}, "Raise maxiter"),
}


@pytest.mark.parametrize(("frame", "options", "message"), FAILURES.values(), ids=FAILURES)
def test_a_failure_looks_like_one_and_has_one_warning(frame, options, message):
    with pytest.warns(copula.FitWarning, match=message) as caught:
        result = copula.calibrate(frame, df="fit", **options)
    assert len(caught) == 1
    assert not result.converged
    assert np.isnan([result.se.a.b, result.df_se, result.llf]).all()
    assert "Do not rely" in str(result)


def test_heavy_ties_warn():
    with pytest.warns(copula.DataWarning, match="Ties in 'a' may bias"):
        copula.calibrate(COMPLETE.assign(a=A.clip(0)), df=4)


REFUSALS = {
    "ordinal": ({"frame": COMPLETE.assign(d=A > 0), "ordinal": ["d"]}, "these are ordinal: 'd'"),
    "normal margins": ({"frame": COMPLETE, "margins": "normal"}, "fitted to ranks"),
    "few rows": ({"frame": COMPLETE[:4]}, "more rows than columns"),
    "many columns": ({"frame": np.random.default_rng(0).random((300, 101))}, "5,050 correlations"),
    "targets": ({"targets": [[0.1, 0.03], [0.03, 0.2]]}, "needs data"),
}


@pytest.mark.parametrize(("arguments", "message"), REFUSALS.values(), ids=REFUSALS)
def test_what_the_likelihood_does_not_cover_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        copula.calibrate(**arguments, df="fit")


@pytest.mark.sweep
@pytest.mark.parametrize(("factors", "missing"), [(None, 0), (None, 0.2), (1, 0.2)])
def test_the_intervals_cover(factors, missing):
    covered = []
    for seed in range(400):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", copula.BoundaryWarning)
            result = copula.calibrate(t_frame(1000, 4, missing, seed).to_numpy(), df="fit", factors=factors)
        (lower, upper), (df_lower, df_upper) = result.conf_int(), result.conf_int(of="df")
        covered.append([*((lower < CORR) & (upper > CORR))[UPPER], df_lower < 4 < df_upper])
    np.testing.assert_allclose(np.mean(covered, axis=0), 0.95, atol=0.035)
