"""Evaluates the Python in a formula so that, in new data, a row's value does not depend on the other rows.

`Evaluator` runs an expression once on the data of the fit, from the leaves of its tree up, and sorts each
operation by its result:

- A *statistic*, such as x.mean(), does not have a value for each row. It is kept, and never computed again.
- A *step*, such as x > 0, has a value for each row. It is computed anew for any data, one step at a time, so
  that `missing_values` can settle the rows in which an operand is missing.
- Anything else, such as x.groupby(g), stays part of the operation above it.

So np.log(x - x.mean()) becomes one statistic and two steps, the difference and its logarithm.

Some steps read other rows by their nature, as lag(x) does. `cross_row_steps` finds them and computes them on
the whole table. The caller adds them to the data as `derived` columns, and new data must supply those.
"""

import ast
import copy
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np

from jax_bvn._data.columns import Column, Columns, spelling_key, take_rows
from jax_bvn._data.formulas.internals import give_state, has_coding, is_stateful, transforms
from jax_bvn._data.formulas.missing_values import (
    Operands,
    any_missing,
    normalise_dtype,
    run_step,
    take_operands,
)
from jax_bvn._data.formulas.parsing import (
    COLUMN_PREFIX,
    ROWWISE_METHODS,
    Expression,
    bound_names,
    callee_name,
    column_of,
    columns_in,
    direct_columns,
    has_lambda_or_comprehension,
    identifiers_in,
    is_arithmetic,
    reads_other_rows,
    rewrite_bottom_up,
)
from jax_bvn._data.reading import read_column
from jax_bvn._data.tables import align_to_index
from jax_bvn._messages import pandas, reprs

# The kinds of node that may become a statistic or a step.
_OPERATIONS = ast.Call, ast.Attribute, ast.Subscript, ast.BinOp, ast.UnaryOp, ast.Compare, ast.ListComp


class Evaluator:
    """An expression split into steps, with the statistics of `columns`, whose rows have the pandas `index`.

    Attributes
    ----------
    steps
        The tree of each step, by its text. A later step reads an earlier one as a column of that name.
    learnt
        The statistics, and the states of transforms such as center(), by the names that the steps use.
    variables
        The columns that a new row needs. One that only gave a statistic is not among them.
    coding_args, coding_kwargs
        The values of the arguments that follow the variable in C(), as in C(g, levels=[...]).
    """

    def __init__(self, expression: Expression, columns: Columns, index: Any) -> None:
        self._expression = expression
        self.learnt: dict[str, Any] = {}
        self.steps: dict[str, ast.expr] = {}
        tree, coding = copy.deepcopy(expression.tree), copy.deepcopy(expression.coding)
        scope, local_names = dict(columns), bound_names(tree)
        for node in [*ast.walk(tree), *([coding] if coding else [])]:
            _respell_constants(node, columns)
            if isinstance(node, ast.Call) and is_stateful(node):
                give_state(node, self._remember({}))
                if callee_name(node) == "bs" and all(
                    keyword.arg != "extrapolation" for keyword in node.keywords
                ):
                    # By default a spline raises an error, and one row beyond its knots would stop the others.
                    node.keywords.append(ast.keyword("extrapolation", ast.Constant("na")))

        # The last step, if it gives no plain vector: a spline has several columns, for example.
        self._block_step: ast.expr | None = None
        top = rewrite_bottom_up(tree, lambda node: self._split_off(node, scope, index, local_names))
        self._result_name = column_of(top) or vars(tree)["source"]
        if not column_of(top):
            self.steps[self._result_name] = self._block_step = top
        self.variables = list(dict.fromkeys(self._columns_behind(top)))

        args, kwargs = (coding.args[1:], coding.keywords) if coding else ([], [])
        self.coding_args = [self.run(node, self.operands(node, scope, index)) for node in args]
        self.coding_kwargs: Any = {k.arg: self.run(k.value, self.operands(k, scope, index)) for k in kwargs}

    def values(self, columns: Columns, size: int) -> Any:
        """Return the expression in `size` rows: a vector, or the columns of a transform such as poly()."""
        value = self.compute(self._result_name, dict(columns), pandas.RangeIndex(size))
        if not (self.variables and (isinstance(value, dict) or np.shape(value)[:1] == (size,))):
            raise ValueError(
                f"{self._expression.text!r} does not give one value for each row. Check its names, or "
                "compute it as a column first."
            )
        return value

    def compute(self, name: str, scope: Operands, index: Any) -> Any:
        """Return the values of a column or of a step.

        `scope` is a cache, which this changes. It starts as a dict of `Column`s. Each is replaced by a pandas
        Series when it is first read, and each step is added when it is first computed.
        """
        if name not in scope:
            step = self.steps[name]
            operands = self.operands(step, scope, index)
            if step is self._block_step:
                return self.run(step, operands)
            scope[name] = normalise_dtype(run_step(step, operands, index, self.run, self._expression.tested))
        elif isinstance(scope[name], Column):
            uses_cat_accessor = "cat" in identifiers_in(self._expression.tree)
            scope[name] = _to_series(scope[name], index, as_categorical=uses_cat_accessor)
        return scope[name]

    def operands(self, node: ast.AST, scope: Operands, index: Any) -> Operands:
        """Return the values of the columns and the earlier steps that a node reads."""
        return {name: self.compute(name, scope, index) for name in columns_in(node)}

    def run(self, node: ast.expr, operands: Operands) -> Any:
        """Evaluate a node as plain Python. Any failure is raised as a ValueError with advice."""
        code = compile(ast.fix_missing_locations(ast.Expression(node)), "<formula>", "eval")
        columns = {COLUMN_PREFIX + name: values for name, values in operands.items()}
        try:
            # NumPy need not warn of log(0): the regressor that holds it is reported by name later on.
            with np.errstate(all="ignore"):
                return eval(code, transforms() | self.learnt | columns)
        except Exception as error:
            raise ValueError(
                f"Cannot compute {self._expression.text!r}: {error}. {_advice_for_error(node, operands)}"
            ) from error

    def _split_off(self, node: ast.expr, scope: Operands, index: Any, local_names: set[str]) -> ast.expr:
        """If a node is a statistic or a step, record it, and return a name to take its place in the tree."""
        reads_data = columns_in(node) or identifiers_in(node) & self.learnt.keys()
        # The v - x.mean() in `lambda v: v - x.mean()` cannot be run outside its lambda.
        needs_outer_name = local_names & (identifiers_in(node) - bound_names(node))
        if not (isinstance(node, _OPERATIONS) and reads_data) or needs_outer_name:
            return node
        value, index_used = self._trial_run(node, self.operands(node, scope, index), index)
        if _is_statistic(value, index_used):
            return self._remember(value)
        if not _is_vector(value):
            return node
        text = vars(node)["source"]
        self.steps[text] = node
        return ast.Name(COLUMN_PREFIX + text, ast.Load())

    def _trial_run(self, node: ast.expr, operands: Operands, index: Any) -> tuple[Any, Any]:
        """Return a node's value on the data of the fit, and the index of the rows that were used.

        Those are all rows, unless missing values spoil the result. Only the complete rows are used if the
        node fails on all, if it gives a statistic of NaN, as np.median(m) does, or if it is a stateful
        transform.
        """
        complete = ~any_missing(operands.values(), len(index))
        if 0 < complete.sum() < len(index):
            if not is_stateful(node):
                with suppress(ValueError):
                    value = self.run(node, operands)
                    is_numeric_statistic = isinstance(value, float | np.ndarray) and _is_statistic(
                        value, index
                    )
                    if not (is_numeric_statistic and np.any(pandas.isna(value))):
                        return value, index
            operands, index = take_operands(operands, complete), index[complete]
        return self.run(node, operands), index

    def _columns_behind(self, node: ast.expr) -> list[str]:
        """Return the columns of the data that a node reads, directly or through earlier steps."""
        return [
            column
            for name in columns_in(node)
            for column in (self._columns_behind(self.steps[name]) if name in self.steps else [name])
        ]

    def _remember(self, value: Any) -> ast.Name:
        """Add a value to `learnt`, and return a node that reads it. The space keeps its name unique."""
        name = f"learnt {len(self.learnt)}"
        self.learnt[name] = value
        return ast.Name(name, ast.Load())


def _to_series(column: Column, index: Any, as_categorical: bool) -> Any:
    """Return a copy of a column as a pandas Series. Unordered levels become text, unless `as_categorical`."""
    if column.is_numeric:
        numbers = pandas.Series(column.numbers(), index, name=column.name, copy=True)
        return normalise_dtype(numbers.astype("boolean")) if column.boolean else numbers
    codes = np.nan_to_num(column.values, nan=-1).astype(int)
    values = pandas.Categorical.from_codes(codes, list(column.levels or ()), column.ordered)
    is_text = not (column.ordered or as_categorical)
    return pandas.Series(np.asarray(values) if is_text else values, index, name=column.name)


def _is_statistic(value: Any, index: Any) -> bool:
    """Tell whether a value is a scalar or a collection that has no entry for each row of `index`."""
    if isinstance(value, pandas.Series):  # Such as g.value_counts(), which is indexed by the levels.
        return not value.index.equals(index)
    if isinstance(value, list | np.ndarray | pandas.Index):
        return len(index) not in np.shape(value)
    return isinstance(value, tuple) or np.isscalar(value)


def _is_vector(value: Any) -> bool:
    """Tell whether a value can pass to the next step as a column, which a pandas index and dates cannot."""
    is_array = isinstance(value, (list, np.ndarray, pandas.Series)) and not has_coding(value)
    return is_array and np.ndim(value) == 1 and pandas.Series(value).dtype.kind not in "mM"


def _respell_constants(node: ast.AST, columns: Columns) -> None:
    """Edit the strings in g == "yes" or g.isin(["yes"]) to match the level "Yes".

    Reading gave each level one spelling, which need not be the one that the user wrote in the formula.
    """
    names = direct_columns([node]) if isinstance(node, ast.Compare | ast.Call) else ()
    levels = [level for name in names if name for level in columns[name].levels or ()]
    level_of = {spelling_key(level): level for level in levels}
    for child in ast.iter_child_nodes(node):
        if columns_in(child):
            continue
        for part in ast.walk(child):
            if isinstance(part, ast.Constant) and isinstance(part.value, str) and part.value not in levels:
                part.value = level_of.get(spelling_key(part.value), part.value)


def _advice_for_error(node: ast.expr, operands: Operands) -> str:
    """Guess why a node failed: x^2, `and` between comparisons, or arithmetic on text."""
    operators = {type(getattr(part, "op", None)) for part in ast.walk(node)}
    if ast.BitXor in operators:
        return "Within Python, ^ is not a power. Write ** instead, as in I(x**2)."
    if operators & {ast.And, ast.Or, ast.Not, ast.BitAnd, ast.BitOr, ast.Invert}:
        return "Join comparisons with & and |, each in brackets, as in I((x > 0) & (d == 1))."
    if texts := [name for name, values in operands.items() if values.dtype.kind == "O"]:
        return f"Note that {reprs(texts)} holds text or categories, not numbers."
    return "Correct it, or compute it as a column first."


# Steps that read other rows. Some are known by name. Any other step that is not plain arithmetic is computed
# again on subsets of the rows, to see whether a value changes.

# The rows are split into this many blocks, which change np.arange(len(x)), and into as many strides, which
# part every row from its neighbours and so change np.roll(x, 1).
_SUBSET_COUNT = 31
# This many rows with distinct results are also computed alone, so that a rare value gets its turn. They are
# sought among so many first rows.
_SINGLE_ROW_COUNT, _SINGLE_ROW_SEARCH = 8, 2**16
# A smaller relative change is rounding.
_ROUNDING_TOLERANCE = 1e-10


def cross_row_steps(expressions: Iterable[Expression], columns: Columns, index: Any) -> dict[str, Column]:
    """Return the steps in which a row depends on other rows, each as a column that is named by its text.

    They are computed on all of `columns`, whose rows have the pandas `index`.
    """
    derived: dict[str, Column] = {}
    for expression in (e for e in expressions if not is_arithmetic(e.tree, ROWWISE_METHODS)):
        try:
            evaluator = Evaluator(expression, columns, index)
        except ValueError:  # It may work in the rows that the fit uses. If not, it is reported there.
            continue
        for text, step in evaluator.steps.items():
            # Earlier steps that read other rows are columns by now, so they do not implicate this one.
            inputs = {name: columns[name] for name in expression.variables} | derived
            if text in derived or (
                is_arithmetic(step, ROWWISE_METHODS) and identifiers_in(step).isdisjoint(evaluator.learnt)
            ):
                continue
            value = evaluator.compute(text, dict(inputs), index)
            if has_coding(value) or np.shape(value)[:1] != index.shape:
                continue
            if reads_other_rows(step) or _changes_in_subsets(evaluator, text, inputs, value):
                if not has_lambda_or_comprehension(step):
                    # `compute` may have run the incomplete rows apart, but np.roll(m, 1) needs them in place.
                    value = evaluator.run(step, evaluator.operands(step, inputs, index))
                derived[text] = read_column(align_to_index(value, index, text), text)
    return derived


def _changes_in_subsets(evaluator: Evaluator, text: str, columns: Columns, values: Any) -> bool:
    """Tell whether the step `text` fails, or departs from its `values`, in some subset of the rows."""
    whole = pandas.DataFrame(values).reset_index(drop=True)
    size = len(whole)
    block_size = -(-size // _SUBSET_COUNT)
    single_rows = whole[:_SINGLE_ROW_SEARCH].drop_duplicates().index[:_SINGLE_ROW_COUNT]
    subsets = [slice(row, row + 1) for row in single_rows]
    subsets += [slice(start, start + block_size) for start in range(0, size, block_size)]
    # The strides run backwards, which changes the order of the rows as well.
    subsets += [slice(-1 - start, None, -_SUBSET_COUNT) for start in range(min(size, _SUBSET_COUNT))]
    try:
        for rows in subsets:
            expected = whole[rows].reset_index(drop=True)
            actual = pandas.DataFrame(evaluator.compute(text, take_rows(columns, rows), expected.index))
            if actual.equals(expected):
                continue
            # They may yet differ only in dtype, or by rounding.
            new, old = (frame.to_numpy(object, na_value=None) for frame in (actual, expected))
            differs = new != old.reshape(new.shape)
            if not np.allclose(
                new[differs].astype(float), old[differs].astype(float), _ROUNDING_TOLERANCE, 0
            ):
                return True
    except ValueError:
        return True
    return False
