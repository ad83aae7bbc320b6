"""Runs an expression so that each row's value depends on that row alone.

A statistic such as x.mean() keeps the value that it had at the first run. A step that mixes the rows, such
as lag(x), cannot be run again on other rows, so `mixing_steps` hands it over to be kept as a column.
"""

import ast
import copy
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from jax_bvn._data.columns import Column, plain
from jax_bvn._data.formulas.expressions import (
    COLUMN,
    Expression,
    bound_names,
    called,
    column_of,
    columns_in,
    functions,
    is_opaque,
    is_stateful,
)
from jax_bvn._data.reading import read_column
from jax_bvn._data.text import meaning
from jax_bvn._messages.alerts import listing
from jax_bvn._messages.extras import require

_PROBED_ROWS = 64
# These look at other rows so seldom that a probe could miss it.
_MIXING = {"ffill", "bfill", "interpolate", "duplicated"}


class Evaluator:
    """An expression with what it learnt from the first columns that it saw."""

    def __init__(self, expression: Expression, columns: Mapping[str, Column]) -> None:
        self._expression = expression
        self.learnt: dict[str, Any] = {}
        self._tree, self._coding = expression.tree, copy.deepcopy(expression.coding)
        if expression.column is None:
            self._tree = _BottomUp(partial(_refill, columns)).visit(copy.deepcopy(self._tree))
        # Booleans with gaps are floats, and must stay so in rows that have no gaps.
        booleans = (name for name in expression.variables if columns[name].boolean)
        self._has_gaps = {name for name in booleans if not columns[name].present.all()}
        for node in [*ast.walk(self._tree), *([self._coding] if self._coding else [])]:
            _respell_constants(node, columns)
            if isinstance(node, ast.Call) and is_stateful(node):
                node.keywords.append(ast.keyword("_state", self._keep({})))
                if called(node) == "bs" and all(word.arg != "extrapolation" for word in node.keywords):
                    # One row beyond the knots must not stop the others.
                    node.keywords.append(ast.keyword("extrapolation", ast.Constant("na")))

    def learn(self, columns: Mapping[str, Column], on_rows: Callable[..., ast.expr] | None = None) -> None:
        """Replace each statistic by its value. `on_rows` may replace the steps that give one for each row."""
        if self._expression.is_arithmetic:
            return
        scope, bound = self._scope(columns), bound_names(self._tree)
        size = len(columns[self._expression.variables[0]].values) if self._expression.variables else 0

        def settle(node: ast.expr) -> ast.expr:
            free = {part.id for part in ast.walk(node) if isinstance(part, ast.Name)} - bound_names(node)
            if not (is_opaque(node) and columns_in(node) and bound.isdisjoint(free)):
                return node
            value = self._run(node, scope)
            if _is_statistic(value, size):
                return self._keep(value)
            return node if on_rows is None else on_rows(node, value, scope)

        self._tree = _BottomUp(settle).visit(self._tree)

    def values(self, columns: Mapping[str, Column], size: int) -> Any:
        """Return a vector, or the several columns of a transform such as poly()."""
        value = self._run(self._tree, self._scope(columns))
        if not isinstance(value, dict) and np.shape(value)[:1] != (size,):
            raise ValueError(
                f"{self._expression.text!r} does not give one value for each row. Check its names, or "
                "compute it as a column first."
            )
        return value

    def coding_options(self, columns: Mapping[str, Column]) -> tuple[list[Any], dict[Any, Any]]:
        """Return what follows the variable in C()."""
        if self._coding is None:
            return [], {}
        scope = self._scope(columns) if len(self._coding.args) + len(self._coding.keywords) > 1 else {}
        keywords = {word.arg: self._run(word.value, scope) for word in self._coding.keywords}
        return [self._run(node, scope) for node in self._coding.args[1:]], keywords

    def set_aside(self, columns: Mapping[str, Column], found: dict[str, Column]) -> None:
        """Learn, and add to `found` the values of each step in which a row depends on other rows."""
        pandas = require("pandas")

        def if_mixing(node: ast.expr, value: Any, scope: dict[str, Any]) -> ast.expr:
            is_vector = isinstance(value, (list, np.ndarray, pandas.Series)) and np.ndim(value) == 1
            if not is_vector or (called(node) not in _MIXING and self._is_rowwise(node, value, scope)):
                return node
            source = vars(node)["source"]
            found[source] = read_column(value, source)
            scope[COLUMN + source] = _series(found[source])
            return ast.Name(COLUMN + source, ast.Load())

        self.learn(columns, if_mixing)

    def _is_rowwise(self, node: ast.expr, value: Any, scope: dict[str, Any]) -> bool:
        """Run a step on a few rows in reverse, and on some alone, and see if their values stay."""
        spread = np.unique(np.linspace(0, len(value) - 1, min(len(value), _PROBED_ROWS)).astype(int))[::-1]
        expected = require("pandas").Series(value)
        for rows in (spread, *spread[:: _PROBED_ROWS // 4, None]):
            part = {name: series.iloc[rows].reset_index(drop=True) for name, series in scope.items()}
            try:
                if not _agree(self._run(node, part), expected.iloc[rows]):
                    return False
            except ValueError:
                return False
        return True

    def _keep(self, value: Any) -> ast.Name:
        self.learnt[name := f"learnt {len(self.learnt)}"] = value
        return ast.Name(name, ast.Load())

    def _scope(self, columns: Mapping[str, Column]) -> dict[str, Any]:
        has_codes = any(getattr(node, "attr", None) == "cat" for node in ast.walk(self._expression.tree))
        return {
            COLUMN + name: _series(columns[name], has_codes, name in self._has_gaps)
            for name in self._expression.variables
        }

    def _run(self, node: ast.expr, scope: dict[str, Any]) -> Any:
        code = compile(ast.fix_missing_locations(ast.Expression(node)), "<formula>", "eval")
        try:
            # A value such as log(0) is reported by name later on.
            with np.errstate(all="ignore"):
                return eval(code, functions() | self.learnt | scope)
        except Exception as error:
            raise ValueError(
                f"Cannot compute {self._expression.text!r}: {error}. {_remedy(node, scope)}"
            ) from error


def mixing_steps(expressions: Iterable[Expression], columns: Mapping[str, Column]) -> dict[str, Column]:
    """Return, by their text, the values of the steps in which a row depends on other rows."""
    found: dict[str, Column] = {}
    for expression in expressions:
        # What fails here may work in the complete rows. If not, it is reported there.
        with suppress(ValueError):
            Evaluator(expression, columns).set_aside(columns, found)
    return found


class _BottomUp(ast.NodeTransformer):
    def __init__(self, action: Callable[[ast.expr], ast.expr]) -> None:
        self._action = action

    def visit(self, node: ast.AST) -> Any:
        node = self.generic_visit(node)
        return self._action(node) if isinstance(node, ast.expr) else node


def _series(column: Column, as_categorical: bool = False, had_gaps: bool = False) -> Any:
    """Return a copy of a column as pandas would hold it."""
    pandas = require("pandas")
    if column.boolean and column.present.all() and not had_gaps:
        return pandas.Series(column.numbers().astype(bool))
    if column.is_numeric:
        return pandas.Series(column.numbers(), copy=True)
    codes = np.nan_to_num(column.values, nan=-1).astype(int)
    series = pandas.Series(pandas.Categorical.from_codes(codes, list(column.levels or ()), column.ordered))
    return series if column.ordered or as_categorical else pandas.Series(np.asarray(series))


def _is_statistic(value: Any, size: int) -> bool:
    pandas = require("pandas")
    if isinstance(value, pandas.Series):
        return not value.index.equals(pandas.RangeIndex(size))
    if isinstance(value, list | np.ndarray | pandas.Index) and np.ndim(value):
        return len(value) != size
    return isinstance(value, tuple | np.ndarray) or np.isscalar(value)


def _agree(found: Any, expected: Any) -> bool:
    found = require("pandas").Series(found)
    if len(found) != len(expected):
        return False
    if found.dtype.kind in "biuf" and expected.dtype.kind in "biuf":
        return np.allclose(found.astype(float), expected.astype(float), rtol=1e-12, atol=0, equal_nan=True)
    spelt = [
        [None if gone else plain(x) for x, gone in zip(s, s.isna(), strict=True)] for s in (found, expected)
    ]
    return spelt[0] == spelt[1]


def _respell_constants(node: ast.AST, columns: Mapping[str, Column]) -> None:
    """Let g == "yes" or g.isin(["yes"]) find the level "Yes", since reading gave each level one spelling."""
    match node:
        case (
            ast.Compare(left=first, comparators=others)
            | ast.Call(func=ast.Name(id="C") | ast.Attribute(value=ast.Name(id="np")), args=[first, *others])
            | ast.Call(func=ast.Attribute(value=first), args=others)
        ):
            operands = [first, *others, *getattr(node, "keywords", ())]
        case _:
            return
    levels = [level for part in operands if (name := column_of(part)) for level in columns[name].levels or ()]
    known = {meaning(level): level for level in levels}
    for operand in operands:
        for part in () if columns_in(operand) else ast.walk(operand):
            if isinstance(part, ast.Constant) and isinstance(part.value, str) and part.value not in levels:
                part.value = known.get(meaning(part.value), part.value)


def _refill(columns: Mapping[str, Column], node: ast.expr) -> ast.expr:
    """Let u.fillna(False) give booleans, though u is held as floats if it has gaps."""
    match node:
        case ast.Call(
            func=ast.Attribute(value=inner, attr="fillna"), args=[ast.Constant(value=bool(filler))]
        ):
            if (name := column_of(inner)) and columns[name].boolean:
                return ast.Compare(
                    inner, [ast.NotEq() if filler else ast.Eq()], [ast.Constant(int(not filler))]
                )
    return node


def _remedy(node: ast.expr, scope: dict[str, Any]) -> str:
    operators = {type(getattr(part, "op", None)) for part in ast.walk(node)}
    if ast.BitXor in operators:
        return "Within Python, ^ is not a power. Write ** instead, as in I(x**2)."
    if operators & {ast.And, ast.Or, ast.Not, ast.BitAnd, ast.BitOr, ast.Invert}:
        return "Join comparisons with & and |, each in brackets, as in I((x > 0) & (d == 1))."
    if words := [name for name in columns_in(node) if scope[COLUMN + name].dtype.kind not in "bf"]:
        return f"Note that {listing(dict.fromkeys(words))} holds text or categories, not numbers."
    return "Correct it, or compute it as a column first."
