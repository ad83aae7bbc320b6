"""The columns of a frame or an array as variables."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jax_bvn._data.columns import Column
from jax_bvn._data.counts.doubts import is_crosstab
from jax_bvn._data.matrices import as_matrix
from jax_bvn._data.reading import read_column
from jax_bvn._data.tables import Table, is_table
from jax_bvn._data.weights import weighted_rows
from jax_bvn._messages.alerts import DataWarning, warn
from jax_bvn.copula._reading.ordinal import chosen_columns
from jax_bvn.copula._reading.variables import Levels, Variables, ranked

MOST_VARIABLES = 5000
# With no more rows than this, data may be a list of variables or a table of counts.
_FEW_ROWS = 10


def read_frame(data: Any, ordinal: Any, levels: Levels, *weights: Any) -> Variables:
    """Read every column but those that `weights`, for frequency and for sampling, name."""
    table = as_table(data, levels)
    names = names_beside(table, weights)
    if len(names) < 2:
        raise ValueError(f"A correlation needs two columns or more, but the data have only {names}.")
    if len(names) > MOST_VARIABLES:
        raise ValueError(
            f"The data have {len(names):,} columns, and the limit is {MOST_VARIABLES:,}. Each column must "
            "be a variable, and each row an observation."
        )
    if is_crosstab(data) and table.size <= _FEW_ROWS:
        warn(
            f"The data look like a crosstab, but were read as {table.size} observations. Pass a table of "
            "counts to polychoric. If they are observations, call reset_index(drop=True).",
            DataWarning,
        )
    chosen = chosen_columns(ordinal, table.names)
    columns = read_columns(table, names, levels, chosen)
    _refuse_matrix(columns)
    kept, row_weights = weighted_rows(table, np.ones(table.size, bool), *weights)
    if not kept.all():
        columns = [column.take(kept) for column in columns]
    # A column of numbers is declared only as continuous, and that overrides ordinal=True.
    are_ordinal = [
        column.levels is not None or (name in chosen and not column.declared)
        for name, column in zip(names, columns, strict=True)
    ]
    return Variables(tuple(names) if is_table(data) else None, ranked(columns, are_ordinal), row_weights)


def as_table(data: Any, levels: Levels) -> Table:
    """Return a table, in which the columns of an array go by their numbers."""
    if not is_table(data) and not hasattr(type(data), "collect") and np.ndim(data) == 2:
        matrix = as_matrix(data, "The data")
        if len(matrix) <= _FEW_ROWS and matrix.shape[1] > 2 * len(matrix):
            warn(
                f"The data were read as {len(matrix)} observations of {matrix.shape[1]} variables. If each "
                "row is a variable, transpose them. If not, pass them with names, as a DataFrame or a dict.",
                DataWarning,
            )
        data = dict(enumerate(matrix.T))
    return Table(data, levels if isinstance(levels, Mapping) else None)


def names_beside(table: Table, weights: tuple[Any, ...]) -> list[Any]:
    """Return the names of the columns that are not weights."""
    taken = [source for source in weights if isinstance(source, str | tuple) or np.isscalar(source)]
    return [name for name in table.names if name not in taken]


def read_columns(table: Table, names: list[Any], levels: Levels, chosen: set[Any]) -> list[Column]:
    """Read columns. One list of `levels` serves those `chosen` and those of words, or else all."""
    columns = [table.column(name) for name in names]
    if levels is None or isinstance(levels, Mapping):
        return columns
    shared = [name in chosen or not column.is_numeric for name, column in zip(names, columns, strict=True)]
    return [
        read_column(table.raw(name), column.name, levels) if shares or not any(shared) else column
        for name, column, shares in zip(names, columns, shared, strict=True)
    ]


def _refuse_matrix(columns: list[Column]) -> None:
    if len(columns) != len(columns[0].values) or any(column.levels is not None for column in columns):
        return
    square = np.array([column.values for column in columns])
    if np.allclose(square, square.T, equal_nan=True) and (square % 1 > 0).any():
        raise ValueError(
            "The data are a symmetric matrix, where rows of observations are needed. Pass correlations to "
            "nearest_correlation, and joint probabilities to calibrate(targets=...)."
        )
