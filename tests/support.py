"""Data, and a second implementation of the likelihoods on SciPy alone."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri, owens_t

ROOT = Path(__file__).parents[1]
SHARED_FITS = ROOT.parent / "shared" / "fits"


def shared_case(name):
    """Return a reference fit and its data, or skip where they are not on the machine."""
    if not SHARED_FITS.is_dir():
        pytest.skip("the reference fits are not here")
    case = json.loads((SHARED_FITS / f"{name}.json").read_text())
    return case, pd.read_csv(SHARED_FITS / case["data"])


def phi2(x, y, rho):
    """Owen's formula, good to about 1e-16 absolute."""
    x, y = (np.where(z == 0, 1e-100, np.clip(z, -30, 30)) for z in (x, y))
    s = np.sqrt(1 - rho**2)
    wedges = owens_t(x, (y - rho * x) / (x * s)) + owens_t(y, (x - rho * y) / (y * s))
    return (ndtr(x) + ndtr(y)) / 2 - wedges - (x * y < 0) / 2


def box(x_lower, x_upper, y_lower, y_upper, rho):
    upper = phi2(x_upper, y_upper, rho) - phi2(x_lower, y_upper, rho)
    return upper - phi2(x_upper, y_lower, rho) + phi2(x_lower, y_lower, rho)


# The counts of a 2×2 table, row by row, whose tetrachoric correlation is 1/2.
TABLE = np.array([20.0, 10, 10, 20])


def tetrachoric(counts):
    shares = np.asarray(counts, float) / np.sum(counts)
    x, y = ndtri(shares[0] + shares[1:3])
    return brentq(lambda rho: phi2(x, y, rho) - shares[0], -0.999, 0.999, xtol=1e-15)


def probability(kind, eta1, eta2, y1, y2, rho, cuts1=(0.0,), cuts2=(0.0,)):
    if kind == "partial":
        return np.where(y1 == 1, phi2(eta1, eta2, rho), 1 - phi2(eta1, eta2, rho))
    limits = []
    for eta, y, cuts in ((eta1, y1, cuts1), (eta2, y2, cuts2)):
        edges, level = np.r_[-np.inf, cuts, np.inf], np.asarray(y, int)
        limits += [edges[level] - eta, edges[level + 1] - eta]
    return np.where((kind == "selection") & (y1 == 0), ndtr(-eta1), box(*limits, rho))


def jacobian(function, point, step=1e-5):
    """Central differences, with the parameters on the last axis."""
    shifts = step * np.eye(len(point))
    return np.stack([(function(point + h) - function(point - h)) / (2 * step) for h in shifts], axis=-1)


def simulate(size=600, seed=0, rho=0.5):
    """Return regressors and the outcomes of every kind of model."""
    generator = np.random.default_rng(seed)
    x, z, w, e1, noise = generator.normal(size=(5, size))
    e2 = rho * e1 + np.sqrt(1 - rho**2) * noise
    first, second = 0.4 + 0.5 * x + z + e1, 0.2 - 0.4 * x + w + e2
    a, b = (first > 0).astype(int), (second > 0).astype(int)
    outcomes = {"a": a, "b": b, "both": a * b, "treated": (second + 0.7 * a > 0.5).astype(int)}
    ordinal = {"low": np.digitize(first, [-0.5, 1]), "high": np.digitize(second, [-1, 0, 1])}
    others = {"g": generator.choice(list("pqr"), size), "d": generator.integers(2, size=size)}
    return pd.DataFrame({"x": x, "z": z, "w": w} | outcomes | ordinal | others)


FORMULAS = {
    "binary": ("a ~ x + z", "b ~ x + w"),
    "selection": ("a ~ x + z", "b ~ x + w"),
    "partial": ("both ~ x + z", "both ~ x + w"),
    "ordered": ("low ~ x + z", "high ~ x + w"),
}


def row_logliks(kind, data, theta, offset=0):
    """Return each row's log-likelihood under FORMULAS[kind]. `theta` is the parameters and then rho."""
    y1, y2 = (data[formula.split()[0]].to_numpy() for formula in FORMULAS[kind])
    x1, x2 = data[["x", "z"]].to_numpy(), data[["x", "w"]].to_numpy()
    if kind == "ordered":
        b1, cuts1, b2, cuts2, (rho,) = np.split(theta, [2, 4, 6, 9])
        return np.log(probability(kind, x1 @ b1 + offset, x2 @ b2, y1, y2, rho, cuts1, cuts2))
    eta1, eta2 = theta[0] + x1 @ theta[1:3] + offset, theta[3] + x2 @ theta[4:6]
    return np.log(probability(kind, eta1, eta2, y1, y2, theta[6]))


def estimates(result):
    return np.append(result.params, result.rho)


def errors(result):
    return np.append(result.bse, result.rho_se)


def assert_same_fit(result, expected):
    assert result.converged
    assert result.nobs == expected.nobs
    np.testing.assert_allclose(result.llf, expected.llf, rtol=1e-11)
    np.testing.assert_allclose(estimates(result), estimates(expected), rtol=1e-8, atol=1e-10)
    np.testing.assert_allclose(errors(result), errors(expected), rtol=1e-6)
