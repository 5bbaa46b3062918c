"""Each picture is read back from its artists, and set against numbers that are found apart."""

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text
from numpy.testing import assert_allclose
from scipy import special, stats
from support.fits import autoregression, fit_of, numbered
from support.models import BareModel
from support.regression import Regression

import psomh
from psomh.posterior import Variable
from psomh.results.drawing.labels import label

matplotlib.use("agg")
F, LIMIT = psomh.GLMM.from_formula, 4.5


@pytest.fixture(autouse=True)
def never_shown(monkeypatch):
    monkeypatch.setattr(plt, "show", pytest.fail)
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def fit():
    rng = np.random.default_rng(1)
    stats = {"log_weight": rng.normal(size=(4, 200)), "diverging": rng.random((4, 200)) < 0.01}
    return Regression.simulated().fit(200, sample_stats=stats)


@pytest.fixture(scope="module")
def slopes():
    """An intercept of 250 beside a slope of 1 and a correlation."""
    rng, g, x = np.random.default_rng(2), np.repeat(np.arange(12), 8), np.tile(np.arange(8.0), 12)
    y = 250 + x + 5 * rng.normal(size=12)[g] + 0.3 * rng.normal(size=12)[g] * x
    data = pd.DataFrame({"y": y + rng.normal(size=96), "x": x, "g": g})
    return psomh.sample(F("y ~ x + (x|g)", data), seed=1)


def poisson_fit(y):
    """Exact draws of a Poisson mean under a flat prior on its log."""
    coef = np.log(np.random.default_rng(3).gamma(y.sum(), 1 / len(y), (2, 500, 1)))
    return fit_of({"coef": coef}, psomh.GLMM(y, np.ones(len(y)), family="poisson"))


def tick_names(ax, axis="y"):
    return [text.get_text() for text in getattr(ax, f"get_{axis}ticklabels")()]


@pytest.mark.parametrize(
    ("kind", "shape"),
    [("trace", (3, 3)), ("pairs", (3, 3)), ("rank", (3,)), ("cumulative", (3,))]
    + [(kind, ()) for kind in ("caterpillar", "overlay", "fitted", "weights")],
)
def test_draws_on_the_axes_given(fit, kind, shape):
    figure, ax = plt.subplots(*shape)
    returned = psomh.plot(fit, kind, ax=ax)
    assert np.shape(returned) == shape
    assert list(np.ravel(returned)) == figure.axes
    assert any(each.has_data() for each in (figure.axes[0], *figure.axes[0].child_axes))
    assert len(plt.get_fignums()) == 1


def test_pictures_hold_the_right_numbers(fit):
    coef = fit.draws["coef"]
    ax = fit.plot("caterpillar", "coef[x2]", prob=0.8)
    assert tick_names(ax) == ["coef[x2]"] and "80%" in ax.get_xlabel()
    ends = ax.collections[0].get_segments()[0][:, 0]
    assert_allclose(ends, np.quantile(coef[..., 2], [0.1, 0.9]))
    red = fit.plot("pairs")[2, 0].lines[1].get_xydata()
    assert np.array_equal(red, coef[fit.sample_stats["diverging"]][:, [0, 2]])
    grid, height = fit.check(seed=1).plot().lines[-1].get_data()
    assert np.trapezoid(height, grid) == pytest.approx(1, abs=0.02)
    draws, means = fit.plot("cumulative", "coef[x1]").lines[0].get_data()
    assert_allclose(means, [coef[0, :n, 1].mean() for n in draws])
    cells = fit.plot("hellinger").collections[0].get_array().reshape(3, -1)
    worst = fit.diagnose("hellinger").drop(columns="burn_in").groupby("parameter").max()
    assert_allclose(cells, worst)


def test_a_rank_plot_shows_the_chain_that_stands_apart():
    x = np.random.default_rng(4).normal(size=(3, 200)) + [[0], [0], [1]]
    bars = fit_of(x).plot("rank").patches[4].get_data()
    counts = np.histogram(stats.rankdata(x).reshape(3, -1)[2] - 0.5, 20, (0, 600))[0]
    assert_allclose((bars.values - 2) / (bars.values - 2).sum(), counts / 200)


def test_unlike_scales_get_axes_of_their_own(slopes):
    ax = slopes.plot("caterpillar")
    assert [name for name in tick_names(ax) if "corr" in name] == ["corr_g[x, Intercept]"]
    assert len(ax.child_axes) >= 4
    for inset in ax.child_axes:
        lengths = [np.ptp(line[:, 0]) for line in inset.collections[0].get_segments()]
        assert min(lengths) > 0.02 * np.ptp(inset.get_xlim())
    assert slopes.plot("trace", "corr_g").shape == (1, 3)
    assert "Intercept, Intercept" not in str(slopes) and "nan" not in str(slopes)


def test_groups_are_sorted_by_their_first_column(slopes):
    medians = np.median(slopes.draws["effect_g"], axis=(0, 1))
    order = np.argsort(-medians[:, 0])
    for ax, column in zip(slopes.plot("groups", "g"), medians.T, strict=True):
        assert_allclose(ax.lines[0].get_xdata(), column[order])
    assert tick_names(slopes.plot("groups")[0]) == list(map(str, order))


def test_the_prior_has_its_own_shape():
    priors = psomh.Priors(coef=psomh.Normal(1, 0.5))
    model = psomh.GLMM([2, 3, 4], np.ones(3), family="poisson", priors=priors)
    x, height = psomh.sample(model, seed=1).plot("prior").lines[0].get_data()
    # A kernel estimate from 20,000 draws has a relative error of about 1.6% at its peak.
    assert_allclose(height, np.exp(-0.5 * ((x - 1) / 0.5) ** 2), atol=LIMIT * 0.016)


def test_many_parameters_show_those_that_matter():
    rng, model = np.random.default_rng(2), BareModel()
    x = rng.normal(size=(2, 300, 300))
    x[..., 250], x[..., 7] = autoregression(rng, (2, 300), 0.01), x[..., 7] + 5
    model.variables = {"x": numbered("x", [300]), "fixed": Variable({})}
    wide = fit_of({"x": x, "fixed": np.full((2, 300), 2.0)}, model)
    titles = [ax.get_title() for ax in wide.plot("rank")]
    assert "x[250]" in titles and "fixed" not in titles
    assert (names := tick_names(wide.plot("caterpillar")))[0] == "x[7]" and len(names) == 25
    assert wide.plot("caterpillar", "x").texts[0].get_text().startswith("highest:\nx[7]")


def test_counts_are_drawn_as_bars_that_hold_every_row():
    y = np.random.default_rng(5).negative_binomial(0.5, 0.04, 400)
    ax = poisson_fit(y).plot("overlay")
    names = tick_names(ax, "x")
    assert names[:2] == ["0", "1"] and len(names) <= 16
    starts = [int(name.lstrip("≥").split("–")[0]) for name in names]
    assert_allclose(
        [bar.get_height() for bar in ax.patches], np.histogram(y, [*starts, 1e9])[0] / 400
    )


def test_a_rootogram_hangs_the_data_from_the_expected_frequencies():
    y = np.random.default_rng(6).poisson(2, 500) * (np.arange(500) > 100)
    ax = poisson_fit(y).plot("rootogram")
    expected = 500 * stats.nbinom(y.sum(), 500 / 501).pmf(np.arange(5))
    tops, heights = np.transpose(
        [(b.get_y() + b.get_height(), b.get_height()) for b in ax.patches[:5]]
    )
    assert_allclose(heights**2, np.bincount(y)[:5])
    assert_allclose(tops, np.sqrt(expected), atol=LIMIT * 0.7 / np.sqrt(500))
    assert 0 in ax.lines[1].get_xdata()  # the excess of zeros is marked


def test_predictive_rows_are_the_chosen_or_the_most_surprising():
    y = np.random.default_rng(7).poisson(5, 50)
    y[17] = 30
    fit = poisson_fit(y)
    assert fit.check(seed=1).plot("predictive")[0].get_title() == "row 17"
    ax = fit.plot("predictive", rows=3)
    shares, edges, _ = ax.patches[0].get_data()
    exact = stats.nbinom(y.sum(), 50 / 51).pmf(edges[:-1] + 0.5)
    assert_allclose(shares, exact, atol=LIMIT * np.sqrt(0.2 / 1000))
    assert ax.lines[0].get_xdata()[0] == y[3]


def test_a_correct_model_with_tiny_groups_is_calibrated():
    """Each row's mean over draws has learnt from that row, and would give an S-shaped curve."""
    rng, g = np.random.default_rng(8), np.repeat(np.arange(1000), 2)
    y = 1.0 * (rng.random(2000) < special.expit(rng.normal(0, 2, 1000)[g]))
    grid = np.linspace(-8, 8, 401)
    logs = y.reshape(-1, 2).sum(1)[:, None] * grid - 2 * np.logaddexp(0, grid) - grid**2 / 8
    below = np.cumsum(special.softmax(logs, axis=1), axis=1)
    effects = np.array([grid[np.searchsorted(each, rng.random(100))] for each in below]).T
    draws = {
        "coef": np.zeros((1, 100, 1)),
        "sd_g": np.full((1, 100), 2.0),
        "effect_g": effects[None],
    }
    model = F("y ~ 1 + (1|g)", {"y": y, "g": g}, family="bernoulli")
    chance, share = fit_of(draws, model).plot("calibration").lines[0].get_data()
    assert (abs(share - chance) < LIMIT * np.sqrt(chance * (1 - chance) * len(chance) / 2000)).all()


def test_long_labels_lose_nothing():
    name = "coef[arm[T.Standard of care plus twice-weekly physiotherapy (high dose)]:site[T.東京]]"
    lines = label(name, 30).split("\n")
    assert max(map(len, lines)) <= 30 and "".join(lines).replace(" ", "") == name.replace(" ", "")
    assert label("a" * 500 + "z", 30).endswith("z")


@pytest.mark.parametrize("kind", ["trace", "caterpillar"])
def test_broken_draws_and_odd_labels_render(kind):
    model = BareModel()
    model.variables = {"x": Variable({"term": [r"$\nonsense$", "constant"]})}
    x = np.stack([np.full((2, 30), np.nan), np.full((2, 30), 0.3)], axis=-1)
    figure = np.ravel(fit_of(x, model).plot(kind, "x"))[0].figure
    figure.draw_without_rendering()
    assert r"x[\$\nonsense\$]" in [text.get_text() for text in figure.findobj(Text)]


@pytest.mark.filterwarnings("error:Glyph")
def test_letters_come_from_any_font_that_has_them():
    """matplotlib's own STIX fonts have this letter, and its default font does not."""
    ax = Figure().subplots()
    fit_of({"の": np.random.default_rng(0).normal(size=(2, 30))}).plot("caterpillar", ax=ax)
    ax.figure.draw_without_rendering()


def test_swarm():
    box = (-np.ones(2), np.ones(2))
    result = psomh.minimize(lambda x: x @ x, init=box, method="at-pso", max_evals=600, seed=1)
    assert_allclose(psomh.plot(result)[2].lines[0].get_ydata(), result.history["tuning"])


def test_smc_kernels_show_even_after_one_step():
    model = psomh.GLMM([20, 30, 40], np.ones(3), family="poisson")
    fit = psomh.sample(model, method="asmc", chains=2, seed=1)
    assert fit.stats["history"]["step"].max() == 0
    shares, _ = fit.plot("kernels")
    assert all(line.get_marker() == "o" for line in shares.lines)
    final = np.reshape([line.get_ydata()[-1] for line in shares.lines], (-1, 2))
    assert_allclose(final.mean(axis=1), list(fit.stats["kernel_share"].values()))
    assert fit.plot("adaptation")[0].lines[0].get_ydata()[-1] == 1


@pytest.mark.parametrize("method", ["inca", "nuts"])
def test_adaptation_ends_at_the_tuning_that_made_the_draws(method, tmp_path):
    model = psomh.GLMM([20, 30, 40], np.ones(3), family="poisson")
    psomh.sample(model, method=method, warmup=600, draws=3000, seed=1).save(tmp_path / "fit")
    fit = psomh.load(tmp_path / "fit")
    size, change = fit.plot("adaptation")[0]
    final = fit.stats["step_size"] if method == "nuts" else np.sqrt(fit.stats["covariance"].ravel())
    assert_allclose([line.get_ydata()[-1] for line in size.lines], final)
    iterations, sizes = size.lines[0].get_data()
    assert iterations[-1] == 600
    assert_allclose(change.lines[0].get_ydata()[1:], abs(np.diff(np.log(sizes))))


@pytest.mark.parametrize(
    ("kind", "options", "error", "message"),
    [
        ("trace", {"ax": Figure().subplots()}, ValueError, "3 x 3 axes"),
        ("kernels", {}, psomh.NotApplicableError, "no SMC kernels"),
        ("adaptation", {}, psomh.NotApplicableError, "no record of adaptation"),
        ("groups", {}, psomh.NotApplicableError, "no draws of group effects"),
        ("rootogram", {}, psomh.NotApplicableError, "is for counts"),
        ("calibration", {}, psomh.NotApplicableError, "successes or categories"),
        ("overlay", {"variables": "coef"}, ValueError, "variables does not apply"),
        ("caterpillar", {"probs": 0.9}, TypeError, "Did you mean 'prob'"),
        ("caterpillar", {"prob": 95}, ValueError, "prob must be in"),
        ("predictive", {"rows": [10**6]}, ValueError, "rows has 1000000"),
        ("ranks", {}, ValueError, "Did you mean 'rank'"),
    ],
)
def test_refusals(fit, kind, options, error, message):
    with pytest.raises(error, match=message):
        fit.plot(kind, **options)
    assert not plt.get_fignums()
