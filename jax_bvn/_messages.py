"""Everything that the package says to its user, apart from the text of each message.

In order: the classes of warning and `warn`; imports of the optional dependencies, which say how to install
them; checks of options; a progress bar; and `Summary`, which lays out a result as text or as HTML.
"""

import importlib
import inspect
import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from html import escape
from numbers import Integral
from textwrap import fill
from typing import Any

import numpy as np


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
    """Give a warning that points at the user's line, however deep in the package it arose."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("jax_bvn."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def reprs(items: Iterable[object], most: int = 8) -> str:
    """Return the reprs of the first `most` items for a message, as in "'a', 'b' and 3 more"."""
    shown = [repr(item) for item in items]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most} more" if len(shown) > most else "")


# The packages of the extra `fit` in pyproject.toml, quoted for a shell.
_FIT_EXTRA = '"formulaic<1.3"', "jinja2", "pandas", "tqdm"


def require(module: str) -> Any:
    """Import an optional dependency, or raise an ImportError that says how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This part of jax_bvn needs {module}, which comes with the extra 'fit'. To add that extra's "
            f"packages, run: pip install {' '.join(_FIT_EXTRA)}"
        ) from error


class _LazyModule:
    """Stands for an optional dependency, and imports it only when one of its attributes is used."""

    def __init__(self, module: str) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # Tools such as doctest probe for these, which must not cause an import.
            raise AttributeError(name)
        return getattr(require(self._module), name)


formulaic: Any = _LazyModule("formulaic")
pandas: Any = _LazyModule("pandas")


def check_choice(name: str, value: object, choices: Iterable[str]) -> None:
    """Refuse an option that is not among `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {reprs(choices)}, but got {value!r}.")


def check_count(name: str, value: object) -> None:
    """Refuse an option that is not a positive whole number."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise ValueError(f"{name} must be a positive integer, but got {value!r}.")


def check_flag(name: str, value: object) -> None:
    """Refuse an option that is not a boolean, an integer or None. The text "False" would count as true."""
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


@contextmanager
def progress_bar(shown: bool, title: str, total: int | None = None) -> Iterator[Callable[..., None]]:
    """Yield a function that counts one step and shows its keyword arguments beside the count.

    Unless `shown`, the function does nothing, and tqdm need not be installed.
    """
    if not shown:
        yield lambda **statistics: None
        return
    with require("tqdm").tqdm(desc=title, total=total) as bar:

        def advance(**statistics: float) -> None:
            bar.set_postfix({name: f"{value:.8g}" for name, value in statistics.items()}, refresh=False)
            bar.update()

        yield advance


@dataclass(frozen=True, repr=False)
class Summary:
    """A report that shows itself as text in a terminal, and as HTML in a notebook.

    It has a title, `facts` as pairs of a label and a value, a `table`, and `notes` below it. The table's
    first row is its header. A row of one cell is a heading for the rows below it.
    """

    title: str
    facts: Sequence[tuple[str, str]]
    table: Sequence[Sequence[str]]
    notes: Sequence[str]

    def __repr__(self) -> str:
        full_rows = (row for row in self.table if len(row) > 1)
        widths = [max(map(len, column)) for column in zip(*full_rows, strict=True)]
        header, *body = (
            "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]).rstrip()
            for name, *cells in self.table
        )
        double_rule, rule = "=" * len(header), "-" * len(header)
        # A rule goes above each heading. The first row of the body has the header's rule above it already.
        for number, row in enumerate(self.table[2:], 1):
            body[number] = body[number] if len(row) > 1 else f"{rule}\n{body[number]}"
        label_width = max(len(label) for label, _ in self.facts)
        facts = [f"{label:<{label_width}}  {value}" for label, value in self.facts]
        notes = [fill(note, max(len(header), 72)) for note in self.notes]
        return "\n".join(
            [self.title, double_rule, *facts, double_rule, header, rule, *body, double_rule, *notes]
        )

    def _repr_html_(self) -> str:
        def row(name: str, *cells: str, tag: str = "td", align: str = "right") -> str:
            rest = "".join(f'<{tag} style="text-align:{align}">{escape(cell)}</{tag}>' for cell in cells)
            span = "" if cells else f' colspan="{len(self.table[0])}"'
            return f'<tr><th{span} style="text-align:left">{escape(name)}</th>{rest}</tr>'

        facts = "".join(row(*fact, align="left") for fact in self.facts)
        header, body = row(*self.table[0], tag="th"), "".join(row(*cells) for cells in self.table[1:])
        return (
            f"<div><p><strong>{escape(self.title)}</strong></p><table>{facts}</table>"
            f"<table><thead>{header}</thead><tbody>{body}</tbody></table>"
            f"{''.join(f'<p>{escape(note)}</p>' for note in self.notes)}</div>"
        )


# A column goes to scientific notation if it would need more decimals than this, as 1e-8 does, or if it holds
# a value as large as this.
_MAX_DECIMALS = 9
_FIXED_POINT_LIMIT = 1e7


def format_numbers(values: Iterable[float], decimals: int = 5) -> list[str]:
    """Format a column of numbers alike, with at least `decimals` and three significant digits of each."""
    values = list(values)
    magnitudes = [abs(value) for value in values if math.isfinite(value) and value]
    decimals = max([decimals, *(2 - math.floor(math.log10(magnitude)) for magnitude in magnitudes)])
    is_fixed_point = decimals <= _MAX_DECIMALS and max(magnitudes, default=0) < _FIXED_POINT_LIMIT
    return [f"{value:.{decimals}f}" if is_fixed_point else f"{value:.3e}" for value in values]
