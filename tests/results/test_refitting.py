"""A refit is the fit that its arguments would have given from the start."""

import numpy as np
import pandas as pd
import pytest
from support.family_cases import EVERY_SHAPE
from support.made_up_fits import made_up_fit

import psomh
from psomh.models.definition import definition_of
from psomh.models.formula.formula_update import updated_formula
from psomh.models.glmm.rebuilding import rebuilt
from psomh.results.storage import archive

F = psomh.GLMM.from_formula
DATA = EVERY_SHAPE[6].simulate(48)[0]


def assert_same(model, expected):
    assert str(model) == str(expected)
    draws = {name: x[0] for name, x in made_up_fit(expected).draws.items()}
    ours, theirs = (definition_of(m).log_likelihood(draws, slice(None)) for m in (model, expected))
    np.testing.assert_array_equal(ours, theirs)


def again(model, **changes):
    return rebuilt(definition_of(model), changes)


def reloaded(model, path, *lost):
    made_up_fit(model).save(path)
    document = archive.read(path)
    archive.write(
        path, document | {"model": {k: v for k, v in document["model"].items() if k not in lost}}
    )
    return psomh.load(path).model


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        (". ~ . + c", "y | cens(k) ~ a*b + offset(t) + (1 + a|g) + c"),
        ("~ . - (a | g) - offset(t)", "y | cens(k) ~ a*b"),
        ("~ . - a:b + (1|h)", "y | cens(k) ~ a*b + offset(t) + (1 + a|g) - a:b + (1|h)"),
        ("~ . - a*b - 1", "y | cens(k) ~ offset(t) + (1 + a|g) - 1"),
        ("log(.) ~ . * c", "log(y) | cens(k) ~ (a*b) * c + offset(t) + (1 + a|g)"),
        (". | trunc(lb=0) ~ a", "y | trunc(lb=0) ~ a"),
        ("z ~ . + (a|g)", "z ~ a*b + offset(t) + (1 + a|g)"),
    ],
)
def test_a_dot_stands_for_the_old_formula(change, expected):
    assert updated_formula("y | cens(k) ~ a*b + offset(t) + (1 + a|g)", change) == expected


def test_a_refit_has_the_draws_of_a_fresh_fit():
    options = {"draws": 300, "chains": 2, "seed": 3}
    fit = psomh.sample(F("y ~ x", DATA, family="poisson"), **options)
    fresh = psomh.sample(F("y ~ x + z", DATA, family="poisson"), **options)
    np.testing.assert_equal(fit.refit(". ~ . + z").draws, fresh.draws)
    assert fit.refit(chains=3).draws["coef"].shape == (3, 300, 2)
    with pytest.raises(TypeError, match="Did you mean 'priors'"):
        fit.refit(prior=None)
    with pytest.raises(ValueError, match="z cannot be removed"):
        fit.refit(". ~ . - z")


@pytest.mark.parametrize("case", EVERY_SHAPE[::3] + EVERY_SHAPE[1::3], ids=str)
def test_every_argument_of_a_saved_model_carries_over(case, tmp_path):
    data, _ = case.simulate(48)
    options = {
        "weights": "w", "priors": psomh.Priors(sd={"g": psomh.HalfNormal(2)}),
        "levels": {"g": [5, 4, 3, 2, 1, 0]}, "precision": {"g": psomh.random_walk(6)},
    }  # fmt: skip
    saved = reloaded(model := case.model(data, **options), tmp_path / "fit")
    assert_same(again(saved, missing="raise"), model)
    assert_same(again(saved, data=data[8:]), case.model(data[8:], **options))


def test_arrays_gaps_and_the_index_follow_the_rows(caplog):
    data = DATA.set_axis(DATA.index[::-1] + 100).assign(u=DATA.s.mask(DATA.index == 5).to_numpy())
    data.loc[140, "x"] = np.nan
    options = {
        "offset": 0.5,
        "weights": data.w,
        "effects": {"b": psomh.Basis(data.z)},
        "missing": "drop",
    }
    slopes = {"x": psomh.Normal(0, 1), "z": psomh.Normal(0, 2)}
    with pytest.warns(psomh.PsomhWarning, match="dropped"):
        model = F("y ~ x + z", data, priors=psomh.Priors(slopes=slopes), **options)
        new = again(again(model, formula="~ . - z + u"), formula="~ . + s", family="poisson")
    assert "no use for the prior of slopes[z]" in caplog.text
    kept = data.dropna(subset=["x", "u"])
    options |= {"weights": kept.w, "effects": {"b": psomh.Basis(kept.z)}, "family": "poisson"}
    assert_same(
        new, F("y ~ x + u + s", kept, priors=psomh.Priors(slopes={"x": slopes["x"]}), **options)
    )
    pd.testing.assert_index_equal(made_up_fit(new).residuals().index, kept.index)
    with pytest.raises(ValueError, match="offset= was given for its own rows"):
        again(model, data=kept)


def test_a_file_is_read_again_for_new_uses_of_its_columns(tmp_path):
    DATA.to_csv(path := tmp_path / "rows.csv")
    assert_same(again(F("y ~ (1|g)", path), formula="~ g + x"), F("y ~ g + x", path))


def test_a_fit_of_the_first_format_needs_its_table_and_priors(tmp_path):
    options = {"levels": {"g": [5, 4, 3, 2, 1, 0]}, "precision": {"g": psomh.random_walk(6)}}
    old = reloaded(F("y ~ x + (1|g)", DATA, **options), tmp_path / "fit", "table", "stated")
    with pytest.raises(psomh.NotApplicableError, match="Give them with priors="):
        again(old, formula="~ . + z")
    with pytest.raises(psomh.NotApplicableError, match="Pass the table with data="):
        again(old, formula="~ . + z", priors=None)
    assert_same(
        again(old, formula="~ . + z", priors=None, data=DATA),
        F("y ~ x + (1|g) + z", DATA, **options),
    )


def test_a_model_from_arrays_takes_other_data_or_priors():
    def model(rows, **options):
        return psomh.GLMM(rows.y, rows[["x", "z"]], effects={"g": psomh.Grouped(rows.g)}, **options)

    rows, priors = DATA[10:], psomh.Priors(slopes=psomh.Normal(0, 1))
    data = {"y": rows.y, "X": rows[["x", "z"]], "g": rows.g}
    assert_same(again(model(DATA, priors=priors), data=data), model(rows, priors=priors))
    assert_same(again(model(DATA), priors=priors), model(DATA, priors=priors))
    with pytest.raises(psomh.NotApplicableError, match="not with another formula"):
        again(model(DATA), formula="~ .")


def test_a_refit_keeps_the_priors_and_levels_that_still_apply():
    data, one, two = DATA.assign(arm=[*"ab"] * 24), psomh.Normal(0, 1), psomh.Normal(0, 2)

    def model(formula, **priors):
        levels = {"arm": ["b", "a"]} if "arm" in formula else None
        return F(formula, data, levels=levels, priors=psomh.Priors(**priors))

    first = model("y ~ x + z", intercept=one, slopes={"x": one})
    assert_same(again(first, formula="~ . - 1"), model("y ~ x + z - 1", slopes={"x": one}))
    both = model("y ~ x + z", intercept=one, slopes={"x": one, "z": two})
    assert_same(again(first, priors=psomh.Priors(slopes={"z": two})), both)
    assert_same(again(first, priors=psomh.Priors(coef=two)), model("y ~ x + z", coef=two))
    assert_same(again(first, priors=None), model("y ~ x + z"))
    without = again(model("y ~ x + arm"), formula="~ . - arm")
    assert_same(again(without, formula="~ . + arm"), model("y ~ x + arm"))
