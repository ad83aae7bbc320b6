"""Keeps the expressions of results stored before format 3 true to the coefficients that were fitted."""

import ast
import re
from typing import Any

from jax_bvn._data.columns import Columns
from jax_bvn._data.formulas.design import Factor
from jax_bvn._data.formulas.parsing import Expression, column_of

_EXPRESSION_AND_DOT = re.compile(r"(.*?[)}]\s*)(~.*(?<![\w.)])\.(?![\w.]).*)", re.DOTALL)
_DOTTED = re.compile(r"(`[^`]*`)|\b([^\W\d]\w*)\.[\w.]+")


def with_early_dot(text: str) -> str:
    """Respell the left of a formula so that a dot on the right stands for the columns that it did.

    Inside an expression, a name such as hh.inc took hh out of the dot, and not itself.
    """
    if not (sides := _EXPRESSION_AND_DOT.fullmatch(text)):
        return text
    return _DOTTED.sub(lambda name: name[1] or name[2], sides[1]) + sides[2]


def read_as_early(expression: Expression, columns: Columns, index: Any, indicator: str | None) -> None:
    """Change an expression so that it gives the values that it then had in the rows of its fit."""
    nodes = list(ast.walk(expression.tree))
    for node in nodes:
        match node:
            # A condition without gaps stayed one, whatever it was filled with.
            case ast.Call(ast.Attribute(filled, "fillna"), [ast.Constant(0 | 1) as filler]):
                column = columns.get(column_of(filled) or "")
                if column and column.boolean and column.present.all():
                    filler.value = bool(filler.value)
    # If a row that was used would be missing today, some comparison took a gap for a value.
    if not Factor(expression, columns, index, indicator).column(columns, len(index))[0].present.all():
        expression.tested |= {*expression.variables, *(vars(node).get("source") for node in nodes)}
