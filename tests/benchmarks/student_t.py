"""Race `student_t` against SciPy's `stdtr` and `stdtrit`: python -m tests.benchmarks.student_t"""

from functools import partial

import jax
import numpy as np
from scipy import special

from jax_bvn import student_t
from tests.benchmarks.timing import best_times, figure, markdown

POINTS = 10**5


def race(ours, peer, first, df):
    calls = {"ours": partial(ours, *jax.device_put((first, df))), "SciPy": partial(peer, df, first)}
    our_time, other = best_times(calls, rounds=5).values()
    return figure(1e9 * our_time / POINTS), figure(1e9 * other / POINTS), f"{figure(other / our_time)}×"


def main():
    jax.config.update("jax_enable_x64", True)
    generator = np.random.default_rng(0)
    x, p = 2 * generator.normal(size=POINTS), generator.random(POINTS)
    degrees = {"4": 4.0, "4.5": 4.5, "uniform on (1, 30)": generator.uniform(1, 30, POINTS)}
    races = {"`cdf`": (student_t.cdf, special.stdtr, x), "`ppf`": (student_t.ppf, special.stdtrit, p)}
    rows = [
        [name, label, *race(*contenders, df)]
        for name, contenders in races.items()
        for label, df in degrees.items()
    ]
    print(
        "10⁵ float64 points, from N(0, 2²) or uniform. SciPy has a closed form for the quantile at ν = 4.\n"
    )
    print(markdown(["ns per point", "ν", "ours", "SciPy", "ratio"], rows))


if __name__ == "__main__":
    main()
