"""A column exactly as the caller has it, out of whichever library and dtype. Plain numbers need no pandas."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np

from jax_bvn._data.columns import Column, plain
from jax_bvn._messages.extras import pandas, require

# Beyond this a float64 skips integers.
LARGEST_EXACT = 2**53


def decode(values: Any, name: str, all_digits: bool = False) -> tuple[Column, bool]:
    """Return a copy of a column, and whether it is categorical, so that its levels come in a set order.

    Objects and text become levels, in order of appearance. So do long integers, if they need `all_digits`.
    """
    if isinstance(values, np.ma.MaskedArray):
        column, _ = decode(values.data, name, all_digits)
        hidden = np.ma.getmaskarray(values).ravel()
        return replace(column, values=np.where(hidden, np.nan, column.values)), False
    dtype: Any = getattr(values, "dtype", None)
    if type(dtype).__name__ == "Enum":  # The ordered categorical of polars.
        column = _from_objects(values.to_numpy(), name).with_levels(tuple(dtype.categories))
        return replace(column, ordered=True), True
    if getattr(getattr(dtype, "pyarrow_dtype", getattr(values, "type", None)), "ordered", False):
        values = require("pyarrow").array(values) if dtype is not None else values
        return decode(values.to_pandas(), name)
    if getattr(dtype, "name", None) == "category":
        values = pandas.Categorical(values)
        positions = np.where(values.codes < 0, np.nan, values.codes.astype(float))
        return Column(name, positions, tuple(map(plain, values.categories)), bool(values.ordered)), True
    array = _as_vector(values, name, all_digits)
    if array.dtype.kind in "iuf":
        return Column(name, array.astype(float)), False
    if array.dtype.kind == "b":
        return Column(name, array.astype(float), (False, True), ordered=True), False
    if array.dtype.kind in "OUST":
        return _from_objects(array, name), False
    raise TypeError(
        f"{name!r} has dtype {array.dtype}. Convert it to real numbers, text or a categorical. Dates and "
        "durations become numbers as, for example, the days since a start."
    )


def decode_labels(values: Any, name: str) -> tuple[np.ndarray, Any]:
    """Return `factorise` of a column of any labels, such as dates or tuples."""
    if isinstance(values, list):  # NumPy would make a matrix of a list of tuples.
        values = np.fromiter(values, object, len(values))
    if getattr(getattr(values, "dtype", None), "name", None) == "category":
        column = decode(values, name)[0]
        return column.values, np.array(column.levels, object)
    positions, labels = factorise(_as_vector(values, name, all_digits=True))
    return np.where(np.ma.getmask(values) if np.ma.isMA(values) else False, np.nan, positions), labels


def factorise(values: np.ndarray) -> tuple[np.ndarray, Any]:
    """Return each value's position among the distinct ones, or NaN if it is missing, and those values."""
    codes, uniques = pandas.factorize(values)
    return np.where(codes < 0, np.nan, codes), uniques


def _as_vector(values: Any, name: str, all_digits: bool) -> np.ndarray:
    """Return one column as a NumPy vector, which may share its memory."""
    if hasattr(getattr(values, "type", None), "index_type"):  # NumPy misreads nulls in an Arrow dictionary.
        values = values.cast(values.type.value_type)
    array = np.asarray(values)
    if array.dtype.kind in "US" and not isinstance(values, np.ndarray):
        array = np.asarray(values, object)  # NumPy turns the numbers and NaN in a list of text into text.
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise ValueError(f"{name!r} must be one column of values, but has shape {array.shape}.")
    if all_digits and array.dtype.kind in "iuf" and (abs(array) >= LARGEST_EXACT).any():
        # With a gap they would have come as floats, so they are fetched as Python's own.
        way = next((way for way in ("to_pylist", "to_list", "tolist") if hasattr(values, way)), None)
        return np.array(getattr(values, way)() if way else values, object).ravel()
    return array


def _from_objects(values: np.ndarray, name: str) -> Column:
    try:
        positions, uniques = factorise(values.astype(object, copy=False))
    except TypeError:
        # The missing values that read_stata can keep, such as ".a", are objects that cannot be hashed.
        known = [None if type(value).__name__ == "StataMissingValue" else value for value in values]
        if odd := [value for value in known if not isinstance(value, Hashable)]:
            raise TypeError(f"{name!r} must hold one number or word in each row, not {odd[0]!r}.") from None
        positions, uniques = factorise(np.array(known, object))
    return Column(name, positions, tuple(map(plain, uniques)))
