"""What the report says in words, for fits whose truth is known."""

import numpy as np
import pytest
from support.made_up_fits import made_up_fit

import psomh
from psomh.cli.report import page
from psomh.cli.report.sections import report

X = np.linspace(-2, 2, 201)


@pytest.fixture(autouse=True)
def without_pictures(monkeypatch):
    monkeypatch.setattr(page.Pictures, "_made", lambda *_: "")


def said(formula, y, family="gaussian", **known):
    model = psomh.GLMM.from_formula(formula, {"x": X, "y": y}, family=family)
    return report(made_up_fit(model, 400, **known), "title", 0.95)


def test_a_step_beyond_the_quartiles_is_found():
    text = said("y ~ I(x > 1.5)", X, coef=[0, 3])
    assert "With x at 2 rather than -2, the mean of y changes by 3 " in text.replace("−", "-")


def test_a_hump_is_called_one():
    text = said("y ~ I(x^2)", X, coef=[5, -1])
    assert "not monotonic" in text and "from 1.0 with x at" in text and "5.0 with x at 0." in text
    assert "not monotonic" not in said("y ~ exp(x)", X, coef=[5, -1])


@pytest.mark.parametrize("shape", [1, 1e6])
def test_overdispersion_is_told_beside_the_verdict(shape):
    rng = np.random.default_rng(0)
    y = rng.poisson(rng.gamma(shape, 20 / shape, len(X)))
    opening = said("y ~ 1", y, "poisson", coef=np.log(20)).partition("<nav>")[0]
    for words in "failed a predictive check", "standard deviation is", "Only ":
        assert (words in opening) == (shape == 1)
