"""Tukey's test of all pairwise differences among six groups of unequal size, at a joint level of 5%.

The 15 differences span only 5 dimensions, so their matrix is singular. If all the means are equal, the
largest |t| exceeds the critical value with probability 5%. The probability that it exceeds the |t| of a given
difference is that difference's adjusted p-value.
"""

from itertools import combinations

import jax
import numpy as np
from scipy import stats

from jax_bvn import multivariate_t as mvt

jax.config.update("jax_enable_x64", True)

MEANS = np.array([0.0, 1.2, 3.1, 4.4, 7.0, 10.6])
SIZES = np.array([8, 16, 5, 10, 4, 8])
POOLED_VARIANCE, DF = 8.0, SIZES.sum() - 6

contrasts = np.array([b - a for a, b in combinations(np.eye(6), 2)])
cov = contrasts * (POOLED_VARIANCE / SIZES) @ contrasts.T
errors = np.sqrt(np.diag(cov))
corr, scores = cov / np.outer(errors, errors), contrasts @ MEANS / errors

critical = float(mvt.equicoordinate_ppf(0.95, shape=corr, df=DF, tail="both"))
limits = np.outer(abs(scores), np.ones(15))
p_values = np.asarray(mvt.ccdf(limits, shape=corr, df=DF, lower_limit=-limits))

# The studentised range is exact for groups of one size, and otherwise a little too large (Tukey-Kramer).
kramer = stats.studentized_range.ppf(0.95, 6, DF) / np.sqrt(2)
print(f"The critical value is {critical:.4f}, where the studentised range gives {kramer:.4f}.")
print("pair       t   unadjusted   adjusted")
for (a, b), score, p in zip(combinations("ABCDEF", 2), scores, p_values, strict=True):
    print(
        f"{b} - {a}  {score:5.2f}   {2 * stats.t.sf(abs(score), DF):10.3e} {p:10.3e}", "*" * (p < 0.05).item()
    )

assert 0 < kramer - critical < 0.05
assert ((p_values < 0.05) == (abs(scores) > critical)).all()
