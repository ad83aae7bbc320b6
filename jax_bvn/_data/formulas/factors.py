"""The values of one factor of a term, with the levels that it had in the fit."""

from dataclasses import replace
from typing import Any

import numpy as np

from jax_bvn._data.columns import MOST_LEVELS, Column, Columns, plain, take_all
from jax_bvn._data.formulas.evaluation import Evaluator
from jax_bvn._data.formulas.expressions import Expression
from jax_bvn._data.formulas.gaps import missing
from jax_bvn._data.formulas.internals import has_coding
from jax_bvn._data.formulas.syntax import called, is_arithmetic
from jax_bvn._data.reading import read_as_levels, read_column
from jax_bvn._data.text import Level, number_in
from jax_bvn._messages.alerts import listing
from jax_bvn._messages.extras import formulaic, pandas


class Factor:
    """An expression as it was learnt from columns, whose rows have the pandas `index`.

    `indicator` names a binary outcome, which is 0 or 1 where it stands alone, whatever its own values are.
    """

    def __init__(self, expression: Expression, columns: Columns, index: Any, indicator: str | None) -> None:
        self.expression, self._indicator, size = expression, indicator, len(index)
        self.levels: tuple[Level, ...] | None = None
        columns = self._inputs(columns)
        self._evaluator = Evaluator(expression, columns, index)
        self.variables = self._evaluator.variables
        value: Any = columns.get(expression.column or "") or self._evaluator.values(columns, size)
        self.is_block = _is_block(value)
        if self.is_block:
            self.width = len(value) if isinstance(value, dict) else np.size(value) // max(size, 1)
            return
        if called(expression.tree) == "astype" and value.dtype.kind == "O":  # The writer asked for a factor.
            value = pandas.Series(value).infer_objects().astype("category")
        column = value if isinstance(value, Column) else read_column(value, expression.text)
        if expression.coding or not column.is_numeric:
            dtype = value.cat.categories.dtype if hasattr(value, "cat") else getattr(value, "dtype", None)
            self._learn_levels(column, size, is_float=getattr(dtype, "kind", "") == "f")
        self.width = 1 if self.levels is None else len(self.levels) - 1

    def column(self, columns: Columns, size: int) -> tuple[Column, list[Level]]:
        """Return the values or a block's sum, NaN where missing or of an unknown level, and those levels."""
        text = self.expression.text
        if own := self._inputs(columns).get(self.expression.column or ""):
            return Column(text, own.numbers()) if self.levels is None else own.with_levels(self.levels), []
        if self.is_block:
            value, fillers = self.for_formulaic(columns, size)
            parts = np.atleast_2d(list(value.values()) if isinstance(value, dict) else value.T)
            return Column(text, np.where(fillers, np.nan, parts.astype(float).sum(axis=0))), []
        value = self._evaluator.values(self._inputs(columns), size)
        if self.levels is None:
            return Column(text, read_column(value, text).numbers()), []
        return read_as_levels(value, text, self.levels)

    def for_formulaic(self, columns: Columns, size: int) -> tuple[Any, Any]:
        """Return what formulaic is to code, and the rows in which that is only a filler."""
        if self.is_block:
            value = self._evaluator.values(self._inputs(columns), size)
            # Of the transforms, only hashed() gives a single vector, and it would take a gap for a word.
            return value, np.ndim(value) == 1 and missing((columns[n].values for n in self.variables), size)
        column = self.column(columns, size)[0]
        if self.levels is None:
            return column.values, False
        codes, given = np.nan_to_num(column.values).astype(int), self._evaluator
        series = pandas.Series(pandas.Categorical.from_codes(codes, self._labels))
        return formulaic.transforms.C(series, *given.arguments, **given.keywords), ~column.present

    def _learn_levels(self, column: Column, size: int, is_float: bool) -> None:
        levels: Any = column.observed_levels().levels or ()
        if len(levels) > max(MOST_LEVELS, size // 2):
            raise ValueError(
                f"{column.name!r} would be a factor with {len(levels)} levels, nearly one for each row. If "
                "it holds numbers or dates, convert it to numbers."
            )
        listed = self._evaluator.keywords.get("levels")
        if listed is not None and (unlisted := [x for x in levels if x not in set(map(plain, listed))]):
            raise ValueError(
                f"{self.expression.text!r} does not list the value(s) {listing(unlisted)}. Add them to its "
                "levels, or replace them with NaN to have the rows left out."
            )
        self.levels = levels
        self._labels = list(levels) if column.levels else np.array(levels)
        if is_float:  # Computed floats print as floats in the names of the coefficients.
            self._labels = np.array(levels, float)

    def _inputs(self, columns: Columns) -> dict[str, Column]:
        inputs = {name: columns[name] for name in self.expression.variables if name in columns}
        if self._indicator in inputs:
            inputs[self._indicator] = self._as_read(inputs[self._indicator])
        return inputs

    def _as_read(self, outcome: Column) -> Column:
        """Return a binary outcome's own values where the expression could tell them from 0 and 1."""
        constants = self.expression.constants
        if any(isinstance(constant, str) for constant in constants):
            return outcome
        is_alone = self.expression.column is not None and not constants
        if is_alone or any(number_in(level) is None for level in outcome.levels or ()):
            return Column(outcome.name, outcome.values)
        return outcome if outcome.boolean else Column(outcome.name, outcome.numbers())


def evaluate(expression: Expression, columns: Columns, index: Any, levels: Any = None) -> Column:
    """Return an expression's values as the column that they would make, but with 0 and 1 for a condition."""
    if expression.column:
        return replace(columns[expression.column], name=expression.text)
    if _is_block(value := Evaluator(expression, columns, index).values(columns, len(index))):
        raise ValueError(f"{expression.text!r} gives several columns, but an outcome is one.")
    column = read_column(value, expression.text, levels)
    return Column(column.name, column.values) if column.boolean and levels is None else column


def gaps(expression: Expression, columns: Columns, index: Any, rows: Any, indicator: str | None) -> Any:
    """Tell in which of `rows` an expression yields a missing value, as x.where(x > 0) does.

    Arithmetic that is undefined, such as the log of a negative number, does not count: it is an error.
    """
    inputs, found = {name: columns[name] for name in expression.variables}, rows.copy()
    if is_arithmetic(expression.tree):
        found &= missing((column.values for column in inputs.values()), len(rows))
    if found.any() and not expression.column:
        factor = Factor(expression, take_all(inputs, rows), index[rows], indicator)
        found[found] = ~factor.column(take_all(inputs, found), int(found.sum()))[0].present
    return found


def _is_block(value: Any) -> bool:
    """Tell whether a value is several columns, or carries formulaic's own instructions for coding it."""
    return isinstance(value, dict) or has_coding(value) or np.ndim(value) > 1
