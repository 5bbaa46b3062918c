"""Every name, signature, method, option and flag of a release still works as it did."""

import re
import subprocess
import sys

import numpy as np
import pytest

import psomh

from .answers import quiet, wrong_answers
from .releases import RELEASES, ids, module, records
from .signatures import breaks

CALLS = records("calls.json")
METHODS = [
    (release, f"{verb}-{name}", verb, name)
    for release in RELEASES
    for verb, table in module(release, "methods").SETTINGS.items()
    for name in table
]


@pytest.mark.parametrize("release", RELEASES)
def test_signatures_and_attributes_are_compatible(release):
    recorded = {text: old for at, text, old in records("interface.json") if at == release}
    objects, found = module(release, "objects"), []
    with quiet():
        namespace = objects.namespace()
        for text, old in recorded.items():
            try:
                found += [f"{text} {fault}" for fault in breaks(old, eval(text, namespace))]
            except Exception as error:
                found.append(f"{text} raises {error!r}")
    names = {match[1] for text in recorded if (match := re.match(r"psomh\.([^_\W]\w*)", text))}
    lost = (names | objects.NOT_CONSTRUCTED) - set(psomh.__all__)
    found += [f"psomh.__all__ has lost {name}" for name in sorted(lost)]
    assert not found, "\n".join(found)


@pytest.mark.parametrize(("release", "label", "verb", "name"), METHODS, ids=ids(METHODS))
def test_a_method_keeps_its_names_settings_and_defaults(release, label, verb, name):
    """With one seed, an alias or the old defaults written out give what the bare name gives."""
    methods = module(release, "methods")
    with quiet():
        needed = methods.needed(name)
    aliases = [alias for alias, to in methods.ALIASES[verb].items() if to == name]
    variants = [psomh.Method(name, **methods.SETTINGS[verb][name] | needed)]
    variants += [psomh.Method(alias, **needed) for alias in aliases]
    with quiet():
        expected = methods.run(verb, psomh.Method(name, **needed) if needed else name)
        for variant in variants:
            np.testing.assert_array_equal(methods.run(verb, variant), expected, repr(variant))
    assert verb != "sample" or name in psomh.samplers()


@pytest.mark.parametrize(("release", "topic", "recorded"), CALLS, ids=ids(CALLS))
def test_calls_give_the_same_answers(release, topic, recorded, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    with quiet():
        found = wrong_answers(recorded, module(release, "calls").namespace())
    assert not found, "\n".join(found)


def test_the_command_starts_as_a_module():
    words = [sys.executable, "-m", "psomh", "--version"]
    printed = subprocess.run(words, capture_output=True, text=True, check=True).stdout
    assert printed.split() == ["psomh", psomh.__version__]
