"""Results of `probit` and `copula` open whole in every later release.

`format1.pickle` was written by the release that introduced format 1, from `make_results()`. Each
`predictions*.pickle` was written in its format from `make_predictions()`, and each `gaps*.pickle` from
`make_gappy_fits()`. `dots2.pickle` is from `make_dotted_fits()`, and `format4.pickle` from `make_probits()`.
Never write any of them again: a new format gets a new file beside them.
"""

import dataclasses
import pickle
import pickletools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from jax_bvn import copula, datasets, probit
from jax_bvn._fitting import storage

STORED = Path(__file__).with_name("format1.pickle")


def survey():
    frame = datasets.anes96()[:300]
    return frame.assign(
        vote=frame.vote.map({0: "no", 1: "yes"}),
        school=pd.cut(frame.educ, [0, 3, 7]),
        age=frame.age.mask(frame.index == 3),
        n=1 + frame.index % 2,
        shift=frame.income / 100,
    ).set_axis(pd.MultiIndex.from_product([range(150), ["a", "b"]]))


def fit_probit():
    return probit.fit(
        "conservative ~ center(age) + PID + ClinLR",
        "vote ~ conservative + PID + school + bs(age, df=3)",
        survey(),
        freq_weights="n",
        offsets=(None, "shift"),
        cov_type="cluster",
        groups=np.arange(300) // 3,
    )


def make_results():
    """Return one result of each class, and what its attributes held when it was stored."""
    frame, ones = survey()[["age", "income", "selfLR", "PID"]], np.ones((4, 1))
    results = [
        fit_probit(),
        probit.fit_arrays(ones, ones, [0, 0, 1, 1], [0, 1, 0, 1], weights=[20, 10, 10, 20]),
        copula.polychoric(frame.selfLR, frame.PID),
        copula.correlation_matrix(frame, ["selfLR", "PID"]),
        copula.calibrate(datasets.anes96()[["educ", "income", "ClinLR", "age"]], factors=1),
    ]
    return [(result, public_values(result)) for result in results]


def untidy_survey():
    frame = survey().reset_index(drop=True)
    return frame.assign(
        conservative=frame.conservative + 1,
        party=np.take(["left", "Left ", ".", "right"], frame.index % 4),
        tier=pd.Categorical(np.take(list("bcd"), frame.index % 3), list("abcd"), ordered=True),
    ).set_axis(pd.date_range("2020", periods=300))


def make_predictions():
    """Return fits whose formulas later releases read in another way, each with what it predicted."""
    terms = ["I(conservative * income)", "party", "I(tier.cat.codes)", "I(age - age.mean())", "C(age // 50)"]
    results = [
        probit.fit("conservative ~ PID + age", f"vote ~ ClinLR + {term}", untidy_survey())
        for term in [*terms, "I(age.rank())"]
    ]
    return [(result, result.predict().to_numpy()[:9]) for result in results]


def gappy_survey():
    frame = datasets.anes96()[:200].set_axis(range(399, 0, -2))
    return frame.assign(age=frame.age.mask(frame.index % 7 == 0), rich=frame.income > 5)


def make_gappy_fits():
    """Return fits whose expressions read missing values or labels in a way that changed in format 3."""
    terms = [
        "np.where(educ > 3, age > 50, False)",
        "I(age.where(age > 30) > 50)",
        "I(rich.fillna(0) + (PID > 3))",
        "I(income - age.mean())",
        "I(income - income[5])",
    ]
    results = [probit.fit("conservative ~ PID", f"vote ~ {term}", gappy_survey()) for term in terms]
    return [(result, result.predict().to_numpy()[:30]) for result in results]


def dotted_survey():
    frame = datasets.anes96()[::8][["vote", "age", "income", "educ", "PID"]]
    return frame.rename(columns={"income": "hh.inc", "PID": "hh"})


def make_dotted_fits():
    """Return fits whose dot stood for other columns than it does from format 3 on."""
    left = "I(hh.inc > 4 * educ) ~ . - vote"
    results = [probit.fit(left, right, dotted_survey()) for right in ("vote ~ age", "vote ~ hh + educ")]
    return [(result, result.predict().to_numpy()) for result in results]


def make_probits():
    """Return a bivariate and a simulated multivariate fit, each with its attributes and what it predicted."""
    frame = survey().assign(rich=lambda f: (f.income > 10).where(f.educ > 1))
    formulas = [
        "conservative ~ center(age) + C(n)",
        "vote ~ 1",
        "rich ~ bs(age, df=3)",
        "I(ClinLR > 2) ~ income",
        "I(educ > 4) ~ 1",
    ]
    many = probit.fit_multivariate(formulas, frame, freq_weights="n", points=64)
    return [
        (r, public_values(r), r.predict().to_numpy()[:9], r.lr_test().statistic) for r in (fit_probit(), many)
    ]


def public_values(result):
    values = {name: getattr(result, name) for name in dir(result) if not name.startswith("_")}
    return {name: np.asarray(value).tolist() for name, value in values.items() if not callable(value)}


def modules_in_pickle(result):
    texts = {text for _, text, _ in pickletools.genops(pickle.dumps(result)) if isinstance(text, str)}
    return {text for text in texts if text.startswith(("jax", "pandas", "formulaic", "scipy", "pyarrow"))}


@pytest.mark.parametrize(("version", "classes"), [(1, 5), (4, 2)])
def test_stored_results_keep_every_attribute(version, classes):
    stored = pickle.loads(STORED.with_name(f"format{version}.pickle").read_bytes())
    assert len({type(result) for result, *_ in stored}) == classes
    for result, expected, *_ in stored:
        actual = public_values(result)
        for name, value in expected.items():
            if isinstance(value, float) or (isinstance(value, list) and np.asarray(value).dtype == float):
                np.testing.assert_allclose(actual[name], value, rtol=1e-12, err_msg=name)
            else:
                assert actual[name] == value, name


def test_probits_of_format_4_still_predict_and_test():
    frame = survey().assign(rich=lambda f: (f.income > 10).where(f.educ > 1))
    for stored, _, expected, statistic in pickle.loads(STORED.with_name("format4.pickle").read_bytes()):
        for result in stored, pickle.loads(pickle.dumps(stored)):
            fitted = result.predict()[:9]
            for actual in fitted, result.predict(frame.loc[fitted.index]):
                np.testing.assert_allclose(actual, expected, rtol=1e-10, equal_nan=True)
            assert result.lr_test().statistic == pytest.approx(statistic, abs=1e-7)
    assert "GHK with 64 points" in str(result.summary())
    assert modules_in_pickle(result) == {"jax_bvn._fitting.storage", "jax_bvn.probit.MultivariateResult"}


def test_a_stored_probit_still_predicts_and_tests():
    (stored, _), *_ = pickle.loads(STORED.read_bytes())
    fresh = fit_probit()
    for use in (
        lambda result: result.predict(),
        lambda result: result.predict(survey()[:9], "conditional"),
        lambda result: result.marginal_effects(),
        lambda result: result.treatment_effect().to_frame(),
        lambda result: result.lr_test().to_frame(),
    ):
        pd.testing.assert_frame_equal(use(stored), use(fresh), rtol=1e-5)
    assert "vote: success is yes" in str(stored.summary())


@pytest.mark.parametrize("version", [1, 2])
def test_stored_fits_predict_what_they_did(version):
    frame = untidy_survey().dropna()
    for result, expected in pickle.loads(STORED.with_name(f"predictions{version}.pickle").read_bytes()):
        np.testing.assert_allclose(result.predict()[:9], expected, rtol=1e-10)
        if "rank" in repr(result):
            with pytest.raises(ValueError, match="depends on other rows"):
                result.predict(frame)
        else:
            np.testing.assert_allclose(result.predict(frame[:20]).dropna()[:9], expected, rtol=1e-10)


@pytest.mark.parametrize("version", [2, 3])
def test_stored_fits_read_missing_values_and_labels_as_they_did(version):
    for stored, expected in pickle.loads(STORED.with_name(f"gaps{version}.pickle").read_bytes()):
        for result in stored, pickle.loads(pickle.dumps(stored)):
            fitted = result.predict()[:30]
            np.testing.assert_allclose(fitted, expected, rtol=1e-10)
            np.testing.assert_allclose(result.predict(gappy_survey().loc[fitted.index]), expected, rtol=1e-10)


def test_a_stored_dot_stands_for_the_columns_that_it_did():
    for result, expected in pickle.loads(STORED.with_name("dots2.pickle").read_bytes()):
        np.testing.assert_allclose(result.predict(dotted_survey()), expected, rtol=1e-10)


def test_stored_fits_keep_the_factors_that_their_expressions_made():
    """The first release wrote these, with the terms `party.map(...)` and `(age // 50).astype(str)`."""
    frame = datasets.anes96()[:9].assign(party=["left", "centre", "right"] * 3)
    for result, expected in pickle.loads(STORED.with_name("labels1.pickle").read_bytes()):
        np.testing.assert_allclose(result.predict(frame), expected, rtol=1e-10)


DAYS = pd.date_range("2020", periods=600)
INDEXES = {
    "panel": pd.MultiIndex.from_product([list("ab"), DAYS[:300]], names=["unit", "day"]),
    "period": DAYS.to_period("M").rename("month"),
    "zoned": DAYS.tz_localize("Europe/Ljubljana"),
    "offset": DAYS.tz_localize("+05:30"),
    "interval": pd.interval_range(0, 600),
    "bins": pd.Index(pd.cut(np.arange(600), 3)),
    "text": pd.Index(DAYS.astype(str)),
    "mixed": pd.Index([DAYS[0], ("a", DAYS[1].to_period("D")), *range(598)]),
}


@pytest.mark.parametrize("index", INDEXES.values(), ids=INDEXES)
def test_a_pickle_holds_only_plain_data(index, data):
    result = probit.fit("a ~ center(x) + g", "b ~ w", data.set_axis(index))
    result.predict()
    restored = pickle.loads(pickle.dumps(result)).predict().index
    assert (list(restored), restored.dtype, restored.names) == (list(index), index.dtype, index.names)
    assert modules_in_pickle(result) == {"jax_bvn._fitting.storage", "jax_bvn.probit.Result"}


def test_a_later_format_asks_for_an_upgrade(clean, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(storage, "FORMAT", storage.FORMAT + 1)
        future = pickle.dumps(clean)
    with pytest.raises(ValueError, match="Upgrade jax_bvn"):
        pickle.loads(future)


def test_a_result_cannot_be_changed(clean):
    params = clean.params
    params.iloc[0] = 99
    assert clean.params.iloc[0] != 99
    with pytest.raises(dataclasses.FrozenInstanceError):
        clean.llf = 0
