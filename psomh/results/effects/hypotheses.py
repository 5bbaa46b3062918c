"""Statements about parameters, such as "coef[dose] > 0". They are parsed as formulas are."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from psomh._typing import Floats
from psomh.models.formula.expressions import Expression
from psomh.models.formula.tokens import MAX_LENGTH, Token, Tokens, split, tokenise
from psomh.results import summary
from psomh.results.effects import effect_table
from psomh.results.fit_record import FitRecord
from psomh.results.quantities import Quantities
from psomh.runtime import validate
from psomh.tables.typed_column import Column

_COMPARISONS = ("<", "<=", ">", ">=", "==", "!=", "=")
_LOGISTICS = {"plogis": "(1 / (1 + exp(-x)))", "qlogis": "(-log(1 / x - 1))"}
_WORD = re.compile(r"`[^`]*`|[\w.]+|.", re.DOTALL)
_NAME_CHARACTER = re.compile(r"[\w.]")


class _Parameters:
    """Finds the names of parameters before any parsing, since a label may hold any character."""

    def __init__(self, quantities: Quantities) -> None:
        self._quantities, self._parts = quantities, {part.name: part for part in quantities.parts}
        coefficients = self._parts["coef"].names if "coef" in self._parts else []
        self._bare = {name[len("coef[") : -1]: name for name in coefficients}
        """As in brms, a coefficient's label stands for it."""
        self._elements: dict[str, dict[str, int]] = {}

    def _element_places(self, variable: str) -> dict[str, int]:
        """By name without spaces. Both triangles of a symmetric matrix are there."""
        if variable not in self._elements:
            part = self._parts[variable]
            names = part.variable.element_names(variable)
            self._elements[variable] = {name.replace(" ", ""): i for i, name in enumerate(names)}
            self._elements[variable] |= {name: i for i, name in enumerate(names)}
        return self._elements[variable]

    def draws(self, name: str) -> Floats | None:
        name = name if name in self._parts else self._bare.get(name, name)
        for variable in (v for v in self._parts if name == v or name.startswith(f"{v}[")):
            places = self._element_places(variable)
            if (place := places.get(name, places.get(name.replace(" ", "")))) is not None:
                return self._parts[variable].flat[:, :, place].ravel().astype(np.float64)
        return None

    def name_at(self, text: str, start: int) -> str | None:
        """The longest name of a parameter that begins there."""
        found = [name for name in [*self._parts, *self._bare] if text.startswith(name, start)]
        if any(text.startswith(f"{name}[", start) for name in self._parts):
            ends = (match.end() for match in re.finditer(r"\]", text) if match.end() > start)
            found += [text[start:end] for end in ends]
        for name in sorted(found, key=len, reverse=True):
            after = text[start + len(name) :][:1]
            whole = after not in ("[", "(") and not _NAME_CHARACTER.match(after)
            if whole and not name[0].isdigit() and self.draws(name) is not None:
                return name
        return None

    def refusal(self, name: str) -> ValueError:
        known = self._quantities.names[:1000]
        if name in self._parts:
            return ValueError(
                f"{name} has several elements: name one, as in {self._parts[name].names[0]}"
            )
        return ValueError(
            f"the hypothesis names {name!r}, which is not in the draws."
            f"{validate.suggestion(name, known)} They hold {validate.listing(known, 10)}."
        )


def _tokens(text: str, parameters: _Parameters) -> list[Token]:
    """The tokens of a hypothesis, with each parameter as one."""
    names: list[str] = []
    pieces, start = [], 0
    while start < len(text):
        match = _WORD.match(text, start)
        assert match is not None
        word = match[0]
        if name := parameters.name_at(text, start):
            word = name
        elif word[0] == "`" and len(word) > 2:
            name = word[1:-1]
        elif text.startswith("[", match.end()) and _NAME_CHARACTER.match(word):
            raise parameters.refusal(text[start : text.find("]", start) + 1 or None])
        pieces.append(f"`{len(names)}`" if name else word)
        names += [name] if name else []
        start += len(word)

    def restored(token: Token) -> Token:
        inside = tuple(map(restored, token.inside))
        source = re.sub(r"`(\d+)`", lambda number: names[int(number[1])], token.source)
        text = names[int(token.text)] if token.kind == "quoted" else token.text
        return Token(token.kind, text, source, inside)

    try:
        return _without_logistics([restored(token) for token in tokenise("".join(pieces))])
    except ValueError as error:
        raise ValueError(
            str(error).replace("the formula", "the hypothesis").replace("column name", "name")
        ) from None


def _without_logistics(tokens: Tokens) -> list[Token]:
    """With plogis(x) and qlogis(x) spelt out in the functions that a formula has."""

    def filled(token: Token, argument: Token) -> Token:
        inside = tuple(filled(each, argument) for each in token.inside)
        return argument if token.text == "x" else token._replace(inside=inside)

    found: list[Token] = []
    for given in tokens:
        token = given._replace(inside=tuple(_without_logistics(given.inside)))
        is_call = token[:2] == ("bracket", "(") and found and found[-1].kind == "name"
        if is_call and (spelling := _LOGISTICS.get(found[-1].text)):
            source = found.pop().source + token.source
            token = filled(tokenise(spelling)[0], token)._replace(source=source)
        found.append(token)
    return found


def _evaluated(tokens: Tokens, parameters: _Parameters) -> tuple[Floats, bool]:
    """An expression's draws, and whether they are true and false."""
    try:
        expression = Expression(tokens, finite=False)
    except ValueError as error:
        reason = str(error).partition(" A formula may use")[0].replace("column", "parameter")
        raise ValueError(f"{reason} A hypothesis reads like 'exp(coef[x]) > 1'.") from None
    if expression.learns or expression.categorical or expression.compared:
        raise ValueError(f"{expression.text!r} cannot be used: a hypothesis takes only arithmetic")
    columns = {}
    for name in expression.columns:
        if (draws := parameters.draws(name)) is None:
            raise parameters.refusal(name)
        columns[name] = Column(draws, np.zeros(len(draws), bool))
    values = expression.evaluate(columns, {}).numbers(expression.text)
    if values.ndim > 1:
        raise ValueError(f"{expression.text!r} is not one number in every draw")
    if undefined := np.count_nonzero(np.isnan(values)):
        raise ValueError(
            f"{expression.text!r} is undefined (NaN) in {undefined:,} of the {len(values):,} "
            "draws, as the log or the root of a negative number is"
        )
    return values, expression.condition is not None


def _judged(text: str, parameters: _Parameters) -> tuple[Floats | None, Floats | None]:
    """The draws of the quantity, and of whether the statement holds. Either may be lacking."""
    if not isinstance(text, str):
        raise TypeError(f"a hypothesis must be text, such as 'coef[x] > 0', not {text!r}")
    if not text.strip() or len(text) > MAX_LENGTH:
        raise ValueError(f"a hypothesis must have from 1 to {MAX_LENGTH:,} characters")
    tokens = _tokens(text, parameters)
    sides = split(tokens, *_COMPARISONS)
    if len(split(tokens, "&", "|", "!")) > 1 or len(sides) == 1:
        values, logical = _evaluated(tokens, parameters)
        return (None, values) if logical else (values, None)
    if len(sides) > 2 or not all(side for _, side in sides):
        raise ValueError(
            f"{text!r} must have one comparison between two sides. Join several with &, as in "
            "'coef[x] > 0 & coef[x] < 1'."
        )
    (_, left), (sign, right) = sides
    bracketed = [
        Token("bracket", "(", "".join(t.source for t in side), tuple(side))
        for side in (left, right)
    ]
    gap, _ = _evaluated(
        [bracketed[0], Token("operator", "-", f" {sign}"), bracketed[1]], parameters
    )
    if sign in ("=", "==", "!="):  # a continuous posterior gives any one value no chance
        has_atoms = (gap == 0).any() or (gap % 1 == 0).all()
        return gap, 1.0 * ((gap == 0) ^ (sign == "!=")) if has_atoms else None
    return gap, 1.0 * ((gap > 0 if ">" in sign else gap < 0) | ((gap == 0) & ("=" in sign)))


def hypothesis(record: FitRecord, statements: object, levels: Mapping[str, float]) -> pd.DataFrame:
    """The arguments are those of `Fit.hypothesis`."""
    given = [statements] if isinstance(statements, str) else statements
    if not isinstance(given, Sequence | Mapping) or not given:
        raise TypeError(f"statements must be text, or a list or dict of texts, not {statements!r}")
    named = given.items() if isinstance(given, Mapping) else zip(given, given, strict=True)
    parameters, lines, names = _Parameters(record.quantities), [], []
    for name, text in named:
        quantity, holds = _judged(text, parameters)
        unknown = np.full(record.chains * record.length, np.nan)
        with np.errstate(all="ignore"):
            estimates = summary.estimates(
                (unknown if quantity is None else quantity)[None], dict(levels)
            )
            chance = np.mean(unknown if holds is None else holds)
            odds = chance / (1 - chance)
        lines.append(
            {k: v[0] for k, v in estimates.items()} | {"probability": chance, "odds": odds}
        )
        names.append(name)
    text = "The left side less the right, and the posterior probability that the statement holds."
    return effect_table.captioned(
        pd.DataFrame(lines, pd.Index(names, name="hypothesis")), text, record
    )
