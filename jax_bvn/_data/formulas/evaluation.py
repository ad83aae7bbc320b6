"""What one step of an expression gives in the rows where an operand is missing.

Whatever the step makes of a NaN stands, so that any way to fill a gap works. The exception is a step that
cannot answer "missing", such as a comparison. Conditions and integers with gaps have pandas' nullable dtypes.

Runs an expression step by step. A statistic such as x.mean() keeps the value that it first had.

The steps in which a row depends on other rows. They cannot be run on new data, so they become columns.
"""

import ast
import copy
from collections.abc import Callable, Collection, Iterable
from contextlib import suppress
from functools import reduce
from typing import Any

import numpy as np

from jax_bvn._data.columns import Column, Columns, meaning, take_all
from jax_bvn._data.formulas.internals import functions, give_state, has_coding, is_stateful
from jax_bvn._data.formulas.parsing import (
    CHOICES,
    COLUMN,
    Expression,
    bound_names,
    called,
    column_of,
    columns_in,
    is_arithmetic,
    is_test,
    rewritten,
    spans_rows,
    standing_alone,
    words,
)
from jax_bvn._data.reading import read_column
from jax_bvn._data.tables import aligned
from jax_bvn._messages import listing, pandas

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


_OPERATIONS = ast.Call, ast.Attribute, ast.Subscript, ast.BinOp, ast.UnaryOp, ast.Compare, ast.ListComp


class Evaluator:
    """An expression as `steps` that each give a value for every row, and the statistics that it `learnt`.

    It learns from `columns`, whose rows have the pandas `index`. A step goes by its text, and later steps
    read it as they would a column. `variables` are the columns that a row needs.
    """

    def __init__(self, expression: Expression, columns: Columns, index: Any) -> None:
        self._expression = expression
        self.learnt: dict[str, Any] = {}
        self.steps: dict[str, ast.expr] = {}
        self._block: ast.expr | None = None  # A last step that gives no vector, such as a spline.
        tree, coding = copy.deepcopy(expression.tree), copy.deepcopy(expression.coding)
        scope, bound = dict(columns), bound_names(tree)
        for node in [*ast.walk(tree), *([coding] if coding else [])]:
            _respell_constants(node, columns)
            if isinstance(node, ast.Call) and is_stateful(node):
                give_state(node, self._keep({}))
                if called(node) == "bs" and all(word.arg != "extrapolation" for word in node.keywords):
                    # One row beyond the knots must not stop the others.
                    node.keywords.append(ast.keyword("extrapolation", ast.Constant("na")))
        last = rewritten(tree, lambda node: self._settle(node, scope, index, bound))
        self._last = column_of(last) or vars(tree)["source"]
        if not column_of(last):
            self.steps[self._last] = self._block = last
        self.variables = list(dict.fromkeys(self._leaves(last)))
        # What follows the variable in C(), by position and by name.
        arguments, keywords = (coding.args[1:], coding.keywords) if coding else ([], [])
        self.arguments = [self.run(node, self.operands(node, scope, index)) for node in arguments]
        self.keywords: Any = {k.arg: self.run(k.value, self.operands(k, scope, index)) for k in keywords}

    def values(self, columns: Columns, size: int) -> Any:
        """Return a vector, or the several columns of a transform such as poly()."""
        value = self.compute(self._last, dict(columns), pandas.RangeIndex(size))
        if not (self.variables and (isinstance(value, dict) or np.shape(value)[:1] == (size,))):
            raise ValueError(
                f"{self._expression.text!r} does not give one value for each row. Check its names, or "
                "compute it as a column first."
            )
        return value

    def compute(self, name: str, scope: Operands, index: Any) -> Any:
        """Return the values of a column or a step. `scope` starts as the columns, and keeps what is done."""
        if name not in scope:
            operands = self.operands(step := self.steps[name], scope, index)
            if step is self._block:
                return self.run(step, operands)
            scope[name] = plain(by_rows(step, operands, index, self.run, self._expression.tested))
        elif isinstance(scope[name], Column):
            scope[name] = _series(scope[name], index, "cat" in words(self._expression.tree))
        return scope[name]

    def operands(self, node: ast.AST, scope: Operands, index: Any) -> Operands:
        return {name: self.compute(name, scope, index) for name in columns_in(node)}

    def run(self, node: ast.expr, operands: Operands) -> Any:
        code = compile(ast.fix_missing_locations(ast.Expression(node)), "<formula>", "eval")
        try:
            # A value such as log(0) is reported by name later on.
            with np.errstate(all="ignore"):
                return eval(code, functions() | self.learnt | {COLUMN + n: v for n, v in operands.items()})
        except Exception as error:
            raise ValueError(
                f"Cannot compute {self._expression.text!r}: {error}. {_remedy(node, operands)}"
            ) from error

    def _settle(self, node: ast.expr, scope: Operands, index: Any, bound: set[str]) -> ast.expr:
        """Give a statistic or a step a name. Anything else, such as x.groupby(g), joins the next step."""
        reads_data = columns_in(node) or words(node) & self.learnt.keys()
        if not (isinstance(node, _OPERATIONS) and reads_data) or bound & (words(node) - bound_names(node)):
            return node
        value, rows = self._first_value(node, self.operands(node, scope, index), index)
        if _is_statistic(value, rows):
            return self._keep(value)
        if not _is_vector(value):
            return node
        self.steps[text := vars(node)["source"]] = node
        return ast.Name(COLUMN + text, ast.Load())

    def _first_value(self, node: ast.expr, operands: Operands, index: Any) -> tuple[Any, Any]:
        """Return a value and the rows that it is from: all, or the complete ones if a gap would spoil it."""
        if 0 < (complete := ~missing(operands.values(), len(index))).sum() < len(index):
            with suppress(ValueError):
                value = np.nan if is_stateful(node) else self.run(node, operands)
                is_figure = isinstance(value, float | np.ndarray) and _is_statistic(value, index)
                if not (is_figure and np.any(pandas.isna(value))):
                    return value, index
            operands, index = take(operands, complete), index[complete]
        return self.run(node, operands), index

    def _leaves(self, node: ast.expr) -> list[str]:
        steps = self.steps
        return [leaf for n in columns_in(node) for leaf in (self._leaves(steps[n]) if n in steps else [n])]

    def _keep(self, value: Any) -> ast.Name:
        self.learnt[name := f"learnt {len(self.learnt)}"] = value
        return ast.Name(name, ast.Load())


def _series(column: Column, index: Any, as_categorical: bool) -> Any:
    """Return a copy of a column as pandas would hold it."""
    if column.is_numeric:
        numbers = pandas.Series(column.numbers(), index, name=column.name, copy=True)
        return plain(numbers.astype("boolean")) if column.boolean else numbers
    codes = np.nan_to_num(column.values, nan=-1).astype(int)
    values = pandas.Categorical.from_codes(codes, list(column.levels or ()), column.ordered)
    is_text = not (column.ordered or as_categorical)
    return pandas.Series(np.asarray(values) if is_text else values, index, name=column.name)


def _is_statistic(value: Any, index: Any) -> bool:
    if isinstance(value, pandas.Series):
        return not value.index.equals(index)
    if isinstance(value, list | np.ndarray | pandas.Index):
        return len(index) not in np.shape(value)
    return isinstance(value, tuple) or np.isscalar(value)


def _is_vector(value: Any) -> bool:
    """Tell whether a value can pass to the next step as a column, which an index and dates cannot."""
    is_array = isinstance(value, (list, np.ndarray, pandas.Series)) and not has_coding(value)
    return is_array and np.ndim(value) == 1 and pandas.Series(value).dtype.kind not in "mM"


def _respell_constants(node: ast.AST, columns: Columns) -> None:
    """Let g == "yes" or g.isin(["yes"]) find the level "Yes", since reading gave each level one spelling."""
    names = standing_alone([node]) if isinstance(node, ast.Compare | ast.Call) else ()
    levels = [level for name in names if name for level in columns[name].levels or ()]
    known = {meaning(level): level for level in levels}
    for child in ast.iter_child_nodes(node):
        for part in () if columns_in(child) else ast.walk(child):
            if isinstance(part, ast.Constant) and isinstance(part.value, str) and part.value not in levels:
                part.value = known.get(meaning(part.value), part.value)


def _remedy(node: ast.expr, operands: Operands) -> str:
    operators = {type(getattr(part, "op", None)) for part in ast.walk(node)}
    if ast.BitXor in operators:
        return "Within Python, ^ is not a power. Write ** instead, as in I(x**2)."
    if operators & {ast.And, ast.Or, ast.Not, ast.BitAnd, ast.BitOr, ast.Invert}:
        return "Join comparisons with & and |, each in brackets, as in I((x > 0) & (d == 1))."
    if texts := [name for name, values in operands.items() if values.dtype.kind == "O"]:
        return f"Note that {listing(texts)} holds text or categories, not numbers."
    return "Correct it, or compute it as a column first."


_BATCHES, _LONE_ROWS = 31, 8


def mixing_steps(expressions: Iterable[Expression], columns: Columns, index: Any) -> dict[str, Column]:
    """Return the values of those steps by their text. `index` is pandas' for the rows."""
    found: dict[str, Column] = {}
    for expression in (e for e in expressions if not is_arithmetic(e.tree, CHOICES)):
        try:
            evaluator = Evaluator(expression, columns, index)
        except ValueError:  # It may work in the rows that are used. If not, it is reported there.
            continue
        for text, step in evaluator.steps.items():
            known = {name: columns[name] for name in expression.variables} | found
            if text in found or (is_arithmetic(step, CHOICES) and words(step).isdisjoint(evaluator.learnt)):
                continue
            value = evaluator.compute(text, dict(known), index)
            if has_coding(value) or np.shape(value)[:1] != index.shape:
                continue
            if spans_rows(step) or _changes_with_batch(evaluator, text, known, value):
                if not has_code(step):  # As in np.roll, the gaps keep their places among the other rows.
                    value = evaluator.run(step, evaluator.operands(step, known, index))
                found[text] = read_column(aligned(value, index, text), text)
    return found


def _changes_with_batch(evaluator: Evaluator, text: str, columns: Columns, values: Any) -> bool:
    """Compute a few rows alone, and every row again in a block and in a reversed stride."""
    whole = pandas.DataFrame(values).reset_index(drop=True)
    size, width = len(whole), -(-len(whole) // _BATCHES)
    batches = [slice(row, row + 1) for row in whole[: 2**16].drop_duplicates().index[:_LONE_ROWS]]
    batches += [slice(start, start + width) for start in range(0, size, width)]
    batches += [slice(-1 - start, None, -_BATCHES) for start in range(min(size, _BATCHES))]
    try:
        for rows in batches:
            expected = whole[rows].reset_index(drop=True)
            found = pandas.DataFrame(evaluator.compute(text, take_all(columns, rows), expected.index))
            if not found.equals(expected):  # They may differ only in dtype, or by rounding.
                first, second = (frame.to_numpy(object, na_value=None) for frame in (found, expected))
                differ = first != second.reshape(first.shape)
                if not np.allclose(first[differ].astype(float), second[differ].astype(float), 1e-10, 0):
                    return True
    except ValueError:
        return True
    return False
