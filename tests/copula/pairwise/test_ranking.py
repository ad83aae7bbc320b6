"""`margins="ranks"`, and the default's check of whether it matters."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from jax_bvn import copula

LOADINGS = np.array([0.9, 0.8, 0.7, -0.6, 0.5])
CORR = np.outer(LOADINGS, LOADINGS) + np.diag(1 - LOADINGS**2)
PAIRS = np.triu_indices(5, 1)
ESTIMATORS = [copula.correlation_matrix, copula.calibrate]


def latent(size, seed=0, corr=CORR):
    return np.random.default_rng(seed).multivariate_normal(np.zeros(len(corr)), corr, size).T


def mixed(z):
    """Return two skewed columns, one that is mostly 0, a count and an ordinal one."""
    return pd.DataFrame(
        {
            "wealth": np.exp(1.5 * z[0]),
            "wait": z[1] ** 3,
            "claims": np.maximum(z[2] - 0.5, 0),
            "visits": 10 + stats.poisson.ppf(stats.norm.cdf(z[3]), 2),
            "grade": pd.Categorical(np.digitize(z[4], [-0.5, 0.7]), ordered=True),
        }
    )


def pair(size, rho=0.7, seed=0):
    return latent(size, seed, [[1, rho], [rho, 1]]).T


FRAME = mixed(latent(300))


@pytest.mark.parametrize("estimate", ESTIMATORS)
def test_every_pair_is_that_of_fit_with_ties_as_intervals(estimate):
    result, ranks = estimate(FRAME, margins="ranks"), copula.pseudo_observations(FRAME).to_numpy().T
    fits = [copula.fit(ranks[i], ranks[j], ties="interval") for i, j in zip(*PAIRS, strict=True)]
    np.testing.assert_allclose(result.corr.to_numpy()[PAIRS], [fit.rho for fit in fits], atol=1e-6)
    np.testing.assert_allclose(result.se.to_numpy()[PAIRS], [fit.se for fit in fits], rtol=1e-4)
    assert list(result.levels) == list(result.thresholds) == ["grade"]
    assert "ranks" in str(result)


def test_a_column_of_codes_is_as_good_as_ordinal():
    codes = np.digitize(pair(200), [-0.5, 0.6])
    expected = copula.polychoric(*codes.T).rho
    assert copula.correlation_matrix(codes, margins="ranks").corr[0, 1] == pytest.approx(expected, abs=1e-8)


@pytest.mark.filterwarnings("ignore::jax_bvn.copula.NotPositiveDefiniteWarning")
@settings(max_examples=5)
@given(st.integers(0, 1000), st.floats(0.1, 3))
def test_a_rising_transform_changes_nothing(seed, rate):
    frame = mixed(latent(100, seed)).mask(np.random.default_rng(seed).random((100, 5)) < 0.1)
    moved = frame.assign(wealth=frame.wealth**rate, claims=np.exp(rate * frame.claims))
    first, second = (copula.correlation_matrix(data, margins="ranks") for data in (frame, moved))
    pd.testing.assert_frame_equal(first.to_frame(), second.to_frame())


@pytest.mark.parametrize("factors", [None, 1])
def test_frequencies_repeat_the_rows(factors):
    counts = np.random.default_rng(1).choice(4, 300, p=[0.1, 0.7, 0.1, 0.1])
    weighted = copula.calibrate(FRAME, margins="ranks", factors=factors, freq_weights=counts)
    repeated = copula.calibrate(FRAME.loc[FRAME.index.repeat(counts)], margins="ranks", factors=factors)
    pd.testing.assert_frame_equal(weighted.to_frame(), repeated.to_frame(), rtol=1e-6)


def test_pairs_with_no_interior_estimate_say_so():
    x = np.linspace(-2, 2, 40)
    with pytest.warns(copula.NotPositiveDefiniteWarning), pytest.warns(copula.BoundaryWarning):
        assert copula.correlation_matrix({"x": x, "y": x < 0}, margins="ranks").corr.x.y == -1
    apart = {"x": np.where(x > 0, x.round(), np.nan), "y": np.where(x < 0, x, np.nan)}
    with pytest.warns(copula.FitWarning, match="say nothing"):
        assert np.isnan(copula.correlation_matrix(apart, margins="ranks").corr.x.y)


@pytest.mark.parametrize("size", [3000, 20_000])
@pytest.mark.parametrize("estimate", ESTIMATORS)
def test_lognormal_columns_warn_by_default(estimate, size):
    data = np.exp(1.5 * pair(size, seed=1))
    with pytest.warns(copula.DataWarning, match="margins='ranks'"):
        default = estimate(data)
    assert default.corr[0, 1] == estimate(data, margins="normal").corr[0, 1]
    assert default.corr[0, 1] == pytest.approx(np.corrcoef(data.T)[0, 1], abs=1e-6)
    assert estimate(data, margins="ranks").corr[0, 1] == pytest.approx(0.7, abs=0.04)


@pytest.mark.parametrize("second", [lambda y: y > 0, lambda y: np.maximum(y - 1, 0)], ids=["binary", "zeros"])
def test_the_warning_names_the_pair(second):
    x, y = pair(3000).T
    with pytest.warns(copula.DataWarning, match="'x' and 'y'"):
        copula.correlation_matrix({"noise": x[::-1], "x": np.maximum(x, 1), "y": second(y)})


def test_a_short_scale_is_left_to_the_option_ordinal():
    flags = (pair(3000) > 0).astype(int)
    assert copula.correlation_matrix(flags).corr[0, 1] < copula.polychoric(*flags.T).rho - 0.1


def test_one_outlier_among_many_rows_warns():
    data = pair(50_000)
    data[12_345, 0] = 300
    with pytest.warns(copula.DataWarning, match="margins"):
        copula.correlation_matrix(data)


def test_the_default_is_silent_where_the_choice_changes_little():
    samples = [pair(size, rho, seed) for size in (5, 12, 40) for rho in (0.3, 0.95) for seed in range(15)]
    samples += [stats.norm.cdf(pair(20_000)), np.exp(1.5 * pair(20_000, rho=0.02)), np.exp(pair(2000) / 4)]
    for data in samples:
        assert copula.correlation_matrix(data).corr[0, 1] == pytest.approx(np.corrcoef(data.T)[0, 1])


def test_margins_are_checked():
    with pytest.raises(ValueError, match="margins must be one of 'normal', 'ranks'"):
        copula.correlation_matrix(FRAME, margins="known")
    with pytest.raises(ValueError, match="either data"):
        copula.calibrate(targets=[[1 / 2, 1 / 3], [1 / 3, 1 / 2]], margins="ranks")


@pytest.mark.sweep
@pytest.mark.parametrize("factors", [None, 1])
@pytest.mark.parametrize("design", ["complete", "missing", "sampled"])
def test_the_intervals_cover(design, factors):
    def fitted(seed):
        generator, z = np.random.default_rng([seed, 1]), latent(1000, seed)
        frame, weights = mixed(z), None
        if design == "missing":
            frame = frame.mask(generator.random(frame.shape) < 0.2)
        if design == "sampled":
            chances = np.where(z[0] + z[4] > 0, 1, 0.4)
            drawn = generator.random(len(frame)) < chances
            frame, weights = frame[drawn], 1 / chances[drawn]
        table = copula.calibrate(frame, margins="ranks", factors=factors, sample_weights=weights).to_frame()
        return table.rho, table.se, (table.lower < CORR[PAIRS]) & (table.upper > CORR[PAIRS])

    estimates, errors, covered = np.swapaxes([fitted(seed) for seed in range(400)], 0, 1)
    np.testing.assert_allclose(estimates.mean(axis=0), CORR[PAIRS], atol=0.01)
    np.testing.assert_allclose(errors.mean(axis=0), estimates.std(axis=0), rtol=0.13)
    np.testing.assert_allclose(covered.mean(axis=0), 0.95, atol=0.04)
