"""What a spreadsheet or an export leaves in a table is never simulated as data in silence."""

import datetime
import re
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pyarrow.parquet
import pyreadstat
import pytest

from jax_bvn import copula
from tests.copula.generation.frames import latent

Z = latent(150, 4).T
CLEAN = pd.DataFrame(
    {
        "pay": (2400 + 400 * Z[0]).round(2),
        "age": (45 + 10 * Z[1]).round().astype(int),
        "gain": Z[2].round(3),
        "size": np.exp(Z[3] / 4).round(3),
    }
)
DAYS = pd.Timestamp("2020") + pd.to_timedelta((300 * Z[0]).round(), "D")


@cache
def model():
    return copula.calibrate(CLEAN)


def csv(read):
    return lambda frame, path: (frame.to_csv(path, index=False), read(path))[1]


TEXT_FILES = {
    "csv to pandas": csv(pd.read_csv),
    "csv to polars": csv(lambda path: pl.read_csv(path, infer_schema_length=None)),
    "excel": lambda frame, path: (frame.to_excel(path, index=False), pd.read_excel(path))[1],
}
TYPED_FILES = {
    "excel": TEXT_FILES["excel"],
    "stata": lambda frame, path: (pyreadstat.write_dta(frame, path), pyreadstat.read_dta(path)[0])[1],
    "spss": lambda frame, path: (pyreadstat.write_sav(frame, path), pyreadstat.read_sav(path)[0])[1],
    "parquet to polars": lambda frame, path: (frame.to_parquet(path), pl.read_parquet(path))[1],
    "parquet to Arrow": lambda frame, path: (frame.to_parquet(path), pyarrow.parquet.read_table(path))[1],
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "table.xlsx"


def with_cell(value, frame=CLEAN):
    return frame.assign(pay=[*frame.pay[:5], value, *frame.pay[6:]])


@pytest.mark.parametrize("saved", TEXT_FILES | TYPED_FILES)
def test_a_clean_file_gives_the_same_rows_in_silence(saved, path):
    frame = (TEXT_FILES | TYPED_FILES)[saved](CLEAN.assign(country="US"), path)
    rows = copula.calibrate(frame).simulate(frame, 20, seed=0)
    np.testing.assert_array_equal(rows["pay"], model().simulate(CLEAN, 20, seed=0).pay)
    assert np.asarray(rows["country"]).tolist() == ["US"] * 20


@pytest.mark.parametrize("saved", TYPED_FILES)
def test_real_dates_are_continuous_and_may_be_missing(saved, path):
    days = CLEAN.assign(pay=DAYS.where(np.arange(150) != 5))
    frame = TYPED_FILES[saved](days, path)
    result = copula.calibrate(frame)
    expected = copula.calibrate(days.assign(pay=(days.pay - DAYS[0]).dt.days))
    np.testing.assert_allclose(result.corr, expected.corr, atol=1e-9)
    assert pd.to_datetime(np.asarray(result.simulate(frame, 50, seed=0)["pay"])).isin(DAYS).all()


@pytest.mark.parametrize("saved", TEXT_FILES)
@pytest.mark.parametrize("size", [12, 150])
@pytest.mark.parametrize(
    ("frame", "pattern"),
    [
        (with_cell("about 2400"), "'about 2400'.*Replace"),
        (with_cell("pay"), "'pay'.*repeat the header"),
        (with_cell("<100"), "'<100'"),
        (CLEAN.assign(pay=CLEAN.pay.map("{:,.2f}".format)), r"'\d,\d{3}\.\d\d'.*thousands"),
        (CLEAN.assign(pay=[f"{pay:.2f}".replace(".", ",") for pay in CLEAN.pay]), r"'\d+,\d\d'.*decimal"),
        (CLEAN.assign(pay=CLEAN.pay.map("${}".format)), r"'\$\d+.*currency"),
        (CLEAN.assign(pay=CLEAN.pay.map("{} %".format)), r"%'.*percent"),
        (CLEAN.assign(pay=DAYS.strftime("%Y-%m-%d")), r"'20\d\d-\d\d-\d\d'.*to_datetime"),
        (CLEAN.assign(pay=DAYS.strftime("%d.%m.%Y %H:%M")), r" 00:00'.*to_datetime"),
    ],
    ids=["word", "header", "limit", "thousands", "decimal", "currency", "percent", "iso", "german"],
)
def test_text_that_is_no_number_is_named(frame, pattern, size, saved, path):
    frame = TEXT_FILES[saved](frame[:size], path)
    for call in copula.calibrate, lambda data: model().simulate(data, 5, seed=0):
        with pytest.raises(ValueError, match=f"^'pay'.*{pattern}"):
            call(frame)


def test_a_word_among_dates_and_many_numbers_as_text_are_named():
    with pytest.raises(ValueError, match="such as 'unknown'"):
        copula.calibrate(with_cell("unknown", CLEAN.assign(pay=DAYS)))
    with pytest.raises(ValueError, match=r"'pay' holds \d+ different numbers as text.*to_numeric"):
        copula.calibrate(CLEAN.assign(pay=CLEAN.pay.astype(int).astype(str)))


@pytest.mark.parametrize("saved", TEXT_FILES)
@pytest.mark.parametrize("cell", ["#N/A", "#DIV/0!", "#SPILL!", "#WERT!"])
def test_an_error_cell_is_missing(cell, saved, path):
    frame = TEXT_FILES[saved](with_cell(cell), path)
    rows = copula.calibrate(frame).simulate(frame, 2000, seed=0)
    assert np.isin(np.asarray(rows["pay"], float), CLEAN.pay.drop(5)).all()


@pytest.mark.parametrize(
    "code",
    [
        *(-(2**63), -(2**31), 2**31 - 1, 32767, 9999999),
        *(1e30, -1e30, 9.96921e36, -3.4028235e38),
        *(2147483621, 2.0**127, 2.0**1023),  # Stata's missing values.
        *(-2146826246, 9.99999999999999e307),  # Excel's #N/A through COM, and its largest number.
    ],
)
def test_a_code_warns_until_the_column_is_declared(code):
    frame, pattern = with_cell(code), re.escape(f"'pay' holds {code!r},")
    with pytest.warns(copula.DataWarning, match=pattern):
        copula.calibrate(frame, margins="ranks")
    result = copula.calibrate(CLEAN, margins="ranks")
    with pytest.warns(copula.DataWarning, match=pattern):
        result.simulate(frame, 5, seed=0)
    copula.calibrate(frame, margins="ranks", levels={"pay": "continuous"}).simulate(frame, 5, seed=0)


@pytest.mark.parametrize("unit", ["s", "us", "ns"])
@pytest.mark.parametrize("per_day", [False, True])
def test_a_missing_date_that_became_a_number_warns(unit, per_day):
    numbers = pd.to_numeric(pd.Series(DAYS.as_unit(unit).where(np.arange(150) != 5)))
    if per_day:
        numbers /= pd.Timedelta("1D") / pd.Timedelta(1, unit)
    with pytest.warns(copula.DataWarning, match=re.escape(f"'pay' holds {numbers[5]:.0f}"[:-2])):
        copula.correlation_matrix(CLEAN.assign(pay=numbers), margins="ranks")


@pytest.mark.parametrize("year", [1900, 9999])
def test_a_date_that_stands_for_none_warns(year):
    frame = with_cell(datetime.date(year, 1, 1), CLEAN.assign(pay=DAYS.date))
    with pytest.warns(copula.DataWarning, match=f"'pay' holds '{year}-01-01"):
        copula.correlation_matrix(frame, margins="ranks")


@pytest.mark.parametrize(
    ("frame", "row"),
    [
        (pd.concat([CLEAN, CLEAN.sum().to_frame().T]), 150),
        (pd.concat([CLEAN.sum().to_frame().T, CLEAN]), 0),
        (pd.concat([CLEAN[:9], CLEAN[:9].agg(["sum", "mean"])]), 9),
        (pd.concat([CLEAN, pd.DataFrame({"pay": [None, CLEAN.pay.sum().round(), None]}, dtype=float)]), 151),
        (pd.DataFrame([*Z.T, Z.sum(axis=1)]), 150),
        (pd.concat([CLEAN, CLEAN.agg(["sum", "mean", "std", "count"])]), 150),
    ],
)
def test_a_row_of_totals_warns(frame, row):
    with pytest.warns(copula.DataWarning, match=f"position {row} seems to hold totals"):
        copula.correlation_matrix(frame, margins="ranks")


@pytest.mark.parametrize(
    ("footer", "kind"), [(CLEAN.agg(["mean", "std"]).round(4), "means"), (CLEAN.describe(), "counts")]
)
def test_other_summaries_warn(footer, kind):
    with pytest.warns(copula.DataWarning, match=f"position 150 seems to hold {kind}"):
        copula.correlation_matrix(pd.concat([CLEAN, footer]), margins="ranks")


def test_a_tick_box_is_not_taken_for_a_constant_in_silence():
    with pytest.warns(copula.DataWarning, match="'ticked' has one value and many blanks"):
        copula.calibrate(CLEAN.assign(ticked=np.where(CLEAN.gain > 0, 1, np.nan)))


def test_a_scale_may_mix_numbers_and_words():
    grades = ["Kindergarten", *map(str, range(1, 13))]
    frame = CLEAN.assign(age=pd.qcut(Z[1], 13, labels=grades))
    assert copula.correlation_matrix(frame).levels["age"][0] == "Kindergarten"


@pytest.mark.parametrize(
    "read", [pd.read_csv, pl.read_csv, lambda path: pd.read_csv(path).rename(columns={"Unnamed: 0": "index"})]
)
def test_a_saved_index_warns(read, path):
    CLEAN.sample(100, random_state=0).to_csv(path)
    with pytest.warns(copula.DataWarning, match="seems to number the rows"):
        copula.correlation_matrix(read(path))


def test_a_labelled_code_among_amounts_warns(path):
    coded = CLEAN.assign(age=CLEAN.age.mask(CLEAN.index == 5, 0))
    coded.to_stata(path, write_index=False, value_labels={"age": {0: "Not in universe"}})
    with pytest.warns(copula.DataWarning, match="'age' holds 'Not in universe'"):
        copula.correlation_matrix(pd.read_stata(path))


def test_constants_are_left_out_of_the_options_for_ordinal_columns():
    scales = pd.DataFrame(np.digitize(Z.T, [-0.5, 0.5])).assign(day=DAYS[0], country="US")
    for options in {"ordinal": True}, {"levels": [0, 1, 2]}:
        assert list(copula.calibrate(scales, **options).levels) == [0, 1, 2, 3]


def test_row_numbers_warn_until_they_are_declared():
    frame = CLEAN.assign(case=range(1, 151))
    with pytest.warns(copula.DataWarning, match="'case' seems to number the rows"):
        copula.correlation_matrix(frame)
    copula.correlation_matrix(frame, levels={"case": "continuous"})
    copula.correlation_matrix(CLEAN.assign(year=range(1870, 2020), index=CLEAN.pay[::-1].to_numpy()))


def test_a_constant_column_takes_no_part_in_the_fit():
    matrix = np.insert(CLEAN.to_numpy(), 1, 7, axis=1)
    result, expected = copula.calibrate(matrix, factors=1), copula.calibrate(CLEAN.to_numpy(), factors=1)
    np.testing.assert_array_equal(result.loadings, np.insert(expected.loadings, 1, 0, axis=0))
    np.testing.assert_array_equal(result.corr[1], [0, 1, 0, 0, 0])
    assert np.isnan(result.se[1, 0])
    assert re.search("Constant +1, with correlations set to 0", repr(result))
    rows = np.insert(expected.simulate(CLEAN.to_numpy(), 9, seed=0), 1, 7, axis=1)
    for fit in result, expected:
        np.testing.assert_array_equal(fit.simulate(matrix, 9, seed=0), rows)
    matrix[0, 1] = 8
    with pytest.raises(ValueError, match="has 1, which the fit lacks or saw as a constant"):
        result.simulate(matrix, 9, seed=0)
    with pytest.raises(ValueError, match="two columns that vary, but 'age' is constant"):
        copula.calibrate(CLEAN[["pay"]].assign(age=1))
