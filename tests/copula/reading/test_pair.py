import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from jax_bvn import copula, datasets
from tests.copula.answers import COUNTS, RHO, ROWS, WORDED, WORDS, rows_of

ANES = datasets.anes96()
A, B = ROWS.q1, ROWS.q2
TABLE, WITH_MARGINS = pd.crosstab(A, B), pd.crosstab(A, B, margins=True)
INCOMPLETE = pd.concat(
    [ROWS, pd.DataFrame({"q1": [1] * 30 + [None], "q2": [None] * 30 + [3]})], ignore_index=True
)
INCOMPLETE = INCOMPLETE.astype(float)

CLEAN = {
    "rows": ROWS,
    "rows with missing values": INCOMPLETE,
    "nullable rows": INCOMPLETE.astype("Int64"),
    "polars rows": pl.DataFrame(ROWS.to_dict("list")),
    "Arrow rows": pa.table(ROWS.to_dict("list")),
    "dict of rows": ROWS.to_dict("list"),
    "margins": WITH_MARGINS,
    "one margin": WITH_MARGINS[:-1],
    "margin first": WITH_MARGINS.iloc[[3, 0, 1, 2]],
    "named margins": pd.crosstab(A, B, margins=True, margins_name="Gesamt"),
    "from CSV": pd.read_csv(io.StringIO(WITH_MARGINS.to_csv()), index_col=0),
    "pivot": ROWS.assign(n=1).pivot_table(["n"], "q1", "q2", "sum", margins=True),
    "missing as a label": pd.crosstab(INCOMPLETE.q1, INCOMPLETE.q2, dropna=False),
    "missing and margins": pd.crosstab(INCOMPLETE.q1, INCOMPLETE.q2, dropna=False, margins=True),
    "numbers sorted as text": pd.crosstab((5 * A).astype(str), B),
    "ordered categories": pd.crosstab(pd.Categorical(WORDED.q1, WORDS, ordered=True), B, margins=True),
    "words put in order": pd.crosstab(WORDED.q1, WORDED.q2).loc[WORDS, WORDS],
    "numbered words": pd.DataFrame(COUNTS, ["1. no", "2. unsure", "3. yes"], ["18-29", "30-44", "45+"]),
    "words beside numbers": pd.DataFrame(COUNTS, [0, 1, "2+"], ["none", "1", "2"]),
    "All as a level": pd.DataFrame(COUNTS, [1, 2, "All"], ["None", "Some", "All"]),
    "dates and intervals": pd.DataFrame(COUNTS, pd.date_range("2020", periods=3), pd.interval_range(8, 11)),
    "repeated labels": pd.DataFrame(COUNTS, [0, 0, 1]),
}


@pytest.mark.parametrize("name", CLEAN)
def test_rows_and_tables_give_the_clean_result(name):
    result = copula.polychoric(CLEAN[name])
    assert (round(result.rho, 4), result.nobs) == (RHO, 80)


@pytest.mark.parametrize(
    ("data", "pattern"),
    [
        (ROWS.to_numpy(), "raw data"),
        ([A, B], "raw data"),
        (ROWS[::6].set_axis(["no", "yes"], axis=1), "raw data"),
        (ROWS.set_axis([1, 2], axis=1).rename_axis(index="person", columns="item"), "raw data"),
        (ANES[["income", "age"]][:15], "raw data"),
        (WITH_MARGINS.to_numpy(), "total of the others"),
        (WITH_MARGINS.loc[[1, 2, "All"], [1, 2, 3]], "total of the others"),
        (TABLE.reset_index(), "'q1' looks like the labels"),
        (ROWS.value_counts().reset_index(), "freq_weights"),
        (pd.crosstab(A, B, normalize=True), "sum to 1,"),
        (pd.crosstab(A, B, normalize="index"), "each row holds shares"),
        (100 * pd.crosstab(A, B, normalize="columns").round(3), "each column holds shares"),
        (ANES[["age", "vote", "PID"]].cov(), "covariance"),
        (TABLE[::-1].set_axis([5, 6, 7], axis=1), r"not as the numbers rise.*\[3, 2, 1\]"),
        (pd.crosstab(WORDED.q1, WORDED.q2).loc[WORDS, WORDS[::-1]], "unlike 'q1'"),
    ],
)
def test_a_doubtful_table_is_kept_with_a_warning_that_the_keyword_silences(data, pattern):
    with pytest.warns(copula.DataWarning, match=pattern):
        result = copula.polychoric(data)
    assert result.rho == copula.polychoric(table=data).rho == copula.polychoric(table=np.array(data)).rho


@pytest.mark.parametrize("table", [np.outer([20, 30, 50], [1, 2, 3]), pd.crosstab(ANES.age, ANES.vote)])
def test_unusual_tables_raise_no_doubt(table):
    rows = rows_of(np.asarray(table))
    assert copula.polychoric(table).rho == copula.polychoric(rows.q1, rows.q2).rho


@settings(max_examples=15)
@given(
    arrays(int, st.tuples(st.integers(2, 4), st.integers(2, 4)), elements=st.integers(1, 30)), st.randoms()
)
def test_a_crosstab_with_declared_levels_equals_its_rows_in_any_order(counts, random):
    rows = rows_of(counts)
    levels = {name: [f"w{-code % 5}" for code in sorted(set(rows[name]))] for name in rows}
    table = pd.crosstab(*(rows[name].map(lambda code: f"w{-code % 5}") for name in rows), margins=True)
    table = table.iloc[random.sample(range(len(table)), len(table))]
    assert copula.polychoric(table=table, levels=levels).rho == copula.polychoric(rows.q1, rows.q2).rho


def test_words_sorted_by_the_alphabet_warn_until_their_levels_are_given():
    table = pd.crosstab(WORDED.q1, B)
    with pytest.warns(copula.DataWarning, match=r"levels=\{'q1': \['high', 'low', 'medium'\]"):
        assert copula.polychoric(table).levels == (("high", "low", "medium"), (1, 2, 3))
    for result in (
        copula.polychoric(table, levels={"q1": WORDS}),
        copula.polychoric(WORDED.q1.tolist(), B, levels={"a": WORDS}),
        copula.polychoric(WORDED, levels=WORDS),
        copula.polychoric(COUNTS, levels=WORDS),
    ):
        assert (round(result.rho, 4), result.levels[0]) == (RHO, tuple(WORDS))


def test_two_words_have_one_order_as_columns_and_as_a_table():
    expected = copula.polychoric(A > 1, B).rho
    padded, agrees = (
        (A > 1).map({True: yes, False: no}) for yes, no in ((" Yes", "No"), ("Agree", "Disagree"))
    )
    for arguments in (padded, B), (pd.crosstab(padded, B),):
        assert copula.polychoric(*arguments).rho == expected
    for arguments in (agrees, B), (pd.crosstab(agrees, B),):
        with pytest.warns(copula.DataWarning, match="alphabet"):
            assert "q1: Agree < Disagree" in str(copula.polychoric(*arguments))
        assert copula.polychoric(*arguments, levels={"q1": ["Disagree", "Agree"]}).rho == expected


def test_a_code_for_missing_answers_is_named_wherever_it_stands():
    coded, age = B.mask(B.index % 9 == 0, -99), ANES.age.mask(ANES.index < 20, -99)
    for columns in (A, coded), (pd.crosstab(A, coded),):
        with pytest.warns(copula.DataWarning, match="holds -99"):
            copula.polychoric(*columns)
    # Moved by a half, the same numbers are no code, and have the same correlations and ranks.
    for estimate in (
        lambda x, **options: copula.polyserial(x, ANES.PID, **options).rho,
        lambda x, **options: (
            copula.correlation_matrix({"age": x, "income": ANES.income}, margins="normal", **options).corr
        ),
        copula.pseudo_observations,
    ):
        with pytest.warns(copula.DataWarning, match="holds -99.*levels={'age': 'continuous'}"):
            estimate(age)
        np.testing.assert_allclose(estimate(age, levels={"age": "continuous"}), estimate(age + 0.5))


@pytest.mark.parametrize(("x", "ordinal"), [("PID", "age"), ("vote", "PID")])
def test_swapped_arguments_warn_until_the_levels_are_given(x, ordinal):
    with pytest.warns(copula.DataWarning, match=f"'{ordinal}' has .* swapped"):
        result = copula.polyserial(ANES[x], ANES[ordinal])
    assert copula.polyserial(ANES[x], ANES[ordinal], levels=sorted(set(ANES[ordinal]))).rho == result.rho


@pytest.mark.parametrize(
    ("arguments", "options", "pattern"),
    [
        ((ROWS.assign(q3=A),), {}, "correlation_matrix"),
        ((ROWS.corr(),), {}, "is a correlation matrix"),
        ((ROWS.value_counts(),), {}, "unstack"),
        ((pd.crosstab(WORDED.q1, B).reset_index(),), {}, "set_index"),
        ((pd.crosstab([A, B], B),), {}, "one variable on each"),
        ((pd.crosstab(np.arange(300) // 2, np.arange(300) % 2),), {}, "at most 100 by 100"),
        ((TABLE,), {"freq_weights": [1, 2, 3]}, "has its own"),
        ((A, "q2"), {}, "'b' has 1. They must pair up"),
        ((A, B), {"table": TABLE}, "either two columns"),
        ((A, B), {"levels": {"q3": [1, 2, 3]}}, "levels names 'q3'"),
        ((A, B), {"correction": True}, "such as 0.5"),
        ((A, B), {"correction": None}, "such as 0.5"),
    ],
)
def test_what_is_no_pair_is_refused_with_a_remedy(arguments, options, pattern):
    with pytest.raises((TypeError, ValueError), match=pattern):
        copula.polychoric(*arguments, **options)
