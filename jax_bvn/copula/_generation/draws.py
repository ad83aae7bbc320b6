"""The option `seed`.

Data of the caller's own kind, made of the caller's own values. Picking rows keeps every dtype as it is.

New rows with the margins of a frame.

The gaps of a frame, filled from the law of their normals given the rest of the row.
"""

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

import jax
import numpy as np
from jax import Array
from scipy.special import ndtri

from jax_bvn._data.tables import is_table
from jax_bvn._fitting.host import chunked_kernel, host_settings, in_parallel, jit_or_host
from jax_bvn._messages import DataWarning, listing, pandas, progress_bar, warn
from jax_bvn._multivariate.conditional.moments import missing_medians
from jax_bvn._student.limits import ScaledFloat
from jax_bvn.copula._functions.student import uniform
from jax_bvn.copula._generation.empirical import FittedCopula, Margin, Margins, latent_root
from jax_bvn.multivariate_normal import sample_truncated


def generator_of(seed: Any) -> np.random.Generator:
    if isinstance(seed, jax.Array) and (seed.ndim or jax.dtypes.issubdtype(seed.dtype, jax.dtypes.prng_key)):
        with host_settings():
            return np.random.default_rng(np.ravel(jax.random.key_data(seed)))
    is_count = isinstance(seed, Integral) and not isinstance(seed, bool) and int(seed) >= 0
    if not (is_count or isinstance(seed, np.random.Generator | None)):
        raise ValueError(
            f"seed must be an integer from 0 up, a NumPy Generator or a JAX key, but got {seed!r}."
        )
    return np.random.default_rng(seed)


def picked(column: Any, rows: np.ndarray) -> Any:
    """Return a new column of the same library and dtype."""
    if hasattr(column, "iloc"):
        return column.iloc[rows].reset_index(drop=True)
    if isinstance(column, list | tuple):
        return [column[row] for row in rows]
    if hasattr(column, "gather"):
        return column.gather(rows)
    is_foreign = hasattr(column, "take") and not hasattr(column, "__array_namespace__")
    return column.take(rows) if is_foreign else np.asanyarray(column)[rows]


def ones_like(column: Any, size: int) -> Any:
    """Return a column of ones, in the dtype of a column of numbers."""
    if hasattr(column, "iloc") and column.dtype.kind in "iuf":
        return pandas.Series(np.ones(size), dtype=column.dtype)
    dtype = np.asarray(picked(column, np.arange(0))).dtype
    return np.ones(size, dtype if dtype.kind in "biuf" else int)


def assembled(frame: Any, columns: dict[Any, Any], index: Any = None) -> Any:
    """Return all the `columns` as data of the kind of `frame`. Those of pandas get the `index`, if any."""
    if index is not None:
        columns = {
            name: own.set_axis(index) if hasattr(own, "iloc") else own for name, own in columns.items()
        }
    if isinstance(frame, Mapping):
        return columns
    if hasattr(frame, "iloc"):
        return pandas.DataFrame(dict(enumerate(columns.values()))).set_axis(frame.columns, axis=1)
    if hasattr(frame, "from_pydict"):
        return frame.from_pydict(columns, schema=frame.schema)
    if not is_table(frame):
        return (np.ma if np.ma.isMaskedArray(frame) else np).column_stack(list(columns.values()))
    if isinstance(frame, np.ndarray):
        records = np.empty_like(frame, shape=max(map(len, columns.values())))
        for name, own in columns.items():
            records[name] = own
        return records
    return type(frame)(columns)


_LARGEST_MISS = 0.05

_uniform = chunked_kernel(
    lambda value, excess, inverse_df: uniform(ScaledFloat(value, excess), inverse_df[None])
)


def simulated(
    fit: FittedCopula, frame: Any, margins: Margins, size: int, generator: np.random.Generator
) -> Any:
    table, variables, weights = margins
    columns = {name: ones_like(table.raw(name), size) for name in weights}
    known = {*weights, *(margin.name for margin in variables)}
    if unknown := [name for name in table.names if name not in known]:
        raise ValueError(
            f"The frame has {listing(unknown)}, which the fit lacks and cannot simulate. Drop it."
        )
    root, misses = latent_root(fit, variables, floor=0)
    if abs(misses).max() > _LARGEST_MISS:
        i, j = np.unravel_index(abs(misses).argmax(), misses.shape)
        warn(
            f"With these margins, the Pearson correlation of {variables[i].name!r} and {variables[j].name!r} "
            f"comes to {fit.corr[i, j] + misses[i, j]:z.2f}, where the fit has {fit.corr[i, j]:z.2f}. "
            "Calibrate with margins='ranks', whose correlations suit any margins.",
            DataWarning,
        )
    scores = root @ generator.standard_normal((size, len(root))).T
    if fit.df < np.inf:
        scores = _with_common_scale(scores, fit.df, generator)
    for margin, own in zip(variables, scores, strict=True):
        columns[margin.name] = picked(table.raw(margin.name), margin.rows_at(own))
    return assembled(frame, {name: columns[name] for name in table.names})


def _with_common_scale(normals: np.ndarray, df: float, generator: np.random.Generator) -> np.ndarray:
    """Divide each draw, a column, by its own √(χ²/ν), and return the normal scores of those t variables."""
    # A gamma variable is one of the next shape times a power of a uniform. Only its log survives a small ν.
    half, size = df / 2, normals.shape[1]
    log_scale = (
        generator.exponential(size=size) / df - np.log(generator.gamma(half + 1, size=size) / half) / 2
    )
    excess = np.maximum(log_scale, 0)
    return ndtri([_uniform(own * np.exp(log_scale - excess), excess, 1 / df) for own in normals])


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
