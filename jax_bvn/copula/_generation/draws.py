"""Simulates new rows from a fitted copula, and imputes the missing values of a frame.

To simulate, draw correlated normal scores, and take each to the quantile of its column's empirical margin.

To impute, take each observed value to its normal score, or to an interval of scores if it is tied or ordinal.
Then draw the missing scores of the row given those, or find their medians, and take them to quantiles.

An empirical quantile is a value that the frame holds. So every output column is made by picking rows of the
user's own column, which keeps its library and its dtype. `output` does that.
"""

from collections.abc import Sequence
from functools import partial
from numbers import Integral
from typing import Any

import jax
import numpy as np
from jax import Array
from scipy.special import ndtr, ndtri

from jax_bvn._data.columns import Column
from jax_bvn._data.weights import Weights
from jax_bvn._fitting.host import chunked_kernel, host_settings, in_parallel, jit_or_host
from jax_bvn._messages import DataWarning, progress_bar, reprs, warn
from jax_bvn._multivariate.conditional.moments import missing_medians
from jax_bvn._student.scaled_float import ScaledFloat
from jax_bvn.copula._functions.student import uniform
from jax_bvn.copula._generation.empirical import Margin, latent_square_root
from jax_bvn.copula._generation.frames import FrameMargins, RowsToFill, row_of_constant
from jax_bvn.copula._generation.output import filled_from, ones_like, pick_rows, table_like
from jax_bvn.copula._t_copula.likelihood import TCopulaSample, tau_of
from jax_bvn.multivariate_normal import sample_truncated


def generator_from_seed(seed: Any) -> np.random.Generator:
    """Return a generator for the option `seed`: None, an integer, a NumPy Generator or a JAX key."""
    # A key has a dtype of its own, or is a vector if it comes from `PRNGKey`.
    if isinstance(seed, jax.Array) and (seed.ndim or jax.dtypes.issubdtype(seed.dtype, jax.dtypes.prng_key)):
        with host_settings():
            return np.random.default_rng(np.ravel(jax.random.key_data(seed)))
    is_natural = isinstance(seed, Integral) and not isinstance(seed, bool) and int(seed) >= 0
    if not (is_natural or isinstance(seed, np.random.Generator | None)):
        raise ValueError(
            f"seed must be an integer from 0 up, a NumPy Generator or a JAX key, but got {seed!r}."
        )
    return np.random.default_rng(seed)


# Simulation.

# A Pearson correlation that is missed by more than this is warned of. Some cannot be had at all: two very
# skewed positive variables cannot have one near -1.
_MAX_PEARSON_ERROR = 0.05

# The distribution function of Student's t at value·e^excess.
_t_cdf = chunked_kernel(
    lambda value, excess, inverse_df: uniform(ScaledFloat(value, excess), inverse_df[None])
)


def simulate_frame(source: FrameMargins, size: int, generator: np.random.Generator) -> Any:
    """Return `size` new rows in a table of the same kind as the source. Its columns of weights hold ones."""
    fit, table, margins = source.fit, source.table, source.margins
    columns = {name: ones_like(table.raw(name), size) for name in source.weight_names}
    known = {*columns, *(margin.name for margin in margins)}
    constant_rows = {name: row_of_constant(source, name) for name in table.names if name not in known}
    if unknown := [name for name, row in constant_rows.items() if row is None]:
        raise ValueError(
            f"The frame has {reprs(unknown)}, which the fit lacks or saw as a constant, and so cannot "
            "simulate. Drop it, or calibrate on this frame."
        )
    columns |= {name: pick_rows(table.raw(name), np.full(size, row)) for name, row in constant_rows.items()}
    square_root, errors = latent_square_root(fit, margins, min_eigenvalue=0)
    if abs(errors).max() > _MAX_PEARSON_ERROR:
        i, j = np.unravel_index(abs(errors).argmax(), errors.shape)
        warn(
            f"With these margins, the Pearson correlation of {margins[i].name!r} and {margins[j].name!r} "
            f"comes to {fit.corr[i, j] + errors[i, j]:z.2f}, where the fit has {fit.corr[i, j]:z.2f}. "
            "Calibrate with margins='ranks', whose correlations suit any margins.",
            DataWarning,
        )
    scores = square_root @ generator.standard_normal((size, len(square_root))).T  # (variables, rows)
    if fit.df < np.inf:
        scores = _t_copula_scores(scores, fit.df, generator)
    for margin, column_scores in zip(margins, scores, strict=True):
        columns[margin.name] = pick_rows(table.raw(margin.name), margin.rows_at(column_scores))
    return table_like(source.frame, {name: columns[name] for name in table.names})


def _t_copula_scores(normals: np.ndarray, df: float, generator: np.random.Generator) -> np.ndarray:
    """Turn correlated normals of shape (variables, rows) into the normal scores of a t copula.

    The normals of a row are divided by one draw of √(χ²/ν), which makes them a multivariate t.
    """
    # χ²/ν is Gamma(a)/a with a = ν/2, which underflows for a small ν. So draw its log, from the identity
    # Gamma(a) = Gamma(a + 1)·U^(1/a), in which -log U is exponential. `log_scale` is -log √(χ²/ν).
    shape, size = df / 2, normals.shape[1]
    log_scale = (
        generator.exponential(size=size) / df - np.log(generator.gamma(shape + 1, size=size) / shape) / 2
    )
    # A scale above 1 could overflow, so it is passed on as its log.
    excess = np.maximum(log_scale, 0)
    return ndtri([_t_cdf(variable * np.exp(log_scale - excess), excess, 1 / df) for variable in normals])


# Imputation.

# A singular matrix makes some rows impossible, and a nearly singular one reads too much into the others.
_MIN_EIGENVALUE = 1e-3
# The kernels always get this many rows, so they compile once for each number of columns.
_CHUNK_ROWS = 128
# A draw that fails is NaN. Its row is tried this many times in all, each with another seed.
_MAX_ATTEMPTS = 3

_conditional_medians = jit_or_host(missing_medians)


@jit_or_host
def _conditional_draws(lower: Array, upper: Array, exact: Array, corr: Array, seed: Array) -> Array:
    return sample_truncated(jax.random.key(seed), upper, None, corr, lower, exact=exact)


def impute_frame(
    target: RowsToFill,
    source: FrameMargins,
    generators: Sequence[np.random.Generator | None],
    progress: bool,
) -> list[Any]:
    """Return an imputed copy of the frame for each generator: with its draws, or with medians for None."""
    table, margins = target.table, source.margins
    variables = list(target.columns.values())
    incomplete = np.flatnonzero(~np.all([column.present for column in variables], axis=0))
    chunks = [incomplete[start : start + _CHUNK_ROWS] for start in range(0, len(incomplete), _CHUNK_ROWS)]
    square_root, _ = latent_square_root(source.fit, margins, _MIN_EIGENVALUE)
    corr, every_row = square_root @ square_root.T, np.arange(table.size)
    impute_scores = _impute_scores if source.fit.df == np.inf else partial(_impute_t_scores, source.fit.df)

    def impute_once(generator: np.random.Generator | None) -> Any:
        # For each variable and row, the row of the source that fills it, or -1 if it is not missing.
        donors = np.full((len(margins), table.size), -1)

        def impute_chunk(job: tuple[np.ndarray, int | None]) -> None:
            rows, seed = job
            for i, scores in enumerate(impute_scores(margins, variables, rows, corr, seed).T):
                is_missing = np.isnan(variables[i].values[rows])
                donors[i, rows[is_missing]] = margins[i].rows_at(scores[is_missing])
            advance()

        if chunks:
            # The seeds are drawn first, so the result does not depend on the order in which chunks finish.
            seeds = (
                generator.integers(2**62, size=len(chunks)).tolist() if generator else [None] * len(chunks)
            )
            in_parallel(impute_chunk, zip(chunks, seeds, strict=True))
        fills = {
            name: (margin.name, rows)
            for name, margin, rows in zip(target.columns, margins, donors, strict=True)
        }
        columns = {name: pick_rows(table.raw(name), every_row) for name in table.names}
        for name, (source_name, rows) in (fills | target.constants).items():
            if table is source.table:
                columns[name] = pick_rows(columns[name], np.where(rows < 0, every_row, rows))
            elif (rows >= 0).any():
                columns[name] = filled_from(columns[name], source.table.raw(source_name), rows, name)
        return table_like(target.frame, columns, table.index)

    with progress_bar(progress, "impute", len(generators) * len(chunks)) as advance:
        return list(map(impute_once, generators))


def _impute_scores(
    margins: list[Margin], columns: list[Column], rows: np.ndarray, corr: np.ndarray, seed: int | None
) -> np.ndarray:
    """Return normal scores for the missing values in a chunk of rows: draws, or medians if `seed` is None.

    The result has shape (rows, variables), and is 0 where the value is observed.
    """
    scores, pending = np.zeros((len(rows), len(corr))), np.arange(len(rows))
    for attempt in range(_MAX_ATTEMPTS):
        padded = np.resize(rows[pending], _CHUNK_ROWS)  # Repeats the rows to fill the chunk.
        limits = [
            margin.score_limits(column.values[padded])
            for margin, column in zip(margins, columns, strict=True)
        ]
        lower, upper, exact = map(np.column_stack, zip(*limits, strict=True))
        if seed is None:
            imputed = _conditional_medians(lower, upper, exact, corr)
        else:
            imputed = _conditional_draws(lower, upper, exact, corr, seed + attempt)
        is_unbounded = np.isneginf(lower) & np.isposinf(upper)
        scores[pending] = np.where(is_unbounded, imputed, 0)[: len(pending)]
        pending = np.flatnonzero(np.isnan(scores).any(axis=1))
        if not len(pending):
            return scores
    raise ValueError(
        f"The row(s) at position {reprs(rows[pending].tolist())} are too unlikely under this fit to be "
        "filled. Check their values, or calibrate with factors, which keeps the matrix from singular."
    )


def _impute_t_scores(
    df: float,
    margins: list[Margin],
    columns: list[Column],
    rows: np.ndarray,
    corr: np.ndarray,
    seed: int | None,
) -> np.ndarray:
    """Do as `_impute_scores` does, for a t copula. The scores of the observed values are left arbitrary.

    Given k observed t quantiles x with q = xᵀ·R⁻¹·x, the others are their regression on x, which is their
    median, plus a normal residual times √((ν + q)/χ²) on ν + k degrees of freedom. Against overflow, each row
    is scaled as in `_t_copula/likelihood.py`.
    """
    uniforms = np.empty((len(corr), len(rows)))
    for i, (margin, column) in enumerate(zip(margins, columns, strict=True)):
        lower, upper, exact = margin.score_limits(column.values[rows])
        middle = np.where(exact, ndtr(upper), (ndtr(lower) + ndtr(upper)) / 2)
        uniforms[i] = np.where(np.isnan(column.values[rows]), np.nan, middle)
    sample = TCopulaSample(uniforms, Weights(np.ones(len(rows))), fits_df=False)
    (quantiles,), precisions = sample.quantiles(tau_of(df), sample.values), sample.precisions(corr)
    x, largest_deviance = quantiles.take(sample.places).scaled()
    filled = precisions.completed(x)
    if seed is not None:
        generator = np.random.default_rng(seed)
        normals = np.linalg.cholesky(corr) @ generator.standard_normal(x.shape)
        chi_squared = generator.chisquare(df + np.isfinite(uniforms).sum(axis=0))
        df_plus_q = df + precisions.solve(x)[1] - (x * x).max(axis=0)
        # The floor only matters for a tiny ν, in a row that has no values at all.
        spread = np.sqrt(df_plus_q / np.maximum(chi_squared, 1e-300))
        filled = filled + spread * (normals - precisions.completed(normals))
    return ndtri([_t_cdf(variable, largest_deviance / (2 * df), 1 / df) for variable in filled]).T
