"""Predictions and effects against the second implementation."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr
from scipy.stats import norm

from jax_bvn import probit
from tests.support import FORMULAS, estimates, jacobian, phi2, probability

RICH = "a ~ x * g + z + I(z**2)", "b ~ x * d + np.log(income)"


def rich_predictors(theta, data):
    x, z, d, q, r = data.x, data.z, data.d, data.g == "q", data.g == "r"
    one = np.ones(len(data))
    first = np.array([one, x, q, r, z, z**2, x * q, x * r], float)
    return theta[:8] @ first, theta[8:13] @ np.array([one, x, d, np.log(data.income), x * d], float)


def assert_effect(row, effect, result):
    """Check a row of effects, given the effect as a function of the parameters."""
    gradient = jacobian(effect, estimates(result), 1e-4)
    assert row["estimate"] == pytest.approx(effect(estimates(result)), rel=1e-6)
    assert row["se"] == pytest.approx(
        np.sqrt(gradient @ result.cov_params(include_rho=True) @ gradient), rel=1e-5
    )


@pytest.fixture
def rich(data):
    data["income"] = np.exp(data.w) * 1e4
    return probit.fit(*RICH, data, freq_weights="high")


def test_probabilities_on_new_data(rich, data):
    new = data[data.g == "r"][:5].drop(columns=["a", "b"])
    (eta1, eta2), rho = rich_predictors(estimates(rich), new), rich.rho
    p11, p10, p01 = phi2(eta1, eta2, rho), phi2(eta1, -eta2, -rho), phi2(-eta1, eta2, -rho)
    expected = {
        "linear": {"a": eta1, "b": eta2},
        "joint": {"a=1, b=1": p11, "a=1, b=0": p10, "a=0, b=1": p01, "a=0, b=0": phi2(-eta1, -eta2, rho)},
        "marginal": {"a=1": ndtr(eta1), "b=1": ndtr(eta2)},
        "conditional": {
            "a=1 | b=1": p11 / ndtr(eta2),
            "a=1 | b=0": p10 / ndtr(-eta2),
            "b=1 | a=1": p11 / ndtr(eta1),
            "b=1 | a=0": p01 / ndtr(-eta1),
        },
    }
    for which, columns in expected.items():
        pd.testing.assert_frame_equal(rich.predict(new, which), pd.DataFrame(columns, new.index), rtol=1e-10)


def test_a_conditional_probability_survives_an_underflowing_condition(clean):
    row = clean.predict({"x": 0, "z": 0, "w": -60}, "conditional").iloc[0]
    assert row["a=1 | b=1"] == pytest.approx(1)
    assert row["a=1 | b=0"] == pytest.approx(ndtr(clean.params["a:Intercept"]))


def test_transforms_keep_their_state(data):
    result = probit.fit("a ~ bs(z, df=4) + scale(x)", "b ~ poly(w, 2) + C(low, contr.sum)", data)
    pd.testing.assert_frame_equal(result.predict(data[3:5]), result.predict()[3:5], check_index_type=False)
    assert result.marginal_effects().estimate.notna().all()


def test_missing_regressors_give_nan_only_where_needed(clean):
    new = {"x": [0, 0], "z": [1, np.nan], "w": [1, 1]}
    assert clean.predict(new, "marginal").isna().to_numpy().tolist() == [[False, False], [True, False]]
    assert clean.predict({"x": [], "z": [], "w": []}).shape == (0, 4)


def test_an_unseen_level_or_absent_column_is_an_error(rich, data):
    with pytest.raises(ValueError, match=r"'g' has the value.*'s'"):
        rich.predict(data.assign(g="s"))
    with pytest.raises(ValueError, match="no column 'z'"):
        rich.predict(data.drop(columns="z"))


def test_offsets_follow_the_data(data):
    by_name = probit.fit("a ~ x", "b ~ x", data, offsets=("z", "w"))
    by_value = probit.fit("a ~ x", "b ~ x", data, offsets=(data.z.to_numpy(), "w"))
    expected = by_name.params["a:Intercept"] + by_name.params["a:x"] * data.x + data.z
    np.testing.assert_allclose(by_name.predict(data, "linear").a, expected)
    np.testing.assert_allclose(by_value.predict(data, "linear", offsets=("z", None)).a, expected)
    with pytest.raises(ValueError, match="Pass offsets"):
        by_value.predict(data)


@pytest.mark.parametrize("variable", ["z", "d"])
def test_an_effect_moves_its_variable_also_as_an_offset(variable, data):
    result = probit.fit("a ~ x + z + d", "b ~ w", data, offsets=(variable, variable))
    low, high, width = (data.z - 1e-5, data.z + 1e-5, 2e-5) if variable == "z" else (0, 1, 1)
    below, above = (result.predict(data.assign(**{variable: end}), "marginal").mean() for end in (low, high))
    for rows in None, data:
        effects = result.marginal_effects(rows, "marginal", variables=variable).estimate
        np.testing.assert_allclose(effects, (above - below) / width, rtol=1e-7)


def test_a_column_that_only_gave_a_statistic_is_not_needed_again(data):
    result = probit.fit("a ~ I(x - z.mean())", "b ~ w", data)
    np.testing.assert_allclose(result.predict(data[["x", "w"]]), result.predict())
    assert list(result.marginal_effects().loc["a=1, b=1"].index) == ["x", "w"]


EVENTS = {
    ("joint", "a=1, b=0"): lambda eta1, eta2, rho: phi2(eta1, -eta2, -rho),
    ("conditional", "b=1 | a=1"): lambda eta1, eta2, rho: phi2(eta1, eta2, rho) / ndtr(eta1),
}


@pytest.mark.parametrize(("which", "event"), EVENTS)
def test_effects_pass_through_interactions_and_transforms(which, event, rich, data):
    table = rich.marginal_effects(which=which).loc[event]
    assert list(table.index) == ["x", "g[T.q]", "g[T.r]", "z", "d", "income"]
    changes = {
        name: (name, data[name] - h, data[name] + h, 2 * h)
        for name, h in {"x": 1e-4, "z": 1e-4, "income": data.income * 1e-4}.items()
    }
    changes |= {"d": ("d", 0, 1, 1), "g[T.r]": ("g", "p", "r", 1)}
    for label, (name, *ends, width) in changes.items():

        def effect(theta, name=name, ends=ends, width=width):
            low, high = (
                EVENTS[which, event](*rich_predictors(theta, data.assign(**{name: end})), theta[-1])
                for end in ends
            )
            return np.average((high - low) / width, weights=data.high)

        assert_effect(table.loc[label], effect, rich)


def test_marginal_effects_in_closed_form(clean, data):
    table = clean.marginal_effects(data[:50], "marginal", variables=["z"])
    design = np.column_stack([np.ones(50), data.x[:50], data.z[:50]])
    assert_effect(table.loc["a=1", "z"], lambda theta: theta[2] * norm.pdf(design @ theta[:3]).mean(), clean)
    assert table.loc["b=1", "z"][["estimate", "se", "nobs"]].tolist() == [0, 0, 50]


@pytest.mark.parametrize(
    ("term", "derivative"),
    [("tiny", lambda x: 1), ("np.log(tiny)", lambda x: 1 / x), ("np.log1p(tiny)", lambda x: 1 / (1 + x))],
)
def test_a_variable_that_spans_many_magnitudes(term, derivative, data):
    data["tiny"] = np.random.default_rng(0).gamma(0.1, size=600)
    result = probit.fit(f"a ~ z + {term}", "b ~ w", data)
    expected = result.params.iloc[2] * np.mean(
        norm.pdf(result.predict(which="linear").a) * derivative(data.tiny)
    )
    assert result.marginal_effects(which="marginal").estimate["a=1", "tiny"] == pytest.approx(
        expected, rel=1e-3
    )


def test_a_step_has_no_derivative(data):
    result = probit.fit("a ~ x + I(z > 0)", "b ~ w", data)
    with pytest.warns(probit.FitWarning, match="'z' enters a formula through a step"):
        assert result.marginal_effects().loc["a=1, b=1"].estimate.isna().tolist() == [False, True, False]


def test_ordered_probabilities_and_effects(data):
    result = probit.fit(*FORMULAS["ordered"], data, kind="ordered")

    def cell(theta, x):
        eta1, eta2 = theta[0] * x + theta[1] * data.z, theta[4] * x + theta[5] * data.w
        return probability("ordered", eta1, eta2, 1, 3, theta[-1], theta[2:4], theta[6:9])

    joint = result.predict()
    np.testing.assert_allclose(joint["low=1, high=3"], cell(estimates(result), data.x), atol=1e-14)
    np.testing.assert_allclose(joint.sum(axis=1), 1)
    row = result.marginal_effects(variables=["x"]).loc["low=1, high=3", "x"]
    assert_effect(
        row, lambda theta: np.mean(cell(theta, data.x + 1e-4) - cell(theta, data.x - 1e-4)) / 2e-4, result
    )


def test_partial_observability_predicts_the_two_latent_outcomes(data):
    result = probit.fit(*FORMULAS["partial"], data, kind="partial")
    both = result.predict()["eq1=1, eq2=1"]
    assert np.log(np.where(data.both, both, 1 - both)).sum() == pytest.approx(result.llf)


@pytest.mark.parametrize("order", [1, -1])
def test_treatment_effect_and_reduced_form(order, data):
    result = probit.fit(*["a ~ z", "treated ~ a * w"][::order], data)
    first, second = (np.flatnonzero(result.params.index.str.startswith(name)) for name in ("a:", "treated:"))

    def outcome(theta, a):
        return theta[second] @ np.array(np.broadcast_arrays(1, a, data.w, a * data.w))

    def overall(theta, z):
        eta = theta[first[0]] + theta[first[1]] * z
        return phi2(eta, outcome(theta, 1), theta[-1]) + phi2(-eta, outcome(theta, 0), -theta[-1])

    assert_effect(
        result.treatment_effect(), lambda t: np.mean(ndtr(outcome(t, 1)) - ndtr(outcome(t, 0))), result
    )
    solved = result.predict(data[["z", "w"]], "marginal", reduced_form=True)
    np.testing.assert_allclose(solved["treated=1"], overall(estimates(result), data.z))
    row = result.marginal_effects(which="marginal", reduced_form=True).loc["treated=1", "z"]
    assert_effect(
        row, lambda t: np.mean(overall(t, data.z + 1e-4) - overall(t, data.z - 1e-4)) / 2e-4, result
    )


def test_requests_that_do_not_apply(clean, data):
    with pytest.raises(ValueError, match="regressor of the other"):
        clean.treatment_effect()
    with pytest.raises(ValueError, match="recursive model"):
        clean.predict(reduced_form=True)
    with pytest.raises(ValueError, match="one or more of the regressors"):
        clean.marginal_effects(variables=["g"])
    with pytest.raises(ValueError, match="alpha"):
        clean.conf_int(95)
    with pytest.raises(ValueError, match="wald_test"):
        probit.fit(*FORMULAS["binary"], data, sample_weights=data.d + 1).lr_test()
