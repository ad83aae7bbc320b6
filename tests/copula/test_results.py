"""How results read, and that they open whole in every later release.

`format2.pickle` and `format3.pickle` were written from `make_results()`, as it then was, by the release that
introduced each format. `format3_t.pickle` is from `make_t_results()`, and `format4.pickle` from all three
functions. Never write one again: a new format gets a new file beside them.
"""

import pickle
import pickletools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from jax_bvn import copula, datasets
from jax_bvn._fitting.storage import restore
from tests.copula.answers import ROWS, WORDED, WORDS
from tests.copula.student import t_rows

ANES = datasets.anes96()
SURVEY = ANES[["age", "vote", "PID", "educ"]]
RETURNS = pd.DataFrame(t_rows(500, 0.6, 4), columns=["x", "y"]).assign(year=2020)
NAMES = {
    "dates": pd.date_range("2020", periods=4, tz="Europe/Paris"),
    "periods": pd.period_range("2020", periods=4, freq="Q"),
    "intervals": pd.interval_range(0, 4),
    "panel": pd.MultiIndex.from_product([["a", "b"], pd.date_range("2020", periods=2)]),
}


def make_results():
    """Return one result of each class, and what it showed when it was stored."""
    results = [
        copula.polychoric(WORDED.q1, WORDED.q2, levels=WORDS, sample_weights=ROWS.q1),
        copula.correlation_matrix(SURVEY.set_axis(NAMES["periods"], axis=1), [1, 2], sample_weights=ANES.age),
        copula.calibrate(ANES[["educ", "income", "ClinLR", "age"]], ["educ"], factors=1),
        copula.calibrate(targets=[[1 / 2, 1 / 3], [1 / 3, 1 / 2]]),
        copula.calibrate_arrays(SURVEY[["age", "vote"]], (0, 2)),
    ]
    return [(result, shown_by(result)) for result in results]


def make_t_results():
    results = [
        copula.fit(*t_rows(500, 0.6, 4).T, family="t", margins="known"),
        copula.calibrate(targets=[[0.1, 0.03], [0.03, 0.2]], df=4.5),
    ]
    return [(result, shown_by(result)) for result in results]


def make_format_4_results():
    """Return a t copula of data, with a constant column and a declared one."""
    result = copula.calibrate(RETURNS, df="fit", levels={"x": "continuous"})
    return [(result, shown_by(result))]


def shown_by(result):
    values = {name: getattr(result, name) for name in dir(result) if not name.startswith("_")}
    values = {name: value for name, value in values.items() if not callable(value)}
    values = {
        name: [(str(k), v) for k, v in value.items()] if isinstance(value, dict) else value
        for name, value in values.items()
    }
    return {name: as_lists(value) for name, value in values.items()}


def as_lists(value):
    if isinstance(value, tuple):
        return tuple(map(as_lists, value))
    return np.asarray(value).tolist() if hasattr(value, "shape") else value


def test_an_interval_is_fishers_for_a_pearson_correlation():
    result = copula.correlation_matrix(SURVEY)
    expected = np.tanh(np.arctanh(ANES.vote.corr(ANES.PID)) + np.array([-1, 1]) * 1.6448536 / np.sqrt(944))
    np.testing.assert_allclose([limit.vote.PID for limit in result.conf_int(0.1)], expected)
    assert result.conf_int()[0].age.age == 1
    row = result.to_frame(0.1).set_index(["first", "second"]).loc[("vote", "PID")]
    np.testing.assert_allclose([row.lower, row.upper], expected)


def test_a_pair_shows_its_levels_and_interval_as_text_and_html():
    result = copula.polychoric(WORDED.q1, WORDED.q2, levels=WORDS)
    lower, upper = result.conf_int()
    assert np.arctanh(upper) - np.arctanh(lower) == pytest.approx(
        2 * 1.959964 * result.se / (1 - result.rho**2)
    )
    assert "q1, q2: low < medium < high" in repr(result)
    assert "low &lt; medium &lt; high" in result._repr_html_()
    for text in repr(result), result._repr_html_():
        assert all(part in text for part in ("Polychoric", "0.6822", f"{lower:.4f}", f"{upper:.4f}"))


def test_a_matrix_shows_the_kind_of_each_pair():
    result = copula.correlation_matrix(SURVEY, ["PID", "educ"])
    assert result.kinds.loc[["vote", "educ"], ["age", "PID"]].to_numpy().tolist() == [
        ["Pearson", "polyserial"],
        ["polyserial", "polychoric"],
    ]
    lines = [" ".join(line.split()) for line in str(result).splitlines()]
    assert "Variables age, vote: continuous" in lines
    assert any(line.startswith(f"age, vote Pearson {ANES.age.corr(ANES.vote):.4f}") for line in lines)


def test_a_large_matrix_prints_in_part_and_tabulates_whole():
    result = copula.correlation_matrix(np.random.default_rng(0).normal(size=(99, 30)))
    assert "first 45 of 435 pairs" in str(result)
    assert len(result.to_frame()) == 435


def test_a_failure_reads_as_one():
    with pytest.warns(copula.BoundaryWarning):
        result = copula.polychoric([[5, 0], [2, 7]])
    assert np.isnan(result.conf_int()).all()
    assert all(part in str(result) for part in ("NO", "Do not rely"))


def test_a_fit_to_targets_has_no_errors_to_show():
    result = copula.calibrate(targets=[[1 / 2, 1 / 3], [1 / 3, 1 / 2]])
    assert ("0.5000" in str(result), "std err" in str(result), result.kinds) == (True, False, None)
    with pytest.raises(ValueError, match="no standard errors"):
        result.conf_int()


@pytest.mark.parametrize("name", NAMES)
def test_labels_pickle_as_plain_data(name):
    result = copula.correlation_matrix(SURVEY.set_axis(NAMES[name], axis=1), [False, True, True, False])
    stored = pickle.dumps(result)
    assert not any("pandas" in text for _, text, _ in pickletools.genops(stored) if isinstance(text, str))
    pd.testing.assert_frame_equal(pickle.loads(stored).corr, result.corr)
    assert list(pickle.loads(stored).thresholds) == list(NAMES[name][1:3])


@pytest.mark.parametrize("version", [2, 3])
def test_a_stored_format_opens_whole(version):
    stored = pickle.loads(Path(__file__).with_name(f"format{version}.pickle").read_bytes())
    assert (stored[2][0].thresholds is None) == (version == 2)
    for result, expected in stored:
        assert expected.items() <= shown_by(result).items()
    assert all(part in str(stored[0][0]) for part in ("low < medium < high", "sandwich"))
    assert stored[0][0].df is stored[0][0].df_se is stored[2][0].df is None


def test_format_4_opens_whole():
    stored = pickle.loads(Path(__file__).with_name("format4.pickle").read_bytes())
    for result, expected in stored:
        actual = shown_by(result)
        np.testing.assert_equal({name: actual[name] for name in expected}, expected)
    t_copula, _ = stored[-1]
    assert all(part in str(t_copula) for part in ("Std err of df", "That of the Gaussian", "'year', with"))
    assert (t_copula.simulate(RETURNS, 5, seed=0).year == 2020).all()


@pytest.mark.slow
@pytest.mark.parametrize("version", [2, 3])
def test_an_older_calibration_gains_the_fields_of_format_4(version):
    result, _ = pickle.loads(Path(__file__).with_name(f"format{version}.pickle").read_bytes())[2]
    assert result.df_se is result.llf is None
    new = ANES[:1].assign(age=np.nan)
    assert result.impute(new, reference=ANES[:40]).age.isin(ANES.age).all()


def test_stored_t_copulas_open_whole():
    stored = pickle.loads(Path(__file__).with_name("format3_t.pickle").read_bytes())
    for result, expected in stored:
        again = pickle.loads(pickle.dumps(result))
        assert expected.items() <= shown_by(again).items()
        assert f"{expected['df']:.1f}" in str(again)
        assert "nan" not in str(again)


def test_format_1_prints_what_it_knows():
    stored = pickle.loads((Path(__file__).parents[1] / "probit" / "format1.pickle").read_bytes())
    pair, matrix, calibrated = (result for result, _ in stored[2:])
    assert (pair.kind, matrix.kinds.age.PID, calibrated.kinds) == ("polychoric", "polyserial", None)
    assert pair.df is calibrated.df is None
    assert "selfLR, PID: ordinal" in str(matrix)
    assert f"{pair.rho:.4f}" in str(pair)
    assert f"{calibrated.corr.educ.income:.4f}" in str(pickle.loads(pickle.dumps(calibrated)))


def test_format_1_opens_with_pandas_objects_for_names():
    names = tuple(NAMES["periods"][:2])
    state = {"converged": True, "positive_definite": True, "_names": names, "_thresholds": {names[1]: (0.5,)}}
    result = restore(
        "jax_bvn.copula.MatrixResult", 1, state | dict.fromkeys(["_corr", "_se", "_nobs"], np.eye(2))
    )
    assert (tuple(result.corr), result.thresholds) == (names, {names[1]: (0.5,)})
