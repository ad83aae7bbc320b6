"""Run the examples and the code of the README and docs, and check the site: pytest -m manual

A block fenced as `python` runs with those before it on its page. A `text` block straight after it must be
exactly what it prints, so print only digits that every CPU agrees on. In the README and the tutorials, every
block that prints needs one. All run outside the checkout, on the installed package: under `.ci/run`, a wheel.
That script also runs the README's two shell commands.

`python -m tests.test_manual [PAGE ...]` rewrites those `text` blocks and the pictures that the pages draw. By
default it takes the README and the tutorials.
"""

import dataclasses
import inspect
import os
import re
import shutil
import subprocess
import sys
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest

import jax_bvn

pytestmark = pytest.mark.manual
ROOT = Path(__file__).parents[1]
README, TUTORIALS = ROOT / "README.md", sorted(ROOT.glob("docs/tutorials/*.md"))
PAGES = [README, *sorted(ROOT.glob("docs/**/*.md"))]
GENERATED_PAGES = {"accuracy.md", "paper.md", "speed.md"}
OPTIONS = {"reproduce_paper.py": ["--quick"], "bayesian_eight_outcomes.py": ["--quick"]}

ANY_BLOCK = re.compile(r"^```.*?^```", re.DOTALL | re.MULTILINE)
PYTHON_BLOCK = re.compile(
    r"^```python\n(?P<code>.*?)^```(?:\n+```text\n(?P<shown>.*?)^```)?", re.DOTALL | re.MULTILINE
)
END_OF_BLOCK = "<end of block>"


def read(path):
    return path.read_text(encoding="utf-8")


def prose(page):
    return ANY_BLOCK.sub("", read(page))


def page_id(page):
    return page.relative_to(ROOT).as_posix().removeprefix("docs/")


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def run(folder, *arguments):
    environment = {**os.environ, "MPLBACKEND": "Agg", "PYTHONUTF8": "1"}
    done = subprocess.run(
        [sys.executable, *arguments],
        cwd=folder,
        env=environment,
        capture_output=True,
        encoding="utf-8",
        check=False,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def run_page(folder, page):
    """Return what each Python block of a page prints, without the spaces that pandas leaves at line ends."""
    blocks = [f"{block['code']}print({END_OF_BLOCK!r})\n" for block in PYTHON_BLOCK.finditer(read(page))]
    (folder / "page.py").write_text("".join(blocks), encoding="utf-8")
    output = run(folder, "-W", "error", "-W", "ignore:Error reading persistent compilation cache", "page.py")
    return re.sub(r" +\n", "\n", output).split(f"{END_OF_BLOCK}\n")[:-1]


def test_quick_start_agrees_with_gretl(tmp_path):
    output = run(tmp_path, ROOT / "examples" / "quickstart.py")
    assert "log-likelihood -12853.083066\n" in output
    assert "ρ = 0.770734 (SE 0.008778)\n" in output


@pytest.mark.parametrize(
    "name", sorted({path.name for path in ROOT.glob("examples/*.py")} - {"quickstart.py"})
)
def test_example_passes_its_own_checks(tmp_path, name):
    assert run(tmp_path, ROOT / "examples" / name, *OPTIONS.get(name, []))


@pytest.mark.parametrize("page", [page for page in PAGES if PYTHON_BLOCK.search(read(page))], ids=page_id)
def test_code_blocks_print_what_the_page_shows(tmp_path, page):
    for block, printed in zip(PYTHON_BLOCK.finditer(read(page)), run_page(tmp_path, page), strict=True):
        if block["shown"] is not None or page in [README, *TUTORIALS]:
            assert printed == (block["shown"] or ""), block["code"]
    if page in TUTORIALS:
        drawn = {picture.name for picture in tmp_path.glob("*.png")}
        assert drawn
        assert drawn == set(re.findall(r"!\[.*\]\((.*)\)", prose(page)))


@pytest.mark.parametrize("page", PAGES, ids=page_id)
def test_links_resolve_in_the_repository(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page)):
        target = page.parent / path if path else page
        assert target.exists()
        assert not anchor or anchor in anchors(target)


def test_the_prose_is_within_12000_words():
    def words(page):
        without_addresses = re.sub(r"\]\([^)]*\)", "]", prose(page))
        return sum(bool(re.search(r"\w", word)) for word in without_addresses.split())

    counts = {page_id(page): words(page) for page in PAGES if page.name not in GENERATED_PAGES}
    assert sum(counts.values()) <= 12_000, counts


def public_names(module):
    """Yield the full name of each export, and of the methods, properties and fields of each class."""
    for name in module.__all__:
        value = getattr(module, name)
        if inspect.ismodule(value):
            continue
        yield f"{module.__name__}.{name}"
        if not inspect.isclass(value):
            continue
        members = {*getattr(value, "_fields", ()), *getattr(value, "__members__", ())}
        if dataclasses.is_dataclass(value):
            members |= {field.name for field in dataclasses.fields(value)}
        for base in value.__mro__:
            if base.__module__.startswith("jax_bvn"):
                members |= {
                    member
                    for member, definition in vars(base).items()
                    if inspect.isfunction(definition) or isinstance(definition, property | cached_property)
                }
        yield from (f"{module.__name__}.{name}.{member}" for member in members if not member.startswith("_"))


@pytest.fixture
def site(tmp_path):
    """The site that `.ci/run` has built, or else a new one."""
    if "BUILT_SITE" in os.environ:
        return Path(os.environ["BUILT_SITE"])
    run(ROOT, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path)
    return tmp_path


def test_the_reference_has_an_entry_for_every_public_name(site):
    members = [getattr(jax_bvn, name) for name in dir(jax_bvn) if not name.startswith("_")]
    for module in [jax_bvn, *filter(inspect.ismodule, members)]:
        address = f"reference/{module.__name__}.html"
        entries = re.findall(r'<(?:h\d|b) id="([\w.]+)"', read(site / address))
        assert not set(public_names(module)) - set(entries)
        assert f'<td><a href="{address}">' in read(site / "api.html"), "docs/api.md lacks this module"


def regenerate(page):
    """Put what each block prints after it, and the pictures that it draws beside the page."""
    with TemporaryDirectory() as folder:
        outputs = iter(run_page(Path(folder), page))
        for picture in Path(folder).glob("*.png"):
            shutil.copy(picture, page.parent)

    def with_output(block):
        printed = next(outputs)
        return f"```python\n{block['code']}```" + (f"\n\n```text\n{printed}```" if printed else "")

    page.write_text(PYTHON_BLOCK.sub(with_output, read(page)), encoding="utf-8")


if __name__ == "__main__":
    for path in sys.argv[1:] or [README, *TUTORIALS]:
        regenerate(Path(path))
