"""Refusals of options that make no sense."""

from collections.abc import Iterable
from numbers import Integral

import numpy as np

from jax_bvn._messages.alerts import DataWarning, listing, warn


def check_choice(name: str, value: object, choices: Iterable[str]) -> None:
    """Refuse an option that is not among `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {listing(choices)}, but got {value!r}.")


def check_count(name: str, value: object) -> None:
    """Refuse an option that is not a positive whole number."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise ValueError(f"{name} must be a positive integer, but got {value!r}.")


def check_flag(name: str, value: object) -> None:
    """Refuse an option that is not True or False. The text "False" would count as true."""
    if not (value is None or isinstance(value, Integral | np.bool_)):
        raise TypeError(f"{name} must be True or False, but got {value!r}.")


def check_alpha(alpha: float) -> None:
    """Refuse a significance level outside (0, 1), and warn of one that looks like a confidence level."""
    if isinstance(alpha, str | None) or not 0 < alpha < 1:
        raise ValueError(
            f"alpha must lie between 0 and 1, such as 0.05 for 95% intervals, but got {alpha!r}."
        )
    if alpha > 0.5:
        warn(
            f"alpha={alpha:g} gives {100 * (1 - alpha):g}% intervals. For {100 * alpha:g}% intervals, pass "
            f"alpha={1 - alpha:g}.",
            DataWarning,
        )
