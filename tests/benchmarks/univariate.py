"""Race `skew_normal` and `student_t` against SciPy: python -m tests.benchmarks.univariate"""

from functools import partial

import jax
import numpy as np
from scipy import stats

from jax_bvn import skew_normal, student_t
from tests.benchmarks.timing import best_times, figure, markdown

POINTS = 10**5


def race(label, ours, peer, *arguments):
    calls = {"ours": partial(ours, *jax.device_put(arguments)), "SciPy": partial(peer, *arguments)}
    our_time, peer_time = best_times(calls, rounds=3).values()
    return label, figure(1e9 * our_time / POINTS), f"{figure(peer_time / our_time)}×"


def main():
    jax.config.update("jax_enable_x64", True)
    generator = np.random.default_rng(0)
    a, df, p = generator.uniform(-5, 5, POINTS), generator.uniform(1, 30, POINTS), generator.random(POINTS)
    # Each distribution function gets its own draws. In the skew normal's short tail, SciPy is far slower.
    skewed, heavy = stats.skewnorm.rvs(a, random_state=generator), generator.standard_t(df)
    rows = [
        race("`skew_normal.cdf`, shapes to ±5", skew_normal.cdf, stats.skewnorm.cdf, skewed, a),
        race("`skew_normal.ppf`", skew_normal.ppf, stats.skewnorm.ppf, p, a),
        race("`student_t.cdf`, ν from 1 to 30", student_t.cdf, stats.t.cdf, heavy, df),
        race("`student_t.ppf`", student_t.ppf, stats.t.ppf, p, df),
        race("the same at ν = 4, where SciPy has a closed form", student_t.ppf, stats.t.ppf, p, 4.0),
    ]
    print(markdown(["", "ns per point", "SciPy"], rows))


if __name__ == "__main__":
    main()
