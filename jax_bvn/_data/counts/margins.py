"""The totals that a table may carry beside its counts."""

import re
from typing import Any

import numpy as np

from jax_bvn._data.text import folded

_TOTAL = re.compile(r"all|sum|(grand |row |column )?totals?|margins?")
# In a smaller table, a row may be the sum of the others by chance.
_LEAST_TOTAL = 20


def find_margins(lines: np.ndarray, labels: Any, across: Any) -> np.ndarray:
    """Tell which rows are totals by their label and by their counts. A label alone may be a level: "All"."""
    words = [label if isinstance(label, str) else "" for label in labels]
    named = np.array([bool(_TOTAL.fullmatch(folded(word))) for word in words])
    named[-1] |= bool(words[-1]) and words[-1] == str(across[-1]) and _sums_the_rest(lines.T)[-1]
    return named & _sums_the_rest(lines)


def ends_in_margin(lines: np.ndarray, labels: Any) -> bool:
    """Tell whether the last row may be a total still: of the others, or by its label of more than them."""
    if _TOTAL.fullmatch(folded(labels[-1])):
        return len(lines) > 2 and bool((lines[-1] >= lines[:-1].sum(axis=0)).all())
    # Under exact independence, shares such as 0.2, 0.3 and 0.5 add up too, and rho is 0 either way.
    is_sum = _sums_the_rest(lines)[-1] and lines[-1].sum() >= _LEAST_TOTAL
    return bool(is_sum and np.linalg.matrix_rank(lines) > 1)


def _sums_the_rest(lines: np.ndarray) -> np.ndarray:
    """Tell which rows are the sum of all the others."""
    return np.isclose(2 * lines, lines.sum(axis=0), rtol=1e-6, atol=0).all(axis=1) & (len(lines) > 2)
