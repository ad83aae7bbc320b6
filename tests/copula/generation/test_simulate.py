import pickle
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import stats

from jax_bvn import copula, datasets
from tests.copula.generation.frames import INCOMPLETE, SURVEY, fitted, latent


def test_rows_have_the_frames_dtypes_and_margins_and_the_fits_correlations():
    rows = fitted().simulate(INCOMPLETE, 20_000, seed=0)
    pd.testing.assert_series_equal(rows.dtypes, INCOMPLETE.dtypes)
    pd.testing.assert_index_equal(rows.index, pd.RangeIndex(20_000))
    for name in INCOMPLETE:
        cdfs = (data[name].value_counts(normalize=True).sort_index().cumsum() for data in (rows, INCOMPLETE))
        np.testing.assert_allclose(*(cdf.to_numpy(float) for cdf in cdfs), atol=0.015)
    assert rows.notna().all(axis=None)
    np.testing.assert_allclose(copula.calibrate(rows, margins="ranks").corr, fitted().corr, atol=0.025)


def test_a_fit_with_normal_margins_gets_its_own_correlations_back():
    x, y, z, w = latent(1000, 4, rho=0.7).T
    frame = pd.DataFrame({"x": np.exp(x), "y": -np.exp(y), "z": z > 1, "w": (w > 0.8) * 1})
    result = copula.calibrate(frame, margins="normal")
    rows = result.simulate(frame, 100_000, seed=0)
    np.testing.assert_allclose(copula.calibrate(rows, margins="normal").corr, result.corr, atol=0.015)
    assert copula.spearman_to_rho(stats.spearmanr(rows.x, rows.y)[0]) == pytest.approx(-0.7, abs=0.05)


def test_margins_that_cannot_have_a_pearson_correlation_warn():
    z = latent(500, 2, rho=0.9) * [1, -1]
    with pytest.warns(copula.DataWarning, match="0 and 1 comes to .* margins='ranks'"):
        copula.calibrate(z).simulate(np.exp(2 * z), 5, seed=0)


@pytest.mark.parametrize(
    "convert",
    [
        pl.from_pandas,
        lambda frame: pa.Table.from_pandas(frame, preserve_index=False),
        lambda frame: dict(frame.items()),
        lambda frame: frame.to_dict("list"),
        lambda frame: frame.to_records(index=False),
        lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
        lambda frame: frame.iloc[:, ::-1],
    ],
)
def test_every_kind_of_table_gives_the_same_rows_in_its_own_kind(convert):
    frame = SURVEY.astype({"visits": "int16", "owns": bool}).assign(count=np.int8(2))
    given = convert(frame)
    rows, expected = (fitted().simulate(data, 30, seed=1, freq_weights="count") for data in (given, frame))
    assert type(rows) is type(given)
    assert getattr(rows, "schema", None) == getattr(given, "schema", None)
    for name in frame:
        assert np.asarray(rows[name]).tolist() == expected[name].tolist()


def test_an_array_goes_by_position():
    z = latent(50, 3).astype("float32")
    result = copula.calibrate(z)
    rows = result.simulate(z, 10, seed=0)
    assert (rows.shape, rows.dtype) == ((10, 3), z.dtype)
    np.testing.assert_array_equal(result.simulate(jax.numpy.asarray(z), 10, seed=0), rows)
    np.testing.assert_array_equal(result.simulate(pd.DataFrame(z, columns=[*"abc"]), 10, seed=0), rows)
    with pytest.raises(ValueError, match="columns 0, 1, but the fit has the variables 0, 1, 2"):
        result.simulate(z[:, :2], 10, seed=0)


def test_the_weights_of_the_fit_shape_the_margins():
    cells = pd.DataFrame({"a": [0, 0, 1, 1, 9], "b": [0, 1, 0, 1, 1], "n": [70, 10, 5, 15, 0]})
    result = pickle.loads(pickle.dumps(copula.calibrate(cells, ["a", "b"], freq_weights="n")))
    rows = result.simulate(cells, 20_000, seed=0)
    np.testing.assert_allclose(
        pd.crosstab(rows.a, rows.b, normalize=True), [[0.7, 0.1], [0.05, 0.15]], atol=0.01
    )
    assert (rows.n == 1).all()
    with pytest.warns(copula.DataWarning, match="freq_weights, from the column 'n'"):
        result.simulate(cells[["a", "b"]][:4], 5, seed=0)


@pytest.mark.slow
def test_targets_take_events_as_columns():
    result = copula.calibrate(targets=[[0.2, 0.1], [0.1, 0.3]])
    events = result.simulate(np.arange(10)[:, None] < [2, 3], 20_000, seed=0)
    assert events.all(axis=1).mean() == pytest.approx(0.1, abs=0.01)


@pytest.mark.parametrize("path", ["probit/format1.pickle", "copula/format2.pickle", "copula/format3.pickle"])
def test_a_stored_result_simulates(path):
    stored = pickle.loads((Path(__file__).parents[2] / path).read_bytes())
    result = next(fit for fit, _ in stored if isinstance(fit, copula.CalibrationResult))
    rows = result.simulate(datasets.anes96()[result.corr.columns], 5000, seed=0)
    np.testing.assert_allclose(rows.corr(), result.corr, atol=0.08)


@pytest.mark.parametrize("seed", [lambda k: k, np.random.default_rng, jax.random.key, jax.random.PRNGKey])
def test_a_seed_fixes_the_rows(seed):
    first, again, other = (fitted().simulate(INCOMPLETE, 9, seed=seed(k)) for k in (1, 1, 2))
    assert (first.equals(again), first.equals(other)) == (True, False)


@pytest.mark.parametrize(
    ("frame", "pattern"),
    [
        (INCOMPLETE.drop(columns="pay"), "lacks 'pay'"),
        (INCOMPLETE.assign(id=range(300)), "has 'id', which the fit lacks"),
        (INCOMPLETE.assign(grade="top"), "'grade' has the value.*'top'"),
        (INCOMPLETE.assign(pay="high"), "'pay' must hold numbers"),
        (INCOMPLETE.assign(pay=np.inf), "'pay' is infinite"),
        (INCOMPLETE.assign(owns=None), "'owns' has no values"),
        (pd.concat([INCOMPLETE, INCOMPLETE.pay], axis=1), "columns .*named 'pay'"),
    ],
)
def test_a_mismatch_names_the_column(frame, pattern):
    with pytest.raises(ValueError, match=pattern):
        fitted().simulate(frame, 5, seed=0)


@pytest.mark.parametrize(
    ("n", "seed", "name"), [(0, 0, "n"), (2.5, 0, "n"), (5, -1, "seed"), (5, "1", "seed")]
)
def test_bad_options_are_named(n, seed, name):
    with pytest.raises(ValueError, match=f"^{name} must be"):
        fitted().simulate(INCOMPLETE, n, seed=seed)
