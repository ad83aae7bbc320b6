"""Warnings for a formula that is valid, but may not say what its writer meant."""

import ast
import re
from typing import Any

from jax_bvn._data.columns import Column, Columns
from jax_bvn._data.formulas.evaluation import Evaluator
from jax_bvn._data.formulas.parsing import INTERCEPT, Expression, Formula, quoted
from jax_bvn._data.reading import FEW_CODES, warn_of_codes
from jax_bvn._messages import DataWarning, listing, pandas, warn

# Amounts such as "$1,200", "3,5" or "12%", and dates.
_QUANTITY = re.compile(r"[-+$€£<>]{0,2} ?[\d.,' ]*\d ?[%€]?|\d{1,4}([-/.])\d{1,2}\1\d{1,4}([ T].*)?")


def warn_of_operators(formula: Formula, columns: Columns) -> None:
    """Warn where an operator of formulas seems to be meant as arithmetic."""

    def is_amount(factor: str) -> bool:
        expression = formula.expressions.get(factor)
        if expression is None or expression.coding:
            return False
        column = columns.get(expression.column or "")
        return column is None or (column.is_numeric and len(column.observed_levels().levels or ()) > 2)

    for symbol, left, right in formula.operations():
        lone = [side[0] for side in (left, right) if len(side) == 1]
        is_taken_out = right[0] in (*left, INTERCEPT, (formula.outcome.text,)) if len(right) == 1 else True
        if symbol in ("**", "^") and len(left) == 1:
            suspects, effect, instead = list(left[0]), "is not raised to a power", "I({0}**2)"
        elif symbol in (":", "*") and lone:
            suspects = [f for f in lone[0] if all(any(f in term for term in side) for side in (left, right))]
            effect, instead = "is not squared", "I({0}**2)"
        elif symbol == "/" and len(lone) == 2:
            suspects, effect, instead = list(left[0]), "is not divided", "I({0} / ...)"
        elif symbol == "-" and not is_taken_out:
            suspects, effect, instead = list(*left[-1:]), "has nothing subtracted from it", "I({0} - ...)"
        else:
            continue
        if name := next(filter(is_amount, suspects), None):
            warn(
                f"In {formula.text!r}, the operator {symbol} works on terms, so here {name!r} "
                f"{effect}. For arithmetic, write {instead.format(name)}.",
                DataWarning,
            )


def warn_of_logical_sum(expression: Expression, columns: Columns, index: Any) -> None:
    """Warn where + joins two conditions: R and Stata count them, but to NumPy it means "or"."""
    if not any(isinstance(node, ast.Add) for node in ast.walk(expression.tree)):
        return
    evaluator = Evaluator(expression, columns, index)
    sums = (text for text, step in evaluator.steps.items() if isinstance(getattr(step, "op", None), ast.Add))
    if any(pandas.api.types.is_bool_dtype(evaluator.compute(text, dict(columns), index)) for text in sums):
        warn(
            f"{expression.text!r} adds True and False values, for which + means 'or', so it never reaches "
            "2. To count them, multiply the first by 1, as in I(1 * u + v). For 'or', write |.",
            DataWarning,
        )


def warn_of_values(column: Column, expressions: list[Expression]) -> None:
    """Warn if a variable seems to hold codes for missing values, or to be numbers that were read as text."""
    uses = [expression for expression in expressions if column.name in expression.variables]
    if column.declared or any(column.name in expression.vouched for expression in uses):
        return
    if column.levels is None:
        mentioned = [constant for expression in uses for constant in expression.constants]
        warn_of_codes(column, mentioned, f"write I({quoted(column.name)}) or ")
    elif any(expression.column for expression in uses):
        _warn_of_quantities(column)


def _warn_of_quantities(column: Column) -> None:
    levels = column.observed_levels().levels or ()
    texts = [level for level in levels if isinstance(level, str)]
    words = [text for text in texts if not _QUANTITY.fullmatch(text)]
    is_code = all(map(str.isdigit, texts)) and (len(texts) <= FEW_CODES or min(texts).startswith("0", 0, -1))
    if len(levels) > 2 and not is_code and (len(texts) < len(levels) or 2 * len(words) < len(levels)):
        culprits = words or [text for text in texts if not text.isdigit()] or texts
        warn(
            f"{column.name!r} looks like numbers or dates, but holds text such as {listing(culprits[:3])}, "
            f"so it was made a factor with {len(levels)} levels. Convert it to numbers, or write "
            f"C({quoted(column.name)}) to confirm. Stata's labelled numbers need convert_categoricals=False.",
            DataWarning,
        )
