"""Pseudo-observations."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jax_bvn._data.columns import Column
from jax_bvn._data.levels import OrderAmbiguities, rank_levels, warn_of_orders
from jax_bvn._data.reading import read_column, warn_of_codes
from jax_bvn._data.tables import is_table, name_of
from jax_bvn._messages import pandas
from jax_bvn._numerics.tracing import untraceable
from jax_bvn.copula._reading import Levels, as_table, levels_of, read_columns


@untraceable("jax.scipy.stats.rankdata, divided by n + 1")
def pseudo_observations(data: Any, *, levels: Levels = None) -> Any:
    """Return rank/(n + 1) for each value, with tied values sharing their mean rank.

    Parameters
    ----------
    data : array_like, Series, DataFrame, Arrow table or dict of arrays
        Each column is ranked on its own. Missing values stay NaN and are not counted in n.
    levels : list or dict, optional
        The order of levels, as in `correlation_matrix`.

    Returns
    -------
    ndarray, Series, DataFrame, Arrow table or dict
        In float64, with the shape of `data`. Frames, dicts and pandas Series keep their labels.

    Examples
    --------
    >>> from jax_bvn import copula
    >>> copula.pseudo_observations([3.2, 1.0, 3.2, 7.5])
    array([0.5, 0.2, 0.5, 0.8])
    """
    if not is_table(data) and np.ndim(data) != 2:
        name = name_of(data, "data")
        (ranks,) = _all_ranks([read_column(data, name, *levels_of(levels, [name], ["data"]))])
        return pandas.Series(ranks, data.index, name=data.name) if hasattr(data, "iloc") else ranks
    table = as_table(data, levels)
    columns = _all_ranks(read_columns(table, table.names, levels, set()))
    if hasattr(data, "iloc"):
        return pandas.DataFrame(np.column_stack(columns), data.index, data.columns)
    if not is_table(data):
        return np.column_stack(columns)
    ranked = dict(zip(table.names, columns, strict=True))
    return (
        ranked if isinstance(data, Mapping | np.ndarray) else getattr(data, "from_pydict", type(data))(ranked)
    )


def _all_ranks(columns: list[Column]) -> list[np.ndarray]:
    doubts: OrderAmbiguities = {}
    ranks = [_scaled_ranks(column, doubts) for column in columns]
    warn_of_orders(doubts)
    return ranks


def _scaled_ranks(column: Column, doubts: OrderAmbiguities) -> np.ndarray:
    if column.levels is None:
        warn_of_codes(column)
    else:
        column = rank_levels(column, doubts)
    _, runs, counts = np.unique(column.values[column.present], return_inverse=True, return_counts=True)
    ranks = np.full(len(column.values), np.nan)
    ranks[column.present] = (counts.cumsum() - (counts - 1) / 2)[runs] / (len(runs) + 1)
    return ranks
