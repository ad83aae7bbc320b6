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
    """Evaluate a long polynomial as two chains, even and odd, which a processor can overlap."""
    if len(coefficients) < 8:
        return horner(coefficients, t)
    # The last two steps stay in one chain, since they set the rounding error.
    square = t * t
    rest = horner(coefficients[2::2], square) + t * horner(coefficients[3::2], square)
    return horner((*coefficients[:2], rest), t)
