"""Derivatives of the log of a small normal box, as means of the density's own by Gauss's product rule.

Nothing is subtracted across the box, so these keep their digits however thin it is.
"""

import numpy as np
from scipy import special


def gradients(lower, upper, cov):
    """Return the derivatives in the mean, which is 0, and in each entry of `cov` on its own."""
    half = (upper - lower) / 2
    rules = [special.roots_legendre(6 if half_width < 0.02 else 24) for half_width in half]
    nodes, weights = (
        np.stack(np.meshgrid(*by_axis), -1).reshape(-1, len(half)) for by_axis in zip(*rules, strict=True)
    )
    points, precision = lower + half * (1 + nodes), np.linalg.inv(cov)
    scores = points @ precision
    probabilities = special.softmax(np.log(weights).sum(axis=1) - 0.5 * (scores * points).sum(axis=1))
    return probabilities @ scores, 0.5 * ((scores.T * probabilities) @ scores - precision)
