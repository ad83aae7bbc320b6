"""Pseudo-observations."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jax_bvn._data.columns import Column
from jax_bvn._data.levels import rank_levels
from jax_bvn._data.reading import read_column
from jax_bvn._data.tables import Table, name_of
from jax_bvn._messages.extras import require


def pseudo_observations(data: Any) -> Any:
    """Return rank/(n + 1) for each value, with tied values sharing their mean rank.

    Parameters
    ----------
    data : array_like, Series, DataFrame or dict of arrays
        Each column is ranked on its own. Missing values stay NaN and are not counted in n.

    Returns
    -------
    ndarray, Series, DataFrame or dict
        In float64, with the shape of `data`. Frames, dicts and pandas Series keep their labels.

    Examples
    --------
    >>> from jax_bvn import copula
    >>> copula.pseudo_observations([3.2, 1.0, 3.2, 7.5])
    array([0.5, 0.2, 0.5, 0.8])
    """
    if isinstance(data, Mapping) or hasattr(data, "columns"):
        table = Table(data)
        ranked = {name: _scaled_ranks(table.column(name)) for name in table.names}
        if isinstance(data, Mapping):
            return ranked
        return type(data)(ranked) if table.index is None else require("pandas").DataFrame(ranked, table.index)
    if np.ndim(data) == 2:
        columns = (
            read_column(values, f"column {number}") for number, values in enumerate(np.transpose(data))
        )
        return np.column_stack([_scaled_ranks(column) for column in columns])
    ranks = _scaled_ranks(read_column(data, name_of(data, "data")))
    return require("pandas").Series(ranks, data.index, name=data.name) if hasattr(data, "iloc") else ranks


def _scaled_ranks(column: Column) -> np.ndarray:
    from scipy.stats import rankdata  # Here, since it takes as long to import as JAX does.

    column = column if column.levels is None else rank_levels(column)
    return rankdata(column.values, nan_policy="omit") / (column.present.sum() + 1)
