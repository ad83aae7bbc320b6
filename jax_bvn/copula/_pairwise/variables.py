"""A frame's columns, sorted into continuous and ordinal variables and paired up."""

from typing import Any, NamedTuple

import numpy as np

from jax_bvn._data.columns import Column
from jax_bvn._data.levels import rank_levels
from jax_bvn._data.tables import Table
from jax_bvn._messages.alerts import listing
from jax_bvn.copula._pairwise.margins import standardised
from jax_bvn.copula._pairwise.pearson import ContinuousPairs
from jax_bvn.copula._pairwise.polychoric import OrdinalPairs, cross_tabulate, fill_empty_cells
from jax_bvn.copula._pairwise.polyserial import MixedPairs
from jax_bvn.copula._pairwise.solver import Family


class Variables(NamedTuple):
    """`names` are column numbers unless `named`."""

    names: tuple[Any, ...]
    named: bool
    columns: list[Column]
    families: list[Family]


def read_variables(data: Any, ordinal: Any, correction: float) -> Variables:
    named = hasattr(data, "columns") or hasattr(data, "keys") or np.ndim(data) != 2
    table = Table(data if named else dict(enumerate(np.transpose(data))))
    if len(table.names) < 2:
        raise ValueError(
            f"A correlation needs two columns or more, but the data have only {table.names[0]!r}."
        )
    ordinal = [ordinal] if isinstance(ordinal, str) else [] if ordinal is None else list(ordinal)
    if unknown := [name for name in ordinal if name not in table.names]:
        raise ValueError(f"ordinal names {listing(unknown)}, but the columns are {listing(table.names, 20)}.")
    columns = [table.column(name) for name in table.names]
    is_ordinal = np.array(
        [name in ordinal or c.levels is not None for name, c in zip(table.names, columns, strict=True)]
    )
    columns = [
        rank_levels(column) if ranked else column for column, ranked in zip(columns, is_ordinal, strict=True)
    ]

    positions = np.flatnonzero(~is_ordinal), np.flatnonzero(is_ordinal)
    continuous, ordinals = ([columns[position] for position in own] for own in positions)
    families: list[Family] = []
    if len(continuous) > 1:
        # With the divisor n, complete data give Pearson's correlation exactly.
        families.append(
            ContinuousPairs(np.array([standardised(c, ddof=0) for c in continuous]), positions[0])
        )
    if continuous and ordinals:
        families.append(MixedPairs([standardised(c, ddof=1) for c in continuous], ordinals, positions))
    if len(ordinals) > 1:
        sizes = [len(column.levels or ()) for column in ordinals]
        counts = fill_empty_cells(cross_tabulate(ordinals), sizes, correction)
        families.append(OrdinalPairs(counts, sizes, positions[1], ordinals))
    return Variables(tuple(table.names), named, columns, families)
