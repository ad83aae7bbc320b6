"""Boxes whose matrix has rank one or two, as polygons in the plane of two independent variables."""

from itertools import combinations

import numpy as np
from scipy import special, stats

_STEPS = np.outer([-1, 1], [0, *2.0 ** np.arange(-24, 0), *range(1, 10)]).ravel()


def matrix(angles):
    return np.cos(angles[..., :, None] - angles[..., None, :])


def log_mass(lower, upper, angles):
    """Return log P(lower < U·cos(angles) + V·sin(angles) ≤ upper). No sine may be 0.

    The panels in U shrink towards each vertex, and towards the most likely point of each side.
    """
    bottoms, tops = np.sort(np.array([lower, upper]) / np.sin(angles), axis=0)
    tilts = 1 / np.tan(angles)
    lines = [(a, p) for ends in (bottoms, tops) for a, p in zip(ends, tilts, strict=True) if np.isfinite(a)]
    vertices = [(a - b) / (p - q) for (a, p), (b, q) in combinations(lines, 2) if abs(p - q) > 1e-12]
    edges = np.unique(np.add.outer([0, *vertices, *(a * p / (1 + p * p) for a, p in lines)], _STEPS))
    (nodes, weights), half = special.roots_legendre(12), np.diff(edges)[:, None] / 2
    u = edges[:-1, None] + half * (1 + nodes)
    low, high = (bottoms - tilts * u[..., None]).max(axis=-1), (tops - tilts * u[..., None]).min(axis=-1)
    near, far = special.log_ndtr(np.minimum(high, -low)), special.log_ndtr(np.minimum(low, -high))
    is_open = far < near
    logs = (stats.norm.logpdf(u) + near)[is_open] + np.log(-np.expm1((far - near)[is_open]))
    return special.logsumexp(logs, b=(half * weights)[is_open]) if is_open.any() else -np.inf
