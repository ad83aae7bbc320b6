"""Adjusted p-values for all pairwise differences of six means with known variances.

The 15 differences span only 5 dimensions, so their matrix is singular. A difference's adjusted p-value is the
probability that any of them would be as large, in standard errors, if all the means were equal.
"""

from itertools import combinations

import jax
import numpy as np
from scipy import integrate, stats

from jax_bvn import multivariate_normal as mvn

jax.config.update("jax_enable_x64", True)

NAMES = "ABCDEF"
MEANS = np.array([0.0, 1.2, 3.1, 4.4, 7.0, 10.6])
VARIANCES = np.array([1.0, 0.5, 1.5, 0.8, 2.0, 1.0])
CONTRASTS = np.array([b - a for a, b in combinations(np.eye(6), 2)])


def adjusted(variances):
    """Return the z-score of each difference, and its adjusted p-value."""
    cov = CONTRASTS * variances @ CONTRASTS.T
    errors = np.sqrt(np.diag(cov))
    scores = CONTRASTS @ MEANS / errors
    limits = abs(scores)[:, None] * errors
    return scores, np.asarray(mvn.ccdf(limits, cov=cov, lower_limit=-limits))


def range_exceeds(width):
    """Return the probability that six standard normals are further apart, by an integral over the least."""

    def density(least):
        above, beyond = stats.norm.sf([least, least + width])
        return 6 * stats.norm.pdf(least) * above**5 * -np.expm1(5 * np.log1p(-beyond / above))

    return integrate.quad(density, -width / 2 - 7, 7, epsabs=0, epsrel=1e-8)[0]


print("pair       z   unadjusted   adjusted")
for (a, b), score, p in zip(combinations(NAMES, 2), *adjusted(VARIANCES), strict=True):
    print(f"{b} - {a}  {score:5.2f}   {2 * stats.norm.sf(abs(score)):10.3e} {p:10.3e}")

# With equal variances this is Tukey's test, and the largest difference is the range.
scores, p_values = adjusted(np.ones(6))
error = abs(p_values / [range_exceeds(np.sqrt(2) * score) for score in scores] - 1).max()
print(f"Equal variances: p-values down to {p_values.min():.0e} match the range to a relative {error:.0e}.")
assert error < 1e-3
