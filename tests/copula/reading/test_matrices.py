import io

import numpy as np
import pandas as pd
import polars as pl
import pytest

from jax_bvn import copula, datasets

SURVEY = datasets.anes96()[["age", "vote", "PID"]]
CORR = SURVEY.corr()


@pytest.mark.parametrize(
    "given",
    [
        CORR.iloc[[2, 0, 1]],
        CORR.reset_index(drop=True),
        CORR.set_axis([1, 2, 0], axis=1).reset_index(drop=True),
        pd.read_csv(io.StringIO(pd.DataFrame(CORR.to_numpy())[::-1].to_csv()), index_col=0),
        pl.DataFrame(CORR.to_dict("list")),
        CORR.astype("Float64"),
    ],
    ids=["shuffled", "no row labels", "numbers for names", "from CSV", "polars", "nullable"],
)
def test_rows_are_matched_to_columns_by_label(given):
    np.testing.assert_allclose(copula.nearest_correlation(given), CORR, atol=1e-12)


def test_a_result_stands_for_its_matrix():
    pd.testing.assert_frame_equal(copula.nearest_correlation(copula.correlation_matrix(SURVEY)), CORR)


def test_targets_are_matched_by_label_too():
    # Between medians, a correlation of 1/2 gives the joint probability 1/3, and none gives 1/4.
    targets = pd.DataFrame([[6, 4, 3], [4, 6, 3], [3, 3, 6]], list("abc"), list("abc")) / 12
    corr = copula.calibrate(targets=targets[::-1]).corr
    np.testing.assert_allclose([corr.a.b, corr.a.c, corr.b.c], [0.5, 0, 0], atol=1e-7)


@pytest.mark.parametrize("noise", [3e-17, 3e-8])
def test_rounding_beside_a_zero_is_no_asymmetry(noise):
    np.testing.assert_allclose(
        copula.nearest_correlation([[1, noise], [0, 1]]), np.eye(2), atol=noise + 1e-16
    )


def test_a_covariance_warns_and_is_repaired_as_it_stands():
    """The answer is from nearPD(corr=TRUE) of the R package Matrix."""
    matrix = 2 * np.eye(4) - np.eye(4, k=1) - np.eye(4, k=-1)
    with pytest.warns(copula.DataWarning, match="has 2 on its diagonal.*covariances"):
        repaired = copula.nearest_correlation(matrix)
    np.testing.assert_allclose(repaired[0], [1, -0.8084, 0.1916, 0.1068], atol=1e-4)
    np.testing.assert_allclose(copula.nearest_correlation(matrix - np.eye(4)), repaired, atol=1e-9)


@pytest.mark.parametrize(
    ("given", "pattern"),
    [
        (SURVEY, "square.*correlation_matrix"),
        (SURVEY[:3], "symmetric.*correlation_matrix"),
        (np.tril(CORR), r"0 at \[0, 1\].*both triangles"),
        (CORR.reset_index(), "set_index"),
    ],
)
def test_what_is_no_correlation_matrix_is_refused(given, pattern):
    with pytest.raises(ValueError, match=pattern):
        copula.nearest_correlation(given)


@pytest.mark.parametrize(
    ("given", "pattern"),
    [
        (SURVEY, "raw data as frame"),
        (CORR, "nearest_correlation"),
        ([[0.2, -0.01], [-0.01, 0.1]], "covariance plus"),
        ([[0.1, 1e-9], [1e-12, 0.1]], "symmetric"),
    ],
)
def test_what_holds_no_joint_probabilities_is_refused(given, pattern):
    with pytest.raises(ValueError, match=pattern):
        copula.calibrate(targets=given)
