"""Counts of modes, and lowest-posterior-loss intervals."""

import numpy as np
import pytest
from scipy import signal, stats

import psomh


@pytest.fixture(scope="module")
def fit():
    parameters = {"x": psomh.Real(), "s": psomh.Positive(), "p": psomh.Interval(0, 1)}
    return psomh.sample(psomh.Model(lambda x, s, p: -((x - 50) ** 2) - s, parameters), seed=1)


def holding(fit, draws):
    other = fit.thin(1)
    other.draws = {"x": np.reshape(draws, (4, -1))}
    return other


def test_counts_of_modes(fit):
    rng = np.random.default_rng(1)
    z, pick = rng.normal(size=4000), rng.random(4000)
    cases = [
        (z, 1), (pick, 1), (rng.standard_cauchy(4000), 1), (np.exp(3 * z), 1), (0 * z, 1),
        (rng.poisson(3, 4000), 1), (signal.lfilter([1], [1, -0.95], z), 1),
        (np.repeat(z[:400], 10), 1), (z + 3.5 * (pick < 0.5), 2), (z + 1000 * (pick < 0.05), 2),
        (z + 8 * (np.arange(4000) // 1000), 4), ((z + 4) * (pick < 0.4), 2),
    ]  # fmt: skip
    assert [holding(fit, x).modes()["count"].item() for x, _ in cases] == [n for _, n in cases]
    row = holding(fit, z + 10 * (pick < 0.3)).modes().loc["x"]
    assert row["locations"] == pytest.approx((0, 10), abs=0.6)
    assert row["shares"][1] == pytest.approx(np.mean(pick < 0.3), abs=1e-3)


def test_the_intrinsic_interval_of_a_rate_against_quadrature(fit):
    law, grid = stats.gamma(2.5), np.linspace(0.005, 20, 2000)
    a, b, mass = grid[:, None], grid[None], law.pdf(grid) / law.pdf(grid).sum()
    risk = np.minimum(a * np.log(a / b) + b - a, b * np.log(b / a) + a - b) @ mass
    order = np.argsort(risk)
    inside = grid[order[np.cumsum(mass[order]) <= 0.9]]
    exact = holding(fit, law.ppf((np.arange(4000) + 0.5) / 4000))
    row = exact.intervals(kind="lpl", prob=0.9, loss="rate").loc["x"]
    assert (row["lower"], row["upper"]) == pytest.approx((inside.min(), inside.max()), abs=0.02)


def test_the_default_loss_follows_the_range(fit):
    table = fit.intervals(kind="lpl")
    assert table["loss"].tolist() == ["location", "scale", "probability"]
    assert table["prob"].tolist() == pytest.approx([0.95] * 3, abs=2e-3)
    with pytest.raises(ValueError, match="from 0 to 1"):
        fit.intervals("x", kind="lpl", loss="probability")


def test_whole_numbers_get_the_loss_of_a_location():
    model = psomh.Model(lambda k: -((k - 2.0) ** 2), {"k": psomh.Discrete(5)})
    assert psomh.sample(model, seed=1).intervals(kind="lpl").loc["k", "loss"] == "location"
