import ast
import re
from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from jax_bvn import copula, datasets
from tests.copula.answers import RHO, ROWS, WORDED, WORDS

SURVEY = datasets.anes96()[["age", "vote", "PID"]]
MASK = [False, True, True]


@pytest.mark.parametrize(
    "ordinal",
    [
        MASK,
        np.array(MASK),
        pl.Series(MASK),
        (SURVEY.nunique() < 9)[::-1],
        dict(zip(SURVEY, MASK, strict=True)),
        {"PID", "vote"},
        pd.Series(["vote", "PID"]),
        pa.array(["vote", "PID"]),
        SURVEY[["vote", "PID"]],
        [1, 2],
        range(1, 3),
    ],
    ids=lambda ordinal: type(ordinal).__name__,
)
def test_every_way_to_choose_columns(ordinal):
    assert list(copula.correlation_matrix(SURVEY, ordinal).levels) == ["vote", "PID"]


@pytest.mark.parametrize(
    ("ordinal", "expected"),
    [(MASK, [1, 2]), (pd.Series(MASK), [1, 2]), (pd.Series([1, 2]), [1, 2]), (True, [0, 1, 2]), (False, [])],
)
def test_flags_are_not_the_numbers_of_an_arrays_columns(ordinal, expected):
    assert list(copula.correlation_matrix(SURVEY.to_numpy(), ordinal).levels) == expected


def test_integers_are_names_before_they_are_positions():
    assert list(copula.correlation_matrix(SURVEY.set_axis([2, 1, 0], axis=1), [0]).levels[0]) == list(
        range(7)
    )


@pytest.mark.parametrize(
    ("ordinal", "pattern"),
    [
        ([0, 1, 1], "mask of True and False"),
        ([2, 3], "positions from 0"),
        (SURVEY.vote == 1, "each of the 3 columns, but has 944"),
        (slice(1, 3), "Pass their names"),
        (2, r"pass \[2\]"),
    ],
)
def test_an_unclear_choice_is_refused(ordinal, pattern):
    with pytest.raises((TypeError, ValueError), match=pattern):
        copula.correlation_matrix(SURVEY, ordinal)


def test_values_beside_the_names_are_not_ignored_in_silence():
    with pytest.warns(copula.DataWarning, match="option levels"):
        assert list(copula.correlation_matrix(SURVEY, {"PID": [6, 5, 4, 3, 2, 1, 0]}).levels) == ["PID"]


@pytest.mark.parametrize("levels", [WORDS, {"q1": WORDS, "q2": WORDS}])
@pytest.mark.parametrize("container", [pd.DataFrame, pl.DataFrame, pa.table])
def test_levels_order_the_words_of_any_frame(container, levels):
    frame = container(WORDED.assign(x=np.cos(np.arange(80))).to_dict("list"))
    result = copula.correlation_matrix(frame, levels=levels)
    assert (round(result.corr.q1.q2, 4), result.levels) == (RHO, dict.fromkeys(WORDED, tuple(WORDS)))
    ranks = copula.pseudo_observations(frame, levels=levels)
    assert type(ranks) is type(frame)
    np.testing.assert_allclose(ranks["q1"], ROWS.q1.rank() / 81)


def test_a_mask_hides_values():
    expected = copula.correlation_matrix(SURVEY.mask(SURVEY == 3)).corr
    np.testing.assert_array_equal(copula.correlation_matrix(np.ma.masked_equal(SURVEY, 3)).corr, expected)


@pytest.mark.parametrize("estimate", [copula.correlation_matrix, copula.calibrate])
@pytest.mark.parametrize("matrix", [SURVEY.corr(), SURVEY.cov().to_numpy()])
def test_a_matrix_of_moments_is_no_data(estimate, matrix):
    with pytest.raises(ValueError, match=r"symmetric matrix.*nearest_correlation"):
        estimate(matrix)


@pytest.mark.filterwarnings("ignore::jax_bvn.copula.NotPositiveDefiniteWarning")
def test_a_crosstab_and_a_list_of_variables_are_doubted():
    with pytest.warns(copula.DataWarning, match="crosstab"):
        copula.correlation_matrix(pd.crosstab(ROWS.q1, ROWS.q2))
    with pytest.warns(copula.DataWarning, match="2 observations of 80 variables.*transpose"):
        copula.pseudo_observations([ROWS.q1, ROWS.q2])


def test_data_past_a_limit_are_refused():
    with pytest.raises(ValueError, match="5,001 columns, and the limit is 5,000"):
        copula.correlation_matrix(np.zeros((20, 5001)))
    with pytest.raises(ValueError, match="10,100 levels in all"):
        copula.calibrate(np.indices((100, 101))[0], True)


SEXES = pd.DataFrame(
    {"self": np.where(ROWS.q1 > 1, "male", "female"), "side": np.where(ROWS.q2 > 1, "R", "L")}
)


@pytest.mark.parametrize(
    "call",
    [
        partial(copula.correlation_matrix, SEXES),
        partial(copula.correlation_matrix, SEXES.to_numpy()),
        partial(copula.pseudo_observations, SEXES),
        partial(copula.polychoric, SEXES.self, SEXES.side),
        partial(copula.polychoric, pd.crosstab(WORDED.q1, WORDED.q2)),
    ],
)
def test_one_warning_gives_the_option_that_settles_every_order(call):
    with pytest.warns(copula.DataWarning, match="alphabetical") as caught:
        call()
    (warning,) = caught
    levels = ast.literal_eval(re.search(r"levels=(\{.*\})", str(warning.message))[1])
    assert len(levels) == 2
    call(levels=levels)


def test_a_column_that_is_declared_continuous_is_not_ordinal():
    assert list(copula.correlation_matrix(SURVEY, True, levels={"age": "continuous"}).levels) == [
        "vote",
        "PID",
    ]
