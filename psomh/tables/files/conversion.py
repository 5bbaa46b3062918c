"""Cells become numbers or labels, according to the use that a formula makes of them."""

import math
import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Any, Literal

import numpy as np

from psomh.runtime.errors import warn
from psomh.tables.files import number_formats
from psomh.tables.files.sheet import SAMPLE_ROWS, Cell, Sheet, tidy
from psomh.tables.typed_column import label

Role = Literal["label", "predictor", "outcome", "number"]
"""A predictor is numbers or labels; an outcome is numbers, yes and no, or any two labels."""

_GAPS = (
    "na n/a n.a. #n/a #na #nv <na> nan null \\n . - -- \u2013 \u2014 ? #div/0! #value! #ref! #num!"
)
_MISSING = {"", *_GAPS.split()}
_MISSING_AMONG_NUMBERS = {"none", "missing"}
_TRUTH = dict.fromkeys(["true", "wahr", "vrai", "verdadero"], 1.0) | dict.fromkeys(
    ["false", "falsch", "faux", "falso"], 0.0
)
_ANSWERS = (
    _TRUTH
    | dict.fromkeys(["yes", "y", "t", "ja", "oui", "si", "sí", "sim"], 1.0)
    | dict.fromkeys(["no", "n", "f", "nein", "nee", "nej", "non", "não"], 0.0)
)
_PADDED = re.compile(r"0\d+")
_PLAIN_CODE = re.compile(r"-?(0|[1-9]\d{0,14})([.,]\d+)?(e[-+]\d+)?", re.ASCII)
_ROUNDED_CODE = re.compile(r"\d([.,]\d{1,6})?E\+[1-9]\d")
_DRESSED = re.compile(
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
    decimal: str | None
    missing: Collection[str] | None
    """The spellings of a missing value, if not the usual ones."""

    def column(self, name: str, role: Role, levels: Collection[str] | None) -> Any:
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
        if self.missing is not None:
            return [cell for cell in cells if cell != "" and label(cell) not in self.missing]
        kept = [cell for cell in cells if _word(cell) not in _MISSING or cell in levels]
        rest = [
            cell for cell in kept if _word(cell) not in _MISSING_AMONG_NUMBERS or cell in levels
        ]
        return rest if len(rest) < len(kept) and all(map(number_formats.is_number, rest)) else kept

    def _meanings(
        self, name: str, cells: list[Cell], role: Role, levels: Collection[str] | None
    ) -> dict[Cell, Any]:
        if role == "label":
            return _labels(name, cells, levels)
        answers = _TRUTH if role == "predictor" else _ANSWERS
        if all(_word(cell) in answers for cell in cells):
            return {cell: answers[_word(cell)] for cell in cells}
        if role == "number" or any(map(number_formats.is_number, cells)):
            return self._numbers(name, cells, role)
        _refuse_measurements(name, cells)
        return _labels(name, cells, levels)

    def _numbers(self, name: str, cells: list[Cell], role: Role) -> dict[Cell, Any]:
        mark = self.decimal or self._mark(cells)
        values = {cell: number_formats.parse(cell, mark) for cell in cells}
        as_labels = f", or write C({name}) if the column holds labels" * (role == "predictor")
        for cell, value in values.items():
            if value is None and number_formats.is_number(cell):
                raise _BadCell(cell, f"but the column's decimal mark is {mark!r}")
            if value is None:
                raise _BadCell(
                    cell, f"which is not a number. Correct it, or list it with --na{as_labels}."
                )
            if role == "predictor" and isinstance(cell, str) and _PADDED.fullmatch(cell):
                raise _BadCell(
                    cell, f"which may be a code. Write C({name}) for codes, I({name}) for numbers."
                )
        return values

    def _mark(self, cells: list[Cell]) -> str:
        """The column's decimal mark: by its own cells, or else by the rest of the file."""
        usual = self.sheet.usual_mark
        if own := number_formats.proven_marks(cells[:SAMPLE_ROWS]) or number_formats.proven_marks(
            cells
        ):
            return usual if usual in own else own.pop()
        if (doubtful := number_formats.ambiguous(cells)) is None:
            return usual
        mark = "." if "." in doubtful else ","
        if (self._marks_elsewhere or {usual}) == {mark} and not number_formats.look_grouped(cells):
            return mark
        if self._marks_elsewhere == {usual} and mark != usual:
            return usual
        raise _BadCell(
            doubtful,
            f"where {mark!r} may mark decimals or thousands. Give the decimal mark, with "
            "--decimal . or --decimal ,",
        )

    @cached_property
    def _marks_elsewhere(self) -> set[str]:
        columns = (self._present(map(tidy, cells), ()) for cells in self.sheet.sample)
        numeric = [cells for cells in columns if all(map(number_formats.is_number, cells))]
        return {mark for cells in numeric for mark in number_formats.proven_marks(cells)}


class _BadCell(Exception):
    def __init__(self, cell: Cell, reason: str) -> None:
        self.cell, self.reason = cell, reason


def _word(cell: Cell) -> str:
    return str(cell).casefold()


def _refuse_measurements(name: str, cells: list[Cell]) -> None:
    texts = list(map(str, cells))
    dressed = [text for text in texts if _DRESSED.fullmatch(text)]
    if len(texts) > _MOST_CLASSES and all(text.lstrip("-+<>~ ")[:1].isdigit() for text in texts):
        dressed = texts
    if dressed:
        raise _BadCell(
            dressed[0],
            f"which is not a plain number. Save plain numbers, or write C({name}) for labels.",
        )


def _labels(name: str, cells: list[Cell], levels: Collection[str] | None) -> dict[Cell, Any]:
    """Text stays as it is, so 007 is not 7. But 1.0 is 1, as it is in the library."""
    for cell in cells:
        if isinstance(cell, str) and _ROUNDED_CODE.fullmatch(cell):
            raise _BadCell(cell, "a long code that a spreadsheet has rounded. Export it as text.")
    codes = {cell: _code(cell) for cell in cells}
    if levels is not None:
        known = {tidy(level): level for level in levels} | {level: level for level in levels}
        return {cell: known.get(cell, label(code)) for cell, code in codes.items()}
    fractions = [code for code in codes.values() if isinstance(code, float) and code % 1]
    if len(set(fractions)) < len(fractions):  # sections 1.1 and 1.10
        return {cell: label(cell) for cell in cells}
    if all(isinstance(code, float) for code in codes.values()):
        return dict(codes)
    labels = {cell: label(code) for cell, code in codes.items()}
    _mention_doubts(name, labels.values())
    return labels


def _code(cell: Cell) -> Cell:
    plain = isinstance(cell, str) and _PLAIN_CODE.fullmatch(cell)
    return float(str(cell).replace(",", ".")) if plain else cell


def _mention_doubts(name: str, labels: Iterable[str]) -> None:
    alike: dict[str, list[str]] = {}
    for text in dict.fromkeys(labels):
        alike.setdefault(text.casefold().lstrip("0").replace("\u2019", "'"), []).append(text)
    for first, second, *_ in islice((texts for texts in alike.values() if len(texts) > 1), 1):
        warn(f"{name} has both {first!r} and {second!r}, which are taken as different labels")
    for word in sorted(_MISSING_AMONG_NUMBERS & alike.keys()):
        warn(f"{name} has the label {alike[word][0]!r}. If that is a gap, list it with --na.")
