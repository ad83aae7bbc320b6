"""Boxes that are meant to fool the fast rule's estimate of its own error."""

import numpy as np


def matrices(generator, size, count):
    """Mix nearly singular matrices, factor models with loadings near ±1, and chains."""
    axes = np.linalg.qr(generator.normal(size=(count, size, size))).Q
    depth = generator.choice([0.5, 1, 2, 3, 6], (count, 1))
    spectral = axes * 10 ** -(depth * generator.random((count, size)))[:, None] @ axes.mT
    signs = generator.choice([-1, 1], (count, size))
    loadings = signs * (1 - 10 ** -(depth * generator.random((count, size))))
    factor = np.where(np.eye(size), 1, loadings[:, :, None] * loadings[:, None])
    steps = np.log(abs(loadings)).cumsum(axis=1)
    chain = np.exp(-abs(steps[:, :, None] - steps[:, None])) * signs[:, :, None] * signs[:, None]
    cov = np.choose(generator.choice([0, 0, 1, 2], (count, 1, 1)), [spectral, factor, chain])
    scales = np.sqrt(cov.diagonal(0, 1, 2))
    return np.where(np.eye(size), 1, 0.5 * (cov + cov.mT) / (scales[:, :, None] * scales[:, None]))


def draw(size, count, seed=0):
    """Return lower limits, upper limits and matrices. The corners are likely, unlikely, or nearly equal."""
    generator = np.random.default_rng([seed, size])
    corr, noise = matrices(generator, size, count), generator.normal(size=(4, count, size))
    scale, jitter = (
        generator.choice([0.1, 1, 1, 2, 4], (count, 1)),
        10 ** generator.uniform(-3, 0.5, (count, 1)),
    )
    likely = (np.linalg.cholesky(corr) @ noise[0, ..., None])[..., 0]
    corners = [likely, noise[1], noise[1, :, :1] * np.sign(corr[:, 0]), -abs(noise[2])]
    upper = scale * np.choose(generator.integers(4, size=(count, 1)), corners) + jitter * noise[3]
    widths = 10 ** (0.8 - generator.choice([1, 1, 2, 4], (count, 1)) * generator.random((count, size)))
    lower = np.where(generator.random((count, size)) < 0.7, upper - widths, -np.inf)
    return lower, np.where(generator.random((count, size)) < 0.03, np.inf, upper), corr
