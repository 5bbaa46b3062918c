import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.fits import fit_of, with_rejections


def test_equal_tailed():
    x = np.random.default_rng(1).exponential(size=(4, 500))
    assert_allclose(fit_of(x).intervals(prob=0.8).loc["x"], [*np.quantile(x, [0.1, 0.9]), 0.8])
    with pytest.raises(ValueError, match="prob must be in"):
        fit_of(x).intervals(prob=95)


@pytest.mark.parametrize("gap", [4, 1000])
def test_two_modes_give_two_intervals(gap):
    rng = np.random.default_rng(2)
    x = rng.normal(size=(4, 5000)) + rng.choice([-gap, gap], (4, 5000))
    table = fit_of(x).intervals(kind="disjoint")
    expected = np.array([[-gap], [gap]]) + [-1.96, 1.96]
    # A quantile of one mode has an error of 0.03, and the level adds as much again.
    assert_allclose(table[["lower", "upper"]], expected, atol=0.2)
    assert table["prob"].sum() == pytest.approx(0.95, abs=0.005)


def test_one_mode_stays_whole():
    rng, shape = np.random.default_rng(3), (4, 500, 30)
    draws = {
        "normal": with_rejections(rng, rng.normal(size=shape), 0.25),
        "cauchy": rng.standard_cauchy(shape),
        "uniform": rng.random(shape),
        "constant": np.ones(shape[:2]),
    }
    assert fit_of(draws).intervals(kind="disjoint").index.is_unique


def test_counts_give_the_likeliest_values():
    x = np.random.default_rng(4).choice([0, 1, 3, 7], (4, 500), p=[0.4, 0.3, 0.02, 0.28])
    table = fit_of(x).intervals(kind="disjoint")
    assert table[["lower", "upper"]].to_numpy().tolist() == [[0, 1], [7, 7]]
