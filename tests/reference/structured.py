"""Normal boxes in any dimension whose structure leaves a low-dimensional integral, good to about 1e-10."""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special, stats

REGIONS = ("centre", "tail", "box")


class Case(NamedTuple):
    lower: np.ndarray
    upper: np.ndarray
    corr: np.ndarray
    log_p: float


def stacked(cases):
    return Case(*map(np.array, zip(*cases, strict=True)))


def log_interval(lower, upper):
    mirror = lower > -upper
    far, near = special.log_ndtr(np.where(mirror, [-upper, -lower], [lower, upper]))
    return near + np.log1p(-np.exp(far - near))


def factor_model(lower, upper, loadings):
    """Given the factors the variables are independent. The trapezoidal rule integrates over the factors."""
    spread = np.sqrt(1 - (loadings**2).sum(axis=1))

    def log_integrand(factors):
        mean = factors @ loadings.T
        margins = log_interval((lower - mean) / spread, (upper - mean) / spread)
        return margins.sum(axis=-1) + stats.norm.logpdf(factors).sum(axis=-1)

    count = loadings.shape[1]
    mode = optimize.minimize(lambda factors: -log_integrand(factors), np.zeros(count)).x
    curvatures, axes = np.linalg.eigh(np.eye(count) + (loadings.T / spread**2) @ loadings)
    steps = 0.85 / np.sqrt(curvatures)
    grid = np.stack(np.meshgrid(*(np.arange(-7, 7, step) for step in steps)), axis=-1)
    log_p = special.logsumexp(log_integrand(mode + grid @ axes.T)) + np.log(steps).sum()
    return Case(lower, upper, loadings @ loadings.T + np.diag(spread**2), log_p)


def markov_chain(lower, upper, rho):
    """With correlations rho^|i - j|, the density passes from each variable to the next."""
    nodes, weights = special.roots_legendre(120)
    previous, log_mass, spread = np.zeros(1), np.zeros(1), 1
    for start, end in zip(np.maximum(lower, min(upper.min(), 0) - 8), upper, strict=True):
        points = start + (end - start) * (nodes + 1) / 2
        log_kernel = stats.norm.logpdf(points[:, None], rho * previous, spread)
        log_mass = special.logsumexp(log_kernel + log_mass, axis=1) + np.log(weights * (end - start) / 2)
        previous, spread = points, np.sqrt(1 - rho**2)
    lags = abs(np.subtract.outer(range(len(upper)), range(len(upper))))
    return Case(lower, upper, rho**lags, special.logsumexp(log_mass))


def draw_limits(generator, size, region):
    upper = generator.uniform(*{"centre": (-0.5, 2.5), "tail": (-5, 0), "box": (-1, 2)}[region], size)
    is_closed = (generator.random(size) < 0.7) & (region == "box")
    return np.where(is_closed, upper - generator.uniform(0.2, 3, size), -np.inf), upper


def draw(size, region, count, seed=0):
    """Return one Case of stacked arrays: factor models and chains in turn."""
    generator, cases = np.random.default_rng([seed, size]), []
    for index in range(count):
        limits = draw_limits(generator, size, region)
        if index % 2:
            cases.append(markov_chain(*limits, generator.uniform(0.3, 0.9)))
        else:
            loadings = generator.normal(size=(size, 3 if size <= 5 else 2))
            lengths = generator.uniform(0.3, 0.95, size) / np.linalg.norm(loadings, axis=1)
            cases.append(factor_model(*limits, loadings * lengths[:, None]))
    return stacked(cases)
