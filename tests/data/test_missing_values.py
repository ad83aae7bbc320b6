"""A row is dropped only if the value of its expression is missing."""

from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jax_bvn import probit
from tests.data.designs import assert_is_column, predictor, regressors
from tests.support import assert_same_fit, simulate

DATA = simulate(24)
ROW = DATA.index
x, z, d, v = DATA.x, DATA.z, DATA.d, DATA.x > 0
m, n, h = DATA.w.mask(ROW % 5 == 1), (x + z).mask(ROW % 3 == 1), DATA.g.mask(ROW % 5 == 1)
k, u = d.mask(m.isna()), (z > 0).astype("boolean").mask(m.isna())
DATA = DATA.assign(m=m, n=n, h=h, k=k, u=u, v=v)


def known(values, *inputs):
    """Return values that are missing wherever an input is."""
    return pd.Series(values).astype(float).where(pd.concat(inputs, axis=1).notna().all(axis=1))


def above(values):
    """Return values > 0 in pandas' three-valued logic."""
    return values.astype("Float64") > 0


STATISTICS = {
    "x - m.mean()": x - m.mean(),
    "x - np.median(m)": x - m.median(),
    "x / sum(m) * len(m)": x / m.sum() * 24,
    "x * m.values.std()": x * m.std(ddof=0),
    "m - np.quantile(m, 0.3)": m - m.quantile(0.3),
    "x * (m > 0).mean()": x * above(m).mean(),
    "x - x[u].mean()": x - x[u].mean(),
    "x * m.isna().mean()": x * 5 / 24,
    "np.nan_to_num(center(m))": (m - m.mean()).fillna(0),
}
FILLED = {
    "m.fillna(n)": m.fillna(n),
    "m.combine_first(z)": m.fillna(z),
    "m.where(m == m, 0)": m.fillna(0),
    "m.mask(m.isna(), z)": m.fillna(z),
    "m.replace(np.nan, 0)": m.fillna(0),
    "m.add(n, fill_value=0)": m.add(n, fill_value=0),
    "np.fmax(m, n)": np.fmax(m, n),
    "np.nansum([m, n], axis=0)": m.fillna(0) + n.fillna(0),
    "np.nanmax(np.array([m, z]), axis=0)": np.fmax(m, z),
    "np.select([d == 1, d == 0], [m, z])": m.where(d == 1, z),
    "m.apply(lambda t: 0 if np.isnan(t) else t)": m.fillna(0),
    "np.array([t if t == t else 0 for t in m])": m.fillna(0),
    "k.map({0: 0, 1: 1, np.nan: 5})": k.fillna(5),
    "h.str.contains('p', na=False)": h == "p",
    "h.str.upper().fillna('P') == 'P'": h.fillna("p") == "p",
    "(m > 0).fillna(True)": above(m).fillna(True),
    "(m > 0).isna()": m.isna(),
    "(m > 0) + 2 * m.isna()": (m > 0) + 2 * m.isna(),
    "u.combine_first(v) & v": u.fillna(v) & v,
    "u.fillna(0) + v": u.astype(float).fillna(0) + v,
    "np.where(u.isna(), 0, u)": u.fillna(False),
}
STILL_MISSING = {
    "m > 0": above(m),
    "~m.between(0, 1)": known(~m.between(0, 1), m),
    "h.isin(['p'])": known(h == "p", h),
    "h.map(ord)": h.map(ord, na_action="ignore"),
    "m.astype(int)": np.trunc(m),
    "np.digitize(m, [0, 1])": known(np.digitize(m, [0, 1]), m),
    "np.copysign(z, m)": abs(z) * np.sign(m),
    "np.where(m > 0, x, z)": known(x.where(m > 0, z), m),
    "np.where(k, x, z)": known(x.where(k == 1, z), k),
    "m.apply(lambda t: max(0.0, t))": m.clip(0),
    "m.fillna(0) + (m > 0)": m + (m > 0),
    "x.where(x > 0) > 1": (x > 1).where(x > 0),
    "(m > 0) * d": known((m > 0) * d, m),
    "1 * u + v": u.astype(float) + v,
    "~u": ~u,
    "np.array([3, 7])[(m > 0).astype(int)]": 3 + 4 * above(m),
}
KNOWN_IN_SOME_ROWS = {
    "u & v": u & v,
    "(m > 0) | (n > 0)": above(m) | above(n),
    "(m > 0) ^ (n > 0)": above(m) ^ above(n),
    "np.where(d == 1, m > 0, False)": above(m).where(d == 1, False),
    "np.where(d == 1, np.where(m > 0, 1, 2), 0)": (2 - above(m)).where(d == 1, 0),
    "np.where(m > 0, n, 0)": known(n.where(m > 0, 0), m),
}
COLUMNS = STATISTICS | FILLED | STILL_MISSING | KNOWN_IN_SOME_ROWS


@pytest.mark.parametrize("code", COLUMNS)
def test_a_value_is_missing_just_where_its_column_is(code):
    assert_is_column(f"I({code})", DATA, COLUMNS[code])


@cache
def learnt(code):
    predict = predictor(f"I({code})", DATA)
    return predict, pd.Series(COLUMNS[code]).astype(float).to_numpy()


@settings(max_examples=25)
@given(
    st.sampled_from(list(COLUMNS)), st.lists(st.sampled_from([0, 1, 2, 4, 6, 11, 16]), min_size=1, max_size=3)
)
def test_a_row_has_its_value_whichever_missing_values_come_with_it(code, rows):
    predict, expected = learnt(code)
    np.testing.assert_allclose(predict(DATA.iloc[rows])[1], expected[rows], atol=1e-12, equal_nan=True)


@pytest.mark.sweep
@pytest.mark.parametrize("code", COLUMNS)
def test_every_row_has_its_value_alone(code):
    predict, expected = learnt(code)
    np.testing.assert_allclose([predict(DATA.iloc[[row]])[1, 0] for row in ROW], expected, atol=1e-12)


@pytest.mark.parametrize(
    "convert",
    [
        pd.DataFrame.convert_dtypes,
        lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
        lambda frame: frame.set_axis(ROW // 2),
        pl.from_pandas,
        pa.table,
    ],
)
def test_missing_values_are_the_same_in_any_container(convert):
    expected = m.fillna(n) + (u | v).astype(float) + (h.fillna("p") == "p")
    assert_is_column("I(m.combine_first(n) + (u | v) + (h.fillna('p') == 'p'))", convert(DATA), expected)


@pytest.mark.parametrize(
    "term", ["bs(m, df=3)", "poly(m, 2):g", "hashed(h, 3) - 1", "C(k.astype(int).astype(str))"]
)
def test_several_columns_are_missing_together(term):
    actual, expected = (regressors(f"a ~ {term}", frame) for frame in (DATA, DATA[m.notna()]))
    assert actual.names == expected.names
    np.testing.assert_array_equal(actual.values, expected.values)
    assert np.isnan(predictor(term, DATA)(DATA[:2])).any(axis=0).tolist() == [False, True]


def test_missing_values_in_an_outcome_and_beside_a_treatment_in_words():
    frame = simulate(300).assign(m=lambda f: f.x.mask(f.index % 5 == 1))
    stored = frame.assign(high=frame.z > frame.m.mean(), product=(frame.z > frame.m.mean()) * frame.m + 1)
    expected = probit.fit("high ~ x", "b ~ product", stored)
    assert_same_fit(probit.fit("I(z > m.mean()) ~ x", "b ~ product", stored), expected)
    in_words = stored.assign(high=np.where(stored.high, "yes", "no"))
    assert_same_fit(probit.fit("high ~ x", "b ~ I(high * m + 1)", in_words), expected)


@pytest.mark.parametrize("term", ["np.log(x)", "I(np.log(x) > 0)", "np.log(m)"])
def test_undefined_arithmetic_is_not_a_missing_value(term):
    with pytest.raises(ValueError, match=r"regressor '.*log.*' of .* undefined"):
        regressors(f"a ~ {term}", DATA)


@pytest.mark.parametrize("term", ["bs(m, df=4)", "I(m.astype(int))", "I(x - m.mean())"])
def test_a_column_without_values_is_named(term):
    with pytest.raises(ValueError, match="no values in 'm'"):
        regressors(f"a ~ {term}", DATA.assign(m=np.nan))
