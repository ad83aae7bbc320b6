"""The warning of missing values that bias a result. The sweep prints its false alarms and its power."""

import re
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from jax_bvn import copula
from jax_bvn._data.columns import Column
from jax_bvn._data.weights import Weights
from jax_bvn.copula._pairwise.missingness import check_missingness
from jax_bvn.copula._reading import Variables
from tests.copula.generation.frames import latent


def message(data, weights=None, **options):
    """Return the text of the warning, or "" if there is none."""
    columns = [Column(str(position), values) for position, values in enumerate(data.T)]
    with warnings.catch_warnings(record=True, action="always", category=copula.DataWarning) as caught:
        check_missingness(Variables(None, columns, weights or Weights(np.ones(len(data)))), **options)
    assert len(caught) <= 1
    return str(caught[0].message) if caught else ""


def hidden(data, rows, columns=(1,)):
    data = data.copy()
    data[np.ix_(rows, columns)] = np.nan
    return data


def at_random(rows, count, proportion, seed):
    """Return skewed, rare binary, ordinal and normal columns with random gaps, and perhaps weights."""
    generator = np.random.default_rng(seed)
    z = 0.8 * generator.normal(size=(rows, 1)) + 0.6 * generator.normal(size=(rows, count))
    z[:, 0::4], z[:, 1::4], z[:, 2::4] = np.exp(2 * z[:, 0::4]), z[:, 1::4] > 1.8, z[:, 2::4].round()
    z[generator.random(z.shape) < proportion] = np.nan
    sampling = generator.lognormal(size=rows) if seed % 2 else None
    return z, Weights(np.ones(rows), sampling)


@settings(max_examples=40)
@given(st.sampled_from([3, 10, 50, 400, 20_000]), st.integers(2, 12), st.floats(0, 0.9), st.integers(0, 999))
def test_gaps_at_random_give_no_warning(rows, count, proportion, seed):
    assert not message(*at_random(rows, count, proportion, seed))


def test_many_columns_give_no_warning_and_hide_no_bias():
    data, weights = at_random(400, 300, 0.2, 0)
    assert not message(data, weights)
    assert "values of 299 " in message(hidden(data, data[:, 3] > 0, [299]), weights)


@pytest.mark.parametrize("rows", [2000, 50_000])
def test_the_bias_is_that_of_a_truncated_normal(rows):
    z = latent(rows, 3, rho=0.8)
    text = message(hidden(z, z[:, 0] > 0.5))
    size = re.search("depend on 0,.* mean is about (.*) standard deviations too low", text)[1]
    assert float(size) == pytest.approx(-0.8 * stats.truncnorm(-np.inf, 0.5).mean(), abs=0.04)


def test_gaps_in_both_tails_bias_the_spread():
    z = latent(2000, 2, rho=0.8)
    assert re.search("(standard deviation|correlations) is .* too low", message(hidden(z, abs(z[:, 0]) > 1)))


def test_one_warning_names_every_biased_column():
    z = latent(1000, 4, rho=0.8)
    assert re.search(r"of [123] are .*Those of \d, \d bias", message(hidden(z, z[:, 0] > 0, [1, 2, 3])))


def test_a_dependence_that_biases_little_gives_no_warning():
    z, uniform = latent(100_000, 3, rho=0.5), np.random.default_rng(1).random(100_000)
    assert not message(hidden(z, uniform < np.where(z[:, 0] > 0, 0.25, 0.15)))
    independent = latent(2000, 3, rho=0)
    assert not message(hidden(independent, independent[:, 0] > 0))


def test_a_biased_correlation_does_not_count_against_the_margins():
    x, y = latent(5000, 2, rho=0).T
    data = hidden(np.column_stack([x, y, x + y + latent(5000, 1, seed=1)[:, 0] / 3]), x > 0)
    assert "correlations is about" in message(data)
    assert not message(data, for_margins=True)


def test_frequencies_count_as_rows():
    cells = np.array([[0, 0], [0, 1], [1, 0], [1, 1], [0, np.nan], [1, np.nan]])
    counts = np.array([400, 100, 40, 160, 10, 300])
    assert message(cells, Weights(counts)) == message(cells.repeat(counts, axis=0)) != ""


@pytest.mark.sweep
def test_false_alarms_and_power():
    shapes = [(rows, count) for rows in (10, 30, 100, 300, 1000, 10_000) for count in (2, 5, 30)]
    alarms = [
        bool(message(*at_random(*shape, proportion, seed)))
        for shape in shapes
        for proportion in (0.05, 0.2, 0.6)
        for seed in range(100)
    ]
    print(f"False alarms: {sum(alarms)} of {len(alarms)}")
    assert np.mean(alarms) < 0.001
    for rho in 0.8, 0.4, 0.1:
        power = {}
        for rows in 50, 100, 200, 500, 2000:
            samples = (latent(rows, 3, rho, seed) for seed in range(100))
            power[rows] = np.mean([bool(message(hidden(z, z[:, 0] > 0.5))) for z in samples]).item()
        print(f"Warned at rho = {rho}, by rows: {power}")
        assert power[2000] > 0.95 if rho > 0.1 else power[2000] < 0.05
