"""Polynomial evaluation."""

from collections.abc import Sequence
from typing import Any

from jax import Array, lax


def horner(coefficients: Sequence[Any], t: Array) -> Array:
    """Evaluate a polynomial given lowest power first, as numbers or as arrays of the dtype and rank of t."""
    *lower, total = (t.dtype.type(c) if isinstance(c, int | float) else c for c in coefficients)
    for coefficient in reversed(lower):
        total = lax.add(lax.mul(total, t), coefficient)  # These trace several times sooner than operators.
    return total


def polynomial(coefficients: Sequence[Any], t: Array) -> Array:
    """Evaluate a long polynomial in groups of four terms, whose chains a processor can overlap."""
    if len(coefficients) < 8:
        return horner(coefficients, t)
    # The last two steps stay in one chain, since they set the rounding error.
    groups = [horner(coefficients[i : i + 4], t) for i in range(2, len(coefficients), 4)]
    return horner((*coefficients[:2], horner(groups, lax.square(lax.square(t)))), t)
