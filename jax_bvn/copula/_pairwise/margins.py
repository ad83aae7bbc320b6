"""What each variable says on its own: cut points, or z-scores."""

import numpy as np
from scipy.special import ndtri

from jax_bvn._data.columns import Column
from jax_bvn._univariate.normal import log_pdf


def edges(counts: np.ndarray) -> np.ndarray:
    """Return the cut points that give an ordinal variable these counts, from -inf to inf."""
    below = np.append(0, np.cumsum(counts))
    above = np.append(np.cumsum(counts[::-1])[::-1], 0)
    return np.where(below < above, ndtri(below / (below + above)), -ndtri(above / (below + above)))


def level_counts(column: Column) -> np.ndarray:
    return np.bincount(column.values[column.present].astype(int))


def level_means(counts: np.ndarray) -> np.ndarray:
    """Return the mean of the latent normal at each level, scaled so that products estimate a small rho."""
    shares = counts / counts.sum()
    means = -np.diff(np.exp(log_pdf(edges(counts)))) / shares
    return means / (shares @ means**2)


def standardised(column: Column, ddof: int) -> np.ndarray:
    """Return the z-scores of a continuous variable."""
    values = column.finite_numbers()
    seen = values[column.present]
    if len(seen) == 0 or seen.min() == seen.max():
        raise ValueError(
            f"{column.name!r} is constant or empty in the rows used, so it has no correlation. Drop it."
        )
    return (values - seen.mean()) / seen.std(ddof=ddof)
