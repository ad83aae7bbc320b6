"""Refusing traced arguments, in what runs on the host."""

from collections.abc import Callable, Mapping
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import jax

Parameters = ParamSpec("Parameters")
Returned = TypeVar("Returned")


def is_traced(value: Any) -> bool:
    """Tell whether `value` is a traced array, or a list, tuple or mapping that holds one."""
    if isinstance(value, Mapping):
        value = list(value.values())
    if not isinstance(value, list | tuple):
        return isinstance(value, jax.core.Tracer)
    # The types go first, since a list may hold a million numbers.
    may_hold = any(
        issubclass(kind, jax.core.Tracer | list | tuple | Mapping) for kind in set(map(type, value))
    )
    return may_hold and any(map(is_traced, value))


def is_known(value: Any) -> bool:
    """Tell whether this process can read all of `value` now."""
    return not is_traced(value) and getattr(value, "is_fully_addressable", True)


def untraceable(remedy: str) -> Callable[[Callable[Parameters, Returned]], Callable[Parameters, Returned]]:
    """Have a function refuse traced arguments, and say what to use in its place."""

    def decorate(function: Callable[Parameters, Returned]) -> Callable[Parameters, Returned]:
        @wraps(function)
        def checked(*arguments: Parameters.args, **options: Parameters.kwargs) -> Returned:
            if is_traced((arguments, options)):
                raise TypeError(
                    f"{function.__qualname__} runs outside JAX, so it cannot take the traced arguments of "
                    f"jit, vmap or grad. Use {remedy}."
                )
            return function(*arguments, **options)

        return checked

    return decorate
