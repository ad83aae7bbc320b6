"""Parsed formulas, and the columns that they read."""

import ast
import re
from collections.abc import Iterable
from typing import Any

from jax_bvn._messages.extras import require

_SYNTAX = "Write it as 'outcome ~ x1 + x2', with backticks around a name that has spaces: `my column`."


class Terms:
    """One side of a formula, with the columns it reads."""

    def __init__(self, terms: Iterable[Any], available: list[str]) -> None:
        self.terms = list(terms)
        self.variables: list[str] = []
        # The variables that stand alone in C().
        self.categorical: set[str] = set()
        for factor in (factor for term in self.terms for factor in term.factors):
            if factor.eval_method.value == "lookup":
                self.variables.append(factor.expr)
            elif factor.eval_method.value == "python":
                self._read_expression(factor.expr, available)
        self.variables = list(dict.fromkeys(self.variables))

    def _read_expression(self, expression: str, available: list[str]) -> None:
        # formulaic's own list of variables misses those inside stateful transforms such as center(x).
        tree = ast.parse(
            re.sub(r"`([^`]*)`", lambda match: f"Q({match[1]!r})", expression).strip(), mode="eval"
        )
        calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call)]
        functions = {call.func for call in calls}
        names = [_name(node) for node in ast.walk(tree) if node not in functions]
        self.variables += [name for name in names if name in available]
        self.categorical |= {_name(call.args[0]) for call in calls if _name(call.func) == "C" and call.args}


def _name(node: ast.AST) -> Any:
    """Return the name that a node stands for, whether bare or quoted by Q."""
    match node:
        case ast.Name(id=name) | ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=name)]):
            return name
    return None


class Formula:
    """A parsed `outcome ~ regressors`."""

    def __init__(self, text: str, available: list[str]) -> None:
        formulaic = require("formulaic")
        if not isinstance(text, str):
            raise TypeError(f"A formula must be a string, not {type(text).__name__}. {_SYNTAX}")
        try:
            parsed = formulaic.Formula.from_spec(
                text, context={"__formulaic_variables_available__": available}
            )
        except (formulaic.errors.FormulaicError, SyntaxError) as error:
            raise ValueError(f"Cannot read the formula {text!r}. {_SYNTAX}") from error
        sides = [getattr(parsed, side, None) for side in ("lhs", "rhs")]
        if not all(isinstance(side, formulaic.SimpleFormula) for side in sides) or len(parsed.lhs) != 1:
            raise ValueError(
                f"The formula {text!r} must have one outcome and one list of regressors. {_SYNTAX}"
            )
        self.left, self.right = Terms(parsed.lhs, available), Terms(parsed.rhs, available)
        if "Intercept" in self.right.variables and "1" in self.right.terms:
            raise ValueError(
                f"{text!r} has both an intercept and a column named 'Intercept'. Add '- 1' to it."
            )
        self.outcome = ":".join(factor.expr for factor in parsed.lhs[0].factors)
