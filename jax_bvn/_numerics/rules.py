"""Closed-form derivative rules of any order."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from itertools import combinations_with_replacement
from operator import add
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

Slopes = tuple[Array, ...]
ValueAndSlopes = tuple[Array, Slopes]


def upper_triangle(size: int) -> list[tuple[int, int]]:
    """Return the index pairs of a Hessian in the order that its entries are kept: row by row."""
    return list(combinations_with_replacement(range(size), 2))


def dot(slopes: Sequence[Array], tangents: Sequence[Any]) -> Array:
    """Return Σ slope·tangent. It skips symbolic zeros, whose slopes may be infinite and need no computing."""
    pairs = zip(slopes, tangents, strict=True)
    terms = [slope * tangent for slope, tangent in pairs if not isinstance(tangent, SymbolicZero)]
    return reduce(add, terms) if terms else jnp.zeros_like(slopes[0])


def with_rule(
    value: Callable[..., Array], value_and_slopes: Callable[..., ValueAndSlopes]
) -> Callable[..., Array]:
    """Make `value` differentiable through `value_and_slopes`, which must be differentiable itself."""

    @jax.custom_jvp
    def function(*arguments: Array) -> Array:
        # JAX 0.10 runs a rule with the mesh set, even an empty one. Doing so here too lets the two share the
        # trace of a kernel under `jit`.
        with jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh()):
            return value(*arguments)

    @partial(function.defjvp, symbolic_zeros=True)
    def rule(primals: Slopes, tangents: Slopes) -> tuple[Array, Array]:
        result, slopes = value_and_slopes(*primals)
        return result, dot(slopes, tangents)

    return function
