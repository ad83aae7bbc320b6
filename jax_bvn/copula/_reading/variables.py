"""Columns that are ready to correlate."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from jax_bvn._data.codes import warn_of_codes
from jax_bvn._data.columns import Column
from jax_bvn._data.levels import OrderAmbiguities, rank_levels, warn_of_orders
from jax_bvn._data.weights import Weights
from jax_bvn._messages.alerts import listing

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
