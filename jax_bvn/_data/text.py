"""What a piece of text in a column stands for: a number, a missing value, or a word."""

import re
import unicodedata
from typing import Any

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
