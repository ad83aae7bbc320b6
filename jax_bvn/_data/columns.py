"""One plain form for a column of data, whichever library and dtype it came in."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from jax_bvn._data.text import Level, number_in
from jax_bvn._messages.alerts import listing

MOST_LEVELS = 100


@dataclass(frozen=True, eq=False)
class Column:
    """Numbers, or positions in `levels`, as float64 with NaN where a value is missing.

    `declared` levels were listed by the caller, so neither they nor their order are open to doubt.
    """

    name: str
    values: np.ndarray
    levels: tuple[Any, ...] | None = None
    ordered: bool = False
    declared: bool = False

    @property
    def boolean(self) -> bool:
        return self.levels is not None and [type(level) for level in self.levels] == [bool, bool]

    @property
    def is_numeric(self) -> bool:
        return self.levels is None or self.boolean

    @property
    def present(self) -> np.ndarray:
        return ~np.isnan(self.values)

    def take(self, rows: Any) -> "Column":
        return replace(self, values=self.values[rows])

    def numbers(self) -> np.ndarray:
        """Return the values as numbers, with False and True as 0 and 1."""
        if self.levels is None:
            return self.values
        numbers = look_up([number_in(level) for level in self.levels], self.values)
        if (is_word := np.isnan(numbers) & self.present).any():
            words = self.take(is_word).observed_levels().levels or ()
            raise ValueError(
                f"{self.name!r} must hold numbers, but holds {listing(words, 4)}. Replace those values with "
                "numbers, or with NaN if they are missing."
            )
        return numbers

    def finite_numbers(self) -> np.ndarray:
        """Return `numbers`, refusing infinities."""
        numbers = self.numbers()
        if count := np.count_nonzero(np.isinf(numbers)):
            raise ValueError(
                f"{self.name!r} is infinite in {count} row(s). Correct those values, or set them to NaN to "
                "have the rows left out."
            )
        return numbers

    def observed_levels(self) -> "Column":
        """Return the column as positions among the values that occur in it."""
        seen = np.unique(self.values)
        seen = seen[~np.isnan(seen)]
        levels = [plain(value) if self.levels is None else self.levels[int(value)] for value in seen]
        positions = self.values
        if not np.array_equal(seen, np.arange(len(seen))):
            positions = np.where(self.present, np.searchsorted(seen, self.values), np.nan)
        return replace(self, values=positions, levels=tuple(levels))

    def with_levels(self, levels: tuple[Any, ...]) -> "Column":
        """Return the column as positions in `levels`, with NaN for values that are not among them."""
        own = self.observed_levels()
        return own.renamed(own.levels or (), levels)

    def renamed(self, names: Sequence[Any], levels: tuple[Any, ...] | None = None) -> "Column":
        """Give each level a new name. Those of one name merge, and None or one not in `levels` is missing."""
        levels = levels or tuple(dict.fromkeys(name for name in names if name is not None))
        positions = {level: position for position, level in enumerate(levels)}
        table = [positions.get(name, np.nan) for name in names]
        return replace(self, values=look_up(table, self.values), levels=levels)


Columns = Mapping[str, Column]


def take_all(columns: Columns, rows: Any) -> dict[str, Column]:
    return {name: column.take(rows) for name, column in columns.items()}


def look_up(table: Any, positions: np.ndarray) -> np.ndarray:
    """Return `table[positions]` for float positions, keeping NaN."""
    return np.append(np.asarray(table, float), np.nan)[np.nan_to_num(positions, nan=-1).astype(int)]


def plain(level: Any) -> Level:
    """Return a level as one of Python's own types, so that it prints and pickles the same everywhere."""
    if isinstance(level, bool | np.bool_):
        return bool(level)
    if isinstance(level, Real | Decimal):
        return int(level) if float(level).is_integer() else float(level)  # type: ignore[arg-type]
    return level.decode(errors="backslashreplace") if isinstance(level, bytes) else str(level)
