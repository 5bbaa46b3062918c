"""A `Model` that gives its gradient with its value, and one whose density is rough."""

import numba
import numpy as np
import pytest
from scipy import stats
from support.montecarlo import assert_distribution

import psomh
from psomh.models.definition import definition_of

RNG = np.random.default_rng(1)
X = RNG.normal(size=(5000, 3))
Y = RNG.normal(X @ [1, 2, 3])
FIRST = stats.norm(np.linalg.lstsq(X, Y)[0][0], np.linalg.inv(X.T @ X)[0, 0] ** 0.5)


def regression(beta, precision=np.float64):
    residuals = Y.astype(precision) - X.astype(precision) @ beta.astype(precision)
    return -residuals @ residuals / 2


@pytest.mark.parametrize(
    ("log_density", "message"),
    [
        (lambda beta: regression(beta, np.float32), "single precision"),
        (lambda beta: float(regression(beta, np.float32)) - 1e-9 * beta[0], "noisy"),
        (lambda beta: regression(beta) + 1e-3 * np.sin(1e9 * beta.sum()), "noisy"),
        (lambda beta: regression(beta) + 0.01 * RNG.normal(), "random"),
    ],
)
def test_a_rough_density_is_named_at_once_and_still_fitted(log_density, message):
    calls = []
    model = psomh.Model(lambda beta: calls.append(1) or log_density(beta), {"beta": psomh.Real(3)})
    with pytest.raises(psomh.PsomhWarning, match=message):
        psomh.sample(model, seed=1)
    assert len(calls) < 100
    with pytest.warns(psomh.PsomhWarning, match=message):
        fit = psomh.sample(model, seed=1)
    assert fit.ok and fit.method == "imh" and len(calls) < 20_000
    assert_distribution(fit.draws["beta"][..., 0], FIRST)


@pytest.mark.parametrize(
    "log_density", [lambda x: -(x**2) / 2 + RNG.normal(), lambda x: np.float32(-3e7 - x**2 / 2)]
)
def test_much_noise_fails_the_fit(log_density):
    model = psomh.Model(log_density, {"x": psomh.Real()})
    with pytest.warns(psomh.PsomhWarning):
        fit = psomh.sample(model, seed=1)
    assert not fit.ok and "errors of about" in str(fit.advice())


@pytest.mark.parametrize(
    "log_density",
    [
        regression,
        lambda beta: 1e12 + regression(beta),
        lambda beta: -np.abs(Y - X @ beta).sum(),
        lambda beta: np.cos(1e3 * beta).sum() - beta @ beta,
        lambda beta: -np.floor(beta @ beta),
        lambda beta: 0.0,
    ],
)
def test_kinks_steps_and_ripples_are_not_noise(log_density):
    assert definition_of(psomh.Model(log_density, {"beta": psomh.Real(3)})).cautions() == []


def gamma_and_gradient(n, x, gradient):
    gradient[0] = 3 / x[0] - 1
    return 3 * np.log(x[0]) - x[0]


@pytest.mark.parametrize("kind", ["single", "batch", "likelihood", "compiled"])
def test_one_call_gives_the_value_and_the_gradient(kind):
    pieces = {"log_density": lambda rate: (3 * np.log(rate) - rate, {"rate": 3 / rate - 1})}
    if kind == "likelihood":
        pieces = {"prior": {"rate": stats.expon()}, "data": {"y": np.array([1, 2])}}
        pieces["log_likelihood"] = lambda rate, y: (y * np.log(rate), [y.sum() / rate])
    elif kind == "compiled":
        signature = "float64(intc, CPointer(float64), CPointer(float64))"
        pieces = {"log_density": numba.cfunc(signature)(gamma_and_gradient)}
    parameters = {"rate": psomh.Positive()}
    model = psomh.Model(parameters=parameters, gradient=True, batch=kind == "batch", **pieces)
    value, slope = definition_of(model).posterior().target.gradient(np.log([2.0]))
    assert value == pytest.approx(4 * np.log(2) - 2) and slope == pytest.approx([2], rel=1e-14)
    assert_distribution(psomh.sample(model, seed=1).draws["rate"], stats.gamma(4))


@pytest.mark.parametrize(
    ("log_density", "gradient", "message"),
    [
        (lambda x: -x @ x, True, r"must return \(value, gradient\)"),
        (lambda x: (-x @ x, x), True, "gradient disagrees"),
        (lambda x: (-x @ x, -2 * x), None, "gradient=True"),
    ],
)
def test_mistakes_about_the_pair_are_named(log_density, gradient, message):
    with pytest.raises((TypeError, ValueError), match=message):
        psomh.sample(psomh.Model(log_density, {"x": psomh.Real(2)}, gradient=gradient))
