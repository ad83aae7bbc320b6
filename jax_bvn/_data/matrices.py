"""Reads a matrix, such as one of correlations or of counts, with its labels, and puts labels on a result."""

from typing import Any

import numpy as np

from jax_bvn._data.reading import read_numbers
from jax_bvn._data.tables import Table, is_table
from jax_bvn._messages import pandas


def read_matrix(values: Any, role: str) -> tuple[np.ndarray, tuple[Any, ...] | None]:
    """Return a copy of a matrix of numbers, with NaN where missing, and its column names or None.

    Here and below, `role` is what an error calls the matrix.
    """
    names = None
    if hasattr(values, "iloc") and values.ndim == 2:  # By position, since the names may repeat.
        names, columns = tuple(values.columns), [column for _, column in values.items()]
    elif is_table(values):
        table = Table(values)
        names, columns = tuple(table.names), [table.raw(name) for name in table.names]
    else:
        columns = list(as_2d_array(values, role).T)
    if not columns or not len(columns[0]):
        raise ValueError(f"{role} is empty.")
    named_columns = zip(names or range(len(columns)), columns, strict=True)
    try:
        numbers = [read_numbers(column, f"{role}[{name}]") for name, column in named_columns]
    except ValueError as error:
        raise ValueError(f"{error} A column of row labels belongs in the index: see set_index.") from None
    return np.column_stack([column.values for column in numbers]), names


def as_2d_array(values: Any, role: str) -> np.ndarray:
    """Return an array with two axes. A mask is kept, and numbers in a list beside text stay numbers."""
    matrix = values if isinstance(values, np.ma.MaskedArray) else np.asarray(values)
    if matrix.ndim != 2:
        raise ValueError(f"{role} must have rows and columns, but has shape {matrix.shape}.")
    return np.asarray(values, object) if matrix.dtype.kind in "US" else matrix


def read_symmetric(
    values: Any, role: str, noise: float, remedy: str
) -> tuple[np.ndarray, tuple[Any, ...] | None]:
    """Read a symmetric matrix as `read_matrix` does, and average its two triangles.

    They may differ by a relative 1e-5, plus `noise` times the largest entry, which allows for rounding beside
    a zero. `remedy` ends each error, and tells a user who passed raw data what to do instead.
    """
    if not is_table(values) and np.ndim(values) != 2:
        raise ValueError(f"{role} must be a square matrix, not of shape {np.shape(values)}. {remedy}")
    matrix, names = read_matrix(values, role)
    if matrix.shape[0] != matrix.shape[1] or len(matrix) < 2:
        raise ValueError(
            f"{role} must be a square matrix of two or more variables, not of shape {matrix.shape}. {remedy}"
        )
    atol = noise * abs(matrix[np.isfinite(matrix)]).max(initial=0)
    # Match the rows to the columns by label first, and then by position: a default index 0, 1, 2 may equal
    # the column names by chance.
    for candidate in matrix[_rows_in_column_order(values)], matrix:
        if (is_close := np.isclose(candidate, candidate.T, rtol=1e-5, atol=atol, equal_nan=True)).all():
            return (candidate + candidate.T) / 2, names
    i, j = np.argwhere(~is_close)[0].tolist()
    raise ValueError(
        f"{role} must be symmetric, but has {matrix[i, j]:g} at [{i}, {j}] and {matrix[j, i]:g} at [{j}, "
        f"{i}]. Fill in both triangles alike, with the rows in the order of the columns. {remedy}"
    )


def labelled(matrix: np.ndarray, rows: Any, columns: Any) -> Any:
    """Return a copy of a matrix: a DataFrame with these labels, or an array if `rows` is None."""
    if rows is None:
        return matrix.copy()
    return pandas.DataFrame(matrix, list(rows), None if columns is None else list(columns), copy=True)


def _rows_in_column_order(values: Any) -> Any:
    """Return an index that sorts a frame's rows like its columns, or leaves them if their labels differ."""
    if not hasattr(values, "iloc"):
        return slice(None)
    # Labels are compared as text, since a CSV file gives the row label 0 but the column label "0".
    row_of = {str(label): position for position, label in enumerate(values.index)}
    order = [row_of.get(str(label), -1) for label in values.columns]
    return order if sorted(order) == list(range(len(order))) else slice(None)
