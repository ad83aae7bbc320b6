"""Generate the reference: a page for each public module, with an entry for each name in its `__all__`.

The source is read and never imported, so the site needs none of the package's other extras. On every page,
a public name in backticks becomes a link to its entry.
"""

import json
import re
from pathlib import Path
from typing import Any

import griffe
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.plugins import event_priority
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[2]
PACKAGE = "jax_bvn"
# A name in backticks, unless it is inside a link, a heading or a code block, or is "the extra `fit`".
NAME = re.compile(r"<(a|h\d|pre)\b.*?</\1>|(?<!extra\s)<code>(?P<name>[\w.]+)(\(\))?</code>", re.DOTALL)

# The public modules by their full names. `on_config` fills this at the start of each build.
modules: dict[str, griffe.Module] = {}


def page_of(module: str) -> str:
    return f"reference/{module}.md"


def exports(module: griffe.Module) -> dict[str, griffe.Alias | griffe.Object]:
    """Return the functions and classes in a module's `__all__`."""
    return {name: module[name] for name in map(str, module.exports or ()) if not module[name].is_module}


def class_options(cls: griffe.Alias | griffe.Object) -> dict[str, Any]:
    """Return what mkdocstrings is to show of a class. Fields that its docstring lists are not repeated."""
    docstring = cls.docstring.value if cls.docstring else ""
    attributes = re.search(r"^Attributes\n-+\n(.*?)(^\w+\n---|\Z)", docstring, re.DOTALL | re.MULTILINE)
    terms = re.findall(r"^\w[\w, ]*", attributes[1], re.MULTILINE) if attributes else []
    described = re.findall(r"\w+", " ".join(terms))
    members = [
        name
        for name, member in cls.all_members.items()
        if not name.startswith("_")
        and (member.is_function or member.docstring or (member.annotation and name not in described))
    ]
    # Users never construct a result, and its constructor and its bases are private.
    is_result = "dataclass" in cls.labels
    return {"members": members or False, "merge_init_into_class": not is_result, "show_bases": not is_result}


def module_page(module: griffe.Module) -> str:
    def entry(path: str, options: dict[str, Any]) -> str:
        return f"::: {path}\n    options: {json.dumps(options)}"

    sections: dict[str, list[str]] = {"Functions": [], "Classes": [], "Warnings": []}
    for name, member in exports(module).items():
        title = "Warnings" if name.endswith("Warning") else "Classes" if member.is_class else "Functions"
        options = class_options(member) if member.is_class else {}
        sections[title].append(entry(f"{module.path}.{name}", {"toc_label": name, **options}))
    parts = [entry(module.path, {"members": False, "heading_level": 1})]
    for title, entries in sections.items():
        parts += [f"## {title}", *entries] if entries else []
    return "\n\n".join(parts)


def on_config(config: MkDocsConfig) -> None:
    package = griffe.load(PACKAGE, search_paths=[ROOT])
    public = [module for name, module in sorted(package.members.items()) if name[0] != "_"]
    modules.clear()
    modules.update({module.path: module for module in [package, *public] if module.is_module})
    section = next(item["Reference"] for item in config.nav if "Reference" in item)
    section += [{name.removeprefix(f"{PACKAGE}."): page_of(name)} for name in modules]


def on_files(files: Files, *, config: MkDocsConfig) -> Files:
    for name, module in modules.items():
        files.append(File.generated(config, page_of(name), content=module_page(module)))
    return files


@event_priority(1)  # Before links.py sees the links to the source.
def on_page_markdown(markdown: str, *, page: Page, **_: Any) -> str:
    """In the repository the front page links each module to its source. On the site, link to its page."""

    def to_page(match: re.Match[str]) -> str:
        module = match[1] if match[1] == PACKAGE else f"{PACKAGE}.{match[1]}"
        return f"[`{match[1]}`]({page_of(module)})"

    return re.sub(r"\[`(\w+)`\]\(\S+\.py\)", to_page, markdown) if page.file.src_uri == "api.md" else markdown


def with_attribute_anchors(content: str) -> str:
    """Give each attribute that a docstring lists an anchor, under the name in the heading of its class.

    The docstring cannot know that name, since a class such as `Status` is public in two modules.
    """
    owner = ""

    def replace(match: re.Match[str]) -> str:
        nonlocal owner
        owner = match["owner"] or owner
        anchor = f'id="{owner}.{match["attribute"]}"'
        return match[0] if match["owner"] or anchor in content else anchor

    return re.sub(r'<h3 id="(?P<owner>[\w.]+)"|data-attribute="(?P<attribute>\w+)"', replace, content)


def on_page_content(content: str, *, page: Page, files: Files, **_: Any) -> str:
    """Link `probit.fit` to its entry from any page, and `fit` from the page of `probit`."""
    this_module = next((name for name in modules if page_of(name) == page.file.src_uri), None)

    def to_link(match: re.Match[str]) -> str:
        prefix, _, name = re.sub(r"^bvn\.", f"{PACKAGE}.", match["name"] or "").rpartition(".")
        for module in (prefix, f"{PACKAGE}.{prefix}") if prefix else (this_module,):
            if module in modules and name in exports(modules[module]):
                url = files.src_uris[page_of(module)].url_relative_to(page.file)
                return f'<a href="{url}#{module}.{name}">{match[0]}</a>'
        return match[0]

    return NAME.sub(to_link, with_attribute_anchors(content))
