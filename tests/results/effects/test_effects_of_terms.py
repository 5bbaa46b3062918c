"""Effects, shares of variance and refits of smooths, series, maps and related levels."""

import numpy as np
import pandas as pd
import pytest
from support.made_up_fits import fit_at, made_up_fit

import psomh
from psomh.models.definition import definition_of
from psomh.models.glmm.rebuilding import rebuilt
from psomh.results.effects import marginal_grid

RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"t": np.arange(48) % 6, "g": np.arange(48) // 6, "h": np.arange(48) % 8})
DATA = DATA.assign(x=RNG.uniform(size=48), u=RNG.uniform(size=48), y=RNG.poisson(3, 48))
DATA = DATA.assign(arm=RNG.choice(["a", "b"], 48), day=pd.date_range("2020-01-01", periods=48))
ROAD = {"adjacency": {"g": {i: [j for j in (i - 1, i + 1) if 0 <= j < 8] for i in range(8)}}}
NAMES = [3, 1, 0, 2, 7, 6, 5, 4]
KIN = {
    "covariance": {
        "g": pd.DataFrame(2 * 0.5 ** abs(np.arange(8) - np.arange(8)[:, None]), NAMES, NAMES)
    }
}
TERMS = {
    "s(x, by=arm)": "x", "te(x, u, k=3)": "u", "gp(x, k=10)": "x", "gp(t)": "t", "mo(t)": "t",
    "rw2(t)": "t", "rw1(t|g)": "t", "seasonal(t, 3)": "t", "ar1(t|g)": "t", "ou(t|g)": "t",
    "cs(t|g)": "t", "toep(t|g)": "t", "bym2(g)": "g", "(1|mm(g, h))": "g", "(1|g)": "g",
    "s(day)": "day", "rw1(day)": "day",
}  # fmt: skip


def model_with(term, family="poisson", data=DATA):
    options = ROAD if "bym2" in term else KIN if "(1|g)" in term else {}
    return psomh.GLMM.from_formula(f"y ~ u + {term}", data, family=family, **options)


def brute(fit, settings, **options):
    return fit.predict(DATA.assign(**settings), **options)[0].mean(axis=1)


@pytest.mark.parametrize("term", TERMS)
def test_effects_are_averages_of_predictions(term, tmp_path):
    fit, name = made_up_fit(model_with(term), 3), TERMS[term]
    for scale in "response", "link":
        kind = scale.replace("response", "mean")
        found = fit.effects(name, scale=scale, per_draw=True).iloc[:, [0, 2, -1]]
        np.testing.assert_allclose(found.T, [brute(fit, {name: x}, kind=kind) for x in found])
    if name in "xu":
        low, high = (brute(fit, {name: 0.5 + h}) for h in (-1e-5, 1e-5))
        found = fit.slope(name, at={name: 0.5}, per_draw=True)[0.5]
        np.testing.assert_allclose(found, (high - low) / 2e-5, rtol=1e-2 if "gp" in term else 1e-6)
    elif name == "t" and "gp" not in term:
        found = fit.slope("t", at={"t": 2}, per_draw=True)[2]
        np.testing.assert_allclose(found, (brute(fit, {"t": 3}) - brute(fit, {"t": 1})) / 2)
    typical = fit.effects(average="typical", per_draw=True)["all"]
    np.testing.assert_allclose(typical, brute(fit, {}, effects=False))
    fit.save(tmp_path / "fit")  # loading checks the table against the design
    assert 0 < psomh.load(tmp_path / "fit").r2()["mean"]["marginal"] < 1


@pytest.mark.parametrize("term", ["ar1(t|g)", "toep(t|g)", "(1|mm(g, h))", "(1|g)"])
def test_the_population_has_the_variance_of_the_terms_prior(term):
    model = model_with(term, "gaussian")
    definition, rng = definition_of(model), np.random.default_rng(1)
    (sd,) = [
        name for name in definition.variables if name.startswith("sd") and "residual" not in name
    ]
    draws = definition.sample_prior(4000, rng)
    prior = fit_at(model, draws)
    effects = (prior.predict(kind="link") - prior.predict(kind="link", effects=False))[0]
    squares = np.mean((effects / draws[sd][:, None]) ** 2, axis=1)
    share = made_up_fit(model, 1, sd_residual=1, **{sd: 1}).icc()["mean"].item()
    assert share / (1 - share) == pytest.approx(squares.mean(), abs=4.5 * squares.std() / 4000**0.5)


def test_a_walk_keeps_its_effects_where_it_is_named_or_has_no_population():
    fit = made_up_fit(model_with("rw2(t) + (1|h)"), sd_h=0.5)
    walk = brute(fit, {"t": 4}, effects=["rw2(t)"])
    found = fit.effects("t", average="typical", per_draw=True)
    np.testing.assert_allclose(found[4], walk)
    assert (
        "effects of h at zero, and with the fitted effects of rw2(t)" in found.attrs["description"]
    )
    found = fit.effects(average="population", per_draw=True)["all"]
    np.testing.assert_allclose(found, brute(fit, {}, effects=["rw2(t)"]) * np.exp(0.125))
    shares = fit.icc(per_draw=True)
    np.testing.assert_allclose(
        shares["rw2(t)"] / shares.h, fit.draws["effect_rw2(t)"][0].var(1) / 0.25
    )


@pytest.mark.parametrize("term", ["rw1(t)", "ar1(t|g)"])
def test_forecasts_are_joint_across_blocks_of_rows(term, monkeypatch):
    fit, options = made_up_fit(model_with(term), 2000), {"at": {"t": [8, 9]}, "scale": "link"}
    whole = fit.contrast("t", per_draw=True, **options)
    monkeypatch.setattr(marginal_grid, "_MOST_BLOCK_ROWS", 20)
    np.testing.assert_allclose(fit.contrast("t", per_draw=True, **options), whole, atol=1e-12)
    both = fit.predict(pd.concat([DATA.assign(t=t) for t in (8, 9)]), kind="link", seed=1)[0]
    sd = (both[:, 48:] - both[:, :48]).mean(axis=1).std()
    assert whole.std().item() == pytest.approx(sd, rel=4.5 * (1.5 / 2000) ** 0.5)


def test_the_slope_of_an_exact_process_is_that_of_its_curve():
    model = psomh.GLMM.from_formula("y ~ gp(x)", DATA)
    curve = {"effect_gp(x)": np.sin(3 * np.sort(DATA.x)), "lengthscale_gp(x)": 0.5, "sd_gp(x)": 1}
    slopes = made_up_fit(model, 50, **curve).slope("x", at={"x": [0.3, 0.7]}, per_draw=True)
    np.testing.assert_allclose(slopes, [3 * np.cos([0.9, 2.1])] * 50, atol=0.1)
    own = made_up_fit(model, 50, **curve).slope("x", per_draw=True)
    np.testing.assert_allclose(own, np.mean(3 * np.cos(3 * DATA.x)), atol=0.1)


@pytest.mark.parametrize("term", ["bym2(g)", "(1|g)"])
def test_a_refit_keeps_the_adjacency_and_the_covariance(term, tmp_path):
    made_up_fit(model_with(f"s(x, k=5) + {term}")).save(tmp_path / "fit")
    saved = definition_of(psomh.load(tmp_path / "fit").model)
    for data in DATA, DATA[DATA.g != 3]:
        new = rebuilt(saved, {"formula": "~ . - s(x)"} | ({} if data is DATA else {"data": data}))
        expected = model_with(term, data=data)
        draws = definition_of(expected).sample_prior(3, np.random.default_rng(1))
        assert str(new) == str(expected)
        np.testing.assert_allclose(
            *(definition_of(each).log_prior(draws) for each in (new, expected))
        )
    assert "Term u: 48 levels\n" in str(rebuilt(saved, {"formula": f"~ . - {term} + (1|u)"}))
    with pytest.raises(ValueError, match="follow other levels of g"):
        rebuilt(saved, {"levels": {"g": [*range(7, -1, -1)]}})


@pytest.mark.parametrize("argument", ["x", "log(x)"])
def test_the_slope_of_a_process_ignores_outlying_points(argument):
    places = np.append(np.linspace(1, 11, 60), [4000, 5000] if argument == "x" else [20, 21])
    x, name = places if argument == "x" else np.exp(places), f"gp({argument})"
    model = psomh.GLMM.from_formula(f"y ~ {name}", {"x": x, "y": np.sin(places)})
    curve = {f"effect_{name}": np.sin(places), f"lengthscale_{name}": 1.5, f"sd_{name}": 1}
    at, rate = (2 * np.pi, 1) if argument == "x" else (np.exp(2 * np.pi), np.exp(-2 * np.pi))
    found = made_up_fit(model, 20, **curve).slope("x", at={"x": at})
    assert found["mean"].item() == pytest.approx(rate, rel=0.01)
