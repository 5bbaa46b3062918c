"""Models over Parquet files and Dask dataframes, against the same rows in memory."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support.mixed import KINDS, response
from support.models import natural
from support.montecarlo import assert_same_posterior

import psomh
from psomh.models.definition import BaseModel, definition_of
from psomh.models.glmm.glmm import parts_of
from psomh.models.glmm.mixed_model import MixedModel
from psomh.tables import partitions

FORMULA = "y ~ x + kind + (1|group)"
LINKS = dict(reversed(KINDS))


def table(family, rows=6000):
    """Sorted, so that no partition has every level."""
    rng = np.random.default_rng(1)
    group, x = np.sort(rng.integers(0, 12, rows)), rng.normal(50, 2, rows)
    kind = np.where(group > 9, "c", rng.choice(["a", "b"], rows))
    eta = 0.2 * (x - 50) + 0.3 * (kind == "b") + 0.5 * rng.normal(size=12)[group]
    y = response(family, LINKS[family], eta, 3.0).rvs(random_state=rng)
    return pd.DataFrame({"y": y, "x": x, "kind": kind, "group": group, "unused": np.nan})


def write(data, folder, cuts=(0, 1000, 1000, 3500, None)):
    for i, part in enumerate(map(slice, cuts, cuts[1:])):
        data.iloc[part].to_parquet(folder / f"part-{i}.parquet", row_group_size=700)
    return folder


@pytest.mark.parametrize("family", LINKS)
def test_parquet_gives_the_posterior_of_the_rows_in_memory(family, tmp_path):
    data, priors = table(family), psomh.Priors(coef=psomh.Normal(0, 20))
    whole = psomh.GLMM.from_formula(FORMULA, data, family=family, priors=priors)
    parts = psomh.GLMM.from_formula(FORMULA, write(data, tmp_path), family=family, priors=priors)
    assert str(parts) == str(whole)
    expected, fit = psomh.sample(whole, seed=1), psomh.sample(parts, seed=2)
    assert fit.method == "nested" and fit.labels == expected.labels
    assert_same_posterior(fit, expected)
    error = np.hypot(fit.log_evidence_se, expected.log_evidence_se)
    assert abs(fit.log_evidence - expected.log_evidence) < 4.5 * error
    assert fit.predict(data[:3], seed=1).shape == (4, 1000, 3)
    with pytest.raises(psomh.NotApplicableError, match="partitioned"):
        fit.criterion("loo")


@pytest.mark.parametrize("family", ["gaussian", "poisson", "gamma"])
def test_default_priors_do_not_depend_on_the_split(family, tmp_path):
    data = table("poisson").assign(y=lambda d: d.y + 10_000, t=lambda d: np.log1p(d.group))
    whole, parts = (
        psomh.GLMM.from_formula("y ~ x + offset(t) + (x|group)", source, family=family)
        for source in (data, write(data, tmp_path, (0, 3000, 5999, None)))
    )
    assert str(parts) == str(whole)


def test_sums_equal_those_in_memory_with_nothing_cached(tmp_path, monkeypatch):
    monkeypatch.setattr(partitions, "_CACHE_BYTES", 0)
    data = table("poisson")
    data.loc[[5, 4000], "x"] = np.nan
    with pytest.warns(psomh.PsomhWarning, match="dropped 2 of 6,000"):
        whole, parts = (
            psomh.GLMM.from_formula(FORMULA, source, family="poisson", missing="drop")
            for source in (data, dd.from_pandas(data, npartitions=3))
        )
    parts = pickle.loads(pickle.dumps(parts))
    given = definition_of(whole)  # its terms give the partitions the same coordinates
    parts = BaseModel(MixedModel(parts_of(parts), given.terms, given.parameter_priors))
    ours, theirs = natural(parts), natural(whole)
    point = theirs.start + 0.1
    assert_allclose(ours.hessian(point), theirs.hessian(point), atol=1e-9)
    for rows in (slice(None), slice(1500, 2500)):
        found, expected = ours.likelihood(rows), theirs.likelihood(rows)
        assert_allclose(found.gradient(point)[1], expected.gradient(point)[1], atol=1e-9)
        total = expected.log_density(point) + expected.offset
        assert_allclose(found.log_density(point) + found.offset, total)


def test_a_block_of_proposals_reads_the_partitions_only_a_few_times(tmp_path, monkeypatch):
    model = psomh.GLMM.from_formula(FORMULA, write(table("poisson"), tmp_path), family="poisson")
    fit = psomh.sample(model, chains=1, seed=1)
    passes, original = [], partitions.Streamed.map
    monkeypatch.setattr(
        partitions.Streamed, "map", lambda *a, **k: passes.append(1) or original(*a, **k)
    )
    fit.extend(2000)
    assert 1 <= len(passes) <= 8


def test_partitions_feed_sgld(tmp_path):
    data = table("bernoulli")
    model = psomh.GLMM.from_formula("y ~ x", write(data, tmp_path), family="bernoulli")
    method = psomh.Method("sgld", batch_size=1500, steps=10, step_size=0.2)
    fit = psomh.sample(model, method=method, draws=300, chains=1, warmup=5, seed=1)
    exact = psomh.sample(psomh.GLMM.from_formula("y ~ x", data, family="bernoulli"), seed=1)
    assert_same_posterior(fit, exact, least_ess=100)


def test_bad_partitions_are_named(tmp_path):
    data = table("poisson")
    data.loc[3600, "y"] = -1
    write(data, tmp_path)
    for formula, source, message in [
        (FORMULA, tmp_path, "in partition 3, y must .* row 100 is -1"),
        ("y ~ xx", tmp_path / "*.parquet", "no column 'xx'. Did you mean 'x'"),
        ("y ~ scale(x)", tmp_path, r"scale\(x\) learns from all the rows"),
        (FORMULA, tmp_path / "absent", "names none"),
        (FORMULA, [tmp_path, __file__], "not Parquet"),
    ]:
        with pytest.raises(ValueError, match=message):
            psomh.GLMM.from_formula(formula, source, family="poisson")


def test_a_file_that_changes_is_noticed(tmp_path):
    data = table("poisson")
    model = psomh.GLMM.from_formula(FORMULA, write(data, tmp_path), family="poisson")
    data[:10].to_parquet(tmp_path / "part-0.parquet")
    with pytest.raises(ValueError, match="has changed"):
        psomh.sample(model)
