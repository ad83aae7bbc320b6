"""The levels that the labels of a table name, and their order."""

import re
from dataclasses import replace
from datetime import date, timedelta
from numbers import Real
from typing import Any

from jax_bvn._data.columns import Column, plain
from jax_bvn._data.levels import ALPHABETICAL, OrderAmbiguities
from jax_bvn._data.reading import read_column
from jax_bvn._data.text import folded, is_missing, number_in
from jax_bvn._messages.alerts import listing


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
