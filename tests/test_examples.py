import runpy
import sys
from pathlib import Path

import pytest
from support.data import data_folder

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"


@pytest.fixture
def run(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    monkeypatch.setattr(sys, "argv", ["example", str(data_folder())])
    return lambda name: runpy.run_path(str(EXAMPLES / name))


@pytest.mark.parametrize(("name", "models"), [("counties.py", 4), ("election.py", 2)])
def test_models_fit_without_a_warning(run, capsys, name, models):
    run(name)
    assert capsys.readouterr().out.count("GLMM:") == models


def test_state_estimates(run):
    estimates = run("state_estimates.py")["estimates"]
    assert len(estimates) == 51
    assert estimates["mean"].idxmin() == "DC"
    unpolled, large = estimates.respondents == 0, estimates.respondents > 300
    assert estimates.sd[unpolled].min() > estimates.sd[large].max()


def test_disease_mapping(monkeypatch, tmp_path):
    pytest.importorskip("matplotlib")
    monkeypatch.setattr(sys, "argv", ["example", str(tmp_path / "map.png")])
    found = runpy.run_path(str(EXAMPLES / "disease_mapping.py"))
    districts, risks, unobserved = found["districts"], found["risks"], found["unobserved"]
    assert districts.cases.sum() == round(districts.expected.sum()) == 536
    assert risks.raw.min() < risks.risk.min() < risks.risk.max() < risks.raw.max()
    assert unobserved.high - unobserved.low > risks.high[7] - risks.low[7]
    assert (tmp_path / "map.png").stat().st_size
