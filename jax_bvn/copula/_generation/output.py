"""Builds the result of `simulate` and `impute` in the user's own library, with every value exact.

No value passes through a float64. Within one frame, rows are picked by the library itself. Between a frame
and its reference, values travel as Python objects, and a dtype is accepted only if it gives them all back.
Libraries are recognised by their attributes, so that none has to be imported to rule it out.
"""

import warnings
from collections.abc import Mapping
from contextlib import suppress
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from typing import Any

import numpy as np

from jax_bvn._data.columns import spelling_key
from jax_bvn._data.tables import is_table
from jax_bvn._messages import pandas, require


def pick_rows(column: Any, rows: np.ndarray) -> Any:
    """Return the values at the positions `rows`, as a new column of the same library and dtype."""
    if hasattr(column, "iloc"):  # pandas
        return column.iloc[rows].reset_index(drop=True)
    if isinstance(column, list | tuple):
        return [column[row] for row in rows]
    if hasattr(column, "gather"):  # polars
        return column.gather(rows)
    # Arrow's arrays and pandas' extension arrays have `take`. So have NumPy's and JAX's, which go to NumPy.
    is_other_library = hasattr(column, "take") and not hasattr(column, "__array_namespace__")
    return column.take(rows) if is_other_library else np.asanyarray(column)[rows]


def ones_like(column: Any, size: int) -> Any:
    """Return `size` ones in the dtype of `column`, or as integers if that is not numeric."""
    if hasattr(column, "iloc") and column.dtype.kind in "iuf":
        return pandas.Series(np.ones(size), dtype=column.dtype)
    dtype = np.asarray(pick_rows(column, np.arange(0))).dtype
    return np.ones(size, dtype if dtype.kind in "biuf" else int)


def filled_from(column: Any, reference: Any, donors: np.ndarray, name: Any) -> Any:
    """Return `column` with `reference[donors[i]]` in each row i whose donor is not -1.

    It has the first dtype that holds every value: its own, that of the reference, or one that is inferred.
    """
    values, gaps = _as_list(column), np.flatnonzero(donors >= 0)
    fills = _as_list(pick_rows(reference, donors[gaps]))
    is_empty = len(gaps) == len(values)
    if not is_empty:
        observed = values[np.argmin(donors)]
        fills = [_written_like(observed, fill) for fill in fills]
    for row, fill in zip(gaps, fills, strict=True):
        values[row] = fill
    if isinstance(column, list):
        return values

    # A column of None has the dtype object only for want of another.
    has_dtype = not (is_empty and str(_dtype(column)) == "object")
    for template in (column, reference, None) if has_dtype else (reference, None):
        # Each library has its own errors and warnings for a dtype that does not suit, or is not its own.
        with suppress(Exception), warnings.catch_warnings(action="ignore"):
            candidate = _column_like(column, values, template)
            copies = _as_list(candidate)
            if copies == values and isinstance(copies[gaps[0]], bool) == isinstance(fills[0], bool):
                return candidate
    raise TypeError(
        f"No dtype holds both the values of {name!r} and those that fill it, such as {fills[0]!r}. Give it "
        "the same dtype in the frame and the reference."
    )


def table_like(frame: Any, columns: dict[Any, Any], index: Any = None) -> Any:
    """Return `columns` as a table of the same kind as `frame`. Those of pandas get the `index`, if any."""
    if index is not None:
        columns = {
            name: column.set_axis(index) if hasattr(column, "iloc") else column
            for name, column in columns.items()
        }
    if isinstance(frame, Mapping):
        return columns
    if hasattr(frame, "iloc"):  # pandas
        return pandas.DataFrame(dict(enumerate(columns.values()))).set_axis(frame.columns, axis=1)
    if hasattr(frame, "from_pydict"):  # Arrow
        fields = [field.with_type(getattr(columns[field.name], "type", field.type)) for field in frame.schema]
        # The metadata tell pandas the old dtypes, so they are dropped if any has changed.
        schema = frame.schema if fields == list(frame.schema) else require("pyarrow").schema(fields)
        return frame.from_pydict(columns, schema=schema)
    if not is_table(frame):  # A matrix
        return (np.ma if np.ma.isMaskedArray(frame) else np).column_stack(list(columns.values()))
    if isinstance(frame, np.ndarray):  # A structured array
        dtype = [(name, column.dtype) for name, column in columns.items()]
        records = np.empty_like(frame, dtype, shape=max(map(len, columns.values())))
        for name, column in columns.items():
            records[name] = column
        return records
    return type(frame)(columns)  # polars


def _dtype(column: Any) -> Any:
    return column.type if hasattr(column, "to_pylist") else getattr(column, "dtype", None)


def _as_list(column: Any) -> list[Any]:
    """Return the values as Python objects. Times go through pandas, whose objects keep nanoseconds."""
    if hasattr(column, "to_pylist"):  # Arrow
        return column.to_pylist()
    dtype = _dtype(column)
    if hasattr(dtype, "time_unit") or (isinstance(column, np.ndarray) and dtype.kind in "mM"):
        times = pandas.Series(np.asarray(column))  # From polars, these are in UTC.
        return (times.dt.tz_localize("UTC") if getattr(dtype, "time_zone", None) else times).tolist()
    values = column.tolist() if hasattr(column, "tolist") else list(column)
    return [value.item() if isinstance(value, np.floating | np.bool_) else value for value in values]


def _column_like(column: Any, values: list[Any], template: Any) -> Any:
    """Return `values` in the library of `column`, with the dtype of `template`, or inferred if it is None."""
    dtype = _dtype(template)
    if getattr(arrow_type := getattr(dtype, "pyarrow_dtype", dtype), "index_type", None):
        # Arrow keeps the categories and their order in the array, and not in its type.
        arrow = require("pyarrow")
        categories = arrow.table([template], ["values"]).column(0).combine_chunks().dictionary
        code_of = {category: code for code, category in enumerate(categories.to_pylist())}
        codes = arrow.array([code_of[value] for value in values], arrow_type.index_type)
        encoded = arrow.DictionaryArray.from_arrays(codes, categories, ordered=arrow_type.ordered)
        return (
            encoded
            if hasattr(column, "to_pylist")
            else type(column)(encoded, dtype=pandas.ArrowDtype(arrow_type))
        )
    if hasattr(column, "iloc"):
        return pandas.Series(values, dtype=dtype, name=column.name)
    are_times = isinstance(values[0], datetime | timedelta)
    if hasattr(column, "to_pylist"):
        return require("pyarrow").array(pandas.Series(values) if are_times else values, dtype)
    data: Any = values
    if are_times:  # As NumPy's times, in UTC.
        is_date = isinstance(values[0], datetime)
        data = (
            pandas.to_datetime(values, utc=True).tz_convert(None) if is_date else pandas.to_timedelta(values)
        ).to_numpy()
    if hasattr(column, "gather"):
        series = type(column)(column.name, data, strict=False)
        return series if dtype is None else series.cast(dtype)
    if isinstance(column, np.ndarray):
        return np.array(data, dtype)
    return pandas.array(values, dtype)


def _written_like(observed: Any, fill: Any) -> Any:
    """Return `fill` as text, a boolean, a kind of number or of date, whichever `observed` beside it is."""
    if isinstance(observed, datetime) and type(fill) is date:
        return datetime.combine(fill, time())
    if type(observed) is date and isinstance(fill, datetime) and fill.time() == time():
        return fill.date()
    if type(fill) is type(observed) or not isinstance(fill, str | int | float | Decimal):
        return fill
    if isinstance(observed, str):
        return str(fill)
    number = spelling_key(fill) if isinstance(fill, str) else fill
    if isinstance(number, str):  # A word in a column that has numbers too.
        return fill
    if isinstance(observed, bool):
        return bool(number) if number in (0, 1) else number
    number = int(number) if isinstance(number, bool) else number
    if isinstance(observed, Decimal):
        return Decimal(str(number))
    return float(number) if isinstance(number, Decimal) else number
