"""Warnings about the pairs that have no interior estimate."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jax_bvn._messages import BoundaryWarning, ConvergenceWarning, FitWarning, listing, warn
from jax_bvn.copula._pairwise.solver import Estimates


def warn_of_failures(estimates: Estimates, names: Sequence[Any]) -> None:
    """Name the pairs that have no interior estimate."""
    if (undefined := np.isnan(estimates.atanh_rho)).any():
        warn(
            f"The data say nothing of the correlation of {_named(estimates, undefined, names)}: the two have "
            "no common rows, too few, or one is constant in them. Drop one column of each pair.",
            FitWarning,
        )
    if (at_boundary := np.isinf(estimates.atanh_rho)).any():
        warn(
            f"The correlation of {_named(estimates, at_boundary, names)} is at the boundary, -1 or 1, with "
            "no standard error: the likelihood has no interior maximum. Drop a redundant column, or for a "
            "2×2 table with an empty cell, pass correction=0.5.",
            BoundaryWarning,
        )
    if (unfinished := np.isfinite(estimates.atanh_rho) & ~estimates.converged).any():
        warn(
            f"The correlation of {_named(estimates, unfinished, names)} did not converge. Look for extreme "
            "values, or merge sparse levels.",
            ConvergenceWarning,
        )


def _named(estimates: Estimates, chosen: np.ndarray, names: Sequence[Any]) -> str:
    return listing(
        (names[i], names[j]) for i, j in zip(estimates.first[chosen], estimates.second[chosen], strict=True)
    )
