"""Run the examples, and the code blocks of the README and docs: pytest -m manual

A block fenced as `python` runs with those before it on its page. All run outside the checkout, on the
installed package: under `.ci/run`, a wheel. That script also runs the README's two shell commands.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import jax_bvn

pytestmark = pytest.mark.manual
ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
OPTIONS = {"reproduce_paper.py": ["--quick"], "bayesian_eight_outcomes.py": ["--quick"]}


def python_blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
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


def test_quick_start_agrees_with_gretl(tmp_path):
    output = run(tmp_path, ROOT / "examples" / "quickstart.py")
    assert "log-likelihood -12853.083066\n" in output
    assert "ρ = 0.770734 (SE 0.008778)\n" in output


@pytest.mark.parametrize(
    "name", sorted({path.name for path in ROOT.glob("examples/*.py")} - {"quickstart.py"})
)
def test_example_passes_its_own_checks(tmp_path, name):
    assert run(tmp_path, ROOT / "examples" / name, *OPTIONS.get(name, []))


@pytest.mark.parametrize("page", list(filter(python_blocks, PAGES)), ids=lambda page: page.name)
def test_code_blocks_run(tmp_path, page):
    (tmp_path / "page.py").write_text("\n".join(python_blocks(page)), encoding="utf-8")
    run(tmp_path, "-W", "error", "-W", "ignore:Error reading persistent compilation cache", "page.py")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        assert not anchor or anchor in anchors(target)


def test_the_reference_lists_every_public_name():
    members = [getattr(jax_bvn, name) for name in dir(jax_bvn) if not name.startswith("_")]
    names = {name for member in [jax_bvn, *members] for name in getattr(member, "__all__", ())}
    listed = re.findall(r"`(\w+)", (ROOT / "docs" / "api.md").read_text(encoding="utf-8"))
    assert not names - set(listed)
