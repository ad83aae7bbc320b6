"""Questions about a piece of Python that need no data."""

import ast
from collections.abc import Callable
from typing import Any

import numpy as np

from jax_bvn._data.formulas.internals import functions, is_stateful

# No Python identifier starts so, which keeps a column named C or np apart from the function.
COLUMN = "column "
# Methods and functions that, like arithmetic, are known to take each row alone.
CHOICES = "where", "mask", "fillna", "isna", "notna"
_TESTS = {"isna", "isnull", "notna", "notnull", "isnan", "isfinite", "isinstance", "na"}
_WINDOWS = {"groupby", "rolling", "expanding", "ewm", "cumsum", "cumprod", "cummin", "cummax", "accumulate"}
_NEIGHBOURS = {"shift", "diff", "pct_change", "ffill", "bfill", "interpolate"}
_PLACES = {"rank", "duplicated", "index"}


def is_arithmetic(tree: ast.AST, besides: tuple[str, ...] = ()) -> bool:
    """Tell whether there are only operators, NumPy's elementwise functions and transforms such as bs()."""
    match tree:
        case ast.Attribute(owner, name):
            is_known = name in besides or getattr(owner, "id", None) == "np"
        case ast.Call(ast.Attribute(attr=name)):
            is_known = name in besides or isinstance(getattr(np, name, None), np.ufunc)
        case ast.Call(ast.Name(name)):
            is_known = name == "I" or is_stateful(tree) or isinstance(functions().get(name), np.ufunc)
        case _:
            is_known = not isinstance(tree, ast.Call | ast.Subscript | ast.MatMult | ast.ListComp)
    return is_known and all(is_arithmetic(child, besides) for child in ast.iter_child_nodes(tree))


def spans_rows(tree: ast.AST) -> bool:
    """Tell whether a step looks at other rows by its nature, even in data where that changes nothing."""
    # Only what is asked of the data counts, unlike the index in g.map(["low", "high"].index).
    asked = {n.attr for n in ast.walk(tree) if isinstance(n, ast.Attribute) and words(n.value) != {""}}
    return called(tree) == "lag" or bool(asked & (_WINDOWS | _NEIGHBOURS | _PLACES))


def is_test(node: ast.AST) -> bool:
    """Tell whether a node asks if a value is missing, as m.isna() and m != m do."""
    match node:
        case ast.Compare(left, [ast.Eq() | ast.NotEq()], [right]):
            return ast.dump(left) == ast.dump(right)
    return not _TESTS.isdisjoint([called(node), *(word.arg for word in getattr(node, "keywords", ()))])


def words(tree: ast.AST) -> set[str]:
    """Return all names, with those of attributes."""
    return {getattr(node, "id", getattr(node, "attr", "")) for node in ast.walk(tree)}


def column_of(node: Any) -> str | None:
    return node.id.removeprefix(COLUMN) if isinstance(node, ast.Name) and node.id.startswith(COLUMN) else None


def columns_in(tree: ast.AST) -> list[str]:
    return list(dict.fromkeys(name for node in ast.walk(tree) if (name := column_of(node)) is not None))


def bound_names(tree: ast.AST) -> set[str]:
    """Return the names that a lambda or a comprehension introduces."""
    stored = {
        node.id for node in ast.walk(tree) if isinstance(node, ast.Name) and type(node.ctx) is ast.Store
    }
    return stored | {node.arg for node in ast.walk(tree) if isinstance(node, ast.arg)}


def called(node: ast.AST) -> str | None:
    """Return the name of the function or method that a node calls."""
    return getattr(node.func, "id", getattr(node.func, "attr", None)) if isinstance(node, ast.Call) else None


def rewritten(tree: ast.expr, action: Callable[[ast.expr], ast.expr]) -> ast.expr:
    """Replace each part of a tree by what `action` makes of it, from the leaves up."""

    class BottomUp(ast.NodeTransformer):
        def visit(self, node: ast.AST) -> Any:
            node = self.generic_visit(node)
            return action(node) if isinstance(node, ast.expr) else node

    return BottomUp().visit(tree)
