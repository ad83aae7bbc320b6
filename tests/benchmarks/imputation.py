"""Measure `CalibrationResult.impute`. Run as `python -m tests.benchmarks.imputation`.

The first table hides 20% of anes96, ten times. It compares with gcimpute where that is installed.
"""

import resource
import time
import warnings

import numpy as np
import pandas as pd

from jax_bvn import copula, datasets
from tests.benchmarks.timing import markdown


def hidden(frame, seed):
    return frame.mask(np.random.default_rng(seed).random(frame.shape) < 0.2)


def ours(frame):
    return copula.calibrate(frame, frame.columns.drop("age"), margins="ranks").impute(frame)


def gcimpute(frame):
    from gcimpute.gaussian_copula import GaussianCopula

    np.round_ = np.round  # gcimpute 0.0.4 calls it, and NumPy 2 lacks it.
    is_age = frame.columns == "age"
    kinds = {"continuous": np.flatnonzero(is_age).tolist(), "ordinal": np.flatnonzero(~is_age).tolist()}
    return GaussianCopula().fit_transform(frame.to_numpy(copy=True), **kinds)


def errors(method, survey):
    """Return each column's absolute error over that of its median."""
    frames = [hidden(survey, seed) for seed in range(10)]
    total_error = sum(abs(survey - method(frame)).sum() for frame in frames)
    return total_error / sum(abs(survey - frame.fillna(frame.median())).sum() for frame in frames)


def large_frame(rows=100_000):
    """Return ten skewed and ten ordinal columns."""
    generator = np.random.default_rng(0)
    z = 0.6 * generator.normal(size=(rows, 1)) + 0.8 * generator.normal(size=(rows, 20))
    return hidden(pd.DataFrame(np.hstack([np.exp(z[:, :10]), np.digitize(z[:, 10:], [-1, 0, 0.5, 1.2])])), 0)


def timed(name, call):
    start = time.perf_counter()
    value = call()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"| {name} | {time.perf_counter() - start:.1f} s | {peak:.2f} GB |", flush=True)
    return value


def accuracy():
    survey, rows = datasets.anes96(), []
    for name, method in ("impute", ours), ("gcimpute", gcimpute):
        try:
            ratios = errors(method, survey)
        except ImportError:
            continue
        rows.append([name, *(f"{ratio:.2f}" for ratio in ratios), f"{ratios.mean():.3f}"])
    print(markdown(["", *survey.columns, "Mean"], rows), end="\n\n")


def size():
    print("| 100,000 rows of 20 columns | Time | Peak memory so far |\n| --- | ---: | ---: |")
    frame = large_frame()
    result = timed("calibrate", lambda: copula.calibrate(frame, list(range(10, 20)), margins="ranks"))
    timed("simulate", lambda: result.simulate(frame, len(frame), seed=0))
    timed("impute", lambda: result.impute(frame))
    timed("impute, one draw", lambda: result.impute(frame, draws=1, seed=0))


if __name__ == "__main__":
    warnings.simplefilter("ignore", copula.BoundaryWarning)  # `conservative` is a function of `selfLR`.
    size()
    accuracy()
