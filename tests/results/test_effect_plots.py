"""Pictures of effects, smooths, survival and residuals, against numbers that are found apart."""

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support.fits import fit_of
from support.made_up_fits import made_up_fit

import psomh
from psomh.results.effects import overview

matplotlib.use("agg")
F, LIMIT = psomh.GLMM.from_formula, 4.5


@pytest.fixture(autouse=True)
def closed():
    yield
    plt.close("all")


def sampled(formula, data, **options):
    return psomh.sample(F(formula, data, **options), draws=500, chains=2, seed=1)


def band_of(ax, k=0):
    """The lower and the upper edge of a band, at each distinct x."""
    corners = pd.DataFrame(ax.collections[k].get_paths()[0].vertices).groupby(0)[1]
    return corners.min().to_numpy(), corners.max().to_numpy()


@pytest.fixture(scope="module")
def trial():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"dose": rng.random(80), "arm": rng.choice(["$a$", "_b"], 80)})
    data["age"] = rng.normal(size=80)
    data["y"] = rng.poisson(np.exp(1 + data.dose * (data.arm == "_b") + 0.3 * data.age))
    return data, sampled("y ~ dose*arm + age", data, family="poisson")


def test_each_curve_is_the_average_prediction_over_its_own_data(trial):
    data, fit = trial
    ax = fit.plot("effects", "dose", by="arm", prob=0.8)
    (doses, medians), own = ax.lines[1].get_data(), data[data.arm == "_b"]
    for k in (0, 17, -1):
        brute = fit.predict(own.assign(dose=doses[k])).mean(axis=2)
        drawn = band_of(ax, 1)[0][k], medians[k], band_of(ax, 1)[1][k]
        assert_allclose(drawn, np.quantile(brute, [0.1, 0.5, 0.9]))
    points = [line for line in ax.lines[2:] if line.get_color() == "C1" and len(line.get_xdata())]
    assert_allclose(points[0].get_xydata(), own[["dose", "y"]])
    assert [text.get_text() for text in ax.figure.legends[0].texts] == [r"\$a\$", " _b"]
    assert "80% intervals" in ax.figure.get_supxlabel()
    assert [ax.get_xlabel() for ax in fit.plot("effects", points=False)] == ["dose", "arm", "age"]


def test_large_data_are_sampled_and_the_caption_says_so(trial, monkeypatch):
    monkeypatch.setattr(overview, "_MOST_ROWS", 20)
    assert "a random sample of 20 rows" in trial[1].plot("effects", "arm").figure.get_supxlabel()


def test_tables_are_drawn_with_their_own_intervals(trial):
    fit = trial[1]
    table = fit.contrast("arm", kind="ratio", at={"dose": [0, 0.5, 1]}, quantiles=[0.1, 0.5, 0.9])
    ax = psomh.plot(table)
    assert_allclose(band_of(ax), table[["q10", "q90"]].T)
    assert ax.get_yscale() == "log" and ax.lines[1].get_ydata()[0] == 1
    table = fit.slope("dose", by="arm")
    ax = psomh.plot(table)
    assert_allclose(ax.lines[0].get_xdata(), table["q50"])
    assert "90% intervals" in ax.figure.get_supxlabel().replace("\n", " ")
    with pytest.raises(ValueError, match="leave out per_draw"):
        psomh.plot(fit.slope("dose", per_draw=True))


def test_categories_are_shown_as_shares():
    rng = np.random.default_rng(2)
    data = pd.DataFrame({"y": rng.choice(list("abc"), 90), "arm": rng.choice(list("uv"), 90)})
    fit = sampled("y ~ arm", data, family="categorical")
    rings = [line.get_ydata() for line in fit.plot("effects", "arm").lines[3:]]
    assert_allclose(rings, pd.crosstab(data.y, data.arm, normalize="columns"))
    assert fit.plot("residuals", "arm")[1].has_data()


def test_survival_curves_lie_over_kaplan_meier():
    rng = np.random.default_rng(3)
    arm, limit = np.arange(100) % 2, rng.integers(5, 40, 100)
    time = np.ceil(rng.exponential(10 + 10 * arm))
    data = pd.DataFrame({"t": np.minimum(time, limit), "lost": time > limit, "arm": arm})
    fit = sampled("t | cens(lost) ~ arm", data, family="exponential")
    ax, own = fit.plot("survival", "arm"), data[arm == 1]
    times, medians = ax.lines[1].get_data()
    rates = np.exp(-fit.draws["coef"].sum(axis=2)).ravel()
    assert_allclose(medians, np.median(np.exp(-np.outer(rates, times)), axis=0))
    steps, lasting = ax.lines[3].get_data()
    estimate = stats.ecdf(stats.CensoredData.right_censored(own.t, own.lost)).sf
    assert_allclose(lasting, estimate.evaluate(steps))


def test_kaplan_meier_counts_a_row_only_after_its_entry():
    data = {"t": [2.0, 4, 5, 6], "entry": [0, 0, 3, 4.5]}
    model = F("t | trunc(lb=entry) ~ 1", data, family="exponential")
    fit = fit_of({"coef": np.random.default_rng(4).normal(size=(2, 50, 1))}, model)
    assert_allclose(fit.plot("survival").lines[1].get_ydata(), [1, 1 / 2, 1 / 4, 1 / 8, 0])


def test_residuals_of_a_right_model_are_normal_even_in_tiny_groups():
    """Those of the posterior mean would be far too small."""
    rng, g = np.random.default_rng(5), np.arange(1000) // 2
    y = rng.normal(0, 3, 500)[g] + rng.normal(size=1000)
    variance = 1 / (2 + 1 / 9)
    effects = rng.normal(variance * np.bincount(g, y), np.sqrt(variance), (1, 50, 500))
    draws = {"coef": np.zeros((1, 50, 1)), "sd_g": np.full((1, 50), 3.0), "effect_g": effects}
    draws["sd_residual"] = np.ones((1, 50))
    normal, against = fit_of(draws, F("y ~ 1 + (1|g)", {"y": y, "g": g})).plot("residuals")
    slope = np.polyfit(*normal.lines[1].get_data(), 1)[0]
    assert slope == pytest.approx(1, abs=LIMIT / np.sqrt(2 * 1000))
    medians = against.lines[4].get_ydata()
    assert_allclose(medians, 0, atol=LIMIT * 1.25 / np.sqrt(1000 / len(medians)))


@pytest.mark.filterwarnings("ignore::psomh.PsomhWarning")
def test_smooths_are_each_terms_own_part_of_the_prediction():
    rng = np.random.default_rng(6)
    data = pd.DataFrame(rng.random((120, 3)), columns=["x", "u", "v"])
    data["month"] = pd.date_range("2020-01-01", periods=12, freq="MS").repeat(10)
    data["y"] = np.sin(6 * data.x) + data.u * data.v + 0.3 * rng.normal(size=120)
    model = F("y ~ s(x) + te(u, v, k=3) + rw1(month)", data)
    fit = psomh.sample(model, draws=100, chains=2, seed=1)
    curve, surface, widths, walk = fit.plot("smooths")
    x, medians = curve.lines[0].get_data()
    # The smooth is centred over the rows, and nothing else changes with x.
    rows = data.iloc[[0] * (120 + len(x))].assign(x=[*data.x, *x])
    link = fit.predict(rows, kind="link").reshape(200, -1)
    own = link[:, 120:] - link[:, :120].mean(axis=1, keepdims=True)
    assert_allclose(medians, np.median(own, axis=0), atol=1e-9)
    assert surface.get_ylabel() == widths.get_ylabel() == "v"
    months, medians = walk.lines[0].get_data()
    assert list(months) == list(data.month.unique())
    assert_allclose(medians, np.median(fit.draws["effect_rw1(month)"], axis=(0, 1)))
    with pytest.raises(psomh.NotApplicableError, match="no draws of group effects"):
        fit.plot("groups")


@pytest.mark.parametrize(
    ("kind", "variables", "error", "message"),
    [
        ("effects", "doze", ValueError, "Did you mean 'dose'"),
        ("survival", None, psomh.NotApplicableError, "family of times"),
        ("smooths", None, psomh.NotApplicableError, "no draws of a smooth"),
        ("residuals", ["dose"], TypeError, "one column"),
    ],
)
def test_refusals(trial, kind, variables, error, message):
    with pytest.raises(error, match=message):
        trial[1].plot(kind, variables)


def test_counts_are_drawn_at_the_exposure_of_their_estimates():
    years = np.array([1.0, 2, 4, 9])
    data = {"y": 3 * years, "years": years, "x": [0.0, 1, 2, 3]}
    fit = made_up_fit(F("y ~ x + offset(log(years))", data, family="poisson"))
    for at, expected in (None, 12), ({"years": 1}, 3):
        (points,) = [x for x in fit.plot("effects", "x", at=at).lines if x.get_marker() == "o"]
        assert_allclose(points.get_ydata(), expected)
    fit = made_up_fit(F("y ~ x + years + offset(log(years))", data, family="poisson", weights="x"))
    assert {ax.get_xlabel() for ax in fit.plot("effects")} == {"x", "years"}


def test_the_quartiles_of_residuals_stand_at_the_points():
    data = {"y": np.random.default_rng(0).normal(size=200), "arm": [*"ab"] * 100}
    points, *lines = made_up_fit(F("y ~ arm", data), 20).plot("residuals")[1].lines
    assert_allclose(lines[-1].get_xdata(), np.unique(points.get_xdata()))
