"""Every Python block of the manual runs, its links resolve, and it names every public thing."""

import ast
import re
import shutil
import sys
from pathlib import Path

import pytest

import psomh
from psomh.results.plots.plot_kinds import FIT_PLOTS

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_snippets_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "examples", "examples")
    monkeypatch.setenv("MPLBACKEND", "Agg")
    text, namespace = page.read_text(encoding="utf-8"), {"__name__": "snippets"}
    blocks = list(re.finditer(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE))
    program = ast.dump(ast.parse("".join(block[1] for block in blocks)))
    for frozen in ROOT.glob(f"tests/released/*/programs/{page.stem}.py"):
        if ast.dump(ast.parse(frozen.read_text("utf-8"))) == program:
            pytest.skip("tests/released runs the same program")
    for block in blocks:
        padding = "\n" * text.count("\n", 0, block.start(1))
        exec(compile(padding + block[1], page, "exec"), namespace)
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            slugs = [re.sub(r"[^\w\- ]", "", text.lower()).replace(" ", "-") for text in headings]
            assert anchor in slugs, f"{path}#{anchor}"


def test_the_page_on_plots_lists_every_kind():
    text = (ROOT / "docs" / "plots.md").read_text("utf-8")
    assert [kind for kind in FIT_PLOTS if f'| `"{kind}"`' not in text] == []


def test_the_reference_lists_the_public_names():
    text = (ROOT / "docs" / "reference.md").read_text("utf-8")
    members = [name for name in dir(psomh.Fit) if not name.startswith("_")]
    for name in [*psomh.__all__, *members]:
        assert re.search(rf"`(fit\.)?{name}\b", text), name
    assert all(getattr(psomh, name).__doc__ for name in psomh.__all__)
