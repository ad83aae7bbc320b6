"""The stored results of gretl and R, and their data. The scripts are `tests/reference/probit_*`."""

import numpy as np
import pandas as pd

from jax_bvn import datasets
from tests.support import ROOT

RESULTS = pd.concat(
    pd.read_csv(ROOT / "tests" / "reference" / f"probit_{peer}.csv", index_col=[0, 1])
    for peer in ("gretl", "r")
).sort_index()
FOUR = [f"wheeze{age} ~ smoke" for age in range(7, 11)]
FIVE = [f"{outcome} ~ older" for outcome in ("vote", "conservative", "leftist", "graduate", "rich")]


def survey():
    """Return the ANES data with the columns that the R script makes."""
    frame = datasets.anes96()
    return frame.assign(
        graduate=1 * (frame.educ > 4),
        leftist=1 * (frame.ClinLR < 3),
        rich=(1 * (frame.income > 17)).mask(frame.age > 65),
        older=1 * (frame.age > 45),
        school=np.digitize(frame.educ, [4, 6]),
        place=np.digitize(frame.ClinLR, [3, 4]),
    )


def assert_matches_peer(result, case, llf=1e-6, estimate=1e-4, se=1e-4):
    """The tolerance of `llf` is absolute, and the others are in standard errors."""
    expected, actual = RESULTS.loc[case], result.tidy()
    assert abs(result.llf - expected.estimate["llf"]) < llf
    assert sorted(actual.index) == sorted(expected.index.drop("llf"))
    expected = expected.loc[actual.index]
    np.testing.assert_allclose((actual.estimate - expected.estimate) / expected.se, 0, atol=estimate)
    np.testing.assert_allclose(actual.se, expected.se, rtol=se)
