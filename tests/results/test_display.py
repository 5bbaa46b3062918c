import numpy as np
from support.fits import fit_of, numbered
from support.models import BareModel

from psomh.models.definition import definition_of
from psomh.posterior import Variable


def test_one_screen_for_any_size():
    rng, model = np.random.default_rng(1), BareModel()
    model.variables = {
        "coef": Variable({"term": ["<script>&", "x" * 200, *map(str, range(298))]}),
        "sd_group": Variable({}),
        "effect_group": numbered("group", [1200], minor=True),
    }
    draws = {
        k: rng.normal(size=(2, 300, *v.shape)) for k, v in definition_of(model).variables.items()
    }
    draws["sd_group"] = 11.2345 + 1e-4 * draws["sd_group"]
    fit = fit_of(draws, model, method="imh")
    text, html = str(fit), fit._repr_html_()
    assert len(text.splitlines()) <= 28
    assert max(map(len, text.splitlines())) <= 100
    assert "imh, 2 chains of 300 draws" in text
    assert "Verdict: ok" in text
    assert "11.2345" in text
    assert "Not shown: coef (281), effect_group (1,200)" in text
    assert "coef[&lt;script&gt;&amp;]" in html
    assert "<script>" not in html


def test_a_failed_fit_says_why():
    text = str(fit_of(np.full((2, 50), np.nan)))
    assert "NOT OK" in text
    assert "x are NaN or infinite" in text
