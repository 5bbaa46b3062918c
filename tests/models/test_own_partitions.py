"""A user's own likelihood over Parquet files and Dask frames, beside a conjugate posterior."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import psomh
from psomh.models.definition import definition_of

pytest.importorskip("pyarrow")
RNG = np.random.default_rng(3)
ROWS = pd.DataFrame({"x": RNG.normal(size=300), "note": "unused", "part": np.arange(300) // 120})
ROWS["y"] = 1 + 0.5 * ROWS.x + RNG.normal(size=300)
X = np.column_stack([np.ones(300), ROWS.x])
COVARIANCE = np.linalg.inv(X.T @ X + np.eye(2))
MEAN = COVARIANCE @ X.T @ ROWS.y


def likelihood(b, x, y):
    return -0.5 * (y - b[..., :1] - b[..., 1:] * x) ** 2 - 0.5 * np.log(2 * np.pi)


def gradient(b, x, y):
    return np.array([(error := y - b[0] - b[1] * x).sum(), error @ x])


def model(data, log_likelihood=likelihood, **options):
    return psomh.Model(
        parameters={"b": psomh.Real(2)}, prior={"b": stats.norm()}, log_likelihood=log_likelihood,
        data=data, **options,
    )  # fmt: skip


@pytest.fixture
def files(tmp_path):
    for k, part in enumerate([ROWS[:1], ROWS[1:1], ROWS[1:110], ROWS[110:]]):
        part.to_parquet(tmp_path / f"rows-{k}.parquet")
    return str(tmp_path / "rows-*.parquet")


def assert_exact(fit):
    table = fit.summary()
    assert fit.ok
    assert (abs(table["mean"] - MEAN) < 4.5 * table.mcse_mean).all()
    assert (abs(table.sd - np.sqrt(COVARIANCE.diagonal())) < 4.5 * table.mcse_sd).all()


def assert_same_density(found, rows=slice(None)):
    whole, found = (definition_of(each).posterior() for each in (model(ROWS), found))
    ours, theirs = found.likelihood(rows), whole.likelihood(rows)
    points = np.random.default_rng(1).normal(size=(5, 2))
    assert np.allclose(ours.log_density(points), theirs.log_density(points), 1e-12)
    assert np.allclose(ours.gradient(points[0])[1], theirs.gradient(points[0])[1], 1e-6)


def test_a_fit_scores_whole_blocks_in_few_passes_and_never_sees_the_whole_table(files, tmp_path):
    sizes = []

    def watched(b, x, y):
        sizes.append(len(y))
        return likelihood(b, x, y)

    streamed = model(
        files, watched, batch=True, simulate=lambda b, x, rng: rng.normal(b[:, 1:] * x)
    )
    fit = psomh.sample(streamed, method="imh", seed=1)
    assert_exact(fit)
    assert max(sizes) == 190 and sizes.count(109) < 400  # for over 4,000 proposals
    exact = stats.multivariate_normal(np.zeros(300), X @ X.T + np.eye(300)).logpdf(ROWS.y)
    assert abs(fit.log_evidence - exact) < 4.5 * fit.log_evidence_se
    assert fit.predict(ROWS[:3], kind="response", seed=1).shape == (4, 1000, 3)
    for needs_rows in fit.check, lambda: fit.predict(kind="response"):
        with pytest.raises(psomh.NotApplicableError, match="partitioned"):
            needs_rows()
    fit.save(tmp_path / "fit")
    in_memory = psomh.load(tmp_path / "fit", model=model(ROWS, batch=True))
    assert np.allclose(fit.criterion().pointwise, in_memory.criterion().pointwise)


@pytest.mark.parametrize("rows", [slice(None), slice(0, 1), slice(100, 130), slice(200, None)])
@pytest.mark.parametrize("slope", [None, gradient, True])
def test_any_rows_have_the_density_and_gradient_that_they_have_in_memory(files, rows, slope):
    def both(b, x, y):
        return likelihood(b, x, y), gradient(b, x, y)

    assert_same_density(model(files, both if slope is True else likelihood, gradient=slope), rows)


def test_a_folder_names_a_column(tmp_path):
    ROWS.to_parquet(tmp_path / "rows", partition_cols=["part"])
    shifted = model(tmp_path / "rows", lambda b, part: -((part - b[0]) ** 2))
    value = definition_of(shifted).posterior().likelihood(slice(None)).log_density(np.zeros(2))
    assert value == -(ROWS.part**2).sum()


def test_dask_with_and_without_workers():
    frames, distributed = pytest.importorskip("dask.dataframe"), pytest.importorskip("distributed")
    frame = frames.from_pandas(ROWS, npartitions=3)
    assert_same_density(model(frame))
    centred = model(frame, lambda b, x, y: likelihood(b, x - x.mean(), y))  # as 0.1.0 allowed
    assert len(definition_of(centred).data["x"]) == 300
    assert definition_of(model(frame)).with_rows(ROWS[:5]).row_count() == 305
    options = {"processes": False, "n_workers": 1, "dashboard_address": None, "protocol": "inproc"}
    with distributed.Client(**options):
        remote = model(frame, gradient=gradient)
        assert definition_of(remote).posterior().remote
        assert_same_density(remote)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda b, y: -((y - b[0] * np.roll(y, 1)) ** 2), "depends on other rows"),
        (lambda b, x, y: likelihood(b, x - x.mean(), y), "depends on other rows"),
        (lambda b, y: -((y - b[0]) ** 2) * (1 + (len(y) > 150)), "in partition 3, .* depends"),
        (lambda b, x, y: likelihood(b, x, y).sum(), "a value for each"),
        (lambda b, xx, y: 0, "Did you mean 'x'"),
    ],
)
def test_a_likelihood_that_partitions_would_change_is_refused(files, function, message):
    with pytest.raises((ValueError, TypeError), match=message):
        model(files, function)


def test_what_needs_every_row_is_refused_unless_there_is_one_file(files, tmp_path):
    derived = {"fitted": lambda b, x: b[1] * x}
    with pytest.raises(ValueError, match="cannot take 'x'"):
        model(files, derived=derived)
    with pytest.raises(ValueError, match="gradient must take the columns"):
        model(files, gradient=lambda b: gradient(b, ROWS.x, ROWS.y))
    ROWS.to_parquet(tmp_path / "one.parquet")
    assert_same_density(model(tmp_path / "one.parquet", derived=derived))
    ROWS.assign(x=ROWS.x.where(ROWS.index != 200)).to_parquet(tmp_path / "gap.parquet")
    with pytest.raises(ValueError, match=r"data\['x'\] has gaps, as in row 200"):
        model(tmp_path / "gap.parquet")
