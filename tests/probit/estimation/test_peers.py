"""`fit` against stored results of gretl and R, on the data that the package ships."""

import pytest

from jax_bvn import probit
from tests.probit.peers import assert_matches_peer, survey

PLAIN = "vote ~ age + educ", "conservative ~ age + income"
CASES = {
    "nonrobust": (PLAIN, {}),
    "opg": (PLAIN, {"cov_type": "opg"}),
    "robust": (PLAIN, {"cov_type": "robust"}),
    "cluster": (PLAIN, {"cov_type": "cluster", "groups": "income"}),
    "recursive": (("conservative ~ PID + age", "vote ~ conservative + PID"), {}),
    "selection": (("conservative ~ PID + ClinLR", "graduate ~ income"), {"kind": "selection"}),
    "ordered": (("school ~ vote", "place ~ PID"), {"kind": "ordered"}),
}


@pytest.mark.parametrize("case", CASES)
def test_a_fit_matches_its_peer(case):
    formulas, options = CASES[case]
    assert_matches_peer(probit.fit(*formulas, survey(), **options), case)
