"""What editors and type checkers make of the package."""

import re
from pathlib import Path

import pytest
from mypy import api

import jax_bvn as bvn

ACCEPTED = [
    "bvn.cdf([0.0, 1.0], np.zeros(2), 0.5)",
    "bvn.multivariate_normal.cdf([0, 1], cov=[[1, 0.5], [0.5, 1]])",
    "bvn.multivariate_t.equicoordinate_ppf([0.9, 0.95], df=4, tail='both')",
    "bvn.probit.fit('a ~ x', 'b ~ x', bvn.datasets.anes96(), kind='selection').predict(which='marginal')",
    "bvn.copula.polychoric([0, 1], [0, 1], method='ml').rho",
    "bvn.series.cdf(0, 0, 0.5, method='unified')",
    "bvn.precise.cdf(0, 0, 0.5, method='auto')",
]
FLAGGED = [
    "bvn.cdff(0, 0, 0.5)",
    "bvn.multivariate_normal.equicoordinate_ppf(0.95, tail='both.tails')",
    "bvn.probit.fit('a ~ x', 'b ~ x', {}, kind='selction')",
    "bvn.probit.fit_arrays([[1]], [[1]], [0], [1], cov_type='cluster')",
    "bvn.copula.polychoric([0, 1], [0, 1], method='mle')",
    "bvn.series.owens_t(0, 1, method='unified')",
]


def test_lazy_modules_are_listed():
    assert {"copula", "datasets", "precise", "probit", "series", "skew_normal"} <= set(dir(bvn))
    assert {"cdf", "__version__"} <= set(dir(bvn))


@pytest.mark.slow
def test_a_checker_flags_misspellings_only(monkeypatch):
    monkeypatch.chdir(Path(__file__).parents[1])
    lines = ["import numpy as np, jax_bvn as bvn", *ACCEPTED, *FLAGGED]
    report = api.run(["-c", "\n".join(lines), "--config-file=", "--follow-imports=silent"])[0]
    assert [lines[int(n) - 1] for n in re.findall(r"<string>:(\d+): error", report)] == FLAGGED, report
