"""Statements about parameters, and the draws as a table."""

import numpy as np
import pytest
from scipy import special
from support.fits import fit_of
from support.made_up_fits import made_up_fit

import psomh


@pytest.fixture(scope="module")
def fit():
    rng = np.random.default_rng(0)
    data = {name: rng.normal(size=30) for name in ("y", "x", "body mass")}
    data |= {"arm": ["a", "b] > 0", "c"] * 10, "g": np.arange(30) % 5, "h": np.arange(30) % 4}
    formula = "y ~ x + I(x > 0) + abs(`body mass`) + arm + (x|g) + (x||h)"
    return made_up_fit(psomh.GLMM.from_formula(formula, data), 200)


def test_any_label_can_be_named(fit):
    draws = fit.to_frame()
    assert draws.columns.tolist() == fit.summary().index.tolist()
    np.testing.assert_array_equal(draws["effect_g[3, x]"][0], fit.draws["effect_g"][0, :, 3, 1])
    table = fit.hypothesis([f"{name} > 0.1" for name in draws])
    np.testing.assert_allclose(table["mean"], draws.mean() - 0.1)
    np.testing.assert_allclose(table.probability, (draws > 0.1).mean())


def test_arithmetic_and_logic(fit):
    draws = fit.to_frame()
    x, c, sd = draws["coef[x]"], draws["coef[arm[T.c]]"], draws["sd_x|h"]
    holds = {
        "exp(coef[x]) < 1.1": np.exp(x) < 1.1,
        "x - 1 >= arm[T.c] - 0.9": x - 1 >= c - 0.9,
        "abs(x) < 0.2 & !(`coef[arm[T.c]]` > 0)": (abs(x) < 0.2) & (c <= 0),
        "sd_x|h^2 > corr_g[Intercept,x]": sd**2 > 0.4,
    }
    table, chances = fit.hypothesis([*holds]), np.mean([*holds.values()], axis=1)
    np.testing.assert_allclose(table[["probability", "odds"]].T, [chances, chances / (1 - chances)])
    table = fit.hypothesis({"ratio": "exp(x)", "equal": "x = 2 * arm[T.c]"}, quantiles=0.5)
    np.testing.assert_allclose(table.q50[["ratio", "equal"]], np.median([np.exp(x), x - 2 * c], 1))
    assert table.probability.isna().all()
    counts = fit_of({"k": np.arange(400).reshape(2, 200) % 4})
    assert counts.hypothesis(["k == 1", "k != 1", "k <= 1"]).probability.tolist() == [
        0.25,
        0.75,
        0.5,
    ]
    assert counts.to_frame().k.dtype.kind == "i"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("coef[z] > 0", r"names 'coef\[z\]', which is not in the draws. Did you mean"),
        ("coef > 0", "several elements"),
        ("0 < x < 1", "Join several with &"),
        ("x >", "between two sides"),
        ("log(x) > 0", "is undefined"),
        ("scale(x) > 0", "only arithmetic"),
        ("print(x) > 0", "'print' is not allowed"),
        ("(x > 0", "hypothesis has a '.' that is never closed"),
        ("1 > 0", "uses no parameter"),
    ],
)
def test_what_cannot_be_judged_is_refused(fit, text, message):
    with pytest.raises(ValueError, match=message):
        fit.hypothesis(text)


def test_logistic_functions_and_undefined_draws():
    model = psomh.GLMM.from_formula("y ~ x", {"y": [1.0, 3, 4], "x": [0, 1, 2]})
    fit = made_up_fit(model, coef=[-1, 2])
    found = fit.hypothesis(["plogis(Intercept + x)^2", "qlogis(plogis(x)) > 1"])["mean"]
    np.testing.assert_allclose(found, [special.expit(1) ** 2, 1])
    with pytest.raises(ValueError, match="undefined .* in 5 of the 5 draws"):
        fit.hypothesis("log(Intercept) > 0")
