"""Fits of four equations, which are exact, and of five, which are simulated. Each compiles one kernel."""

from itertools import product

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.special import log_ndtr, ndtr, ndtri
from scipy.stats import multivariate_normal

from jax_bvn import datasets, probit
from tests.probit.peers import FIVE, FOUR, RESULTS, assert_matches_peer, survey
from tests.support import jacobian, simulate

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def four():
    return probit.fit_multivariate(FOUR, datasets.six_cities(), freq_weights="count")


@pytest.fixture(scope="module")
def five():
    return probit.fit_multivariate(FIVE, survey(), points=64)


def children():
    """Return Six Cities with a row for each child."""
    table = datasets.six_cities()
    return table.loc[table.index.repeat(table["count"])].reset_index(drop=True)


def test_four_equations_match_r(four):
    assert_matches_peer(four, "four", llf=1e-5)
    assert four.llf_error == 0
    expected = RESULTS.loc["four", "rho(wheeze7, wheeze10)"]
    assert (
        four.corr.wheeze10.wheeze7 == four.corr.wheeze7.wheeze10 == pytest.approx(expected.estimate, abs=1e-5)
    )
    assert four.corr_se.wheeze10.wheeze7 == pytest.approx(expected.se, abs=1e-5)
    assert four.conf_int().index.equals(four.params.index)
    assert len(four.conf_int(include_rho=True)) == 14


def test_five_equations_with_a_missing_outcome_match_r(five):
    assert_matches_peer(five, "five", llf=4 * five.llf_error, estimate=0.1, se=0.01)
    assert 0 < five.llf_error < 0.5
    assert (five.nobs, five.n_missing) == (944, 0)
    assert "GHK with 64 points" in five.summary()._repr_html_()


def test_the_seed_fixes_the_fit_in_any_order_of_the_rows(five):
    same, other = (probit.fit_multivariate(FIVE, survey()[::-1], points=64, seed=seed) for seed in (0, 1))
    np.testing.assert_allclose(same.tidy(), five.tidy(), rtol=1e-8, atol=1e-10)
    assert 1e-6 < abs(other.llf - five.llf) < 6 * five.llf_error


def test_large_weights_get_more_shifts_and_then_a_warning():
    heavy = probit.fit_multivariate(FIVE, survey(), freq_weights=np.full(944, 5), points=64)
    expected = RESULTS.loc["five"].loc[heavy.params.index]
    assert (abs(heavy.params - expected.estimate) < 0.1 * heavy.bse).all()
    with pytest.warns(probit.FitWarning, match=r"Simulation has moved .* points=64\. Raise them"):
        huge = probit.fit_multivariate(FIVE, survey(), freq_weights=np.full(944, 10**5), points=64)
    assert huge.converged
    assert (abs(huge.params - expected.estimate) > 0.1 * huge.bse).any()
    assert "Simulation has moved" in str(huge.summary())


def test_the_tests_of_independence_and_of_restrictions(four):
    frame = children()
    outcomes = frame.filter(like="wheeze")
    # With one binary regressor, a separate probit reproduces each group's proportion.
    independent = log_ndtr((2 * outcomes - 1) * ndtri(outcomes.groupby(frame.smoke).transform("mean")))
    assert four.lr_test().statistic == pytest.approx(2 * (four.llf - independent.sum().sum()), abs=1e-7)
    assert four.lr_test().df == four.wald_test().df == 6

    table, cov = four.tidy(), four.cov_params(include_rho=True)
    a, b = "rho(wheeze7, wheeze8)", "rho(wheeze8, wheeze9)"
    variance = cov[a][a] + cov[b][b] - 2 * cov[a][b]
    expected = (table.estimate[a] - table.estimate[b]) ** 2 / variance
    assert four.wald_test(f"{a} = {b}").statistic == pytest.approx(expected)
    assert four.wald_test(b).statistic == pytest.approx(table.z[b] ** 2)
    assert four.wald_test(list(table.index[8:])).statistic == pytest.approx(four.wald_test().statistic)


def test_predictions_match_scipy(four):
    new = pd.DataFrame({"smoke": [1, np.nan, 0]}, list("pqr"))
    eta, corr = four.params.to_numpy().reshape(4, 2).sum(axis=1), four.corr.to_numpy()
    np.testing.assert_allclose(four.predict(new).loc["p"], ndtr(eta))
    joint = four.predict(new, "joint")
    np.testing.assert_allclose(joint.sum(axis=1, skipna=False), [1, np.nan, 1], equal_nan=True)
    signs = np.array([1, -1, -1, 1])
    expected = multivariate_normal(cov=corr * np.outer(signs, signs), seed=0).cdf(signs * eta)
    assert four.predict(new, [1, 0, 0, 1]).iloc[0, 0] == pytest.approx(expected, abs=5e-5)
    pair = four.predict(new, {"wheeze10": 0, "wheeze8": 1})["wheeze8=1, wheeze10=0"]
    np.testing.assert_allclose(pair["r"], joint.filter(regex="wheeze8=1.*wheeze10=0").loc["r"].sum())


@pytest.mark.parametrize("cov_type", ["opg", "robust", "cluster"])
def test_every_covariance_survives_the_merging_of_rows(cov_type):
    frame = children()
    weights = np.ones(537) if cov_type == "opg" else 1.0 + frame.index.to_numpy() % 3
    groups = frame.index.to_numpy() % 40 if cov_type == "cluster" else None
    options = {} if cov_type == "opg" else {"sample_weights": weights, "groups": groups}
    result = probit.fit_multivariate(FOUR, frame, cov_type=cov_type, **options)
    table, pairs = datasets.six_cities(), np.triu_indices(4, 1)

    def logliks(theta):
        corr = np.eye(4)
        corr[pairs] = corr.T[pairs] = theta[8:]
        eta = theta[0:8:2] + theta[1:8:2] * table.smoke.to_numpy()[:, None]
        with jax.enable_x64(True):
            cells = probit.multivariate_loglik(eta, table.filter(like="wheeze").to_numpy(), corr)
        return np.repeat(np.asarray(cells), table["count"])

    scores = weights[:, None] * jacobian(logliks, result.tidy().estimate.to_numpy())
    np.testing.assert_allclose(scores.sum(axis=0), 0, atol=1e-3)
    if groups is not None:
        scores = pd.DataFrame(scores).groupby(groups).sum().to_numpy() * np.sqrt(40 / 39)
    bread = probit.fit_multivariate(FOUR, frame, freq_weights=weights).cov_params(include_rho=True).to_numpy()
    expected = np.linalg.inv(scores.T @ scores) if cov_type == "opg" else bread @ scores.T @ scores @ bread
    np.testing.assert_allclose(result.cov_params(include_rho=True), expected, atol=1e-7)


def test_several_outcomes_may_be_regressors():
    frame = simulate(2000).assign(c=lambda f: 1 * (np.random.default_rng(1).normal(size=2000) < f.a - f.b))
    formulas = ["a ~ x + z", "b ~ x + w", "d ~ 1", "c ~ a + b"]
    coded = frame.assign(a=frame.a + 1, b=frame.b.map({0: "no", 1: "yes"}))
    result = probit.fit_multivariate(formulas, coded)
    np.testing.assert_allclose(result.params[["c:a", "c:b"]], [1, -1], atol=0.25)
    expected = result.params["c:Intercept"] + frame[["a", "b"]] @ result.params[["c:a", "c:b"]].to_numpy()
    np.testing.assert_allclose(result.predict(coded, "linear").c, expected)


def test_a_singular_matrix_is_named():
    frame = survey().assign(rich=lambda f: 1 - f.vote)
    with pytest.warns(probit.BoundaryWarning, match="runs to singular.*errors of 'vote', 'rich' look"):
        result = probit.fit_multivariate(FIVE, frame, points=64)
    assert not result.converged
    assert result.bse.isna().all()


@pytest.mark.parametrize("size", [4, 5])
def test_a_model_that_is_not_identified_is_named(size):
    """The table of a and b has three degrees of freedom for four parameters, and the others add nothing."""
    table = pd.DataFrame(product((0, 1), repeat=size), columns=list("abcde"[:size]))
    formulas = ["a ~ 1", "b ~ a", *(f"{outcome} ~ a * b" for outcome in table.columns[2:])]
    with pytest.warns(probit.SingularHessianWarning, match="do not identify"):
        result = probit.fit_multivariate(
            formulas, table, freq_weights=5 + 4 * (table.a == table.b), points=64, maxiter=30
        )
    assert not result.converged


def test_a_weakly_identified_model_converges_though_its_steps_shrink_slowly():
    """Its flattest direction has a scaled curvature of 0.002, which is close to the noise of 64 points."""
    frame = survey()[:300].assign(
        age=lambda f: f.age.mask(f.index == 3), rich=lambda f: (1 * (f.income > 10)).where(f.educ > 1)
    )
    formulas = ["conservative ~ age + PID", "vote ~ I(educ > 3)", "rich ~ bs(age, df=3)"]
    formulas += ["I(ClinLR > 2) ~ vote + rich + educ", "I(age > 50) ~ 1"]
    with pytest.warns(probit.FitWarning, match="Simulation has moved"):
        assert probit.fit_multivariate(formulas, frame, points=64).converged


def test_running_out_of_steps_is_named(capsys):
    with pytest.warns(probit.ConvergenceWarning, match="in 1 steps.*Raise maxiter"):
        assert not probit.fit_multivariate(FOUR, children(), maxiter=1, progress=True).converged
    assert "mean_loglik" in capsys.readouterr().err
