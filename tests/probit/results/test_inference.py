"""Tests, averages, intervals and reports against closed forms, and their errors against simulation."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr, ndtri
from scipy.stats import chi2

from jax_bvn import probit
from tests.probit.results.test_prediction import assert_effect
from tests.support import FORMULAS, estimates, jacobian, phi2, simulate

RECURSIVE = "a ~ x + z", "treated ~ a + x + w"


def predictors(theta, data):
    return theta[0] + theta[1] * data.x + theta[2] * data.z, theta[3] + theta[4] * data.x + theta[5] * data.w


def wald(result, matrix, targets):
    misses = np.array(matrix) @ estimates(result) - targets
    return misses @ np.linalg.solve(
        matrix @ result.cov_params(include_rho=True).to_numpy() @ np.transpose(matrix), misses
    )


A_X, A_Z, B_X, B_W, RHO = np.eye(7)[[1, 2, 4, 5, 6]]


@pytest.mark.parametrize(
    ("text", "matrix", "targets"),
    [
        ("a:x = b:x", [A_X - B_X], 0),
        ("a:z", [A_Z], 0),
        ("a:z == b:w = 1", [A_Z, B_W], 1),
        (["2*a:x - (a:z + 1)/4 = 0.5", "-b:x=4e-1"], [2 * A_X - A_Z / 4, B_X], [0.75, -0.4]),
        ("a:x = b:x, b:x = b:w, a:x = b:w", [A_X - B_X, B_X - B_W], 0),
        ("a:x = rho", [A_X - RHO], 0),
    ],
)
def test_linear_restrictions(text, matrix, targets, clean):
    statistic = wald(clean, matrix, targets)
    np.testing.assert_allclose(
        clean.wald_test(text), [statistic, len(matrix), chi2.sf(statistic, len(matrix))]
    )


@pytest.mark.parametrize(("arguments", "target"), [((), 0), (("rho = 0.5",), 0.5)])
def test_rho_alone_is_tested_on_its_atanh(arguments, target, clean):
    z = (np.arctanh(clean.rho) - np.arctanh(target)) * (1 - clean.rho**2) / clean.rho_se
    assert clean.wald_test(*arguments).statistic == pytest.approx(z**2)


def test_restrictions_on_names_that_contain_operators_and_each_other(data):
    result = probit.fit("a ~ x * g + I(x**2 - 1) + I(z >= 0)", "b ~ w", data)
    for name, z in result.tvalues.items():
        assert result.wald_test(f"{name} = 0").statistic == pytest.approx(z**2)


@pytest.mark.parametrize(
    ("text", "pattern"),
    [
        ("x = 0", "The names are 'a:Intercept'"),
        ("a:x2 = 0", "Cannot read"),
        ("a:x * b:x = 0", "as linear restrictions"),
        ("a:x > 0", "Cannot read"),
        ("a:x >= 0", "Cannot read"),
        ("a:x = 0, a:x = 1", "cannot all hold"),
        ("a:x = a:x", "restricts nothing"),
        ("rho = 1", r"inside \(-1, 1\)"),
    ],
)
def test_bad_restrictions(text, pattern, clean):
    with pytest.raises(ValueError, match=pattern):
        clean.wald_test(text)


def test_more_restrictions_than_clusters_allow(data):
    result = probit.fit(*FORMULAS["binary"], data, cov_type="cluster", groups="g")
    with pytest.warns(probit.SingularHessianWarning, match="too few clusters"):
        assert np.isnan(result.wald_test("a:x = a:z = b:x = 0").pvalue)
    assert re.search("all slopes 0 +not available", str(result.summary()))


@pytest.mark.parametrize("kind", ["binary", "ordered"])
def test_the_summary_tests_all_slopes(kind, data):
    result = probit.fit(*FORMULAS[kind], data, kind=kind)
    slopes = np.eye(len(result.params) + 1)[:-1][result.params.index.str.contains(":[xzw]")]
    assert f"chi2(4) = {wald(result, slopes, 0):.2f}" in str(result.summary())


@pytest.mark.parametrize(("unit", "pattern"), [(1e3, r"-?\d\.\d{6}"), (1e12, r"-?\d\.\d{3}e[-+]\d\d")])
def test_the_summary_groups_equations_and_keeps_one_format(unit, pattern, data):
    summary = probit.fit(*FORMULAS["selection"], data.assign(x=data.x * unit), kind="selection").summary()
    assert [row[0] for row in summary.table if len(row) == 1] == ["Selection: a", "Outcome: b", "Correlation"]
    assert all(re.fullmatch(pattern, row[1]) for row in summary.table[1:] if len(row) > 1)


def test_the_tidy_table(clean):
    table = clean.tidy(0.1)
    assert list(table.index) == [*clean.params.index, "rho"]
    np.testing.assert_allclose(table.estimate, estimates(clean))
    np.testing.assert_allclose(table.upper[:-1], clean.params + 1.6448536269514722 * clean.bse)
    assert "\nrho & " in table.to_latex()


def test_effects_print_whole_and_a_structural_zero_is_no_failure(clean, capsys):
    table = clean.marginal_effects(which="marginal", progress=True)
    assert "3/3" in capsys.readouterr().err
    assert table.loc["b=1", "z"].tolist() == [0, 0, 0, 1, 0, 0, 600]
    text = str(clean.effects_summary(which="marginal"))
    assert all(part not in text for part in ("...", "nan"))
    assert re.search(rf"P\(b=1\)\nx +{table.estimate['b=1', 'x']:.5f} .*\nz +0 ", text)


def test_average_predictions(data):
    result = probit.fit(*FORMULAS["binary"], data, sample_weights="high")
    table = result.average_predictions(data.assign(x=1))
    assert list(table.columns) == list(result.marginal_effects(variables="x").columns)
    assert_effect(
        table.loc["a=1, b=1"],
        lambda t: np.average(phi2(*predictors(t, data.assign(x=1)), t[-1]), weights=data.high),
        result,
    )


def test_a_saturated_model_has_the_binomial_errors():
    counts = np.array([30, 12, 18, 40])
    result = probit.fit(
        "a ~ 1", "b ~ 1", {"a": [1, 1, 0, 0], "b": [1, 0, 1, 0], "n": counts}, freq_weights="n"
    )
    proportions = counts / 100
    expected = np.transpose([proportions, np.sqrt(proportions * (1 - proportions) / 100)])
    np.testing.assert_allclose(result.average_predictions()[["estimate", "se"]], expected)
    np.testing.assert_allclose(result.prediction_intervals({"any": [0]})[["estimate", "se"]], expected)


def test_the_limits_of_a_margin_are_those_of_its_predictor_far_into_both_tails(clean):
    new = pd.DataFrame({"x": 0.5, "z": [-25, -3, 0, 6, 9, 30, np.nan], "w": 0}, list("abcdefg"))
    design = np.column_stack([np.ones(7), new.x, new.z])
    eta = design @ clean.params[:3]
    margin = ndtri(0.95) * np.sqrt(np.sum(design @ clean.cov_params().to_numpy()[:3, :3] * design, axis=1))
    limits = np.transpose([eta - margin, eta + margin])
    linear, table = (clean.prediction_intervals(new, which, 0.1) for which in ("linear", "marginal"))
    assert table.loc["a=1"].index.equals(new.index)
    np.testing.assert_allclose(linear.loc["a"][["lower", "upper"]], limits, equal_nan=True)
    np.testing.assert_allclose(table.loc["a=1"][["lower", "upper"]], ndtr(limits), rtol=1e-9, equal_nan=True)


def test_intervals_of_a_conditional_probability(clean, data):
    def conditional(theta):
        eta1, eta2 = predictors(theta, data[:40])
        return np.asarray(phi2(eta1, eta2, theta[-1]) / ndtr(eta1))

    table = clean.prediction_intervals(data[:40], "conditional").loc["b=1 | a=1"]
    gradients = jacobian(conditional, estimates(clean))
    variances = np.sum(gradients @ clean.cov_params(include_rho=True).to_numpy() * gradients, axis=1)
    np.testing.assert_allclose(table.se, np.sqrt(variances), rtol=1e-5)
    assert table.eval("0 < lower < estimate < upper < 1").all()


@pytest.mark.parametrize(("on", "sign"), [("treated", 1), ("untreated", -1)])
@pytest.mark.parametrize("order", [1, -1])
def test_the_effect_on_those_who_chose(on, sign, order, data):
    result = probit.fit(*["a ~ z", "treated ~ a + w"][::order], data)
    first, second = (np.flatnonzero(result.params.index.str.startswith(name)) for name in ("a:", "treated:"))
    subgroup = data[data.a == (sign == 1)]

    def effect(theta):
        choice, (b0, gain, b1) = sign * (theta[first[0]] + theta[first[1]] * subgroup.z), theta[second]
        with_it, without = (
            phi2(choice, b0 + shift + b1 * subgroup.w, sign * theta[-1]) for shift in (gain, 0)
        )
        return np.mean((with_it - without) / ndtr(choice))

    assert_effect(result.treatment_effect(on=on), effect, result)
    assert result.treatment_effect(data, on=on).nobs == len(subgroup)
    with pytest.raises(ValueError, match="nothing to average"):
        result.treatment_effect(data.drop(subgroup.index), on=on)


@pytest.mark.sweep
def test_errors_and_tests_hold_in_simulation():
    """The regressors are fixed, as the delta method assumes. Both potential outcomes are known."""
    data, generator = simulate(1500), np.random.default_rng(1)
    point, draws = {"x": 1, "z": 1.5, "w": -1, "a": 0}, []
    for _ in range(400):
        e1, e2 = generator.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], len(data)).T
        a = 0.5 * data.x + data.z + e1 > 0
        untreated, treated = (0.5 * data.x + data.w + shift + e2 > 0 for shift in (0, 0.8))
        result = probit.fit(*RECURSIVE, data.assign(a=a, treated=np.where(a, treated, untreated)))
        rows = [
            result.treatment_effect(on="treated"),
            result.average_predictions(reduced_form=True).iloc[0],
            result.prediction_intervals(point).iloc[0],
        ]
        is_covered = rows[2].lower < phi2(2.0, -0.5, 0.6) < rows[2].upper
        rejects = result.wald_test("a:x = treated:x, a:z = 1").pvalue < 0.05
        truth = np.mean((treated & ~untreated)[a])
        draws.append([*(row.estimate for row in rows), *(row.se for row in rows), truth, is_covered, rejects])
    draws = np.array(draws, float)
    np.testing.assert_allclose(draws[:, 3:6].mean(axis=0), draws[:, :3].std(axis=0), rtol=0.1)
    assert draws[:, 0].mean() == pytest.approx(draws[:, 6].mean(), abs=0.006)
    np.testing.assert_allclose(draws[:, 7:].mean(axis=0), [0.95, 0.05], atol=0.03)
