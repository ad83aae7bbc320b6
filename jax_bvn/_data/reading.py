"""What a column means: its missing values, its numbers, and which spellings are one level.

Numbers that surveys use for a missing answer, such as -99, where they stand apart from the real values.
"""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jax_bvn._data.columns import (
    LARGEST_EXACT,
    Column,
    Level,
    decode,
    folded,
    is_missing,
    meaning,
    number_in,
    plain,
    trimmed,
)
from jax_bvn._messages import DataWarning, listing, warn

# Text of numbers with no more levels than this is taken for codes.
FEW_CODES = 10
# R writes NA for a missing value, but beside EU or ZA it is a place, and beside any code it may be one.
_PLACE = re.compile(r"(?!NA|NO)[A-Z]{2}|AFR|EUR|APAC|EMEA")
_CAPITALS = re.compile(r"(?!(NA|NO|YES|TRUE|FALSE)$)[A-Z]{2,}")


def read_column(values: Any, name: str, levels: Any = None) -> Column:
    """Copy a list, an array, or a pandas, polars or Arrow series, by the rules of docs/data.md.

    With `levels`, the caller's list from lowest to highest, the column is ordinal and has just those.
    With "continuous", it is numbers as they stand.
    """
    if levels is None:
        return _interpreted(*decode(values, name))
    if isinstance(levels, str) and levels == "continuous":
        return replace(read_numbers(values, name), declared=True)
    declared = _checked_levels(levels, name)
    column, unknown = read_as_levels(values, name, declared)
    if unknown:
        raise ValueError(
            f"{name!r} has the value(s) {listing(unknown)}, but levels lists only {listing(declared)}. "
            "Add them to it, or replace them with NaN if they are missing."
        )
    return replace(column, ordered=True, declared=True)


def read_variable(values: Any, name: str, is_factor: bool) -> Column:
    """Return `read_column` for a variable of a formula. A factor's numbers keep all their digits."""
    raw, has_categories = decode(values, name, all_digits=is_factor)
    column = _interpreted(raw, has_categories)
    if "NA" in (raw.levels or ()) and any(_CAPITALS.fullmatch(str(level)) for level in column.levels or ()):
        reading = "a level" if "NA" in (column.levels or ()) else "missing"
        warn(
            f"{name!r} holds 'NA', which may be a level or a missing value, and was read as {reading}. To "
            "settle that, list its levels in the option levels, with or without 'NA'.",
            DataWarning,
        )
    if not (is_factor and column.levels is None and (abs(column.values) >= LARGEST_EXACT).any()):
        return column
    column = raw.renamed([number_in(old) for old in raw.levels or ()])
    return column.with_levels(tuple(sorted(column.levels or ())))


def read_numbers(values: Any, name: str) -> Column:
    """Read a column that is known to hold numbers."""
    column = decode(values, name)[0]
    if column.levels is not None:
        column = column.renamed([None if is_missing(old, True) else old for old in column.levels])
    return Column(name, column.numbers())


def read_as_levels(values: Any, name: str, levels: tuple[Level, ...]) -> tuple[Column, list[Level]]:
    """Return a column as positions in known `levels`, and its values that match none."""
    column = decode(values, name, all_digits=True)[0].observed_levels()
    known = {meaning(level): level for level in levels} | {level: level for level in levels}
    found = [known.get(old, known.get(meaning(old))) for old in column.levels or ()]
    all_numbers = all(number_in(level) is not None for level in levels)
    unknown = [
        old
        for old, new in zip(column.levels or (), found, strict=True)
        if new is None and not is_missing(old, all_numbers) and folded(old) != "na"
    ]
    return column.renamed(found, levels), unknown


def _checked_levels(levels: Any, name: str) -> tuple[Level, ...]:
    if isinstance(levels, str | set | frozenset | Mapping) or not np.iterable(levels):
        raise TypeError(f"The levels of {name!r} must be a list, or 'continuous', but got {levels!r}.")
    declared = tuple(map(plain, levels))
    if len(set(declared)) < max(len(declared), 2):
        raise ValueError(f"The levels of {name!r} must be two or more, each listed once, but got {levels!r}.")
    return declared


def _interpreted(raw: Column, has_categories: bool) -> Column:
    if raw.levels is None or (raw.boolean and raw.ordered):
        return raw
    words = [old for old in raw.levels if number_in(old) is None and not is_missing(old)]
    has_numbers = any(number_in(old) is not None for old in raw.levels)
    is_numeric = all(is_missing(word, has_numbers) for word in words)
    na = None if any(_PLACE.fullmatch(trimmed(str(word))) for word in words) else "NA"
    column = raw.renamed([None if is_missing(old, is_numeric) or old == na else old for old in raw.levels])
    levels = column.levels or ()
    if levels and all(isinstance(level, bool) for level in levels) and not column.ordered:
        return replace(column.with_levels((False, True)), ordered=True)
    if has_categories:
        return _respelt(column)
    if is_numeric and not _are_codes(raw.levels):
        return Column(raw.name, column.numbers())
    if numbers := [level for level in levels if not isinstance(level, str)]:
        raise ValueError(
            f"{raw.name!r} mixes text such as {listing(words, 3)} with numbers such as {numbers[0]!r}. Make "
            "it one or the other, with NaN for missing values."
        )
    if not levels:
        return Column(raw.name, column.values)
    respelt = _respelt(column)
    # Where case varies within a level, it cannot decide the order either.
    key = str if len(respelt.levels or ()) == len(levels) else folded
    return respelt.with_levels(tuple(sorted(respelt.levels or (), key=key)))


def _are_codes(levels: tuple[Level, ...]) -> bool:
    """Tell whether numbers are text on purpose: whole or few, and with nothing to stop a reader."""
    pattern = r"(-?\d+(\.\d+)?)?" if len(levels) <= FEW_CODES else r"(\d+(\.0)?)?"
    return all(isinstance(level, str) and re.fullmatch(pattern, level) for level in levels)


def _respelt(column: Column) -> Column:
    """Merge the levels that differ only in padding or case, under the commonest spelling."""
    column = column.renamed([trimmed(old) if isinstance(old, str) else old for old in column.levels or ()])
    levels = column.levels or ()
    # Case is kept where the caller ordered the levels, or where nothing else tells them apart: AA, Aa, aa.
    if column.ordered or len(set(map(folded, levels))) in (1, len(levels)):
        return column
    counts = np.bincount(column.values[column.present].astype(int), minlength=len(levels))
    commonest = {folded(levels[position]): levels[position] for position in np.argsort(counts, kind="stable")}
    return column.renamed([commonest[folded(level)] for level in levels])


_LONG = [
    code
    for nines in (10**digits - 1 for digits in range(2, 10))
    for code in (nines, nines - 1, nines - 2, nines // 9 * 8, nines // 9 * 7)
]
_CODES = np.array([*_LONG, *(-code for code in _LONG), 99.9, 99.99, 999.9, -99.9, -99.99, -999.9, 7, 8, 9])
_CODES = np.append(_CODES, -np.arange(1, 10))
# A count whose last level is this well filled does not go on after a gap.
_WELL_FILLED = 10


def warn_of_missing(name: str, values: list, remedy: str) -> None:
    warn(
        f"{name!r} holds {listing(values)}, which may stand for a missing answer but was used as a real "
        f"value. If it is missing, replace it with NaN. If it is real, {remedy}.",
        DataWarning,
    )


def warn_of_codes(column: Column, mentioned: Any = (), remedy: str = "") -> None:
    """Warn of codes among a column's numbers, unless they are `mentioned` or it was declared continuous."""
    if not column.declared and (
        codes := [x for x in missing_codes(column.values) if abs(x) not in mentioned]
    ):
        warn_of_missing(column.name, codes, f"{remedy}pass levels={{{column.name!r}: 'continuous'}}")


def missing_codes(values: np.ndarray) -> list:
    """Return the customary codes at either end of `values` that lie well outside all the rest.

    Most clean columns are cleared in two passes.
    """
    ends = np.fmin.reduce(values, initial=np.inf), np.fmax.reduce(values, initial=-np.inf)
    if not any((end == _CODES).any() for end in ends):
        return []
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    below, above = (_codes_on_top(distinct[::step], counts[::step]) for step in (-1, 1))
    return [plain(code) for code in sorted({*below, *above})]


def _codes_on_top(distinct: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return the longest run of codes that ends `distinct` and is cut off from the values before it."""
    is_code = np.isin(distinct, _CODES)
    for start in range(max(len(distinct) - 5, 2), len(distinct)):
        if not is_code[start:].all():
            continue
        # Long codes at the other end are no part of the real values' range.
        real = distinct[:start][~is_code[:start] | (abs(distinct[:start]) < 10)]
        real = real if len(real) > 1 else distinct[:start]
        code, gap = distinct[start], abs(distinct[start] - distinct[start - 1])
        whole = (real % 1 == 0).all()
        if code < 0 and real.min() >= 0:
            is_bipolar = set(-distinct[start:]) == set(real)
            is_gap = gap >= 2 and gap > np.median(abs(np.diff(real))) if whole else len(real) > _WELL_FILLED
            apart = code < -10 or (is_gap and not is_bipolar)
        elif abs(code) < 10:
            is_scale = whole and real.min() in (0, 1) and np.ptp(real) == len(real) - 1
            apart = is_scale and gap >= 3 and counts[start - 1] >= _WELL_FILLED
        else:
            apart = gap > (1 if counts[start:].sum() > 2 else 3) * np.ptp(real)
        if apart:
            return distinct[start:]
    return distinct[:0]
