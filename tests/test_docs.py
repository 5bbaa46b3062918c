"""Every Python block of the manual runs, its links resolve, and it names every public thing."""

import ast
import re
import warnings
from pathlib import Path

import pytest

import psomh

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
WARN_ON_PURPOSE = {"tutorial.md"}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_snippets_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    text, namespace = page.read_text(encoding="utf-8"), {"__name__": "snippets"}
    blocks = list(re.finditer(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE))
    program = ast.dump(ast.parse("".join(block[1] for block in blocks)))
    for frozen in ROOT.glob(f"tests/released/*/programs/{page.stem}.py"):
        if ast.dump(ast.parse(frozen.read_text("utf-8"))) == program:
            pytest.skip("tests/released runs the same program")
    with warnings.catch_warnings():
        if page.name in WARN_ON_PURPOSE:
            warnings.simplefilter("ignore", psomh.PsomhWarning)
        for block in blocks:
            padding = "\n" * text.count("\n", 0, block.start(1))
            exec(compile(padding + block[1], page, "exec"), namespace)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            slugs = [re.sub(r"[^\w\- ]", "", text.lower()).replace(" ", "-") for text in headings]
            assert anchor in slugs, f"{path}#{anchor}"


def test_the_reference_lists_the_public_names():
    text = (ROOT / "docs" / "reference.md").read_text("utf-8")
    members = [name for name in dir(psomh.Fit) if not name.startswith("_")]
    for name in [*psomh.__all__, *members]:
        assert re.search(rf"`(fit\.)?{name}\b", text), name
    assert all(getattr(psomh, name).__doc__ for name in psomh.__all__)
