"""A two-way table of counts: whether it is one, its margins, and the levels that its labels name.

The totals that a table may carry beside its counts.

Telling a table of counts from raw data, shares, a list of cells and a covariance matrix.

The levels that the labels of a table name, and their order.

A table of counts as data.
"""

import re
from collections.abc import Callable
from dataclasses import replace
from datetime import date, timedelta
from itertools import compress
from numbers import Real
from typing import Any

import numpy as np

from jax_bvn._data.columns import MOST_LEVELS, Column, folded, is_missing, number_in, plain
from jax_bvn._data.levels import ALPHABETICAL, OrderAmbiguities, rank_levels, warn_of_orders
from jax_bvn._data.matrices import read_matrix
from jax_bvn._data.reading import read_column
from jax_bvn._data.tables import Table, is_table, name_of
from jax_bvn._messages import DataWarning, listing, warn

_TOTAL = re.compile(r"all|sum|(grand |row |column )?totals?|margins?")
# In a smaller table, a row may be the sum of the others by chance.
_LEAST_TOTAL = 20


def find_margins(lines: np.ndarray, labels: Any, across: Any) -> np.ndarray:
    """Tell which rows are totals by their label and by their counts. A label alone may be a level: "All"."""
    words = [label if isinstance(label, str) else "" for label in labels]
    named = np.array([bool(_TOTAL.fullmatch(folded(word))) for word in words])
    named[-1] |= bool(words[-1]) and words[-1] == str(across[-1]) and _sums_the_rest(lines.T)[-1]
    return named & _sums_the_rest(lines)


def ends_in_margin(lines: np.ndarray, labels: Any) -> bool:
    """Tell whether the last row may be a total still: of the others, or by its label of more than them."""
    if _TOTAL.fullmatch(folded(labels[-1])):
        return len(lines) > 2 and bool((lines[-1] >= lines[:-1].sum(axis=0)).all())
    # Under exact independence, shares such as 0.2, 0.3 and 0.5 add up too, and rho is 0 either way.
    is_sum = _sums_the_rest(lines)[-1] and lines[-1].sum() >= _LEAST_TOTAL
    return bool(is_sum and np.linalg.matrix_rank(lines) > 1)


def _sums_the_rest(lines: np.ndarray) -> np.ndarray:
    """Tell which rows are the sum of all the others."""
    return np.isclose(2 * lines, lines.sum(axis=0), rtol=1e-6, atol=0).all(axis=1) & (len(lines) > 2)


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


def flat_axis(axis: Any) -> Any:
    """Return the one level of a pandas axis that varies."""
    levels = [axis.get_level_values(number) for number in range(axis.nlevels)]
    if len(varied := [level for level in levels if level.nunique() > 1]) > 1:
        raise ValueError(f"One axis of the table crosses {listing(axis.names)}. Keep one variable on each.")
    return (varied or levels)[0]


def read_axis(labels: Any, name: str, levels: Any, is_certain: bool, doubts: OrderAmbiguities) -> Column:
    """Return the labels as a column. Their order is kept unless it is only that of a sort by spelling."""
    listed = list(labels)
    if len(set(listed)) < len(listed):
        labels = listed = list(range(len(listed)))
    if levels is not None and listed == list(range(len(levels))) and set(listed) != set(levels):
        labels = levels  # A table with no labels takes those that are declared.
    if levels is None and _is_motley(listed):
        present = [plain(label) for label in listed if not is_missing(str(label))]
        return replace(read_column([*map(plain, listed)], name, present), declared=False)
    column = read_column(labels, name, levels)
    if column.declared or (column.ordered and not column.boolean):
        return column
    own = column.observed_levels()
    order = tuple((own.levels or ())[int(i)] for i in dict.fromkeys(own.values[own.present]))
    as_listed = replace(column.with_levels(order), ordered=True)
    words = [label for label in listed if isinstance(label, str)]
    is_sorted = bool(words) and words == sorted(words)
    numbers: list[Any] = [number_in(level) for level in order]
    if None not in numbers:
        if is_sorted or numbers == sorted(numbers):
            return column
        if not is_certain:
            doubts[name] = order, "as in the table, not as the numbers rise"
    elif is_sorted and not _is_numbered(words):
        if len(order) < 3:
            return column
        doubts[name] = order, ALPHABETICAL
    return as_listed


def _is_motley(labels: list[Any]) -> bool:
    """Tell whether labels are dates, or numbers beside words such as "none" or "3+": no data, but names."""
    if any(isinstance(label, date | timedelta) for label in labels):
        return True
    words = [folded(label) for label in labels if isinstance(label, str) and number_in(label) is None]
    has_numbers = any(isinstance(label, Real) and not is_missing(str(label)) for label in labels)
    return (has_numbers and not all(map(is_missing, words))) or (words == ["none"] and len(labels) > 1)


def _is_numbered(words: list[str]) -> bool:
    """Tell whether labels start with numbers that rise, as "1. low" and "18-29" do."""
    starts = [int(match[0]) for word in words if (match := re.match(r"\d+", word))]
    return len(starts) == len(words) and starts == sorted(set(starts))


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
