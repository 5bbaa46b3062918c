"""The Python blocks of every released manual still run, and warn of nothing new."""

import runpy
import sys
import warnings

import pytest

import psomh

from .releases import HERE

PROGRAMS = sorted(HERE.glob("v*/programs/*.py"))
WARN_ON_PURPOSE = {"tutorial"}


@pytest.mark.parametrize("program", PROGRAMS, ids=lambda p: f"{p.parts[-3]}-{p.stem}")
def test_the_program_runs(program, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    with warnings.catch_warnings():
        action = "ignore" if program.stem in WARN_ON_PURPOSE else "error"
        warnings.simplefilter(action, psomh.PsomhWarning)
        runpy.run_path(str(program), run_name="snippets")
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
