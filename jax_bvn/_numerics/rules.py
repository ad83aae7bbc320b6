"""Closed-form derivative rules of any order."""

from collections.abc import Callable, Sequence
from functools import reduce
from itertools import combinations_with_replacement
from operator import add

import jax
from jax import Array

Slopes = tuple[Array, ...]
ValueAndSlopes = tuple[Array, Slopes]


def upper_triangle(size: int) -> list[tuple[int, int]]:
    """Return the index pairs of a Hessian in the order that its entries are kept: row by row."""
    return list(combinations_with_replacement(range(size), 2))


def dot(slopes: Sequence[Array], tangents: Sequence[Array]) -> Array:
    """Return the directional derivative Σ slope·tangent."""
    return reduce(add, (slope * tangent for slope, tangent in zip(slopes, tangents, strict=True)))


def with_rule(
    value: Callable[..., Array], value_and_slopes: Callable[..., ValueAndSlopes]
) -> Callable[..., Array]:
    """Make `value` differentiable through `value_and_slopes`, which must be differentiable itself."""
    function = jax.custom_jvp(value)

    @function.defjvp
    def rule(primals: Slopes, tangents: Slopes) -> tuple[Array, Array]:
        result, slopes = value_and_slopes(*primals)
        return result, dot(slopes, tangents)

    return function
