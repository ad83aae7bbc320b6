"""Draws from the t copula, its density and its joint probabilities, on NumPy and SciPy alone."""

import numpy as np
from scipy import integrate, stats


def t_rows(size, rho, df, seed=0):
    """Return uniforms of shape (size, 2)."""
    generator = np.random.default_rng(seed)
    normals = generator.multivariate_normal([0, 0], [[1, rho], [rho, 1]], size)
    scale = np.sqrt(generator.chisquare(df, (size, 1)) / df) if df < np.inf else 1
    return stats.t.cdf(normals / scale, df)


def scipys_conditional(u, v, rho, df):
    x, y = stats.t.ppf(u, df), stats.t.ppf(v, df)
    return stats.t.cdf((y - rho * x) / np.sqrt((df + x * x) * (1 - rho**2) / (df + 1)), df + 1)


def scipys_logpdf(u, corr, df):
    x = stats.t.ppf(u, df)
    return stats.multivariate_t.logpdf(x, shape=corr, df=df) - stats.t.logpdf(x, df).sum(axis=-1)


def log_density(points, rho, df):
    return scipys_logpdf(points, [[1, rho], [rho, 1]], df)


def differentiate(function, at, step=1e-4):
    """Return central differences in each entry of the last axis of `at`, stacked on a new first axis."""
    moves = step * np.eye(at.shape[-1])
    return np.array([function(at + move) - function(at - move) for move in moves]) / (2 * step)


def both(p, q, rho, df):
    """Integrate the conditional distribution function of the second variable over the first."""
    return integrate.tanhsinh(lambda u: scipys_conditional(u, q, rho, df), 1e-20 * p, p, rtol=1e-13).integral


def joint_probabilities(marginals, corr, df):
    targets = np.diag(marginals)
    for i, j in zip(*np.triu_indices(len(marginals), 1), strict=True):
        targets[i, j] = targets[j, i] = both(marginals[i], marginals[j], corr[i][j], df)
    return targets
