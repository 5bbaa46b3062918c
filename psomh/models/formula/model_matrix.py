"""The columns of a list of terms."""

import itertools
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from psomh._typing import Floats
from psomh.models.formula.grammar import MAX_TERMS, Product

INTERCEPT = "Intercept"
MAX_ENTRIES = 2_000_000_000


@dataclass(frozen=True)
class Factor:
    """A vector or a matrix of numbers, or codes into `levels`."""

    values: NDArray[Any]
    levels: Sequence[str] | None = None
    contrast: str = ""

    @property
    def width(self) -> int:
        return math.prod(self.values.shape[1:]) if self.levels is None else len(self.levels)


def model_matrix(
    products: Sequence[Product], factors: Mapping[str, Factor], rows: int
) -> tuple[Floats, list[str]]:
    """The columns and their names."""
    used = {name: factors[name] for product in products for name in product}
    _check_size(products, used, rows)
    with np.errstate(all="ignore"):  # an overflow is reported later, with its row
        if any(factor.levels is not None or factor.values.ndim > 1 for factor in used.values()):
            return _by_formulaic(products, used, rows)
        # Importing formulaic and pandas would take longer than many fits.
        matrix = np.empty((rows, len(products)))
        for j, product in enumerate(products):
            matrix[:, j] = math.prod(used[name].values for name in product)
    return matrix, [":".join(product) or INTERCEPT for product in products]


def _check_size(products: Sequence[Product], factors: Mapping[str, Factor], rows: int) -> None:
    """A term spans its margins over categorical factors, and each margin is counted once."""
    widths = {name: factor.width - bool(factor.levels) for name, factor in factors.items()}
    spanned: set[frozenset[str]] = set()
    columns = 0
    for product in products:
        choices = [(name, "") if factors[name].levels else (name,) for name in product]
        margins = {frozenset(choice) - {""} for choice in itertools.product(*choices)} - spanned
        columns += sum(math.prod(widths[name] for name in margin) for margin in margins)
        spanned |= margins
        if columns > MAX_TERMS or columns * rows > MAX_ENTRIES:
            raise ValueError(
                f"with {':'.join(product)}, the formula needs {columns:,} columns, above the limit "
                f"of {MAX_TERMS:,} columns or {MAX_ENTRIES:,} entries. A factor with many levels "
                "belongs in a term like (1|group)."
            )


def _by_formulaic(
    products: Sequence[Product], factors: Mapping[str, Factor], rows: int
) -> tuple[Floats, list[str]]:
    """formulaic sees only placeholders and codes, whose names are put back afterwards."""
    import formulaic
    import pandas as pd

    names = list(factors)
    place = {name: f"f{i}" for i, name in enumerate(names)}
    context = {place[name]: _for_formulaic(factor) for name, factor in factors.items()}
    terms = [":".join(place[name] for name in product) or "1" for product in products]
    frame = pd.DataFrame(index=range(rows))
    matrix = formulaic.Formula(terms).get_model_matrix(
        frame, context=context, output="numpy", na_action="ignore"
    )

    def restore(match: re.Match[str]) -> str:
        name = names[int(match["factor"])]
        levels = factors[name].levels
        if match["code"] is None:
            return name
        return f"{name}[{match['mark']}{levels[int(match['code'])] if levels else match['code']}]"

    pattern = re.compile(r"f(?P<factor>\d+)(?:\[(?P<mark>(?:[A-Z]\.)?)(?P<code>\d+)\])?")
    columns = [pattern.sub(restore, column) for column in matrix.model_spec.column_names]
    return np.asarray(matrix, dtype=np.float64), columns


def _for_formulaic(factor: Factor) -> Any:
    from formulaic.transforms import C, ContrastsRegistry

    if factor.levels is not None:
        contrast = getattr(ContrastsRegistry, factor.contrast.removeprefix("contr."))
        return C(factor.values, contrast, levels=list(range(factor.width)))
    return factor.values if factor.values.ndim == 1 else dict(enumerate(factor.values.T, start=1))
