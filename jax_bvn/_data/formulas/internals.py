"""All that is used of formulaic beyond its documented API, with plain values in and out.

tests/data/test_formulaic.py checks each of these, and pyproject.toml caps the version.
"""

import ast
from collections.abc import Iterator
from typing import Any

from jax_bvn._messages import formulaic, pandas

# The text of each factor, in which a number such as the intercept's "1" counts as one.
Term = tuple[str, ...]
# Tells the parser which columns a dot stands for.
_DOT = "__formulaic_variables_available__"


def functions() -> dict[str, Any]:
    return formulaic.transforms.TRANSFORMS


def is_stateful(node: ast.AST) -> bool:
    """Tell whether a node calls a transform that learns from the data, such as center()."""
    name = getattr(node.func, "id", "") if isinstance(node, ast.Call) else ""
    return getattr(functions().get(name), "__is_stateful_transform__", False)


def give_state(call: ast.Call, state: ast.expr) -> None:
    """Have such a transform fill the dict `state` at its first call, and read it at later ones."""
    call.keywords.append(ast.keyword("_state", state))


def has_coding(value: Any) -> bool:
    """Tell whether a value carries formulaic's own instructions for coding it, as that of bs() does."""
    return isinstance(value, formulaic.FactorValues)


def sides(source: str, names: list[str]) -> tuple[list[list[Term]], dict[str, str]]:
    """Return the terms of each plain side, and whether each factor is "lookup", "python" or "literal"."""
    parsed = formulaic.Formula.from_spec(source, context={_DOT: names})
    found: list[Any] = [getattr(parsed, side, None) for side in ("lhs", "rhs")]
    found = [side for side in found if isinstance(side, formulaic.SimpleFormula)]
    kinds = {f.expr: f.eval_method.value for side in found for term in side for f in term.factors}
    return list(map(_plain, found)), kinds


def operations(source: str, names: list[str]) -> Iterator[tuple[str, list[Term], list[Term]]]:
    """Yield each binary operator right of the ~, other than +, with the terms on either side."""
    parser, context = formulaic.parser.DefaultFormulaParser(), {_DOT: names}
    tokens = parser.get_tokens_from_formula(source, context=context)
    pending = [parser.get_ast_from_tokens(tokens, context=context).args[1]]
    for node in pending:
        pending += (operands := getattr(node, "args", []))
        if len(operands) == 2 and node.operator.symbol != "+":
            left, right = (_plain(operand.to_terms(context=context)) for operand in operands)
            yield node.operator.symbol, left, right


def model_matrix(terms: list[Term], values: dict[str, Any], size: int) -> Any:
    """Return the regressors as a DataFrame, given the `values` of the factors by their text."""
    types = formulaic.parser.types
    formula = [
        types.Term(types.Factor(text, eval_method="lookup" if text in values else "literal") for text in term)
        for term in terms
    ]
    spec = formulaic.ModelSpec(formula=formula, na_action="ignore", output="pandas")
    return spec.get_model_matrix(pandas.DataFrame(index=range(size)), context=values)


def _plain(terms: Any) -> list[Term]:
    return [tuple(factor.expr for factor in term.factors) for term in terms]
