"""New rows with the margins of a frame."""

from typing import Any

import numpy as np

from jax_bvn._messages.alerts import DataWarning, listing, warn
from jax_bvn.copula._generation.containers import assembled, ones_like, picked
from jax_bvn.copula._generation.empirical import Fit, Margins
from jax_bvn.copula._generation.latent import latent_root

_LARGEST_MISS = 0.05


def simulated(fit: Fit, frame: Any, margins: Margins, size: int, generator: np.random.Generator) -> Any:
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
    for margin, own in zip(variables, scores, strict=True):
        columns[margin.name] = picked(table.raw(margin.name), margin.rows_at(own))
    return assembled(frame, {name: columns[name] for name in table.names})
