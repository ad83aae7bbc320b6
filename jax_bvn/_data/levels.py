"""Puts the levels of a binary or ordinal variable in order, from lowest to highest.

The order decides the sign of every estimate. The first of these rules that applies sets it:

1. The user declared the levels.
2. The column is an ordered categorical.
3. The levels are numbers or booleans, which ascend.
4. One of two words is affirmative, such as "yes", and comes last.
5. Two words are a categorical whose categories are not in alphabetical order, and keep that order.
6. Two other words go in alphabetical order. More than two are an error.

An order that may not be what the user meant is still used, but with a warning. See docs/data.md.
"""

import re
from itertools import chain, islice
from typing import Any

import numpy as np

from jax_bvn._data.columns import (
    MAX_LEVELS,
    Column,
    Level,
    advice_for_text,
    as_number,
    casefolded,
    is_date_text,
    is_formatted_number,
    is_missing_text,
    is_non_answer,
)
from jax_bvn._data.reading import missing_codes, warn_of_suspect_values
from jax_bvn._messages import DataWarning, reprs, warn

_AFFIRMATIVE = {"yes", "y", "true", "t", "success"}
# The next three only cause a warning about an order. They never set one.
_AFFIRMATIVE_IN_OTHER_LANGUAGES = {"ja", "oui", "si", "sí", "sì", "sim", "tak", "da"}
_NEGATIVE = {"no", "nein", "non", "nee", "nej", "não", "false"}
_KNOWN_SCALES = (
    ["very low", "low", "medium", "middle", "moderate", "high", "very high"],
    ["very poor", "very bad", "poor", "bad", "fair", "good", "very good", "excellent"],
    ["strongly disagree", "disagree", "neutral", "agree", "strongly agree"],
    ["never", "rarely", "sometimes", "often", "always"],
    ["none", "mild", "moderate", "severe"],
    ["small", "medium", "large"],
)
# Captures the first word of a label, after any numbering: "yes" in "1. yes, voted".
_FIRST_WORD = re.compile(r"^[\W\d]*(\w*).*")

# By the name of each variable whose order is a guess: that order, and the reason to give in the warning.
OrderAmbiguities = dict[str, tuple[Any, str]]
# The commonest such reason.
ALPHABETICAL = "alphabetical"


# A scale such as school grades may mix so many numbers with words. A column with more holds amounts.
_MAX_NUMBERS_IN_A_SCALE = 21


def rank_levels(column: Column, doubts: OrderAmbiguities | None = None) -> Column:
    """Return a binary or ordinal variable as codes 0, 1, ... for the levels that occur, lowest first.

    An order that is a guess is added to `doubts`, so that the caller can give one warning for all its
    variables with `warn_of_guessed_orders`. Without `doubts`, it is warned of at once.
    """
    column = column.observed_levels()
    name, levels = column.name, column.levels or ()
    if len(levels) < 2:
        state = f"is constant (always {levels[0]!r})" if levels else "has no values"
        raise ValueError(f"{name!r} {state} in the rows used. It must take at least two values.")
    if len(levels) > (MAX_LEVELS if column.ordered else 2):
        _refuse_numbers_as_text(name, levels)
    if len(levels) > MAX_LEVELS:
        raise ValueError(
            f"{name!r} has {len(levels)} levels ({reprs(levels, 3)}), so it looks continuous, or like an "
            f"identifier. Group it into at most {MAX_LEVELS}, or drop it."
        )
    if np.inf in levels or -np.inf in levels:
        raise ValueError(f"{name!r} holds infinite values. Correct them, or set them to NaN.")
    if column.declared:
        return column

    numbers: list[Any] = [as_number(level) for level in levels]
    if None in numbers:
        order, reason = _order_words(column)
        if reason and doubts is None:
            warn_of_guessed_orders({name: (order, reason)})
        elif reason and doubts is not None:
            doubts[name] = order, reason
        # Stata and SPSS label the codes in a column of amounts, and leave the amounts as they are.
        are_amounts = len(numbers) - numbers.count(None) > _MAX_NUMBERS_IN_A_SCALE
        maybe_missing = [
            level
            for level in levels
            if is_non_answer(level) or (are_amounts and not re.search(r"\d", str(level)))
        ]
    else:
        order = levels if column.ordered else tuple(levels[i] for i in np.argsort(numbers))
        maybe_missing = missing_codes(column.numbers()) if len(levels) > 2 else []
    if maybe_missing:
        warn_of_suspect_values(name, maybe_missing, "list every level in the option levels")
    return column if order == levels else column.with_levels(order)


def warn_of_guessed_orders(doubts: OrderAmbiguities) -> None:
    """Give one warning for all the orders that are guesses, with the option `levels` that confirms them."""
    if not doubts:
        return
    names_by_reason: dict[str, list[str]] = {}
    for name, (_, reason) in doubts.items():
        names_by_reason.setdefault(reason, []).append(name)
    causes = "; ".join(f"{reprs(names)}: {reason}" for reason, names in names_by_reason.items())
    option = {name: list(order) for name, (order, _) in doubts.items()}
    warn(
        f"Signs depend on an order of levels that is a guess ({causes}). To confirm it, pass "
        f"levels={option}, or reorder those, lowest first.",
        DataWarning,
    )


def _refuse_numbers_as_text(name: str, levels: tuple[Level, ...]) -> None:
    """If most levels spell numbers or dates, raise an error that names the text that is no number."""
    texts = [level for level in levels if as_number(level) is None]
    if not texts:
        if len(levels) > MAX_LEVELS and isinstance(levels[0], str):
            raise ValueError(
                f"{name!r} holds {len(levels)} different numbers as text, such as {reprs(levels, 3)}. If "
                "they are amounts, convert them, as with pandas.to_numeric. If they are labels, drop it."
            )
        return
    words = [text for text in texts if not (is_formatted_number(text) or is_date_text(text))]
    if 2 * len(words) < len(levels):
        # "n/a" would be missing among numbers, so it is not the cause.
        culprits = [word for word in words if not is_missing_text(word, among_numbers=True)]
        formatted = (text for text in texts if is_formatted_number(text) or is_date_text(text))
        shown = [*islice(chain(culprits, formatted), 3)] or words[:3]
        raise ValueError(
            f"{name!r} looks like numbers or dates, but holds text such as {reprs(shown)}, which is no "
            f"number. {advice_for_text(shown[0], name)} If these are categories, list them from lowest to "
            "highest in the option levels."
        )


def _order_words(column: Column) -> tuple[tuple[Level, ...], str | None]:
    """Return the order of levels that are not all numbers, and a reason to doubt it, or None."""
    name, levels = column.name, column.levels or ()
    words = list(map(casefolded, levels))
    # With or without regard to case. Such an order is likely a library's default, and not the user's choice.
    is_alphabetical = words == sorted(words) or list(map(str, levels)) == sorted(map(str, levels))
    if not column.ordered:
        if len(levels) > 2:
            raise ValueError(
                f"{name!r} has {len(levels)} unordered levels ({reprs(levels)}). List them from lowest to "
                "highest in the option levels, or with pandas.Categorical(values, [...], ordered=True)."
            )
        if not _AFFIRMATIVE.isdisjoint(words):
            return tuple(sorted(levels, key=lambda level: casefolded(level) in _AFFIRMATIVE)), None
        if is_alphabetical:
            return tuple(sorted(levels, key=casefolded)), ALPHABETICAL

    # The categories have an order of their own, which is kept even if it looks wrong.
    if len(words) == 2 and _is_yes_before_no(*words):
        return levels, f"the order of its categories makes {levels[1]!r} the success"
    if is_alphabetical and any(_contradicts_scale(words, scale) for scale in _KNOWN_SCALES):
        return levels, ALPHABETICAL
    return levels, None


def _is_yes_before_no(*labels: str) -> bool:
    """Tell whether two labels run from yes to no by their first words, as "1. yes, voted" and "2. no" do."""
    first, second = (_FIRST_WORD.sub(r"\1", label) for label in labels)
    is_yes = [word in _AFFIRMATIVE | _AFFIRMATIVE_IN_OTHER_LANGUAGES for word in (first, second)]
    return is_yes == [True, False] or (second in _NEGATIVE and first not in _NEGATIVE)


def _contradicts_scale(words: list[str], scale: list[str]) -> bool:
    """Tell whether words go both up and down a scale, as "high", "low", "medium" do."""
    steps = np.diff([scale.index(word) for word in words if word in scale])
    return bool((steps > 0).any() and (steps < 0).any())
