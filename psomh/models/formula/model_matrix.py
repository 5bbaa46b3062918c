"""The columns of a list of terms."""

import itertools
import math
import re
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from psomh._typing import Floats, Ints
from psomh.models.formula.grammar import MAX_TERMS, Interaction
from psomh.models.formula.transforms import CONTRASTS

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
        make = _products if _is_plain(terms, used) else _by_formulaic
        return make(terms, used, rows)


def _is_plain(terms: Sequence[Interaction], factors: Mapping[str, FactorValues]) -> bool:
    """Whether every factor is a vector, or leaves out its first level wherever it appears."""
    categorical = [name for name, factor in factors.items() if factor.levels is not None]
    if any(factor.values.ndim > 1 for factor in factors.values()):
        return False
    if any(factors[name].contrast != CONTRASTS[0] for name in categorical):
        return False
    stated = set(map(frozenset, terms))
    return all(_margins(term, categorical) <= stated for term in terms)


def _products(
    terms: Sequence[Interaction], factors: Mapping[str, FactorValues], rows: int
) -> ModelMatrix:
    """The usual formulas, for which formulaic would take longer than many fits."""

    def coded(name: str) -> list[tuple[str, int]]:
        """The name and the code of each of a factor's columns. A number has the code 0."""
        if (levels := factors[name].levels) is None:
            return [(name, 0)]
        return [(f"{name}[T.{level}]", code) for code, level in enumerate(levels) if code]

    # As in R, the first factor of a term varies fastest.
    columns = [
        (term, parts[::-1])
        for term in terms
        for parts in itertools.product(*map(coded, reversed(term)))
    ]
    matrix = np.empty((rows, len(columns)))
    for column, (term, parts) in zip(matrix.T, columns, strict=True):
        column[:] = math.prod(
            factors[name].values == code if code else factors[name].values
            for name, (_, code) in zip(term, parts, strict=True)
        )
    names = [":".join(label for label, _ in parts) or INTERCEPT for _, parts in columns]
    degrees = [sum(factors[name].degree for name in term) for term, _ in columns]
    return ModelMatrix(matrix, names, degrees)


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
