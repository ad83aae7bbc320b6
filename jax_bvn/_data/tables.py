"""Columns by name from a frame, an Arrow table or a dict of arrays, and loose columns matched to them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jax_bvn._data.columns import Column
from jax_bvn._data.reading import read_column
from jax_bvn._messages import listing


class Table:
    """A read-only view of the caller's data. Only the columns asked for are read.

    `levels` is the public option of that name: for some columns, their levels from lowest to highest.
    """

    def __init__(self, data: Any, levels: Mapping[Any, Any] | None = None) -> None:
        if not is_table(data):
            raise TypeError(
                "data must be an Arrow table, a pandas or polars DataFrame or a dict of arrays, not "
                f"{type(data).__name__}.{_remedy(data)}"
            )
        if isinstance(data, np.ndarray):
            data = {name: data[name] for name in data.dtype.names or ()}
        self._data = data
        # The `columns` of an Arrow table are the arrays themselves.
        header = "column_names" if hasattr(type(data), "column_names") else "columns"
        self.names: list[Any] = list(data if isinstance(data, Mapping) else getattr(data, header))
        if not isinstance(levels, Mapping | None):
            raise TypeError(
                "levels must map a column's name to its levels from lowest to highest, such as "
                f"{{'vote': ['No', 'Yes']}}, but got {levels!r}."
            )
        # As text, which is how a warning spells the name of a column that goes by a number.
        self.levels = {str(name): own for name, own in (levels or {}).items()}
        if unknown := [name for name in self.levels if name not in map(str, self.names)]:
            raise ValueError(f"levels names {listing(unknown)}, not among the columns {listing(self.names)}.")
        if not self.names:
            raise ValueError("The data have no columns.")
        members = list(data.values()) if isinstance(data, Mapping) else [data]
        self.size = max(1 if _is_constant(member) else len(member) for member in members)
        self.index = next((index for index in map(_labels, members) if index is not None), None)

    def raw(self, source: Any, role: str = "column") -> Any:
        """Return the column that `source` names, or `source` itself, with one value for each row."""
        if _is_constant(source) or (isinstance(source, tuple) and source in self.names):
            if source not in self.names:
                if source is not None and source in getattr(self.index, "names", ()):
                    raise ValueError(f"{source!r} is in the index. Call reset_index() on the data.")
                raise ValueError(f"The data have no column {source!r}. They have {listing(self.names, 20)}.")
            if self.names.count(source) > 1:
                raise ValueError(f"Several columns are named {source!r}. Rename or drop the others.")
            role, source = str(source), self._data[source]
        if _is_constant(source):  # A constant in a dict, which is handy in data to predict on.
            return np.full(self.size, source)
        source = aligned(source, self.index, role)
        if len(source) != self.size:
            raise ValueError(
                f"{role!r} has {len(source)} values, but the data have {self.size} rows. Give one value "
                "for each row, or the name of one column."
            )
        return source

    def column(self, name: Any) -> Column:
        return read_column(self.raw(name), str(name), self.levels.get(str(name)))


def is_table(data: Any) -> bool:
    """Tell whether `data` has named columns that `Table` can read."""
    if isinstance(data, np.ndarray):
        return data.dtype.names is not None
    return isinstance(data, Mapping) or (hasattr(type(data), "columns") and hasattr(data, "__len__"))


def name_of(values: Any, default: str) -> str:
    name = getattr(values, "name", None)
    return default if name is None or name == "" else str(name)


def _remedy(data: Any) -> str:
    if hasattr(type(data), "collect"):
        return " Call its collect() first."
    if hasattr(data, "iloc"):
        return " If it is one row, pass its to_dict()."
    return " Check the order of the arguments." if isinstance(data, str) else ""


def _is_constant(value: Any) -> bool:
    return np.isscalar(value) or not hasattr(value, "__len__") or getattr(value, "ndim", 1) == 0


def _labels(values: Any) -> Any:
    """Return the pandas index of `values`, if it has one."""
    return getattr(values, "index", None) if hasattr(values, "iloc") else None


def aligned(values: Any, index: Any, name: str) -> Any:
    """Match a pandas Series to the rows by label, as pandas does. Anything else goes by position."""
    own = _labels(values)
    if own is None or index is None or own.equals(index):
        return values
    if not (own.is_unique and own.nlevels == index.nlevels and index.isin(own).all()):
        raise ValueError(
            f"The index of {name!r} does not match that of the other data. Align them, or pass "
            ".to_numpy() to match rows by position."
        )
    return values.reindex(index)
