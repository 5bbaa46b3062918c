import numpy as np
import pytest
from support.fits import fit_of
from support.regression import Regression

import psomh


@pytest.fixture(scope="module")
def model():
    return Regression.simulated()


def test_discard_cures_a_transient():
    x = np.random.default_rng(1).normal(size=(4, 1000))
    x[:, :200] += 4
    fit = fit_of(x, sample_stats={"accepted": x > 0})
    later = fit.discard(200)
    assert (fit.ok, later.ok) == (False, True)
    assert np.array_equal(later.sample_stats["accepted"], later.draws["x"] > 0)
    with pytest.raises(ValueError, match="fewer than the 1000"):
        fit.discard(1000)


def test_thinning_hides_neither_sticking_nor_divergences():
    x = np.random.default_rng(2).normal(size=(4, 1000))
    stats = {"diverging": np.arange(4000).reshape(4, 1000) == 7, "energy": x}
    tree = fit_of(x, sample_stats=stats).thin(3).to_arviz()
    assert np.array_equal(tree.posterior["x"], x[:, ::3])
    assert np.array_equal(tree.sample_stats["energy"], x[:, ::3])
    assert tree.sample_stats["diverging"][0, 2]
    x[0, 100:180] = 0.1
    with pytest.warns(psomh.ConvergenceWarning, match="stuck"):
        assert not fit_of(x).thin(5).ok


def test_combine(model):
    first, second = (
        model.fit(seed=seed, method=name, acceptance_rate=rate, log_evidence=z, log_evidence_se=0.1)
        for seed, name, rate, z in [(1, "a", 0.2, np.log(1)), (2, "b", 0.4, np.log(3))]
    )
    both = first.combine(second)
    assert np.array_equal(both.draws["coef"][4:], second.draws["coef"])
    assert (both.method, both.acceptance_rate) == ("a+b", pytest.approx(0.3))
    assert both.log_evidence == pytest.approx(np.log(2))
    assert both.log_evidence_se == pytest.approx(0.1 * np.hypot(0.25, 0.75))
    with pytest.raises(psomh.NotApplicableError, match="no live chains"):
        both.extend(10)


def test_combine_refuses(model):
    with pytest.raises(ValueError, match="different seeds"):
        model.fit().combine(model.fit())
    with pytest.raises(ValueError, match="one length"):
        model.fit().combine(model.fit(500))
    with pytest.raises(ValueError, match="one model"):
        model.fit().combine(fit_of(model.fit(seed=5).draws))
    with pytest.raises(TypeError, match="psomh.Fit"):
        model.fit().combine(model)
