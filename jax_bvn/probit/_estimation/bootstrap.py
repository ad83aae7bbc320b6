"""Refits to resampled rows or clusters."""

import numpy as np

from jax_bvn._fitting.newton import MAXITER, Status, maximise
from jax_bvn._messages import progress_bar
from jax_bvn.probit._estimation.sample import Sample
from jax_bvn.probit._estimation.search import prepare


def replicates(
    sample: Sample, estimates: np.ndarray, count: int, seed: int | None, progress: bool
) -> np.ndarray:
    """Return one row of estimates, ending in atanh(rho), for each replicate. A failed one is NaN."""
    model, transform, _ = prepare(sample)
    start = np.linalg.solve(transform, estimates)
    generator = np.random.default_rng(seed)
    draws = np.full((count, len(start)), np.nan)
    with progress_bar(progress, "bootstrap", count) as advance:
        for draw in draws:
            resampled = model._replace(weights=model.weights * _multipliers(sample, generator))
            found = maximise(resampled.objective, start, MAXITER)
            if found.status == Status.CONVERGED:
                draw[:] = transform @ found.point.params
            advance()
    return draws


def _multipliers(sample: Sample, generator: np.random.Generator) -> np.ndarray:
    """Draw the factor by which a resample changes each row's weight."""
    if (groups := sample.extras.get("groups")) is not None:
        size = groups.max() + 1
        return np.bincount(generator.integers(size, size=size), minlength=size)[groups]
    counts = sample.counts
    return generator.multinomial(round(counts.sum()), counts / counts.sum()) / counts
