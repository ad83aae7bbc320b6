"""Make the links that leave docs/ work on the site as they do in the repository.

Each file that a page links to outside docs/, such as an example or the README, becomes a page under
repository/, and the link is pointed there. A link to a file that does not exist is left for MkDocs to report.
"""

import posixpath
import re
from pathlib import Path
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[2]
COPIES = "repository/"
# The path of a relative link. Code blocks are matched first, so that nothing inside one is taken for a link.
LINK = re.compile(r"^```.*?^```|(?<=\]\()(?P<path>[\w./-]+)(?=[)#])", re.DOTALL | re.MULTILINE)


def site_path(path: str) -> str:
    """Return where a file of the repository is on the site."""
    if path.startswith("docs/"):
        return path.removeprefix("docs/")
    # MkDocs would hide a folder whose name begins with a dot.
    return COPIES + path.lstrip(".").removesuffix(".md") + ".md"


def relink(markdown: str, origin: str) -> tuple[str, list[str]]:
    """Return the page at `origin` in the repository with its links for the site, and the files they name."""
    targets = []

    def replace(match: re.Match[str]) -> str:
        target = posixpath.normpath(posixpath.join(posixpath.dirname(origin), match["path"] or ""))
        if not match["path"] or not (ROOT / target).is_file():
            return match[0]
        targets.append(target)
        return posixpath.relpath(site_path(target), posixpath.dirname(site_path(origin)) or ".")

    return LINK.sub(replace, markdown), targets


def as_markdown(path: str) -> str:
    """Return a Markdown file as it is, and any other as a listing that the search leaves out."""
    text = (ROOT / path).read_text(encoding="utf-8")
    if path.endswith(".md"):
        return text
    language = "python" if path.endswith(".py") else "text"
    header = f"---\ntitle: {path}\nhide: [toc]\nsearch: {{exclude: true}}\n---\n"
    return f"{header}\n# `{path}`\n\n````{language}\n{text}````\n"


def on_files(files: Files, *, config: MkDocsConfig) -> Files:
    pending = [f"docs/{file.src_uri}" for file in files.documentation_pages()]
    while pending:
        origin = pending.pop()
        for target in relink(as_markdown(origin), origin)[1]:
            if not target.startswith("docs/") and site_path(target) not in files.src_uris:
                content, _ = relink(as_markdown(target), target)
                hidden = InclusionLevel.NOT_IN_NAV
                files.append(File.generated(config, site_path(target), content=content, inclusion=hidden))
                pending.append(target)
    return files


def on_page_markdown(markdown: str, *, page: Page, **_: Any) -> str:
    return markdown if page.file.generated_by else relink(markdown, f"docs/{page.file.src_uri}")[0]
