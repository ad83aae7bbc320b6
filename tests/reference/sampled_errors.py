"""Print the accuracy table of docs/multivariate.md: python -m tests.reference.sampled_errors"""

import jax
import numpy as np

from jax_bvn import multivariate_normal as mvn
from tests.benchmarks.timing import markdown
from tests.reference import degenerate, structured

SIZES, COUNT = (4, 6, 10, 21, 45), 90


def draw(size, kind):
    if kind != "ordinary":
        return degenerate.draw(size, kind, COUNT)
    regions = (structured.draw(size, region, COUNT // 3) for region in structured.REGIONS)
    return structured.Case(*map(np.concatenate, zip(*regions, strict=True)))


def worst(size, kind):
    if "pairs" in kind and size == 4:
        return ""
    case = draw(size, kind)
    function = mvn.logccdf if "outside" in kind else mvn.logcdf
    return f"{abs(function(case.upper, cov=case.corr, lower_limit=case.lower) - case.log_p).max():.0e}"


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    rows = [[kind, *(worst(size, kind) for size in SIZES)] for kind in ("ordinary", *degenerate.KINDS)]
    print(markdown(["Matrix", *(f"d = {size}" for size in SIZES)], rows))
