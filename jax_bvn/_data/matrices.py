"""Square matrices over variables, in and out with their labels."""

from typing import Any

import numpy as np

from jax_bvn._data.reading import read_numbers
from jax_bvn._data.tables import Table, is_table
from jax_bvn._messages import pandas


def read_matrix(values: Any, role: str) -> tuple[np.ndarray, tuple[Any, ...] | None]:
    """Return a copy of a matrix of numbers, with NaN for the missing, and its column names if it has any."""
    names = None
    if hasattr(values, "iloc") and values.ndim == 2:  # By position, since the names may repeat.
        names, columns = tuple(values.columns), [column for _, column in values.items()]
    elif is_table(values):
        table = Table(values)
        names, columns = tuple(table.names), [table.raw(name) for name in table.names]
    else:
        columns = list(as_matrix(values, role).T)
    if not columns or not len(columns[0]):
        raise ValueError(f"{role} is empty.")
    named = zip(names or range(len(columns)), columns, strict=True)
    try:
        numbers = [read_numbers(column, f"{role}[{name}]") for name, column in named]
    except ValueError as error:
        raise ValueError(f"{error} A column of row labels belongs in the index: see set_index.") from None
    return np.column_stack([column.values for column in numbers]), names


def as_matrix(values: Any, role: str) -> np.ndarray:
    """Return an array with two axes. It keeps a mask, and the numbers of a list that also holds text."""
    matrix = values if isinstance(values, np.ma.MaskedArray) else np.asarray(values)
    if matrix.ndim != 2:
        raise ValueError(f"{role} must have rows and columns, but has shape {matrix.shape}.")
    return np.asarray(values, object) if matrix.dtype.kind in "US" else matrix


def read_symmetric(
    values: Any, role: str, noise: float, remedy: str
) -> tuple[np.ndarray, tuple[Any, ...] | None]:
    """Return `read_matrix` for a symmetric one, whose rows are matched to its columns by label.

    The two triangles may differ by `noise` times the largest entry. `remedy` is for raw data.
    """
    if not is_table(values) and np.ndim(values) != 2:
        raise ValueError(f"{role} must be a square matrix, not of shape {np.shape(values)}. {remedy}")
    matrix, names = read_matrix(values, role)
    if matrix.shape[0] != matrix.shape[1] or len(matrix) < 2:
        raise ValueError(
            f"{role} must be a square matrix of two or more variables, not of shape {matrix.shape}. {remedy}"
        )
    slack = noise * abs(matrix[np.isfinite(matrix)]).max(initial=0)
    for candidate in matrix[_row_order(values)], matrix:
        if (close := np.isclose(candidate, candidate.T, rtol=1e-5, atol=slack, equal_nan=True)).all():
            return (candidate + candidate.T) / 2, names
    i, j = np.argwhere(~close)[0].tolist()
    raise ValueError(
        f"{role} must be symmetric, but has {matrix[i, j]:g} at [{i}, {j}] and {matrix[j, i]:g} at [{j}, "
        f"{i}]. Fill in both triangles alike, with the rows in the order of the columns. {remedy}"
    )


def labelled(matrix: np.ndarray, rows: Any, columns: Any) -> Any:
    """Return a copy of a matrix, as a DataFrame if its rows have names."""
    if rows is None:
        return matrix.copy()
    return pandas.DataFrame(matrix, list(rows), None if columns is None else list(columns), copy=True)


def _row_order(values: Any) -> Any:
    """Return the row that bears each column's label, if the two have the same labels, or else every row."""
    if not hasattr(values, "iloc"):
        return slice(None)
    # As text, since a CSV file gives numbers for the rows and their spelling for the columns.
    rows = {str(label): position for position, label in enumerate(values.index)}
    order = [rows.get(str(label), -1) for label in values.columns]
    return order if sorted(order) == list(range(len(order))) else slice(None)
