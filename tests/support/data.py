"""The real data and reference posteriors, which live outside the repository."""

import json
import os
from pathlib import Path

import pytest


def data_folder():
    beside = Path(__file__).resolve().parents[3] / "shared" / "data"
    for folder in (os.environ.get("PSOMH_DATA"), beside):
        if folder and (Path(folder) / "reference.json").exists():
            return Path(folder)
    return pytest.skip("no data in $PSOMH_DATA or ../shared/data")


def reference(case):
    return json.loads((data_folder() / "reference.json").read_text())[case]
