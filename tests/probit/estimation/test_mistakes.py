"""A call that does not say what was meant is answered with the cause, or with the order that it used."""

import re

import numpy as np
import pandas as pd
import pytest

from jax_bvn import probit
from tests.support import FORMULAS, assert_same_fit, simulate

SELECTS, HIDDEN = FORMULAS["selection"]
RECURSIVE = "a ~ x + z", "treated ~ a + w"


@pytest.fixture
def hidden(data):
    return data.assign(b=data.b.where(data.a == 1))


def test_a_yes_no_item_from_stata(data, tmp_path):
    expected = probit.fit(*RECURSIVE, data).treatment_effect().estimate
    labels = {"a": {1: "Yes", 2: "No"}}
    data.assign(a=2 - data.a).to_stata(tmp_path / "survey.dta", value_labels=labels)
    survey = pd.read_stata(tmp_path / "survey.dta")
    with pytest.warns(probit.DataWarning, match="makes 'No' the success"):
        effect = probit.fit(*RECURSIVE, survey).treatment_effect()
    assert (effect.name, effect.estimate) == ("a=No vs Yes on treated=1", pytest.approx(-expected))
    effect = probit.fit(*RECURSIVE, survey, levels={"a": ["No", "Yes"]}).treatment_effect(survey)
    assert (effect.name, effect.estimate) == ("a=Yes vs No on treated=1", pytest.approx(expected))


def test_levels_order_outcomes_and_factors_but_leave_numbers_as_numbers(data):
    words = data.assign(low=np.take(["low", "Medium", "HIGH"], data.low), high=3 - data.high)
    levels = {"low": ["low", "medium", "high"], "high": [3, 2, 1, 0], "g": ["r", "p", "q"], "d": [0, 1]}
    result = probit.fit("low ~ g + d", "high ~ w", words, kind="ordered", levels=levels)
    expected = probit.fit("low ~ C(g, Treatment('r')) + d", "high ~ w", data, kind="ordered")
    assert_same_fit(result, expected)
    assert list(result.params.index[:3]) == ["low:g[T.p]", "low:g[T.q]", "low:d"]


def test_levels_of_a_computed_outcome(data, clean):
    outcome = "np.where(a, 'in', 'out')"
    assert_same_fit(probit.fit(f"{outcome} ~ x + z", HIDDEN, data, levels={outcome: ["out", "in"]}), clean)


@pytest.mark.parametrize("kind", ["selection", "partial"])
def test_a_guess_is_told_once(kind, data):
    data[["a", "both"]] = data[["a", "both"]].map(["out", "within"].__getitem__)
    with pytest.warns(probit.DataWarning, match=r"\['out', 'within'\]") as caught:
        probit.fit(*FORMULAS[kind], data, kind=kind)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize("kind", ["binary", "selection"])
def test_both_guesses_share_one_warning_whose_option_settles_them(kind, data):
    expected = probit.fit(*FORMULAS[kind], data, kind=kind)
    data[["a", "b"]] = data[["a", "b"]].map(["female", "male"].__getitem__)
    levels = {"a": ["female", "male"], "b": ["female", "male"]}
    with pytest.warns(probit.DataWarning) as caught:
        probit.fit(*FORMULAS[kind], data, kind=kind)
    assert [f"levels={levels}" in str(warning.message) for warning in caught] == [True]
    assert_same_fit(probit.fit(*FORMULAS[kind], data, kind=kind, levels=levels), expected)


def test_a_boundary_warning_says_where_the_search_stopped():
    with pytest.warns(probit.BoundaryWarning) as caught:
        result = probit.fit("low ~ x + z", "high ~ w", simulate(12, 70, -0.8), kind="ordered")
    stop = float(re.search(r"stopped at (\S+):", str(caught[0].message))[1])
    assert abs(result.rho) < 0.999
    assert stop == round(result.rho, 3)


def test_a_dot_for_a_missing_number_in_any_role(data):
    data = data.assign(n=1 + data.d, firm=data.index // 4)
    dotted = data.astype(str)
    for row, name in enumerate(["a", "x", "n", "firm", "z"]):
        dotted.loc[row, name] = "."
    options = {"freq_weights": "n", "offsets": (None, "z"), "cov_type": "cluster", "groups": "firm"}
    result = probit.fit(SELECTS, HIDDEN, dotted, **options)
    assert_same_fit(result, probit.fit(SELECTS, HIDDEN, data[5:], **options))
    np.testing.assert_allclose(result.predict(dotted[5:9]), result.predict()[:4])


@pytest.mark.parametrize(
    ("formulas", "kind", "remedy"),
    [
        ((SELECTS, HIDDEN), "binary", "use kind='selection'"),
        ((HIDDEN, SELECTS), "binary", "use kind='selection'"),
        ((HIDDEN, SELECTS), "selection", "Swap the formulas"),
    ],
)
def test_selection_that_was_not_declared_as_such(formulas, kind, remedy, hidden):
    with pytest.raises(ValueError, match=f"'b' is missing wherever 'a' is 0.*{remedy}"):
        probit.fit(*formulas, hidden, kind=kind)


def test_selection_the_wrong_way_round(hidden):
    coded = hidden.assign(a=2 - hidden.a)
    with pytest.raises(ValueError, match=r"wherever 'a' is 2.*levels=\{'a': \[2, 1\]\}"):
        probit.fit(SELECTS, HIDDEN, coded, kind="selection")
    result = probit.fit(SELECTS, HIDDEN, coded, kind="selection", levels={"a": [2, 1]})
    assert_same_fit(result, probit.fit(SELECTS, HIDDEN, hidden, kind="selection"))
    with pytest.raises(ValueError, match="if 'a' selects, swap"):
        probit.fit(HIDDEN, SELECTS, hidden.fillna(0), kind="selection")


def test_a_regressor_that_only_the_selected_have(hidden):
    with pytest.raises(ValueError, match="'wage' is missing wherever 'a' is 0"):
        probit.fit(
            SELECTS + " + wage", HIDDEN, hidden.assign(wage=hidden.w.where(hidden.a == 1)), kind="selection"
        )


def test_an_outcome_that_is_nearly_always_hidden(data):
    data["b"] = data.b.where((data.a == 1) | (data.index < 50))
    with pytest.warns(probit.DataWarning, match=r"'b' is missing in 9\d% of the rows where 'a' is 0"):
        probit.fit(SELECTS, HIDDEN, data)


def test_survey_weights_passed_as_counts(data):
    with pytest.warns(probit.DataWarning, match="no count.*sample_weights"):
        probit.fit(SELECTS, HIDDEN, data, freq_weights=data.d + 0.5)


def test_an_average_over_the_sample_without_its_weights(data):
    result = probit.fit(SELECTS, HIDDEN, data, freq_weights=data.d + 1)
    with pytest.warns(probit.DataWarning, match="average is unweighted.*name of a column"):
        averages = result.average_predictions(data).estimate
    np.testing.assert_allclose(averages, result.predict(data).mean())


def test_a_code_for_a_missing_offset(data):
    data["shift"] = data.w.mask(data.index == data.a.idxmin(), -99)
    for source, name in (data["shift"], "offsets[0]"), ("shift", "shift"):
        with pytest.warns(probit.DataWarning, match=re.escape(f"{name!r} holds -99")):
            expected = probit.fit(SELECTS, HIDDEN, data, offsets=(source, None))
        vouched = probit.fit(SELECTS, HIDDEN, data, offsets=(source, None), levels={name: "continuous"})
        assert_same_fit(vouched, expected)


def test_a_confidence_level_passed_as_alpha(clean):
    with pytest.warns(probit.DataWarning, match="gives 5% intervals.*alpha=0.05"):
        clean.conf_int(0.95)


@pytest.mark.parametrize(
    ("options", "error", "pattern"),
    [
        ({"levels": ["no", "yes"]}, TypeError, "must map a column's name"),
        ({"levels": {"typo": [0, 1]}}, ValueError, "levels names 'typo'"),
        ({"cov_type": "cluster", "groups": "firm"}, ValueError, "reset_index"),
        ({"cov_type": "cluster", "groups": ["g", "d"]}, ValueError, "name of one column"),
        ({"sample_weights": "g"}, ValueError, "'g' must hold numbers"),
        ({"maxiter": True}, ValueError, "positive integer"),
        ({"progress": "no"}, TypeError, "True or False"),
    ],
)
def test_an_argument_of_the_wrong_sort(options, error, pattern, data):
    with pytest.raises(error, match=pattern):
        probit.fit(SELECTS, HIDDEN, data.rename_axis("firm"), **options)
