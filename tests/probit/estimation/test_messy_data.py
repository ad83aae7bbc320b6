"""Data as people have it gives the same fit as clean data."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jax_bvn import probit
from tests.support import FORMULAS, assert_same_fit, estimates, simulate

BINARY = FORMULAS["binary"]


def words(y):
    return y.map({0: "no", 1: "yes"})


CODINGS = {
    "bool": lambda y: y == 1,
    "one and two": lambda y: y + 1,
    "signs": lambda y: 2.0 * y - 1,
    "text": words,
    "digits": lambda y: (y + 1).astype(str),
    "mixed case": lambda y: y.map({0: "no", 1: "Yes"}),
    "objects": lambda y: (y == 1).astype(object),
    "categorical": lambda y: pd.Categorical(words(y), ["yes", "maybe", "no"]),
    "ordered": lambda y: pd.Categorical(y.map({0: "well", 1: "ill"}), ["well", "ill"], ordered=True),
    "Int8": lambda y: y.astype("Int8"),
    "boolean": lambda y: (y == 1).astype("boolean"),
    "string": lambda y: words(y).astype("string"),
}


@pytest.mark.parametrize("code", CODINGS.values(), ids=CODINGS)
def test_outcome_codings_also_as_a_regressor(code, data):
    formulas = "a ~ x + z", "treated ~ a + x + w"
    expected = probit.fit(*formulas, data)
    coded = data.assign(a=code(data.a), treated=code(data.treated))
    result = probit.fit(*formulas, coded)
    assert_same_fit(result, expected)
    assert list(result.params.index) == list(expected.params.index)
    assert f"a: success is {coded.a[data.a.idxmax()]}".removesuffix(".0") in str(result.summary())
    np.testing.assert_allclose(result.predict(coded), expected.predict(data))


CONTAINERS = {
    "pandas": lambda frame: frame,
    "nullable": lambda frame: frame.convert_dtypes(),
    "objects": lambda frame: frame.astype(object).where(frame.notna(), None),
    "shuffled": lambda frame: frame.sample(frac=1, random_state=0),
    "duplicated index": lambda frame: frame.set_axis(np.arange(len(frame)) % 7),
    "polars": lambda frame: pl.DataFrame(frame.astype(object).where(frame.notna(), None).to_dict("list")),
    "dict of arrays": lambda frame: {name: column.to_numpy() for name, column in frame.items()},
    "dict of lists": lambda frame: frame.to_dict("list"),
}


@pytest.mark.parametrize("convert", CONTAINERS.values(), ids=CONTAINERS)
def test_missing_values_are_dropped_together_and_counted(convert, data):
    formulas = "a ~ center(x) + z + C(d)", "b ~ x + w + g"
    holes = data.assign(n=2.0, unused=np.nan).astype({"a": float, "d": float})
    for row, name in enumerate(["a", "z", "w", "g", "d", "n"]):
        holes.loc[row, name] = np.nan
    result = probit.fit(*formulas, convert(holes), freq_weights="n")
    expected = probit.fit(*formulas, data[6:], freq_weights=np.full(594, 2))
    assert_same_fit(result, expected)
    assert list(result.params.index) == list(expected.params.index)
    assert result.n_missing == 6
    assert "6 rows dropped" in str(result.summary())


def test_selection_needs_nothing_of_the_second_equation_in_unselected_rows(data):
    formulas = "a ~ x + z", "b ~ np.log(wage) + g"
    data["wage"] = np.exp(data.w)
    hidden = data.assign(
        b=data.b.where(data.a == 1), wage=data.wage * data.a, g=data.g.where(data.a == 1, "none")
    )
    hidden.loc[(hidden.a == 0) & (hidden.x > 0), "wage"] = np.nan
    result = probit.fit(*formulas, hidden, kind="selection")
    assert_same_fit(result, probit.fit(*formulas, data, kind="selection"))
    assert result.n_missing == 0
    assert result.predict(which="marginal").notna().sum().tolist() == [600, data.a.sum()]


def test_a_placeholder_for_the_hidden_outcome_is_not_a_level(data):
    result = probit.fit(*BINARY, data.assign(b=data.b.where(data.a == 1, -99)), kind="selection")
    assert_same_fit(result, probit.fit(*BINARY, data, kind="selection"))


@settings(max_examples=15)
@given(st.integers(-9, 9), st.integers(-9, 9), st.floats(-1e4, 1e4), st.sampled_from(["binary", "ordered"]))
def test_units_and_origin_of_regressors_do_not_matter(power_x, power_w, shift, kind):
    data = simulate()
    expected = probit.fit(*FORMULAS[kind], data, kind=kind)
    scaled = data.assign(x=(data.x + shift) * 10.0**power_x, w=data.w * 10.0**power_w)
    result = probit.fit(*FORMULAS[kind], scaled, kind=kind)
    slopes = [name for name in result.params.index if name[-1] in "xzw"]
    assert result.llf == pytest.approx(expected.llf, abs=1e-7)
    np.testing.assert_allclose(result.tvalues[slopes], expected.tvalues[slopes], rtol=1e-6)


def test_an_outlier_that_fits_well_is_not_mistaken_for_separation(data):
    data.loc[0, ["a", "z"]] = 1, 40
    expected = probit.fit(*BINARY, data)
    data.loc[0, "z"] = 1e5
    np.testing.assert_allclose(estimates(probit.fit(*BINARY, data)), estimates(expected), rtol=1e-7)


def test_awkward_names(data, clean):
    renamed = data.rename(columns={"a": "has cough", "x": "age.in years", "z": "scale", "w": "<w>"})
    result = probit.fit("`has cough` ~ `age.in years` + scale", "b ~ I(`age.in years`) + `<w>`", renamed)
    assert_same_fit(result, clean)
    assert result.params.index[1] == "has cough:age.in years"
    page = result.summary()._repr_html_()
    assert "b:&lt;w&gt;" in page
    assert "<w>" not in page


def test_an_expression_as_the_outcome_and_a_dot_for_the_rest(data, clean):
    assert_same_fit(probit.fit("I(c > 4) ~ x + z", "b ~ x + w", data.assign(c=5 * data.a)), clean)
    result = probit.fit("a ~ . - b - w", "b ~ . - a - z", data[["a", "b", "x", "z", "w"]])
    assert_same_fit(result, clean)
    np.testing.assert_allclose(result.predict(), clean.predict())


def test_ordered_levels_keep_their_order_and_factors_their_base(data):
    grades = ["poor", "fair", "good"]
    expected = probit.fit("low ~ x + g", "high ~ 1", data, kind="ordered")
    text = [grades[level] for level in data.low]
    for frame in (
        data.assign(low=pd.Categorical(text, [*grades, "best"], ordered=True), high=10 * data.high - 3),
        pl.DataFrame(data.to_dict("list")).with_columns(low=pl.Series(text, dtype=pl.Enum(grades))),
    ):
        result = probit.fit("low ~ 0 + x + g", "high ~ 1", frame, kind="ordered")
        assert_same_fit(result, expected)
        assert "poor < fair < good" in str(result.summary())
    assert list(result.params.index[:5]) == ["low:x", "low:g[T.q]", "low:g[T.r]", "low:cut1", "low:cut2"]


def test_rows_of_weight_zero_are_absent_but_not_missing(data):
    data.loc[0, "a"] = 9
    result = probit.fit(*BINARY, data, freq_weights=data.index > 0)
    assert_same_fit(result, probit.fit(*BINARY, data[1:]))
    assert result.n_missing == 0


def test_a_series_of_weights_is_matched_by_label(data):
    weights, shuffled = data.d + 1, data.sample(frac=1, random_state=0)
    assert_same_fit(
        probit.fit(*BINARY, shuffled, freq_weights=weights), probit.fit(*BINARY, data, freq_weights=weights)
    )


def test_the_data_and_the_result_do_not_share_memory(data):
    arrays = {name: data[name].to_numpy(float, copy=True) for name in "abxzw"}
    result = probit.fit(*BINARY, arrays)
    assert all((arrays[name] == data[name]).all() for name in arrays)
    arrays["x"][:] = 0
    np.testing.assert_array_equal(result.predict(), result.predict(data))
