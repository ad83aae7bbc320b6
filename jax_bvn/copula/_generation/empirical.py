"""The margins of a frame, for the variables of a fit."""

from typing import Any, NamedTuple

import numpy as np

from jax_bvn._data.columns import Column
from jax_bvn._data.levels import rank_levels
from jax_bvn._data.reading import read_as_levels, read_numbers
from jax_bvn._data.tables import Table, is_table
from jax_bvn._data.weights import Weights, weighted_rows
from jax_bvn._messages.alerts import DataWarning, listing, warn
from jax_bvn.copula._pairwise.ranking import Ranking
from jax_bvn.copula._reading.frame import as_table, names_beside


class FittedCopula(NamedTuple):
    """What a result knows. `is_normal` marks the variables whose margins it took for normal.

    A variable's `levels` are None if it is continuous, and () if the result does not say. `weights` has the
    options that were given, each with its column's name, or None if it had values. `df` is inf for the
    Gaussian copula.
    """

    corr: np.ndarray
    names: tuple[Any, ...] | None
    levels: tuple[tuple[Any, ...] | None, ...]
    is_normal: np.ndarray
    weights: dict[str, Any]
    df: float


class Margin(Ranking):
    """The values of the column `name` in the rows that are `kept`, and the way to and from normal scores."""

    def __init__(self, name: Any, column: Column, kept: np.ndarray, weights: Weights) -> None:
        if not column.present[kept].any():
            raise ValueError(
                f"{name!r} has no values in the frame, which must supply its margin. Add rows that have "
                "some, such as those that were fitted."
            )
        super().__init__(column.take(kept), weights)
        self.name, self.column = name, column
        self._rows = np.zeros(self.missing + 1, int)
        self._rows[self.codes[0]] = np.flatnonzero(kept)

    def rows_at(self, scores: np.ndarray) -> np.ndarray:
        """Return rows of the frame that hold the quantiles of these normal scores."""
        return self._rows[self.upper.searchsorted(scores)]

    def limits(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the lower and upper normal scores of some rows, and which are exact, at the upper."""
        values = self.column.values[rows]
        # A row of weight 0 may hold a value that the margin lacks. It takes the place of the next.
        level, gap = np.minimum(self.distinct.searchsorted(values), self.missing - 1), np.isnan(values)
        exact = ~gap & ~self.tied[level]
        upper = np.select([gap, exact], [np.inf, self.points[level]], self.upper[level])
        return np.where(gap | exact, -np.inf, self.lower[level]), upper, exact


class Margins(NamedTuple):
    """A margin for each variable of a fit, in its order, and the names of the columns of `weights`."""

    table: Table
    variables: list[Margin]
    weights: list[Any]


def read_margins(fit: FittedCopula, frame: Any, freq_weights: Any, sample_weights: Any) -> Margins:
    """Match the columns of a frame to the variables of a fit: by name if both have names, else in order."""
    table = as_table(frame, None)
    options = {"freq_weights": freq_weights, "sample_weights": sample_weights}
    sources = tuple(_weights(fit, table, option, given) for option, given in options.items())
    names = others = names_beside(table, sources)
    if fit.names is not None and is_table(frame):
        names = list(fit.names)
        if absent := [name for name in names if name not in table.names]:
            raise ValueError(
                f"The frame lacks {listing(absent)}, which the fit has. Its columns are "
                f"{listing(table.names, 20)}."
            )
    elif len(names) != len(fit.corr):
        raise ValueError(
            f"The frame has the columns {listing(names, 20)}, but the fit has the variables "
            f"{listing(fit.names or range(len(fit.corr)), 20)}. Pass a column for each, in that order."
        )
    kept, weights = weighted_rows(table, np.ones(table.size, bool), *sources)
    variables = [
        Margin(name, _read(table, name, levels, kept), kept, weights)
        for name, levels in zip(names, fit.levels, strict=True)
    ]
    return Margins(table, variables, [name for name in table.names if name not in others])


def _weights(fit: FittedCopula, table: Table, option: str, given: Any) -> Any:
    """Return the weights that were given, or else the column that weighted the fit."""
    if given is not None or option not in fit.weights:
        return given
    if (name := fit.weights[option]) is not None and name in table.names:
        return name
    column = "" if name is None else f", from the column {name!r}"
    warn(
        f"The fit had {option}{column}, but the margins of this frame were taken without. Pass {option} "
        "here too, as ones if its rows count equally.",
        DataWarning,
    )
    return None


def _read(table: Table, name: Any, levels: tuple[Any, ...] | None, kept: np.ndarray) -> Column:
    if levels is None:
        return Column(str(name), read_numbers(table.raw(name), str(name)).finite_numbers())
    if not levels:
        column = table.column(name)
        return column if column.is_numeric else rank_levels(column)
    column, unknown = read_as_levels(table.raw(name), str(name), levels)
    if unknown:
        column, _ = read_as_levels(table.raw(name), str(name), (*levels, *unknown))
        # The fit never saw the rows of weight 0, so they may hold any level.
        if (column.values[kept] >= len(levels)).any():
            raise ValueError(
                f"{name!r} has the value(s) {listing(unknown)}, but the fit knows only the levels "
                f"{listing(levels)}. Replace them with NaN, or calibrate on rows that have them."
            )
    return column
