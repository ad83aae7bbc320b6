"""A formula's terms, and the expressions and columns that they read."""

import re
from collections.abc import Collection, Iterable
from typing import Any

from jax_bvn._data.formulas.expressions import Expression, quoted, replace_quoted
from jax_bvn._messages.extras import require

_SYNTAX = (
    "Write it as 'outcome ~ x1 + x2', with I() around arithmetic, and backticks around a name that has "
    "spaces or is a word of Python's: `my column`, `class`."
)


class Terms:
    """One side of a formula. In `terms`, every factor is a name, which is a key of `expressions`."""

    def __init__(self, terms: list[Any], expressions: Iterable[Expression]) -> None:
        self.terms = terms
        self.expressions = {expression.text: expression for expression in expressions}
        self.variables = _unique(name for e in self.expressions.values() for name in e.variables)
        self.required = _unique(name for e in self.expressions.values() for name in e.required)
        # The variables that stand alone in C().
        self.categorical = {e.column for e in self.expressions.values() if e.coding and e.column}


class Formula:
    """A parsed `outcome ~ regressors`, over `available` and `derived` columns, as in `Expression`."""

    def __init__(self, text: str, available: Collection[str], derived: Collection[str] = ()) -> None:
        formulaic = require("formulaic")
        if not isinstance(text, str):
            raise TypeError(f"A formula must be a string, not {type(text).__name__}. {_SYNTAX}")
        self.text, self._available, self._derived = text, available, derived
        # formulaic garbles some names in backticks, so it sees only stand-ins for them.
        self._stand_ins: dict[str, str] = {}
        self._source = replace_quoted(text, self._stand_in)
        names = [self._stand_ins.get(name, name) for name in available if name not in derived]
        self._context = {"__formulaic_variables_available__": names}
        try:
            parsed = formulaic.Formula.from_spec(self._source, context=self._context)
        except (formulaic.errors.FormulaicError, SyntaxError) as error:
            raise ValueError(f"Cannot read the formula {text!r}. {_SYNTAX}") from error
        sides = [getattr(parsed, side, None) for side in ("lhs", "rhs")]
        is_simple = all(isinstance(side, formulaic.SimpleFormula) for side in sides)
        if not is_simple or [[f.eval_method.value == "literal" for f in t.factors] for t in parsed.lhs] != [
            [False]
        ]:
            raise ValueError(
                f"The formula {text!r} must have one outcome and one list of regressors. {_SYNTAX}"
            )
        self._left, self.right = parsed.lhs[0].factors[0], self._terms(parsed.rhs)
        if "Intercept" in self.right.expressions and "1" in self.right.terms:
            raise ValueError(
                f"{text!r} has both an intercept and a column named 'Intercept'. Add '- 1' to it."
            )

    @property
    def outcome(self) -> Expression:
        expression = self._expression(self._left)
        if expression.coding and expression.column:
            return Expression(expression.column, True, ())
        return expression

    def operations(self) -> list[tuple[str, list[list[str]], list[list[str]]]]:
        """List each binary operator of the regressors with the terms on either side, as lists of factors."""
        if not re.search(r"[-*/:^]", self._source):
            return []
        found = []

        def terms(node: Any) -> list[list[str]]:
            return [[self._restored(f) for f in term.factors] for term in node.to_terms(context=context)]

        context = dict(self._context)
        parser = require("formulaic.parser").DefaultFormulaParser()
        tokens = parser.get_tokens_from_formula(self._source, context=context)
        tree = parser.get_ast_from_tokens(tokens, context=context)
        pending = [tree.args[1]]
        while pending:
            node = pending.pop()
            pending += getattr(node, "args", [])
            if len(getattr(node, "args", [])) == 2 and node.operator.symbol != "+":
                found.append((node.operator.symbol, terms(node.args[0]), terms(node.args[1])))
        return found

    def _stand_in(self, name: str) -> str:
        if quoted(name) == name:
            return f" {name} "
        return f" {self._stand_ins.setdefault(name, f'_quoted_{len(self._stand_ins)}_')} "

    def _restored(self, factor: Any) -> str:
        is_python = factor.eval_method.value == "python"
        names = {stand_in: quoted(name) if is_python else name for name, stand_in in self._stand_ins.items()}
        return re.sub(r"_quoted_\d+_", lambda match: names.get(match[0], match[0]), factor.expr)

    def _expression(self, factor: Any) -> Expression:
        return Expression(
            self._restored(factor), factor.eval_method.value == "lookup", self._available, self._derived
        )

    def _terms(self, parsed: Any) -> Terms:
        types = require("formulaic.parser.types")
        factors = [f for term in parsed for f in term.factors if f.eval_method.value != "literal"]
        names = {factor: types.Factor(self._restored(factor), eval_method="lookup") for factor in factors}
        terms = [types.Term(names.get(factor, factor) for factor in term.factors) for term in parsed]
        return Terms(terms, (self._expression(factor) for factor in names))


def _unique(names: Iterable[str]) -> list[str]:
    return list(dict.fromkeys(names))
