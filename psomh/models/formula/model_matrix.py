"""The columns of a list of terms."""

import itertools
import math
import re
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from psomh._typing import Floats, Ints
from psomh.models.formula.grammar import MAX_TERMS, Interaction

INTERCEPT = "Intercept"
MAX_ENTRIES = 2_000_000_000  # 16 GB of doubles: better refused than attempted


class FactorValues(NamedTuple):
    """A vector or a matrix of numbers, or codes into `levels`."""

    values: Floats | Ints
    levels: Sequence[str] | None
    contrast: str
    degree: int = 0
    """As a polynomial in the numeric columns. A matrix's jth column has j times this."""

    @property
    def width(self) -> int:
        return math.prod(self.values.shape[1:]) if self.levels is None else len(self.levels)


class ModelMatrix(NamedTuple):
    values: Floats
    names: list[str]
    degrees: list[int]


def model_matrix(
    terms: Sequence[Interaction], factors: Mapping[str, FactorValues], rows: int
) -> ModelMatrix:
    used = {name: factors[name] for term in terms for name in term}
    _check_size(terms, used, rows)
    with np.errstate(all="ignore"):  # an overflow is reported later, with its row
        if any(factor.levels is not None or factor.values.ndim > 1 for factor in used.values()):
            return _by_formulaic(terms, used, rows)
        # Importing formulaic and pandas would take longer than many fits.
        matrix = np.empty((rows, len(terms)))
        for j, term in enumerate(terms):
            matrix[:, j] = math.prod(used[name].values for name in term)
    degrees = [sum(used[name].degree for name in term) for term in terms]
    return ModelMatrix(matrix, [":".join(term) or INTERCEPT for term in terms], degrees)


def _margins(term: Interaction, categorical: Collection[str]) -> set[frozenset[str]]:
    """The terms that one spans: itself, with any of its categorical factors left out."""
    choices = [(name, "") if name in categorical else (name,) for name in term]
    return {frozenset(choice) - {""} for choice in itertools.product(*choices)}


def spans_more_as_factor(
    terms: Sequence[Interaction], name: str, categorical: Collection[str]
) -> bool:
    """Whether a predictor of 0 and 1 would give a larger model if it had two levels instead."""
    as_number, as_factor = (
        set().union(*(_margins(term, factors) for term in terms))
        for factors in (categorical, {*categorical, name})
    )
    return as_factor != as_number


def _check_size(
    terms: Sequence[Interaction], factors: Mapping[str, FactorValues], rows: int
) -> None:
    """Count the columns before making them. With f categorical, f:x includes x, counted once."""
    widths = {name: factor.width - bool(factor.levels) for name, factor in factors.items()}
    spanned: set[frozenset[str]] = set()
    columns = 0
    for term in terms:
        margins = _margins(term, [name for name in term if factors[name].levels]) - spanned
        columns += sum(math.prod(widths[name] for name in margin) for margin in margins)
        spanned |= margins
        if columns > MAX_TERMS or columns * rows > MAX_ENTRIES:
            raise ValueError(
                f"with {':'.join(term)}, the formula needs {columns:,} columns, above the limit "
                f"of {MAX_TERMS:,} columns or {MAX_ENTRIES:,} entries. A factor with many levels "
                "belongs in a term like (1|group)."
            )


def _by_formulaic(
    terms: Sequence[Interaction], factors: Mapping[str, FactorValues], rows: int
) -> ModelMatrix:
    """formulaic sees only placeholders and codes, whose names are put back afterwards."""
    import formulaic
    import pandas as pd

    names = list(factors)
    place = {name: f"f{i}" for i, name in enumerate(names)}
    context = {place[name]: _for_formulaic(factor) for name, factor in factors.items()}
    spelt = [":".join(place[name] for name in term) or "1" for term in terms]
    frame = pd.DataFrame(index=range(rows))
    matrix = formulaic.Formula(spelt).get_model_matrix(
        frame, context=context, output="numpy", na_action="ignore"
    )

    def restore(match: re.Match[str]) -> str:
        name = names[int(match["factor"])]
        levels = factors[name].levels
        if match["code"] is None:
            return name
        return f"{name}[{match['mark']}{levels[int(match['code'])] if levels else match['code']}]"

    def degree(match: re.Match[str]) -> int:
        return factors[names[int(match["factor"])]].degree * int(match["code"] or 1)

    pattern = re.compile(r"f(?P<factor>\d+)(?:\[(?P<mark>(?:[A-Z]\.)?)(?P<code>\d+)\])?")
    placeholders = matrix.model_spec.column_names
    columns = [pattern.sub(restore, column) for column in placeholders]
    degrees = [sum(map(degree, pattern.finditer(column))) for column in placeholders]
    return ModelMatrix(np.asarray(matrix, dtype=np.float64), columns, degrees)


def _for_formulaic(factor: FactorValues) -> object:
    from formulaic.transforms import C, ContrastsRegistry

    if factor.levels is not None:
        contrast = getattr(ContrastsRegistry, factor.contrast.removeprefix("contr."))
        return C(factor.values, contrast, levels=list(range(factor.width)))
    return factor.values if factor.values.ndim == 1 else dict(enumerate(factor.values.T, start=1))
