"""Pickles that later releases can open.

A pickle holds a call of `restore` on a public class name, a format number and plain data: Python's own
types and NumPy arrays. So `restore` must keep its name and place, and a change to the fields of a stored
class needs a new `FORMAT`, and a default or a step in its `_upgraded`. A user's labels go through
`labels.pack_labels`.

The labels of rows or columns as plain data, so that a pickle does not depend on a release of pandas.
"""

import dataclasses
import datetime
import importlib
from decimal import Decimal
from typing import Any, ClassVar, Self
from uuid import UUID

import numpy as np

from jax_bvn._messages import require

FORMAT = 3


class Stored:
    """A frozen dataclass that pickles as plain data."""

    _public_name: ClassVar[str]

    def _state(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}  # type: ignore[arg-type]

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        return cls(**state)

    @classmethod
    def _upgraded(cls, state: dict[str, Any], version: int) -> dict[str, Any]:
        """Return a state that was stored in an earlier format as the present format would hold it."""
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
    if not issubclass(cls, Stored):
        return cls(**state)
    return cls._from_state(state if version == FORMAT else cls._upgraded(state, version))


_PLAIN = (str, int, float, bool, bytes, type(None), datetime.date, datetime.time, Decimal, UUID)


def pack_labels(labels: Any) -> Any:
    """Return a pandas index, or a tuple or array of labels, in Python's own types and NumPy arrays.

    What is plain already, None included, comes back as it is and needs no pandas.
    """
    if labels is None or (isinstance(labels, np.ndarray) and labels.dtype != object):
        return labels
    if isinstance(labels, tuple) and all(type(label) in _PLAIN for label in labels):
        return labels
    pandas = require("pandas")
    index = labels if isinstance(labels, pandas.Index) else pandas.Index(list(labels))
    kind, parts = _taken_apart(index)
    return {"kind": kind, "parts": parts, "names": [_pack_one(name) for name in index.names]}


def unpack_labels(packed: Any) -> Any:
    """Undo `pack_labels`. Labels that were not plain come back as a pandas index."""
    if not isinstance(packed, dict):
        return packed
    index = _put_together(packed["kind"], packed["parts"])
    return index.set_names([_unpack_one(name) for name in packed["names"]])


def _taken_apart(index: Any) -> tuple[str, list[Any]]:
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
        return "zoned", [np.array(index.tz_convert(None)), name or datetime.timezone(_offset(zone))]
    if isinstance(index.dtype, np.dtype) and index.dtype != object:
        return "array", [np.array(index)]
    return "objects", [_pack_one(label) for label in index]


def _put_together(kind: str, parts: list[Any]) -> Any:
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
    return pandas.Index([_unpack_one(label) for label in parts], tupleize_cols=False)


def _offset(zone: datetime.tzinfo) -> datetime.timedelta:
    """Return the offset of a zone that has no name. One whose offset varies falls back on UTC."""
    return zone.utcoffset(None) or datetime.timedelta(0)


def _pack_one(label: Any) -> Any:
    if type(label) in _PLAIN:
        return label
    if isinstance(label, tuple):
        return tuple(map(_pack_one, label))
    pandas = require("pandas")
    if label is pandas.NA or label is pandas.NaT:
        return None
    alone = pandas.Index([label])
    is_known = isinstance(alone, pandas.IntervalIndex | pandas.PeriodIndex) or alone.dtype.kind != "O"
    return pack_labels(alone) if is_known else str(label)


def _unpack_one(label: Any) -> Any:
    if isinstance(label, tuple):
        return tuple(map(_unpack_one, label))
    return unpack_labels(label)[0] if isinstance(label, dict) else label
