"""Runs an expression step by step. A statistic such as x.mean() keeps the value that it first had."""

import ast
import copy
from contextlib import suppress
from typing import Any

import numpy as np

from jax_bvn._data.columns import Column, Columns
from jax_bvn._data.formulas.expressions import Expression, standing_alone
from jax_bvn._data.formulas.gaps import Operands, by_rows, missing, plain, take
from jax_bvn._data.formulas.internals import functions, give_state, has_coding, is_stateful
from jax_bvn._data.formulas.syntax import COLUMN, bound_names, called, column_of, columns_in, rewritten, words
from jax_bvn._data.text import meaning
from jax_bvn._messages.alerts import listing
from jax_bvn._messages.extras import pandas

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
