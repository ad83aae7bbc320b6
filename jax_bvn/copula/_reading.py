"""From what a caller passes to variables: ranked, weighted and named.

Columns that are ready to correlate.

The option `ordinal`, in every form that a choice of columns takes.

The columns of a frame or an array as variables.

Two variables, from loose columns, from a frame of two, or from their table of counts.
"""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import partial
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from jax_bvn._data.columns import MOST_LEVELS, Column
from jax_bvn._data.counts import holds_rows, is_crosstab, read_counts
from jax_bvn._data.levels import OrderAmbiguities, rank_levels, warn_of_orders
from jax_bvn._data.matrices import as_matrix
from jax_bvn._data.reading import read_column, warn_of_codes
from jax_bvn._data.tables import Table, is_table, name_of
from jax_bvn._data.weights import Weights, weighted_rows
from jax_bvn._messages import DataWarning, listing, warn

# For each variable by name, or for all that are ordinal, its levels from lowest to highest, or "continuous".
Levels = Mapping[Any, Sequence[Any]] | Sequence[Any] | None


class Variables(NamedTuple):
    """A column is ordinal if it has levels. `names` is None for the columns of an array."""

    names: tuple[Any, ...] | None
    columns: list[Column]
    weights: Weights

    @property
    def labels(self) -> Sequence[Any]:
        return self.names or range(len(self.columns))

    @property
    def levels(self) -> tuple[tuple[Any, ...] | None, ...]:
        return tuple(column.levels for column in self.columns)


def as_continuous(column: Column) -> Column:
    column = Column(column.name, column.finite_numbers(), declared=column.declared)
    warn_of_codes(column)
    return column


def ranked(columns: list[Column], are_ordinal: Iterable[bool]) -> list[Column]:
    """Rank the levels of the ordinal columns, with one warning for all orders that are in doubt."""
    doubts: OrderAmbiguities = {}
    pairs = zip(columns, are_ordinal, strict=True)
    columns = [rank_levels(column, doubts) if flag else as_continuous(column) for column, flag in pairs]
    warn_of_orders(doubts)
    return columns


def levels_of(levels: Levels, names: Sequence[str], roles: Sequence[str]) -> list[Any]:
    """Return the levels declared for each variable, which goes by its name or by its role."""
    if not isinstance(levels, Mapping):
        return [levels] * len(names)
    by_name = {str(name): own for name, own in levels.items()}
    if unknown := [name for name in by_name if name not in (*names, *roles)]:
        raise ValueError(f"levels names {listing(unknown)}, but the variables are {listing(names)}.")
    return [by_name.get(name, by_name.get(role)) for name, role in zip(names, roles, strict=True)]


def chosen_columns(ordinal: Any, names: Sequence[Any]) -> set[Any]:
    """Return the names that `ordinal` picks."""
    if ordinal is None or _is_flag(ordinal):
        return set(names if ordinal else ())
    if isinstance(ordinal, Real):  # Likely meant as a number of levels or of factors.
        raise TypeError(
            f"ordinal lists columns, but got the number {ordinal}. For one column, pass [{ordinal}]."
        )
    known = set(names)
    items = _items(ordinal, known)
    if items and all(map(_is_flag, items)):
        if len(items) != len(names):
            raise ValueError(
                f"As a mask, ordinal needs an entry for each of the {len(names)} columns, but has "
                f"{len(items)}."
            )
        return {name for name, flag in zip(names, items, strict=True) if flag}
    if items and all(isinstance(item, Integral) for item in items):
        if len(set(items)) < len(items):
            raise ValueError(
                f"ordinal repeats numbers ({listing(items)}). Name each ordinal column once, or pass a mask "
                "of True and False."
            )
        if not any(isinstance(name, Real) for name in names) and 0 <= min(items) <= max(items) < len(names):
            return {names[position] for position in items}
    if unknown := [item for item in items if not isinstance(item, Hashable) or item not in known]:
        raise ValueError(
            f"ordinal names {listing(unknown)}, but the columns are {listing(names, 20)}. Pass their names, "
            "their positions from 0, a mask, or True for all."
        )
    return set(items)


def _is_flag(value: Any) -> bool:
    return isinstance(value, bool | np.bool_)


def _items(ordinal: Any, known: set[Any]) -> list[Any]:
    """Return a list of names, of positions or of flags."""
    is_one = isinstance(ordinal, str) or not np.iterable(ordinal)
    if is_one or (isinstance(ordinal, tuple) and ordinal in known):
        return [ordinal]
    if isinstance(ordinal, Mapping):
        return _keys(dict(ordinal))
    if is_table(ordinal):
        return Table(ordinal).names
    # pandas yields Python's own values already. NumPy, JAX and Arrow do not.
    is_array = hasattr(ordinal, "__array__") and not hasattr(ordinal, "to_frame")
    items = np.ravel(np.asarray(ordinal)).tolist() if is_array else list(ordinal)
    if hasattr(ordinal, "iloc") and known.issuperset(index := ordinal.keys()):
        are_names = known.issuperset(items) and not all(map(_is_flag, items))
        return items if are_names else _keys(dict(zip(index, items, strict=True)))
    return items


def _keys(by_name: dict[Any, Any]) -> list[Any]:
    if all(map(_is_flag, by_name.values())):
        return [name for name, flag in by_name.items() if flag]
    warn(
        f"ordinal gives a value for each of {listing(by_name)}. All of them were taken as ordinal, and the "
        "values ignored. Pass a list of names, or True or False for each. An order goes in the option "
        "levels.",
        DataWarning,
    )
    return list(by_name)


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


# Few rating scales have more levels than this.
_LONGEST_SCALE = 11


def read_ordinals(a: Any, b: Any, table: Any, levels: Levels, *weights: Any) -> Variables:
    """Read the arguments of `polychoric`. `weights` are for frequency and for sampling."""
    is_weighted = any(source is not None for source in weights)
    if (a is None) == (table is None) or (a is None and b is not None):
        raise TypeError("Pass either two columns, as a and b, or their counts, as table.")
    if (
        b is None
        and table is None
        and (holds_rows(a) or (is_weighted and is_table(a) and not is_crosstab(a)))
    ):
        return _read_frame_of_two(Table(a), levels, weights)
    if b is None:
        if is_weighted:
            raise ValueError("Weights go with two columns, a and b. A table of counts has its own.")
        declared = partial(levels_of, levels, roles=("a", "b"))
        columns, counts = read_counts(a if table is None else table, declared, is_certain=table is not None)
        return _variables(columns, Weights(counts))
    declared_levels = levels_of(levels, [name_of(a, "a"), name_of(b, "b")], ("a", "b"))
    columns, row_weights = complete_rows(a, b, ("a", "b"), declared_levels, weights)
    return _variables(ranked(columns, (True, True)), row_weights)


def read_mixed(x: Any, ordinal: Any, levels: Levels, *weights: Any) -> Variables:
    """Read the arguments of `polyserial`."""
    roles = "x", "ordinal"
    declared = levels_of(levels, [name_of(x, "x"), name_of(ordinal, "ordinal")], roles)
    if not isinstance(declared[0], str | None):  # A list is for the ordinal variable alone.
        if isinstance(levels, Mapping) and declared[0] is not declared[1]:
            raise ValueError(
                f"levels has a list for {name_of(x, 'x')!r}, but the first variable is continuous."
            )
        declared[0] = None
    (first, second), row_weights = complete_rows(x, ordinal, roles, declared, weights)
    continuous = as_continuous(first)
    if second.levels is None:
        _check_not_swapped(continuous, second)
    return _variables([continuous, rank_levels(second)], row_weights)


def complete_rows(
    first: Any, second: Any, roles: tuple[str, str], levels: Any = (None, None), weights: Any = (None, None)
) -> tuple[list[Column], Weights]:
    """Return two loose columns and their weights, in the rows that have both and that count."""
    a, name = read_column(first, name_of(first, roles[0]), levels[0]), name_of(second, roles[1])
    size = 1 if np.isscalar(second) or not hasattr(second, "__len__") else len(second)
    if size != len(a.values) and not (hasattr(first, "iloc") and hasattr(second, "iloc")):
        raise ValueError(f"{a.name!r} has {len(a.values)} values and {name!r} has {size}. They must pair up.")
    b = read_column(Table({a.name: first}).raw(second, name), name, levels[1])
    if not (common := a.present & b.present).any():
        raise ValueError(f"{a.name!r} and {b.name!r} have no common rows: one is missing in every row.")
    for role, source in zip(("freq_weights", "sample_weights"), weights, strict=True):
        if np.isscalar(source):
            raise TypeError(f"{role} must have a value for each row of {a.name!r}, but got {source!r}.")
    # Weights that are a pandas Series are matched by label to the first column that is one.
    rows = next((own for own in (first, second) if hasattr(own, "iloc")), a.values)
    kept, row_weights = weighted_rows(Table({a.name: rows}), common, *weights)
    return [a.take(kept), b.take(kept)], row_weights


def _variables(columns: list[Column], weights: Weights) -> Variables:
    return Variables(tuple(column.name for column in columns), columns, weights)


def _read_frame_of_two(frame: Table, levels: Levels, weights: tuple[Any, ...]) -> Variables:
    names = names_beside(frame, weights)
    if len(names) != 2:
        raise ValueError(
            f"This is raw data with the columns {listing(names)}. Pass it as two columns, polychoric(a, b), "
            "or get every pair from correlation_matrix(frame, ordinal=True). If it holds counts, pass it "
            "as table=."
        )
    declared = levels_of(levels, list(map(str, names)), ("a", "b"))
    sources = [None if source is None else frame.raw(source, "weights") for source in weights]
    first, second = map(frame.raw, names)
    columns, row_weights = complete_rows(first, second, (str(names[0]), str(names[1])), declared, sources)
    return _variables(ranked(columns, (True, True)), row_weights)


def _check_not_swapped(x: Column, ordinal: Column) -> None:
    few, many = (len(np.unique(column.values)) for column in (x, ordinal))
    if not 1 < few < many or (few > 2 and many <= _LONGEST_SCALE):
        return
    message = (
        f"{ordinal.name!r} has {many} levels and {x.name!r} only {few} values, so they look swapped: the "
        "continuous variable comes first."
    )
    if many > MOST_LEVELS:
        raise ValueError(f"{message} An ordinal one has at most {MOST_LEVELS} levels.")
    warn(f"{message} If they are not, list the levels of {ordinal.name!r} in the option levels.", DataWarning)
