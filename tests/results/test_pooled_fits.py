"""Fits to several imputed tables, pooled."""

import io
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import psomh
from psomh.cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore:The gaps account")
RNG = np.random.default_rng(1)
ROWS = pd.DataFrame(
    {"x": RNG.normal(size=120), "site": np.arange(120) % 12, "arm": [*"abcab"] * 24}
)
ROWS["y"] = ROWS.x + RNG.normal(size=12)[ROWS.site] + RNG.normal(size=120)
ROWS = ROWS.assign(x=ROWS.x.where(RNG.random(120) > 0.4), arm=ROWS.arm.where(ROWS.index % 7 > 0))
FORMULA = "y ~ scale(x) + arm + (1|site)"


@pytest.fixture(scope="module")
def tables():
    return psomh.impute(ROWS, FORMULA, tables=4, rounds=2, seed=1)


@pytest.fixture(scope="module")
def fit(tables):
    with pytest.warns(psomh.PsomhWarning, match="4 tables give intervals that are too narrow"):
        return psomh.sample([psomh.GLMM.from_formula(FORMULA, t) for t in tables], seed=1)


def normals(centres):
    return [psomh.Model(lambda x, c=c: -0.5 * (x - c) ** 2, {"x": psomh.Real()}) for c in centres]


def test_the_pool_agrees_with_the_joint_model_of_data_and_gaps():
    """With y complete, the likelihood of (x, y) factors, and its posterior is drawn exactly."""
    rng = np.random.default_rng(2)
    x = rng.normal(size=300)
    y = x + rng.normal(size=300)
    seen = rng.random(300) > np.where(y > 0, 0.6, 0.1)
    design, draws = np.column_stack([np.ones(seen.sum()), y[seen]]), 100_000
    fitted, (squares,), *_ = np.linalg.lstsq(design, x[seen])
    noise = squares / rng.chisquare(seen.sum() - 2, draws)
    slope = rng.normal(fitted[1], np.sqrt(noise * np.linalg.inv(design.T @ design)[1, 1]))
    spread = 300 * y.var() / rng.chisquare(299, draws)
    exact = slope * spread / (slope**2 * spread + noise)
    tables = psomh.impute({"x": np.where(seen, x, np.nan), "y": y}, tables=40, rounds=1, seed=1)
    models = [psomh.GLMM.from_formula("y ~ x", table) for table in tables]
    found = psomh.sample(models, chains=1, seed=1).summary().loc["coef[x]"]
    assert abs(found["mean"] - exact.mean()) < 4.5 * found.mcse_mean
    assert abs(found.sd - exact.std()) < 4.5 * found.mcse_sd


def test_tables_may_disagree_and_their_scatter_is_monte_carlo_error():
    centres = [-3.0, 0.0, 1.0, 6.0]
    fit = psomh.sample(normals(centres), seed=1)
    row = fit.summary().iloc[0]
    assert fit.ok and row.r_hat == max(one.summary().r_hat.iloc[0] for one in fit.tables) < 1.01
    assert row.mcse_mean == pytest.approx(stats.sem(centres), rel=0.02)
    assert row.ess_bulk < 5
    alike = psomh.sample(normals([0, 0]), seed=1)
    assert not np.array_equal(*(one.draws["x"] for one in alike.tables))
    assert np.array_equal(psomh.sample(alike.model, seed=1).draws["x"], alike.draws["x"])


def test_one_tables_bad_chains_fail_the_fit(tmp_path):
    models = normals([0, 0, 0])
    models[1] = psomh.Model(lambda x: -0.55 * np.log1p(x**2), {"x": psomh.Real()})
    with pytest.warns(psomh.ConvergenceWarning, match="In table 1: "):
        fit = psomh.sample(models, method="rwm", draws=2000, seed=1)
    assert [one.ok for one in fit.tables] == [True, False, True] and not fit.ok
    assert "In table 1" in fit.advice()
    fit.save(tmp_path / "fit")
    loaded = psomh.load(tmp_path / "fit", model=models)
    assert [one.ok for one in loaded.tables] == [True, False, True] and not loaded.ok
    with pytest.raises(ValueError, match="a list of 3"):
        psomh.load(tmp_path / "fit", model=models[0])


@pytest.mark.parametrize("formula", ["y ~ scale(x)", "y ~ poly(x, 2)", "y ~ s(x, k=5)"])
def test_a_variable_means_the_same_in_every_table(formula):
    """The second table's own scalings, bases and default priors would be far from the first's."""
    rng = np.random.default_rng(3)
    xs = [np.linspace(0, 10, 200), np.linspace(4, 8, 200)]
    tables = [{"x": x, "y": 2 * x + rng.normal(0, 0.5, 200)} for x in xs]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", psomh.PsomhWarning)
        fit = psomh.sample([psomh.GLMM.from_formula(formula, t) for t in tables], seed=1)
    assert np.allclose(fit.predict({"x": [5.0, 7.0]}).mean(axis=1), [10, 14], atol=0.3)
    assert len({str(one.model) for one in fit.tables}) == 1


def test_each_draw_goes_with_the_rows_of_its_own_table(fit, tables):
    own = [one.predict(table) for one, table in zip(fit.tables, tables, strict=True)]
    assert np.allclose(fit.predict(), np.concatenate(own))
    for ask in (
        lambda f: f.effects("x", by="arm", at={"x": [0, 1]}, per_draw=True),
        lambda f: f.contrast("arm", per_draw=True),
        lambda f: f.slope("x", per_draw=True),
        lambda f: f.effects(data=tables[0], per_draw=True),
        lambda f: f.r2(draws=None, per_draw=True),
        lambda f: f.icc(draws=None, adjusted=False, per_draw=True),
    ):
        assert np.allclose(ask(fit), np.concatenate([ask(one) for one in fit.tables]))
    every, some = (fit.effects(by="arm", draws=n, per_draw=True) for n in (None, 7))
    assert np.allclose(some, every.iloc[np.arange(7) * len(every) // 7])


def test_it_prints_plots_changes_and_saves(fit, tmp_path):
    assert fit.ok and "each of 4 imputed tables" in str(fit)
    fit.save(tmp_path / "fit")
    for copy in psomh.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit)):
        assert copy.summary().equals(fit.summary()) and copy.effects("x").equals(fit.effects("x"))
    changed = fit.extend(200).discard(100).thin(2)
    assert changed.ok and np.array_equal(
        changed.draws["coef"][:, :450], fit.draws["coef"][:, 100::2]
    )
    pyplot = pytest.importorskip("matplotlib.pyplot")
    for kind, variables in ("trace", "sd_site"), ("effects", "x"):
        fit.plot(kind, variables)
    pyplot.close("all")


def test_what_needs_one_table_is_refused(fit):
    for ask in (
        lambda: fit.log_evidence, fit.criterion, fit.check, fit.residuals, fit.refit,
        lambda: fit.combine(fit), lambda: fit.diagnose("geweke"), lambda: fit.plot("rank"),
        lambda: fit.update(ROWS), lambda: psomh.compare(fit, fit), fit.importance,
        lambda: psomh.approximate(fit.model),
    ):  # fmt: skip
        with pytest.raises(psomh.NotApplicableError, match="pools several"):
            ask()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"formula": "y ~ x"}, "another formula"),
        ({"family": "student"}, "another family"),
        ({"priors": psomh.Priors(sd=psomh.HalfNormal(1))}, "another set of priors"),
    ],
)
def test_different_models_are_not_pooled(tables, change, message):
    stated = [
        {"formula": FORMULA, "data": tables[0]},
        {"formula": FORMULA, "data": tables[1], **change},
    ]
    with pytest.raises(ValueError, match=f"model 1 cannot be pooled.*{message}"):
        psomh.sample([psomh.GLMM.from_formula(**each) for each in stated])


def test_particles_and_the_command(fit, tables, tmp_path, capsys):
    particles = psomh.sample([psomh.GLMM(t.y, t[["x"]]) for t in tables[:2]], method="asmc", seed=1)
    assert particles.ok and np.isfinite(particles.summary().to_numpy()).all()
    fit.save(saved := tmp_path / "fit")
    tables[0][:1].to_csv(rows := tmp_path / "rows.csv")
    assert main(["predict", str(saved), str(rows), "--format", "csv"]) == 0
    printed = pd.read_csv(io.StringIO(capsys.readouterr().out))
    assert np.allclose(printed["mean"], fit.predict(tables[0][:1]).mean(), atol=1e-3)


def test_a_checkpoint_resumes_every_table(tmp_path):
    first, again = (psomh.sample(normals([0, 1]), checkpoint=tmp_path / "run") for _ in range(2))
    assert np.array_equal(first.draws["x"], again.draws["x"])
