"""Every form of family in a saved fit, and over partitions."""

import copy
import warnings
from contextlib import suppress

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_equal
from support.family_cases import EVERY_SHAPE, Case
from support.fits import fit_of

import psomh
from psomh.models.definition import definition_of
from psomh.results.storage import archive

F = psomh.GLMM.from_formula
SAVED = [*EVERY_SHAPE, Case("poisson", "identity"), Case("student_t", "inverse", dispersion=True)]


def near_the_start(model):
    """A fit of a few points, and those points."""
    layout = definition_of(model)._layout
    points = layout.start() + 0.01 * np.random.default_rng(0).normal(size=(4, layout.dim))
    return fit_of({k: v[None] for k, v in layout.record(points, None).items()}, model), points


def densities(model, values):
    own = definition_of(model)
    return own.log_prior(values), own.log_likelihood(values, slice(None))


@pytest.mark.parametrize("case", SAVED, ids=str)
def test_a_saved_fit_comes_back_whole(case, tmp_path):
    data, _ = case.simulate(40, 4)
    model = case.model(data, weights="w", priors=psomh.Priors(slopes=psomh.Normal(0.1, 2)))
    fit, _ = near_the_start(model)
    fit.save(tmp_path / "fit")
    values = {name: draws[0] for name, draws in fit.draws.items()}
    for loaded in (psomh.load(tmp_path / "fit"), psomh.load(tmp_path / "fit", model=model)):
        assert repr(loaded.model) == repr(model) and loaded.labels == fit.labels
        for pair in zip(densities(loaded.model, values), densities(model, values), strict=True):
            assert_allclose(*pair)
        assert_equal(*(each.predict(data, kind="response", seed=1) for each in (loaded, fit)))
    assert repr(psomh.load(tmp_path / "fit").model.with_priors(None)) == repr(
        model.with_priors(None)
    )


def test_a_model_that_is_censored_otherwise_is_refused(tmp_path):
    data = {"y": [1.0, 2, 3, 4], "c": [0, 0, 1, 0]}
    near_the_start(F("y | cens(c) ~ 1", data, family="weibull"))[0].save(tmp_path / "fit")
    other = F("y | cens(c) ~ 1", data | {"c": [0, 1, 0, 0]}, family="weibull")
    with pytest.raises(ValueError, match="other data"):
        psomh.load(tmp_path / "fit", model=other)


def changed_entries(entries):
    """Each way to spoil one entry of a dict, at any depth."""
    for key, value in entries.items():
        yield {k: v for k, v in entries.items() if k != key}
        if isinstance(value, dict):
            others = changed_entries(value)
        elif isinstance(value, np.ndarray):
            others = [value[1:], value[..., None], -value, value + 7, value * np.nan]
        else:
            others = [value[1:], value * 2] if isinstance(value, list) else []
            others += [not value, 10**12, "ub"]
        yield from (entries | {key: other} for other in others)


@pytest.mark.parametrize("case", EVERY_SHAPE[:6] + EVERY_SHAPE[7:9], ids=str)
def test_spoilt_entries_of_a_family_are_refused_or_harmless(case, tmp_path, monkeypatch):
    data, _ = case.simulate(30, 3)
    near_the_start(case.model(data))[0].save(tmp_path / "fit")
    document = archive.read(tmp_path / "fit")
    keys = "y", "additions", "family_options", "family_learnt", "further_coefficients"
    rest, refused = {k: v for k, v in document["model"].items() if k not in keys}, 0
    for entries in changed_entries({key: document["model"][key] for key in keys}):
        spoilt = copy.deepcopy(document | {"model": rest | entries})
        monkeypatch.setattr(archive, "read", lambda path, spoilt=spoilt: spoilt)
        try:
            fit = psomh.load("fit")
        except ValueError as error:
            refused += "truncated or damaged" in str(error)
            continue
        with suppress(ValueError), warnings.catch_warnings(action="ignore"):
            values = {name: draws[0] for name, draws in fit.draws.items()}
            assert not np.isnan(densities(fit.model, values)[1]).any()
    assert refused > 10


def assert_same_model(whole, parted):
    points = near_the_start(whole)[1]
    ours, theirs = (definition_of(each) for each in (whole, parted))
    assert ours.variables == theirs.variables
    values = ours._layout.record(points, None)
    assert_allclose(theirs.log_prior(values), ours.log_prior(values), rtol=1e-9)
    likelihood = theirs.parts.store.sums(theirs._layout).by_rows(theirs._layout.start())
    found = likelihood.log_density(theirs._layout.locate(values, None)) + likelihood.offset
    assert_allclose(found, ours.log_likelihood(values, slice(None)).sum(axis=1), rtol=1e-9)


def in_files(data, folder, ends):
    for k, rows in enumerate(np.split(np.arange(len(data)), ends)):
        data.iloc[rows].to_parquet(folder / f"{k}.parquet")
    return folder


@pytest.mark.parametrize("case", SAVED, ids=str)
def test_partitions_give_the_model_that_memory_does(case, tmp_path):
    """Sorted, so that a part has only zeros, one category, or only censored rows."""
    data = case.simulate(400, 4)[0].sort_values(["c", "y"], ignore_index=True)
    whole = case.model(data, weights="w")
    assert_same_model(whole, case.model(in_files(data, tmp_path, [10, 395]), weights="w"))
    if case in EVERY_SHAPE[:4]:
        assert_same_model(whole, case.model(dd.from_pandas(data, npartitions=3), weights="w"))


def test_a_partition_of_dropped_rows_leaves_a_cox_model_the_same(tmp_path):
    data = EVERY_SHAPE[3].simulate(60, 4)[0]
    data.loc[:9, "x"] = np.nan
    with pytest.warns(psomh.PsomhWarning, match="dropped 10"):
        sources = data, in_files(data, tmp_path, [10])
        assert_same_model(*(EVERY_SHAPE[3].model(each, missing="drop") for each in sources))


def test_many_labelled_cutpoints_get_the_same_proposal_over_partitions(tmp_path):
    rng, labels = np.random.default_rng(0), list("zyxwvutsrqpo")
    x = rng.normal(size=1200)
    codes = np.digitize(x + rng.logistic(size=1200), np.linspace(-2.5, 2.5, 11))
    data = pd.DataFrame({"x": x, "y": pd.Categorical.from_codes(codes, labels, ordered=True)})
    sources = data, in_files(data.sort_values("y"), tmp_path, [500])
    whole, parted = (F("y ~ x", each, family="ordinal") for each in sources)
    ours, theirs = (
        definition_of(model).posterior().natural().quadratic for model in (whole, parted)
    )
    sds = np.linalg.norm(ours.root, axis=1)
    assert (np.abs(theirs.theta - ours.theta) < 0.25 * sds).all()
    assert_allclose(np.linalg.solve(ours.root, theirs.root), np.eye(10), atol=0.05)
