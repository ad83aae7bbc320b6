"""Race `multivariate_t.logcdf` against SciPy's `cdf`: python -m tests.benchmarks.multivariate_t"""

from functools import partial

import jax
import numpy as np
from scipy import stats

from jax_bvn import multivariate_t
from tests.benchmarks.timing import best_times, figure, markdown

DF, PEER_POINTS = 4.5, 10


def race(size, count):
    generator = np.random.default_rng(size)
    loadings = generator.uniform(-0.6, 0.6, (size, 2))
    shape = np.where(np.eye(size), 1, loadings @ loadings.T)
    x = generator.uniform(-1, 2.5, (count, size))
    arguments = jax.device_put((x, np.zeros(size), shape, DF))
    gradient = jax.jit(jax.grad(lambda *values: multivariate_t.logcdf(*values).sum(), (0, 1, 2, 3)))
    calls = {
        "value": partial(multivariate_t.logcdf, *arguments),
        "gradient": partial(gradient, *arguments),
        "SciPy": partial(stats.multivariate_t.cdf, x[:PEER_POINTS], shape=shape, df=DF, random_state=0),
    }
    seconds = best_times(calls, rounds=5)
    times = seconds["value"] / count, seconds["gradient"] / count, seconds["SciPy"] / PEER_POINTS
    return (
        size,
        f"{count:,}",
        *(figure(1e6 * duration) for duration in times),
        f"{figure(times[2] / times[0])}×",
    )


def main():
    jax.config.update("jax_enable_x64", True)
    rows = [race(2, 10**5), race(5, 1000), race(10, 1000)]
    print(f"µs per float64 point, with {DF} degrees of freedom and each library's default effort.\n")
    print(markdown(["d", "points", "ours", "with every derivative", "SciPy", "ratio"], rows))


if __name__ == "__main__":
    main()
