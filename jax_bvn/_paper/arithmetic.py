"""What the paper's series need from a number type, so that one code serves JAX and mpmath.

A series is a first `PartialSum` and a `Step` that adds one term. An `Arithmetic` supplies the elementary
functions, and the loop that takes steps until the sum has converged.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_bvn._univariate.normal import ndtr

# A JAX array or an mpmath number, or the matching kind of integer or truth value.
Number: TypeAlias = Any


class PartialSum(NamedTuple):
    """A series summed as far as some term."""

    total: Number
    bound: Number  # A bound on the sum of the terms left out. It is infinite where the paper gives none.
    carry: tuple[Number, ...]  # The state of the recursion, from which the next term is computed.
    settled: Number = False  # True once more terms would not change the total in this precision.


class SeriesValue(NamedTuple):
    """A value made from one or more summed series. The fields are those of `series.Result`."""

    value: Number
    iterations: Number  # The number of terms after the first, in the longest of the series.
    bound: Number  # On the truncation error.
    capped: Number  # True if the limit on steps ended a sum.


# Takes k and the sum up to term k. Returns the sum up to term k + 1.
Step: TypeAlias = Callable[[Number, PartialSum], PartialSum]


class Arithmetic(Protocol):
    """The operations that Python's operators do not cover."""

    pi: Number
    sqrt: Callable[[Number], Number]
    exp: Callable[[Number], Number]
    atan2: Callable[[Number, Number], Number]
    ndtr: Callable[[Number], Number]
    maximum: Callable[[Number, Number], Number]
    minimum: Callable[[Number, Number], Number]
    where: Callable[[Number, Number, Number], Number]

    def iterate(self, step: Step, first: PartialSum, eps: Number, ratio: Number) -> SeriesValue:
        """Take steps until the sum settles or its bound is under `eps`.

        `ratio` is roughly that of each term to the one before. It predicts how many terms the sum will take.
        """


class _Summation(NamedTuple):
    """The carry of `JaxArithmetic`'s loop, with one entry for each element."""

    partial_sum: PartialSum
    iterations: Array
    is_running: Array


class JaxArithmetic(Arithmetic):
    """Elementwise arithmetic whose sums run in a `while_loop` of at most `max_steps` trips."""

    def __init__(self, max_steps: int) -> None:
        self.max_steps = max_steps
        self.pi = math.pi
        self.sqrt, self.exp, self.atan2, self.ndtr = jnp.sqrt, jnp.exp, jnp.arctan2, ndtr
        self.maximum, self.minimum, self.where = jnp.maximum, jnp.minimum, jnp.where

    def iterate(self, step: Step, first: PartialSum, eps: Array, ratio: Array) -> SeriesValue:
        """See `Arithmetic.iterate`. A converged element is frozen, so its neighbours cannot change it."""

        def is_any_running(state: _Summation) -> Array:
            return jnp.any(state.is_running & (state.iterations < self.max_steps))

        def add_term(state: _Summation) -> _Summation:
            last, iterations, is_running = state
            stepped = step(iterations.astype(last.total.dtype), last)
            partial_sum = jax.tree.map(lambda new, old: jnp.where(is_running, new, old), stepped, last)
            has_converged = partial_sum.settled | (partial_sum.bound < eps)
            return _Summation(partial_sum, iterations + is_running.astype(iterations.dtype), ~has_converged)

        def like_total(leaf: Any) -> Array:
            """A carry must keep its shape and sharding, so each leaf starts with those of the total."""
            if isinstance(leaf, bool):
                return jnp.full_like(first.total, leaf, bool)
            return jnp.zeros_like(first.total) + leaf

        start = _Summation(
            jax.tree.map(like_total, first), jnp.zeros_like(first.total, jnp.int32), like_total(True)
        )
        last, iterations, is_running = lax.while_loop(is_any_running, add_term, start)
        return SeriesValue(last.total, iterations, last.bound, capped=is_running)


# The most terms that a series may take on mpmath.
MAX_TERMS = 100_000


class MpmathArithmetic(Arithmetic):
    """Scalar arithmetic at the precision of an mpmath context, with no guard bits."""

    def __init__(self, context: Any) -> None:
        self.context = context
        self.pi = +context.pi
        self.sqrt, self.exp, self.atan2, self.ndtr = context.sqrt, context.exp, context.atan2, context.ncdf
        self.maximum, self.minimum = max, min
        self.where = lambda condition, if_true, if_false: context.convert(if_true if condition else if_false)

    def iterate(self, step: Step, first: PartialSum, eps: Number, ratio: Number) -> SeriesValue:
        """See `Arithmetic.iterate`. A sum that would be too long is refused before it starts."""
        if ratio**MAX_TERMS < self.context.eps:
            partial_sum = first
            for k in range(MAX_TERMS):
                partial_sum = step(self.context.mpf(k), partial_sum)
                if partial_sum.settled or partial_sum.bound < eps:
                    return SeriesValue(partial_sum.total, k + 1, partial_sum.bound, capped=False)
        raise ValueError(
            f"This series needs more than the limit of {MAX_TERMS:,} terms at these arguments. "
            "Use the default method or an accelerated one, or ask for fewer bits."
        )
