"""The left of a formula's ~: the response, and what `| cens(...) + trunc(...)` adds to it."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from psomh._typing import Floats
from psomh.latent.rows import CENSORING
from psomh.models.formula.expressions import Expression
from psomh.models.formula.tokens import Token, Tokens, called, split, written
from psomh.models.formula.transforms import TransformState
from psomh.runtime import validate
from psomh.tables.level_values import ANSWERS
from psomh.tables.typed_column import Column

_ARGUMENTS = {
    "cens": ("x", "y2", "side"),
    "trunc": ("lb", "ub"),
    "se": ("x", "sigma"),
    "trials": ("x",),
    "weights": ("x",),
}
"""Of each addition, as brms names them. It has no `side`."""
OPEN_ENDED = ("upper", "lb", "ub")
"""These may be infinite."""
_TRUTH = {"TRUE": True, "True": True, "T": True, "FALSE": False, "False": False, "F": False}
_CODES = CENSORING | {str(code): code for code in CENSORING.values()}


class ResponseSide:
    """A parsed left side.

    Attributes:
        parts: One expression, or the counts in cbind(...).
        additions: An expression or a constant for each of `Rows.additions`, and for "trials" and
            "weights", that the formula gives.
        adds_noise: Whether a residual sd is estimated beside se(...).
        marks_events: Whether it is Surv(...), whose flag is true for an event.
    """

    def __init__(self, tokens: Tokens) -> None:
        self.additions: dict[str, Expression | float] = {}
        self.adds_noise = self.marks_events = False
        self._side: int | None = None
        (_, first), *rest = split(tokens, "|")
        calls = [part for _, part in split(rest[0][1], "+")] if len(rest) == 1 else []
        if not any(called(part) in _ARGUMENTS for _, part in split(tokens, "|", "+")):
            first, calls = list(tokens), []
        elif not first or not calls or not all(called(call) in _ARGUMENTS for call in calls):
            raise ValueError(
                "the response must read like 'y | cens(c) + weights(w)', not "
                f"{written(tokens)[:80]!r}. It may take {', '.join(_ARGUMENTS)}."
            )
        if called(first) == "Surv":
            first = self._from_survival_times([part for _, part in split(first[1].inside, ",")])
        self.parts = _parts(first)
        for call in calls:
            self._add(call[0].text, _arguments(call))

    def _from_survival_times(self, arguments: Sequence[Tokens]) -> list[Token]:
        """R's Surv(time), Surv(time, event) or Surv(entry, time, event). Returns the time."""
        if (
            len(arguments) > 3
            or not all(arguments)
            or any(len(split(a, "=")) > 1 for a in arguments)
        ):
            raise ValueError(
                "Surv takes (time, event) or (entry, time, event), without names. For other "
                "censoring, write time | cens(...)."
            )
        if len(arguments) == 3:
            self._note("lb", arguments[0])
        if len(arguments) > 1:
            self._note("censoring", arguments[-1])
            self.marks_events = True
        return list(arguments[len(arguments) == 3])

    def _add(self, function: str, given: dict[str, Tokens]) -> None:
        if function == "trunc":
            for name, tokens in given.items():
                self._note(name, tokens)
            return
        if "x" not in given:
            raise ValueError(f"{function}() needs a column")
        self._note("censoring" if function == "cens" else function, given["x"])
        if "y2" in given and given["y2"][0].kind == "string":
            given["side"] = given.pop("y2")
        if "y2" in given:
            self._note("upper", given["y2"])
        if "side" in given:
            side = written(given["side"]).strip("'\"")
            self._side = CENSORING[validate.choice("the side in cens()", side, ("right", "left"))]
        if "sigma" in given:
            self.adds_noise = _TRUTH[
                validate.choice("sigma in se()", written(given["sigma"]), _TRUTH)
            ]

    def _note(self, name: str, tokens: Tokens) -> None:
        if name in self.additions:
            raise ValueError(f"the response is given its {name} twice")
        kinds = [token.kind for token in tokens if token.text not in ("+", "-")]
        text = written(tokens).replace(" ", "")
        if (kinds == ["number"] and len(tokens) < 3) or text in ("Inf", "-Inf"):
            self.additions[name] = float(text)
        else:
            self.additions[name] = Expression(tokens, finite=name not in OPEN_ENDED)

    def values(
        self, name: str, columns: Mapping[str, Column], states: dict[str, TransformState], rows: int
    ) -> Floats:
        """One addition in some rows. The upper end of a row without an interval may be NaN."""
        if isinstance(given := self.additions[name], Expression):
            text, column = given.text, given.evaluate(columns, states)
        else:
            text = f"{name} in the response"
            column = Column(np.full(rows, given), np.zeros(rows, bool))
        if column.values.ndim > 1:
            raise ValueError(f"{text} has several columns, so it cannot be added to the response")
        if name == "censoring":
            return self._censoring(text, column)
        values = np.where(column.missing, math.nan, column.numbers(text))
        if name != "upper":
            valid = ~np.isnan(values) if name in OPEN_ENDED else np.isfinite(values)
            validate.require(text, values, valid, "be a number")
        return values

    def _censoring(self, text: str, column: Column) -> Floats:
        column, flags = column.coded(), {word: int(yes) for word, yes in ANSWERS.items()}
        only_flags = self.marks_events or self._side is not None
        known = flags | ({"0": 0, "1": 1} if only_flags else _CODES)
        codes = np.array([known.get(label.strip().casefold(), np.nan) for label in column.labels])
        rule = "be 'none', 'right', 'left' or 'interval' (or 0, 1, -1 or 2), or true for right"
        if only_flags:
            meaning = "the event happened" if self.marks_events else "the response is censored"
            rule = (
                f"be true or 1 where {meaning}, and else false or 0 (compare it, as in status == 2)"
            )
        shown = np.array([*map(repr, column.labels)], object)[column.values]
        validate.require(f"the censoring code {text}", shown, ~np.isnan(codes[column.values]), rule)
        codes = 1 - codes if self.marks_events else codes * (self._side or 1)
        return codes[column.values]


def _parts(tokens: Tokens) -> list[Expression]:
    if called(tokens) != "cbind":
        return [Expression(tokens, response=True)]
    if len(parts := split(tokens[1].inside, ",")) < 2:
        raise ValueError(f"cbind takes successes and failures, not {written(tokens)[:80]!r}")
    return [Expression(part) for _, part in parts]


def _arguments(call: Tokens) -> dict[str, Tokens]:
    names = _ARGUMENTS[call[0].text]
    given: dict[str, Tokens] = {}
    for place, (_, tokens) in enumerate(split(call[1].inside, ",")):
        named = len(tokens) > 1 and tokens[1].kind == "operator" and tokens[1].text == "="
        name = tokens[0].text if named else names[place] if place < len(names) else ""
        if name not in names or name in given or not tokens[2 * named :]:
            raise ValueError(
                f"the arguments of {call[0].text} are {', '.join(names)}, in {written(call)[:80]!r}"
            )
        given[name] = tokens[2 * named :]
    return given
