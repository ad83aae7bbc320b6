"""An expression behaves as its values would in a column, and a row's regressors are its own."""

import datetime
import keyword

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from jax_bvn import probit
from tests.data.designs import regressors
from tests.support import assert_same_fit, simulate

SECOND = "b ~ w"


@pytest.fixture
def data():
    frame = simulate(300)
    return frame.assign(
        age=np.round(45 + 12 * frame.x).clip(20, 69),
        gappy=frame.z.mask(frame.index % 7 == 0),
        grade=pd.Categorical.from_codes(frame.low, ["poor", "fair", "good"], ordered=True),
    )


# Each with pandas' own way to the same column.
ROWWISE = {
    "I(age - age.mean())": lambda f: f.age - f.age.mean(),
    "I((x - np.mean(x)) / np.std(x))": lambda f: (f.x - f.x.mean()) / f.x.std(ddof=0),
    "I(x > x.median())": lambda f: f.x > f.x.median(),
    "I(x / max(x) + len(x) / 300)": lambda f: f.x / f.x.max() + 1,
    "I(x - x.iloc[0])": lambda f: f.x - f.x[0],
    "{x.clip(*x.quantile([0.1, 0.9]))}": lambda f: f.x.clip(f.x.quantile(0.1), f.x.quantile(0.9)),
    "I(x.apply(lambda v: v - x.mean()))": lambda f: f.x - f.x.mean(),
    "I(center(x) * scale(z))": lambda f: (f.x - f.x.mean()) * (f.z - f.z.mean()) / f.z.std(),
    "C(age // 10)": lambda f: pd.Categorical(f.age // 10),
    "C(np.digitize(x, np.quantile(x, [0.3, 0.6])))": lambda f: pd.qcut(f.x, [0, 0.3, 0.6, 1]),
    "np.where(x > 0, 'up', 'down')": lambda f: np.where(f.x > 0, "up", "down"),
    "I(g.map({'p': 0, 'q': 1, 'r': 5}))": lambda f: f.g.map({"p": 0, "q": 1, "r": 5}),
    "I(g.map({'p': 0, 'q': 1}))": lambda f: f.g.map({"p": 0, "q": 1}),
    "I(g.map(x.groupby(g).mean()))": lambda f: f.x.groupby(f.g).transform("mean"),
    "I(g == ' Q')": lambda f: f.g == "q",
    "I(g.str.upper() == 'Q')": lambda f: f.g == "q",
    "I(gappy > 0)": lambda f: (f.gappy > 0).where(f.gappy.notna()),
    "C(gappy > 0)": lambda f: (f.gappy > 0).where(f.gappy.notna()),
    "I(gappy.fillna(gappy.mean()))": lambda f: f.gappy.fillna(f.gappy.mean()),
    "I(gappy.isna())": lambda f: f.gappy.isna(),
    "np.where(d == 1, gappy, 0)": lambda f: np.where(f.d == 1, f.gappy, 0),
    "I(x.where(x > -1))": lambda f: f.x.where(f.x > -1),
}
CROSS_ROW = {
    "lag(x)": lambda f: f.x.shift(),
    "center(x.diff())": lambda f: f.x.diff() - f.x.diff().mean(),
    "I(gappy.rank())": lambda f: f.gappy.rank(),
    "I(gappy.ffill())": lambda f: f.gappy.ffill(),
    "C(x.rank() // 101)": lambda f: pd.Categorical(f.x.rank() // 101),
    "I(x - x.groupby(g).transform('mean'))": lambda f: f.x - f.x.groupby(f.g).transform("mean"),
}


@pytest.mark.slow
@pytest.mark.parametrize("term", ROWWISE | CROSS_ROW)
def test_a_regressor_is_as_its_column_and_a_row_is_predicted_alone(term, data):
    result = probit.fit(f"a ~ {term}", SECOND, data)
    expected = probit.fit("a ~ stored", SECOND, data.assign(stored=(ROWWISE | CROSS_ROW)[term](data)))
    assert_same_fit(result, expected)
    fitted = expected.predict(which="linear")
    pd.testing.assert_frame_equal(result.predict(which="linear"), fitted)
    if term in CROSS_ROW:
        with pytest.raises(ValueError, match=r"depends on other rows.*as a column"):
            result.predict(data)
        return
    for rows in (fitted.index[:1], fitted.index[::-37]):
        np.testing.assert_allclose(result.predict(data.loc[rows], "linear"), fitted.loc[rows], atol=1e-8)


OUTCOMES = {
    "C(a)": lambda f: f.a,
    "I(gappy > 0)": lambda f: (f.gappy > 0).where(f.gappy.notna()),
    "np.where(z > 0, 'Yes', 'no')": lambda f: f.z > 0,
    "I(grade >= 'fair')": lambda f: f.low >= 1,
    "I(a + 1)": lambda f: f.a,
}


@pytest.mark.parametrize("term", OUTCOMES)
def test_an_outcome_is_as_its_column_also_as_a_regressor(term, data):
    result = probit.fit(f"{term} ~ x + d", f"b ~ {term} + w", data)
    stored = data.assign(stored=OUTCOMES[term](data))
    expected = probit.fit("stored ~ x + d", "b ~ stored + w", stored)
    assert_same_fit(result, expected)
    np.testing.assert_allclose(result.treatment_effect(), expected.treatment_effect(), rtol=1e-6)
    plain = data.astype({"grade": str})[:20]
    np.testing.assert_allclose(
        result.predict(plain), expected.predict(stored[:20]), rtol=1e-6, equal_nan=True
    )


def test_an_outcome_that_is_a_statistic_of_the_sample_is_not_recomputed(data):
    result = probit.fit("I(z > z.median()) ~ x + d", "b ~ I(z > z.median()) + w", data)
    with pytest.raises(ValueError, match="depends on other rows"):
        result.predict(data[:5])


def test_centring_changes_no_effect(data):
    centred = probit.fit("a ~ z + I(age - age.mean())", "treated ~ I(a - a.mean()) + w", data)
    plain = probit.fit("a ~ z + age", "treated ~ a + w", data)
    pd.testing.assert_frame_equal(centred.marginal_effects(), plain.marginal_effects(), rtol=1e-6)
    pd.testing.assert_series_equal(centred.treatment_effect(), plain.treatment_effect(), rtol=1e-6)


@pytest.mark.parametrize(
    ("coding", "term", "sign"),
    [
        ((1, 2), "I(a == 2)", 1),
        ((1, 2), "I(a == 1)", -1),
        ((1, 2), "I(a - 1)", 1),
        (("no", "yes"), "I(a == 'no')", -1),
    ],
)
def test_an_outcome_has_its_own_values_in_an_expression(coding, term, sign, data):
    expected = probit.fit("a ~ z", "treated ~ a + w", data)
    coded = data.assign(a=np.take(coding, data.a))
    result = probit.fit("a ~ z", f"treated ~ {term} + w", coded)
    assert result.params.iloc[3] == pytest.approx(sign * expected.params["treated:a"])
    np.testing.assert_allclose(result.treatment_effect(coded), expected.treatment_effect(), rtol=1e-6)


NAMES = st.lists(st.sampled_from("aC1 ._-'\"(µé%"), min_size=1, max_size=4).map("".join) | st.sampled_from(
    [*keyword.kwlist, "np", "I", "Q", "log"]
)


@pytest.mark.slow
@settings(max_examples=15, deadline=None)
@given(st.lists(NAMES.filter(lambda name: name not in ("a", "1")), min_size=3, max_size=3, unique=True))
@example(["class", "C", "np"])
@example(["a b", "a b c", "a.b"])
def test_the_names_of_columns_do_not_matter(names):
    data = simulate(200)[["a", "b", "w", "g", "x", "z"]]
    formula = "a ~ C(`{0}`) + center(`{1}`) + np.exp(`{2}` - `{2}`.max()) + `{1}`:`{2}`"
    expected = probit.fit(formula.format(*"gxz"), SECOND, data)
    renamed = data.rename(columns=dict(zip("gxz", names, strict=True)))
    result = probit.fit(formula.format(*names), SECOND, renamed)
    assert_same_fit(result, expected)
    np.testing.assert_allclose(result.predict(renamed[7:9]), expected.predict()[7:9])


def test_names_from_r_and_names_of_functions_need_no_backticks(data):
    renamed = data.rename(columns={"age": "hh.inc", "z": "C"})
    result = probit.fit("a ~ np.log(hh.inc) + C + C(g)", SECOND, renamed)
    assert_same_fit(result, probit.fit("a ~ np.log(age) + z + g", SECOND, data))


@pytest.mark.parametrize(
    "name", ["hh.inc", "X.1", "class.size", "a.in", ".z", "z.", "2020.q1", "x.mean", "a..b"]
)
def test_a_name_with_a_dot_stands_wherever_a_name_can(name, data):
    frame = data[["b", "w", "x"]].assign(plain=data.z)
    for formula in (
        "I({0} > 0) ~ .",
        "b ~ . - {0} + {0}:x + np.exp({0}) + {0}.abs() + I({0}**2 - x.mean() + .5e0)",
        "b ~ C({0} > 1) + lag({0}) + I(x.where({0}>0, 1.))",
    ):
        names, _, expected = regressors(formula.format("plain"), frame)
        actual = regressors(formula.format(name), frame.rename(columns={"plain": name}))
        assert actual.names == [label.replace("plain", name) for label in names]
        np.testing.assert_array_equal(actual.values, expected)


def test_an_outcome_with_a_dot_leaves_its_first_word_among_the_rest(data):
    frame = data[["x", "w"]].assign(**{"x.high": data.a})
    assert regressors("x.high ~ .", frame).names == ["Intercept", "x", "w"]


def test_a_name_with_a_dot_in_options_and_results(data):
    renamed = data.rename(columns={"a": "y.1", "z": "X.1", "w": "in.come"}).assign(**{"n.1": 2})
    options = {"freq_weights": "n.1", "offsets": (None, "in.come"), "levels": {"y.1": [0, 1]}}
    result = probit.fit("I(y.1 > 0) ~ np.exp(X.1) + X.1", "b ~ I(y.1 > 0) + x", renamed, **options)
    expected = probit.fit(
        "a ~ np.exp(z) + z", "b ~ a + x", data.assign(n=2), freq_weights="n", offsets=(None, "w")
    )
    assert_same_fit(result, expected)
    np.testing.assert_allclose(result.wald_test("I(y.1 > 0):X.1 = 1"), expected.wald_test("a:z = 1"))
    np.testing.assert_allclose(
        result.marginal_effects(renamed, variables="X.1"), expected.marginal_effects(variables="z"), atol=1e-8
    )


@pytest.mark.parametrize("terms", ["age + age**2", "age^2", "age + age:age", "age*age", "age/z", "age - z"])
def test_an_operator_that_looks_like_arithmetic_warns(terms, data):
    with pytest.warns(probit.DataWarning, match=r"'age'.*write I\(age"):
        probit.fit(f"a ~ {terms}", SECOND, data)


@pytest.mark.parametrize("second", ["v", "(z > 0)", "z.gt(0)"])
def test_a_sum_of_conditions_warns_that_it_does_not_count(second, data):
    data = data.assign(u=data.x > 0, v=data.z > 0, both=(data.x > 0).astype(int) + (data.z > 0))
    with pytest.warns(probit.DataWarning, match="means 'or'"):
        probit.fit(f"a ~ I(u + {second})", SECOND, data)
    counted = probit.fit(f"a ~ I(1 * u + {second})", SECOND, data)
    assert_same_fit(counted, probit.fit("a ~ both", SECOND, data))


@pytest.mark.parametrize(
    ("term", "values"),
    [
        ("u.fillna(0) + v", lambda u, v: u.fillna(False).astype(int) + v),
        ("u.fillna(False) & v", lambda u, v: u.fillna(False) & v),
        ("~u.fillna(True)", lambda u, v: ~u.fillna(True)),
    ],
)
def test_filled_booleans_act_alike_in_rows_with_and_without_missing_values(term, values, data):
    data = data.assign(u=(data.x > 0).astype("boolean").mask(np.arange(len(data)) < 40), v=data.z > 0)
    result = probit.fit(f"a ~ I({term})", SECOND, data)
    assert_same_fit(result, probit.fit("a ~ stored", SECOND, data.assign(stored=values(data.u, data.v))))
    np.testing.assert_allclose(result.predict(data[40:]), result.predict(data)[40:], rtol=1e-12)


@pytest.mark.parametrize("dtype", ["str", "object", "'category'"])
def test_numbers_that_are_cast_to_labels_are_a_factor(dtype, data):
    data["dose"] = np.arange(len(data)) % 12 / 2
    result = probit.fit(f"a ~ I(dose.astype({dtype}))", SECOND, data)
    assert_same_fit(result, probit.fit("a ~ C(dose)", SECOND, data))
    assert result.params.index[2].endswith("[T.1.0]")
    np.testing.assert_allclose(result.predict(data[3:4]), result.predict()[3:4])


@pytest.mark.parametrize("values", [[0.5, 1.0, 1.5], np.arange(1990.0, 2002)])
def test_numbers_that_were_stored_as_labels_stay_a_factor_and_warn(values, data):
    data["dose"] = np.resize(values, len(data))
    with pytest.warns(probit.DataWarning, match="looks like numbers"):
        result = probit.fit("a ~ dose", SECOND, data.astype({"dose": str}))
    assert_same_fit(result, probit.fit("a ~ C(dose)", SECOND, data))


@pytest.mark.parametrize("terms", ["(x + z)**2", "g/x", "d/x", "x*z - x:z", "x - 1", "x:(z + d)"])
def test_the_algebra_of_terms_does_not_warn(terms, data):
    assert probit.fit(f"a ~ {terms}", SECOND, data).converged


@pytest.mark.parametrize(
    ("term", "pattern"),
    [
        ("I(age^2)", r"\^ is not a power"),
        ("I(x > 0 and z > 0)", "Join comparisons"),
        ("np.log(g)", "'g' holds text"),
        ("np.log(typo)", "no column 'typo'"),
        ("factor(g)", r"calls 'factor'.*C\(\)"),
        ("C(class)", "backticks"),
        ("I(3)", "one value for each row"),
        ("C(g, levels=['p', 'q'])", "does not list the value.*'r'"),
        ("C(age):C(np.round(z, 1)):g", "2,000 regressors"),
    ],
)
def test_a_bad_expression_is_named_with_its_cause(term, pattern, data):
    with pytest.raises(ValueError, match=pattern):
        probit.fit(f"a ~ {term}", SECOND, data)


def test_a_huge_factor_is_refused_before_it_is_built():
    data = simulate(50_000).assign(id=np.arange(50_000) // 2)
    with pytest.raises(ValueError, match=r"24,999 from 'C\(id\)'"):
        probit.fit("a ~ x", "b ~ C(id)", data)


@pytest.mark.parametrize(
    ("convert", "culprit"),
    [
        (lambda f: f.high.astype(str).replace("3", "3+"), r"3\+"),
        (lambda f: pd.Categorical.from_codes(f.high, [0, 1, 2, "3 or more"], ordered=True), "3 or more"),
        (lambda f: f.high.map(lambda k: datetime.date(2020 + k, 1, 1)), "2020-01-01"),
        (lambda f: f.high.map("{},5".format), "0,5"),
    ],
)
def test_numbers_that_became_a_factor_warn_unless_that_is_asked_for(convert, culprit, data):
    data["kids"] = convert(data)
    with pytest.warns(probit.DataWarning, match=rf"'kids' looks like numbers.*'{culprit}'.*C\(kids\)"):
        result = probit.fit("a ~ kids", "d ~ x", data)
    assert_same_fit(result, probit.fit("a ~ C(kids)", "d ~ x", data))


def test_a_code_in_a_regressor_warns_unless_the_formula_deals_with_it(data):
    data.loc[:9, "age"] = -99
    with pytest.warns(probit.DataWarning, match=r"'age' holds -99.*I\(age\)"):
        result = probit.fit("a ~ age", SECOND, data)
    assert_same_fit(result, probit.fit("a ~ I(age)", SECOND, data))
    assert_same_fit(result, probit.fit("a ~ age", SECOND, data, levels={"age": "continuous"}))
    assert_same_fit(
        probit.fit("a ~ I(age.mask(age == -99))", SECOND, data), probit.fit("a ~ age", SECOND, data[10:])
    )


@pytest.mark.parametrize(
    ("term", "pattern"), [("C(age // 10)", "value.* 7,"), ("bs(age, df=4)", "value.* 75,")]
)
def test_a_value_without_a_coefficient_is_refused_or_missing(term, pattern, data):
    result = probit.fit(f"a ~ {term}", SECOND, data)
    with pytest.raises(ValueError, match=pattern):
        result.predict({"age": [25, 75], "w": 0})
    assert result.predict({"age": [25, np.nan], "w": 0}, "marginal")["a=1"].isna().tolist() == [False, True]


@pytest.mark.parametrize("term", ["g", "C(age // 10)", "bs(age, df=4)"])
@pytest.mark.parametrize("kind", ["selection", "binary"])
def test_the_fitted_frame_can_always_be_predicted(term, kind, data):
    odd, data["age"] = data.index[data.a == 0][:3], 20 + 5 * (data.index % 10)
    data.loc[odd, ["g", "age", "b"]] = "elsewhere", 85, np.nan
    result = probit.fit("a ~ x + z", f"b ~ {term}", data, kind=kind)
    predicted = result.predict(data, "marginal")
    assert predicted["a=1"].notna().all()
    assert predicted.index[predicted["b=1"].isna()].equals(odd)
