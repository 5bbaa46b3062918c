"""The shape of the package: its names, and what importing it costs."""

import ast
import re
import shutil
import subprocess
import sys
from collections import Counter
from pathlib import Path

import psomh

PACKAGE = Path(psomh.__file__).parent


def imports(path):
    nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
    return [node for node in nodes if isinstance(node, ast.ImportFrom)]


def test_the_stub_lists_the_public_names():
    stub = {
        name.name: node.module for node in imports(PACKAGE / "__init__.pyi") for name in node.names
    }
    del stub["__version__"]
    assert stub == psomh._HOME


def test_no_two_modules_or_classes_share_a_name():
    sources = [path for path in PACKAGE.rglob("*.py*") if path.suffix in (".py", ".pyx")]
    names = [path.stem for path in sources if path.stem != "__init__"]
    for path in sources:
        names += re.findall(r"^(?:cdef )?class ([A-Z]\w+)", path.read_text("utf-8"), re.MULTILINE)
    assert [name for name, count in Counter(names).items() if count > 1] == []


def python(script, folder):
    return subprocess.run(
        [sys.executable, "-c", script], cwd=folder, capture_output=True, text=True
    )


def test_a_fit_from_arrays_imports_nothing_heavy():
    script = """
import sys, scipy.linalg
unavoidable = set(sys.modules)  # an old scipy.linalg imports scipy.sparse
import psomh
effects = {"g": psomh.Grouped([0, 0, 1, 1, 2, 2])}
psomh.sample(psomh.GLMM([1, 2, 4, 3, 6, 8], [1] * 6, effects=effects), seed=1)
heavy = "pandas formulaic tqdm scipy.stats scipy.optimize scipy.sparse scipy.special".split()
print([name for name in heavy if name in sys.modules.keys() - unavoidable])
"""
    assert python(script, PACKAGE.parent).stdout == "[]\n"


def test_an_unbuilt_checkout_says_what_to_run(tmp_path):
    built = shutil.ignore_patterns("*.so", "*.pyd", "__pycache__")
    shutil.copytree(PACKAGE, tmp_path / "psomh", ignore=built)
    assert "pip install -e ." in python("import psomh", tmp_path).stderr
