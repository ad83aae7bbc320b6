"""What a recursion needs from a number type, and what passes between the two."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeAlias

# A JAX array or an mpmath number, or the matching kind of integer or truth value.
Number: TypeAlias = Any


class Partial(NamedTuple):
    """A series summed as far as some term."""

    total: Number
    bound: Number  # On the terms left out. Infinite where the paper gives none.
    carry: tuple[Number, ...]  # Whatever else the next term needs.
    settled: Number = False  # More terms would not change the total.


class Estimate(NamedTuple):
    """A value made from finished series."""

    value: Number
    iterations: Number
    bound: Number
    capped: Number


# Takes k and the sum up to term k. Returns the sum up to term k + 1.
Step: TypeAlias = Callable[[Number, Partial], Partial]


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

    def iterate(self, step: Step, first: Partial, eps: Number, ratio: Number) -> Estimate:
        """Take steps until the sum settles or its bound is under `eps`.

        `ratio` is about that of one term to the last. It tells in advance how long the sum will take.
        """
