"""Finds a column in the user's table, whichever library the table is from.

A table is a pandas or polars DataFrame, an Arrow table, a structured array or a dict of columns. An option
such as `freq_weights` may name one of its columns, or hold values of its own. `Table.raw` takes either, and
matches a pandas Series to the table's rows by label, and anything else by position.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jax_bvn._data.columns import Column
from jax_bvn._data.reading import read_column
from jax_bvn._messages import reprs


class Table:
    """A read-only view of the user's data. Only the columns asked for are read.

    Attributes
    ----------
    names
        The names of the columns, which need not be strings.
    size
        The number of rows.
    index
        The pandas index of the rows, or None if the data have none.
    levels
        The public option of that name: for some columns, their levels from lowest to highest.
    """

    def __init__(self, data: Any, levels: Mapping[Any, Any] | None = None) -> None:
        if not is_table(data):
            raise TypeError(
                "data must be an Arrow table, a pandas or polars DataFrame or a dict of arrays, not "
                f"{type(data).__name__}.{_advice_for_non_table(data)}"
            )
        if isinstance(data, np.ndarray):
            data = {name: data[name] for name in data.dtype.names or ()}
        self._data = data
        # The `columns` of an Arrow table are the arrays themselves.
        names_attribute = "column_names" if hasattr(type(data), "column_names") else "columns"
        self.names: list[Any] = list(data if isinstance(data, Mapping) else getattr(data, names_attribute))

        if not isinstance(levels, Mapping | None):
            raise TypeError(
                "levels must map a column's name to its levels from lowest to highest, such as "
                f"{{'vote': ['No', 'Yes']}}, but got {levels!r}."
            )
        # The keys are text, since a warning suggests levels={'0': ...} for the column that is named 0.
        self.levels = {str(name): declared for name, declared in (levels or {}).items()}
        if unknown := [name for name in self.levels if name not in map(str, self.names)]:
            raise ValueError(f"levels names {reprs(unknown)}, not among the columns {reprs(self.names)}.")
        if not self.names:
            raise ValueError("The data have no columns.")

        # A frame has one length and one index. In a dict, each column has its own.
        members = list(data.values()) if isinstance(data, Mapping) else [data]
        self.size = max(1 if _is_scalar(member) else len(member) for member in members)
        self.index = next((index for index in map(_pandas_index, members) if index is not None), None)

    def raw(self, source: Any, role: str = "column") -> Any:
        """Return the column that `source` names, or else `source` itself, with one value for each row.

        The values stay in the user's library and dtype. `role` is what an error calls unnamed values.
        """
        is_name = _is_scalar(source) or (isinstance(source, tuple) and source in self.names)
        if is_name:
            if source not in self.names:
                if source is not None and source in getattr(self.index, "names", ()):
                    raise ValueError(f"{source!r} is in the index. Call reset_index() on the data.")
                raise ValueError(f"The data have no column {source!r}. They have {reprs(self.names, 20)}.")
            if self.names.count(source) > 1:
                raise ValueError(f"Several columns are named {source!r}. Rename or drop the others.")
            role, source = str(source), self._data[source]
        if _is_scalar(source):  # A constant in a dict, which is handy in data to predict on.
            return np.full(self.size, source)
        source = align_to_index(source, self.index, role)
        if len(source) != self.size:
            raise ValueError(
                f"{role!r} has {len(source)} values, but the data have {self.size} rows. Give one value "
                "for each row, or the name of one column."
            )
        return source

    def column(self, name: Any) -> Column:
        """Read a column, with the levels that the user declared for it, if any."""
        return read_column(self.raw(name), str(name), self.levels.get(str(name)))


def is_table(data: Any) -> bool:
    """Tell whether `data` has named columns that `Table` can read."""
    if isinstance(data, np.ndarray):
        return data.dtype.names is not None
    return isinstance(data, Mapping) or (hasattr(type(data), "columns") and hasattr(data, "__len__"))


def name_of(values: Any, default: str) -> str:
    """Return the name that a series or an index carries, or else `default`."""
    name = getattr(values, "name", None)
    return default if name is None or name == "" else str(name)


def align_to_index(values: Any, index: Any, name: str) -> Any:
    """Match a pandas Series to the rows of `index` by label. Anything else is returned as it is."""
    labels = _pandas_index(values)
    if labels is None or index is None or labels.equals(index):
        return values
    if not (labels.is_unique and labels.nlevels == index.nlevels and index.isin(labels).all()):
        raise ValueError(
            f"The index of {name!r} does not match that of the other data. Align them, or pass "
            ".to_numpy() to match rows by position."
        )
    return values.reindex(index)


def _advice_for_non_table(data: Any) -> str:
    """Return a hint for a polars LazyFrame, for a pandas Series, or for a string in the place of the data."""
    if hasattr(type(data), "collect"):
        return " Call its collect() first."
    if hasattr(data, "iloc"):
        return " If it is one row, pass its to_dict()."
    return " Check the order of the arguments." if isinstance(data, str) else ""


def _is_scalar(value: Any) -> bool:
    return np.isscalar(value) or not hasattr(value, "__len__") or getattr(value, "ndim", 1) == 0


def _pandas_index(values: Any) -> Any:
    """Return the index of a pandas object, or None. Throughout the package, `iloc` is the sign of pandas."""
    return getattr(values, "index", None) if hasattr(values, "iloc") else None
