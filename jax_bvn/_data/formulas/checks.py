"""Warnings for a formula that is valid, but may not say what its writer meant."""

import ast
import re
from typing import Any

from jax_bvn._data.columns import Column, Columns
from jax_bvn._data.formulas.evaluation import Evaluator
from jax_bvn._data.formulas.parsing import INTERCEPT, Expression, Formula, quote_name
from jax_bvn._data.reading import MAX_NUMERIC_LABELS, warn_of_missing_codes
from jax_bvn._messages import DataWarning, pandas, reprs, warn

_AMOUNT_OR_DATE = re.compile(
    r"[-+$€£<>]{0,2} ?[\d.,' ]*\d ?[%€]?"  # "$1,200", "3,5", "<5", "12%"
    r"|\d{1,4}([-/.])\d{1,2}\1\d{1,4}([ T].*)?"  # "2020-01-31", "31.1.2020 12:00"
)


def warn_of_operators(formula: Formula, columns: Columns) -> None:
    """Warn where an operator on terms seems to be meant as arithmetic: x**2, x:x, x / z or x - z."""

    def is_continuous(factor: str) -> bool:
        """Tell whether arithmetic on a factor is plausible. It is not on categories, or on an indicator."""
        expression = formula.expressions.get(factor)
        if expression is None or expression.coding:
            return False
        column = columns.get(expression.column or "")
        return column is None or (column.is_numeric and len(column.observed_levels().levels or ()) > 2)

    for symbol, left, right in formula.operations():
        single_terms = [side[0] for side in (left, right) if len(side) == 1]
        # A minus is meant for terms if it removes one that is there, the intercept, the outcome, or several.
        removes_terms = right[0] in (*left, INTERCEPT, (formula.outcome.text,)) if len(right) == 1 else True
        if symbol in ("**", "^") and len(left) == 1:  # Unlike (x + z)**2, which asks for interactions.
            suspects, effect, arithmetic = list(left[0]), "is not raised to a power", "I({0}**2)"
        elif symbol in (":", "*") and single_terms:
            suspects = [  # The factors that are on both sides.
                factor
                for factor in single_terms[0]
                if all(any(factor in term for term in side) for side in (left, right))
            ]
            effect, arithmetic = "is not squared", "I({0}**2)"
        elif symbol == "/" and len(single_terms) == 2:
            suspects, effect, arithmetic = list(left[0]), "is not divided", "I({0} / ...)"
        elif symbol == "-" and not removes_terms:
            suspects = list(left[-1]) if left else []
            effect, arithmetic = "has nothing subtracted from it", "I({0} - ...)"
        else:
            continue
        if name := next(filter(is_continuous, suspects), None):
            warn(
                f"In {formula.text!r}, the operator {symbol} works on terms, so here {name!r} "
                f"{effect}. For arithmetic, write {arithmetic.format(name)}.",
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


def warn_of_misread_variable(column: Column, expressions: list[Expression]) -> None:
    """Warn if a variable seems to hold missing-value codes, or to be numbers that were read as text.

    The user can say that it is meant as it stands, by declaring its levels or by writing I(x) or C(x).
    """
    uses = [expression for expression in expressions if column.name in expression.variables]
    if column.declared or any(column.name in expression.wrapped_columns for expression in uses):
        return
    if column.levels is None:
        mentioned = [constant for expression in uses for constant in expression.constants]
        warn_of_missing_codes(column, mentioned, f"write I({quote_name(column.name)}) or ")
    elif any(expression.column for expression in uses):
        _warn_of_numbers_as_factor(column)


def _warn_of_numbers_as_factor(column: Column) -> None:
    """Warn of a categorical variable whose levels look like amounts or dates, such as 0, 1, 2 and "3+"."""
    levels = column.observed_levels().levels or ()
    texts = [level for level in levels if isinstance(level, str)]
    words = [text for text in texts if not _AMOUNT_OR_DATE.fullmatch(text)]
    # Strings of digits are labels if they are few, or if the first has a leading zero, as "01234" has.
    are_labels = all(map(str.isdigit, texts)) and (
        len(texts) <= MAX_NUMERIC_LABELS or min(texts)[:-1].startswith("0")
    )
    # Some level is an actual number, or over half of them are amounts or dates.
    looks_numeric = len(texts) < len(levels) or 2 * len(words) < len(levels)
    if len(levels) > 2 and not are_labels and looks_numeric:
        culprits = words or [text for text in texts if not text.isdigit()] or texts
        warn(
            f"{column.name!r} looks like numbers or dates, but holds text such as {reprs(culprits[:3])}, "
            f"so it was made a factor with {len(levels)} levels. Convert it to numbers, or write "
            f"C({quote_name(column.name)}) to confirm. Stata's labelled numbers need "
            "convert_categoricals=False.",
            DataWarning,
        )
