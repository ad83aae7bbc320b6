"""Polynomial evaluation."""

from collections.abc import Sequence
from typing import Any

from jax import Array


def horner(coefficients: Sequence[Any], t: Array) -> Array:
    """Evaluate a polynomial given lowest power first."""
    *lower, total = coefficients
    for coefficient in reversed(lower):
        total = total * t + coefficient
    return total


def polynomial(coefficients: Sequence[Any], t: Array) -> Array:
    """Evaluate a long polynomial in groups of four terms, whose chains a processor can overlap."""
    if len(coefficients) < 8:
        return horner(coefficients, t)
    # The last two steps stay in one chain, since they set the rounding error.
    groups = [horner(coefficients[i : i + 4], t) for i in range(2, len(coefficients), 4)]
    return horner((*coefficients[:2], horner(groups, t**4)), t)
