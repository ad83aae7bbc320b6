"""A column means the same whichever reader, library and dtype brought it."""

import datetime
import io
import re

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jax_bvn._data.levels import rank_levels
from jax_bvn._data.reading import missing_codes, read_column, read_variable
from jax_bvn._data.tables import Table
from jax_bvn._data.weights import read_groups
from jax_bvn._messages import DataWarning

NAN = np.nan
GRADES = ["poor", "fair", "good"]
LONG_IDS = [10**17 + 1, 10**17 + 2, None, 10**17 + 1]
SURVEY = pd.DataFrame(
    {
        "age": [23, NAN, 41.5, 67],
        "smokes": ["Yes", "No", None, "No"],
        "grade": pd.Categorical(["good", None, "poor", "fair"], GRADES, ordered=True),
    }
)


def ranks(values, levels=None):
    column = rank_levels(read_column(values, "q", levels))
    return column.levels, column.values


def through(write, read):
    def round_trip(path):
        write(path)
        return read(path)

    return round_trip


def csv(read, **options):
    return through(lambda path: SURVEY.to_csv(path, index=False, **options), read)


def stata(path):
    SURVEY.fillna({"smokes": ""}).to_stata(path, write_index=False)


def spss(path):
    coded = SURVEY.assign(smokes=[1, 2, NAN, 2], grade=[3, NAN, 1, 2])
    labels = {"smokes": {1: "Yes", 2: "No"}, "grade": dict(enumerate(GRADES, 1))}
    pyreadstat.write_sav(coded, path, variable_value_labels=labels)


def padded(path):
    path.write_text("age,smokes,grade\n 23, Yes, good\n ., no,\n 41.5, , POOR\n 67,no ,Fair\n")


KEEP_ORDER = {
    "stata": through(stata, pd.read_stata),
    "parquet": through(SURVEY.to_parquet, pd.read_parquet),
    "parquet to Arrow dtypes": through(
        SURVEY.to_parquet, lambda p: pd.read_parquet(p, dtype_backend="pyarrow")
    ),
    "Arrow table": lambda path: pa.table(SURVEY),
    "Arrow batch": lambda path: pa.record_batch(SURVEY),
    "polars enum": lambda path: pl.from_pandas(SURVEY).cast({"grade": pl.Enum(GRADES)}),
}
LOSE_ORDER = {
    "csv": csv(pd.read_csv),
    "csv from Stata": csv(pd.read_csv, na_rep="."),
    "csv as categories": csv(lambda path: pd.read_csv(path, dtype={"smokes": "category"}), na_rep="."),
    "csv to nullable dtypes": csv(lambda path: pd.read_csv(path, dtype_backend="numpy_nullable"), na_rep=" "),
    "csv to Arrow dtypes": csv(lambda path: pd.read_csv(path, dtype_backend="pyarrow")),
    "csv from R to polars": csv(pl.read_csv, na_rep="NA"),
    "csv typed by hand": through(padded, pd.read_csv),
    "excel": through(lambda p: SURVEY.to_excel(p, na_rep=".", engine="openpyxl"), pd.read_excel),
    "stata with its missing values": through(
        lambda path: SURVEY.astype({"grade": object}).fillna({"smokes": "", "grade": ""}).to_stata(path),
        lambda path: pd.read_stata(path, convert_missing=True),
    ),
    "spss": through(spss, pd.read_spss),
    "parquet to polars": through(SURVEY.to_parquet, pl.read_parquet),
}


@pytest.mark.parametrize("reader", KEEP_ORDER | LOSE_ORDER)
def test_every_reader_gives_the_same_columns(reader, tmp_path):
    data = (KEEP_ORDER | LOSE_ORDER)[reader](tmp_path / "survey.xlsx")
    table = Table(data, None if reader in KEEP_ORDER else {"grade": GRADES})
    assert table.column("age").levels is None
    np.testing.assert_array_equal(table.column("age").values, SURVEY.age)
    np.testing.assert_array_equal(rank_levels(table.column("smokes")).values, [1, 0, NAN, 0])
    np.testing.assert_array_equal(rank_levels(table.column("grade")).values, [2, NAN, 0, 1])


@pytest.mark.parametrize(
    "values",
    [
        pd.array([True, None, False], "boolean"),
        pd.Series([True, None, False], dtype="bool[pyarrow]"),
        pd.Series([2, None, 1], dtype="int8[pyarrow]"),
        pl.Series([True, None, False]),
        pl.Series(["yes", None, "no"], dtype=pl.Categorical),
        pa.array(["yes", None, "no"]).dictionary_encode(),
        pa.chunked_array([["yes", None], ["no"]]).dictionary_encode(),
        pd.Series(pd.arrays.ArrowExtensionArray(pa.array(["yes", None, "no"]).dictionary_encode())),
        np.ma.masked_equal([5, -1, 0], -1),
        np.array([b"Y", b"", b"N"]),
        ["10", "", "9"],
        ["TRUE", "NA", "FALSE"],
        pd.DataFrame({"q": [1, NAN, 0]}),
    ],
)
def test_a_high_a_missing_and_a_low_value(values):
    np.testing.assert_array_equal(ranks(values)[1], [1, NAN, 0])


@given(
    st.lists(
        st.tuples(st.sampled_from([str, str.upper, str.title]), st.text(" \t\xa0", max_size=2)), min_size=4
    )
)
def test_padding_and_case_do_not_matter(spellings):
    codes = np.arange(len(spellings)) % 2
    words = [
        pad + case(["no", "yes"][code]) + pad[:1] for code, (case, pad) in zip(codes, spellings, strict=True)
    ]
    np.testing.assert_array_equal(ranks(words)[1], codes)
    np.testing.assert_array_equal(ranks(pd.Categorical(words))[1], codes)


@pytest.mark.parametrize(
    "words", [["AA", "Aa", "aa"], ["EU", "NA", "SA"], ["None", "Some"], ["01", "02", "10"]]
)
def test_text_that_is_meant_stays_as_it_is(words):
    assert read_column(words, "q").levels == tuple(words)


@pytest.mark.parametrize(
    ("words", "reading"),
    [(["P", "S", "PS"], "a level"), (["EU", "SA"], "a level"), (["USA", "LATAM"], "missing")],
)
def test_na_beside_other_codes_warns_until_the_levels_are_given(words, reading):
    with pytest.warns(DataWarning, match=f"'q' holds 'NA'.*read as {reading}.*option levels"):
        assert read_variable(["NA", *words], "q", is_factor=False).present[0] == (reading == "a level")
    assert not read_column(["NA", *words], "q", words).present[0]
    assert read_column(["NA", *words], "q", [*words, "NA"]).values[0] == len(words)


@pytest.mark.parametrize("words", [["YES", "NO"], ["M", "F"], ["low", "high"], ["1", "2.5"]])
def test_na_beside_anything_else_is_missing(words):
    assert read_variable(["NA", *words], "q", is_factor=False).present.tolist() == [False, True, True]


@pytest.mark.parametrize(
    ("values", "order"),
    [
        (["Disagree", "Agree"], ("Agree", "Disagree")),
        (["low", "High"], ("High", "low")),
        (["Low", "high"], ("high", "Low")),
        (pd.Categorical(["Nein", "Ja"]), ("Ja", "Nein")),
        (pd.Categorical(["No", "Yes"], ["Yes", "No"], ordered=True), ("Yes", "No")),
        (pd.Categorical(["1. Yes, voted", "2. Abstained"], ordered=True), ("1. Yes, voted", "2. Abstained")),
        (pd.Categorical(["low", "medium", "high"], ordered=True), ("high", "low", "medium")),
    ],
)
def test_a_doubtful_order_warns_until_it_is_given(values, order):
    with pytest.warns(DataWarning, match=re.escape(f"levels={ {'q': list(order)} }")):
        assert ranks(values)[0] == order
    np.testing.assert_array_equal(ranks(values, list(values))[1], range(len(order)))


@pytest.mark.parametrize(
    "values", [pd.Categorical(["Low", "High"], ["Low", "High"]), pd.Categorical(list("abc"), ordered=True)]
)
def test_an_order_that_the_caller_set_is_taken_in_silence(values):
    assert ranks(values)[0] == tuple(values)


@pytest.mark.parametrize(
    ("levels", "error", "pattern"),
    [
        (["a", "b"], ValueError, "'q' has the value.*'c'"),
        (["a", "a", "b", "c"], ValueError, "listed once"),
        ("abc", TypeError, "must be a list"),
        ({"a", "b", "c"}, TypeError, "must be a list"),
    ],
)
def test_bad_levels(levels, error, pattern):
    with pytest.raises(error, match=pattern):
        ranks(list("abc"), levels)


@pytest.mark.parametrize(
    ("real", "codes"),
    [
        (range(1, 6), [-99]),
        (range(1, 6), [8, 9]),
        (range(1, 8), [-9, -8]),
        (range(1, 6), [-99, 99]),
        (range(1, 5), [-1]),
        (range(11), [77, 88, 99]),
        (range(18, 91), [999]),
        (np.linspace(-3, 3, 50), [-999]),
        (np.linspace(0.5, 40, 50), [-9]),
        *((real, []) for real in (range(1, 10), range(18, 100), range(-3, 4), [-2, -1, 1, 2], [-1, 1])),
        *(
            (real, [])
            for real in ([-3, -1, 1, 3], [0, 33, 66, 99], [1, 3, 5, 7, 9], [3, 6, 9], [-9, -6, -3, 0])
        ),
    ],
)
def test_codes_for_missing_values_are_told_from_real_ones(real, codes):
    assert missing_codes(np.array([*np.repeat(real, 20), *codes, NAN])) == codes


@pytest.mark.parametrize("real", [[0, 1], range(1, 6), np.linspace(-3, 3, 5000), np.geomspace(1, 1e6, 300)])
@pytest.mark.parametrize("codes", [[1e30], [-1e30, 9.97e36], [-(2**63)], [-(2**31), 2**31 - 1]])
def test_machine_codes_are_found_in_any_column(real, codes):
    assert missing_codes(np.array([*real, *real, *codes, NAN])) == codes


def test_heavy_tails_and_zeros_are_not_codes():
    generator = np.random.default_rng(0)
    for _ in range(50):
        assert missing_codes(generator.standard_cauchy(1000)) == []
        assert missing_codes(generator.lognormal(0, 3, 1000)) == []
        assert missing_codes(np.repeat([0, *generator.normal(1000, 1, 50)], 3)) == []


def test_the_tail_of_a_count_is_not_a_code():
    generator = np.random.default_rng(0)
    for mean in np.linspace(0.3, 4, 200):
        assert missing_codes(generator.poisson(mean, 300).astype(float)) == []


@pytest.mark.parametrize(
    "values",
    [[-99, 1, 2, 3], pd.Categorical(["Refused", "no", "some"], ["no", "some", "Refused"], ordered=True)],
)
def test_a_missing_answer_among_the_levels_warns_until_it_is_listed(values):
    with pytest.warns(DataWarning, match=f"'q' holds {values[0]!r}.*NaN"):
        ranks(values)
    assert ranks(values, list(values))[0] == tuple(values)


@pytest.mark.parametrize(
    "ids",
    [
        LONG_IDS,
        pd.Series(LONG_IDS, dtype="Int64"),
        pd.Series(LONG_IDS, dtype="int64[pyarrow]"),
        pd.Series(LONG_IDS, dtype="Int64").astype("category"),
        pl.Series(LONG_IDS),
        pa.array(LONG_IDS),
        ["b", "c ", ".", " b"],
        [datetime.date(2020, 1, 1), datetime.date(2021, 1, 1), None, datetime.date(2020, 1, 1)],
    ],
)
def test_identifiers_stay_apart(ids):
    np.testing.assert_array_equal(read_groups(ids, "id"), [0, 1, NAN, 0])
    np.testing.assert_array_equal(read_variable(ids, "id", is_factor=True).values, [0, 1, NAN, 0])


def test_identifiers_that_may_have_been_damaged():
    rounded = pd.read_csv(io.StringIO("id,x\n100000000000000001,1\n,2\n100000000000000002,3\n")).id
    with pytest.warns(DataWarning, match="'id' holds floats.*Int64"):
        read_groups(rounded, "id")
    with pytest.warns(DataWarning, match="'id' holds -99"):
        read_groups(np.array([1, 2, 3, -99]), "id")
    with pytest.warns(DataWarning, match="'id' holds 'NA'"):
        np.testing.assert_array_equal(read_groups(["EU", "NA"], "id"), [0, 1])
    with pytest.warns(DataWarning, match="'Ohio', 'OHIO'"):
        np.testing.assert_array_equal(read_groups(["Ohio", "OHIO"], "id"), [0, 1])


@pytest.mark.parametrize(
    ("data", "pattern"),
    [
        (pl.LazyFrame({"x": [1]}), "collect"),
        (SURVEY.iloc[0], "to_dict"),
        ("marginal", "order of the arguments"),
    ],
)
def test_what_is_not_a_table_gets_its_own_remedy(data, pattern):
    with pytest.raises(TypeError, match=pattern):
        Table(data)


@pytest.mark.parametrize("step", [1, -1])
def test_labels_of_another_depth_do_not_match(step):
    index, other = [pd.RangeIndex(4), pd.MultiIndex.from_product([[0, 1], [0, 1]])][::step]
    with pytest.raises(ValueError, match=r"index of 'groups' does not match.*to_numpy"):
        Table(SURVEY.set_axis(index)).raw(pd.Series(range(4), other), "groups")
