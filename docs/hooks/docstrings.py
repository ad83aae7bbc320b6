"""A Griffe extension that shows the sections of a NumPy docstring as they were written.

Griffe's parser repeats the text of "x, y : array_like" for each name, reads "array_like, shape (..., d)" as
Python, and takes the first of a set of choices for the default. So it only formats the examples,
and each list of fields becomes a definition list in Markdown.
"""

import html
import re
from textwrap import dedent, indent
from typing import Any

import griffe

HEADER = re.compile(r"^(\w[\w ]*)\n-{3,}$", re.MULTILINE)
# A line at the margin, and the indented or empty lines under it.
FIELD = re.compile(r"^(\S.*)((?:\n(?: .*)?$)*)", re.MULTILINE)
NAMED_FIELDS = {"Parameters", "Other Parameters", "Attributes", "See Also"}
TYPED_FIELDS = {"Returns", "Yields", "Raises", "Warns"}
# reference.py turns the first of these into an anchor, and the second into a link.
NAME_STYLES = {"Attributes": r'<b data-attribute="\g<0>">\g<0></b>', "See Also": r"`\g<0>`"}


def definition(title: str, field: str, description: str) -> str:
    """Return one field of the section `title` as an item of a definition list."""
    names, colon, kind = field.partition(" : ")
    if not colon and title in TYPED_FIELDS:
        names, kind = "", field
    # Backticks let reference.py link the types that are public names.
    kind = re.sub(
        r"(?<![\w.`])([A-Z]\w*(Result|Warning)|Result|Bracket)\b", r"`\1`", html.escape(kind, False)
    )
    style = NAME_STYLES.get(title, r"<b>\g<0></b>")
    term = " : ".join(filter(None, [re.sub(r"[\w.]+", style, names.replace("*", r"\*")), kind]))
    return f"{term}\n:   {indent(dedent(description), '    ').strip()}"


def section(title: str, body: str, parent: griffe.Object) -> griffe.DocstringSection:
    if title == "Examples":
        return griffe.Docstring(f"Examples\n--------\n{body}", parent=parent).parse("numpy")[0]
    if title in NAMED_FIELDS | TYPED_FIELDS:
        body = "\n\n".join(definition(title, *field) for field in FIELD.findall(body))
    return griffe.DocstringSectionText(f'<p><span class="doc-section-title">{title}:</span></p>\n\n{body}')


class AsWritten(griffe.Extension):
    def on_class_members(self, *, cls: griffe.Class, **_: Any) -> None:
        """Show NumPyro's `lazy_property` and `dependent_property` as properties, and not as methods."""
        for name, method in cls.functions.items():
            if any(decorator.callable_path.endswith("_property") for decorator in method.decorators):
                attribute = griffe.Attribute(
                    name, lineno=method.lineno, docstring=method.docstring, annotation=method.returns
                )
                attribute.labels.add("property")
                cls.set_member(name, attribute)

    def on_object(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring is None or not HEADER.search(obj.docstring.value):
            return
        summary, *parts = HEADER.split(obj.docstring.value)
        obj.docstring.parsed = [griffe.DocstringSectionText(summary)] + [
            section(title, body.strip("\n"), obj) for title, body in zip(parts[::2], parts[1::2], strict=True)
        ]
