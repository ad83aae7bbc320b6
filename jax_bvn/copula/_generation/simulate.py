"""New rows with the margins of a frame."""

from typing import Any

import numpy as np
from scipy.special import ndtri

from jax_bvn._fitting.host import chunked_kernel
from jax_bvn._messages.alerts import DataWarning, listing, warn
from jax_bvn._student.limits import ScaledFloat
from jax_bvn.copula._functions.student import uniform
from jax_bvn.copula._generation.containers import assembled, ones_like, picked
from jax_bvn.copula._generation.empirical import FittedCopula, Margins
from jax_bvn.copula._generation.latent import latent_root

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
