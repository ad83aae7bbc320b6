"""Telling a table of counts from raw data, shares, a list of cells and a covariance matrix."""

from typing import Any

import numpy as np

from jax_bvn._data.columns import MOST_LEVELS
from jax_bvn._data.counts.margins import ends_in_margin
from jax_bvn._data.tables import Table, is_table
from jax_bvn._data.text import number_in

# A table seldom has this many rows of a few small numbers, and raw answers seldom have fewer.
_SEVERAL_ROWS, _MANY_ROWS, _FEW_VALUES = 6, 20, 11
ROWS_REMEDY = "Pass raw data as two columns, polychoric(a, b), or more of them to correlation_matrix."
_ROWS_DOUBT = f"it looks like raw data. {ROWS_REMEDY}"


def holds_rows(data: Any) -> bool:
    """Tell whether something with named columns is plainly raw data, and so no table of counts."""
    if not is_table(data) or is_crosstab(data):
        return False
    table = Table(data)
    if len(set(table.names)) < len(table.names):
        return False
    columns = [table.column(name) for name in table.names]
    is_long = table.size > MOST_LEVELS + 1 and not _has_row_labels(data)
    if is_long or all(column.levels is not None for column in columns):
        return True
    return table.size >= _MANY_ROWS and all(_has_few_values(column.values) for column in columns)


def is_crosstab(data: Any) -> bool:
    """Tell whether both axes bear the name of a variable, as after a crosstab or a pivot."""
    return hasattr(data, "iloc") and data.index.name is not None and data.columns.name is not None


def check_entries(table: np.ndarray) -> None:
    if max(table.shape) > MOST_LEVELS + 1:  # One more line may be a margin.
        raise ValueError(
            f"A table of counts is at most {MOST_LEVELS} by {MOST_LEVELS}, not {table.shape}. {ROWS_REMEDY}"
        )
    if _is_symmetric(table) and np.allclose(np.diagonal(table), 1) and (table % 1).any():
        raise ValueError(f"This is a correlation matrix, not a table of counts. {ROWS_REMEDY}")
    if not (np.isfinite(table) & (table >= 0)).all():
        raise ValueError(
            f"The counts in a table must be finite and not negative. Write 0 for an empty cell. {ROWS_REMEDY}"
        )


def find_doubt(table: np.ndarray, data: Any, axes: list[Any]) -> str | None:
    """Return what else the table may be, and what to do then."""
    if (table % 1).any():
        for axis, line in (1, "row"), (0, "column"):
            if any(np.allclose(table.sum(axis), whole, rtol=0.02) for whole in (1, 100)):
                return f"each {line} holds shares of its own total, which distorts rho. Pass the counts."
        if table.sum() < 2 or np.isclose(table.sum(), 100, rtol=0.005):
            return f"they sum to {table.sum():g}, which the standard error takes for n. Pass the counts."
        if _is_symmetric(table) and _has_row_labels(data) and not is_crosstab(data):
            return f"it looks like a covariance matrix. {ROWS_REMEDY}"
    for lines, labels, line in zip((table, table.T), axes, ("row", "column"), strict=True):
        if ends_in_margin(lines, labels):
            return f"its last {line} looks like the total of the others. Leave out margins."
    if is_crosstab(data):
        return _ROWS_DOUBT if len(table) >= _MANY_ROWS and _is_short_scale(table) else None
    if table.shape[1] == 3 and _lists_cells(table[:, :2]):
        return "it looks like a list of cells. Pass its columns as polychoric(a, b, freq_weights=counts)."
    is_frame, header = is_table(data) and not _has_row_labels(data), list(axes[1])
    if is_frame and len(header) > 2 and _labels_rows(table[:, 0], header):
        return f"its column {header[0]!r} looks like the labels of its rows. Move it to the index."
    for lines in table, table.T:
        if len(lines) >= max(_SEVERAL_ROWS, 3 * lines.shape[1]) and all(map(_has_few_values, lines.T)):
            return _ROWS_DOUBT
    return _ROWS_DOUBT if is_frame and len(table) >= max(_MANY_ROWS / 2, 2 * table.shape[1]) else None


def _has_row_labels(data: Any) -> bool:
    return hasattr(data, "iloc") and (data.index.name is not None or data.index.dtype.kind != "i")


def _has_few_values(values: np.ndarray) -> bool:
    distinct = np.unique(values[~np.isnan(values)])
    return len(distinct) <= min(_FEW_VALUES, len(values) // 2)


def _is_symmetric(table: np.ndarray) -> bool:
    return table.shape == table.T.shape and np.allclose(table, table.T)


def _is_short_scale(table: np.ndarray) -> bool:
    """Tell pivoted answers from a sparse crosstab, which has empty cells beside counts that vary."""
    return _has_few_values(table.ravel()) and (table.min() > 0 or not table.any(axis=1).all())


def _lists_cells(labels: np.ndarray) -> bool:
    """Tell whether two columns hold each combination of a few values once at most."""
    is_unique = len(np.unique(labels, axis=0)) == len(labels) > 3
    return is_unique and all(len(np.unique(column)) <= len(labels) / 2 for column in labels.T)


def _labels_rows(first: np.ndarray, header: list[Any]) -> bool:
    """Tell whether the first column has a word above it and the rest have numbers, or it counts up by one."""
    is_word = [number_in(str(name)) is None for name in header]
    counts_up = first[0] in (0, 1) and bool((np.diff(first) == 1).all())
    return is_word[0] and (counts_up or not any(is_word[1:]))
