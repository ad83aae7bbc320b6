"""Turns the arguments of the copula estimators into `Variables`: columns that are ready to correlate.

`_data` reads each column. This module decides which are ordinal, puts their levels in order, and drops the
rows whose weight is 0 or missing. There is an entry point for each form that the data take:

    `read_frame`            any number of variables, as a table or a matrix. Missing values are kept
    `read_polychoric_pair`  two ordinal variables, as columns, a frame of two, or their table of counts
    `read_polyserial_pair`  a continuous column and an ordinal one

A pair keeps only the rows in which both are present. Throughout, `weights` are the two options `freq_weights`
and `sample_weights`, in that order, each None, the name of a column, or values.
"""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from jax_bvn._data.columns import MAX_LEVELS, Column
from jax_bvn._data.counts import is_crosstab, is_raw_data, read_counts
from jax_bvn._data.levels import OrderAmbiguities, rank_levels, warn_of_guessed_orders
from jax_bvn._data.matrices import as_2d_array
from jax_bvn._data.reading import read_column, read_relative, warn_of_missing_codes
from jax_bvn._data.tables import Table, is_table, name_of, warn_of_export_artefacts
from jax_bvn._data.weights import Weights, weighted_rows
from jax_bvn._messages import DataWarning, reprs, warn

# The public option `levels`. It maps a variable's name to its levels from lowest to highest, or to
# "continuous". Or it is one list of levels, for all the ordinal variables.
Levels = Mapping[Any, Sequence[Any]] | Sequence[Any] | None

MAX_VARIABLES = 5000
# Data with no more rows than this may be a mistake: a crosstab, or the list [a, b] with a row to a variable.
_FEW_ROWS = 10
# Few rating scales have more levels than one from 0 to 10.
_MAX_RATING_LEVELS = 11


class Variables(NamedTuple):
    """Columns of equal length, and the weights of their rows.

    A column is ordinal if it has levels, and then holds codes 0, 1, ... from the lowest level up. `names` is
    None for the columns of an array.
    """

    names: tuple[Any, ...] | None
    columns: list[Column]
    weights: Weights

    @property
    def labels(self) -> Sequence[Any]:
        """The names of the variables, or else their positions."""
        return self.names or range(len(self.columns))

    @property
    def levels(self) -> tuple[tuple[Any, ...] | None, ...]:
        """The levels of each variable, or None if it is continuous."""
        return tuple(column.levels for column in self.columns)

    def without_constants(self) -> "Variables":
        """Return the variables that are not constant. Those of an array keep their positions as names."""
        kept = [position for position, column in enumerate(self.columns) if not column.is_constant]
        if len(kept) == len(self.columns):
            return self
        names = tuple(self.labels[position] for position in kept)
        if len(kept) < 2:
            constants = [label for label in self.labels if label not in names]
            raise ValueError(
                f"A correlation needs two columns that vary, but {reprs(constants)} is constant."
            )
        return Variables(names, [self.columns[position] for position in kept], self.weights)


def _as_continuous(column: Column) -> Column:
    """Return a column as finite numbers, and warn of any that look like missing-value codes."""
    column = replace(column, values=column.finite_numbers(), levels=None, ordered=False)
    warn_of_missing_codes(column)
    return column


def _as_ordinal_or_continuous(columns: list[Column], are_ordinal: Iterable[bool]) -> list[Column]:
    """Order the levels of the ordinal columns, with one warning for all guesses, and check the others."""
    doubts: OrderAmbiguities = {}
    columns = [
        rank_levels(column, doubts) if is_ordinal else _as_continuous(column)
        for column, is_ordinal in zip(columns, are_ordinal, strict=True)
    ]
    warn_of_guessed_orders(doubts)
    return columns


# Any number of variables.


def read_frame(
    data: Any, ordinal: Any, levels: Levels, *weights: Any, allow_constants: bool = False
) -> Variables:
    """Read every column of a table or a matrix as a variable, except those that `weights` name.

    With `allow_constants`, a column of one value, of whatever kind, becomes a continuous column of zeros.
    """
    table = as_table(data, levels)
    names = non_weight_names(table, weights)
    if len(names) < 2:
        raise ValueError(f"A correlation needs two columns or more, but the data have only {names}.")
    if len(names) > MAX_VARIABLES:
        raise ValueError(
            f"The data have {len(names):,} columns, and the limit is {MAX_VARIABLES:,}. Each column must "
            "be a variable, and each row an observation."
        )
    if is_crosstab(data) and table.size <= _FEW_ROWS:
        warn(
            f"The data look like a crosstab, but were read as {table.size} observations. Pass a table of "
            "counts to polychoric. If they are observations, call reset_index(drop=True).",
            DataWarning,
        )
    ordinal_names = _ordinal_names(ordinal, table.names)
    columns = read_columns(table, names, levels, ordinal_names)
    _refuse_symmetric_matrix(columns)
    kept, row_weights = weighted_rows(table, np.ones(table.size, bool), *weights)
    if not kept.all():
        columns = [column.take(kept) for column in columns]
    if allow_constants:
        _warn_of_tick_boxes(columns)
        columns = [
            Column(column.name, np.where(column.present, 0, np.nan), declared=True)
            if column.is_constant
            else column
            for column in columns
        ]
    warn_of_export_artefacts(columns)
    # A column that is declared but has no levels was declared "continuous", which overrides `ordinal`.
    are_ordinal = [
        column.levels is not None or (name in ordinal_names and not column.declared)
        for name, column in zip(names, columns, strict=True)
    ]
    columns = _as_ordinal_or_continuous(columns, are_ordinal)
    return Variables(tuple(names) if is_table(data) else None, columns, row_weights)


def _warn_of_tick_boxes(columns: list[Column]) -> None:
    """Warn of constant columns that are often missing, since there a blank may be the other answer."""
    names = [
        column.name
        for column in columns
        if column.is_constant and not column.declared and column.present.mean() < 2 / 3
    ]
    if names:
        warn(
            f"{reprs(names)} has one value and many blanks, as a tick box has, but was taken for a constant. "
            "If a blank means no, fill it with 0. If it is missing, fill it with that one value.",
            DataWarning,
        )


def as_table(data: Any, levels: Levels, may_be_transposed: bool = True) -> Table:
    """Return the data as a `Table`. The columns of a matrix are named 0, 1, ..."""
    is_lazy_frame = hasattr(type(data), "collect")  # `Table` refuses it, with advice.
    if not is_table(data) and not is_lazy_frame and np.ndim(data) == 2:
        matrix = as_2d_array(data, "The data")
        if may_be_transposed and len(matrix) <= _FEW_ROWS and matrix.shape[1] > 2 * len(matrix):
            warn(
                f"The data were read as {len(matrix)} observations of {matrix.shape[1]} variables. If each "
                "row is a variable, transpose them. If not, pass them with names, as a DataFrame or a dict.",
                DataWarning,
            )
        data = dict(enumerate(matrix.T))
    elif isinstance(data, np.ndarray) and not is_table(data):
        raise TypeError(
            f"The data need two axes, rows and columns, but have shape {data.shape}. For one row, pass [row]."
        )
    return Table(data, levels if isinstance(levels, Mapping) else None)


def non_weight_names(table: Table, weights: tuple[Any, ...]) -> list[Any]:
    """Return the names of the columns that are not weights."""
    weight_names = [source for source in weights if isinstance(source, str | tuple) or np.isscalar(source)]
    return [name for name in table.names if name not in weight_names]


def read_columns(table: Table, names: list[Any], levels: Levels, chosen: set[Any]) -> list[Column]:
    """Read the columns `names`, of which the option `ordinal` has `chosen` some.

    A mapping of `levels` is already in the table. A single list applies to the chosen columns and to those of
    categories, or to every column if there are none of either.
    """
    columns = [read_relative(table.raw(name), str(name), table.levels.get(str(name))) for name in names]
    for position, (name, column) in enumerate(zip(names, columns, strict=True)):
        is_relative = column.origin or column.holds != "numbers"
        if name in chosen and is_relative and not (column.declared or column.is_constant):
            columns[position] = table.column(name)  # Levels are values, and not distances from an origin.
    if levels is None or isinstance(levels, Mapping):
        return columns
    varying = [position for position, column in enumerate(columns) if not column.is_constant]
    ordinal = [
        position for position in varying if names[position] in chosen or not columns[position].is_numeric
    ]
    for position in ordinal or varying:
        columns[position] = read_column(table.raw(names[position]), columns[position].name, levels)
    return columns


def _refuse_symmetric_matrix(columns: list[Column]) -> None:
    """Refuse a matrix of correlations or covariances. One of whole numbers could be data, and is let pass."""
    if len(columns) != len(columns[0].values) or any(column.levels is not None for column in columns):
        return
    square = np.array([column.values for column in columns])
    if np.allclose(square, square.T, equal_nan=True) and (square % 1 > 0).any():
        raise ValueError(
            "The data are a symmetric matrix, where rows of observations are needed. Pass correlations to "
            "nearest_correlation, and joint probabilities to calibrate(targets=...)."
        )


# The option `ordinal`.


def _ordinal_names(ordinal: Any, names: Sequence[Any]) -> set[Any]:
    """Return those of `names` that `ordinal` picks: as one boolean for all, a mask, positions or names."""
    if ordinal is None or _is_bool(ordinal):
        return set(names if ordinal else ())
    if isinstance(ordinal, Real):  # Likely meant as a number of levels or of factors.
        raise TypeError(
            f"ordinal lists columns, but got the number {ordinal}. For one column, pass [{ordinal}]."
        )
    known = set(names)
    items = _ordinal_as_list(ordinal, known)
    if items and all(map(_is_bool, items)):
        if len(items) != len(names):
            raise ValueError(
                f"As a mask, ordinal needs an entry for each of the {len(names)} columns, but has "
                f"{len(items)}."
            )
        return {name for name, is_ordinal in zip(names, items, strict=True) if is_ordinal}
    if items and all(isinstance(item, Integral) for item in items):
        if len(set(items)) < len(items):  # Likely meant as a mask, such as [0, 1, 1].
            raise ValueError(
                f"ordinal repeats numbers ({reprs(items)}). Name each ordinal column once, or pass a mask "
                "of True and False."
            )
        # Integers are positions only if no column is named by a number.
        if not any(isinstance(name, Real) for name in names) and 0 <= min(items) <= max(items) < len(names):
            return {names[position] for position in items}
    if unknown := [item for item in items if not isinstance(item, Hashable) or item not in known]:
        raise ValueError(
            f"ordinal names {reprs(unknown)}, but the columns are {reprs(names, 20)}. Pass their names, "
            "their positions from 0, a mask, or True for all."
        )
    return set(items)


def _ordinal_as_list(ordinal: Any, known: set[Any]) -> list[Any]:
    """Return the option as a list of names, of positions or of booleans. `known` are the columns' names."""
    is_scalar = isinstance(ordinal, str) or not np.iterable(ordinal)
    if is_scalar or (isinstance(ordinal, tuple) and ordinal in known):
        return [ordinal]
    if isinstance(ordinal, Mapping):
        return _names_from_mapping(dict(ordinal))
    if is_table(ordinal):  # As in frame[["vote", "PID"]].
        return Table(ordinal).names
    # Iterating over pandas yields Python's own values already. Over NumPy, JAX and Arrow it does not.
    is_array = hasattr(ordinal, "__array__") and not hasattr(ordinal, "to_frame")
    items = np.ravel(np.asarray(ordinal)).tolist() if is_array else list(ordinal)
    # A Series indexed by the columns, such as frame.nunique() < 9, is a mapping, unless it holds names.
    if hasattr(ordinal, "iloc") and known.issuperset(index := ordinal.keys()):
        are_names = known.issuperset(items) and not all(map(_is_bool, items))
        return items if are_names else _names_from_mapping(dict(zip(index, items, strict=True)))
    return items


def _names_from_mapping(by_name: dict[Any, Any]) -> list[Any]:
    """Return the keys whose value is True, or all keys, with a warning, if the values are not booleans."""
    if all(map(_is_bool, by_name.values())):
        return [name for name, is_ordinal in by_name.items() if is_ordinal]
    warn(
        f"ordinal gives a value for each of {reprs(by_name)}. All of them were taken as ordinal, and the "
        "values ignored. Pass a list of names, or True or False for each. An order goes in the option "
        "levels.",
        DataWarning,
    )
    return list(by_name)


def _is_bool(value: Any) -> bool:
    return isinstance(value, bool | np.bool_)


# Two variables. The *role* of each is the name of its parameter, such as "a", which serves as its name too if
# it has none.


def read_polychoric_pair(a: Any, b: Any, table: Any, levels: Levels, *weights: Any) -> Variables:
    """Read the arguments of `polychoric`: the columns `a` and `b`, a `table` of counts, or `a` alone.

    Alone, `a` is a frame of two columns if it plainly holds raw data or comes with weights, and else counts.
    """
    is_weighted = any(source is not None for source in weights)
    if (a is None) == (table is None) or (a is None and b is not None):
        raise TypeError("Pass either two columns, as a and b, or their counts, as table.")
    is_alone = b is None and table is None
    if is_alone and (is_raw_data(a) or (is_weighted and is_table(a) and not is_crosstab(a))):
        return _read_frame_of_two(Table(a), levels, weights)
    if b is None:
        if is_weighted:
            raise ValueError("Weights go with two columns, a and b. A table of counts has its own.")
        look_up_levels = partial(declared_levels_of, levels, roles=("a", "b"))
        columns, counts = read_counts(
            a if table is None else table, look_up_levels, is_certain=table is not None
        )
        return _named_variables(columns, Weights(counts))
    declared = declared_levels_of(levels, [name_of(a, "a"), name_of(b, "b")], ("a", "b"))
    columns, row_weights = read_complete_pair(a, b, ("a", "b"), declared, weights)
    return _named_variables(_as_ordinal_or_continuous(columns, are_ordinal=(True, True)), row_weights)


def read_polyserial_pair(x: Any, ordinal: Any, levels: Levels, *weights: Any) -> Variables:
    """Read the arguments of `polyserial`: a continuous column `x` and an `ordinal` one."""
    roles = "x", "ordinal"
    x_levels, ordinal_levels = declared_levels_of(
        levels, [name_of(x, "x"), name_of(ordinal, "ordinal")], roles
    )
    if not isinstance(x_levels, str | None):  # A list is for the ordinal variable alone.
        if isinstance(levels, Mapping) and x_levels is not ordinal_levels:
            raise ValueError(
                f"levels has a list for {name_of(x, 'x')!r}, but the first variable is continuous."
            )
        x_levels = None
    (first, second), row_weights = read_complete_pair(x, ordinal, roles, (x_levels, ordinal_levels), weights)
    continuous = _as_continuous(first)
    if second.levels is None:
        _check_not_swapped(continuous, second)
    return _named_variables([continuous, rank_levels(second)], row_weights)


def declared_levels_of(levels: Levels, names: Sequence[str], roles: Sequence[str]) -> list[Any]:
    """Return the levels declared for each variable, or None. A mapping may use its name or its role."""
    if not isinstance(levels, Mapping):
        return [levels] * len(names)
    by_name = {str(name): declared for name, declared in levels.items()}
    if unknown := [name for name in by_name if name not in (*names, *roles)]:
        raise ValueError(f"levels names {reprs(unknown)}, but the variables are {reprs(names)}.")
    return [by_name.get(name, by_name.get(role)) for name, role in zip(names, roles, strict=True)]


def read_complete_pair(
    first: Any, second: Any, roles: tuple[str, str], levels: Any = (None, None), weights: Any = (None, None)
) -> tuple[list[Column], Weights]:
    """Read two separate columns, and return them and their weights in the rows that have both and a weight.

    Two pandas Series are matched by label, and anything else by position. `levels` has an entry for each.
    """
    a = read_column(first, name_of(first, roles[0]), levels[0])
    b_name = name_of(second, roles[1])
    b_size = 1 if np.isscalar(second) or not hasattr(second, "__len__") else len(second)
    if b_size != len(a.values) and not (hasattr(first, "iloc") and hasattr(second, "iloc")):
        raise ValueError(
            f"{a.name!r} has {len(a.values)} values and {b_name!r} has {b_size}. They must pair up."
        )
    # A table of the first column alone does the matching.
    b = read_column(Table({a.name: first}).raw(second, b_name), b_name, levels[1])
    if not (complete := a.present & b.present).any():
        raise ValueError(f"{a.name!r} and {b.name!r} have no common rows: one is missing in every row.")
    for role, source in zip(("freq_weights", "sample_weights"), weights, strict=True):
        if np.isscalar(source):
            raise TypeError(f"{role} must have a value for each row of {a.name!r}, but got {source!r}.")
    # Weights that are a pandas Series are matched by label to the first column that is one.
    reference = next((column for column in (first, second) if hasattr(column, "iloc")), a.values)
    kept, row_weights = weighted_rows(Table({a.name: reference}), complete, *weights)
    return [a.take(kept), b.take(kept)], row_weights


def _named_variables(columns: list[Column], weights: Weights) -> Variables:
    return Variables(tuple(column.name for column in columns), columns, weights)


def _read_frame_of_two(frame: Table, levels: Levels, weights: tuple[Any, ...]) -> Variables:
    """Read a frame that has two ordinal columns, besides any that `weights` name."""
    names = non_weight_names(frame, weights)
    if len(names) != 2:
        raise ValueError(
            f"This is raw data with the columns {reprs(names)}. Pass it as two columns, polychoric(a, b), "
            "or get every pair from correlation_matrix(frame, ordinal=True). If it holds counts, pass it "
            "as table=."
        )
    declared = declared_levels_of(levels, list(map(str, names)), ("a", "b"))
    weight_values = [None if source is None else frame.raw(source, "weights") for source in weights]
    first, second = map(frame.raw, names)
    columns, row_weights = read_complete_pair(
        first, second, (str(names[0]), str(names[1])), declared, weight_values
    )
    return _named_variables(_as_ordinal_or_continuous(columns, are_ordinal=(True, True)), row_weights)


def _check_not_swapped(x: Column, ordinal: Column) -> None:
    """Object if the ordinal variable has more distinct values than the continuous one.

    That is let pass if both could be ratings, such as 5 values against 7. It is not if `x` is binary, or if
    `ordinal` is longer than a rating scale, as an age is.
    """
    x_count, ordinal_count = (len(np.unique(column.values)) for column in (x, ordinal))
    if not 1 < x_count < ordinal_count or (x_count > 2 and ordinal_count <= _MAX_RATING_LEVELS):
        return
    message = (
        f"{ordinal.name!r} has {ordinal_count} levels and {x.name!r} only {x_count} values, so they look "
        "swapped: the continuous variable comes first."
    )
    if ordinal_count > MAX_LEVELS:
        raise ValueError(f"{message} An ordinal one has at most {MAX_LEVELS} levels.")
    warn(f"{message} If they are not, list the levels of {ordinal.name!r} in the option levels.", DataWarning)
