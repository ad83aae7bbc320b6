"""Partly observed rows, beside JAX's density of whole ones: python -m tests.benchmarks.censored"""

from functools import partial

import jax
import numpy as np
from jax.scipy.stats import multivariate_normal as peer

from jax_bvn import multivariate_normal as mvn
from tests.benchmarks.timing import best_times, figure, markdown
from tests.reference.truncated import matrix

SIZE, ROWS = 12, 10**5


def likelihoods(generator, cov):
    x, mean = jax.device_put((generator.multivariate_normal(np.zeros(SIZE), cov, ROWS), np.zeros(SIZE)))
    fixed = np.arange(SIZE) < SIZE - 2
    masks = {"the same two": fixed, "any two": generator.permuted(np.tile(fixed, (ROWS, 1)), axis=1)}
    calls = {"peer": partial(jax.jit(peer.logpdf), x, mean, cov)}
    for name, exact in masks.items():
        ours = jax.jit(partial(mvn.censored_logpdf, exact=exact))
        calls |= {
            (name, side): partial(ours, x, mean, cov, lower) for side, lower in enumerate((None, x - 1))
        }
    seconds = best_times(calls)
    rows = [[name, *(figure(seconds[name, side] / seconds["peer"]) for side in (0, 1))] for name in masks]
    print(
        f"`censored_logpdf` on 10⁵ float64 rows of 12 variables, as a multiple of the "
        f"{figure(1e9 * seconds['peer'] / ROWS)} ns\n"
        "that JAX's `multivariate_normal.logpdf` takes for a row.\n"
    )
    print(markdown(["Censored", "Upper limits", "Intervals"], rows))


def inside(generator, size):
    x, cov = jax.device_put((generator.normal(size=(256, size)), matrix(generator.uniform(0.3, 0.9, size))))
    draws = partial(mvn.sample_truncated, jax.random.key(0))
    calls = {
        256: partial(mvn.truncated_moments, x, cov=cov),
        ROWS: partial(draws, x[0], cov=cov, shape=ROWS),
    }
    return [figure(1e6 * seconds / count) for count, seconds in best_times(calls, rounds=2).items()]


def main():
    jax.config.update("jax_enable_x64", True)
    generator, sizes = np.random.default_rng(0), (2, 3, 5, 10)
    likelihoods(generator, jax.device_put(matrix(generator.uniform(-0.9, 0.9, SIZE))))
    names = "`truncated_moments`, for a row", "`sample_truncated`, for one of 10⁵ draws"
    rows = zip(names, *(inside(generator, size) for size in sizes), strict=True)
    print("\n" + markdown(["µs, on orthants", *(f"k = {size}" for size in sizes)], list(rows)))


if __name__ == "__main__":
    main()
