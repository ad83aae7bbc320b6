"""The regressors that a formula makes of some data, without the cost of a fit."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jax_bvn.probit._estimation.read_sample import read_sample
from jax_bvn.probit._results.new_data import read_rows


class Regressors(NamedTuple):
    names: list
    labels: pd.Index
    values: np.ndarray


def sample_of(formula, data):
    return read_sample((formula, "I(w > 0) ~ 1"), data, "binary", {}, None)


def regressors(formula, data):
    sample = sample_of(formula, data)
    model, designs = sample.build()
    return Regressors(designs[0].names, pd.Index(sample.labels), model.equations[0].design)


def assert_is_column(term, data, column):
    """Check that a term keeps the rows in which a column has values, and gives those."""
    actual, column = regressors(f"a ~ {term}", data), pd.Series(column).astype(float).to_numpy()
    present = ~np.isnan(column)
    assert list(actual.labels) == list(getattr(data, "index", pd.RangeIndex(len(column)))[present])
    np.testing.assert_allclose(actual.values[1], column[present], atol=1e-12)


def predictor(term, data):
    """Return the function from new data to the regressors that were learnt from `data`."""
    sample = sample_of(f"a ~ {term}", data)
    designs = sample.build()[1]

    def predict(new):
        return designs[0].matrix(read_rows(sample, designs, new, (None, None), False).columns, len(new))

    return predict
