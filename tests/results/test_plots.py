import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from support.fits import autoregression, fit_of
from support.models import BareModel
from support.regression import Regression

import psomh
from psomh.posterior import Variable
from psomh.results.verbs import plot

matplotlib.use("agg")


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


@pytest.mark.parametrize(
    ("kind", "shape"),
    [("trace", (3, 3)), ("pairs", (3, 3))]
    + [(kind, ()) for kind in ("caterpillar", "overlay", "fitted", "weights")],
)
def test_draws_on_the_axes_given(fit, kind, shape):
    figure, ax = plt.subplots(*shape)
    returned = fit.plot(kind, ax=ax)
    assert np.shape(returned) == shape
    assert list(np.ravel(returned)) == figure.axes
    assert figure.axes[0].has_data()
    assert len(plt.get_fignums()) == 1


def test_pictures_hold_the_right_numbers(fit):
    coef = fit.draws["coef"]
    ax = fit.plot("caterpillar", ["coef[x2]", "coef[x0]"])
    assert [text.get_text() for text in ax.get_yticklabels()] == ["coef[x2]", "coef[x0]"]
    np.testing.assert_allclose(ax.lines[0].get_xdata(), np.median(coef, axis=(0, 1))[[2, 0]])
    red = fit.plot("pairs")[2, 0].lines[1].get_xydata()
    assert np.array_equal(red, coef[fit.sample_stats["diverging"]][:, [0, 2]])
    grid, height = fit.check(seed=1).plot().lines[-1].get_data()
    assert np.trapezoid(height, grid) == pytest.approx(1, abs=0.02)


def test_many_parameters_show_the_worst():
    rng = np.random.default_rng(2)
    x = rng.normal(size=(2, 300, 300))
    x[..., 250] = autoregression(rng, (2, 300), 0.01)
    assert "x[250]" in [ax.get_ylabel() for ax in fit_of(x).plot()[:, 0]]
    assert len(fit_of(x).plot("caterpillar").get_yticklabels()) == 30


@pytest.mark.parametrize("kind", ["trace", "caterpillar"])
def test_broken_draws_and_odd_labels_render(kind):
    model = BareModel()
    model.variables = {"x": Variable({"term": [r"$\nonsense$", "constant"]})}
    x = np.stack([np.full((2, 30), np.nan), np.full((2, 30), 0.3)], axis=-1)
    figure = np.ravel(fit_of(x, model).plot(kind))[0].figure
    figure.canvas.draw()
    assert np.ptp(figure.canvas.buffer_rgba()) > 0


def test_swarm():
    box = (-np.ones(2), np.ones(2))
    result = psomh.minimize(lambda x: x @ x, init=box, method="at-pso", max_evals=600, seed=1)
    np.testing.assert_array_equal(plot(result)[2].lines[0].get_ydata(), result.history["tuning"])


def test_smc_kernels():
    y = np.random.default_rng(3).normal([-3, 3] * 15)
    fit = psomh.sample(psomh.NormalMixture(y, components=2), method="asmc", chains=2, seed=1)
    shares, _ = fit.plot("kernels")
    final = [line.get_ydata()[-1] for line in shares.lines]
    expected = list(fit.stats["kernel_share"].values())
    np.testing.assert_allclose(np.reshape(final, (-1, 2)).mean(axis=1), expected)


def test_refusals(fit):
    with pytest.raises(ValueError, match="3 x 3 axes"):
        fit.plot(ax=plt.gca())
    with pytest.raises(psomh.NotApplicableError, match="no SMC kernels"):
        fit.plot("kernels")
    with pytest.raises(psomh.NotApplicableError, match="no weights"):
        fit_of(fit.draws).plot("weights")
    with pytest.raises(TypeError, match="result must be"):
        plot(fit.draws)
