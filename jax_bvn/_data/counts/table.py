"""A table of counts as data."""

from collections.abc import Callable
from itertools import compress
from typing import Any

import numpy as np

from jax_bvn._data.columns import Column
from jax_bvn._data.counts.doubts import ROWS_REMEDY, check_entries, find_doubt
from jax_bvn._data.counts.labels import flat_axis, read_axis
from jax_bvn._data.counts.margins import find_margins
from jax_bvn._data.levels import OrderAmbiguities, rank_levels, warn_of_orders
from jax_bvn._data.matrices import read_matrix
from jax_bvn._data.tables import is_table, name_of
from jax_bvn._messages.alerts import DataWarning, warn


def read_counts(
    data: Any, levels_of: Callable[[list[str]], list[Any]], is_certain: bool
) -> tuple[list[Column], np.ndarray]:
    """Return an ordinal column for each axis, with a row for each cell that is not empty, and their counts.

    Unless the caller `is_certain` that the table holds just counts, warn of signs that it does not.
    `levels_of` takes the names of the two variables, and returns the levels declared for each, or None.
    """
    if not is_table(data) and np.ndim(data) != 2:
        raise ValueError(
            f"A table of counts has rows and columns, but this has shape {np.shape(data)}. {ROWS_REMEDY} A "
            "Series of counts becomes a table with unstack(fill_value=0)."
        )
    table, header = read_matrix(data, "table")
    axes: list[Any] = [range(len(table)), header or range(table.shape[1])]
    if hasattr(data, "iloc"):
        axes = [flat_axis(axis) for axis in data.axes]
    check_entries(table)
    names = [name_of(axis, role) for axis, role in zip(axes, ("rows", "columns"), strict=True)]
    kept = [~find_margins(lines, axes[i], axes[1 - i]) for i, lines in enumerate((table, table.T))]
    table = table[np.ix_(*kept)]
    axes = [
        axis[own] if hasattr(axis, "dtype") else list(compress(axis, own))
        for axis, own in zip(axes, kept, strict=True)
    ]
    if not is_certain and (doubt := find_doubt(table, data, axes)):
        warn(f"This was read as a table of counts, but {doubt} If it is right, use table=.", DataWarning)
    cells = np.nonzero(table)
    doubts: OrderAmbiguities = {}
    columns = [
        read_axis(axis, name, levels, is_certain, doubts).take(lines)
        for axis, name, levels, lines in zip(axes, names, levels_of(names), cells, strict=True)
    ]
    labelled = columns[0].present & columns[1].present
    first, second = (rank_levels(column.take(labelled), doubts) for column in columns)
    is_shuffled = first.levels != second.levels and set(first.levels or ()) == set(second.levels or ())
    if is_shuffled and not (is_certain or first.declared or second.declared):
        doubts.setdefault(second.name, (second.levels, f"as in the table, unlike {first.name!r}"))
    warn_of_orders(doubts)
    return [first, second], table[cells][labelled]
