"""Random tables give the same model, and the same predictions, by every route."""

from decimal import Decimal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support.fits import fit_of

from psomh import GLMM
from psomh.cli import arguments, fit_command
from psomh.models.definition import definition_of
from psomh.models.glmm.glmm import parts_of
from psomh.tables.files import delimited

ROWS = 48
FORMULA = "y ~ x + f + (1|g) + (1|h:g)"
pytestmark = pytest.mark.filterwarnings("ignore:dropped")

# The values of each kind of column. A Categorical has an order that is not the sorted one.
OUTCOMES = [[False, True], [0, 1], ["no", "yes"], ["nein", "ja"], ["died", "lived"], "categories"]
PREDICTORS = [[False, True], ["b", "A", "é"], [-1.5, 0.1, 7.0], "categories"]
GROUPS = [
    [9, 10, -3],
    [2**62 + 1, 2**62, 99],
    [Decimal(10**20 + k) for k in (1, 0, 2)],
    np.float32([0.1, 2, 10.5]),
    ["007", "12", "a:b"],
    list(pd.date_range("2020-10-24", periods=3, tz="Europe/Berlin")),
    list(pd.date_range("2020-01-31", periods=3).date),
    "categories",
]


def random_table(seed):
    """The kinds go round with the seed, so that a few tables have them all."""
    rng, columns = np.random.default_rng(seed), {}
    for name, kinds, size in (("y", OUTCOMES, 2), ("f", PREDICTORS, 3), ("g", GROUPS, 3)):
        kind, codes = kinds[seed % len(kinds)], rng.integers(size, size=ROWS)
        if isinstance(kind, str):
            order = ["q", "p", "r"][:size]
            columns[name] = pd.Categorical.from_codes(codes, order, ordered=rng.random() < 0.5)
        else:
            columns[name] = pd.Series(kind).take(codes % len(kind)).array
    x, w = (
        rng.normal(size=ROWS) * 10.0 ** rng.integers(5),
        np.where(rng.random(ROWS) < 0.1, np.nan, 1),
    )
    frame = pd.DataFrame(columns | {"x": x, "w": w, "h": rng.integers(2, size=ROWS)})
    # Sorted, so that no part of it has every level, and in the order of a hive's folders.
    return frame.sort_values(["h", "y"], ascending=[True, False], ignore_index=True)


def sources(frame, folder):
    """Each route's name and source, and whether that can hold an order of categories."""
    table, plain = pa.Table.from_pandas(frame), frame.drop(columns=frame.select_dtypes("category"))
    enums = {k: pl.Enum(list(v.cat.categories)) for k, v in frame.items() if k not in plain}
    in_polars = pl.from_arrow(table).cast(dict.fromkeys(enums, pl.String))
    yield "dict", {name: column.array for name, column in frame.items()}, True
    yield "NumPy", {name: column.to_numpy() for name, column in frame.items()}, False
    yield "index", frame.set_index(["g", "f"]), True
    yield "Arrow", table, True
    yield "Arrow in pandas", table.to_pandas(types_mapper=pd.ArrowDtype), False
    yield "Polars", in_polars.cast(enums), True
    if not (frame.dtypes == "object").any():  # Dask turns objects into text
        yield "Dask", dd.from_pandas(frame, npartitions=2), True
    (folder / "parts").mkdir()
    for start in range(0, ROWS, 20):
        frame[start : start + 20].to_parquet(folder / "parts" / f"{start:02}")
    frame.set_index("g").to_parquet(folder / "one", row_group_size=7)
    frame.to_parquet(folder / "hive", partition_cols=["h"])
    frame.to_feather(folder / "feather")
    in_polars.cast(enums).write_parquet(folder / "enum")
    for name in ("parts", "one", "hive", "feather", "enum"):
        yield name, folder / name, True
    texts = [name for name, kind in in_polars.schema.items() if kind == pl.String]
    in_polars.cast(dict.fromkeys(texts, pl.Categorical)).write_parquet(folder / "polars")
    frame.to_csv(folder / "a.csv")
    frame.to_csv(folder / "b.csv.xz", sep=";", decimal=",")
    for name in ("polars", "a.csv", "b.csv.xz"):
        yield name, folder / name, False
    if frame.g.dtype.name in ("str", "category") and "bool" not in map(str, frame.dtypes):
        frame.to_stata(folder / "stata", version=118)
        pyreadstat.write_sav(frame.astype(dict.fromkeys(enums, str)), folder / "spss")
        yield from [("stata", folder / "stata", True), ("spss", folder / "spss", False)]


def by_command(path, levels):
    flags = [f"--levels={name}={','.join(order)}" for name, order in levels.items()]
    words = [
        "fit",
        str(path),
        FORMULA,
        "--family=bernoulli",
        "--missing=drop",
        "--weights=w",
        *flags,
    ]
    return fit_command._model(arguments.parse(words))


def described(model):
    """The names and labels, and all the rows as one matrix."""
    parts = parts_of(model)
    store = parts.store
    pieces = [store.held] if len(store.held) else store._tables.map(store._read)
    matrices = [
        np.column_stack(
            [rows.y, *(t.values if t.codes is None else t.codes for t in rows.terms.values())]
        )
        for rows in pieces
    ]
    return [parts.fixed.names, *(term.labels for term in parts.others)], np.vstack(matrices)


@pytest.mark.parametrize("seed", range(len(GROUPS)))
def test_every_route_gives_the_same_model(seed, tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "_BLOCK_CHARACTERS", 500)  # so that pyarrow reads most of a CSV
    frame, options = random_table(seed), {"family": "bernoulli", "missing": "drop", "weights": "w"}
    orders = {k: list(v.cat.categories) for k, v in frame.select_dtypes("category").items()}
    model = GLMM.from_formula(FORMULA, frame, **options)
    (names, matrix), definition = described(model), definition_of(model)
    draws = definition.sample_prior(4, np.random.default_rng(0))
    fit = fit_of({name: values[None] for name, values in draws.items()}, model)
    expected = fit.predict(frame)
    for route, source, keeps_order in sources(frame, tmp_path):
        levels = {} if keeps_order else orders
        models = [GLMM.from_formula(FORMULA, source, levels=levels, **options)]
        models += [by_command(source, levels)] if hasattr(source, "exists") else []
        for other in map(described, models):
            if "g" not in levels:  # which does not reach the levels of h:g
                assert other[0] == names, route
                assert_array_equal(other[1], matrix, route)
            assert other[0][:2] == names[:2], route
            assert_array_equal(other[1][:, :-1], matrix[:, :-1], route)
        assert_allclose(fit.predict(source), expected, err_msg=route)
    twice = definition.with_rows(source).log_likelihood(draws, slice(len(matrix), None))
    assert_allclose(twice, definition.log_likelihood(draws, slice(None)))


def test_a_file_gives_errors_with_its_lines_and_takes_what_a_table_takes(tmp_path):
    frame = pd.DataFrame({"y": [1, 2, -3, 5], "x": [1, np.nan, 2, 4], "f": list("abab")})
    frame.to_csv(path := tmp_path / "a.csv")
    with pytest.raises(ValueError, match="x is missing in line 3.*missing='drop'"):
        GLMM.from_formula("y ~ x", path)
    with pytest.raises(ValueError, match="line 4 of .*a.csv is -3"):
        GLMM.from_formula("y ~ x", path, family="poisson", missing="drop")
    frame.to_parquet(path)
    assert parts_of(GLMM.from_formula("y ~ scale(y)", path, offset=np.ones(4))).store.count() == 4
    parts = dd.from_pandas(frame.sort_values("f", ignore_index=True), npartitions=2)
    assert described(GLMM.from_formula("y ~ I(f == 'b')", parts))[1][:, 2].tolist() == [0, 0, 1, 1]
