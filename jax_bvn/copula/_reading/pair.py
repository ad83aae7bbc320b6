"""Two variables, from loose columns, from a frame of two, or from their table of counts."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from jax_bvn._data.columns import MOST_LEVELS, Column
from jax_bvn._data.counts.doubts import holds_rows, is_crosstab
from jax_bvn._data.counts.table import read_counts
from jax_bvn._data.levels import rank_levels
from jax_bvn._data.reading import read_column
from jax_bvn._data.tables import Table, is_table, name_of
from jax_bvn._data.weights import Weights, weighted_rows
from jax_bvn._messages.alerts import DataWarning, listing, warn
from jax_bvn.copula._reading.frame import names_beside
from jax_bvn.copula._reading.variables import Levels, Variables, as_continuous, levels_of, ranked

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
