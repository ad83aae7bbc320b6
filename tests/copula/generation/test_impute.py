"""Each kernel compiles once for four columns, so the tests keep to that number."""

import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from jax_bvn import copula, datasets
from tests.copula.generation.frames import INCOMPLETE, SURVEY, fitted, latent, with_missing

slow = pytest.mark.slow


def assert_completes(filled, frame):
    assert filled.notna().all(axis=None)
    pd.testing.assert_frame_equal(filled.mask(frame.isna().to_numpy()), frame)


def test_a_frame_with_no_missing_values_is_copied():
    frame = SURVEY.assign(day=pd.Timestamp("2020"), note=None).rename_axis(index="id", columns="item")
    copy = fitted().impute(frame)
    pd.testing.assert_frame_equal(copy, frame)
    copy.iloc[0, 0] = -1
    assert frame.iloc[0, 0] > 0


@pytest.mark.parametrize("draws", [0, True, 1.5])
def test_draws_must_be_a_count(draws):
    with pytest.raises(ValueError, match="draws must be"):
        fitted().impute(INCOMPLETE, draws=draws)


@slow
@pytest.mark.filterwarnings("ignore:The data are too small")
@settings(max_examples=10)
@given(st.integers(0, 1000), st.floats(0, 0.8), st.integers(60, 300))
def test_only_the_missing_values_change(seed, proportion, size):
    frame = with_missing(SURVEY[:size], proportion, seed)
    before = frame.copy()
    for filled in fitted().impute(frame), *fitted().impute(frame, draws=2, seed=seed):
        assert_completes(filled, before)
    pd.testing.assert_frame_equal(frame, before)


@slow
def test_continuous_medians_are_those_of_the_regression_of_normal_scores():
    frame = with_missing(pd.DataFrame(np.exp(latent(200, 4))))
    result = copula.calibrate(frame, margins="ranks")
    corr, scores = result.corr.to_numpy(), stats.norm.ppf(frame.rank() / (frame.count() + 1))
    for row, absent in zip(scores, np.isnan(scores), strict=True):
        row[absent] = corr[absent][:, ~absent] @ np.linalg.solve(corr[~absent][:, ~absent], row[~absent])
    expected = {
        j: np.nanquantile(frame[j], stats.norm.cdf(scores[:, j]), method="inverted_cdf") for j in frame
    }
    pd.testing.assert_frame_equal(result.impute(frame), frame.fillna(pd.DataFrame(expected)))


@slow
@pytest.mark.parametrize("seen", [{"grade": "high", "owns": True}, {"visits": 0, "grade": "low"}, {}])
def test_medians_and_draws_follow_the_simulated_rows_that_match(seen):
    rows = fitted().simulate(INCOMPLETE, 100_000, seed=0)
    matches = rows.pay[(rows[list(seen)] == pd.Series(seen)).all(axis=1)]
    # These rows weigh nothing, so they leave the margins as they are.
    asked = pd.DataFrame(seen, range(2000), INCOMPLETE.columns).astype(INCOMPLETE.dtypes)
    frame = pd.concat([INCOMPLETE.assign(n=1), asked.assign(n=0)])
    median = fitted().impute(frame, freq_weights="n").pay.iloc[-1]
    (drawn,) = fitted().impute(frame, draws=1, seed=0, freq_weights="n")
    assert (matches < median).mean() - 0.02 < 0.5 < (matches <= median).mean() + 0.02
    assert stats.ks_2samp(drawn.pay.iloc[-2000:], matches, method="asymp").pvalue > 0.01


@slow
def test_draws_differ_and_follow_the_seed_whatever_the_x64_flag(capsys):
    first, second = fitted().impute(INCOMPLETE, draws=2, seed=3, progress=True)
    assert "100%" in capsys.readouterr().err
    assert not first.equals(second)
    with jax.enable_x64():
        assert first.equals(fitted().impute(INCOMPLETE, draws=1, seed=3)[0])


@slow
def test_another_number_of_rows_compiles_nothing(caplog):
    fitted().impute(INCOMPLETE[:100])
    with jax.log_compiles():
        fitted().impute(INCOMPLETE)
    assert not caplog.records


@slow
@pytest.mark.parametrize(
    "convert", [pl.from_pandas, lambda frame: pa.Table.from_pandas(frame, preserve_index=False)]
)
def test_other_tables_keep_their_schema(convert):
    assert fitted().impute(convert(INCOMPLETE)).equals(convert(fitted().impute(INCOMPLETE)))


@slow
def test_text_and_masks_are_missing_values_too():
    z = latent(40, 4)
    frame = {
        "a": [*z[:-1, 0], "."],
        "b": ["NA", *np.where(z[1:, 1] > 0, "yes", "no")],
        "c": z[:, 2],
        "d": z[:, 3],
    }
    filled = copula.calibrate(frame).impute(frame)
    assert (filled["a"][-1] in z[:-1, 0], filled["b"][0] in ("yes", "no")) == (True, True)
    masked = np.ma.masked_array(z, np.eye(40, 4))
    np.testing.assert_array_equal(
        *(copula.calibrate(z).impute(data) for data in (masked, masked.filled(np.nan)))
    )


@slow
def test_a_singular_fit_of_the_survey_beats_the_column_median():
    survey = datasets.anes96()[["vote", "PID", "selfLR", "conservative"]]
    frame = with_missing(survey)
    with pytest.warns(copula.BoundaryWarning):
        result = copula.calibrate(frame, True)
    errors = [abs(filled - survey).sum() for filled in (result.impute(frame), frame.fillna(frame.median()))]
    assert (errors[0] < 0.7 * errors[1]).all()
    # The fit holds this row to be impossible.
    frame.iloc[0] = [np.nan, np.nan, 1, 1]
    assert_completes(result.impute(frame, draws=1, seed=0)[0], frame)
