"""What a piece of text in a column stands for: a number, a missing value, or a word.

One plain form for a column of data, whichever library and dtype it came in.

A column exactly as the caller has it, out of whichever library and dtype. Plain numbers need no pandas.
"""

import re
import unicodedata
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from jax_bvn._messages import listing, pandas, require

Level = bool | int | float | str

# What Stata, SAS, spreadsheets, databases and str() write for a missing value.
_MISSING = re.compile(r"|\.[a-z]?|nan|NaN|NaT|<NA>|NULL|null|\\N|#(N/A|NULL!|VALUE!|DIV/0!|NUM!|REF!|NAME\?)")
# These could be answers in a column of words, but not in one of numbers.
_NOT_A_NUMBER = re.compile(r"n[./]?a\.?|nan|none|null|missing|[-–—.?*]+")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?|[-+]?inf")
_NON_ANSWER = re.compile(
    r"n[./]?a\.?|dk|dk/\w+|[?]+|-+|missing|refus(ed|al)( to answer)?|(do not|don.?t) know\b.*"
    r"|no (answer|response)|not (applicable|asked|ascertained)|inapplicable|prefer not to (say|answer)"
)


def trimmed(text: str) -> str:
    """Return text without padding, which includes non-breaking spaces and byte-order marks."""
    return " ".join(unicodedata.normalize("NFC", text).replace("\ufeff", "").replace("\u200b", "").split())


def folded(level: Any) -> str:
    return trimmed(str(level)).casefold()


def number_in(level: Level) -> int | float | None:
    """Return the number that a level is or spells, if any."""
    if not isinstance(level, str):
        return level
    text = folded(level).replace("−", "-")
    if not _NUMBER.fullmatch(text):
        return None
    return int(text) if text.lstrip("+-").isdigit() else float(text)


def meaning(level: Level) -> Level:
    """Return what is left of a level once its spelling is ignored: " Yes" is "yes", and "1.0" is 1."""
    if (number := number_in(level)) is not None:
        return number
    return {"true": True, "false": False}.get(word := folded(level), word)


def is_missing(level: Level, among_numbers: bool = False) -> bool:
    if not isinstance(level, str):
        return False
    return bool(
        _MISSING.fullmatch(trimmed(level)) or (among_numbers and _NOT_A_NUMBER.fullmatch(folded(level)))
    )


def is_non_answer(level: Level) -> bool:
    """Tell whether a level is a label such as "Refused", which has no place on a scale."""
    return isinstance(level, str) and bool(_NON_ANSWER.fullmatch(folded(level)))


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


# Beyond this a float64 skips integers.
LARGEST_EXACT = 2**53


def decode(values: Any, name: str, all_digits: bool = False) -> tuple[Column, bool]:
    """Return a copy of a column, and whether it is categorical, so that its levels come in a set order.

    Objects and text become levels, in order of appearance. So do long integers, if they need `all_digits`.
    """
    if isinstance(values, np.ma.MaskedArray):
        column, _ = decode(values.data, name, all_digits)
        hidden = np.ma.getmaskarray(values).ravel()
        return replace(column, values=np.where(hidden, np.nan, column.values)), False
    dtype: Any = getattr(values, "dtype", None)
    if type(dtype).__name__ == "Enum":  # The ordered categorical of polars.
        column = _from_objects(values.to_numpy(), name).with_levels(tuple(dtype.categories))
        return replace(column, ordered=True), True
    if getattr(getattr(dtype, "pyarrow_dtype", getattr(values, "type", None)), "ordered", False):
        values = require("pyarrow").array(values) if dtype is not None else values
        return decode(values.to_pandas(), name)
    if getattr(dtype, "name", None) == "category":
        values = pandas.Categorical(values)
        positions = np.where(values.codes < 0, np.nan, values.codes.astype(float))
        return Column(name, positions, tuple(map(plain, values.categories)), bool(values.ordered)), True
    array = _as_vector(values, name, all_digits)
    if array.dtype.kind in "iuf":
        return Column(name, array.astype(float)), False
    if array.dtype.kind == "b":
        return Column(name, array.astype(float), (False, True), ordered=True), False
    if array.dtype.kind in "OUST":
        return _from_objects(array, name), False
    raise TypeError(
        f"{name!r} has dtype {array.dtype}. Convert it to real numbers, text or a categorical. Dates and "
        "durations become numbers as, for example, the days since a start."
    )


def decode_labels(values: Any, name: str) -> tuple[np.ndarray, Any]:
    """Return `factorise` of a column of any labels, such as dates or tuples."""
    if isinstance(values, list):  # NumPy would make a matrix of a list of tuples.
        values = np.fromiter(values, object, len(values))
    if getattr(getattr(values, "dtype", None), "name", None) == "category":
        column = decode(values, name)[0]
        return column.values, np.array(column.levels, object)
    positions, labels = factorise(_as_vector(values, name, all_digits=True))
    return np.where(np.ma.getmask(values) if np.ma.isMA(values) else False, np.nan, positions), labels


def factorise(values: np.ndarray) -> tuple[np.ndarray, Any]:
    """Return each value's position among the distinct ones, or NaN if it is missing, and those values."""
    codes, uniques = pandas.factorize(values)
    return np.where(codes < 0, np.nan, codes), uniques


def _as_vector(values: Any, name: str, all_digits: bool) -> np.ndarray:
    """Return one column as a NumPy vector, which may share its memory."""
    if hasattr(getattr(values, "type", None), "index_type"):  # NumPy misreads nulls in an Arrow dictionary.
        values = values.cast(values.type.value_type)
    array = np.asarray(values)
    if array.dtype.kind in "US" and not isinstance(values, np.ndarray):
        array = np.asarray(values, object)  # NumPy turns the numbers and NaN in a list of text into text.
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise ValueError(f"{name!r} must be one column of values, but has shape {array.shape}.")
    if all_digits and array.dtype.kind in "iuf" and (abs(array) >= LARGEST_EXACT).any():
        # With a gap they would have come as floats, so they are fetched as Python's own.
        way = next((way for way in ("to_pylist", "to_list", "tolist") if hasattr(values, way)), None)
        return np.array(getattr(values, way)() if way else values, object).ravel()
    return array


def _from_objects(values: np.ndarray, name: str) -> Column:
    try:
        positions, uniques = factorise(values.astype(object, copy=False))
    except TypeError:
        # The missing values that read_stata can keep, such as ".a", are objects that cannot be hashed.
        known = [None if type(value).__name__ == "StataMissingValue" else value for value in values]
        if odd := [value for value in known if not isinstance(value, Hashable)]:
            raise TypeError(f"{name!r} must hold one number or word in each row, not {odd[0]!r}.") from None
        positions, uniques = factorise(np.array(known, object))
    return Column(name, positions, tuple(map(plain, uniques)))
