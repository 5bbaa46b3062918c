"""The default sampler against long runs of NUTS on models written independently in PyMC."""

import importlib
import json
from pathlib import Path

import numpy as np
import pytest
from support.data import reference
from support.montecarlo import assert_marginal

import psomh

ROOT = Path(__file__).resolve().parents[3]
NUTPIE = json.loads((ROOT / "tests" / "support" / "nutpie_posteriors.json").read_text())
COUNTIES = [f"county_{f}_{c}" for f in ("poisson", "lognormal") for c in ("iid", "full")]


@pytest.fixture
def cases(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "bench")
    return importlib.import_module("cases")


def assert_agrees(cases, case, expected):
    fit = psomh.sample(cases.CASES[case](), seed=1)
    assert fit.ok
    draws = cases.quantities(fit)
    for name, figures in expected.items():
        assert_marginal(draws[name], **figures, what=name)


@pytest.mark.parametrize("case", [*COUNTIES, "election_last", "election_all"])
def test_county_and_election_models(cases, case):
    assert_agrees(cases, case, reference(case))


@pytest.mark.parametrize("case", NUTPIE)
def test_data_sets_from_r(cases, case):
    assert NUTPIE[case]["divergent"] <= NUTPIE[case]["draws"] / 10_000
    assert_agrees(cases, case, NUTPIE[case]["parameters"])


def test_reordering_rows_and_terms_leaves_the_posterior_unchanged(cases):
    data = cases.case_data.from_r("lme4", "grouseticks")
    model = psomh.GLMM.from_formula(
        "TICKS ~ (1|LOCATION) + cHEIGHT + (1|BROOD) + C(YEAR)",
        data.iloc[np.random.default_rng(0).permutation(len(data))],
        family="poisson",
        priors=psomh.Priors(coef=psomh.Normal(0, 5), sd=psomh.HalfNormal(2)),
    )
    draws = cases.quantities(psomh.sample(model, seed=2))
    for name, figures in NUTPIE["grouseticks"]["parameters"].items():
        assert_marginal(draws[name], **figures, what=name)
