"""Print the accuracy table of docs/censored.md: python -m tests.reference.moment_errors"""

import jax
import numpy as np

from jax_bvn import multivariate_normal as mvn
from tests.benchmarks.timing import markdown
from tests.reference import truncated

SIZES, COUNT = (1, 2, 3, 4, 6, 10, 20), 30


def worst(size):
    lower, upper, corr, *expected = truncated.cases(size, COUNT)
    computed = jax.device_get(mvn.truncated_moments(upper, cov=corr, lower_limit=lower))
    return [
        f"{error:.0e}" for error in np.max(truncated.errors(*computed, *expected).reshape(-1, COUNT), axis=1)
    ]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    rows = zip(truncated.KINDS, *map(worst, SIZES), strict=True)
    print(markdown(["Box", *(f"k = {size}" for size in SIZES)], list(rows)))
