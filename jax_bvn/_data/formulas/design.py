"""The values of one factor of a term, with the levels that it had in the fit.

Design matrices, by way of formulaic.
"""

import math
import os
from dataclasses import replace
from typing import Any

import numpy as np

from jax_bvn._data.columns import MOST_LEVELS, Column, Columns, Level, number_in, plain, take_all
from jax_bvn._data.formulas.evaluation import Evaluator, missing
from jax_bvn._data.formulas.internals import has_coding, model_matrix
from jax_bvn._data.formulas.parsing import INTERCEPT, Expression, Formula, called, is_arithmetic, words
from jax_bvn._data.reading import read_as_levels, read_column
from jax_bvn._messages import formulaic, listing, pandas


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


MOST_REGRESSORS = 2000
# formulaic copies its columns several times, so it is given this many entries at most.
_BLOCK_ENTRIES = 2**23
_MEMORY = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if hasattr(os, "sysconf") else math.inf


class Design:
    """Turns columns into regressors, with the levels and statistics of the columns that it was made from."""

    def __init__(
        self, formula: Formula, columns: Columns, index: Any, has_cuts: bool, indicator: str | None
    ) -> None:
        self._factors = {e.text: Factor(e, columns, index, indicator) for e in formula.expressions.values()}
        self.variables = list(dict.fromkeys(name for f in self._factors.values() for name in f.variables))
        self._templates = {name: columns[name].take([]) for name in self.variables}
        self.levels = {
            name: columns[name].observed_levels().levels or ()
            for name in self.variables
            if name in formula.categorical or not columns[name].is_numeric
        }
        # Cut points stand in for the intercept, so factors must be coded as if there were one.
        self._terms = list(dict.fromkeys([INTERCEPT] * has_cuts + formula.terms))
        is_numeric = not any(factor.is_block or factor.levels for factor in self._factors.values())
        self._is_plain = is_numeric and all(len(term) == 1 for term in formula.terms)
        self._refuse_too_large(formula, len(index))
        self.names = list(self._evaluate(columns, slice(1), 1)[0])[has_cuts:]

    def matrix(self, columns: Columns, size: int) -> np.ndarray:
        """Return the design with shape (regressors, rows). A row that lacks a value has a NaN."""
        matrix = np.empty((len(self.names), size))
        step = max(size if self._is_plain else _BLOCK_ENTRIES // max(len(self.names), 1), 1)
        for start in range(0, size, step):
            block = slice(start, start + step)
            built, fillers = self._evaluate(columns, block, min(step, size - start))
            for regressor, name in zip(matrix, self.names, strict=True):
                regressor[block] = built[name]
            matrix[:, block][:, fillers] = np.nan
        return matrix

    def refuse_unknown(self, columns: Columns, size: int, met: list[dict[str, Column]]) -> None:
        """Refuse a level, or a point beyond a spline's ends, that has no coefficient.

        The values in `met` were in the data of the fit, if not in the rows used. They give NaN instead.
        """
        for text, factor in self._factors.items():
            has_limits = factor.levels or "bs" in words(factor.expression.tree)
            if not (size and has_limits and columns.keys() >= set(factor.variables)):
                continue
            own = {name: self._coded(columns[name]) for name in factor.variables}
            known = {name: np.concatenate([m[name].values for m in met if name in m]) for name in own}
            lost = ~factor.column(own, size)[0].present
            lost &= ~missing((column.values for column in own.values() if factor.is_block), size)
            lost[lost] = ~np.all([np.isin(own[name].values[lost], known[name]) for name in own], axis=0)
            if not lost.any():
                continue
            name, unknown = text, factor.column(take_all(own, lost), int(lost.sum()))[1]
            if factor.expression.column or factor.is_block:
                name = factor.variables[0]
                unknown = list(own[name].take(lost).observed_levels().levels or ())
            if unknown:
                fitted = f"to {listing(factor.levels)}" if factor.levels else f"within the ends of {text}"
                raise ValueError(
                    f"{name!r} has the value(s) {listing(unknown)}, but the model was fitted only {fitted}. "
                    "Recode those rows or leave them out."
                )

    def _coded(self, column: Column) -> Column:
        """Return a column in the form that it had in the fit."""
        template = self._templates[column.name]
        if template.levels is None:
            return Column(column.name, column.numbers())
        own = column if column.levels == template.levels else column.with_levels(template.levels)
        return replace(template, values=own.values)

    def _evaluate(self, columns: Columns, rows: slice, size: int) -> tuple[Any, np.ndarray]:
        """Return the regressors of some rows by name, and the rows in which a factor is missing."""
        columns = {name: self._coded(columns[name].take(rows)) for name in self.variables}
        values, fillers = {}, np.zeros(size, bool)
        for text, factor in self._factors.items():
            values[text], absent = factor.for_formulaic(columns, size)
            fillers |= absent
        if self._is_plain:  # The usual case, in which formulaic would only copy each column twice.
            return ({"Intercept": 1} if INTERCEPT in self._terms else {}) | values, fillers
        try:
            with np.errstate(all="ignore"):
                return model_matrix(self._terms, values, size), fillers
        except (formulaic.errors.FormulaicError, ValueError) as error:
            raise ValueError(f"Cannot code the factors among {listing(values)}: {error}") from error

    def _refuse_too_large(self, formula: Formula, size: int) -> None:
        widths = {
            ":".join(term): math.prod(self._factors[text].width for text in term if text in self._factors)
            for term in formula.terms
        }
        total, widest = sum(widths.values()), max(widths, key=widths.__getitem__, default="")
        if total > MOST_REGRESSORS:
            excess = f"An equation can have {MOST_REGRESSORS:,} regressors, but this one would have {total:,}"
        elif 8 * total * size > _MEMORY:
            excess = f"{total:,} regressors in {size:,} rows need {8e-9 * total * size:.0f} GB of memory"
        else:
            return
        raise ValueError(
            f"{excess}, with {widths[widest]:,} from {widest!r}. Merge levels or remove terms. To allow for "
            "many small groups, cluster on them instead."
        )
