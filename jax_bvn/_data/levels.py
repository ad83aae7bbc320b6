"""The order of the levels of a binary or ordinal variable."""

import re
from typing import Any

import numpy as np

from jax_bvn._data.columns import MOST_LEVELS, Column, Level, folded, is_non_answer, number_in
from jax_bvn._data.reading import missing_codes, warn_of_missing
from jax_bvn._messages import DataWarning, listing, warn

_AFFIRMATIVE = {"yes", "y", "true", "t", "success"}
# These only raise doubts about an order. They never set one.
_YES_ABROAD = {"ja", "oui", "si", "sí", "sì", "sim", "tak", "da"}
_NEGATIVE = {"no", "nein", "non", "nee", "nej", "não", "false"}
_SCALES = (
    ["very low", "low", "medium", "middle", "moderate", "high", "very high"],
    ["very poor", "very bad", "poor", "bad", "fair", "good", "very good", "excellent"],
    ["strongly disagree", "disagree", "neutral", "agree", "strongly agree"],
    ["never", "rarely", "sometimes", "often", "always"],
    ["none", "mild", "moderate", "severe"],
    ["small", "medium", "large"],
)

# For each variable whose order is in doubt, that order and the reason.
OrderAmbiguities = dict[str, tuple[Any, str]]
ALPHABETICAL = "alphabetical"


def rank_levels(column: Column, doubts: OrderAmbiguities | None = None) -> Column:
    """Return a binary or ordinal variable as 0, 1, ... in the order of the levels that occur.

    The rules are in docs/data.md. An order that is a guess goes into `doubts`, for one warning about all the
    variables of a call, or else warns at once.
    """
    column = column.observed_levels()
    name, levels = column.name, column.levels or ()
    if len(levels) < 2:
        state = f"is constant (always {levels[0]!r})" if levels else "has no values"
        raise ValueError(f"{name!r} {state} in the rows used. It must take at least two values.")
    if len(levels) > MOST_LEVELS:
        raise ValueError(
            f"{name!r} has {len(levels)} levels, so it looks continuous. Group it into at most {MOST_LEVELS}."
        )
    if np.inf in levels or -np.inf in levels:
        raise ValueError(f"{name!r} holds infinite values. Correct them, or set them to NaN.")
    if column.declared:
        return column
    numbers: list[Any] = [number_in(level) for level in levels]
    if None in numbers:
        (order, doubt), suspects = _order_of_words(column), list(filter(is_non_answer, levels))
        if doubt:
            (warn_of_orders if doubts is None else doubts.update)({name: (order, doubt)})
    else:
        order = levels if column.ordered else tuple(levels[i] for i in np.argsort(numbers))
        suspects = missing_codes(column.numbers()) if len(levels) > 2 else []
    if suspects:
        warn_of_missing(name, suspects, "list every level in the option levels")
    return column if order == levels else column.with_levels(order)


def warn_of_orders(doubts: OrderAmbiguities) -> None:
    """Give one warning for all `doubts`, with the option that settles them."""
    names = {why: [name for name in doubts if doubts[name][1] == why] for _, why in doubts.values()}
    causes = "; ".join(f"{listing(own)}: {why}" for why, own in names.items())
    option = {name: list(order) for name, (order, _) in doubts.items()}
    if doubts:
        warn(
            f"Signs depend on an order of levels that is a guess ({causes}). To confirm it, pass "
            f"levels={option}, or reorder those, lowest first.",
            DataWarning,
        )


def _order_of_words(column: Column) -> tuple[tuple[Level, ...], str | None]:
    """Return the order, and why it is in doubt."""
    name, levels = column.name, column.levels or ()
    words = list(map(folded, levels))
    is_alphabetical = words == sorted(words) or list(map(str, levels)) == sorted(map(str, levels))
    if not column.ordered:
        if len(levels) > 2:
            raise ValueError(
                f"{name!r} has {len(levels)} unordered levels ({listing(levels)}). List them from lowest to "
                "highest in the option levels, or with pandas.Categorical(values, [...], ordered=True)."
            )
        if not _AFFIRMATIVE.isdisjoint(words):
            return tuple(sorted(levels, key=lambda level: folded(level) in _AFFIRMATIVE)), None
        if is_alphabetical:
            return tuple(sorted(levels, key=folded)), ALPHABETICAL
    if len(words) == 2 and _is_yes_before_no(*words):
        return levels, f"the order of its categories makes {levels[1]!r} the success"
    return levels, ALPHABETICAL if is_alphabetical and any(_is_scrambled(words, s) for s in _SCALES) else None


def _is_yes_before_no(*labels: str) -> bool:
    """Judge two labels by their first words, as in "1. Yes, voted" and "2. No"."""
    first, second = (re.sub(r"^[\W\d]*(\w*).*", r"\1", label) for label in labels)
    is_yes = [word in _AFFIRMATIVE | _YES_ABROAD for word in (first, second)]
    return is_yes == [True, False] or (second in _NEGATIVE and first not in _NEGATIVE)


def _is_scrambled(words: list[str], scale: list[str]) -> bool:
    steps = np.diff([scale.index(word) for word in words if word in scale])
    return bool((steps > 0).any() and (steps < 0).any())
