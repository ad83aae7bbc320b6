"""A column exactly as the caller has it, out of whichever library and dtype. Plain numbers need no pandas."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np

from jax_bvn._data.columns import Column, plain
from jax_bvn._data.text import is_missing
from jax_bvn._messages.extras import require

# Beyond this a float64 skips integers.
LARGEST_EXACT = 2**53


def decode(values: Any, name: str) -> tuple[Column, bool]:
    """Return a copy of a column, and whether it is categorical, so that its levels come in a set order.

    Objects and text become levels, in order of appearance.
    """
    if isinstance(values, np.ma.MaskedArray):
        column, _ = decode(values.data, name)
        hidden = np.ma.getmaskarray(values).ravel()
        return replace(column, values=np.where(hidden, np.nan, column.values)), False
    dtype: Any = getattr(values, "dtype", None)
    if type(dtype).__name__ == "Enum":  # The ordered categorical of polars.
        column = _from_objects(values.to_numpy(), name).with_levels(tuple(dtype.categories))
        return replace(column, ordered=True), True
    if getattr(getattr(dtype, "pyarrow_dtype", getattr(values, "type", None)), "ordered", False):
        values = require("pyarrow").array(values) if dtype is not None else values
        return decode(values.to_pandas(), name)
    if is_categorical(values):
        values = require("pandas").Categorical(values)
        positions = np.where(values.codes < 0, np.nan, values.codes.astype(float))
        return Column(name, positions, tuple(map(plain, values.categories)), bool(values.ordered)), True
    array = as_vector(values, name)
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


def is_categorical(values: Any) -> bool:
    """Tell whether a column is a categorical of pandas."""
    return getattr(getattr(values, "dtype", None), "name", None) == "category"


def as_vector(values: Any, name: str) -> np.ndarray:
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
    return array


def with_all_digits(values: Any, name: str) -> Any:
    """Return long integers, such as identifiers, as Python's own, since float64 would merge some of them."""
    if is_categorical(values):
        return values
    array = as_vector(values, name)
    if array.dtype.kind not in "iuf" or not (abs(array) >= LARGEST_EXACT).any():
        return values
    export = next(
        filter(None, (getattr(values, way, None) for way in ("to_pylist", "to_list", "tolist"))), None
    )
    return np.array(values if export is None else export(), object)


def factorise(values: np.ndarray) -> tuple[np.ndarray, Any]:
    """Return each value's position among the distinct ones, or NaN if it is missing, and those values."""
    codes, uniques = require("pandas").factorize(values)
    return np.where(codes < 0, np.nan, codes), uniques


def _from_objects(values: np.ndarray, name: str) -> Column:
    try:
        positions, uniques = factorise(values.astype(object, copy=False))
    except TypeError:
        # The missing values that read_stata can keep, such as ".a", are objects that cannot be hashed.
        odd = [value for value in values if not isinstance(value, Hashable) and not is_missing(str(value))]
        if odd:
            raise TypeError(f"{name!r} must hold one number or word in each row, not {odd[0]!r}.") from None
        positions, uniques = factorise(np.where([isinstance(x, Hashable) for x in values], values, np.nan))
    return Column(name, positions, tuple(map(plain, uniques)))
