"""The named warnings of a fit, and the wording that its messages share."""

import inspect
import warnings
from collections.abc import Iterable


class FitWarning(UserWarning):
    """A result should not be taken at face value. The base of every warning that a fit gives."""


class DataWarning(FitWarning):
    """The data can be read in more than one way. The message says which was taken, and how to choose."""


class ConvergenceWarning(FitWarning):
    """The search ended before it reached a maximum."""


class BoundaryWarning(ConvergenceWarning):
    """The best fit lies on the boundary of the valid correlations."""


class SeparationWarning(ConvergenceWarning):
    """Regressors predict an outcome perfectly, so some coefficients have no finite estimate."""


class SingularHessianWarning(ConvergenceWarning):
    """The likelihood is flat in some direction, so the data do not identify the parameters."""


class NotPositiveDefiniteWarning(FitWarning):
    """Correlations estimated pair by pair do not form a positive definite matrix."""


def warn(message: str, category: type[Warning]) -> None:
    """Give a warning that points at the caller's line, however deep in the package it arose."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("jax_bvn."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def listing(items: Iterable[object], most: int = 8) -> str:
    """Return the first few items, quoted, for a message."""
    shown = [repr(item) for item in items]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most} more" if len(shown) > most else "")
