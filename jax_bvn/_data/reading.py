"""Interprets a decoded column: which values are missing, whether text is numbers, which spellings are equal.

The rules are in docs/data.md. The entry point depends on what is known of the column in advance:

    `read_column`     nothing, or what the user declared in the option `levels`
    `read_relative`   that only its differences matter, as in a correlation, so that it may hold times
    `read_variable`   that a formula reads it
    `read_numbers`    that it holds numbers, as weights do
    `read_as_levels`  its levels, as in new data for a fitted model

The second half of the file looks for the numbers that surveys and programs use for a missing value, such as
-99 and -2⁶³. Those only cause a warning, and are never removed.
"""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jax_bvn._data.columns import (
    EXACT_INTEGER_LIMIT,
    Column,
    Level,
    advice_for_text,
    as_number,
    casefolded,
    decode,
    decode_offsets,
    is_missing_text,
    spelling_key,
    to_builtin,
    without_padding,
)
from jax_bvn._messages import DataWarning, reprs, warn

# Numbers in text with up to this many distinct values, such as "0.5", "1.0" and "1.5", are taken for labels.
MAX_NUMERIC_LABELS = 10
# What such labels look like: "-1", "2.5", or blank. If there are more, they must be whole: "01", "1990.0".
_DECIMAL_LABEL = re.compile(r"(-?\d+(\.\d+)?)?")
_WHOLE_LABEL = re.compile(r"(\d+(\.0)?)?")

# R writes NA for a missing value, but beside "EU", "ZA" or "APAC" it is a place. "NO" is no evidence of that.
_PLACE_CODE = re.compile(r"(?!NA|NO)[A-Z]{2}|AFR|EUR|APAC|EMEA")
# Beside any abbreviation, such as "LATAM", NA may be one too. Answers in capitals, such as "YES", are none.
_ABBREVIATION = re.compile(r"(?!(NA|NO|YES|TRUE|FALSE)$)[A-Z]{2,}")


def read_column(values: Any, name: str, levels: Any = None) -> Column:
    """Copy and interpret a list, an array, or a pandas, polars or Arrow series.

    If `levels` is the user's list, from lowest to highest, the column is ordinal and has just those levels.
    If it is "continuous", the column is numbers, and none of them is suspected of being a missing-value code.
    """
    if levels is None:
        return _interpret(*decode(values, name))
    if isinstance(levels, str) and levels == "continuous":
        return replace(read_numbers(values, name), declared=True)
    declared = _check_declared_levels(levels, name)
    column, unknown = read_as_levels(values, name, declared)
    if unknown:
        raise ValueError(
            f"{name!r} has the value(s) {reprs(unknown)}, but levels lists only {reprs(declared)}. "
            "Add them to it, or replace them with NaN if they are missing."
        )
    return replace(column, ordered=True, declared=True)


def read_relative(values: Any, name: str, levels: Any = None) -> Column:
    """Read a column as `read_column` does, but times and long integers as distances from `Column.origin`."""
    is_continuous = isinstance(levels, str) and levels == "continuous"
    if (levels is None or is_continuous) and (column := decode_offsets(values, name)) is not None:
        return replace(column, declared=is_continuous)
    return read_column(values, name, levels)


def read_variable(values: Any, name: str, is_factor: bool) -> Column:
    """Read a variable of a formula as `read_column` does, but warn of an ambiguous "NA".

    If it `is_factor`, its numbers are labels, and keep all their digits.
    """
    decoded, is_categorical = decode(values, name, exact_integers=is_factor)
    column = _interpret(decoded, is_categorical)
    levels = column.levels or ()
    if "NA" in (decoded.levels or ()) and any(_ABBREVIATION.fullmatch(str(level)) for level in levels):
        reading = "a level" if "NA" in levels else "missing"
        warn(
            f"{name!r} holds 'NA', which may be a level or a missing value, and was read as {reading}. To "
            "settle that, list its levels in the option levels, with or without 'NA'.",
            DataWarning,
        )
    if not (is_factor and column.levels is None and (abs(column.values) >= EXACT_INTEGER_LIMIT).any()):
        return column
    # As floats, long identifiers may have merged. Go back to the decoded levels, which are exact.
    column = decoded.renamed([as_number(level) for level in decoded.levels or ()])
    return column.with_levels(tuple(sorted(column.levels or ())))


def read_numbers(values: Any, name: str) -> Column:
    """Read a column that must hold numbers. Text must spell a number or a missing value."""
    column = decode(values, name)[0]
    if column.levels is not None:
        names = [None if is_missing_text(level, among_numbers=True) else level for level in column.levels]
        column = column.renamed(names)
    return Column(name, column.numbers())


def read_as_levels(values: Any, name: str, levels: tuple[Level, ...]) -> tuple[Column, list[Level]]:
    """Return a column coded by known `levels`, and a list of its values that are neither those nor missing.

    Such unknown values are NaN in the column. A value matches a level exactly, or failing that in any other
    spelling: " yes" matches "Yes", and "1.0" matches 1.
    """
    column = decode(values, name, exact_integers=True)[0].observed_levels()
    observed = column.levels or ()
    level_of = {spelling_key(level): level for level in levels} | {level: level for level in levels}
    matches = [level_of.get(value, level_of.get(spelling_key(value))) for value in observed]
    among_numbers = all(as_number(level) is not None for level in levels)
    unknown = [
        value
        for value, match in zip(observed, matches, strict=True)
        if match is None and not is_missing_text(value, among_numbers) and casefolded(value) != "na"
    ]
    return column.renamed(matches, levels), unknown


def _check_declared_levels(levels: Any, name: str) -> tuple[Level, ...]:
    """Return the user's levels as a tuple, or refuse them if they have no order or are not distinct."""
    if isinstance(levels, str | set | frozenset | Mapping) or not np.iterable(levels):
        raise TypeError(f"The levels of {name!r} must be a list, or 'continuous', but got {levels!r}.")
    declared = tuple(map(to_builtin, levels))
    if len(set(declared)) < max(len(declared), 2):
        raise ValueError(f"The levels of {name!r} must be two or more, each listed once, but got {levels!r}.")
    return declared


def _interpret(decoded: Column, is_categorical: bool) -> Column:
    """Turn the result of `decode` into booleans, numbers or categories, with NaN for missing-value text."""
    if decoded.levels is None or (decoded.boolean and decoded.ordered):
        return decoded  # The dtype was numeric or boolean, so there is no text to interpret.

    # Remove the levels that stand for a missing value. Which those are depends on the others.
    words = [level for level in decoded.levels if as_number(level) is None and not is_missing_text(level)]
    has_numbers = any(as_number(level) is not None for level in decoded.levels)
    is_numeric = all(is_missing_text(word, among_numbers=has_numbers) for word in words)
    na_is_place = any(_PLACE_CODE.fullmatch(without_padding(str(word))) for word in words)

    def is_missing(level: Level) -> bool:
        return is_missing_text(level, among_numbers=is_numeric) or (level == "NA" and not na_is_place)

    column = decoded.renamed([None if is_missing(level) else level for level in decoded.levels])
    levels = column.levels or ()

    # Booleans beside a missing value arrive as objects.
    if levels and all(isinstance(level, bool) for level in levels) and not column.ordered:
        return replace(column.with_levels((False, True)), ordered=True)
    if is_categorical:
        return _merge_spellings(column)
    if is_numeric and not _are_numeric_labels(decoded.levels):
        return Column(decoded.name, column.numbers())
    if numbers := [level for level in levels if not isinstance(level, str)]:
        culprits = [word for word in words if not is_missing_text(word, among_numbers=True)] or words
        raise ValueError(
            f"{decoded.name!r} mixes text such as {reprs(culprits, 3)} with numbers such as {numbers[0]!r}. "
            f"{advice_for_text(culprits[0], decoded.name)}"
        )
    if not levels:  # Every value is missing.
        return Column(decoded.name, column.values)

    # What is left is text, whose levels are sorted. If spellings were merged, case is not reliable enough to
    # decide the order.
    merged = _merge_spellings(column)
    sort_key = str if len(merged.levels or ()) == len(levels) else casefolded
    return merged.with_levels(tuple(sorted(merged.levels or (), key=sort_key)))


def _are_numeric_labels(levels: tuple[Level, ...]) -> bool:
    """Tell whether numbers were stored as text on purpose, as "01", "02" and "10" are.

    A file reader leaves "23", ".", "41.5" as text only because of the ".", so those are numbers. Without such
    a cause, text is kept as labels if its numbers are few or whole.
    """
    pattern = _DECIMAL_LABEL if len(levels) <= MAX_NUMERIC_LABELS else _WHOLE_LABEL
    return all(isinstance(level, str) and pattern.fullmatch(level) for level in levels)


def _merge_spellings(column: Column) -> Column:
    """Merge the levels that differ only in padding or case, under the commonest spelling."""
    column = column.renamed(
        [without_padding(level) if isinstance(level, str) else level for level in column.levels or ()]
    )
    levels = column.levels or ()
    # Case is kept where the user ordered the levels, or where nothing else tells them apart: AA, Aa, aa.
    if column.ordered or len(set(map(casefolded, levels))) in (1, len(levels)):
        return column
    counts = np.bincount(column.values[column.present].astype(int), minlength=len(levels))
    # In order of rising count, so the commonest spelling overwrites the others.
    commonest = {casefolded(levels[code]): levels[code] for code in np.argsort(counts, kind="stable")}
    return column.renamed([commonest[casefolded(level)] for level in levels])


# Missing-value codes. A number is suspect if it is
#
# 1. a limit of the 32-bit or 64-bit integers;
# 2. a customary code that lies at an end of the column's range, and stands well apart from the other values;
# 3. any value that lies vastly further out than the others, as 1e30 does.

# NumPy's missing date is -2⁶³, R's missing integer -2³¹, netCDF's 1 - 2³¹, and Stata's 2³¹ - 27.
_INTEGER_LIMITS = np.array(
    [-(2**63), 2**63 - 1, 2**64 - 1, -(2**31), 1 - 2**31, 2**31 - 27, 2**31 - 1, 2**32 - 1], float
)

# 99, 98, 97, 88, 77, then 999, 998, 997, 888, 777, and so on up to nine digits.
_LONG_CODES = [
    code
    for nines in (10**digits - 1 for digits in range(2, 10))
    for code in (nines, nines - 1, nines - 2, nines // 9 * 8, nines // 9 * 7)
]
# A missing date that became -2⁶³, and was then divided into seconds or days, with or without the remainder.
_MISSING_DATES = [
    code
    for ticks in (1, 1e3, 1e6, 1e9)
    for span in (1, 86_400)
    for code in (-(2**63) / ticks / span, -(2**63) / (ticks * span), -(2**63) // (ticks * span))
]
# What COM makes of Excel's #NULL!, #DIV/0!, #VALUE!, #REF!, #NAME?, #NUM! and #N/A.
_EXCEL_ERRORS = [-2_146_826_288 + number for number in (0, 7, 15, 23, 29, 36, 42)]
_CUSTOMARY_CODES = np.array(
    [
        *_LONG_CODES,
        *(-code for code in _LONG_CODES),
        *(float(f"{sign}{'9' * digits}.{end}") for sign in "+-" for digits in range(2, 8) for end in (9, 99)),
        *_MISSING_DATES,
        *_EXCEL_ERRORS,
        *(-(2**15), 1 - 2**15, 2**15 - 27, 2**15 - 1, 2**16 - 1),  # The same limits in 16 bits.
        *(7, 8, 9),
        *range(-9, 0),
    ]
)
# A survey may have a code for each reason, as in 77, 88 and 99. At most this many are sought at each end.
_MAX_CODES_AT_AN_END = 5
# A count thins out before its last outliers. So if 5 occurs this often, a 9 with no 6, 7 or 8 is a code.
_MIN_ROWS_AT_TOP_OF_SCALE = 10
# Below more distinct amounts than this, such as wages, which are neither whole nor negative, -9 is a code.
_FEW_AMOUNTS = 10
# "Vastly" is so many times as far from the middle. Less will do for a value that repeats, as codes do and
# outliers do not, and for a date, since dates have no long tails.
_FAR_RATIO = 100_000
_FAR_RATIO_IF_REPEATED = 20
_MAX_FAR_VALUES = 10


def warn_of_suspect_values(name: str, values: list, remedy: str) -> None:
    """Warn that `values` may stand for missing answers. `remedy` says how to declare them real."""
    warn(
        f"{name!r} holds {reprs(values)}, which may stand for a missing answer but was used as a real "
        f"value. If it is missing, replace it with NaN. If it is real, {remedy}.",
        DataWarning,
    )


def warn_of_missing_codes(column: Column, mentioned: Any = (), remedy: str = "") -> None:
    """Warn of missing-value codes in a column of numbers, unless it was declared continuous.

    `mentioned` are the constants of a formula, which have no sign. One that says `age == -99` mentions 99,
    and is taken to deal with that code. `remedy` is put before the usual advice.
    """
    if column.declared:
        return
    if column.holds == "numbers":
        codes = [code for code in missing_codes(column.values + column.origin) if abs(code) not in mentioned]
    else:
        distinct, counts = np.unique(column.values[column.present], return_counts=True)
        far = _far_values(distinct, (counts > 1) | (column.holds == "dates"))
        unit = "datetime64[s]" if column.holds == "dates" else "timedelta64[s]"
        codes = list(map(str, ((far + column.origin) / 1e9).round().astype(unit)))
    if codes:
        warn_of_suspect_values(column.name, codes, f"{remedy}pass levels={{{column.name!r}: 'continuous'}}")


def missing_codes(values: np.ndarray) -> list:
    """Return the values that may be codes for a missing value, by the three rules above."""
    if _is_plainly_free_of_codes(values):
        return []
    distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    far = _far_values(distinct, counts > 1)
    # A zero far below the rest is an amount of nothing.
    codes = {*far[far != 0], *_integer_limits(distinct)}
    if codes:
        is_left = ~np.isin(distinct, list(codes))
        distinct, counts = distinct[is_left], counts[is_left]
    if np.isin([*distinct[:1], *distinct[-1:]], _CUSTOMARY_CODES).any():
        codes |= {*_trailing_codes(distinct[::-1], counts[::-1]), *_trailing_codes(distinct, counts)}
    return [to_builtin(code) if abs(code) <= 2**64 else float(code) for code in sorted(codes)]


def _is_plainly_free_of_codes(values: np.ndarray) -> bool:
    """Clear most long columns by their extremes and a sample, without the cost of sorting them."""
    sample = values[:: 1 + len(values) // 1024]
    # Far values are few, so these are real, and one of them lies half their range or more from the middle.
    real = np.unique(sample[np.isfinite(sample)])[_MAX_FAR_VALUES:-_MAX_FAR_VALUES]
    if not len(real):
        return False
    lowest, highest = np.nanmin(values), np.nanmax(values)
    is_compact = (highest / 2 - lowest / 2) / _FAR_RATIO_IF_REPEATED < (real[-1] / 2 - real[0] / 2) / 2
    return is_compact and not np.isin([lowest, highest], [*_CUSTOMARY_CODES, *_INTEGER_LIMITS]).any()


def _integer_limits(distinct: np.ndarray) -> list[float]:
    """Return the limits of integer types among `distinct`, unless other values come close to them."""
    limits = _INTEGER_LIMITS[np.isin(_INTEGER_LIMITS, distinct[abs(distinct) >= abs(_INTEGER_LIMITS).min()])]
    others = np.setdiff1d(distinct, limits, assume_unique=True) if len(limits) else ()
    return [limit for limit in limits if len(others) and not np.isclose(others, limit, rtol=1e-3).any()]


@np.errstate(over="ignore")
def _far_values(distinct: np.ndarray, repeats: np.ndarray) -> np.ndarray:
    """Return the few of the sorted `distinct` values that lie beyond a vast gap, on either side.

    The gap is the ratio of one distance from the median to the next smaller. A heavy tail has wide gaps of
    its own, so the gap must also exceed the ratio of that smaller distance to a typical one.
    """
    if (size := len(distinct)) < 3:
        return distinct[:0]
    distances = abs(distinct - distinct[(size - 1) // 2])
    order = np.argsort(distances, kind="stable")  # It merges two sorted runs, in linear time.
    distances = distances[order]
    for first in range(max(size - _MAX_FAR_VALUES, size // 2, 2), size):
        is_repeated = first > _FEW_AMOUNTS and repeats[order[first:]].any()
        tail_ratio = distances[first - 1] / distances[first // 2]
        least_gap = max(_FAR_RATIO_IF_REPEATED if is_repeated else _FAR_RATIO, tail_ratio)
        if distances[first] > least_gap * distances[first - 1]:
            return np.sort(distinct[order[first:]])
    return distinct[:0]


def _trailing_codes(distinct: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return the longest run of codes that ends `distinct` and stands apart from the values before it.

    `distinct` are a column's values, sorted in either direction, and `counts` how often each occurs. At least
    two values are left as real.
    """
    is_code = np.isin(distinct, _CUSTOMARY_CODES)
    for start in range(max(len(distinct) - _MAX_CODES_AT_AN_END, 2), len(distinct)):
        if not is_code[start:].all():
            continue
        # Long codes at the other end, as the -99 in (-99, 1, ..., 5, 99), are no part of the real range.
        real = distinct[:start][~is_code[:start] | (abs(distinct[:start]) < 10)]
        real = real if len(real) > 1 else distinct[:start]
        code, distance = distinct[start], abs(distinct[start] - distinct[start - 1])
        is_whole = (real % 1 == 0).all()

        if code < 0 and real.min() >= 0:
            # Below values that are never negative, -99 is always a code. A single digit must skip a value,
            # and break the spacing: -1 is a code below 1, 2, 3, 4, but not below 1, 3, 5 or below 0, 1, 2.
            if is_whole:
                breaks_pattern = distance >= 2 and distance > np.median(abs(np.diff(real)))
            else:
                breaks_pattern = len(real) > _FEW_AMOUNTS
            is_bipolar_scale = set(-distinct[start:]) == set(real)  # Such as -2, -1, 1, 2.
            stands_apart = code < -10 or (breaks_pattern and not is_bipolar_scale)
        elif abs(code) < 10:
            # A single digit is a code only beyond a rating scale, with two values unused: 8 after 1 to 5.
            is_rating_scale = is_whole and real.min() in (0, 1) and np.ptp(real) == len(real) - 1
            stands_apart = (
                is_rating_scale and distance >= 3 and counts[start - 1] >= _MIN_ROWS_AT_TOP_OF_SCALE
            )
        else:
            # A long code must be further from the real values than their range is wide: 999 beside ages of 18
            # to 90, but not 99. One or two rows could be outliers, so they must be three times as far.
            stands_apart = distance > (1 if counts[start:].sum() > 2 else 3) * np.ptp(real)
        if stands_apart:
            return distinct[start:]
    return distinct[:0]
