"""Imputed tables, beside the distributions that the gaps were taken from."""

import numpy as np
import pandas as pd
import pytest

import psomh


def with_gaps(rng, values, chance):
    return pd.Series(values).where(rng.random(len(values)) > chance)


def rubin(estimates, variances):
    count = len(estimates)
    return np.mean(estimates), np.sqrt(
        np.mean(variances) + (1 + 1 / count) * np.var(estimates, ddof=1)
    )


def test_intervals_cover_when_gaps_depend_on_what_is_seen():
    """Most of the information is missing, so the equation's parameters must be drawn."""
    rng, scores = np.random.default_rng(1), []
    for _ in range(120):
        y = rng.normal(size=80)
        x = with_gaps(rng, 0.6 * y + 0.8 * rng.normal(size=80), np.where(y > 0, 0.85, 0.4))
        tables = psomh.impute({"x": x.to_numpy(), "y": y}, tables=10, rounds=1, seed=rng)
        mean, se = rubin([t["x"].mean() for t in tables], [t["x"].var() / 79 for t in tables])
        scores.append(mean / se)
    assert abs(np.mean(scores)) < 4.5 / np.sqrt(120)
    assert abs(np.std(scores) - 1) < 4.5 / np.sqrt(240)


@pytest.mark.parametrize("kind", ["binary", "unordered", "ordered", "count", "positive"])
def test_each_kind_of_column_regains_its_distribution(kind):
    rng = np.random.default_rng(2)
    y = rng.normal(size=3000)
    latent, labels = y + rng.normal(size=3000), np.array(["low", "mid", "high"])
    whole = pd.Series({
        "binary": latent > 0.5,
        "unordered": labels[np.argmax(np.outer(y, [0, 1, -1]) + rng.normal(size=(3000, 3)), 1)],
        "ordered": pd.Categorical(labels[np.digitize(latent, [-1, 0.7])], labels, ordered=True),
        "count": rng.poisson(np.exp(0.6 * y)),
        "positive": np.exp(latent / 2),
    }[kind])  # fmt: skip
    seen = with_gaps(rng, whole, np.where(y > 0, 0.7, 0.1))
    tables = psomh.impute(pd.DataFrame({"x": seen, "y": y}), tables=10, rounds=2, seed=1)

    def measure(x):
        numeric = kind in ("count", "positive")
        return np.asarray(
            x > 1.5
            if numeric
            else x == (True if kind == "binary" else "mid" if kind == "unordered" else "high")
        )

    truth = measure(whole)
    mean, se = rubin([measure(t.x).mean() for t in tables], [truth.var() / 3000])
    assert abs(mean - truth.mean()) < 4.5 * se < abs(measure(seen.dropna()).mean() - truth.mean())
    for table in tables:
        assert table.x.dtype == seen.dtype and table.x.isin(seen.dropna()).all()
        assert (table.x == seen)[seen.notna()].all()


@pytest.mark.parametrize("binary", [False, True])
def test_groups_keep_their_variance(binary):
    rng = np.random.default_rng(3)
    site = np.arange(2000) // 10
    whole = rng.normal(size=200)[site] + rng.normal(size=2000)
    whole = 1.0 * (whole > 0) if binary else whole
    data = {"y": with_gaps(rng, whole, 0.5), "site": site}

    def between(y):
        table = np.reshape(np.asarray(y), (200, 10))
        return table.mean(axis=1).var(ddof=1) - table.var(axis=1, ddof=1).mean() / 10

    kept = [
        between(t["y"]) for t in psomh.impute(data, "y ~ (1|site)", tables=10, rounds=2, seed=1)
    ]
    assert abs(np.mean(kept) - between(whole)) < 4.5 * np.std(kept, ddof=1)
    assert between(psomh.impute(data, ["y"], tables=2, seed=1)[0]["y"]) < np.mean(kept) / 2


def test_a_groups_own_column_stays_constant_within_it():
    rng = np.random.default_rng(4)
    site, size = np.arange(300) // 5, rng.normal(size=60)
    data = pd.DataFrame({"site": site, "y": size[site] + 0.3 * rng.normal(size=300)})
    data["size"] = with_gaps(rng, size[site], np.where(site < 15, 1, 0.2))
    for table in psomh.impute(data, groups="site", tables=2, seed=1):
        assert (table.groupby("site")["size"].nunique() == 1).all()
        assert np.corrcoef(table["size"][:75], size[site][:75])[0, 1] > 0.8


def test_every_source_gives_the_same_tables(tmp_path):
    polars, arrow = pytest.importorskip("polars"), pytest.importorskip("pyarrow")
    rng = np.random.default_rng(5)
    frame = pd.DataFrame({
        "y": rng.normal(size=60), "x": with_gaps(rng, rng.normal(size=60), 0.2),
        "arm": with_gaps(rng, rng.choice(list("abc"), 60), 0.2), "site": [*"pqrst"] * 12,
        "age": with_gaps(rng, rng.integers(40, 80, 60), 0.2).astype("Int64"),
    })  # fmt: skip
    before, formula = frame.copy(), "y ~ x + arm + age + (1|site)"
    frame.to_csv(tmp_path / "t.csv", index=False)
    frame.to_parquet(tmp_path / "t.parquet")
    lists = {k: [None if pd.isna(v) else v for v in x] for k, x in frame.items()}
    expected, other = psomh.impute(frame, formula, tables=2, rounds=1, seed=1)
    assert frame.equals(before) and not expected.equals(other)
    for source in lists, polars.DataFrame(lists), arrow.table(lists), *tmp_path.glob("t.*"):
        table = psomh.impute(source, formula, tables=2, rounds=1, seed=1)[0]
        assert type(table) is (pd.DataFrame if hasattr(source, "suffix") else type(source))
        assert np.array_equal(np.array(table["arm"]), expected.arm)
        for name in "x", "age":
            assert np.allclose(np.array(table[name], float), expected[name].astype(float))


def test_what_cannot_be_imputed_well_is_said():
    data = {"y": [1.5, 2, 4, 3, 7], "x": [1, None, 2, 5, -3.5], "g": ["a", "a", None, "b", "b"]}
    with pytest.raises(ValueError, match="psomh.impute"):
        psomh.GLMM.from_formula("y ~ x", data)
    with pytest.raises(ValueError, match="'g' names the groups.*row 2"):
        psomh.impute(data, groups="g")
    with pytest.raises(ValueError, match="too few"):
        psomh.impute(data | {"x": [None] * 5})
    with pytest.raises(ValueError, match="x must be finite"):
        psomh.impute(data | {"x": [1, None, 2, 3, np.inf]})
    with pytest.raises(TypeError, match="names of its columns"):
        psomh.impute("table.csv")
    for formula in "y ~ x * g", "y ~ I(x^2)", "y ~ poly(x, 2)", "y ~ s(x)":
        with pytest.warns(psomh.PsomhWarning, match="'x'.* linear equations"):
            psomh.impute(data, formula, tables=2, rounds=1)


@pytest.mark.parametrize("kind", ["logged", "poisson", "exposed", "binomial"])
def test_slopes_are_kept_on_the_scale_of_the_link(kind):
    rng = np.random.default_rng(3)
    x, n = rng.normal(size=1000), rng.integers(1, 60, 1000)
    formula, family, y = {
        "logged": ("log(y) ~ x", "gaussian", np.exp(rng.normal(x, 0.5))),
        "poisson": ("y ~ x", "poisson", rng.poisson(np.exp(0.5 + x))),
        "exposed": ("y ~ x + offset(log(n))", "poisson", rng.poisson(n * np.exp(x - 2))),
        "binomial": ("y | trials(n) ~ x", "binomial", rng.binomial(n, 1 / (1 + np.exp(-x)))),
    }[kind]

    def slope(table):
        mode = psomh.find_mode(psomh.GLMM.from_formula(formula, table, family=family), seed=1)
        return mode.params["coef"][1], mode.covariance[1, 1]

    whole = pd.DataFrame({"x": x, "n": n, "y": y})
    tables = psomh.impute(whole.assign(x=with_gaps(rng, x, 0.3)), formula, rounds=2, seed=1)
    estimate, error = rubin(*zip(*map(slope, tables), strict=True))
    assert abs(estimate - 1) < 3 * error


def test_successes_are_not_imputed_beyond_their_trials():
    data = {"k": [1, 2, None, 4, 0], "n": [5, 5, 2, 5, 1], "x": [0.1, 0.5, 0.3, 0.9, 0.2]}
    with pytest.raises(ValueError, match="could exceed trials"):
        psomh.impute(data, "k | trials(n) ~ x")
