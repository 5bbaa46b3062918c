import numpy as np
import pytest

import psomh
from psomh.sampling.compare_samplers import compare_samplers


@pytest.fixture(scope="module")
def model():
    rng = np.random.default_rng(1)
    X = np.column_stack([np.ones(200), rng.normal(size=200)])
    return psomh.GLMM(rng.poisson(5, 200), X, family="poisson")


def test_ranks_working_methods_first(model):
    poor = psomh.Method("imh", proposal_df=0.02)
    table = compare_samplers(model, ["gibbs", poor, "imh"], draws=300, seed=1)
    assert list(table.index) == ["imh", repr(poor), "gibbs"]
    assert list(table["ok"]) == [True, False, False]
    assert "poisson" in table.loc["gibbs", "note"]
    best, fit = table.loc["imh"], psomh.sample(model, method="imh", draws=300, seed=1)
    assert best["ess_per_second"] * best["seconds"] == pytest.approx(
        fit.summary()["ess_bulk"].min()
    )


def test_refuses_an_unknown_method(model):
    with pytest.raises(ValueError, match="unknown method 'imhh'"):
        compare_samplers(model, ["imh", "imhh"])
