import html
import re

import numpy as np
import pytest
from support.fits import fit_of, numbered
from support.models import BareModel

import psomh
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


def test_long_and_wide_names_are_whole_and_in_line():
    model, names = BareModel(), ["東京都", "twice-weekly physiotherapy at the hospital, high dose"]
    model.variables = {"b": Variable({"term": names}), "fixed": Variable({})}
    draws = {"b": np.random.default_rng(1).normal(size=(2, 300, 2)), "fixed": np.full((2, 300), 2)}
    header, wide, first, second, fixed = str(fit_of(draws, model)).splitlines()[-5:]
    assert len(wide) + 3 == len(header) == len(first)
    assert f"{first.split('  ')[0]} {second.strip()}" == f"b[{names[1]}]"
    assert fixed.split()[-3:] == ["-"] * 3


@pytest.mark.filterwarnings("ignore::psomh.PsomhWarning")
def test_every_result_has_html_in_which_labels_stay_text():
    label = "<i>$1 & $2</i>"
    data = {"y": [2, 3, 7, 9, 1, 8], "arm": ["!", label] * 3}
    fit = psomh.sample(psomh.GLMM.from_formula("y ~ arm", data, family="poisson"), seed=1)
    check = fit.check(discrepancies={label: np.max}, draws=50, seed=1)
    for result in (fit, fit.model, check, fit.effects("arm")):
        text = result._repr_html_()
        assert "<i>" not in text and label in html.unescape(text) and "mathjax_ignore" in text
    loo = fit.criterion()
    assert re.search(f"elpd.*<td>{loo.elpd:.1f}<", loo._repr_html_())


def test_a_failed_fit_says_why():
    text = str(fit_of(np.full((2, 50), np.nan)))
    assert "NOT OK" in text
    assert "x are NaN or infinite" in text
