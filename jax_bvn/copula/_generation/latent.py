"""The correlations of the normals behind a frame.

A fit to ranks estimates them directly. One that took a column for normal has Pearson and polyserial
correlations of its values, which the latent ones must give back under the frame's margins. Each is the root
of an expectation, which Mehler's formula turns into a power series in the latent correlation.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyder, polyval

from jax_bvn._data.columns import Column
from jax_bvn._data.weights import Weights
from jax_bvn._fitting.roots import find_roots
from jax_bvn._univariate.normal import log_pdf
from jax_bvn.copula._generation.empirical import FittedCopula, Margin
from jax_bvn.copula._pairwise.margins import standardised
from jax_bvn.copula._pairwise.polyserial import interval_rows

_TERMS = 200
# Values whose normal scores lie within this are pooled, so that the cost does not grow with the rows.
_POOLED = 0.04
# The series is no guide beyond this, where the two correlations can differ little.
_NEARLY_ONE = 0.99


class _Steps(NamedTuple):
    """A margin as a step function of its normal. `basis` has the Hermite coefficients of each step up."""

    shares: np.ndarray
    edges: np.ndarray
    z: np.ndarray
    basis: np.ndarray


def latent_root(fit: FittedCopula, margins: list[Margin], floor: float) -> tuple[np.ndarray, np.ndarray]:
    """Return a square root of the latent matrix, and by how much that misses each Pearson correlation.

    Its eigenvalues are raised to about `floor`.
    """
    latent, misses = fit.corr.copy(), np.zeros_like(fit.corr)
    # A constant column has no correlation to give back.
    varied = [i for i, own in enumerate(margins) if own.missing > 1] if fit.is_normal.any() else []
    steps = {i: _steps(margins[i], fit.is_normal[i]) for i in varied}
    series = {i: steps[i].basis @ np.diff(steps[i].z) for i in varied if fit.is_normal[i]}
    for i in series:
        others = [j for j in varied if (j > i or j not in series) and abs(fit.corr[i, j]) < _NEARLY_ONE]
        excesses = [
            np.append(-rho, series[i] * series[j]) if j in series else _mean_slope(steps[i], steps[j], rho)
            for j, rho in zip(others, fit.corr[i, others], strict=True)
        ]
        if others:
            latent[i, others] = latent[others, i] = _roots(np.transpose(excesses), fit.corr[i, others])
    values, vectors = np.linalg.eigh(latent)
    # Unlike the eigenvectors, the symmetric root is unique, so a seed gives the same rows everywhere.
    root = vectors * np.sqrt(np.maximum(values, floor)) @ vectors.T
    root /= np.linalg.norm(root, axis=1, keepdims=True)
    normal, coefficients = list(series), np.transpose(list(series.values()))
    for i in normal:
        rho = root[normal] @ root[i]
        pearson = rho * polyval(rho, coefficients * series[i][:, None], tensor=False)
        misses[i, normal] = pearson - fit.corr[i, normal]
    return root, np.triu(misses, 1)


def _steps(margin: Margin, is_normal: bool) -> _Steps:
    z = standardised(Column("", margin.distinct), Weights(margin.shares))
    groups = margin.means // _POOLED if is_normal else np.arange(len(z))
    starts = np.flatnonzero(np.diff(groups, prepend=-np.inf))
    shares, cuts = np.add.reduceat(margin.shares, starts), margin.lower[starts[1:]]
    functions = [np.zeros_like(cuts), np.exp(log_pdf(cuts))]
    for k in range(1, _TERMS):
        functions.append((cuts * functions[-1] - np.sqrt(k - 1) * functions[-2]) / np.sqrt(k))
    basis = np.array(functions[1:]) / np.sqrt(np.arange(1, _TERMS + 1))[:, None]
    means = np.add.reduceat(margin.shares * z, starts) / shares
    return _Steps(shares, np.r_[-np.inf, cuts, np.inf], means, basis)


def _mean_slope(x: _Steps, ordinal: _Steps, rho: float) -> np.ndarray:
    """Return the series of the expected slope of the polyserial likelihood at `rho`."""
    pool, level = np.indices((len(x.z), len(ordinal.z))).reshape(2, -1)
    rows = interval_rows(x.z[pool], ordinal.edges[level], ordinal.edges[level + 1], np.arctanh(rho))
    slopes = rows.slopes[-1].reshape(len(x.z), -1)
    jumps = np.diff(np.diff(slopes, axis=0), axis=1)
    return np.append(x.shares @ slopes @ ordinal.shares, np.sum(x.basis @ jumps * ordinal.basis, axis=1))


def _roots(series: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Return where each column's series rises through 0, or the end of (-1, 1) at which it is nearest."""
    slopes = polyder(series)

    def falling(rho: np.ndarray, active: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return -polyval(rho, series, tensor=False), -polyval(rho, slopes, tensor=False)

    return find_roots(falling, start, limit=1, tolerance=1e-6)[0]
