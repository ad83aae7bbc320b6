"""Questions about a piece of Python that need no data.

A name or a piece of Python in a formula, and the columns that it reads.

A formula's terms, and the expressions and columns that they read.
"""

import ast
import builtins
import keyword
import re
import unicodedata
from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from jax_bvn._data.formulas import internals
from jax_bvn._data.formulas.internals import Term, functions, is_stateful
from jax_bvn._messages import formulaic, listing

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


# A string, a name in backticks, or a word with dots in it and the bracket that may call it.
_PIECES = re.compile(
    r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`([^`]*)`|(?<![\w.)\]`'"])(\w*\.[\w.]*)(?=(\s*\()?)"""
)
_MODULES = "np", "contr"


class Expression:
    """One factor of a term. `derived` are pieces of Python that the data hold as columns, under their text.

    `tree` is what is computed, less any I() around it, or any C(), whose call is `coding`. Its columns are
    names that start with `COLUMN`, and its other parts have their text as `source`.
    """

    def __init__(
        self, text: str, is_name: bool, available: Collection[str], derived: Collection[str] = ()
    ) -> None:
        whole = _column(text) if is_name or text in derived else _parsed(text, available, derived)
        self.text, self.variables, nodes = text, columns_in(whole), list(ast.walk(whole))
        self.constants = [node.value for node in nodes if isinstance(node, ast.Constant)]
        # Wrapping a column in I() or C() says how it is meant, and asking if it is missing deals with that.
        self.vouched = standing_alone([node for node in nodes if called(node) in ("I", "C")])
        self.tested = standing_alone(list(filter(is_test, nodes)))
        self.tree, self.coding = _unwrapped(whole)
        # The column that this is, if nothing is computed.
        self.column = column_of(self.tree)


def quoted(name: str) -> str:
    """Return a column's name as Python in a formula must spell it."""
    is_plain = name.isidentifier() and not keyword.iskeyword(name) and unicodedata.is_normalized("NFKC", name)
    return name if is_plain and name not in _MODULES else f"`{name}`"


def replace_names(text: str, available: Collection[str], replacement: Callable[[str, str], str]) -> str:
    """Replace each name that is in backticks or has a dot, given the name and its spelling in Python."""

    def replaced(match: re.Match[str]) -> str:
        if match[2] is not None:
            return f" {replacement(match[2], quoted(match[2]))} "
        if match[3] is None or re.fullmatch(r"[\d._]*([eE]\d*)?", match[3]):
            return match[0]
        parts = match[3].split(".")
        # The longest name wins, and the rest are its attributes. A bracket follows a method, never a name.
        for count in range(len(parts) - bool(match[4]), 1, -1):
            if (name := ".".join(parts[:count])) in available:
                return ".".join([replacement(name, name), *parts[count:]])
        is_python = all(part.isidentifier() and not keyword.iskeyword(part) for part in parts)
        return match[0] if is_python or match[4] else replacement(match[0], match[0])

    return _PIECES.sub(replaced, text)


def _parsed(text: str, available: Collection[str], derived: Collection[str]) -> ast.expr:
    source = replace_names(text, available, lambda *spellings: f"Q{spellings}").strip()
    tree = rewritten(ast.parse(source, mode="eval").body, _unquoted)
    callees, bound = {node.func for node in ast.walk(tree) if isinstance(node, ast.Call)}, bound_names(tree)
    # Python rewrites some letters in a name, such as the micro sign.
    names = {unicodedata.normalize("NFKC", name): name for name in available if name not in _MODULES}
    names |= {quoted(name): name for name in available}
    for node in ast.walk(tree):
        vars(node)["source"] = ast.unparse(node) if isinstance(node, ast.expr) else None

    def resolved(node: ast.expr) -> ast.expr:
        if (own := vars(node)["source"]) in derived:
            return _column(own)
        is_column = isinstance(node, ast.Name) and own in names and own not in bound and node not in callees
        return _column(names[own]) if is_column else node

    tree, known = rewritten(tree, resolved), {*functions(), *dir(builtins), *bound}
    for node in ast.walk(tree):
        if not isinstance(node, ast.Name) or column_of(node) or node.id in known:
            continue
        if node in callees:
            raise ValueError(
                f"{text!r} calls {node.id!r}, but a formula has only `np` and formulaic's transforms, such "
                "as C() for a factor. Compute anything else as a column first. Offsets are an option."
            )
        raise ValueError(
            f"The data have no column {node.id.strip('`')!r}, which {text!r} reads. They have "
            f"{listing(available, 20)}. A formula does not see your own variables or modules."
        )
    return tree


def _column(name: str) -> ast.Name:
    return ast.Name(COLUMN + name, ast.Load())


def standing_alone(nodes: list[ast.AST]) -> set[str | None]:
    """Return the columns that stand alone as an argument, or before the method, of any of `nodes`."""
    return {column_of(getattr(part, "value", part)) for node in nodes for part in ast.iter_child_nodes(node)}


def _unquoted(node: ast.expr) -> ast.expr:
    match node:
        case ast.Call(ast.Name("Q"), [ast.Constant(str(name)), *spelling]):
            return ast.Name(ast.literal_eval(spelling[0]) if spelling else quoted(name), ast.Load())
    return node


def _unwrapped(tree: ast.expr) -> tuple[ast.expr, ast.Call | None]:
    match tree:
        case ast.Call(func=ast.Name(id="I"), args=[inner]):
            return _unwrapped(inner)
        case ast.Call(func=ast.Name(id="C"), args=[inner, *_]):
            return _unwrapped(inner)[0], tree
    return tree, None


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
