"""A name or a piece of Python in a formula, and what can be told about it without running it."""

import ast
import builtins
import keyword
import re
import unicodedata
from collections.abc import Callable, Collection, Iterator
from typing import Any

import numpy as np

from jax_bvn._messages.alerts import listing
from jax_bvn._messages.extras import require

# No Python identifier starts so, which keeps a column named C or np apart from the function.
COLUMN = "column "
_QUOTED = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`([^`]*)`""")
_MODULES = "np", "contr"
_SEE_MISSING = {"fillna", "isna", "isnull", "notna", "notnull", "isnan", "isfinite", "nan_to_num"}


class Expression:
    """One factor of a term.

    `derived` are pieces of Python that the data hold as columns, under their own text.

    Attributes
    ----------
    tree : ast.expr
        What is computed, less any I() or C() around it. Columns are names that start with `COLUMN`.
    coding : ast.Call or None
        The call of C(), if there is one.
    """

    def __init__(
        self, text: str, is_name: bool, available: Collection[str], derived: Collection[str] = ()
    ) -> None:
        self.text = text
        if is_name or text in derived:
            whole: ast.expr = ast.Name(COLUMN + text, ast.Load())
        else:
            source = replace_quoted(text, lambda name: f"Q({name!r})").strip()
            parsed = _Unquote().visit(ast.parse(source, mode="eval").body)
            whole = _FindColumns(text, parsed, available, derived).visit(parsed)
        self.variables = list(dict.fromkeys(columns_in(whole)))
        # Wrapping a column in I() or C() says how it is meant.
        self.vouched = {
            name for call in _calls(whole, {"I", "C"}) if call.args and (name := column_of(call.args[0]))
        }
        self.constants = [node.value for node in ast.walk(whole) if isinstance(node, ast.Constant)]
        self.tree, self.coding = _unwrapped(whole)

    @property
    def column(self) -> str | None:
        """Return the column that this is, if nothing is computed."""
        return column_of(self.tree)

    @property
    def required(self) -> list[str]:
        """Return the variables whose absence makes the value missing, as the expression does not look."""
        tested = {name for call in _calls(self.tree, _SEE_MISSING) for name in columns_in(call)}
        return [name for name in dict.fromkeys(_outside_branches(self.tree)) if name not in tested]

    @property
    def is_arithmetic(self) -> bool:
        """Tell whether every step is known to work row by row."""
        return not any(is_opaque(node) for node in ast.walk(self.tree))

    @property
    def has_spline(self) -> bool:
        return any(_calls(self.tree, {"bs"}))


def functions() -> dict[str, Any]:
    return require("formulaic.transforms").TRANSFORMS


def is_stateful(node: ast.AST) -> bool:
    """Tell whether a node calls a transform that learns from the data, such as center()."""
    match node:
        case ast.Call(func=ast.Name(id=name)):
            return getattr(functions().get(name), "__is_stateful_transform__", False)
    return False


def is_opaque(node: ast.AST) -> bool:
    """Tell whether only running a step can show if it sums up the rows, mixes them or takes each alone."""
    match node:
        case ast.Call(func=ast.Attribute(value=ast.Name(id="np"), attr=name)):
            return not isinstance(getattr(np, name, None), np.ufunc)
        case ast.Call(func=ast.Name(id=name)):
            return not (name == "I" or is_stateful(node) or isinstance(functions().get(name), np.ufunc))
        case ast.Attribute(value=ast.Name(id="np")):
            return False
    return isinstance(node, ast.Call | ast.Attribute | ast.Subscript) or isinstance(
        getattr(node, "op", None), ast.MatMult
    )


def column_of(node: ast.AST) -> str | None:
    return node.id.removeprefix(COLUMN) if isinstance(node, ast.Name) and node.id.startswith(COLUMN) else None


def columns_in(tree: ast.AST) -> list[str]:
    return [name for node in ast.walk(tree) if (name := column_of(node)) is not None]


def bound_names(tree: ast.AST) -> set[str]:
    """Return the names that a lambda or a comprehension introduces."""
    nodes = list(ast.walk(tree))
    stored = {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
    return stored | {node.arg for node in nodes if isinstance(node, ast.arg)}


def called(node: ast.AST) -> str | None:
    """Return the name of the function or method that a node calls."""
    return getattr(node.func, "id", getattr(node.func, "attr", None)) if isinstance(node, ast.Call) else None


def quoted(name: str) -> str:
    """Return a column's name as Python in a formula must spell it."""
    is_plain = name.isidentifier() and not keyword.iskeyword(name) and unicodedata.is_normalized("NFKC", name)
    return name if is_plain and name not in _MODULES else f"`{name}`"


def replace_quoted(text: str, replacement: Callable[[str], str]) -> str:
    """Replace each name in backticks, but not within a string."""
    return _QUOTED.sub(lambda match: match[1] or replacement(match[2]), text)


def _calls(tree: ast.AST, names: set[str]) -> Iterator[ast.Call]:
    return (node for node in ast.walk(tree) if isinstance(node, ast.Call) and called(node) in names)


def _unwrapped(tree: ast.expr) -> tuple[ast.expr, ast.Call | None]:
    match tree:
        case ast.Call(func=ast.Name(id="I"), args=[inner]):
            return _unwrapped(inner)
        case ast.Call(func=ast.Name(id="C"), args=[inner, *_]):
            return _unwrapped(inner)[0], tree
    return tree, None


def _outside_branches(node: ast.AST) -> list[str]:
    """Return the columns that every row reads. `where` reads each of its branches only in some."""
    if isinstance(node, ast.Call) and called(node) in ("where", "mask") and node.args:
        return _outside_branches(node.args[0])
    if (name := column_of(node)) is not None:
        return [name]
    return [name for child in ast.iter_child_nodes(node) for name in _outside_branches(child)]


class _Unquote(ast.NodeTransformer):
    def visit_Call(self, node: ast.Call) -> ast.AST:
        match node:
            case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
                return ast.Name(quoted(name), ast.Load())
        return self.generic_visit(node)


class _FindColumns(ast.NodeTransformer):
    """Marks the names that stand for columns, and leaves on every other node its text as `source`."""

    def __init__(
        self, text: str, tree: ast.AST, available: Collection[str], derived: Collection[str]
    ) -> None:
        self._text, self._available, self._derived = text, available, derived
        self._bound = bound_names(tree)
        self._callees = {node.func for node in ast.walk(tree) if isinstance(node, ast.Call)}
        # Python rewrites some letters in a name, such as the micro sign.
        self._spellings = {unicodedata.normalize("NFKC", name): name for name in available}
        self._spellings |= {quoted(name): name for name in available}

    def visit(self, node: ast.AST) -> Any:
        if not isinstance(node, ast.expr):
            return self.generic_visit(node)
        source = ast.unparse(node)
        if source in self._derived:
            return ast.Name(COLUMN + source, ast.Load())
        is_name = isinstance(node, ast.Name | ast.Attribute) and node not in self._callees
        if is_name and source in self._spellings and source not in self._bound:
            return ast.Name(COLUMN + self._spellings[source], ast.Load())
        match node:
            case ast.Attribute(value=ast.Name(id=module), attr=member) if module in _MODULES:
                if hasattr(functions()[module], member):
                    return node
            case ast.Name(id=name) if not (
                name in functions() or hasattr(builtins, name) or name in self._bound
            ):
                raise ValueError(self._unknown(name, node in self._callees))
        vars(node)["source"] = source
        return self.generic_visit(node)

    def _unknown(self, name: str, is_called: bool) -> str:
        if is_called:
            return (
                f"{self._text!r} calls {name!r}, but a formula has only `np` and formulaic's transforms, "
                "such as C() for a factor. Compute anything else as a column first. Offsets are an option."
            )
        return (
            f"The data have no column {name.strip('`')!r}, which {self._text!r} reads. They have "
            f"{listing(self._available, 20)}. A formula does not see your own variables or modules."
        )
