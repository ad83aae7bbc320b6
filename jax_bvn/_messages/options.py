"""Refusals of options that make no sense."""

from collections.abc import Iterable
from numbers import Integral

from jax_bvn._messages.alerts import listing


def check_choice(name: str, value: object, choices: Iterable[str]) -> None:
    """Refuse an option that is not among `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {listing(choices)}, but got {value!r}.")


def check_count(name: str, value: object) -> None:
    """Refuse an option that is not a positive whole number."""
    if not isinstance(value, Integral) or int(value) < 1:
        raise ValueError(f"{name} must be a positive integer, but got {value!r}.")
