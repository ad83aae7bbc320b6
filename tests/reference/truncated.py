"""Partly observed one-factor models, X = a·F + √(1 - a²)·E, by the trapezoid rule over F, in NumPy."""

from functools import cache

import numpy as np

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(64)


def matrix(loadings):
    return np.where(np.eye(len(loadings)), 1.0, np.outer(loadings, loadings))


def _given_factor(factor, loading, lower, upper, is_exact):
    """Return the log-likelihood of one variable, and its mean less `origin`, its variance and that origin."""
    spread, origin = np.sqrt((1 - loading) * (1 + loading)), upper if is_exact else np.clip(0, lower, upper)
    centre, constant = loading * factor - origin, np.log(spread * np.sqrt(2 * np.pi))
    if is_exact:
        return -0.5 * (centre / spread) ** 2 - constant, 0 * factor, 0 * factor, origin
    mode = np.clip(centre, lower - origin, upper - origin)
    z = (mode - centre) / spread
    reach = spread * 90 / (abs(z) + np.sqrt(z * z + 90))
    start, end = np.maximum(lower - origin - mode, -reach), np.minimum(upper - origin - mode, reach)
    steps = start + (end - start) * (1 + _NODES[:, None]) / 2
    masses = _WEIGHTS[:, None] * np.exp(-steps / spread * (z + 0.5 * steps / spread))
    total = masses.sum(axis=0)
    mean = (masses * steps).sum(axis=0) / total
    variance = (masses * (steps - mean) ** 2).sum(axis=0) / total
    return np.log(total * (end - start) / 2) - 0.5 * z * z - constant, mode + mean, variance, origin


def of_row(loadings, lower, upper, exact=False):
    """Return the log-likelihood, the mean and the covariance."""
    variables = list(zip(*np.broadcast_arrays(loadings, lower, upper, exact), strict=True))

    def at(factor):
        logs, *rest = map(
            np.array, zip(*(_given_factor(factor, *variable) for variable in variables), strict=True)
        )
        return logs.sum(axis=0) - 0.5 * factor**2 - 0.5 * np.log(2 * np.pi), *rest

    ends = -1e5, 1e5
    for _ in range(8):
        factor = np.linspace(*ends, 101)
        logs = at(factor)[0]
        near = np.flatnonzero(logs > logs.max() - 45)
        ends = factor[max(near[0] - 1, 0)], factor[min(near[-1] + 1, 100)]
    least = np.sqrt((1 - np.max(np.square(loadings))) / len(variables))
    factor, step = np.linspace(*ends, 200 + int(2 * (ends[1] - ends[0]) / least), retstep=True)
    logs, means, variances, origins = at(factor)
    weights = np.exp(logs - logs.max())
    value, weights = logs.max() + np.log(weights.sum() * step), weights / weights.sum()
    offsets = means - (means @ weights)[:, None]
    return value, origins + means @ weights, (offsets * weights) @ offsets.T + np.diag(variances @ weights)


KINDS = "central", "far", "thin", "steep"


def random_row(rng, kind, size):
    """Return loadings and limits. Far ones are 10 to 100 deviations out, thin ones 1e-8 to 1e-2 apart."""
    loadings = rng.uniform(0.3, 0.95, size) * rng.choice([-1, 1], size)
    if kind == "steep":
        loadings = np.sign(loadings) * np.sqrt(1 - 10 ** rng.uniform(-6, -1, size))
    centre = loadings * rng.normal() + 0.7 * rng.normal(size=size)
    if kind == "far":
        centre *= rng.uniform(10, 100) / abs(centre).max()
    if kind == "steep":
        centre = loadings * rng.normal() + np.sqrt(1 - loadings**2) * rng.normal(size=size)
    below, above = (np.where(rng.random(size) < 0.4, np.inf, rng.exponential(size=size)) for _ in "ab")
    above = np.where(np.isinf(below) & np.isinf(above), 0, above)
    if kind == "thin":
        is_thin = (rng.random(size) < 0.5) | (np.arange(size) == 0)
        below, above = np.where(is_thin, 0, below), np.where(is_thin, 10 ** rng.uniform(-8, -2, size), above)
    return loadings, centre - below, centre + above


@cache
def cases(size, each):
    """Return lower limits, upper limits, matrices, means and covariances, for `each` rows of each kind."""
    generator = np.random.default_rng(size)
    rows = [random_row(generator, kind, size) for kind in KINDS for _ in range(each)]
    parts = ((*row[1:], matrix(row[0]), *of_row(*row)[1:]) for row in rows)
    return tuple(map(np.array, zip(*parts, strict=True)))


def errors(mean, cov, expected_mean, expected_cov):
    """Return the worst error of each row, in units of its deviations."""
    deviations = np.sqrt(np.diagonal(expected_cov, axis1=-2, axis2=-1))
    deviations = np.where(deviations > 0, deviations, 1)
    of_cov = abs(cov - expected_cov) / (deviations[..., :, None] * deviations[..., None, :])
    return np.maximum((abs(mean - expected_mean) / deviations).max(axis=-1), of_cov.max(axis=(-2, -1)))
