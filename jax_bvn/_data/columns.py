"""One plain form for a column of data, whichever library and dtype it came in."""

from dataclasses import dataclass, replace
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from jax_bvn._messages.alerts import listing
from jax_bvn._messages.extras import require

MOST_LEVELS = 100


@dataclass(frozen=True, eq=False)
class Column:
    """Numbers, or positions in `levels`, as float64 with NaN where a value is missing."""

    name: str
    values: np.ndarray
    levels: tuple[Any, ...] | None = None
    ordered: bool = False

    @property
    def boolean(self) -> bool:
        return self.levels is not None and [type(level) for level in self.levels] == [bool, bool]

    @property
    def present(self) -> np.ndarray:
        return ~np.isnan(self.values)

    def take(self, rows: Any) -> "Column":
        return replace(self, values=self.values[rows])

    def numbers(self) -> np.ndarray:
        """Return the values as numbers, with False and True as 0 and 1."""
        if self.levels is None:
            return self.values
        if not all(isinstance(level, Real) for level in self.levels):
            raise ValueError(
                f"{self.name!r} must hold numbers, but holds {listing(self.levels, 4)}. "
                "Convert it, for example with pandas.to_numeric."
            )
        return look_up(self.levels, self.values)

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
        levels = [_plain(value) if self.levels is None else self.levels[int(value)] for value in seen]
        positions = self.values
        if not np.array_equal(seen, np.arange(len(seen))):
            positions = np.where(self.present, np.searchsorted(seen, self.values), np.nan)
        return Column(self.name, positions, tuple(levels), self.ordered)

    def with_levels(self, levels: tuple[Any, ...]) -> "Column":
        """Return the column as positions in `levels`, with NaN for values that are not among them."""
        own = self.observed_levels()
        positions = {level: position for position, level in enumerate(levels)}
        table = [positions.get(level, np.nan) for level in own.levels or ()]
        return Column(self.name, look_up(table, own.values), levels, self.ordered)


def look_up(table: Any, positions: np.ndarray) -> np.ndarray:
    """Return `table[positions]` for float positions, keeping NaN."""
    return np.append(np.asarray(table, float), np.nan)[np.nan_to_num(positions, nan=-1).astype(int)]


def read_column(values: Any, name: str) -> Column:
    """Copy a list, an array, or a pandas or polars series. Plain numbers need no pandas."""
    dtype: Any = getattr(values, "dtype", None)
    if type(dtype).__name__ == "Enum":  # The ordered categorical of polars.
        return replace(
            read_column(values.to_numpy(), name).with_levels(tuple(dtype.categories)), ordered=True
        )
    if getattr(dtype, "name", None) == "category":
        return _read_categorical(require("pandas").Categorical(values), name)
    if isinstance(values, np.ma.MaskedArray):
        column = read_column(values.data, name)
        return replace(column, values=np.where(np.ma.getmaskarray(values), np.nan, column.values))
    array = np.asarray(values)
    if array.ndim != 1:
        raise ValueError(f"{name!r} must be one column of values, but has shape {array.shape}.")
    if array.dtype.kind in "iuf":
        return Column(name, array.astype(float))
    if array.dtype.kind == "b":
        return Column(name, array.astype(float), (False, True), ordered=True)
    if array.dtype.kind in "OUST":
        # From `values` again, since NumPy turns a NaN in a list of text into the text "nan".
        return _read_objects(np.asarray(values, dtype=object), name)
    raise TypeError(f"{name!r} has dtype {array.dtype}. Convert it to real numbers, text or a categorical.")


def _read_categorical(values: Any, name: str) -> Column:
    positions = np.where(values.codes < 0, np.nan, values.codes.astype(float))
    column = Column(name, positions, tuple(map(_plain, values.categories)), bool(values.ordered))
    return column.with_levels((False, True)) if column.boolean and not column.ordered else column


def factorise(values: np.ndarray) -> tuple[np.ndarray, Any]:
    """Return each value's position among the distinct ones, or NaN if it is missing, and those values."""
    codes, uniques = require("pandas").factorize(values)
    return np.where(codes < 0, np.nan, codes), uniques


def _read_objects(values: np.ndarray, name: str) -> Column:
    positions, uniques = factorise(values)
    levels = tuple(map(_plain, uniques))
    if levels and all(isinstance(level, bool) for level in levels):
        return Column(name, look_up(levels, positions), (False, True), ordered=True)
    is_text = [isinstance(level, str) for level in levels]
    if not any(is_text):
        return Column(name, look_up(levels, positions))
    if not all(is_text):
        raise ValueError(
            f"{name!r} mixes text such as {levels[is_text.index(True)]!r} with numbers such as "
            f"{levels[is_text.index(False)]!r}. Make it one or the other, with NaN for missing values."
        )
    return Column(name, positions, levels).with_levels(tuple(sorted(levels)))


def _plain(level: Any) -> bool | int | float | str:
    """Return a level as one of Python's own types, so that it prints and pickles the same everywhere."""
    if isinstance(level, bool | np.bool_):
        return bool(level)
    if isinstance(level, Real | Decimal):
        return int(level) if float(level).is_integer() else float(level)  # type: ignore[arg-type]
    return str(level)
