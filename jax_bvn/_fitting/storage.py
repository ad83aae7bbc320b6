"""Pickles of results that later releases can open.

A pickle holds a call of `restore` on a public class name, a format number and plain data: Python's own
types and NumPy arrays. So `restore` must keep its name and module. A change to the fields of a stored
class needs a new `FORMAT`, and either a default for the field or a step in the class's `_upgraded`.

The user's row and column labels go through `pack_labels`, so that a pickle does not depend on a release of
pandas either.
"""

import dataclasses
import datetime
import importlib
from decimal import Decimal
from typing import Any, ClassVar, Self
from uuid import UUID

import numpy as np

from jax_bvn._messages import require

FORMAT = 4


class Stored:
    """Base class of a frozen dataclass that pickles as plain data."""

    # The path by which `restore` imports the class, such as "jax_bvn.probit.Result".
    _public_name: ClassVar[str]

    def _state(self) -> dict[str, Any]:
        """Return the fields by name. A subclass converts those that are not plain data."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}  # type: ignore[arg-type]

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        """Undo `_state`."""
        return cls(**state)

    @classmethod
    def _upgraded(cls, state: dict[str, Any], version: int) -> dict[str, Any]:
        """Convert a state from the earlier format `version` to the present one."""
        return state

    def __reduce__(self) -> tuple[Any, ...]:
        return restore, (self._public_name, FORMAT, self._state())


def restore(public_name: str, version: int, state: dict[str, Any]) -> Any:
    """Rebuild a result from what `Stored.__reduce__` wrote."""
    if version > FORMAT:
        raise ValueError(
            f"This {public_name} was stored in format {version}, and this release reads formats up to "
            f"{FORMAT}. Upgrade jax_bvn to open it."
        )
    module, name = public_name.rsplit(".", 1)
    cls = getattr(importlib.import_module(module), name)
    if not issubclass(cls, Stored):  # An `ArrayResult`, which is a named tuple.
        return cls(**state)
    return cls._from_state(state if version == FORMAT else cls._upgraded(state, version))


# Types of label that are stored as they are.
_PLAIN = (str, int, float, bool, bytes, type(None), datetime.date, datetime.time, Decimal, UUID)


def pack_labels(labels: Any) -> Any:
    """Convert a pandas index, or a tuple or array of labels, to Python's own types and NumPy arrays.

    Labels that are plain already, and None, are returned unchanged, without importing pandas.
    """
    if labels is None or (isinstance(labels, np.ndarray) and labels.dtype != object):
        return labels
    if isinstance(labels, tuple) and all(type(label) in _PLAIN for label in labels):
        return labels
    pandas = require("pandas")
    index = labels if isinstance(labels, pandas.Index) else pandas.Index(list(labels))
    kind, parts = _split_index(index)
    return {"kind": kind, "parts": parts, "names": [_pack_label(name) for name in index.names]}


def unpack_labels(packed: Any) -> Any:
    """Undo `pack_labels`. Labels that were not plain come back as a pandas index."""
    if not isinstance(packed, dict):
        return packed
    index = _join_index(packed["kind"], packed["parts"])
    return index.set_names([_unpack_label(name) for name in packed["names"]])


def _split_index(index: Any) -> tuple[str, list[Any]]:
    """Return the kind of a pandas index and its parts as plain data. Both belong to the stored format."""
    pandas = require("pandas")
    if isinstance(index, pandas.MultiIndex):
        return "levels", [list(map(pack_labels, index.levels)), list(map(np.array, index.codes))]
    if isinstance(index, pandas.CategoricalIndex):
        return "categories", [np.array(index.codes), pack_labels(index.categories), bool(index.ordered)]
    if isinstance(index, pandas.IntervalIndex):
        return "intervals", [pack_labels(index.left), pack_labels(index.right), index.closed]
    if isinstance(index, pandas.PeriodIndex):
        return "periods", [np.array(index.asi8), index.freqstr]
    if (zone := getattr(index, "tz", None)) is not None:
        name = getattr(zone, "key", None) or getattr(zone, "zone", None)
        return "zoned", [np.array(index.tz_convert(None)), name or datetime.timezone(_utc_offset(zone))]
    if isinstance(index.dtype, np.dtype) and index.dtype != object:
        return "array", [np.array(index)]
    return "objects", [_pack_label(label) for label in index]


def _join_index(kind: str, parts: list[Any]) -> Any:
    """Undo `_split_index`."""
    pandas = require("pandas")
    match kind, parts:
        case "levels", [levels, codes]:
            return pandas.MultiIndex(list(map(unpack_labels, levels)), codes)
        case "categories", [codes, categories, ordered]:
            return pandas.Index(pandas.Categorical.from_codes(codes, unpack_labels(categories), ordered))
        case "intervals", [left, right, closed]:
            return pandas.IntervalIndex.from_arrays(unpack_labels(left), unpack_labels(right), closed)
        case "periods", [ordinals, frequency]:
            return pandas.PeriodIndex.from_ordinals(ordinals, freq=frequency)
        case "zoned", [instants, zone]:
            return pandas.DatetimeIndex(instants, tz="UTC").tz_convert(zone)
        case "array", [values]:
            return pandas.Index(values)
    return pandas.Index([_unpack_label(label) for label in parts], tupleize_cols=False)


def _utc_offset(zone: datetime.tzinfo) -> datetime.timedelta:
    """Return the offset of a time zone that has no name, or 0 if its offset varies with the date."""
    return zone.utcoffset(None) or datetime.timedelta(0)


def _pack_label(label: Any) -> Any:
    """Convert one label to plain data.

    A scalar for which pandas has a type of index, such as a `Timestamp`, is packed as an index of length 1.
    Any other object is stored as its text.
    """
    if type(label) in _PLAIN:
        return label
    if isinstance(label, tuple):
        return tuple(map(_pack_label, label))
    pandas = require("pandas")
    if label is pandas.NA or label is pandas.NaT:
        return None
    singleton = pandas.Index([label])
    has_index_type = (
        isinstance(singleton, pandas.IntervalIndex | pandas.PeriodIndex) or singleton.dtype.kind != "O"
    )
    return pack_labels(singleton) if has_index_type else str(label)


def _unpack_label(label: Any) -> Any:
    """Undo `_pack_label`."""
    if isinstance(label, tuple):
        return tuple(map(_unpack_label, label))
    return unpack_labels(label)[0] if isinstance(label, dict) else label
