"""Boxes with singular or ill-conditioned matrices, and the mass outside a box, each by plain quadrature."""

from itertools import combinations

import numpy as np
from scipy import optimize, special, stats

from tests.reference import polygons
from tests.reference.structured import REGIONS, Case, draw_limits, log_interval, stacked

_NODES, _WEIGHTS = special.roots_legendre(12)
_WIDTHS = np.arange(-9, 10, 2)


def _panels(edges):
    """Return Gauss's nodes between the edges, and the logs of their weights."""
    edges = np.unique(edges)
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (1 + _NODES)).ravel(), np.log(half * _WEIGHTS).ravel()


def _log_mass(lower, upper):
    """Do `log_interval` for intervals that may be empty."""
    is_open = upper > lower
    with np.errstate(divide="ignore"):
        return np.where(is_open, log_interval(*np.where(is_open, [lower, upper], [[[0]], [[1]]])), -np.inf)


def polygon(lower, upper, angles):
    return Case(lower, upper, polygons.matrix(angles), polygons.log_mass(lower, upper, angles))


def all_pairs(groups, reach, is_outside=False):
    """Standardised differences of equal means are within ±reach if their range is within √2 times that."""
    least, log_weights = _panels(np.arange(-reach - 12, 12, 0.25))
    log_above = special.log_ndtr(-least)
    beyond = np.exp(special.log_ndtr(-least - np.sqrt(2) * reach) - log_above)
    with np.errstate(divide="ignore"):
        log_within = (groups - 1) * np.log1p(-beyond)
        logs = np.log(-np.expm1(log_within)) if is_outside else log_within
    logs = logs + np.log(groups) + stats.norm.logpdf(least) + (groups - 1) * log_above + log_weights
    rows = np.array([a - b for a, b in combinations(np.eye(groups), 2)])
    upper = np.full(len(rows), float(reach))
    return Case(-upper, upper, rows @ rows.T / 2, special.logsumexp(logs))


def one_factor(lower, upper, loadings, is_outside=False):
    """Given the factor the variables are independent. Panels are short at its mode, and at every limit."""
    spread = np.sqrt((1 - loadings) * (1 + loadings))

    def log_density(factor):
        below, above = ((end - np.reshape(factor, (-1, 1)) * loadings) / spread for end in (lower, upper))
        logs = _log_mass(below, above)
        if not is_outside:
            return stats.norm.logpdf(factor) + logs.sum(axis=1)
        leaves = np.logaddexp(special.log_ndtr(below), special.log_ndtr(-above))
        before = np.cumsum(np.pad(logs[:, :-1], [(0, 0), (1, 0)]), axis=1)  # All earlier ones stay inside.
        return stats.norm.logpdf(factor) + special.logsumexp(before + leaves, axis=1)

    mode = optimize.minimize_scalar(lambda factor: -log_density(factor)[0], bounds=(-60, 60)).x
    meetings = (np.array([lower, upper])[..., None] + spread[:, None] * _WIDTHS) / loadings[:, None]
    edges = np.r_[meetings[:, spread < 0.3].ravel(), mode + np.outer([-1, 1], 0.6 ** np.arange(25)).ravel()]
    factor, log_weights = _panels(np.r_[edges[abs(edges) < 60], np.arange(-60, 60, 0.3)])
    log_p = special.logsumexp(log_density(factor) + log_weights)
    return Case(lower, upper, np.outer(loadings, loadings) + np.diag(spread**2), log_p)


def chain(lower, upper, steps):
    """Each variable has the correlation `step` with the one before it, and passes on its density."""
    spreads = np.sqrt(1 - np.r_[0, steps] ** 2)
    previous, mass, log_scale = np.zeros(1), np.ones(1), 0
    starts, ends = np.maximum(lower, min(upper.min(), 0) - 6), np.minimum(upper, max(lower.max(), 0) + 6)
    for start, end, rho, spread in zip(starts, ends, np.r_[0, steps], spreads, strict=True):
        points, log_weights = _panels(np.linspace(start, end, int((end - start) / spreads.min() / 3) + 3))
        mass = np.exp(log_weights - 0.5 * ((points[:, None] - rho * previous).T / spread) ** 2).T @ mass
        log_scale += np.log(mass.sum() / (spread * np.sqrt(2 * np.pi)))
        previous, mass = points, mass / mass.sum()
    sums = np.cumsum(np.log(np.r_[1, steps]))
    return Case(lower, upper, np.exp(-abs(np.subtract.outer(sums, sums))), log_scale)


def limits_around(generator, point):
    """Return an orthant or a box that holds `point`."""
    below, above = generator.uniform(0.1, 2.5, (2, len(point)))
    is_closed = generator.random(len(point)) < generator.choice([0, 0.7, 1])
    return np.where(is_closed, point - below, -np.inf), point + above


def _level_limits(generator, size):
    upper = np.full(size, generator.uniform(0.5, 3))
    return (-upper, upper) if generator.random() < 0.5 else (np.full(size, -np.inf), 2 * upper - 4)


def _draw_polygon(generator, size):
    angles, (s, t) = generator.uniform(0, np.pi, size), generator.normal(size=2) * generator.choice([1, 5])
    return polygon(*limits_around(generator, s * np.cos(angles) + t * np.sin(angles)), angles)


def _draw_pairs(generator, size, is_outside=False):
    reach = generator.uniform(2, 12) if is_outside else generator.uniform(0.5, 3.5)
    return all_pairs(round(0.5 + np.sqrt(2 * size)), reach, is_outside)


def _draw_equicorrelated(generator, size):
    return one_factor(*_level_limits(generator, size), np.full(size, np.sqrt(generator.uniform(0.1, 0.95))))


def _draw_ill_conditioned(generator, size):
    if generator.random() < 0.5:
        return chain(*_level_limits(generator, size), 1 - 10 ** generator.uniform(-3, -1, size - 1))
    loadings = generator.choice([-1, 1], size) * (1 - 10 ** generator.uniform(-7, -1, size))
    return one_factor(*limits_around(generator, loadings * generator.normal(0, 3)), loadings)


def _draw_nearly_impossible(generator, size):
    loadings = generator.choice([-1, 1], size) * (1 - 10 ** generator.uniform(-4, -0.5, size))
    return one_factor(*draw_limits(generator, size, generator.choice(REGIONS)), loadings)


def _draw_outside(generator, size):
    lower, upper = generator.choice([2, 3, 5, 12, 36]) + generator.uniform(0, 0.5, (2, size))
    is_steep, is_closed = generator.random(2) < 0.5
    loadings = 1 - 10 ** generator.uniform(-5, -1, size) if is_steep else generator.uniform(0.3, 0.95, size)
    return one_factor(np.where(is_closed, -lower, -np.inf), upper, loadings, is_outside=True)


# Those that begin with "outside" give the log of 1 - P. "All pairs" need a size of the form k(k - 1)/2.
KINDS = {
    "rank two": _draw_polygon,
    "all pairs": _draw_pairs,
    "equicorrelated": _draw_equicorrelated,
    "ill-conditioned": _draw_ill_conditioned,
    "nearly impossible": _draw_nearly_impossible,
    "outside": _draw_outside,
    "outside all pairs": lambda generator, size: _draw_pairs(generator, size, is_outside=True),
}


def draw(size, kind, count, seed=0):
    """Return one Case of stacked arrays."""
    generator = np.random.default_rng([seed, size])
    return stacked(KINDS[kind](generator, size) for _ in range(count))
