"""Cells become numbers or labels, according to the use that a formula makes of them."""

import math
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from psomh.runtime.errors import warn
from psomh.runtime.forks import cached_property
from psomh.tables.files.number_formats import (
    ambiguous,
    is_number,
    look_grouped,
    parse,
    proven_marks,
)
from psomh.tables.files.sheet import SAMPLE_ROWS, Cell, Dialect, Sheet, tidy
from psomh.tables.typed_column import label

Role = Literal["label", "predictor", "outcome", "number"]
"""A predictor is numbers or labels; an outcome is numbers, yes and no, or any two labels."""

_GAPS = (
    "na n/a n.a. #n/a #na #nv <na> nan null \\n . - -- \u2013 \u2014 ? #div/0! #value! #ref! #num!"
)
_MISSING = {"", *_GAPS.split()}
_MISSING_AMONG_NUMBERS = {"none", "missing"}
_TRUTH = dict.fromkeys(["true", "wahr", "vrai", "verdadero"], 1.0)
_TRUTH |= dict.fromkeys(["false", "falsch", "faux", "falso"], 0.0)
_ANSWERS = _TRUTH | dict.fromkeys(["yes", "y", "t", "ja", "oui", "si", "sí", "sim"], 1.0)
_ANSWERS |= dict.fromkeys(["no", "n", "f", "nein", "nee", "nej", "non", "não"], 0.0)
_ZERO_PADDED = re.compile(r"0\d+")
# At most 15 digits before the mark, which is as many as a float holds exactly.
_PLAIN_CODE = re.compile(r"-?(0|[1-9]\d{0,14})([.,]\d+)?(e[-+]\d+)?", re.ASCII)
_ROUNDED_CODE = re.compile(r"\d([.,]\d{1,6})?E\+[1-9]\d")
_FORMATTED = re.compile(
    r"[-+(]?[$€£¥] ?-?[\d., ]+\)?|[-+]?[\d., ]+[$€£¥%]|\([\d., ]+\)|'-?[\d.,]+|=.*\d.*"
    r"|\d{1,4}[-/.]\w{1,3}[-/.]\d{1,4}([ T].*)?|\d\d?:\d\d(:\d\d)?"
)
"""Amounts, percentages, dates and times."""
_MOST_CLASSES = 12
"""More labels than this that all start with a digit are measurements, not classes like 18-29."""


@dataclass
class Converter:
    """Converts the columns of one sheet."""

    sheet: Sheet
    dialect: Dialect

    def column(self, name: str, role: Role, levels: Collection[str] | None) -> ArrayLike:
        """An array for `from_formula`. `levels` are the labels of a fitted model, if any."""
        cells = self.sheet.columns[name]
        if not isinstance(cells, list):
            return cells
        tidied = {cell: tidy(cell) for cell in dict.fromkeys(cells)}
        present = self._present(dict.fromkeys(tidied.values()), levels or ())
        try:
            meanings = self._meanings(name, present, role, levels)
        except _BadCell as bad:
            index = next(i for i, cell in enumerate(cells) if tidied[cell] == bad.cell)
            where = f"{self.sheet.unit} {self.sheet.lines[index]}"
            raise ValueError(f"{name} is {bad.cell!r} in {where}, {bad.reason}") from None
        if any(isinstance(meaning, str) for meaning in meanings.values()):
            return np.array([meanings.get(tidied[cell]) for cell in cells], object)
        return np.array([meanings.get(tidied[cell], math.nan) for cell in cells])

    def _present(self, cells: Iterable[Cell], levels: Collection[str]) -> list[Cell]:
        """The cells that do not spell a missing value."""
        if self.dialect.na is not None:
            return [cell for cell in cells if cell != "" and label(cell) not in self.dialect.na]
        kept = [cell for cell in cells if _word(cell) not in _MISSING or cell in levels]
        rest = [
            cell for cell in kept if _word(cell) not in _MISSING_AMONG_NUMBERS or cell in levels
        ]
        return rest if len(rest) < len(kept) and all(map(is_number, rest)) else kept

    def _meanings(
        self, name: str, cells: list[Cell], role: Role, levels: Collection[str] | None
    ) -> Mapping[Cell, Cell | None]:
        if role == "label":
            return self._labels(name, cells, levels)
        answers = _TRUTH if role == "predictor" else _ANSWERS
        if all(_word(cell) in answers for cell in cells):
            return {cell: answers[_word(cell)] for cell in cells}
        if role == "number" or any(map(is_number, cells)):
            return self._numbers(name, cells, role)
        _refuse_measurements(name, cells)
        return self._labels(name, cells, levels)

    def _numbers(self, name: str, cells: list[Cell], role: Role) -> Mapping[Cell, Cell | None]:
        mark = self.dialect.decimal or self._mark(cells)
        values = {cell: parse(cell, mark) for cell in cells}
        remedy = f"Correct it, or list it with {self.dialect.prefix}na"
        remedy += f", or write C({name}) if the column holds labels" * (role == "predictor")
        for cell, value in values.items():
            if value is None and is_number(cell):
                raise _BadCell(cell, f"but the column's decimal mark is {mark!r}")
            if value is None:
                raise _BadCell(cell, f"which is not a number. {remedy}.")
            if role == "predictor" and isinstance(cell, str) and _ZERO_PADDED.fullmatch(cell):
                raise _BadCell(
                    cell, f"which may be a code. Write C({name}) for codes, I({name}) for numbers."
                )
        return values

    def _mark(self, cells: list[Cell]) -> str:
        """The column's decimal mark: by its own cells, or else by the rest of the file."""
        usual, option = self.sheet.usual_mark, f"{self.dialect.prefix}decimal"
        if own := proven_marks(cells[:SAMPLE_ROWS]) or proven_marks(cells):
            return usual if usual in own else own.pop()
        if (doubtful := ambiguous(cells)) is None:
            return usual
        mark = "." if "." in doubtful else ","
        if (self._marks_elsewhere or {usual}) == {mark} and not look_grouped(cells):
            return mark
        if self._marks_elsewhere == {usual} and mark != usual:
            return usual
        raise _BadCell(
            doubtful,
            f"where {mark!r} may mark decimals or thousands. Give the decimal mark, with "
            f"{option} . or {option} ,",
        )

    @cached_property
    def _marks_elsewhere(self) -> set[str]:
        columns = (self._present(map(tidy, cells), ()) for cells in self.sheet.sample)
        numeric = [cells for cells in columns if all(map(is_number, cells))]
        return {mark for cells in numeric for mark in proven_marks(cells)}

    def _labels(
        self, name: str, cells: list[Cell], levels: Collection[str] | None
    ) -> Mapping[Cell, Cell]:
        """Text stays as it is, so 007 is not 7. But 1.0 is 1, as it is in a table in memory."""
        for cell in cells:
            if isinstance(cell, str) and _ROUNDED_CODE.fullmatch(cell):
                reason = "a long code that a spreadsheet has rounded. Export it as text."
                raise _BadCell(cell, reason)
        codes = {cell: _code(cell) for cell in cells}
        if levels is not None:
            known = {tidy(level): level for level in levels} | {level: level for level in levels}
            return {cell: known.get(cell, label(code)) for cell, code in codes.items()}
        fractions = [code for code in codes.values() if isinstance(code, float) and code % 1]
        if len(set(fractions)) < len(fractions):  # labels like 1.1 and 1.10 must stay apart
            return {cell: label(cell) for cell in cells}
        if all(isinstance(code, float) for code in codes.values()):
            return codes
        labels = {cell: label(code) for cell, code in codes.items()}
        _warn_of_doubtful_labels(name, labels.values(), f"{self.dialect.prefix}na")
        return labels


class _BadCell(Exception):
    def __init__(self, cell: Cell, reason: str) -> None:
        self.cell, self.reason = cell, reason


def _word(cell: Cell) -> str:
    return str(cell).casefold()


def _refuse_measurements(name: str, cells: list[Cell]) -> None:
    texts = list(map(str, cells))
    formatted = [text for text in texts if _FORMATTED.fullmatch(text)]
    if len(texts) > _MOST_CLASSES and all(text.lstrip("-+<>~ ")[:1].isdigit() for text in texts):
        formatted = texts
    if formatted:
        raise _BadCell(
            formatted[0],
            f"which is not a plain number. Save plain numbers, or write C({name}) for labels.",
        )


def _code(cell: Cell) -> Cell:
    plain = isinstance(cell, str) and _PLAIN_CODE.fullmatch(cell)
    return float(str(cell).replace(",", ".")) if plain else cell


def _warn_of_doubtful_labels(name: str, labels: Iterable[str], option: str) -> None:
    alike: dict[str, list[str]] = {}
    for text in dict.fromkeys(labels):
        alike.setdefault(text.casefold().lstrip("0").replace("\u2019", "'"), []).append(text)
    if twins := next((texts for texts in alike.values() if len(texts) > 1), None):
        warn(f"{name} has both {twins[0]!r} and {twins[1]!r}, which are taken as different labels")
    for word in sorted(_MISSING_AMONG_NUMBERS & alike.keys()):
        warn(f"{name} has the label {alike[word][0]!r}. If that is a gap, list it with {option}.")
