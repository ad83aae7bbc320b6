"""The fit against peers, and against finite differences of a second implementation."""

import jax
import numpy as np
import pytest
import scipy.optimize
from scipy.stats import chi2, norm

from jax_bvn import datasets, probit
from jax_bvn.probit._estimation import search
from tests.support import (
    FORMULAS,
    assert_same_fit,
    errors,
    estimates,
    jacobian,
    row_logliks,
    shared_case,
    simulate,
)

SHARED_CASES = {
    "biprobit_anes96": "binary",
    "biprobit_coalminers_fweights": "binary",
    "biprobit_greene_credit": "binary",
    "biprobit_wagepan_cluster": "binary",
    "recursive_catholic": "binary",
    "heckprobit_mroz": "selection",
    "partial_mroz": "partial",
    "ordered_anes96": "ordered",
}


def test_coal_miners_match_gretl_with_x64_off():
    """The figures are from biprobit in gretl 2022c."""
    result = probit.fit("breathless ~ age_c", "wheeze ~ age_c", datasets.coal_miners(), freq_weights="count")
    assert not jax.config.jax_enable_x64
    assert result.nobs == 18282
    assert result.llf == pytest.approx(-12853.083066181, abs=1e-7)
    np.testing.assert_allclose(
        estimates(result), [-1.2791598, 0.27335, -0.8814624, 0.1846432, 0.7707336], atol=2e-7
    )
    np.testing.assert_allclose(
        errors(result), [0.01443884, 0.00617943, 0.01124021, 0.00489956, 0.00877829], rtol=2e-6
    )
    assert result.lr_test().statistic == pytest.approx(3040.57272483, abs=1e-6)


@pytest.mark.parametrize(("name", "kind"), SHARED_CASES.items())
def test_reference_fits(name, kind):
    case, data = shared_case(name)
    formulas = [
        f"{e['outcome']} ~ {' + '.join(e['regressors']).replace('const', '1')}" for e in case["equations"]
    ]
    for cov_type in [*(key for key in ("opg", "robust", "cluster") if key in case), "nonrobust"]:
        groups = case["cluster_variable"] if cov_type == "cluster" else None
        result = probit.fit(
            *formulas,
            data,
            kind=kind,
            freq_weights=case.get("frequency_weights"),
            cov_type=cov_type,
            groups=groups,
        )
        expected = case.get(cov_type, case)
        assert len(result.params) == len(case["params"])
        for key, value in case["params"].items():
            ours = key.replace(":const", ":Intercept")
            assert result.params[ours] == pytest.approx(value, abs=1e-5 * case["se"][key])
            assert result.bse[ours] == pytest.approx(expected["se"][key], rel=1e-4)
        assert result.llf == pytest.approx(case["loglik"], abs=1e-7)
        assert result.rho_se == pytest.approx(expected["rho_se"], rel=1e-4)
        if cov_type == "robust":
            assert result.wald_test().statistic == pytest.approx(
                case["robust_wald_test_rho0"]["statistic"], rel=1e-5
            )
    if "lr_test_rho0" in case:
        assert result.lr_test().statistic == pytest.approx(case["lr_test_rho0"]["statistic"], abs=1e-6)
    if "predicted_first5_p11_p10_p01_p00" in case:
        np.testing.assert_allclose(
            result.predict(data[:5]), case["predicted_first5_p11_p10_p01_p00"], atol=1e-8
        )
    if name == "recursive_catholic":
        ate = case["cross_checks"]["written_here"]["ate"]
        np.testing.assert_allclose(
            result.treatment_effect()[["estimate", "se"]], [ate["value"], ate["delta_se"]], rtol=1e-6
        )


@pytest.mark.slow
@pytest.mark.parametrize("kind", FORMULAS)
def test_every_covariance_with_weights_and_an_offset(kind, data):
    generator = np.random.default_rng(2)
    counts, sampling = generator.integers(1, 4, len(data)), generator.uniform(0.5, 3, len(data))
    groups, offset = generator.integers(40, size=len(data)), generator.normal(0, 0.2, len(data))

    def fit(**options):
        return probit.fit(
            *FORMULAS[kind], data, kind=kind, freq_weights=counts, offsets=(offset, None), **options
        )

    def derivatives(result, weights):
        def logliks(theta):
            return row_logliks(kind, data, theta, offset)

        theta = estimates(result)
        scores = jacobian(logliks, theta)
        assert result.llf == pytest.approx(weights @ logliks(theta), abs=1e-8)
        np.testing.assert_allclose(weights @ scores, 0, atol=1e-4)
        return scores, np.linalg.inv(-jacobian(lambda at: weights @ jacobian(logliks, at, 1e-4), theta, 1e-4))

    def check(result, cov):
        np.testing.assert_allclose(result.cov_params(include_rho=True), cov, atol=1e-4 * np.max(cov))

    plain = fit()
    scores, bread = derivatives(plain, counts)
    check(plain, bread)
    check(fit(cov_type="opg"), np.linalg.inv(scores.T * counts @ scores))
    check(fit(cov_type="robust"), bread @ (scores.T * counts @ scores) @ bread)

    sampled = fit(sample_weights=sampling)
    scores, bread = derivatives(sampled, counts * sampling)
    assert sampled.cov_type == "robust"
    check(sampled, bread @ (scores.T * counts * sampling**2 @ scores) @ bread)
    totals = np.array([(counts * sampling * (groups == group)) @ scores for group in range(40)])
    check(
        fit(sample_weights=sampling, cov_type="cluster", groups=groups),
        bread @ totals.T @ totals @ bread * 40 / 39,
    )


@pytest.mark.parametrize("kind", FORMULAS)
def test_likelihood_ratio_against_a_general_optimiser(kind, data):
    result = probit.fit(*FORMULAS[kind], data, kind=kind)
    restricted = scipy.optimize.minimize(
        lambda b: -row_logliks(kind, data, np.append(b, 0)).sum(), result.params
    )
    test = result.lr_test()
    assert test.statistic == pytest.approx(2 * (result.llf + restricted.fun), abs=1e-6)
    assert test.pvalue == pytest.approx(chi2.sf(test.statistic, 1))


def test_derived_statistics(clean):
    assert clean.aic == pytest.approx(-2 * clean.llf + 2 * 7)
    assert clean.bic == pytest.approx(-2 * clean.llf + np.log(600) * 7)
    np.testing.assert_allclose(clean.pvalues, 2 * norm.sf(abs(clean.params / clean.bse)))
    np.testing.assert_allclose(clean.conf_int(0.1).T, norm.interval(0.9, clean.params, clean.bse))
    assert list(clean.cov_params().columns) == list(clean.tvalues.index) == list(clean.params.index)
    atanh, error = np.arctanh(clean.rho), clean.rho_se / (1 - clean.rho**2)
    np.testing.assert_allclose(
        clean.conf_int(include_rho=True).loc["rho"], np.tanh(norm.interval(0.95, atanh, error))
    )
    assert clean.wald_test().statistic == pytest.approx((atanh / error) ** 2)


@pytest.mark.parametrize("kind", ["binary", "ordered"])
def test_a_large_sample_agrees_with_its_counts(kind, data):
    """This takes the path through a pilot fit and many chunks."""
    repeated = data.loc[data.index.repeat(90)]
    expected = probit.fit(*FORMULAS[kind], data, kind=kind, freq_weights=np.full(600, 90), cov_type="robust")
    assert_same_fit(probit.fit(*FORMULAS[kind], repeated, kind=kind, cov_type="robust"), expected)


def test_a_dummy_too_rare_for_the_pilot_is_still_fitted():
    data = simulate(60_000)
    data["rare"] = data.index.isin([data.a.idxmin(), data.a.idxmax()])
    assert probit.fit("a ~ x + z + rare", "b ~ x + w", data).converged


def test_several_starts_beat_the_first_for_partial_observability(monkeypatch):
    data = simulate(300, seed=11)
    best = probit.fit(*FORMULAS["partial"], data, kind="partial")
    all_starts = search.starts
    monkeypatch.setattr(search, "starts", lambda model: all_starts(model)[:1])
    assert best.llf > probit.fit(*FORMULAS["partial"], data, kind="partial").llf + 0.01


def test_a_new_formula_or_row_count_compiles_nothing(clean, caplog):
    with jax.log_compiles():
        result = probit.fit("a ~ x * z + g", "b ~ w", simulate(9000), kind="selection", cov_type="robust")
        result.marginal_effects()
    assert result.converged
    assert not [record for record in caplog.records if "ompil" in record.getMessage()]


def test_bootstrap_spread_matches_the_standard_errors(capsys):
    result = probit.fit("breathless ~ age_c", "wheeze ~ age_c", datasets.coal_miners(), freq_weights="count")
    draws = result.bootstrap(200, seed=0, progress=True)
    assert "200/200" in capsys.readouterr().err
    assert list(draws.columns) == [*result.params.index, "rho"]
    np.testing.assert_allclose(draws.std(), errors(result), rtol=0.15)


def test_bootstrap_resamples_whole_clusters(data, clean):
    copies = data.loc[data.index.repeat(4)]
    result = probit.fit(*FORMULAS["binary"], copies, cov_type="cluster", groups=copies.index)
    np.testing.assert_allclose(result.bootstrap(100, seed=0).std(), errors(clean), rtol=0.3)


def test_a_fit_can_show_progress(data, capsys):
    probit.fit(*FORMULAS["binary"], data, progress=True)
    assert "mean_loglik" in capsys.readouterr().err
