"""Runs one step of an expression so that its result is missing in just the rows where it is unknown.

Dropping every row with a missing input would defeat m.fillna(0). Trusting NumPy would make m > 0 False where
m is NaN. So, as the Notes of `probit.fit` specify, in a row with a missing operand:

- Whatever the step makes of the NaN stands, so that any way to fill a missing value works.
- But the result is missing if the step is arithmetic or a lambda, or has a dtype that cannot say "missing",
  as m > 0 has. This exception is lifted if the expression itself asks whether the operand is missing.
- A missing condition follows three-valued logic: the result is known if True and False would give the same.

A *condition* is a boolean operand. Between steps, conditions and integers have pandas' nullable dtypes if
they hold a missing value, and NumPy's dtypes if not.
"""

import ast
from collections.abc import Callable, Collection, Iterable
from contextlib import suppress
from functools import reduce
from typing import Any

import numpy as np

from jax_bvn._data.formulas.parsing import (
    callee_name,
    column_of,
    has_lambda_or_comprehension,
    identifiers_in,
    is_arithmetic,
    is_missing_test,
    reads_other_rows,
)
from jax_bvn._messages import pandas

# The vectors that a step reads, by the name of a column or the text of an earlier step.
Operands = dict[str, Any]
# Evaluates a syntax tree on operands, with no regard for missing values. Any failure is a ValueError.
Runner = Callable[[ast.expr, Operands], Any]

# Functions whose purpose is to replace missing values.
_FILL_FUNCTIONS = {"fillna", "combine_first", "nan_to_num", "fmax", "fmin"}


def run_step(step: ast.expr, operands: Operands, index: Any, run: Runner, tested: Collection[Any]) -> Any:
    """Return the values of a step in the rows of the pandas `index`, by the rules above.

    `tested` names the operands of which the expression asks whether they are missing.
    """
    if any(map(is_missing_test, ast.walk(step))) or callee_name(step) in _FILL_FUNCTIONS:
        return _run_test_or_fill(step, operands, index, run)
    incomplete = any_missing(operands.values(), len(index))
    if incomplete.any() and not reads_other_rows(step):
        return _run_in_two_parts(step, operands, incomplete, index, run, tested)

    # No operand is missing, or the step needs all rows at once.
    value = run(step, operands)
    if _is_condition(value) and incomplete.any() and has_lambda_or_comprehension(step):
        # In m.groupby(g).transform(lambda s: s > s.median()), pandas has compared each NaN as False.
        return pandas.Series(value, index, "boolean").mask(incomplete)
    return value


def any_missing(vectors: Iterable[Any], size: int) -> np.ndarray:
    """Return a mask of the rows in which any of `vectors`, each of length `size`, has a missing value."""
    return reduce(np.logical_or, map(np.asarray, map(pandas.isna, vectors)), np.zeros(size, bool))


def take_operands(operands: Operands, rows: Any) -> Operands:
    """Return the operands in some rows, with NumPy's dtypes if no missing value is left."""
    return {name: normalise_dtype(values[rows]) for name, values in operands.items()}


def normalise_dtype(values: Any) -> Any:
    """Give booleans and integers a nullable dtype only if one is missing. A list becomes an array."""
    if not isinstance(values, pandas.Series):
        return pandas.Series(values).to_numpy() if isinstance(values, list) else values
    if values.dtype == object and pandas.api.types.infer_dtype(values) == "boolean":
        values = values.astype("boolean")
    fits_numpy = values.dtype.kind in "biu" and not values.hasnans
    return values.astype(values.dtype.numpy_dtype) if fits_numpy and _is_nullable(values) else values


def _run_test_or_fill(step: ast.expr, operands: Operands, index: Any, run: Runner) -> Any:
    """Run a step that deals with missing values itself, such as m.isna() or u.fillna(0), on all rows.

    Its conditions get one dtype whether or not these rows have a missing value, so that a row's result does
    not depend on the others. u.fillna(False) stays a condition. u.fillna(0), or a NumPy call, gets floats.
    """
    arguments = [*getattr(step, "args", ()), *(keyword.value for keyword in getattr(step, "keywords", ()))]
    stays_boolean = "np" not in identifiers_in(step) and all(
        _is_condition(run(a, operands)) for a in arguments
    )
    dtype = "boolean" if stays_boolean else float
    conditions = {name: pandas.Series(v, index, dtype) for name, v in operands.items() if _is_condition(v)}
    return run(step, operands | conditions)


def _run_in_two_parts(
    step: ast.expr,
    operands: Operands,
    incomplete: np.ndarray,
    index: Any,
    run: Runner,
    tested: Collection[Any],
) -> Any:
    """Run a step on the complete rows and on the `incomplete` ones apart, and merge the results."""
    # Each part is a Series of the results that are known, indexed by the positions of their rows.
    parts, value = [], None
    if not incomplete.all():
        value = run(step, take_operands(operands, ~incomplete))
        parts.append(pandas.Series(value).set_axis(np.flatnonzero(~incomplete)))
    with suppress(ValueError):  # A step may fail on a missing value, as astype(int) does. It stays missing.
        value, is_unknown = _run_on_incomplete_rows(step, take_operands(operands, incomplete), run, tested)
        if not (parts and is_unknown.all()):
            parts.append(pandas.Series(value).set_axis(np.flatnonzero(incomplete))[~is_unknown])

    known = pandas.concat(parts or [pandas.Series(dtype=float)])
    # For each row, where its result is in `known`. `take` turns -1 into a missing value.
    positions = np.full(len(index), -1)
    positions[known.index] = np.arange(len(known))
    array = (known.convert_dtypes() if known.dtype.kind in "biu" else known).array
    merged = normalise_dtype(pandas.Series(array.take(positions, allow_fill=True), index))
    # A step that gives an array, as np.where does, gives one here too, unless it needs a nullable dtype.
    return merged.to_numpy() if isinstance(value, np.ndarray) and not _is_nullable(merged) else merged


def _run_on_incomplete_rows(
    step: ast.expr, operands: Operands, run: Runner, tested: Collection[Any]
) -> tuple[Any, np.ndarray]:
    """Return a step's result in rows that each lack an operand, and a mask of where it is to be discarded."""
    conditions = [name for name, values in operands.items() if _is_nullable(values) and _is_condition(values)]
    others = {name: values for name, values in operands.items() if name not in conditions}
    others |= {name: values.astype(float) for name, values in others.items() if _is_nullable(values)}

    # Three-valued logic: fill the missing conditions with False, with True, and with True in one at a time.
    # The result is known if that makes no difference.
    def run_assuming(true_names: tuple[str, ...]) -> Any:
        filled = {name: operands[name].fillna(name in true_names).astype(bool) for name in conditions}
        return run(step, others | filled)

    value, *alternatives = map(run_assuming, {(), tuple(conditions), *((name,) for name in conditions)})
    array = np.asarray(value)
    is_unknown = np.any([pandas.isna(array), *(array != np.asarray(v) for v in alternatives)], axis=0)
    # That logic is for conditions alone. (m > 0) * d is missing even where d is 0, as m * d is.
    is_unknown |= isinstance(step, ast.BinOp) and not all(map(_is_condition, operands.values()))

    # Of the other operands, find those whose missing values the step cannot be trusted with. Booleans,
    # integers and strings have no NaN, but a step that names np.nan has provided for it.
    cannot_say_missing = array.dtype.kind in "biuSU" and "nan" not in identifiers_in(step)
    if cannot_say_missing or has_lambda_or_comprehension(step) or is_arithmetic(step):
        untrusted = list(others)
    elif isinstance(step, ast.Call) and callee_name(step) == "where":
        # np.where takes a NaN in its first argument for True.
        selector = column_of(step.args[0])
        untrusted = [name for name in others if name == selector]
    else:
        untrusted = []
    return value, is_unknown | any_missing(
        (others[name] for name in untrusted if name not in tested), len(array)
    )


def _is_condition(values: Any) -> bool:
    return isinstance(values, bool) or getattr(getattr(values, "dtype", None), "kind", "") == "b"


def _is_nullable(values: Any) -> bool:
    """Tell whether a vector has one of pandas' nullable dtypes, such as "boolean" or "Int64"."""
    return hasattr(values.dtype, "numpy_dtype")
