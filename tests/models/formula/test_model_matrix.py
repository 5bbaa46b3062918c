"""The columns that are made without formulaic are those that formulaic makes."""

import formulaic
import numpy as np
import pandas as pd
import pytest

from psomh.models.formula.grammar import Formula
from psomh.models.formula.model_matrix import FactorValues, model_matrix


@pytest.mark.parametrize(
    "side", ["a", "x * a", "b * x * a", "a * b + z:x", "x + z + b:x + a:z", "a / x", "0 + a * b"]
)
def test_columns_match_formulaic(side):
    rng = np.random.default_rng(1)
    levels = {"a": ["p", "q", "r"], "b": ["s", "t", "u", "v"]}
    codes = {name: rng.integers(len(labels), size=50) for name, labels in levels.items()}
    numbers = {"x": rng.normal(size=50), "z": rng.normal(size=50)}
    factors = {name: FactorValues(codes[name], levels[name], "contr.treatment") for name in levels}
    factors |= {name: FactorValues(x, None, "contr.treatment", 1) for name, x in numbers.items()}
    table = pd.DataFrame(
        numbers | {n: pd.Categorical.from_codes(codes[n], levels[n]) for n in codes}
    )
    expected = formulaic.model_matrix(side, table)
    found = model_matrix(Formula(f"y ~ {side}").fixed[""], factors, 50)
    assert found.names == list(expected.columns)
    np.testing.assert_allclose(found.values, expected, rtol=1e-15)
