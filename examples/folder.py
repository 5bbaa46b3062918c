"""Finds the data of the examples."""

import os
import sys
from pathlib import Path


def data_folder() -> Path:
    """The first argument, or else $PSOMH_DATA, or else ../shared/data beside the checkout."""
    beside = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(sys.argv[1] if sys.argv[1:] else os.environ.get("PSOMH_DATA") or beside)
    if not folder.is_dir():
        sys.exit(f"There is no folder {folder}. Give the folder with the data as an argument.")
    return folder
