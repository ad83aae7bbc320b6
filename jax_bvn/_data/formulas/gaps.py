"""What one step of an expression gives in the rows where an operand is missing.

Whatever the step makes of a NaN stands, so that any way to fill a gap works. The exception is a step that
cannot answer "missing", such as a comparison. Conditions and integers with gaps have pandas' nullable dtypes.
"""

import ast
from collections.abc import Callable, Collection, Iterable
from contextlib import suppress
from functools import reduce
from typing import Any

import numpy as np

from jax_bvn._data.formulas.syntax import called, column_of, is_arithmetic, is_test, spans_rows, words
from jax_bvn._messages.extras import pandas

Operands = dict[str, Any]
Run = Callable[[ast.expr, Operands], Any]
_FILLS = {"fillna", "combine_first", "nan_to_num", "fmax", "fmin"}


def by_rows(step: ast.expr, operands: Operands, index: Any, run: Run, tested: Collection[Any]) -> Any:
    """Return the values of a step. The expression itself deals with the gaps of `tested` operands."""
    if any(map(is_test, ast.walk(step))) or called(step) in _FILLS:
        # Filled with a number, a condition is a number, even in rows that come without a gap.
        arguments = [*getattr(step, "args", ()), *(word.value for word in getattr(step, "keywords", ()))]
        is_logical = "np" not in words(step) and all(_is_condition(run(a, operands)) for a in arguments)
        dtype = "boolean" if is_logical else float
        held = {name: pandas.Series(v, index, dtype) for name, v in operands.items() if _is_condition(v)}
        return run(step, operands | held)
    if not (gaps := missing(operands.values(), len(index))).any() or spans_rows(step):
        # A lambda that is handed whole columns compares their gaps as pandas does.
        is_blind = _is_condition(value := run(step, operands)) and gaps.any() and has_code(step)
        return pandas.Series(value, index, "boolean").mask(gaps) if is_blind else value
    parts, value = [], None
    if not gaps.all():
        parts.append(pandas.Series(value := run(step, take(operands, ~gaps))).set_axis(np.flatnonzero(~gaps)))
    with suppress(ValueError):  # As astype(int) does, a step may fail on a gap. Then it stays one.
        value, unknown = _in_gaps(step, take(operands, gaps), run, tested)
        if not (parts and unknown.all()):
            parts.append(pandas.Series(value).set_axis(np.flatnonzero(gaps))[~unknown])
    joined, places = pandas.concat(parts or [pandas.Series(dtype=float)]), np.full(len(index), -1)
    places[joined.index] = np.arange(len(joined))
    array = (joined.convert_dtypes() if joined.dtype.kind in "biu" else joined).array
    joined = plain(pandas.Series(array.take(places, allow_fill=True), index))
    return joined.to_numpy() if isinstance(value, np.ndarray) and not _is_nullable(joined) else joined


def missing(vectors: Iterable[Any], size: int) -> np.ndarray:
    """Tell in which rows any of some vectors has a gap."""
    return reduce(np.logical_or, map(np.asarray, map(pandas.isna, vectors)), np.zeros(size, bool))


def has_code(tree: ast.AST) -> bool:
    return any(isinstance(node, ast.Lambda | ast.comprehension) for node in ast.walk(tree))


def take(operands: Operands, rows: Any) -> Operands:
    return {name: plain(values[rows]) for name, values in operands.items()}


def plain(values: Any) -> Any:
    """Give booleans and integers a nullable dtype only if they have gaps."""
    if not isinstance(values, pandas.Series):
        return pandas.Series(values).to_numpy() if isinstance(values, list) else values
    if values.dtype == object and pandas.api.types.infer_dtype(values) == "boolean":
        values = values.astype("boolean")
    is_full = values.dtype.kind in "biu" and not values.hasnans
    return values.astype(values.dtype.numpy_dtype) if is_full and _is_nullable(values) else values


def _in_gaps(step: ast.expr, operands: Operands, run: Run, tested: Collection[Any]) -> tuple[Any, np.ndarray]:
    """Return what a step gives in rows that each have a gap, and in which of them that is no answer."""
    conditions = [name for name, values in operands.items() if _is_nullable(values) and _is_condition(values)]
    others = {name: values for name, values in operands.items() if name not in conditions}
    others |= {name: values.astype(float) for name, values in others.items() if _is_nullable(values)}
    # A missing condition may be true or false, and the value is known if that makes no difference.
    value, *alternatives = (
        run(step, others | {name: operands[name].fillna(name in true).astype(bool) for name in conditions})
        for true in {(), tuple(conditions), *((name,) for name in conditions)}
    )
    found = np.asarray(value)
    unknown = np.any([pandas.isna(found), *(found != np.asarray(v) for v in alternatives)], axis=0)
    unknown |= isinstance(step, ast.BinOp) and not all(map(_is_condition, operands.values()))
    is_mute = found.dtype.kind in "biuSU" and "nan" not in words(step)
    if not (is_mute or has_code(step) or is_arithmetic(step)):
        # Of the rest, only np.where mistakes a NaN, for true.
        first = column_of(step.args[0]) if isinstance(step, ast.Call) and called(step) == "where" else None
        others = {name: values for name, values in others.items() if name == first}
    return value, unknown | missing((v for n, v in others.items() if n not in tested), len(found))


def _is_condition(values: Any) -> bool:
    return isinstance(values, bool) or getattr(getattr(values, "dtype", None), "kind", "") == "b"


def _is_nullable(values: Any) -> bool:
    return hasattr(values.dtype, "numpy_dtype")
