"""A formula's terms, and the expressions and columns that they read."""

import re
from collections.abc import Collection

from jax_bvn._data.formulas import internals
from jax_bvn._data.formulas.expressions import Expression, replace_names
from jax_bvn._data.formulas.internals import Term
from jax_bvn._messages.extras import formulaic

INTERCEPT = ("1",)
_SYNTAX = (
    "Write it as 'outcome ~ x1 + x2', with I() around arithmetic, and backticks around a name that has "
    "spaces or is a word of Python's: `my column`, `class`."
)


class Formula:
    """A parsed `outcome ~ regressors`, over `available` and `derived` columns, as in `Expression`.

    Each factor in the regressors' `terms` is a number or a key of `expressions`.
    """

    def __init__(self, text: str, available: Collection[str], derived: Collection[str] = ()) -> None:
        if not isinstance(text, str):
            raise TypeError(f"A formula must be a string, not {type(text).__name__}. {_SYNTAX}")
        self.text, self._available, self._derived = text, available, derived
        # formulaic garbles some names with dots or in backticks, so it sees only stand-ins for them.
        self._stand_ins: dict[tuple[str, str], str] = {}
        self._source = replace_names(text, available, self._stand_in)
        by_name = {name: stand_in for (name, _), stand_in in sorted(self._stand_ins.items())}
        self._names = [by_name.get(name, name) for name in available if name not in derived]
        try:
            sides, self._kinds = internals.sides(self._source, self._names)
        except (formulaic.errors.FormulaicError, SyntaxError) as error:
            raise ValueError(f"Cannot read the formula {text!r}. {_SYNTAX}") from error
        if len(sides) != 2 or [[self._kinds[f] == "literal" for f in term] for term in sides[0]] != [[False]]:
            raise ValueError(f"{text!r} must have one outcome and one list of regressors. {_SYNTAX}")
        self._left, self.terms = sides[0][0][0], self._restored(sides[1])
        factors = (factor for term in sides[1] for factor in term if self._kinds[factor] != "literal")
        self.expressions = {e.text: e for e in map(self._expression, dict.fromkeys(factors))}
        self.variables = list(dict.fromkeys(name for e in self.expressions.values() for name in e.variables))
        # The variables that stand alone in C().
        self.categorical = {e.column for e in self.expressions.values() if e.coding and e.column}
        if "Intercept" in self.expressions and INTERCEPT in self.terms:
            raise ValueError(f"{text!r} has an intercept and a column named 'Intercept'. Add '- 1' to it.")

    @property
    def outcome(self) -> Expression:
        expression = self._expression(self._left)
        return (
            Expression(expression.column, True, ()) if expression.coding and expression.column else expression
        )

    def operations(self) -> list[tuple[str, list[Term], list[Term]]]:
        """List the binary operators among the regressors, with the terms on either side."""
        found = internals.operations(self._source, self._names)
        return [(symbol, self._restored(left), self._restored(right)) for symbol, left, right in found]

    def _stand_in(self, name: str, spelling: str) -> str:
        if spelling.isidentifier():
            return name
        return self._stand_ins.setdefault((name, spelling), f"_quoted_{len(self._stand_ins)}_")

    def _text(self, factor: str) -> str:
        is_name = factor in self._stand_ins.values()
        originals = {new: name if is_name else spelling for (name, spelling), new in self._stand_ins.items()}
        return re.sub(r"_quoted_\d+_", lambda match: originals.get(match[0], match[0]), factor)

    def _restored(self, terms: list[Term]) -> list[Term]:
        return [tuple(map(self._text, term)) for term in terms]

    def _expression(self, factor: str) -> Expression:
        return Expression(self._text(factor), self._kinds[factor] == "lookup", self._available, self._derived)
