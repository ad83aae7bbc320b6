"""Parses a formula into terms, and each factor into a Python syntax tree. It needs only the column names.

formulaic parses the operators on terms, and Python's `ast` parses each factor. Neither copes with every name
that a column may have, such as `my column` in backticks or hh.inc, so such names are swapped for placeholders
before parsing, and put back after it.

In the finished tree, a column is a `Name` node whose id starts with `COLUMN_PREFIX`. Each other expression
node has an extra attribute `source`, its text, which names it when `evaluation` makes a step of it.

The file has three parts: `Formula`, `Expression`, and questions about syntax trees.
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
from jax_bvn._data.formulas.internals import Term, is_stateful, transforms
from jax_bvn._messages import formulaic, reprs

INTERCEPT = ("1",)
# No Python identifier holds a space, so this keeps a column named C or np apart from the function.
COLUMN_PREFIX = "column "

_SYNTAX_ADVICE = (
    "Write it as 'outcome ~ x1 + x2', with I() around arithmetic, and backticks around a name that has "
    "spaces or is a word of Python's: `my column`, `class`."
)
# What `Formula` shows to formulaic in place of an awkward name: _quoted_0_, _quoted_1_, and so on.
_PLACEHOLDER = re.compile(r"_quoted_\d+_")


class Formula:
    """A parsed `outcome ~ regressors`. `available` and `derived` are as in `Expression`.

    Attributes
    ----------
    terms
        The terms of the regressors. Each of their factors is a number or a key of `expressions`.
    expressions
        The `Expression` of each factor of the regressors, by its text.
    variables
        The columns that the regressors read.
    categorical
        The columns that are written as C(name).
    """

    def __init__(self, text: str, available: Collection[str], derived: Collection[str] = ()) -> None:
        if not isinstance(text, str):
            raise TypeError(f"A formula must be a string, not {type(text).__name__}. {_SYNTAX_ADVICE}")
        self.text, self._available, self._derived = text, available, derived

        # formulaic garbles some names with dots or in backticks, so it sees only placeholders for them. These
        # are keyed by the name and its spelling in Python.
        self._placeholders: dict[tuple[str, str], str] = {}
        self._source = _replace_awkward_names(text, available, self._placeholder_for)
        by_name = {name: placeholder for (name, _), placeholder in sorted(self._placeholders.items())}
        self._dot_columns = [by_name.get(name, name) for name in available if name not in derived]
        try:
            sides, self._kinds = internals.parse_sides(self._source, self._dot_columns)
        except (formulaic.errors.FormulaicError, SyntaxError) as error:
            raise ValueError(f"Cannot read the formula {text!r}. {_SYNTAX_ADVICE}") from error
        if len(sides) != 2 or not self._is_one_outcome(sides[0]):
            raise ValueError(f"{text!r} must have one outcome and one list of regressors. {_SYNTAX_ADVICE}")

        left, right = sides
        self._outcome_factor, self.terms = left[0][0], self._restore_terms(right)
        factors = (factor for term in right for factor in term if self._kinds[factor] != "literal")
        self.expressions = {e.text: e for e in map(self._expression, dict.fromkeys(factors))}
        self.variables = list(dict.fromkeys(name for e in self.expressions.values() for name in e.variables))
        self.categorical = {e.column for e in self.expressions.values() if e.coding and e.column}
        if "Intercept" in self.expressions and INTERCEPT in self.terms:
            raise ValueError(f"{text!r} has an intercept and a column named 'Intercept'. Add '- 1' to it.")

    @property
    def outcome(self) -> "Expression":
        """The left side. An outcome is categorical anyway, so C(y) is read as y."""
        expression = self._expression(self._outcome_factor)
        if expression.coding and expression.column:
            return Expression(expression.column, is_name=True, available=())
        return expression

    def operations(self) -> list[tuple[str, list[Term], list[Term]]]:
        """List the binary operators among the regressors, other than +, with the terms on either side."""
        return [
            (symbol, self._restore_terms(left), self._restore_terms(right))
            for symbol, left, right in internals.operations(self._source, self._dot_columns)
        ]

    def _is_one_outcome(self, terms: list[Term]) -> bool:
        """Tell whether there is one term, of one factor, which is not a number."""
        return len(terms) == 1 and len(terms[0]) == 1 and self._kinds[terms[0][0]] != "literal"

    def _placeholder_for(self, name: str, spelling: str) -> str:
        if spelling.isidentifier():  # The backticks were not needed.
            return name
        return self._placeholders.setdefault((name, spelling), f"_quoted_{len(self._placeholders)}_")

    def _restore_text(self, factor: str) -> str:
        """Undo the placeholders in a factor. A name keeps its backticks only within a piece of Python."""
        is_name = factor in self._placeholders.values()
        originals = {
            placeholder: name if is_name else spelling
            for (name, spelling), placeholder in self._placeholders.items()
        }
        return _PLACEHOLDER.sub(lambda match: originals.get(match[0], match[0]), factor)

    def _restore_terms(self, terms: list[Term]) -> list[Term]:
        return [tuple(map(self._restore_text, term)) for term in terms]

    def _expression(self, factor: str) -> "Expression":
        is_name = self._kinds[factor] == "lookup"
        return Expression(self._restore_text(factor), is_name, self._available, self._derived)


class Expression:
    """One factor of a term: the name of a column if `is_name`, or else a piece of Python.

    `available` are the names of the columns. `derived` are pieces of Python, such as "lag(x)", that were
    computed beforehand. The data hold each as a column with that text for its name, and it is read as one.

    Attributes
    ----------
    tree
        The syntax tree of what is computed, without any I() or C() around it.
    coding
        The call of C() around the tree, or None.
    column
        The name of the column if the tree is only that, as for x, I(x) and C(x). Otherwise None.
    variables, constants
        The columns that the text reads, and the literals in it.
    wrapped_columns
        The columns that are written as I(x) or C(x) anywhere in it, which says how they are meant.
    tested
        The columns of which it asks whether they are missing, as in x.isna(). It is trusted to deal with
        their missing values itself.
    """

    def __init__(
        self, text: str, is_name: bool, available: Collection[str], derived: Collection[str] = ()
    ) -> None:
        whole = _column_node(text) if is_name or text in derived else _parse_python(text, available, derived)
        self.text, self.variables, nodes = text, columns_in(whole), list(ast.walk(whole))
        self.constants = [node.value for node in nodes if isinstance(node, ast.Constant)]
        self.wrapped_columns = direct_columns([node for node in nodes if callee_name(node) in ("I", "C")])
        self.tested = direct_columns(list(filter(is_missing_test, nodes)))
        self.tree, self.coding = _strip_wrappers(whole)
        self.column = column_of(self.tree)


# Names that Python cannot parse, and the same characters in a string, where they must be left alone.
_STRING_OR_AWKWARD_NAME = re.compile(
    r"""(?P<string>"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')"""  # 'a.b' or "a `b`"
    r"|`(?P<backticked>[^`]*)`"  # `my column`
    r"""|(?<![\w.)\]`'"])(?P<dotted>\w*\.[\w.]*)"""  # hh.inc, x.mean or 1.5, but not the .abs of f(x).abs
    r"(?=(?P<bracket>\s*\()?)"  # The bracket that follows if the dotted word is called.
)
# A dotted word that is a number: 1.5, .5e0, or the "1.e" of 1.e-3.
_FLOAT_LITERAL = re.compile(r"[\d._]*([eE]\d*)?")
# The modules that a formula sees: NumPy, and formulaic's contrasts. A column so named needs backticks.
_MODULES = "np", "contr"


def quote_name(name: str) -> str:
    """Return a column's name as the Python in a formula must spell it: in backticks, if it needs them."""
    is_plain = name.isidentifier() and not keyword.iskeyword(name) and unicodedata.is_normalized("NFKC", name)
    return name if is_plain and name not in _MODULES else f"`{name}`"


def _replace_awkward_names(
    text: str, available: Collection[str], replacement: Callable[[str, str], str]
) -> str:
    """Replace each column name that is in backticks or has a dot by `replacement(name, spelling)`."""

    def replace_match(match: re.Match[str]) -> str:
        backticked, dotted, is_called = match["backticked"], match["dotted"], bool(match["bracket"])
        if backticked is not None:
            return f" {replacement(backticked, quote_name(backticked))} "
        if dotted is None or _FLOAT_LITERAL.fullmatch(dotted):
            return match[0]
        # The longest prefix that names a column wins, and the rest are its attributes, as in hh.inc.values.
        # A part that is called is a method, and never the end of a name.
        parts = dotted.split(".")
        for count in range(len(parts) - is_called, 1, -1):
            if (name := ".".join(parts[:count])) in available:
                return ".".join([replacement(name, name), *parts[count:]])
        # No column matches. x.values is Python, but X.1 can only be a name, which the data will lack.
        is_python = all(part.isidentifier() and not keyword.iskeyword(part) for part in parts)
        return dotted if is_python or is_called else replacement(dotted, dotted)

    return _STRING_OR_AWKWARD_NAME.sub(replace_match, text)


def _parse_python(text: str, available: Collection[str], derived: Collection[str]) -> ast.expr:
    """Return the syntax tree of a factor, with its columns marked. An unknown name is an error."""
    # An awkward name passes Python's parser as a call of Q(), and then becomes a single `Name` node.
    source = _replace_awkward_names(text, available, lambda name, spelling: f"Q({name!r}, {spelling!r})")
    tree = rewrite_bottom_up(ast.parse(source.strip(), mode="eval").body, _q_call_to_name)
    callees = {node.func for node in ast.walk(tree) if isinstance(node, ast.Call)}
    local_names = bound_names(tree)
    # Python normalises identifiers, and so rewrites some letters, such as the micro sign.
    by_spelling = {unicodedata.normalize("NFKC", name): name for name in available if name not in _MODULES}
    by_spelling |= {quote_name(name): name for name in available}
    for node in ast.walk(tree):
        vars(node)["source"] = ast.unparse(node) if isinstance(node, ast.expr) else None

    def mark_column(node: ast.expr) -> ast.expr:
        spelling = vars(node)["source"]
        if spelling in derived:
            return _column_node(spelling)
        is_free_name = isinstance(node, ast.Name) and spelling not in local_names and node not in callees
        return _column_node(by_spelling[spelling]) if is_free_name and spelling in by_spelling else node

    tree = rewrite_bottom_up(tree, mark_column)
    known = {*transforms(), *dir(builtins), *local_names}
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
            f"{reprs(available, 20)}. A formula does not see your own variables or modules."
        )
    return tree


def _column_node(name: str) -> ast.Name:
    return ast.Name(COLUMN_PREFIX + name, ast.Load())


def _q_call_to_name(node: ast.expr) -> ast.expr:
    """Turn Q(name, spelling), or the user's own Q(name), into a `Name` node whose id is the spelling."""
    match node:
        case ast.Call(ast.Name("Q"), [ast.Constant(str(name)), *spelling]):
            return ast.Name(ast.literal_eval(spelling[0]) if spelling else quote_name(name), ast.Load())
    return node


def _strip_wrappers(tree: ast.expr) -> tuple[ast.expr, ast.Call | None]:
    """Return what is inside any I() and C() around a tree, and the outermost call of C(), or None."""
    match tree:
        case ast.Call(func=ast.Name(id="I"), args=[inner]):
            return _strip_wrappers(inner)
        case ast.Call(func=ast.Name(id="C"), args=[inner, *_]):
            return _strip_wrappers(inner)[0], tree
    return tree, None


# Questions about syntax trees.

# Methods and functions that, like arithmetic, are known to compute each row from that row alone.
ROWWISE_METHODS = "where", "mask", "fillna", "isna", "notna"
# Functions that ask whether a value is missing, and the keyword of s.str.contains("p", na=False).
_MISSING_TESTS = {"isna", "isnull", "notna", "notnull", "isnan", "isfinite", "isinstance", "na"}
# Attributes that read other rows: over a group or a window, from a neighbour, or by a row's place among all.
_CROSS_ROW_ATTRIBUTES = {
    *("groupby", "rolling", "expanding", "ewm", "cumsum", "cumprod", "cummin", "cummax", "accumulate"),
    *("shift", "diff", "pct_change", "ffill", "bfill", "interpolate"),
    *("rank", "duplicated", "index"),
}


def is_arithmetic(tree: ast.AST, besides: tuple[str, ...] = ()) -> bool:
    """Tell whether a tree has only operators, NumPy's ufuncs, I(), and stateful transforms such as bs().

    `besides` names more methods or functions to allow.
    """
    match tree:
        case ast.Attribute(owner, name):
            is_allowed = name in besides or getattr(owner, "id", None) == "np"
        case ast.Call(ast.Attribute(attr=name)):
            is_allowed = name in besides or isinstance(getattr(np, name, None), np.ufunc)
        case ast.Call(ast.Name(name)):
            is_allowed = name == "I" or is_stateful(tree) or isinstance(transforms().get(name), np.ufunc)
        case _:
            is_allowed = not isinstance(tree, ast.Call | ast.Subscript | ast.MatMult | ast.ListComp)
    return is_allowed and all(is_arithmetic(child, besides) for child in ast.iter_child_nodes(tree))


def reads_other_rows(tree: ast.AST) -> bool:
    """Tell whether a tree names an operation that reads other rows, such as lag(x) or x.cumsum()."""
    # An attribute of a literal does not count: g.map(["low", "high"].index) reads no index of the data.
    attributes = {
        n.attr for n in ast.walk(tree) if isinstance(n, ast.Attribute) and identifiers_in(n.value) != {""}
    }
    return callee_name(tree) == "lag" or bool(attributes & _CROSS_ROW_ATTRIBUTES)


def is_missing_test(node: ast.AST) -> bool:
    """Tell whether a node asks if a value is missing, as m.isna() and m != m do."""
    match node:
        case ast.Compare(left, [ast.Eq() | ast.NotEq()], [right]):
            return ast.dump(left) == ast.dump(right)
    keywords = [argument.arg for argument in getattr(node, "keywords", ())]
    return not _MISSING_TESTS.isdisjoint([callee_name(node), *keywords])


def has_lambda_or_comprehension(tree: ast.AST) -> bool:
    return any(isinstance(node, ast.Lambda | ast.comprehension) for node in ast.walk(tree))


def identifiers_in(tree: ast.AST) -> set[str]:
    """Return every name and attribute name in a tree. Any other kind of node contributes ""."""
    return {getattr(node, "id", getattr(node, "attr", "")) for node in ast.walk(tree)}


def callee_name(node: ast.AST) -> str | None:
    """Return the name of the function or method that a node calls, or None."""
    return getattr(node.func, "id", getattr(node.func, "attr", None)) if isinstance(node, ast.Call) else None


def column_of(node: Any) -> str | None:
    """Return the name of the column that a node stands for, or None."""
    is_column = isinstance(node, ast.Name) and node.id.startswith(COLUMN_PREFIX)
    return node.id.removeprefix(COLUMN_PREFIX) if is_column else None


def columns_in(tree: ast.AST) -> list[str]:
    """Return the names of the columns that a tree reads, each once."""
    return list(dict.fromkeys(name for node in ast.walk(tree) if (name := column_of(node)) is not None))


def direct_columns(nodes: list[ast.AST]) -> set[str | None]:
    """Return the columns that any of `nodes` takes as they are: x in f(x), x.f() and x > 0, not in f(x + 1).

    The set also holds None if a node has any other child.
    """
    return {column_of(getattr(part, "value", part)) for node in nodes for part in ast.iter_child_nodes(node)}


def bound_names(tree: ast.AST) -> set[str]:
    """Return the names that a lambda or a comprehension introduces."""
    assigned = {
        node.id for node in ast.walk(tree) if isinstance(node, ast.Name) and type(node.ctx) is ast.Store
    }
    return assigned | {node.arg for node in ast.walk(tree) if isinstance(node, ast.arg)}


def rewrite_bottom_up(tree: ast.expr, rewrite: Callable[[ast.expr], ast.expr]) -> ast.expr:
    """Replace each expression node by `rewrite(node)`, children before parents. The tree is changed."""

    class BottomUp(ast.NodeTransformer):
        def visit(self, node: ast.AST) -> Any:
            node = self.generic_visit(node)
            return rewrite(node) if isinstance(node, ast.expr) else node

    return BottomUp().visit(tree)
