import tracemalloc
from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from jax_bvn import copula, datasets
from jax_bvn.copula._pairwise import blocks, polyserial
from tests.support import shared_case

ORDINAL = ["PID", "vote", "selfLR"]


@pytest.fixture
def survey():
    frame = datasets.anes96()[["age", "income", *ORDINAL]]
    holes = {"age": (7, 0), "income": (5, 1), "PID": (4, 2), "selfLR": (9, 3)}
    return frame.assign(**{name: frame[name].mask(frame.index % n == r) for name, (n, r) in holes.items()})


def test_pairwise_missing_values_match_lavaan(survey):
    """The figures are from lavCor(missing="pairwise", zero.add=c(0, 0)) in lavaan 0.6.14."""
    result = copula.correlation_matrix(survey, ordinal=ORDINAL)
    assert result.converged
    assert result.positive_definite
    corr, se = result.corr, result.se
    pairs = [("PID", "vote"), ("selfLR", "PID"), ("vote", "selfLR")]
    np.testing.assert_allclose(
        [corr.loc[p] for p in pairs], [0.9078714012, 0.6415632330, 0.7147068775], atol=1e-9
    )
    np.testing.assert_allclose(
        [se.loc[p] for p in pairs], [0.0107354913, 0.0214152157, 0.0198498343], atol=1e-9
    )
    assert corr.age.income == pytest.approx(-0.0979910350, abs=1e-9)
    # lavaan standardises a continuous variable by n, and polyserial by n - 1.
    np.testing.assert_allclose(corr.income[ORDINAL], [0.2056082222, 0.2250350122, -0.0064127607], rtol=1e-3)
    present = survey.notna().astype(int)
    pd.testing.assert_frame_equal(result.nobs, present.T @ present)
    assert list(result.thresholds) == ORDINAL


@pytest.mark.parametrize("name", ["polychoric_matrix_bfi", "tetrachoric_matrix_lsat6"])
def test_reference_matrices(name):
    case, data = shared_case(name)
    result = copula.correlation_matrix(data[case["variables"]], ordinal=case["variables"])
    np.testing.assert_allclose(result.corr, case["corr"], atol=1e-7)
    np.testing.assert_array_equal(result.nobs, case["n_pairwise"])


def test_complete_data_give_the_estimates_of_single_pairs():
    frame = datasets.anes96()[["PID", "age", "vote", "income"]]
    corr = copula.correlation_matrix(frame, ["PID", "vote"]).corr
    expected = (
        copula.polychoric(frame.PID, frame.vote).rho,
        copula.polyserial(frame.age, frame.PID).rho,
        frame.age.corr(frame.income),
    )
    np.testing.assert_allclose([corr.PID.vote, corr.age.PID, corr.age.income], expected, rtol=1e-10)


def test_every_container_gives_the_same_matrix(survey):
    expected = copula.correlation_matrix(survey, ORDINAL).corr
    typed = survey.convert_dtypes().assign(
        vote=survey.vote.map({0: "no", 1: "yes"}),
        PID=pd.Categorical(survey.PID, ordered=True),
        age=survey.age * 1e9,
    )
    for frame, ordinal in (
        (typed, "selfLR"),
        (pl.DataFrame(survey.to_dict("list")), ORDINAL),
        (survey.to_numpy(), [2, 3, 4]),
    ):
        np.testing.assert_allclose(copula.correlation_matrix(frame, ordinal).corr, expected, rtol=1e-10)


@pytest.mark.parametrize("side", [1, 8])
@pytest.mark.parametrize("weights", [None, np.arange(944) % 5])
def test_the_size_of_a_block_changes_nothing(side, weights, survey, monkeypatch, capsys):
    generator = np.random.default_rng(0)
    latent = generator.normal(size=(944, 1)) + generator.normal(size=(944, 5))
    latent[:, 2:] = np.digitize(latent[:, 2:], [-2, -1, 0, 1, 2])
    frame = survey * 0 + latent  # With the missing values of the survey.

    def estimates(**options):
        return [
            estimate(frame, ORDINAL, sample_weights=weights, **options).to_frame()
            for estimate in (copula.correlation_matrix, partial(copula.calibrate, factors=1))
        ]

    expected = estimates()
    monkeypatch.setattr(blocks, "SIDE", side)
    monkeypatch.setattr(polyserial, "_BATCH_ROWS", 250 * side)
    for in_blocks, whole in zip(estimates(progress=True), expected, strict=True):
        pd.testing.assert_frame_equal(in_blocks, whole, rtol=1e-7)
    assert "correlation_matrix: 100%" in capsys.readouterr().err


@pytest.mark.sweep
@pytest.mark.filterwarnings("ignore::jax_bvn.copula.NotPositiveDefiniteWarning")
def test_two_thousand_ordinal_columns_take_little_memory():
    generator = np.random.default_rng(0)
    latent = 0.6 * generator.normal(size=(500, 1)) + 0.8 * generator.normal(size=(500, 2000))
    answers = np.digitize(latent, [-1, -0.3, 0.3, 1])
    tracemalloc.start()
    result = copula.correlation_matrix(answers, True)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 2**29
    last = copula.polychoric(answers[:, 7], answers[:, -1])
    np.testing.assert_allclose([result.corr[7, -1], result.se[7, -1]], [last.rho, last.se], rtol=1e-9)


def test_a_matrix_that_is_not_positive_definite_says_so_and_can_be_repaired():
    """Each pair is seen in rows of its own, and the three correlations contradict each other."""
    x, y = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.9], [0.9, 1]], 200).T
    missing = np.full(200, np.nan)
    frame = {"a": np.r_[x, x, missing], "b": np.r_[y, missing, x], "c": np.r_[missing, y, -y]}
    with pytest.warns(copula.NotPositiveDefiniteWarning, match="nearest_correlation"):
        result = copula.correlation_matrix(frame)
    assert not result.positive_definite
    # By symmetry, the nearest valid matrix has all three at the limit of one half.
    assert copula.nearest_correlation(result.corr).loc["b", "c"] == pytest.approx(-0.5, abs=0.01)
    calibrated = copula.calibrate(frame)
    assert calibrated.converged
    assert 0 < np.linalg.eigvalsh(calibrated.corr)[0] < 1e-6


@given(arrays(float, (5, 5), elements=st.floats(-1, 1)))
def test_the_repair_is_valid_and_nearest(entries):
    target = np.triu(entries, 1) + np.triu(entries, 1).T + np.eye(5)
    repaired = copula.nearest_correlation(target)
    assert (np.diagonal(repaired) == 1).all()
    assert (repaired == repaired.T).all()
    assert np.linalg.eigvalsh(repaired)[0] > 0.99e-8
    # A projection on a convex set makes an obtuse angle with every other member of the set.
    for other in (np.eye(5), np.ones((5, 5)), np.corrcoef(np.random.default_rng(0).normal(size=(5, 6)))):
        assert np.sum((target - repaired) * (other - repaired)) < 1e-6


@pytest.mark.parametrize("ordinal", [[], ["PID"], ["PID", "selfLR"]])
def test_a_pair_with_no_common_rows_is_named(ordinal, survey):
    frame = survey[["PID", "selfLR", "age"]].assign(selfLR=survey.selfLR.where(survey.PID.isna()))
    with pytest.warns(copula.FitWarning, match="'(PID|selfLR)', '(PID|selfLR)'.*no common rows"):
        result = copula.correlation_matrix(frame, ordinal)
    assert result.corr.isna().sum().tolist() == [1, 1, 0]
    assert not result.converged


@pytest.mark.filterwarnings("ignore::jax_bvn.copula.NotPositiveDefiniteWarning")
def test_an_empty_cell_is_named(survey):
    frame = survey[["vote", "selfLR"]].assign(rare=(survey.vote == 1) & (survey.age > 70))
    with pytest.warns(copula.BoundaryWarning, match="'vote', 'rare'.*boundary"):
        result = copula.correlation_matrix(frame, ["vote", "selfLR"])
    assert (result.corr.vote.rare, result.converged) == (1, False)
    corrected = copula.correlation_matrix(frame, ["vote", "selfLR"], correction=0.5)
    assert corrected.corr.vote.rare == pytest.approx(
        copula.polychoric(frame.vote, frame.rare, correction=0.5).rho
    )


@pytest.mark.parametrize(
    ("extra", "ordinal", "pattern"),
    [
        (3.0, [], "'extra' is constant"),
        (3.0, ["extra"], "'extra' is constant"),
        (np.nan, ["extra"], "'extra' has no values"),
        (np.resize(list("abc"), 944), [], "'extra' has 3 unordered levels"),
        (np.arange(944), ["typo"], "ordinal names 'typo'"),
    ],
)
def test_bad_columns_are_named(extra, ordinal, pattern, survey):
    with pytest.raises(ValueError, match=pattern):
        copula.correlation_matrix(survey.assign(extra=extra), ordinal)


@pytest.mark.parametrize("estimate", [copula.correlation_matrix, copula.calibrate])
def test_pairs_at_both_boundaries_leak_no_warning_of_numpy(estimate):
    x = np.linspace(-2, 2, 30)
    with pytest.warns(copula.FitWarning):
        result = estimate({"a": x > 0, "b": x > 1, "c": x < -1})
    np.testing.assert_allclose(result.corr.a, [1, 1, -1], atol=0.01)
