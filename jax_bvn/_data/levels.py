"""The order of the levels of a binary or ordinal variable."""

import numpy as np

from jax_bvn._data.columns import MOST_LEVELS, Column
from jax_bvn._messages.alerts import listing

_AFFIRMATIVE = {"yes", "y", "true", "t", "success"}


def rank_levels(column: Column) -> Column:
    """Return a binary or ordinal variable as 0, 1, ... in the order of the levels that occur.

    Numbers sort, and ordered categoricals keep their order. Of two words, one that means yes comes last.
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
    if column.ordered:
        return column
    if not any(isinstance(level, str) for level in levels):
        return column if list(levels) == sorted(levels) else column.with_levels(tuple(sorted(levels)))
    if len(levels) > 2:
        raise ValueError(
            f"{name!r} has {len(levels)} unordered levels ({listing(levels)}). Give their order with "
            "pandas.Categorical(values, categories=[...], ordered=True), or merge them into two."
        )
    return column.with_levels(tuple(sorted(levels, key=lambda level: str(level).lower() in _AFFIRMATIVE)))
