"""The largest model, which takes about a minute."""

import numpy as np
import pytest

from jax_bvn import probit
from tests.benchmarks.multivariate_probit import simulate


@pytest.mark.sweep
def test_thirty_equations_have_the_errors_of_their_estimates():
    """The z-scores of the 435 correlations against the truth are close to standard normal."""
    formulas, frame = simulate(30, 1, 2000)
    result = probit.fit_multivariate(formulas, frame)
    pairs = np.triu_indices(30, 1)
    z = (result.corr.to_numpy()[pairs] - 0.5) / result.corr_se.to_numpy()[pairs]
    assert 0.85 < np.sqrt(np.mean(z**2)) < 1.2
