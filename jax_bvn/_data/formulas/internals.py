"""Every use of formulaic beyond its documented API. No other module may rely on such parts.

Each function takes and returns plain values, so that a change in formulaic is mended here alone.
tests/data/test_formulaic.py checks each of them, and pyproject.toml caps the version.
"""

import ast
from collections.abc import Iterator
from typing import Any

from jax_bvn._messages import formulaic, pandas

# A term as the text of each of its factors: ("x", "C(g)") for x:C(g). A number counts as a factor too, so the
# intercept is ("1",).
Term = tuple[str, ...]
# The key in the parser's context that lists the columns for which the dot in "y ~ ." stands.
_DOT_COLUMNS_KEY = "__formulaic_variables_available__"


def transforms() -> dict[str, Any]:
    """Return the names that formulaic gives to the Python in a formula, such as `np`, `C` and `center`."""
    return formulaic.transforms.TRANSFORMS


def is_stateful(node: ast.AST) -> bool:
    """Tell whether a node calls a transform that learns from the data, such as center()."""
    name = getattr(node.func, "id", "") if isinstance(node, ast.Call) else ""
    return getattr(transforms().get(name), "__is_stateful_transform__", False)


def give_state(call: ast.Call, state: ast.expr) -> None:
    """Edit a call of a stateful transform to fill the dict `state` at its first run, and read it later."""
    call.keywords.append(ast.keyword("_state", state))


def has_coding(value: Any) -> bool:
    """Tell whether a value carries formulaic's own instructions for coding it, as that of bs() does."""
    return isinstance(value, formulaic.FactorValues)


def parse_sides(source: str, names: list[str]) -> tuple[list[list[Term]], dict[str, str]]:
    """Return the terms on each side of the ~, and the kind of each factor, by its text.

    A kind is "lookup" for a name, "python" for code, or "literal" for a number. A side is left out if it is
    absent or is more than a list of terms. `names` are the columns for which a dot stands.
    """
    parsed = formulaic.Formula.from_spec(source, context={_DOT_COLUMNS_KEY: names})
    sides: list[Any] = [getattr(parsed, side, None) for side in ("lhs", "rhs")]
    sides = [side for side in sides if isinstance(side, formulaic.SimpleFormula)]
    kinds = {f.expr: f.eval_method.value for side in sides for term in side for f in term.factors}
    return list(map(_as_tuples, sides)), kinds


def operations(source: str, names: list[str]) -> Iterator[tuple[str, list[Term], list[Term]]]:
    """Yield each binary operator right of the ~, other than +, with the terms on either side of it."""
    parser, context = formulaic.parser.DefaultFormulaParser(), {_DOT_COLUMNS_KEY: names}
    tokens = parser.get_tokens_from_formula(source, context=context)
    queue = [parser.get_ast_from_tokens(tokens, context=context).args[1]]
    for node in queue:  # A breadth-first walk: the queue grows as it is read.
        queue += (operands := getattr(node, "args", []))
        if len(operands) == 2 and node.operator.symbol != "+":
            left, right = (_as_tuples(operand.to_terms(context=context)) for operand in operands)
            yield node.operator.symbol, left, right


def model_matrix(terms: list[Term], values: dict[str, Any], size: int) -> Any:
    """Return the regressors of `size` rows as a DataFrame, given the `values` of the factors by their text.

    Each factor is passed as a name to look up, so formulaic codes and multiplies, but evaluates no Python.
    """
    types = formulaic.parser.types
    formula = [
        types.Term(types.Factor(text, eval_method="lookup" if text in values else "literal") for text in term)
        for term in terms
    ]
    spec = formulaic.ModelSpec(formula=formula, na_action="ignore", output="pandas")
    return spec.get_model_matrix(pandas.DataFrame(index=range(size)), context=values)


def _as_tuples(terms: Any) -> list[Term]:
    return [tuple(factor.expr for factor in term.factors) for term in terms]
