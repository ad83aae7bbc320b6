"""Data of the caller's own kind, made of the caller's own values. Picking rows keeps every dtype as it is."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jax_bvn._data.tables import is_table
from jax_bvn._messages.extras import pandas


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
