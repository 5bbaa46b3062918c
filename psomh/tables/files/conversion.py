"""A file's columns become numbers or labels, according to the use that a formula makes of them."""

import math
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal

import numpy as np

from psomh._typing import Floats
from psomh.runtime import validate
from psomh.runtime.errors import warn
from psomh.runtime.forks import cached_property
from psomh.tables.files.number_formats import (
    ambiguous,
    code_value,
    is_number,
    look_grouped,
    parse,
    proven_marks,
)
from psomh.tables.files.sheet import SAMPLE_ROWS, Cell, CodedCells, Dialect, tidy
from psomh.tables.files.typed_formats import TypedFile, ValueLabels
from psomh.tables.level_values import ANSWERS, TRUTH, label, time_key
from psomh.tables.typed_column import Column, Role, from_codes
from psomh.tables.written_values import formatted_cell, is_date

Levels = Collection[str] | None
"""The labels that a fitted model has for a column; None when a model is being built."""

_GAPS = (
    "na n/a n.a. #n/a #na #nv <na> nan null \\n . - -- \u2013 \u2014 ? #div/0! #value! #ref! #num!"
)
_MISSING = {"", *_GAPS.split()}
_MISSING_AMONG_NUMBERS = {"none", "missing"}
_NUMERIC_ROLES = ("bound", "number")
_INFINITIES = {
    sign + word: -math.inf if sign in ("-", "\u2212") else math.inf
    for sign in ("", "+", "-", "\u2212")
    for word in ("inf", "infinity", "\u221e")
}
_ZERO_PADDED = re.compile(r"0\d+")
_TWO_CAPITALS = re.compile(r"[A-Z]{2}")
_ROUNDED_CODE = re.compile(r"\d([.,]\d{1,6})?E\+[1-9]\d")


@dataclass
class Converter:
    """Converts the columns of one file.

    Args:
        dialect: What the user said of it.
        place: Names the line or the row that has a position.
        usual_mark: The decimal mark that goes with this kind of file.
        sample: The first cells of every column, wanted or not.
        quotes_na: Whether it has "NA" in quotes.
    """

    dialect: Dialect
    place: Callable[[int], str]
    usual_mark: str = "."
    sample: Sequence[Sequence[Cell]] = ()
    quotes_na: bool = False

    def from_cells(self, name: str, coded: CodedCells, role: Role, levels: Levels) -> Column:
        """A column of a text file or a workbook."""
        if role == "identifier":
            return from_codes(coded.codes, [label(cell) or None for cell in coded.distinct])
        twins = _levels_alike_when_tidied(name, levels or ())
        cells = [cell if cell in twins else tidy(cell) for cell in coded.distinct]
        present = self._present(dict.fromkeys(cells), role, levels or ())
        try:
            role = _role_of_positions(present) if role == "position" else role
            if role != "label" and (answers := _answers(present, role)) is not None:
                meanings: Mapping[Cell, object] = answers
            elif role in _NUMERIC_ROLES or (role != "label" and any(map(is_number, present))):
                return self._numbers(name, coded._replace(distinct=cells), present, role)
            else:
                meanings = self._labels(name, present, role, levels)
        except _BadCell as bad:
            rows = np.array([cell == bad.cell for cell in cells])[coded.codes]
            where = self.place(int(rows.argmax()))
            raise ValueError(f"{name} is {bad.cell!r} in {where}, {bad.reason}") from None
        column = from_codes(coded.codes, [meanings.get(cell) for cell in cells])
        if (column.labels or not present) and self.dialect.na is None:
            # NA is the usual gap, but beside US or EU it may be Namibia or North America.
            doubtful = self.quotes_na or any(map(_TWO_CAPITALS.fullmatch, column.labels))
            gaps = set(cells).difference(present, [""] if doubtful else ["", "NA"])
            self._warn_of_labels_taken_for_gaps(name, gaps)
        # New rows have codes such as 1.0 or TRUE, which the model knows by their values.
        return replace(column, typed=True) if column.labels and levels is not None else column

    def from_typed(self, name: str, file: TypedFile, role: Role, levels: Levels) -> Column:
        """A column that has a type keeps it, as in a table in memory."""
        if role == "identifier":
            return file.columns[name]
        column, names = self._without_listed_gaps(file.columns[name]), file.value_labels.get(name)
        if names and column.kind == "numbers":
            if role in _NUMERIC_ROLES:
                texts = _names_of_codes(column, names)
                return replace(column, named_codes=_are_distinct(texts.values()))
            return self._without_listed_gaps(self._named(name, column, role, levels, names))
        if column.kind != "text" or column.typed or not (labels := column.used_labels()):
            return column
        codes = np.where(column.missing, len(labels), column.positions(labels))
        cells, tidied = CodedCells([*labels, ""], codes), [tidy(text) for text in labels]
        present = self._present(tidied, role, ())
        numeric = role != "label" and present and all(map(is_number, present))
        as_released = name in file.parquet_text and not self.dialect.keeps_text
        if role in _NUMERIC_ROLES or (numeric and as_released):
            numbers = self.from_cells(name, cells, role, levels)
            unlike = f". In Python it is a factor: write C({name}) for that, or store numbers."
            unlike *= role not in _NUMERIC_ROLES
            warn(f"{name!r} is stored as text, and was read as numbers{unlike}")
            return numbers
        if levels is not None:
            known = _known_spellings(levels)
            names_known = [known.get(text, known.get(str(tidy(text)), text)) for text in labels]
            return replace(from_codes(codes, [*names_known, None]), typed=True)
        if self.dialect.na is None:
            self._warn_of_gaps_taken_for_labels(name, labels, _MISSING)
        return column

    def _named(
        self, name: str, column: Column, role: Role, levels: Levels, names: ValueLabels
    ) -> Column:
        """Categories in the order of their codes, if each code that occurs has its own name."""
        texts = _names_of_codes(column, names)
        if levels is None:
            by_name = _are_distinct(texts.values())
        else:
            by_name = not set(levels).isdisjoint(names.values())
        if by_name:
            rows = np.where(column.missing, -1, np.searchsorted(list(texts), column.values))
            return from_codes(rows, [names.get(code, code) for code in texts], ordered=True)
        if levels is not None:
            return column
        if None not in texts.values():
            if role == "label":  # a level per code is what was asked for
                return column
            shared = Counter(texts.values()).most_common(1)[0][0]
            warn(
                f"{name} is read as numbers, because the file calls several of its codes "
                f"{shared!r}. Write C({name}) for a level per code, or I({name}) for a slope."
            )
        elif (code := next((code for code, text in texts.items() if text), None)) is not None:
            warn(
                f"{name} is read as numbers, although the file calls {label(code)} "
                f"{names[code]!r}. If such a code is a gap, list it with {self._na_option}."
            )
        return column

    @property
    def _na_option(self) -> str:
        return f"{self.dialect.prefix}na"

    @cached_property
    def _listed_numbers(self) -> list[float | Decimal]:
        """Those of the user's spellings of a gap that are numbers."""
        numbers = (code_value(text.strip().lstrip("+").lower()) for text in self.dialect.na or ())
        parsed = (parse(each, ".") if isinstance(each, str) else each for each in numbers)
        return [number for number in parsed if number is not None]

    def _is_listed(self, cell: Cell) -> bool:
        return label(cell) in (self.dialect.na or ()) or code_value(cell) in self._listed_numbers

    def _without_listed_gaps(self, column: Column) -> Column:
        if not self.dialect.na or column.values.dtype == bool:
            return column
        if column.kind == "numbers":
            # Compared with a Python float, a float32 is equal if it is the nearest.
            with np.errstate(over="ignore"):
                matches = [column.values == number for number in self._listed_numbers]
            return replace(column, missing=np.any([column.missing, *matches], axis=0))
        kept = [text for text in column.labels if not self._is_listed(str(tidy(text)))]
        column = replace(column, missing=column.missing | (column.positions(kept) < 0))
        return column.relabelled(kept) if kept else column

    def _present(self, cells: Iterable[Cell], role: Role, levels: Collection[str]) -> list[Cell]:
        """The cells that do not spell a missing value."""
        if (listed := self.dialect.na) is not None:
            # Whether 1,000 is a code for gaps can be told only once the decimal mark is known.
            return [
                cell
                for cell in cells
                if cell not in ("", *listed)
                and not (self._is_listed(cell) and (role == "label" or not _needs_mark(cell)))
            ]
        kept = [cell for cell in cells if _word(cell) not in _MISSING or cell in levels]
        rest = [
            cell for cell in kept if _word(cell) not in _MISSING_AMONG_NUMBERS or cell in levels
        ]
        return rest if len(rest) < len(kept) and all(map(is_number, rest)) else kept

    def _numbers(self, name: str, coded: CodedCells, present: list[Cell], role: Role) -> Column:
        mark = self.dialect.decimal or self._mark(present)
        meanings = {cell: parse(cell, mark) for cell in present}
        if role == "bound":
            meanings |= {c: _INFINITIES[_word(c)] for c in present if _word(c) in _INFINITIES}
        remedy = f"Correct it, or list it with {self._na_option}"
        remedy += f", or write C({name}) if the column holds labels" * (role == "predictor")
        for cell, value in meanings.items():
            if value is None and is_number(cell):
                raise _BadCell(cell, f"but the column's decimal mark is {mark!r}")
            if value is None:
                raise _BadCell(cell, f"which is not a number. {remedy}.")
            if role == "predictor" and isinstance(cell, str) and _ZERO_PADDED.fullmatch(cell):
                raise _BadCell(
                    cell, f"which may be a code. Write C({name}) for codes, I({name}) for numbers."
                )
        distinct = [meanings.get(cell, math.nan) for cell in coded.distinct]
        values: Floats = np.array(distinct, float)[coded.codes]
        if coded.convert_alike:
            values[coded.alike] = coded.convert_alike(mark)
        return self._without_listed_gaps(Column(values, np.isnan(values)))

    def _mark(self, cells: list[Cell]) -> str:
        """The column's decimal mark: by its own cells, or else by the rest of the file."""
        usual, option = self.usual_mark, f"{self.dialect.prefix}decimal"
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
        columns = (self._present(map(tidy, cells), "number", ()) for cells in self.sample)
        numeric = [cells for cells in columns if all(map(is_number, cells))]
        return {mark for cells in numeric for mark in proven_marks(cells)}

    def _labels(
        self, name: str, cells: list[Cell], role: Role, levels: Levels
    ) -> Mapping[Cell, object]:
        """Text stays as it is, so 007 is not 7. But 1.0 is 1, as it is in a table in memory."""
        if role != "label" and (formatted := formatted_cell(list(map(str, cells)))):
            remedy = f"Save plain numbers, or write C({name}) for labels."
            raise _BadCell(formatted, f"which is not a plain number. {remedy}")
        for cell in cells:
            if isinstance(cell, str) and _ROUNDED_CODE.fullmatch(cell):
                reason = "a long code that a spreadsheet has rounded. Export it as text."
                raise _BadCell(cell, reason)
        codes = {cell: code_value(cell) for cell in cells}
        if levels is not None:
            known = _known_spellings(levels)
            return {cell: known.get(str(cell), label(code)) for cell, code in codes.items()}
        numbers = {cell: code for cell, code in codes.items() if not isinstance(code, str)}
        if self._would_merge_labels(numbers):
            return {cell: label(cell) for cell in cells}
        if len(numbers) == len(codes):
            return codes
        labels = {cell: label(code) for cell, code in codes.items()}
        _warn_of_twins(name, labels.values())
        self._warn_of_gaps_taken_for_labels(name, labels.values(), _MISSING_AMONG_NUMBERS)
        return labels

    def _would_merge_labels(self, numbers: Mapping[Cell, object]) -> bool:
        """Whether cells like 1.1 and 1.10, or 1 and 1,000, were read as the same number."""
        counts, mark = Counter(numbers.values()), self.dialect.decimal or self.usual_mark
        return any(
            "." in label(number) or (_needs_mark(cell) and mark not in str(cell))
            for cell, number in numbers.items()
            if counts[number] > 1
        )

    def _warn_of_labels_taken_for_gaps(self, name: str, gaps: Collection[Cell]) -> None:
        if gaps:
            warn(
                f"in {name}, {validate.listing(sorted(map(repr, gaps)))} is taken for a gap. If "
                f"it is a label, list the real gaps with {self._na_option}, or give it ''."
            )

    def _warn_of_gaps_taken_for_labels(
        self, name: str, labels: Iterable[str], gaps: Collection[str]
    ) -> None:
        if found := [text for text in labels if _word(tidy(text)) in gaps]:
            warn(
                f"{name} has the label {found[0]!r}. If that is a gap, list it with "
                f"{self._na_option}."
            )


class _BadCell(Exception):
    def __init__(self, cell: Cell, reason: str) -> None:
        self.cell, self.reason = cell, reason


def _word(cell: Cell) -> str:
    return str(cell).casefold()


def _needs_mark(cell: Cell) -> bool:
    """Whether it is one number with a decimal point and another with a decimal comma."""
    return len({parse(cell, "."), parse(cell, ",")} - {None}) > 1


def _role_of_positions(cells: list[Cell]) -> Role:
    """Dates stay text. Only those of ISO 8601 leave no doubt about the day and the month."""
    texts = [cell for cell in cells if isinstance(cell, str)]
    if not any(time_key(text) or is_date(text) for text in texts):
        return "predictor"
    if odd := [cell for cell in cells if not time_key(str(cell))]:
        raise _BadCell(odd[0], "which is not a date in the form 2020-01-31 or 2020-01-31 14:30")
    return "label"


def _answers(cells: list[Cell], role: Role) -> Mapping[Cell, object] | None:
    """What the cells mean, if they are all true and false or, but for a predictor, yes and no."""
    words = TRUTH if role == "predictor" else ANSWERS
    if not all(_word(cell) in words for cell in cells):
        return None
    meanings = {cell: words[_word(cell)] for cell in cells}
    # An outcome that is spelt consistently keeps its labels, as it does in a table in memory.
    consistent = len(set(meanings.values())) == len(meanings)
    if role == "outcome" and consistent and not any(_word(cell) in TRUTH for cell in cells):
        return {cell: cell for cell in cells}
    return meanings


def _names_of_codes(column: Column, names: ValueLabels) -> dict[float, str | None]:
    """For each code that occurs, in rising order."""
    return {code: names.get(code) for code in np.unique(column.values[~column.missing]).tolist()}


def _are_distinct(texts: Collection[str | None]) -> bool:
    return None not in texts and len(set(texts)) == len(texts)


def _levels_alike_when_tidied(name: str, levels: Collection[str]) -> set[str]:
    """Those of a model's levels that a cell can name only by its exact spelling."""
    alike: dict[Cell, list[str]] = {}
    for level in levels:
        alike.setdefault(tidy(level), []).append(level)
    twins = [sorted(group) for group in alike.values() if len(group) > 1]
    if twins:
        warn(
            f"the model has both {twins[0][0]!r} and {twins[0][1]!r} for {name}. Cells are matched "
            "to them as they are spelt, but a text file may lose spaces: put such labels in quotes."
        )
    return {level for group in twins for level in group}


def _known_spellings(levels: Collection[str]) -> dict[str, str]:
    return {str(tidy(level)): level for level in levels} | {level: level for level in levels}


def _warn_of_twins(name: str, labels: Iterable[str]) -> None:
    alike: dict[object, str] = {}
    for text in dict.fromkeys(labels):
        key = time_key(text) or text.casefold().lstrip("0").replace("\u2019", "'")
        if (twin := alike.setdefault(key, text)) != text:
            warn(f"{name} has both {twin!r} and {text!r}, which are taken as different labels")
            return
