"""Time `copula.correlation_matrix` by its `margins`. Run as `python -m tests.benchmarks.margins`."""

import warnings
from functools import partial

import numpy as np

from jax_bvn import copula
from tests.benchmarks.timing import best_times, figure, markdown


def main():
    generator, rows = np.random.default_rng(0), []
    z = 0.7**0.5 * generator.normal(size=(100_000, 1)) + 0.3**0.5 * generator.normal(size=(100_000, 20))
    for name, data in ("normal", z), ("lognormal", np.exp(1.5 * z)):
        calls = {
            kind: partial(copula.correlation_matrix, data, margins=kind) for kind in ("normal", None, "ranks")
        }
        rows.append([name, *(f"{figure(1e3 * time)} ms" for time in best_times(calls).values())])
    print(markdown(["100,000 rows of 20 columns", '"normal"', "Left out", '"ranks"'], rows))


if __name__ == "__main__":
    warnings.simplefilter("ignore", copula.DataWarning)
    main()
