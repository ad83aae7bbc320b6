"""Where a calibration begins, given a matrix of pairwise estimates that need not be valid."""

from typing import Any

import numpy as np

from jax_bvn._fitting.backend import scan
from jax_bvn._numerics.eager import namespace

# A factor model has a local maximum for each group of variables that a factor could serve.
_RIVALS, _RANDOM_STARTS = 6, 3


def starting_vectors(pairwise: Any, factors: int | None) -> Any:
    """Return the starts along the first axis, traced or on the host. `pairwise` may hold NaN."""
    xp, size = namespace(pairwise), len(pairwise)
    corr = xp.where(xp.isnan(pairwise), 0, pairwise)
    if factors is None:
        values, axes = xp.linalg.eigh(corr)
        # A coordinate that starts at 0 has no gradient, and would stay there.
        least = xp.where(values[0] > 1e-6, values[0], 1e-2)
        return (axes * xp.sqrt(xp.maximum(values, least))[None, :])[None]

    def led_by(_: None, leader: Any) -> tuple[None, Any]:
        columns, _pivots = _pivoted(corr, xp.where(np.arange(factors) == 0, leader, -1))
        return None, _with_noise(0.9 * columns.T)

    _, leaders = _pivoted(corr, np.full(min(_RIVALS, size), -1))
    known = ~xp.isnan(pairwise) & ~np.eye(size, dtype=bool)
    random = np.random.RandomState(0).normal(size=(_RANDOM_STARTS, size, factors + 1))
    random = (random / np.linalg.norm(random, axis=2, keepdims=True)).astype(corr.dtype)
    return xp.concatenate(
        [_principal_axes(corr, known, factors)[None], scan(xp, led_by, None, leaders)[1], random]
    )


def _with_noise(loadings: Any) -> Any:
    xp = namespace(loadings)
    loadings = loadings / xp.maximum(xp.linalg.norm(loadings, axis=1, keepdims=True) / 0.98, 1)
    return xp.column_stack([loadings, xp.sqrt(1 - xp.sum(loadings**2, axis=1))])


def _principal_axes(corr: Any, known: Any, factors: int) -> Any:
    """Do principal-axis factoring, which fills in the diagonal and the gaps from the fit so far."""
    xp = namespace(corr)

    def refine(corr: Any, _: Any) -> tuple[Any, Any]:
        values, axes = xp.linalg.eigh(corr)
        vectors = _with_noise(axes[:, -factors:] * xp.sqrt(xp.maximum(values[None, -factors:], 1e-2)))
        return xp.where(known, corr, vectors[:, :-1] @ vectors[:, :-1].T), vectors

    return scan(xp, refine, corr, np.arange(10))[1][-1]


def _pivoted(corr: Any, choices: Any) -> tuple[Any, Any]:
    """Return columns of a Cholesky factor and their pivots. A choice of -1 takes the most telling."""
    xp, others = namespace(corr), ~np.eye(len(corr), dtype=bool)

    def eliminate(rest: Any, choice: Any) -> tuple[Any, Any]:
        variances = xp.maximum(xp.diagonal(rest), 1e-3)
        squares = xp.where(others, xp.minimum(rest**2 / xp.outer(variances, variances), 0.999), 0)
        pivot = xp.where(choice < 0, xp.argmin(xp.log1p(-squares).sum(axis=1)), choice)
        column = xp.clip(rest[pivot] / xp.sqrt(variances[pivot]), -1, 1)
        return rest - xp.outer(column, column), (column, pivot)

    return scan(xp, eliminate, corr, choices)[1]
