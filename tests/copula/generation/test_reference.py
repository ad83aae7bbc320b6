"""`impute` with margins from a reference. Its kernels are compiled for four columns, as in `test_impute`."""

import pickle
from decimal import Decimal
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jax_bvn import copula
from tests.copula.generation.frames import INCOMPLETE, SURVEY, fitted, latent

pytestmark = pytest.mark.slow

# x, y and z have means 50, deviations 10 and correlations 0.8. w is independent, and pads them to four.
NORMAL = pd.DataFrame(50 + 10 * latent(2000, 3, rho=0.8), columns=[*"xyz"]).assign(w=latent(2000, 1, seed=1))
ROW = {"x": [70.0], "y": [None], "z": [70.0], "w": [0.0]}
# The regression of y on x and z has the coefficients 0.8/1.8.
EXPECTED = 50 + 2 * 20 * 0.8 / 1.8


@cache
def model():
    return copula.calibrate(NORMAL)


def arrow(frame):
    return pa.Table.from_pandas(frame, preserve_index=False)


def test_three_new_rows():
    batch = pd.DataFrame({"x": [70, 50, 40], "y": [None, 52, 41], "z": [70, 49, 38], "w": [0, 1, -1]})
    assert model().impute(batch, reference=NORMAL).y[0] == pytest.approx(EXPECTED, abs=1)
    with pytest.warns(copula.DataWarning, match="too small.*'y' has only 2 value.*reference") as caught:
        model().impute(batch)
    assert len(caught) == 1


def test_a_fit_without_names_matches_the_frame_to_the_reference_by_name():
    shuffled = pd.DataFrame(ROW)[[*"wzyx"]]
    filled = copula.calibrate(NORMAL.to_numpy()).impute(shuffled, reference=NORMAL)
    assert filled.y[0] == pytest.approx(EXPECTED, abs=1)


def test_many_new_rows_leave_the_margins_alone():
    new = pd.DataFrame({"x": np.full(1000, 70.0)}).reindex(columns=NORMAL.columns)
    (drawn,) = model().impute(new, reference=NORMAL, draws=1, seed=0)
    np.testing.assert_allclose([drawn.y.mean(), drawn.y.std()], [50 + 0.8 * 20, 6], atol=1)
    with pytest.warns(copula.DataWarning, match="not at random: they depend on 'x'"):
        model().impute(pd.concat([NORMAL, new]))


def test_gaps_that_depend_on_another_column():
    frame = NORMAL.assign(y=NORMAL.y.mask(NORMAL.x > 55))
    # E[y | x > 55] is 50 + 0.8·10·φ(0.5)/Φ(-0.5).
    assert model().impute(frame, reference=NORMAL).y[frame.y.isna()].mean() == pytest.approx(59.1, abs=0.6)
    for call in copula.calibrate, copula.correlation_matrix, model().impute:
        with pytest.warns(copula.DataWarning, match="values of 'y' are not at random.*'x'") as caught:
            call(frame)
        assert len(caught) == 1


@pytest.mark.parametrize("reference", [pd.DataFrame, pl.from_pandas, arrow, dict, np.asarray])
@pytest.mark.parametrize(
    "row",
    [
        ROW,
        {"x": 70, "y": None, "z": 70, "w": 0},
        pd.DataFrame(ROW, index=["new"]),
        pd.DataFrame(ROW).astype("Int64"),
        pd.DataFrame(ROW).astype("float32").iloc[:, ::-1],
        pd.DataFrame(ROW).assign(y=pd.NA),
        pd.DataFrame(ROW).astype("category"),
        pd.DataFrame(ROW).convert_dtypes(dtype_backend="pyarrow"),
        pl.DataFrame(ROW),
        pl.DataFrame(ROW).cast({"y": pl.String}),
        pl.DataFrame(ROW).cast(pl.Int16),
        pa.table(ROW),
        pa.record_batch(ROW),
        pd.DataFrame(ROW).to_records(index=False),
        np.array([[70, np.nan, 70, 0]]),
        np.ma.masked_equal([[70, -1, 70, 0]], -1),
        [[70, None, 70, 0]],
    ],
    ids=lambda row: type(row).__module__,
)
def test_one_row_of_any_kind(row, reference):
    has_names = np.ndim(row) != 2 or hasattr(row, "columns")
    if reference is np.asarray and hasattr(row, "iloc"):
        row = row[NORMAL.columns]
    filled = model().impute(row, reference=reference(NORMAL))
    assert isinstance(filled, np.ndarray if isinstance(row, list) else type(row))
    x, y = (np.asarray(filled[name]) for name in "xy") if has_names else filled.T[:2]
    assert (x[0], y[0]) == (70, model().impute(ROW, reference=NORMAL)["y"][0])
    assert y[0] == pytest.approx(EXPECTED, abs=1)
    assert y.dtype == float or not has_names


@pytest.mark.parametrize(
    "convert",
    [pd.DataFrame, pl.from_pandas, arrow, lambda frame: arrow(frame).to_pandas(types_mapper=pd.ArrowDtype)],
)
def test_a_frame_is_its_own_reference(convert):
    frame = convert(INCOMPLETE)
    assert fitted().impute(frame, reference=frame).equals(fitted().impute(frame))


def test_empty_columns_take_the_references_dtypes():
    row = pd.DataFrame({"pay": np.float32([9]), "visits": None, "grade": None, "owns": None})
    filled = fitted().impute(row, reference=SURVEY)
    pd.testing.assert_series_equal(filled.dtypes, SURVEY.dtypes)
    assert (filled.grade[0], filled.owns[0]) == ("high", True)


@pytest.mark.parametrize("library", [pd.DataFrame, pl.from_pandas, arrow])
@pytest.mark.parametrize(
    "dtypes",
    [
        {"grade": "category", "visits": float, "owns": "Int8", "pay": float},
        {"grade": "string", "visits": "string", "owns": "string"},
        {"grade": pd.CategoricalDtype(["high", "low"]), "pay": "Float64"},
    ],
)
def test_other_dtypes_and_categories_give_the_same_values(dtypes, library):
    rows = SURVEY[SURVEY.grade == "low"][:4].reset_index(drop=True)
    rows = pd.concat([rows.mask(np.eye(4, dtype=bool)), SURVEY.nlargest(1, "pay").assign(grade=None)])
    rows = rows.astype({"grade": object}).reset_index(drop=True)
    expected = fitted().impute(rows.astype(SURVEY.dtypes), reference=SURVEY)
    filled = fitted().impute(library(rows.astype(dtypes)), reference=SURVEY)
    assert expected.grade.iloc[-1] == "high"
    assert np.asarray(filled["grade"]).tolist() == expected.grade.tolist()
    for name in "pay", "visits":
        np.testing.assert_array_equal(np.asarray(filled[name]).astype(float), expected[name])
    assert [str(value) in ("1", "True") for value in np.asarray(filled["owns"])] == expected.owns.tolist()


@settings(max_examples=10)
@given(st.lists(st.floats(-30, 130), min_size=2, max_size=30, unique=True))
def test_fills_rise_with_values_between_and_beyond_the_references(values):
    values = [value for value in sorted(values) if not value.is_integer()]  # 99 or -9 could be a code.
    new = pd.DataFrame({"x": [-40.5, *values, 140.5]}).reindex(columns=NORMAL.columns)
    filled = model().impute(new, reference=NORMAL.round())
    assert filled.y.is_monotonic_increasing
    assert filled.y.iloc[0] < 30 < 70 < filled.y.iloc[-1]
    pd.testing.assert_series_equal(filled.x, new.x)


def test_a_new_number_has_a_place_on_a_scale_and_a_new_word_has_none():
    reference = NORMAL.assign(x=2 * np.digitize(NORMAL.x, [40, 50, 60]))
    new = pd.DataFrame({"x": [0, 2, 3, 4, 6, 7]}).reindex(columns=NORMAL.columns)
    assert (np.diff(copula.calibrate(reference, ["x"]).impute(new, reference=reference).y) > 0).all()
    with pytest.raises(ValueError, match=r"'grade' has the value.*'best'"):
        fitted().impute(INCOMPLETE[:1].assign(grade="best"), reference=SURVEY)


@pytest.mark.parametrize("code", [-999, 1e30])
def test_a_code_in_a_new_row_warns(code):
    with pytest.warns(copula.DataWarning, match="'x' holds .* missing answer"):
        model().impute(ROW | {"x": [code]}, reference=NORMAL)


def test_weights_belong_to_the_reference():
    counts = np.where(NORMAL.y > 50, 3, 1)
    repeated, weighted = NORMAL.loc[NORMAL.index.repeat(counts)], NORMAL.assign(n=counts)
    result = copula.calibrate(weighted, freq_weights="n", margins="normal")
    row = pd.DataFrame(ROW).assign(x=45.0, z=45.0)
    expected = copula.calibrate(repeated, margins="normal").impute(row, reference=repeated).y[0]
    assert result.impute(row, reference=weighted).y[0] == expected
    assert result.impute(row, reference=NORMAL, freq_weights=counts).y[0] == expected
    assert result.impute(row.assign(n=0), reference=weighted).y[0] == expected


def test_an_error_names_the_table_at_fault():
    with pytest.raises(ValueError, match="reference lacks 'z'"):
        model().impute(ROW, reference=NORMAL.drop(columns="z"))
    with pytest.raises(ValueError, match=r"'y' has no values.*reference"):
        model().impute(ROW)
    with pytest.raises(TypeError, match="For one row"):
        model().impute(np.array([70, np.nan, 70, 0]), reference=NORMAL)
    with pytest.raises(TypeError, match="'x' holds dates in the frame, but numbers in the reference"):
        model().impute(ROW | {"x": [pd.Timestamp("2020")]}, reference=NORMAL)


RANKS = NORMAL.y[:200].rank().to_numpy(int)
EXACT = {
    "long integers": pd.array(2**62 + RANKS, "Int64"),
    "unsigned": pd.array(2**63 + RANKS.astype("uint64"), "UInt64"),
    "nanoseconds": pd.to_datetime(1_700_000_000 * 10**9 + RANKS),
    "time zone": pd.to_datetime(1_700_000_000 * 10**9 + RANKS, utc=True).tz_convert("Asia/Tokyo"),
    "durations": pd.to_timedelta(RANKS),
    "dates": pd.to_datetime(RANKS, unit="D").date,
    "decimals": [Decimal(int(rank)) / 10 for rank in RANKS],
    "long decimals": [10**20 + Decimal(int(rank)) / 10 for rank in RANKS],
    "float32": (RANKS / 10).astype("float32"),
}


@pytest.mark.parametrize("library", [pd.DataFrame, pl.from_pandas, arrow])
@pytest.mark.parametrize("kind", EXACT)
def test_values_come_back_exactly(kind, library):
    def with_y(values):
        return NORMAL[:200].assign(y=values).mask(np.eye(200, 4, dtype=bool))

    def column(table):
        return pa.table(table)["y"]

    frame, plain = library(with_y(EXACT[kind])), with_y(RANKS)
    result = copula.calibrate(frame, margins="ranks")
    np.testing.assert_allclose(result.corr, copula.calibrate(plain, margins="ranks").corr)
    empty = pd.DataFrame(ROW)
    for call in (
        lambda data: result.simulate(data, 50, seed=0),
        result.impute,
        lambda data: result.impute(data[:3], reference=data),
        lambda data: result.impute(library(empty), reference=data),
    ):
        # The same call on the ranks says which rows the values must come from.
        rows = np.argsort(RANKS)[np.asarray(column(call(plain)), int) - 1]
        assert column(call(frame)).to_pylist() == column(frame).take(rows).to_pylist()
        assert "decimals" in kind or column(call(frame)).type == column(frame).type


@pytest.mark.parametrize("library", [pd.DataFrame, pl.from_pandas, arrow])
def test_dates_and_timestamps_fill_each_other(library):
    stamps = NORMAL[:200].assign(y=pd.to_datetime(RANKS, unit="D"))
    dates, result = stamps.assign(y=EXACT["dates"]), copula.calibrate(stamps, margins="ranks")
    for frame, reference in (stamps, dates), (dates, stamps):
        rows = library(frame[:3].mask(np.eye(3, 4, dtype=bool)))
        assert result.impute(rows, reference=reference).equals(result.impute(rows, reference=frame))


@pytest.mark.parametrize("value", [7, 0.5, "US", True, pd.Timestamp("2020")])
def test_a_constant_column_is_filled(value):
    frame = INCOMPLETE.assign(wave=[None, *[value] * 299])
    result = pickle.loads(pickle.dumps(copula.calibrate(frame, margins="ranks")))
    filled = result.impute(frame)
    assert (filled.wave == value).all()
    pd.testing.assert_frame_equal(filled.drop(columns="wave"), fitted().impute(INCOMPLETE))
    assert result.impute(frame[:1], reference=frame).wave.tolist() == [value]
    with pytest.raises(ValueError, match="'wave' was constant in the fit"):
        result.impute(frame.assign(wave=None))
