"""Builds the design matrix of a formula, for the data of the fit and then for any new rows.

A `Design` has a `Factor` for each expression, which remembers the statistics and the levels of the fit. The
factors compute their values, and formulaic codes the categorical ones and multiplies out the interactions.

A factor is numeric, categorical, or a *block*: the result of a transform such as bs() or poly(), which has
several columns or carries formulaic's own coding.
"""

import math
import os
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from jax_bvn._data.columns import MAX_LEVELS, Column, Columns, Level, as_number, take_rows, to_builtin
from jax_bvn._data.formulas.evaluation import Evaluator
from jax_bvn._data.formulas.internals import has_coding, model_matrix
from jax_bvn._data.formulas.missing_values import any_missing
from jax_bvn._data.formulas.parsing import (
    INTERCEPT,
    Expression,
    Formula,
    callee_name,
    identifiers_in,
    is_arithmetic,
)
from jax_bvn._data.reading import read_as_levels, read_column
from jax_bvn._messages import formulaic, pandas, reprs

# More regressors in one equation are refused. They are likely to come from an identifier, as in C(id).
MAX_REGRESSORS = 2000
# formulaic copies its columns several times, so it is given chunks of rows with at most this many entries.
_CHUNK_ENTRIES = 2**23
_MEMORY_BYTES = (
    os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if hasattr(os, "sysconf") else math.inf
)


class Design:
    """Turns columns into regressors, with the levels and statistics of the `columns` that it was made from.

    `index` is the pandas index of their rows. `has_cuts` says that the model has cut points, which take the
    place of the intercept. `indicators` are as in `Factor`.

    Attributes
    ----------
    names
        The names of the regressors, such as "g[T.b]".
    variables
        The columns that a new row needs.
    levels
        The levels that each categorical one among them had in the fit.
    """

    def __init__(
        self, formula: Formula, columns: Columns, index: Any, has_cuts: bool, indicators: Collection[str]
    ) -> None:
        self._factors = {e.text: Factor(e, columns, index, indicators) for e in formula.expressions.values()}
        self.variables = list(dict.fromkeys(name for f in self._factors.values() for name in f.variables))
        # Columns without rows, which keep how each variable was coded.
        self._templates = {name: columns[name].take([]) for name in self.variables}
        self.levels = {
            name: columns[name].observed_levels().levels or ()
            for name in self.variables
            if name in formula.categorical or not columns[name].is_numeric
        }
        # With cut points, factors must lose their first level as if there were an intercept. So one is put
        # first here, and left out of `names`.
        self._terms = list(dict.fromkeys([INTERCEPT] * has_cuts + formula.terms))
        is_numeric = not any(factor.is_block or factor.levels for factor in self._factors.values())
        self._is_sum_of_numbers = is_numeric and all(len(term) == 1 for term in formula.terms)
        self._refuse_too_large(formula, len(index))
        first_row, _ = self._regressors(columns, slice(1), 1)
        self.names = list(first_row)[has_cuts:]

    def matrix(self, columns: Columns, size: int) -> np.ndarray:
        """Return the design of `size` rows, with shape (regressors, rows). An incomplete row has a NaN."""
        matrix = np.empty((len(self.names), size))
        chunk_size = max(size if self._is_sum_of_numbers else _CHUNK_ENTRIES // max(len(self.names), 1), 1)
        for start in range(0, size, chunk_size):
            chunk = slice(start, start + chunk_size)
            by_name, has_placeholder = self._regressors(columns, chunk, min(chunk_size, size - start))
            for regressor, name in zip(matrix, self.names, strict=True):
                regressor[chunk] = by_name[name]
            matrix[:, chunk][:, has_placeholder] = np.nan
        return matrix

    def refuse_unknown(self, columns: Columns, size: int, met: list[dict[str, Column]]) -> None:
        """Refuse new data with a level that has no coefficient, or a point beyond the ends of a spline.

        `met` holds the values in the data of the fit, including those of rows that it left out. These give
        NaN and no error, so that the frame that was fitted can always be predicted.
        """
        for text, factor in self._factors.items():
            has_limited_domain = factor.levels or "bs" in identifiers_in(factor.expression.tree)
            if not (size and has_limited_domain and columns.keys() >= set(factor.variables)):
                continue
            inputs = {name: self._recode(columns[name]) for name in factor.variables}
            seen = {name: np.concatenate([m[name].values for m in met if name in m]) for name in inputs}

            # Start from the rows with no value. Excuse those in which a block lacks an input, and those
            # whose inputs were all seen in the fit.
            suspect = ~factor.column(inputs, size)[0].present
            if factor.is_block:
                suspect &= ~any_missing((column.values for column in inputs.values()), size)
            was_seen = [np.isin(inputs[name].values[suspect], seen[name]) for name in inputs]
            suspect[suspect] = ~np.all(was_seen, axis=0)
            if not suspect.any():
                continue

            name, unknown = text, factor.column(take_rows(inputs, suspect), int(suspect.sum()))[1]
            if factor.expression.column or factor.is_block:  # Report the values of the variable itself.
                name = factor.variables[0]
                unknown = list(inputs[name].take(suspect).observed_levels().levels or ())
            if unknown:
                fitted = f"to {reprs(factor.levels)}" if factor.levels else f"within the ends of {text}"
                raise ValueError(
                    f"{name!r} has the value(s) {reprs(unknown)}, but the model was fitted only {fitted}. "
                    "Recode those rows or leave them out."
                )

    def _recode(self, column: Column) -> Column:
        """Return a column as numbers or as codes of the same levels, whichever it was in the fit."""
        template = self._templates[column.name]
        if template.levels is None:
            return Column(column.name, column.numbers())
        recoded = column if column.levels == template.levels else column.with_levels(template.levels)
        return replace(template, values=recoded.values)

    def _regressors(self, columns: Columns, rows: slice, size: int) -> tuple[Any, np.ndarray]:
        """Return the regressors of some rows by name, and a mask of the rows built from a placeholder."""
        columns = {name: self._recode(columns[name].take(rows)) for name in self.variables}
        values, has_placeholder = {}, np.zeros(size, bool)
        for text, factor in self._factors.items():
            values[text], is_placeholder = factor.for_formulaic(columns, size)
            has_placeholder |= is_placeholder
        if self._is_sum_of_numbers:  # The usual case, in which formulaic would only copy each column twice.
            return ({"Intercept": 1} if INTERCEPT in self._terms else {}) | values, has_placeholder
        try:
            with np.errstate(all="ignore"):
                return model_matrix(self._terms, values, size), has_placeholder
        except (formulaic.errors.FormulaicError, ValueError) as error:
            raise ValueError(f"Cannot code the factors among {reprs(values)}: {error}") from error

    def _refuse_too_large(self, formula: Formula, size: int) -> None:
        """Refuse too many regressors, or a float64 matrix larger than the memory, before it is built."""
        widths = {
            ":".join(term): math.prod(self._factors[text].width for text in term if text in self._factors)
            for term in formula.terms
        }
        total, widest = sum(widths.values()), max(widths, key=widths.__getitem__, default="")
        if total > MAX_REGRESSORS:
            problem = f"An equation can have {MAX_REGRESSORS:,} regressors, but this one would have {total:,}"
        elif 8 * total * size > _MEMORY_BYTES:
            problem = f"{total:,} regressors in {size:,} rows need {8e-9 * total * size:.0f} GB of memory"
        else:
            return
        raise ValueError(
            f"{problem}, with {widths[widest]:,} from {widest!r}. Merge levels or remove terms. To allow for "
            "many small groups, cluster on them instead."
        )


class Factor:
    """An expression with the statistics and levels that it has in `columns`, whose pandas index is `index`.

    `indicators` names binary outcomes that may be regressors here, as in a recursive probit. On its own each
    counts as 0 or 1, whatever its values are in the data.

    Attributes
    ----------
    levels
        The levels of a categorical factor, or else None.
    width
        The number of regressors that the factor gives beside an intercept.
    variables
        The columns that a new row needs.
    """

    def __init__(
        self, expression: Expression, columns: Columns, index: Any, indicators: Collection[str]
    ) -> None:
        self.expression, self._indicators, size = expression, indicators, len(index)
        self.levels: tuple[Level, ...] | None = None
        columns = self._inputs(columns)
        self._evaluator = Evaluator(expression, columns, index)
        self.variables = self._evaluator.variables
        value: Any = columns.get(expression.column or "") or self._evaluator.values(columns, size)
        self.is_block = _is_block(value)
        if self.is_block:
            self.width = len(value) if isinstance(value, dict) else np.size(value) // max(size, 1)
            return
        if callee_name(expression.tree) == "astype" and value.dtype.kind == "O":
            # x.astype(str) asks for categories, so `read_column` must not turn the text back into numbers.
            value = pandas.Series(value).infer_objects().astype("category")
        column = value if isinstance(value, Column) else read_column(value, expression.text)
        if expression.coding or not column.is_numeric:
            dtype = value.cat.categories.dtype if hasattr(value, "cat") else getattr(value, "dtype", None)
            self._learn_levels(column, size, is_float=getattr(dtype, "kind", "") == "f")
        self.width = 1 if self.levels is None else len(self.levels) - 1

    def column(self, columns: Columns, size: int) -> tuple[Column, list[Level]]:
        """Return the factor in `size` rows as one column, and any computed levels that the fit did not have.

        The column is NaN where the value is missing or of such a level. For a block it is the sum of the
        block's columns, which serves to tell where any of them is NaN.
        """
        text = self.expression.text
        if variable := self._inputs(columns).get(self.expression.column or ""):
            if self.levels is None:
                return Column(text, variable.numbers()), []
            return variable.with_levels(self.levels), []
        if self.is_block:
            value, is_placeholder = self.for_formulaic(columns, size)
            block = np.atleast_2d(
                list(value.values()) if isinstance(value, dict) else value.T
            )  # (width, rows)
            return Column(text, np.where(is_placeholder, np.nan, block.astype(float).sum(axis=0))), []
        value = self._evaluator.values(self._inputs(columns), size)
        if self.levels is None:
            return Column(text, read_column(value, text).numbers()), []
        return read_as_levels(value, text, self.levels)

    def for_formulaic(self, columns: Columns, size: int) -> tuple[Any, Any]:
        """Return the values for formulaic to code, and a mask of those that are placeholders, or False.

        A missing number is a NaN, which carries through to the regressors. A missing category is passed as
        the first level instead, and the caller must blank that row.
        """
        if self.is_block:
            value = self._evaluator.values(self._inputs(columns), size)
            # Of the transforms, only hashed() gives a single vector. It hashes a missing value like any word.
            return value, np.ndim(value) == 1 and any_missing(
                (columns[n].values for n in self.variables), size
            )
        column = self.column(columns, size)[0]
        if self.levels is None:
            return column.values, False
        codes = np.nan_to_num(column.values).astype(int)
        series = pandas.Series(pandas.Categorical.from_codes(codes, self._categories))
        args, kwargs = self._evaluator.coding_args, self._evaluator.coding_kwargs
        return formulaic.transforms.C(series, *args, **kwargs), ~column.present

    def _learn_levels(self, column: Column, size: int, is_float: bool) -> None:
        """Set `levels` to those that occur, and `_categories` to their form in the regressors' names."""
        levels: Any = column.observed_levels().levels or ()
        # With under two rows to a level, the column is likely an amount or a date that was read as text.
        if len(levels) > max(MAX_LEVELS, size // 2):
            raise ValueError(
                f"{column.name!r} would be a factor with {len(levels)} levels, nearly one for each row. If "
                "it holds numbers or dates, convert it to numbers."
            )
        listed = self._evaluator.coding_kwargs.get("levels")
        if listed is not None and (unlisted := [x for x in levels if x not in set(map(to_builtin, listed))]):
            raise ValueError(
                f"{self.expression.text!r} does not list the value(s) {reprs(unlisted)}. Add them to its "
                "levels, or replace them with NaN to have the rows left out."
            )
        self.levels = levels
        self._categories = list(levels) if column.levels else np.array(levels)
        if is_float:  # Computed floats print as floats: C(age // 10)[T.3.0].
            self._categories = np.array(levels, float)

    def _inputs(self, columns: Columns) -> dict[str, Column]:
        """Return the columns that the expression reads, in the form in which it is to see them."""
        inputs = {name: columns[name] for name in self.expression.variables if name in columns}
        return {n: self._outcome_as_input(c) if n in self._indicators else c for n, c in inputs.items()}

    def _outcome_as_input(self, outcome: Column) -> Column:
        """Return a binary outcome as its codes 0 and 1, or as its values if the expression uses them."""
        constants = self.expression.constants
        if any(isinstance(constant, str) for constant in constants):  # I(a == "no") needs the words.
            return outcome
        is_alone = self.expression.column is not None and not constants
        is_words = any(as_number(level) is None for level in outcome.levels or ())
        if is_alone or is_words:  # As in a, or in I(a * x) with the levels "no" and "yes".
            return Column(outcome.name, outcome.values)
        return outcome if outcome.boolean else Column(outcome.name, outcome.numbers())  # As in I(a == 2).


def evaluate_as_column(expression: Expression, columns: Columns, index: Any, levels: Any = None) -> Column:
    """Compute an expression, such as an outcome, and read its values as a column of the data would be read.

    `levels` is as in `read_column`. Without it, a computed condition becomes the numbers 0 and 1.
    """
    if expression.column:
        return replace(columns[expression.column], name=expression.text)
    if _is_block(value := Evaluator(expression, columns, index).values(columns, len(index))):
        raise ValueError(f"{expression.text!r} gives several columns, but an outcome is one.")
    column = read_column(value, expression.text, levels)
    return Column(column.name, column.values) if column.boolean and levels is None else column


def where_missing(
    expression: Expression, columns: Columns, index: Any, rows: Any, indicators: Collection[str]
) -> Any:
    """Return a mask of where an expression is missing, as x.where(x > 0) may be, within the mask `rows`.

    Its statistics are taken over `rows`. Undefined arithmetic, such as the log of a negative number, does not
    count as missing: that row stays, and is reported as an error later.
    """
    inputs = {name: columns[name] for name in expression.variables}
    # First the rows that may be missing. Arithmetic is so only where an input is.
    is_missing = rows.copy()
    if is_arithmetic(expression.tree):
        is_missing &= any_missing((column.values for column in inputs.values()), len(rows))
    if is_missing.any() and not expression.column:
        factor = Factor(expression, take_rows(inputs, rows), index[rows], indicators)
        column, _ = factor.column(take_rows(inputs, is_missing), int(is_missing.sum()))
        is_missing[is_missing] = ~column.present
    return is_missing


def _is_block(value: Any) -> bool:
    """Tell whether a value is several columns, or carries formulaic's own instructions for coding it."""
    return isinstance(value, dict) or has_coding(value) or np.ndim(value) > 1
