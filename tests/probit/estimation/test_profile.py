"""Selection and recursive fits find the highest of several maxima in rho."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

from jax_bvn import probit
from jax_bvn.probit._likelihood.model import Model
from tests.support import FORMULAS, probability, simulate

MODELS = {"selection": ("s ~ x", "y ~ x"), "binary": ("s ~ x", "y ~ s + x")}


def without_exclusion(seed, size=500):
    generator = np.random.default_rng(seed)
    x, _ = generator.normal(size=(2, size))
    e1, e2 = generator.normal(size=(2, size))
    outcomes = {"s": 0.3 + 0.8 * x + e1 > 0, "y": -0.3 + 0.6 * x + 0.6 * e1 + 0.8 * e2 > 0}
    return pd.DataFrame({"x": x} | outcomes).astype(float)


def profile(data, kind, rho):
    """Return the highest log-likelihood at one rho, by SciPy's optimiser on the second implementation."""
    x, s, y = data.to_numpy().T

    def loss(b):
        eta2 = b[2] + b[3] * x + (b[4] * s if kind == "binary" else 0)
        return -np.log(np.maximum(probability(kind, b[0] + b[1] * x, eta2, s, y, rho), 1e-14)).sum()

    start = [0.3, 0.8, 0, 0, -rho] if kind == "binary" else [0.3, 0.8, -rho, 0]
    return -minimize(loss, start, method="SLSQP", tol=1e-8).fun


@pytest.mark.parametrize("copies", [1, pytest.param(40, marks=pytest.mark.slow)])
def test_a_higher_likelihood_at_the_boundary_is_not_passed_over(copies):
    data = without_exclusion(36)
    with pytest.warns(probit.BoundaryWarning, match="boundary at -1"):
        result = probit.fit(*MODELS["selection"], pd.concat([data] * copies), kind="selection")
    assert not result.converged
    assert result.llf / copies >= profile(data, "selection", -0.999) > -468.22


@pytest.mark.filterwarnings("ignore::jax_bvn.probit.ConvergenceWarning")
@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.parametrize(
    "count", [pytest.param(4, marks=pytest.mark.slow), pytest.param(40, marks=pytest.mark.sweep)]
)
def test_most_fits_converge_and_then_no_rho_has_a_higher_likelihood(kind, count):
    samples = [without_exclusion(seed, 300) for seed in range(count)]
    results = [probit.fit(*MODELS[kind], data, kind=kind) for data in samples]
    assert sum(result.converged for result in results) >= count / 2
    for data, result in zip(samples, results, strict=True):
        highest = max(profile(data, kind, rho) for rho in np.tanh(np.linspace(-3.8, 3.8, 14)))
        assert result.llf > highest - 1e-4 or not result.converged


@pytest.mark.slow
def test_the_scan_of_a_large_sample_adds_few_passes_over_it(monkeypatch):
    sizes, objective = [], Model.objective
    monkeypatch.setattr(
        Model, "objective", lambda self, p: sizes.append(len(self.weights)) or objective(self, p)
    )
    assert probit.fit(*FORMULAS["selection"], simulate(60_000), kind="selection").converged
    assert sizes.count(60_000) <= 6
