"""The gaps of a frame, filled from the law of their normals given the rest of the row."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jax_bvn._fitting.host import in_parallel, jit_or_host
from jax_bvn._messages.alerts import listing
from jax_bvn._messages.progress import progress_bar
from jax_bvn._multivariate.conditional.moments import missing_medians
from jax_bvn.copula._generation.containers import assembled, picked
from jax_bvn.copula._generation.empirical import FittedCopula, Margin, Margins
from jax_bvn.copula._generation.latent import latent_root
from jax_bvn.multivariate_normal import sample_truncated

# A singular matrix makes some rows impossible, and a nearly singular one reads too much into the others.
_LEAST_EIGENVALUE = 1e-3
# A kernel takes this many rows, so it compiles once for each number of columns.
_BLOCK = 128
_MOST_TRIES = 3

_medians = jit_or_host(missing_medians)


@jit_or_host
def _draws(lower: Array, upper: Array, exact: Array, corr: Array, seed: Array) -> Array:
    return sample_truncated(jax.random.key(seed), upper, None, corr, lower, exact=exact)


def completions(
    fit: FittedCopula,
    frame: Any,
    margins: Margins,
    generators: Sequence[np.random.Generator | None],
    progress: bool,
) -> list[Any]:
    """Return a copy of the frame for each generator, with its draws in the gaps, or for None the medians."""
    table, variables, _ = margins
    incomplete = np.flatnonzero(~np.all([margin.column.present for margin in variables], axis=0))
    blocks = [incomplete[start : start + _BLOCK] for start in range(0, len(incomplete), _BLOCK)]
    root, _ = latent_root(fit, variables, _LEAST_EIGENVALUE)
    corr, every_row = root @ root.T, np.arange(table.size)

    def completed(generator: np.random.Generator | None) -> Any:
        sources = {margin.name: every_row.copy() for margin in variables}

        def fill(job: tuple[np.ndarray, int | None]) -> None:
            rows, seed = job
            for margin, scores in zip(variables, _scores(variables, rows, corr, seed).T, strict=True):
                is_gap = np.isnan(margin.column.values[rows])
                sources[margin.name][rows[is_gap]] = margin.rows_at(scores[is_gap])
            advance()

        if blocks:
            seeds = (
                generator.integers(2**62, size=len(blocks)).tolist() if generator else [None] * len(blocks)
            )
            in_parallel(fill, zip(blocks, seeds, strict=True))
        columns = {name: picked(table.raw(name), sources.get(name, every_row)) for name in table.names}
        return assembled(frame, columns, table.index)

    with progress_bar(progress, "impute", len(generators) * len(blocks)) as advance:
        return list(map(completed, generators))


def _scores(variables: list[Margin], rows: np.ndarray, corr: np.ndarray, seed: int | None) -> np.ndarray:
    """Return draws of some rows' normals, or with no `seed` medians. A failed draw is made again."""
    scores, left = np.zeros((len(rows), len(corr))), np.arange(len(rows))
    for attempt in range(_MOST_TRIES):
        padded = np.resize(rows[left], _BLOCK)
        lower, upper, exact = map(
            np.column_stack, zip(*(own.limits(padded) for own in variables), strict=True)
        )
        if seed is None:
            found = _medians(lower, upper, exact, corr)
        else:
            found = _draws(lower, upper, exact, corr, seed + attempt)
        scores[left] = np.where(np.isneginf(lower) & np.isposinf(upper), found, 0)[: len(left)]
        if not len(left := np.flatnonzero(np.isnan(scores).any(axis=1))):
            return scores
    raise ValueError(
        f"The row(s) at position {listing(rows[left].tolist())} are too unlikely under this fit to be "
        "filled. Check their values, or calibrate with factors, which keeps the matrix from singular."
    )
