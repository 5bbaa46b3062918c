import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from support.regression import Regression

from psomh.results import draw_matrix

CELLS = {
    "x0": [1.0] * 5,
    "x1": [0.0, 1, 2, 3, 4],
    "x2": [1.0, 0, 1, 0, 1],
    "region": ["west", "east", "west", "east", "north"],
    "year": [2000, 2000, 2010, 2000, 2010],
    "people": [10, 30, 30, 10, 0],
}


@pytest.fixture(scope="module")
def fit():
    return Regression.simulated().fit(200)


@pytest.mark.parametrize("make", [dict, pd.DataFrame, pl.DataFrame, pa.table])
def test_weighted_means_by_group(fit, make, monkeypatch):
    monkeypatch.setattr(draw_matrix, "BLOCK_NUMBERS", 700)
    west = fit.draws["coef"].reshape(-1, 3) @ [1, 1.5, 1]
    draws = fit.poststratify(make(CELLS), counts="people", by="region", per_draw=True)
    assert_allclose(draws["west"], west)
    table = fit.poststratify(make(CELLS), counts="people", by="region")
    assert list(table.index) == ["east", "north", "west"]
    assert_allclose(table.loc["west", ["mean", "q95"]], [west.mean(), np.quantile(west, 0.95)])
    assert table.loc["north"].isna().all()


def test_ways_to_group(fit):
    means = fit.predict(CELLS).mean(axis=(0, 1))
    whole = fit.poststratify(CELLS, counts=CELLS["people"])
    assert whole.loc["all", "mean"] == pytest.approx(np.average(means, weights=CELLS["people"]))
    crossed = fit.poststratify(CELLS, counts="people", by=["region", "year"])
    assert crossed.loc[("west", 2010), "mean"] == pytest.approx(means[2])
    given = fit.poststratify(CELLS, counts="people", by=np.array([1, 1, 2, 1, 1]))
    assert given.loc[2, "mean"] == pytest.approx(means[2])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"counts": "peple"}, "Did you mean 'people'"),
        ({"counts": [1, -1, 1, 1, 1]}, "row 1 is -1"),
        ({"counts": [1, np.nan, 1, 1, 1]}, "missing"),
        ({"counts": [0] * 5}, "all zero"),
        ({"counts": [1, 1]}, "must have 5 rows"),
        ({"counts": "people", "by": ["regoin", "year"]}, "Did you mean 'region'"),
        ({"counts": "people", "by": np.array([1, 2])}, "by must have 5 rows"),
    ],
)
def test_refusals(fit, options, message):
    with pytest.raises(ValueError, match=message):
        fit.poststratify(CELLS, **options)
