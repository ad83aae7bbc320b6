"""A name or a piece of Python in a formula, and the columns that it reads."""

import ast
import builtins
import keyword
import re
import unicodedata
from collections.abc import Callable, Collection

from jax_bvn._data.formulas.internals import functions
from jax_bvn._data.formulas.syntax import (
    COLUMN,
    bound_names,
    called,
    column_of,
    columns_in,
    is_test,
    rewritten,
)
from jax_bvn._messages.alerts import listing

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
