"""Finds the releases' folders, and reads what they hold."""

import json
from importlib import import_module
from pathlib import Path

HERE = Path(__file__).resolve().parent
RELEASES = sorted(path.parent.name for path in HERE.glob("v*/interface.json"))


def module(release, name):
    return import_module(f"{__package__}.{release}.{name}")


def records(name):
    """(release, key, value) for each entry of the JSON file `name`, in every release."""
    return [
        (release, key, value)
        for release in RELEASES
        for key, value in json.loads((HERE / release / name).read_text("utf-8")).items()
    ]


def ids(cases):
    return [f"{release}-{key}" for release, key, *_ in cases]
