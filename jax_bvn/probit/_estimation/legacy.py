"""Reading the samples of fits that earlier releases stored. No new fit uses any of this.

A stored fit rebuilds its design matrices from the text of its formulas. Its coefficients are right only for
the matrices that it was fitted to, so it must go on reading its formulas as its own release did.

    Format    How it differs from the present one
    1         Factors knew only the levels in the rows used, and text was seen as a categorical. A binary
              outcome that was a regressor was a bare 0 or 1. Labels of a MultiIndex were tuples.
    1 and 2   Expressions saw the rows' positions as their index. Some took a missing value for a value. A
              name such as hh.inc on the left changed what a "." on the right stood for.
"""

import ast
import re
from dataclasses import replace
from typing import Any

import numpy as np

from jax_bvn._data.columns import Column, Columns
from jax_bvn._data.formulas.design import Design, Factor
from jax_bvn._data.formulas.parsing import Expression, Formula, column_of
from jax_bvn._messages import pandas
from jax_bvn.probit._estimation.sample import Sample

# A formula whose left side ends in ) or }, and whose right side has a "." as a term. It captures both.
_EXPRESSION_AND_DOT = re.compile(r"(.*?[)}]\s*)(~.*(?<![\w.)])\.(?![\w.]).*)", re.DOTALL)
# A name in backticks, or a dotted name, of which the second group is the part before the first dot.
_DOTTED = re.compile(r"(`[^`]*`)|\b([^\W\d]\w*)\.[\w.]+")


def upgrade_sample_state(state: dict[str, Any], version: int) -> dict[str, Any]:
    """Convert the state of a sample from an earlier format to the present one."""
    if version == 1:
        # Today only ordered columns are seen as categoricals, so mark all text as ordered.
        columns = (Column(**fields) for fields in state["regressors"])
        regressors = [
            vars(c if c.is_numeric else replace(c.observed_levels(), ordered=True)) for c in columns
        ]
        state = state | {"regressors": regressors, "derived": (), "left_out": []}
    return state | {"is_early": True} if version < 3 else state


def restore_sample(state: dict[str, Any]) -> Sample:
    """Rebuild a sample from a state in the present format. "is_early" marks one first stored before it."""
    return (_EarlySample if state.get("is_early") else _StoredSample).from_state(state)


class _StoredSample(Sample):
    """Any sample from a pickle. It may date from format 1, even if it has been stored again since."""

    def output_labels(self) -> Any:
        if isinstance(self.labels, np.ndarray) and self.labels.dtype == object:
            # Given a list, pandas turns the tuples of format 1 back into a MultiIndex.
            return pandas.Index(self.labels.tolist())
        return super().output_labels()

    def as_regressor(self, outcome: Column) -> Column:
        has_no_levels = outcome.name in self.indicators and self.regressors[outcome.name].levels is None
        return Column(outcome.name, outcome.values) if has_no_levels else outcome


class _EarlySample(_StoredSample):
    """A sample whose formulas are read as they were in formats 1 and 2."""

    def state(self) -> dict[str, Any]:
        return super().state() | {"is_early": True}

    @property
    def index(self) -> Any:
        return pandas.RangeIndex(self.size)

    def parsed(self) -> list[Formula]:
        return [Formula(_with_early_dot(text), list(self.regressors), self.derived) for text in self.formulas]

    def _design(self, formula: Formula, seen: np.ndarray) -> tuple[Design, dict[str, Column]]:
        rows = slice(None) if seen.all() else seen
        columns = {name: self.regressors[name].take(rows) for name in formula.variables}
        index = self.index[: seen.sum()]
        for expression in formula.expressions.values():
            _read_missing_values_as_early(expression, columns, index, self.indicators)
        return Design(formula, columns, index, self.kind == "ordered", self.indicators), columns


def _with_early_dot(text: str) -> str:
    """Rewrite the left of a formula so that a "." on the right stands for the columns that it used to.

    A "." leaves out the columns on the left. Inside an expression, hh.inc then counted as hh.
    """
    if not (sides := _EXPRESSION_AND_DOT.fullmatch(text)):
        return text
    return _DOTTED.sub(lambda name: name[1] or name[2], sides[1]) + sides[2]


def _read_missing_values_as_early(
    expression: Expression, columns: Columns, index: Any, indicators: list[str]
) -> None:
    """Change an expression in place, so that it gives the values that it had in the rows of its fit."""
    nodes = list(ast.walk(expression.tree))
    for node in nodes:
        match node:
            # A boolean column with no missing values stayed boolean under fillna(0) or fillna(1).
            case ast.Call(ast.Attribute(filled, "fillna"), [ast.Constant(0 | 1) as filler]):
                column = columns.get(column_of(filled) or "")
                if column and column.boolean and column.present.all():
                    filler.value = bool(filler.value)
    # If a row that was used would be missing today, some comparison took a missing value for a value. An
    # operand in `tested` is left to the expression, and does not make its result missing.
    if not Factor(expression, columns, index, indicators).column(columns, len(index))[0].present.all():
        expression.tested |= {*expression.variables, *(vars(node).get("source") for node in nodes)}
