"""The option `ordinal`, in every form that a choice of columns takes."""

from collections.abc import Hashable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from jax_bvn._data.tables import Table, is_table
from jax_bvn._messages.alerts import DataWarning, listing, warn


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
