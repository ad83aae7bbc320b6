"""What a calibration maximises: a sum over pairs, as a function of the vectors behind the correlations."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from jax_bvn._fitting.ascent import Point
from jax_bvn.copula._calibration.loadings import correlations_of, loadings_of, pull_back


class Terms(Protocol):
    """Pairs of variables with a term each: a `Family`, or `Targets`."""

    first: np.ndarray
    second: np.ndarray
    nobs: np.ndarray

    def derivatives(self, atanh_rho: np.ndarray, active: np.ndarray) -> np.ndarray:
        """Return the term of each pair in the first row, and its slope in the second."""


def mean_term(parts: Sequence[Terms], factors: int | None, vectors: np.ndarray) -> Point:
    """Return the mean over pairs times the number of variables, so that gradients do not shrink with size."""
    corr = correlations_of(loadings_of(vectors, factors))
    total, slopes = 0.0, np.zeros_like(corr)
    for part in parts:
        rho = corr[part.first, part.second]
        value, slope, *_ = part.derivatives(np.arctanh(rho), np.ones(len(rho), bool))
        total += value.sum()
        slopes[part.first, part.second] = slope / ((1 - rho) * (1 + rho))
    scale = len(vectors) / sum(part.nobs.sum() for part in parts)
    return Point(vectors, scale * total, scale * pull_back(slopes, vectors, factors))
