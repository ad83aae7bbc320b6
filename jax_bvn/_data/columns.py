"""`Column`, the one form that a column of data has inside the package, and how data are copied into it.

A `Column` is a float64 vector with NaN for missing values. It holds either numbers, or codes 0, 1, ... that
index its `levels`, as a pandas categorical does. The file has three parts:

1. `Column` itself.
2. `decode`, which copies a list, an array, or a pandas, polars or Arrow series into a `Column` literally. The
   text "." is still a level there. A column of plain numbers is decoded without importing pandas.
   `decode_offsets` does the same for times and long integers, which a float64 would round.
3. Questions about a single level: does this text spell a number, or a missing value? `reading` uses them to
   interpret a decoded column.
"""

import math
import re
import unicodedata
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date, timedelta
from decimal import Decimal
from numbers import Real
from typing import Any, Literal

import numpy as np

from jax_bvn._messages import pandas, reprs, require

# One distinct value of a categorical column.
Level = bool | int | float | str

# The most levels that an ordinal variable may have. A variable with more is taken to be continuous.
MAX_LEVELS = 100
# From here on a float64 skips integers, so two identifiers of 18 digits may round to the same number.
EXACT_INTEGER_LIMIT = 2**53

_DATE, _DURATION = date | np.datetime64, timedelta | np.timedelta64
# The numbers that can have more digits than a float64.
_EXACT = int | np.integer | Decimal


@dataclass(frozen=True, eq=False)
class Column:
    """A named vector of numbers, or of codes that index `levels`.

    Attributes
    ----------
    values
        float64 of shape (rows,), with NaN where a value is missing.
    levels
        What the codes 0, 1, ... stand for, or None if `values` are numbers.
    ordered
        Whether the data, or the user, gave the levels an order from lowest to highest.
    declared
        Whether the user listed the levels, or called the column "continuous", in the option `levels`. Then
        neither its values nor their order are warned about.
    origin
        What was subtracted from the numbers to keep their last digits. See `decode_offsets`.
    holds
        What the numbers stand for. Dates and durations are in nanoseconds, dates since 1970 in UTC.
    """

    name: str
    values: np.ndarray
    levels: tuple[Any, ...] | None = None
    ordered: bool = False
    declared: bool = False
    origin: int = 0
    holds: Literal["numbers", "dates", "durations"] = "numbers"

    @property
    def boolean(self) -> bool:
        """Whether the levels are False and True. Their types decide, since (0, 1) == (False, True)."""
        return self.levels is not None and [type(level) for level in self.levels] == [bool, bool]

    @property
    def is_numeric(self) -> bool:
        """Whether the column holds numbers or booleans, as opposed to categories."""
        return self.levels is None or self.boolean

    @property
    def present(self) -> np.ndarray:
        """A mask of the rows whose value is not missing."""
        return ~np.isnan(self.values)

    @property
    def is_constant(self) -> bool:
        """Whether the column has exactly one distinct value, besides any that are missing."""
        lowest = np.fmin.reduce(self.values, initial=np.nan)
        return bool(lowest == np.fmax.reduce(self.values, initial=np.nan))

    def take(self, rows: Any) -> "Column":
        """Return the column in some rows, given as a mask, positions or a slice. All levels are kept."""
        return replace(self, values=self.values[rows])

    def numbers(self) -> np.ndarray:
        """Return the values as numbers, with False and True as 0 and 1. Other text is an error."""
        if self.levels is None:
            return self.values
        numbers = look_up([as_number(level) for level in self.levels], self.values)
        if (is_word := np.isnan(numbers) & self.present).any():
            words = self.take(is_word).observed_levels().levels or ()
            raise ValueError(
                f"{self.name!r} must hold numbers, but holds {reprs(words, 4)}. "
                f"{advice_for_text(words[0], self.name)}"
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
        """Return the column coded with just the levels that occur. Numbers become levels, in rising order."""
        distinct = np.unique(self.values)
        distinct = distinct[~np.isnan(distinct)]
        levels = [to_builtin(value) if self.levels is None else self.levels[int(value)] for value in distinct]
        codes = self.values
        if not np.array_equal(distinct, np.arange(len(distinct))):
            codes = np.where(self.present, np.searchsorted(distinct, self.values), np.nan)
        return replace(self, values=codes, levels=tuple(levels))

    def with_levels(self, levels: tuple[Any, ...]) -> "Column":
        """Return the column recoded to `levels`, with NaN for values that are not among them."""
        observed = self.observed_levels()
        return observed.renamed(observed.levels or (), levels)

    def renamed(self, names: Sequence[Any], levels: tuple[Any, ...] | None = None) -> "Column":
        """Return the column with its i-th level renamed to `names[i]`.

        Levels that get the same name merge. The result has the given `levels`, or by default the distinct
        names in order. A level becomes missing if its new name is None or is not in `levels`.
        """
        levels = levels or tuple(dict.fromkeys(name for name in names if name is not None))
        code_of = {level: code for code, level in enumerate(levels)}
        new_codes = [code_of.get(name, np.nan) for name in names]
        return replace(self, values=look_up(new_codes, self.values), levels=levels)


# Columns of equal length, by name.
Columns = Mapping[str, Column]


def take_rows(columns: Columns, rows: Any) -> dict[str, Column]:
    """Return `Column.take` of every column."""
    return {name: column.take(rows) for name, column in columns.items()}


def look_up(table: Any, codes: np.ndarray) -> np.ndarray:
    """Return `table[codes]` for codes that are floats. A NaN code gives NaN, as does an entry of None."""
    return np.append(np.asarray(table, float), np.nan)[np.nan_to_num(codes, nan=-1).astype(int)]


# Decoding. Libraries are recognised by their attributes, so that none has to be imported to rule it out.


def decode(values: Any, name: str, exact_integers: bool = False) -> tuple[Column, bool]:
    """Return a literal copy of a column, and whether its dtype is categorical, which fixes its level order.

    Text and other objects become levels, in order of appearance. With `exact_integers`, so do numbers if any
    is too long for a float64 to hold exactly.
    """
    if isinstance(values, np.ma.MaskedArray):
        column, _ = decode(values.data, name, exact_integers)
        is_masked = np.ma.getmaskarray(values).ravel()
        return replace(column, values=np.where(is_masked, np.nan, column.values)), False

    dtype: Any = getattr(values, "dtype", None)
    if type(dtype).__name__ == "Enum":  # The ordered categorical of polars.
        column = _decode_objects(values.to_numpy(), name).with_levels(tuple(dtype.categories))
        return replace(column, ordered=True), True
    # An ordered Arrow dictionary, bare or inside a pandas Series, is read as a pandas categorical.
    arrow_type = getattr(dtype, "pyarrow_dtype", getattr(values, "type", None))
    if getattr(arrow_type, "ordered", False):
        values = require("pyarrow").array(values) if dtype is not None else values
        return decode(values.to_pandas(), name)
    if getattr(dtype, "name", None) == "category":
        values = pandas.Categorical(values)
        codes = np.where(values.codes < 0, np.nan, values.codes.astype(float))
        return Column(name, codes, tuple(map(to_builtin, values.categories)), bool(values.ordered)), True

    array = _as_vector(values, name, exact_integers)
    if array.dtype.kind in "iuf":
        return Column(name, array.astype(float)), False
    if array.dtype.kind == "b":
        return Column(name, array.astype(float), (False, True), ordered=True), False
    if array.dtype.kind in "OUST":  # Objects, and NumPy's three kinds of string.
        return _decode_objects(array, name), False
    raise TypeError(
        f"{name!r} has dtype {array.dtype}. Convert it to real numbers, text or a categorical. Dates and "
        "durations become numbers as, for example, the days since a start."
    )


def decode_offsets(values: Any, name: str) -> Column | None:
    """Return dates, durations or long integers as distances from one in their middle. Else return None.

    The subtraction is exact, so times that are a nanosecond apart stay apart.
    """
    if getattr(getattr(values, "dtype", None), "name", None) == "category":
        return None
    array = _as_vector(values, name, exact_integers=True)  # Long integers come as objects.
    # This rules out plain numbers and text at little cost.
    if array.dtype.kind not in "mM" and not (
        array.dtype.kind == "O"
        and any(issubclass(kind, _DATE | _DURATION | _EXACT) for kind in set(map(type, array)))
    ):
        return None
    if np.asarray(values).dtype.kind in "iu" and not np.ma.isMA(values):  # This needs no pandas.
        labels, codes = np.unique(np.ravel(values), return_inverse=True)
    else:
        try:
            codes, labels = decode_labels(values, name)
        except TypeError:  # `decode` knows what to do with objects that cannot be hashed.
            return None
    is_present = np.array([not is_missing_text(label, among_numbers=True) for label in labels], bool)
    labels = labels[is_present]
    if not len(labels):
        return None if array.dtype.kind == "O" else Column(name, codes)

    holds: Any = "numbers"
    numbers: list[Any]
    if all(isinstance(label, _DATE) for label in labels):
        in_utc = pandas.to_datetime(labels, utc=True).tz_convert(None)
        holds, numbers = "dates", _nanoseconds(in_utc.to_numpy())
    elif all(isinstance(label, _DURATION) for label in labels):
        holds, numbers = "durations", _nanoseconds(pandas.to_timedelta(labels).to_numpy())
    elif all(isinstance(label, _EXACT) and math.isfinite(label) for label in labels):
        numbers = [label if isinstance(label, Decimal) else int(label) for label in labels]
    else:
        return None
    # With its last 12 bits cleared, the origin can be added back to a code such as -2⁶³ without rounding.
    origin = int(sorted(numbers)[len(numbers) // 2]) >> 12 << 12
    if holds == "numbers" and abs(origin) < EXACT_INTEGER_LIMIT // 2:
        return None
    offsets = np.full(len(is_present), np.nan)
    offsets[is_present] = [float(number - origin) for number in numbers]
    return Column(name, look_up(offsets, codes), origin=origin, holds=holds)


def _nanoseconds(times: np.ndarray) -> list[int]:
    """Return NumPy's times as Python's integers, in which the year 9999 does not overflow."""
    per_tick = int(np.timedelta64(1, np.datetime_data(times.dtype)[0]) / np.timedelta64(1, "ns"))  # type: ignore[call-overload]
    return [ticks * per_tick for ticks in times.astype("int64").tolist()]


def decode_labels(values: Any, name: str) -> tuple[np.ndarray, Any]:
    """Return the codes and the distinct labels of a column of any labels, such as dates or tuples."""
    if isinstance(values, list):  # NumPy would make a matrix of a list of tuples.
        values = np.fromiter(values, object, len(values))
    if getattr(getattr(values, "dtype", None), "name", None) == "category":
        column = decode(values, name)[0]
        return column.values, np.array(column.levels, object)
    codes, labels = factorise(_as_vector(values, name, exact_integers=True))
    is_masked = np.ma.getmask(values) if np.ma.isMA(values) else False
    return np.where(is_masked, np.nan, codes), labels


def factorise(values: np.ndarray) -> tuple[np.ndarray, Any]:
    """Return `pandas.factorize`, the codes and the distinct values, with NaN as the code of a missing one."""
    codes, distinct = pandas.factorize(values)
    return np.where(codes < 0, np.nan, codes), distinct


def to_builtin(level: Any) -> Level:
    """Return a level as one of Python's own types, so that it prints and pickles the same everywhere."""
    if isinstance(level, bool | np.bool_):
        return bool(level)
    if isinstance(level, Real | Decimal):
        return int(level) if float(level).is_integer() else float(level)  # type: ignore[arg-type]
    return level.decode(errors="backslashreplace") if isinstance(level, bytes) else str(level)


def _as_vector(values: Any, name: str, exact_integers: bool) -> np.ndarray:
    """Return one column as a NumPy vector, which may share the user's memory."""
    if hasattr(getattr(values, "type", None), "index_type"):  # NumPy misreads nulls in an Arrow dictionary.
        values = values.cast(values.type.value_type)
    array = np.asarray(values)
    if array.dtype.kind in "US" and not isinstance(values, np.ndarray):
        array = np.asarray(values, object)  # NumPy turns the numbers and NaN in a list of text into text.
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise ValueError(f"{name!r} must be one column of values, but has shape {array.shape}.")
    if exact_integers and array.dtype.kind in "iuf" and (abs(array) >= EXACT_INTEGER_LIMIT).any():
        # Integers beside a missing value reach NumPy as rounded floats. So fetch them as Python integers, by
        # the method of Arrow, of pandas and polars, or of NumPy.
        method = next((m for m in ("to_pylist", "to_list", "tolist") if hasattr(values, m)), None)
        return np.array(getattr(values, method)() if method else values, object).ravel()
    return array


def _decode_objects(values: np.ndarray, name: str) -> Column:
    """Return a vector of text or other objects as codes, with its levels in order of appearance."""
    try:
        codes, distinct = factorise(values.astype(object, copy=False))
    except TypeError:
        # The missing values that read_stata can keep, such as ".a", are objects that cannot be hashed.
        cleaned = [None if type(value).__name__ == "StataMissingValue" else value for value in values]
        if unhashable := [value for value in cleaned if not isinstance(value, Hashable)]:
            raise TypeError(
                f"{name!r} must hold one number or word in each row, not {unhashable[0]!r}."
            ) from None
        codes, distinct = factorise(np.array(cleaned, object))
    return Column(name, codes, tuple(map(to_builtin, distinct)))


# The text of a level. Each pattern must match the whole text, and all but the first see it in lower case.

# What Stata, SAS, spreadsheets, databases and str() write for a missing value: "", ".", ".a", "<NA>", "\N",
# "#DIV/0!". R's "NA" may also be North America, so `reading` decides on it from the other levels.
_MISSING = re.compile(r"|\.[a-z]?|nan|NaN|NaT|<NA>|NULL|null|\\N|#(N/A|NULL!|VALUE!|DIV/0!|NUM!|REF!|NAME\?)")
# "n/a", "N.A.", "None", "--" or "?" could be an answer in a column of words, but not in one of numbers. Nor
# could a spreadsheet's other errors, in any language: "#SPILL!", "#WERT!".
_MISSING_AMONG_NUMBERS = re.compile(r"n[./]?a\.?|nan|none|null|missing|[-–—.?*]+|#\S+[!?]")
# "2024-01-31", "31/01/2024", "31.1.24", "31jan2024" or "12:30", and whatever follows.
_DATE_OR_TIME = re.compile(r"(\d{4}-\d\d|\d+([-/.])\d\d?\2\d+|\d+[- ]?[a-z]{3}[- ]?\d+|\d+:\d\d)([\st:-].*)?")
# "1,5", "1,200.50", "1 200", "$12", "12 €", "15%" or "(300)".
_FORMATTED_NUMBER = re.compile(r"[-+(\s$€£¥₹]*\d[\d.,'\s]*[)\s%$€£¥₹]*")
# "12", "-1.5", ".5", "1e-3" or "inf", but not "1,200", "1_200" or "nan".
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?|[-+]?inf")
# A survey's labels for no answer: "DK/NA", "Refused", "Don't know (vol.)", "Prefer not to say".
_NON_ANSWER = re.compile(
    r"n[./]?a\.?|dk|dk/\w+|[?]+|-+|missing|refus(ed|al)( to answer)?|(do not|don.?t) know\b.*"
    r"|no (answer|response)|not (applicable|asked|ascertained)|inapplicable|prefer not to (say|answer)"
)


def without_padding(text: str) -> str:
    """Return text in Unicode's composed form, with single spaces between its words and none around them.

    Non-breaking spaces count as spaces. Byte-order marks and zero-width spaces are dropped.
    """
    return " ".join(unicodedata.normalize("NFC", text).replace("\ufeff", "").replace("\u200b", "").split())


def casefolded(level: Any) -> str:
    """Return the text of a level in lower case and without padding."""
    return without_padding(str(level)).casefold()


def as_number(level: Level) -> int | float | None:
    """Return the number that a level is or spells, or None. Integers keep all their digits."""
    if not isinstance(level, str):
        return level
    text = casefolded(level).replace("−", "-")  # The typographic minus sign.
    if not _NUMBER.fullmatch(text):
        return None
    return int(text) if text.lstrip("+-").isdigit() else float(text)


def spelling_key(level: Level) -> Level:
    """Return a key that all spellings of a level have in common: "yes" for " Yes", and 1 for "1.0"."""
    if (number := as_number(level)) is not None:
        return number
    word = casefolded(level)
    return {"true": True, "false": False}.get(word, word)


def is_missing_text(level: Level, among_numbers: bool = False) -> bool:
    """Tell whether a level is text that stands for a missing value. More text does so `among_numbers`."""
    if not isinstance(level, str):
        return False
    return bool(
        _MISSING.fullmatch(without_padding(level))
        or (among_numbers and _MISSING_AMONG_NUMBERS.fullmatch(casefolded(level)))
    )


def is_date_text(level: Level) -> bool:
    """Tell whether a level is text that spells a date or a time."""
    return isinstance(level, str) and bool(_DATE_OR_TIME.fullmatch(casefolded(level)))


def is_formatted_number(level: Level) -> bool:
    """Tell whether a level is text that spells a number, perhaps with separators, a currency or a percent."""
    return isinstance(level, str) and bool(_FORMATTED_NUMBER.fullmatch(casefolded(level)))


def advice_for_text(text: Level, name: str) -> str:
    """Return the remedy for `text` that stands in the column `name`, where a number should."""
    if casefolded(text) == casefolded(name):
        return "That is its own name, so drop the rows that repeat the header."
    if is_date_text(text):
        return "Convert dates and times that are text, as with pandas.to_datetime or to_timedelta."
    if is_formatted_number(text):
        return (
            "Remove any currency or percent signs, and tell the reader what the separators mean, as with "
            "decimal=',' or thousands=',' in pandas.read_csv."
        )
    return "Replace such text with numbers, or with NaN if it is missing."


def is_non_answer(level: Level) -> bool:
    """Tell whether a level is a label such as "Refused", which has no place on an ordinal scale."""
    return isinstance(level, str) and bool(_NON_ANSWER.fullmatch(casefolded(level)))
