"""A step that looks at other rows sees the user's frame, and is never run on new data."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jax_bvn import probit
from tests.data.designs import assert_is_column, predictor, sample_of
from tests.support import simulate

YEARS = pd.MultiIndex.from_product([range(20), pd.to_datetime(["2020", "2021"])], names=["person", "day"])
PANEL = simulate(40).set_axis(YEARS)
PANEL = PANEL.assign(
    id=10**17 + np.arange(40) // 2, steady=np.arange(40) // 2 % 2, m=PANEL.z.mask(np.arange(40) % 7 == 1)
)
x, m, g = PANEL.x, PANEL.m, PANEL.g

ACROSS = {
    "steady.groupby(id).transform('mean')": PANEL.steady,
    "x.groupby(id).transform('mean')": x.groupby("person").transform("mean"),
    "x.groupby(level='person').diff()": x.groupby("person").diff(),
    "x.groupby(g).rolling(2).mean().droplevel(0)": x.groupby(g).transform(lambda s: s.rolling(2).mean()),
    "m.groupby(g).transform(lambda s: s > s.median())": (m > m.groupby(g).transform("median")).where(
        m.notna()
    ),
    "x.index.get_level_values('day').year": np.tile([2020, 2021], 20),
    "x.ffill()": x,
    "m.interpolate()": m.interpolate(),
    "(m > 0).cumsum()": (m > 0).cumsum().where(m.notna()),
    "np.roll(m, 1)": np.roll(m, 1),
    "np.arange(len(x))": np.arange(40),
    "g.factorize()[0]": g.factorize()[0],
    "z + x[x > 0]": (PANEL.z + x).where(x > 0),
    "d.pipe(lambda s: s / s.max())": PANEL.d,
    "x.where(x < x.quantile(0.9))": x.where(x < x.quantile(0.9)),
    "x.where(x > 0, np.arange(40))": x.where(x > 0, np.arange(40)),
    "x.transform('cumsum')": x.cumsum(),
}
ALONE = {
    "x - x.loc[3].mean()": x - x.loc[3].mean(),
    "g.map(g.value_counts())": g.groupby(g).transform("size"),
    "x.clip(upper=x.quantile(0.99))": np.minimum(x, x.quantile(0.99)),
    "np.polyval(np.polyfit(x, z, 1), x)": x * x.cov(PANEL.z) / x.var() + np.polyfit(x, PANEL.z, 1)[1],
    "g.map(['r', 'q', 'p'].index)": g.map({"r": 0, "q": 1, "p": 2}),
    "x.pipe(np.tanh)": np.tanh(x),
    "[max(t, 0) for t in x]": x.clip(0),
}


@pytest.mark.parametrize("code", ACROSS)
def test_a_step_across_rows_is_its_column_and_is_kept(code):
    assert_is_column(f"I({code})", PANEL, ACROSS[code])
    with pytest.raises(ValueError, match="depends on other rows"):
        predictor(f"I({code})", PANEL)(PANEL[-3:])


@pytest.mark.parametrize("code", ALONE)
def test_any_other_step_predicts_a_year_or_a_row(code):
    predict = predictor(f"I({code})", PANEL)
    for rows in slice(1, None, 2), slice(-1, None):
        np.testing.assert_allclose(predict(PANEL[rows])[1], ALONE[code][rows], atol=1e-12)


def test_the_index_is_the_users_and_new_data_can_bring_it():
    data = simulate(300).set_axis(range(900, 0, -3))
    result = probit.fit("a ~ I(x.index)", "b ~ w", data)
    expected = probit.fit("a ~ label", "b ~ w", data.assign(label=data.index)).predict()
    with pytest.raises(ValueError, match=r"'x\.index' depends on other rows"):
        result.predict(data[-3:])
    np.testing.assert_allclose(result.predict(data.assign(**{"x.index": data.index})[-3:]), expected[-3:])


def test_several_columns_across_rows_are_refused():
    with pytest.raises(ValueError, match="must be one column"):
        sample_of("a ~ np.cumsum(np.column_stack([x, z]), axis=0)", PANEL)


# Each leaves all but a row or two alone when the event is rare.
RARE = [
    "event.groupby(id).transform('max')",
    "np.roll(event, 1)",
    "event.values[::-1]",
    "np.convolve(event, [1, 1], 'same')",
    "id.isin(id * event)",
    "event.pipe(lambda s: s * s.sum() + (id == id[s > 0].min()))",
    "id.map(event.groupby(id).max())",
    "id.isin(id[event == 1])",
    "event / event.sum()",
]
LONG = simulate(1200).assign(id=1 + np.arange(1200) // 2)


def check_batches(code, row, batch):
    data = LONG.assign(event=1 * (LONG.index == row))
    sample = sample_of(f"a ~ I({code})", data)
    if not sample.derived:
        predict, fitted = predictor(f"I({code})", data), sample.build()[0].equations[0].design
        for rows in [row ^ 1], [row], batch, slice(row % 2, None, 2), slice(1 - row % 2, None, 2):
            np.testing.assert_allclose(predict(data.iloc[rows]), fitted[:, rows])
    assert bool(sample.derived) == (code in RARE[:6])


BATCHES = st.sampled_from(RARE), st.integers(1, 1198), st.lists(st.integers(0, 1199), min_size=1, max_size=9)


@settings(max_examples=15)
@given(*BATCHES)
def test_a_rare_event_in_a_panel_is_predicted_alike_in_any_batch_or_refused(code, row, batch):
    check_batches(code, row, batch)


@pytest.mark.sweep
@settings(max_examples=400)
@given(*BATCHES)
def test_many_rare_events(code, row, batch):
    check_batches(code, row, batch)
