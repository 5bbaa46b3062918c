"""Every public object's docstring gives its arguments, its result and an example that runs."""

import doctest
import inspect
import re

import numpy as np
import pytest

import psomh


def public_objects():
    """The names in `__all__`, and the methods of those that are classes."""
    for name in psomh.__all__:
        found = getattr(psomh, name)
        yield name, found
        if inspect.isclass(found) and not issubclass(found, BaseException):
            for key, method in inspect.getmembers(found, inspect.isroutine):
                if not key.startswith("_") and callable(method):
                    yield f"{name}.{key}", method


PUBLIC = dict(public_objects())
MADE_BY_THE_PACKAGE = {"Fit"}


@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstring_names_every_argument_and_the_result(name):
    found, text = PUBLIC[name], inspect.getdoc(PUBLIC[name])
    if name in MADE_BY_THE_PACKAGE or (inspect.isclass(found) and issubclass(found, BaseException)):
        return
    signature = inspect.signature(found)
    for argument in signature.parameters.keys() - {"self"}:
        assert re.search(rf"^    (\w+, )*\**{argument}(, \w+)*:", text, re.MULTILINE), argument
    if not inspect.isclass(found) and signature.return_annotation is not None:
        assert "\nReturns:\n" in text


@pytest.mark.parametrize("name", PUBLIC)
def test_its_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    names = {"np": np, "psomh": psomh}
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, name, None, 0)
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    failed, attempted = doctest.DocTestRunner(optionflags=flags).run(example)
    assert attempted and not failed
