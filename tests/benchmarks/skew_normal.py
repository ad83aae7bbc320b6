"""Race `skew_normal` against SciPy's `skewnorm`: python -m tests.benchmarks.skew_normal"""

from functools import partial

import jax
import numpy as np
from scipy import stats

from jax_bvn import skew_normal
from tests.benchmarks.timing import best_times, markdown

POINTS = 10**5


def race(name, first, a, peer_points):
    ours = partial(getattr(skew_normal, name), *jax.device_put((first, a)))
    peer = partial(getattr(stats.skewnorm, name), first[:peer_points], a[:peer_points])
    seconds = best_times({"ours": ours, "SciPy": peer}, rounds=3)
    our_time, other = seconds["ours"] / POINTS, seconds["SciPy"] / peer_points
    return f"{1e9 * our_time:.0f}", f"{1e9 * other:.0f}", f"{other / our_time:.0f}×"


def main():
    jax.config.update("jax_enable_x64", True)
    generator = np.random.default_rng(0)
    a, p = generator.uniform(-5, 5, POINTS), generator.random(POINTS)
    skewed, normal = stats.skewnorm.rvs(a, random_state=generator), generator.normal(size=POINTS)
    rows = [[f"`{name}`", "its own draws", *race(name, skewed, a, POINTS)] for name in ("logpdf", "cdf")]
    rows += [[f"`{name}`", "N(0, 1)", *race(name, normal, a, 300)] for name in ("cdf", "logcdf")]
    rows.append(["`ppf`", "uniform", *race("ppf", p, a, POINTS // 10)])
    print("10⁵ float64 points, with shapes uniform on ±5. In the short tail SciPy turns to quadrature.\n")
    print(markdown(["ns per point", "argument", "ours", "SciPy", "ratio"], rows))


if __name__ == "__main__":
    main()
