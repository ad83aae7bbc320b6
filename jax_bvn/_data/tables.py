"""Finds a column in the user's table, whichever library the table is from.

A table is a pandas or polars DataFrame, an Arrow table, a structured array or a dict of columns. An option
such as `freq_weights` may name one of its columns, or hold values of its own. `Table.raw` takes either, and
matches a pandas Series to the table's rows by label, and anything else by position.

The end of the file looks for what a saved table holds besides its data: row numbers and summaries.
"""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jax_bvn._data.columns import Column
from jax_bvn._data.reading import read_column
from jax_bvn._messages import DataWarning, reprs, warn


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


# What readers call an index that was saved with the data, and what people call an identifier.
_INDEX_NAME = re.compile(
    r"|unnamed: \d+|__\w+_\d+_*|index|level_0|row.?(names?|nr|number)|(.*[ _.])?id", re.I
)
# In fewer rows, the values 1, 2, 3, ... may well be data.
_MIN_NUMBERED_ROWS = 20
# Summaries are sought in so many rows at the end, which is as many as pandas' `describe` has.
_FOOTER_ROWS = 8
# A total or a mean was often taken before the values were rounded. This is relative to the total, and for a
# mean to the standard deviation.
_SUMMARY_TOLERANCE = 1e-3
# A value is often the sum of fewer than `_FEW_TERMS` others by chance, and hardly ever of `_MANY_TERMS`.
_FEW_TERMS = 4
_MANY_TERMS = 10


def warn_of_export_artefacts(columns: Sequence[Column]) -> None:
    """Warn of columns that number the rows, and of a row of summaries. Declared columns are trusted."""
    unchecked = [
        column for column in columns if column.holds == "numbers" and not (column.declared or column.origin)
    ]
    names = [column.name for column in unchecked if _numbers_the_rows(column)]
    if 0 < len(names) < len(columns):  # An index needs data beside it.
        warn(
            f"{reprs(names)} seems to number the rows, as a saved index does, but was used as data. Drop it, "
            f"or if it is data, pass levels={dict.fromkeys(names, 'continuous')}.",
            DataWarning,
        )
    amounts = [column for column in unchecked if column.levels is None]
    if amounts and (summary := _find_summary(amounts)):
        row, statistic, names = summary
        warn(
            f"The row at position {row} seems to hold {statistic}s, since it is the {statistic} of the "
            f"others in {reprs(names)}, but was used as data. Drop it and any rows like it. If it is data, "
            f"name those columns in the option levels, as in levels={ {names[0]: 'continuous'} }.",
            DataWarning,
        )


def _numbers_the_rows(column: Column) -> bool:
    """Tell whether a column counts up from 0 or 1, or is named like an index and holds distinct integers."""
    if _INDEX_NAME.fullmatch(column.name.strip()):
        values = column.values[column.present]
        return len(np.unique(values)) == len(values) > 2 and bool((values == values.round()).all())
    values = column.values
    return len(values) >= _MIN_NUMBERED_ROWS and values[0] in (0, 1) and (values[1:] == values[:-1] + 1).all()


@np.errstate(over="ignore", invalid="ignore")
def _find_summary(columns: list[Column]) -> tuple[int, str, list[str]] | None:
    """Return a row at either end that is a statistic of the others: its position, which, and in what columns.

    Most columns must agree, and at least two. But one is proof enough of a total if it has many terms of one
    sign, since their sum then dwarfs them.
    """
    present = np.array([column.present for column in columns])
    filled_rows = np.flatnonzero(present.any(axis=0))
    ends = [(row, slice(row)) for row in filled_rows[-_FOOTER_ROWS:]]
    for row, others in *ends, *((row, slice(row + 1, None)) for row in filled_rows[:1]):
        names: dict[str, list[str]] = {"total": [], "mean": [], "count": []}
        for column, is_present in zip(columns, present, strict=True):
            terms = column.values[others]
            terms = terms if is_present[others].all() else terms[is_present[others]]
            if statistic := _statistic_of(terms, column.values[row]):
                names[statistic].append(column.name)
                if statistic == "total" and _has_one_sign(terms) and np.count_nonzero(terms) >= _MANY_TERMS:
                    return int(row), statistic, names[statistic]
        for statistic, agreeing in names.items():
            if len(agreeing) > max(present[:, row].sum() / 2, 1):
                return int(row), statistic, agreeing
    return None


def _statistic_of(terms: np.ndarray, value: float) -> str | None:
    """Return "total", "mean" or "count" if `value` is that of `terms`, unless that could be chance."""
    if len(terms) < _FEW_TERMS or np.isnan(value):
        return None
    total = terms.sum()
    if abs(total - value) < _SUMMARY_TOLERANCE * abs(value) and np.count_nonzero(terms) >= _FEW_TERMS:
        # Whole numbers of both signs too often add up to an ordinary value.
        return "total" if _has_one_sign(terms) or (terms % 1).any() else None
    is_mean = abs(total / len(terms) - value) < _SUMMARY_TOLERANCE * terms[:1000].std()
    is_count = value == len(terms) != terms[-1] + 1  # Counting up from 0 always ends on the count.
    # A value that the column holds anyway, such as the middle of a scale, proves nothing.
    if (is_mean or is_count) and value not in terms:
        return "mean" if is_mean else "count"
    return None


def _has_one_sign(terms: np.ndarray) -> bool:
    return bool(terms.min() >= 0 or terms.max() <= 0)
