"""Reads a two-way table of counts, such as a `pandas.crosstab`, as two ordinal variables with weights.

`read_counts` drops any row and column of totals, takes the levels from the labels of the axes, and returns
one weighted row for each cell that is not empty.

The rest is heuristics, since `polychoric(x)` accepts both raw data and counts, and users also pass it
proportions, lists of cells and covariance matrices. What is plainly raw data is read as such (`is_raw_data`),
what cannot be counts is refused (`_check_entries`), and what is merely odd is read as counts with a warning
(`_reason_to_doubt`). With the keyword `table=`, the user vouches for counts, and only the refusals apply.

A function that takes `lines` works on the rows of that matrix. It is given the transpose for the columns.
"""

import re
from collections.abc import Callable
from dataclasses import replace
from datetime import date, timedelta
from itertools import compress
from numbers import Real
from typing import Any

import numpy as np

from jax_bvn._data.columns import MAX_LEVELS, Column, as_number, casefolded, is_missing_text, to_builtin
from jax_bvn._data.levels import ALPHABETICAL, OrderAmbiguities, rank_levels, warn_of_guessed_orders
from jax_bvn._data.matrices import read_matrix
from jax_bvn._data.reading import read_column
from jax_bvn._data.tables import Table, is_table, name_of
from jax_bvn._messages import DataWarning, reprs, warn

_RAW_DATA_ADVICE = "Pass raw data as two columns, polychoric(a, b), or more of them to correlation_matrix."
_LOOKS_LIKE_RAW_DATA = f"it looks like raw data. {_RAW_DATA_ADVICE}"


def read_counts(
    data: Any, declared_levels_of: Callable[[list[str]], list[Any]], is_certain: bool
) -> tuple[list[Column], np.ndarray]:
    """Return an ordinal column for each axis, with a row for each cell that is not empty, and their counts.

    `declared_levels_of` maps the names of the two variables to the user's levels for each, or None.
    Unless the user `is_certain` that the table holds just counts, signs that it does not are warned of.
    """
    if not is_table(data) and np.ndim(data) != 2:
        raise ValueError(
            f"A table of counts has rows and columns, but this has shape {np.shape(data)}. "
            f"{_RAW_DATA_ADVICE} A Series of counts becomes a table with unstack(fill_value=0)."
        )
    table, header = read_matrix(data, "table")
    # The labels of the rows, and those of the columns.
    axes: list[Any] = [range(len(table)), header or range(table.shape[1])]
    if hasattr(data, "iloc"):
        axes = [_flatten_axis(axis) for axis in data.axes]
    _check_entries(table)
    names = [name_of(axis, role) for axis, role in zip(axes, ("rows", "columns"), strict=True)]

    kept = ~_find_totals(table, axes[0], axes[1]), ~_find_totals(table.T, axes[1], axes[0])
    table = table[np.ix_(*kept)]
    axes = [
        axis[is_kept] if hasattr(axis, "dtype") else list(compress(axis, is_kept))
        for axis, is_kept in zip(axes, kept, strict=True)
    ]
    if not is_certain and (reason := _reason_to_doubt(table, data, axes)):
        warn(f"This was read as a table of counts, but {reason} If it is right, use table=.", DataWarning)

    cells = np.nonzero(table)  # The row of each cell that is not empty, and its column.
    doubts: OrderAmbiguities = {}
    columns = [
        _read_axis(axis, name, levels, is_certain, doubts).take(positions)
        for axis, name, levels, positions in zip(axes, names, declared_levels_of(names), cells, strict=True)
    ]
    # crosstab(dropna=False) has a row and a column that are labelled NaN.
    has_labels = columns[0].present & columns[1].present
    first, second = (rank_levels(column.take(has_labels), doubts) for column in columns)
    orders_differ = first.levels != second.levels and set(first.levels or ()) == set(second.levels or ())
    if orders_differ and not (is_certain or first.declared or second.declared):
        doubts.setdefault(second.name, (second.levels, f"as in the table, unlike {first.name!r}"))
    warn_of_guessed_orders(doubts)
    return [first, second], table[cells][has_labels]


# Rows and columns of totals.

# The label of such a line, in lower case: pandas' "All", or "Sum", "Total", "Grand Total", "Margin".
_TOTAL_LABEL = re.compile(r"all|sum|(grand |row |column )?totals?|margins?")
# A row with a smaller sum may be the total of the others by chance, as (2, 3) is of (1, 1) and (1, 2).
_MIN_UNLABELLED_TOTAL = 20


def _find_totals(lines: np.ndarray, labels: Any, other_labels: Any) -> np.ndarray:
    """Return a mask of the rows that are totals both by label and by their counts, as "All" may be a level.

    `other_labels` are those of the other axis.
    """
    texts = [label if isinstance(label, str) else "" for label in labels]
    is_labelled_total = np.array([bool(_TOTAL_LABEL.fullmatch(casefolded(text))) for text in texts])
    # Any label, such as "Gesamt", will do if it ends both axes and the last column is a total too.
    ends_both_axes = bool(texts[-1]) and texts[-1] == str(other_labels[-1])
    is_labelled_total[-1] |= ends_both_axes and _is_sum_of_others(lines.T)[-1]
    return is_labelled_total & _is_sum_of_others(lines)


def _may_end_in_total(lines: np.ndarray, labels: Any) -> bool:
    """Tell whether the last row looks like a total, although `_find_totals` did not remove it."""
    if _TOTAL_LABEL.fullmatch(casefolded(labels[-1])):
        # It may be the total of a table from which the user has since dropped a row.
        return len(lines) > 2 and bool((lines[-1] >= lines[:-1].sum(axis=0)).all())
    is_sum = _is_sum_of_others(lines)[-1] and lines[-1].sum() >= _MIN_UNLABELLED_TOTAL
    # A table of rank 1 is exactly independent. Rows in the proportions 0.2, 0.3 and 0.5 then add up too, and
    # rho is 0 with or without the last.
    return bool(is_sum and np.linalg.matrix_rank(lines) > 1)


def _is_sum_of_others(lines: np.ndarray) -> np.ndarray:
    """Return a mask of the rows that are the sum of all the others, of which there must be two or more."""
    return np.isclose(2 * lines, lines.sum(axis=0), rtol=1e-6, atol=0).all(axis=1) & (len(lines) > 2)


# Telling counts from other data. Raw answers repeat a few values down each column, and counts seldom do.

# "A few values" are at most those of a rating from 0 to 10.
_MAX_RATING_VALUES = 11
# Columns of a few values are taken for raw data from this many rows on.
_ROWS_OF_PLAIN_RAW_DATA = 20
# From this many, they are read as counts, but with a warning.
_ROWS_OF_POSSIBLE_RAW_DATA = 6
# From this many, so is a tall frame with no row labels, whatever its values: 15 incomes and ages, say.
_ROWS_OF_TALL_FRAME = 10


def is_raw_data(data: Any) -> bool:
    """Tell whether a table with named columns plainly has one row for each observation."""
    if not is_table(data) or is_crosstab(data):
        return False
    table = Table(data)
    if len(set(table.names)) < len(table.names):
        return False
    columns = [table.column(name) for name in table.names]
    is_too_long_for_counts = table.size > MAX_LEVELS + 1 and not _has_row_labels(data)
    if is_too_long_for_counts or all(column.levels is not None for column in columns):
        return True
    return table.size >= _ROWS_OF_PLAIN_RAW_DATA and all(_has_few_values(column.values) for column in columns)


def is_crosstab(data: Any) -> bool:
    """Tell whether both axes bear the name of a variable, as after a crosstab or a pivot."""
    return hasattr(data, "iloc") and data.index.name is not None and data.columns.name is not None


def _check_entries(table: np.ndarray) -> None:
    """Refuse a matrix that cannot be a table of counts."""
    if max(table.shape) > MAX_LEVELS + 1:  # One more line may be a total.
        raise ValueError(
            f"A table of counts is at most {MAX_LEVELS} by {MAX_LEVELS}, not {table.shape}. "
            f"{_RAW_DATA_ADVICE}"
        )
    if _is_symmetric(table) and np.allclose(np.diagonal(table), 1) and (table % 1).any():
        raise ValueError(f"This is a correlation matrix, not a table of counts. {_RAW_DATA_ADVICE}")
    if not (np.isfinite(table) & (table >= 0)).all():
        raise ValueError(
            "The counts in a table must be finite and not negative. Write 0 for an empty cell. "
            f"{_RAW_DATA_ADVICE}"
        )


def _reason_to_doubt(table: np.ndarray, data: Any, axes: list[Any]) -> str | None:
    """Return what else the table may be and what to do then, as part of a warning, or None.

    `table` and `axes` are the entries and the labels of the user's `data`, less any totals.
    """
    if (table % 1).any():
        # Proportions or percentages, as from crosstab(normalize=...). The tolerances allow for rounding, as
        # in a row of 33.3, 33.3 and 33.3.
        for axis, line in (1, "row"), (0, "column"):
            if any(np.allclose(table.sum(axis), whole, rtol=0.02) for whole in (1, 100)):
                return f"each {line} holds shares of its own total, which distorts rho. Pass the counts."
        if table.sum() < 2 or np.isclose(table.sum(), 100, rtol=0.005):
            return f"they sum to {table.sum():g}, which the standard error takes for n. Pass the counts."
        if _is_symmetric(table) and _has_row_labels(data) and not is_crosstab(data):
            return f"it looks like a covariance matrix. {_RAW_DATA_ADVICE}"
    for lines, labels, line in zip((table, table.T), axes, ("row", "column"), strict=True):
        if _may_end_in_total(lines, labels):
            return f"its last {line} looks like the total of the others. Leave out margins."
    if is_crosstab(data):
        is_raw = len(table) >= _ROWS_OF_PLAIN_RAW_DATA and _looks_like_pivoted_answers(table)
        return _LOOKS_LIKE_RAW_DATA if is_raw else None
    if table.shape[1] == 3 and _looks_like_cell_labels(table[:, :2]):
        return "it looks like a list of cells. Pass its columns as polychoric(a, b, freq_weights=counts)."
    is_unlabelled_frame, header = is_table(data) and not _has_row_labels(data), list(axes[1])
    if is_unlabelled_frame and len(header) > 2 and _looks_like_row_labels(table[:, 0], header):
        return f"its column {header[0]!r} looks like the labels of its rows. Move it to the index."
    # Raw data are much longer than wide, in either direction: the list [a, b] has a row for each variable.
    for lines in table, table.T:
        is_long = len(lines) >= max(_ROWS_OF_POSSIBLE_RAW_DATA, 3 * lines.shape[1])
        if is_long and all(map(_has_few_values, lines.T)):
            return _LOOKS_LIKE_RAW_DATA
    is_tall = len(table) >= max(_ROWS_OF_TALL_FRAME, 2 * table.shape[1])
    return _LOOKS_LIKE_RAW_DATA if is_unlabelled_frame and is_tall else None


def _has_row_labels(data: Any) -> bool:
    """Tell whether a pandas frame has an index other than unnamed integers."""
    return hasattr(data, "iloc") and (data.index.name is not None or data.index.dtype.kind != "i")


def _has_few_values(values: np.ndarray) -> bool:
    """Tell whether values could be ratings: few distinct ones, and at least twice as many entries."""
    distinct = np.unique(values[~np.isnan(values)])
    return len(distinct) <= min(_MAX_RATING_VALUES, len(values) // 2)


def _is_symmetric(table: np.ndarray) -> bool:
    return table.shape == table.T.shape and np.allclose(table, table.T)


def _looks_like_pivoted_answers(table: np.ndarray) -> bool:
    """Tell whether a table with named axes holds ratings, with a row for each person, and not counts.

    A sparse crosstab has few distinct values too. But it has empty cells, and yet no row of zeros.
    """
    return _has_few_values(table.ravel()) and (table.min() > 0 or not table.any(axis=1).all())


def _looks_like_cell_labels(labels: np.ndarray) -> bool:
    """Tell whether two columns hold pairs of a few values, each pair once, as after `value_counts()`."""
    is_unique = len(np.unique(labels, axis=0)) == len(labels) > 3  # The smallest table has four cells.
    return is_unique and all(len(np.unique(column)) <= len(labels) / 2 for column in labels.T)


def _looks_like_row_labels(first_column: np.ndarray, header: list[Any]) -> bool:
    """Tell whether the first column holds the labels of the rows, as after `crosstab().reset_index()`.

    Its name must be a word. And either it counts up from 0 or 1, or the other names are numbers: q1, 1, 2, 3.
    """
    is_word = [as_number(str(name)) is None for name in header]
    counts_up = first_column[0] in (0, 1) and bool((np.diff(first_column) == 1).all())
    return is_word[0] and (counts_up or not any(is_word[1:]))


# The labels of an axis as levels.


def _flatten_axis(axis: Any) -> Any:
    """Return the one level of a pandas index that varies. `pivot_table` may add a constant one above it."""
    levels = [axis.get_level_values(number) for number in range(axis.nlevels)]
    if len(varying := [level for level in levels if level.nunique() > 1]) > 1:
        raise ValueError(f"One axis of the table crosses {reprs(axis.names)}. Keep one variable on each.")
    return (varying or levels)[0]


def _read_axis(labels: Any, name: str, levels: Any, is_certain: bool, doubts: OrderAmbiguities) -> Column:
    """Return the labels of an axis as a column, with one row for each label.

    The levels keep the table's order, unless the user declared `levels`, or that order is only the one that
    sorting text gives, as `crosstab` does. An order that may be wrong is added to `doubts`.
    """
    listed = list(labels)
    if len(set(listed)) < len(listed):  # Labels that repeat name no levels, so positions are used.
        labels = listed = list(range(len(listed)))
    if levels is not None and listed == list(range(len(levels))) and set(listed) != set(levels):
        labels = levels  # A table with no labels takes those that are declared.
    if levels is None and _needs_literal_labels(listed):
        present = [to_builtin(label) for label in listed if not is_missing_text(str(label))]
        return replace(read_column([*map(to_builtin, listed)], name, present), declared=False)
    column = read_column(labels, name, levels)
    if column.declared or (column.ordered and not column.boolean):
        return column

    # From here on, returning `column` leaves the order to `rank_levels`, as for raw data.
    observed = column.observed_levels()
    codes_in_table_order = dict.fromkeys(observed.values[observed.present])
    table_order = tuple((observed.levels or ())[int(code)] for code in codes_in_table_order)
    texts = [label for label in listed if isinstance(label, str)]
    is_sorted_text = bool(texts) and texts == sorted(texts)
    numbers: list[Any] = [as_number(level) for level in table_order]
    if None not in numbers:
        if is_sorted_text or numbers == sorted(numbers):  # "10", "15", "5" is to be read as 5, 10, 15.
            return column
        if not is_certain:
            doubts[name] = table_order, "as in the table, not as the numbers rise"
    elif is_sorted_text and not _start_with_rising_numbers(texts):
        if len(table_order) < 3:
            return column
        doubts[name] = table_order, ALPHABETICAL
    return replace(column.with_levels(table_order), ordered=True)


def _needs_literal_labels(labels: list[Any]) -> bool:
    """Tell whether labels are good names of levels, which `read_column` would refuse or misread as data.

    Such are dates, numbers beside words, as in 0, 1, "2+", and "none", "1", "2", where "none" is not missing.
    """
    if any(isinstance(label, date | timedelta) for label in labels):
        return True
    words = [casefolded(label) for label in labels if isinstance(label, str) and as_number(label) is None]
    has_numbers = any(isinstance(label, Real) and not is_missing_text(str(label)) for label in labels)
    return (has_numbers and not all(map(is_missing_text, words))) or (words == ["none"] and len(labels) > 1)


def _start_with_rising_numbers(texts: list[str]) -> bool:
    """Tell whether labels carry their own order, as "1. low", "2. high" and "18-29", "30-44" do."""
    leading_numbers = [int(match[0]) for text in texts if (match := re.match(r"\d+", text))]
    return len(leading_numbers) == len(texts) and leading_numbers == sorted(set(leading_numbers))
