"""The calls in a formula that are whole terms, such as s(x, k=20) or ar1(week|patient)."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

from psomh.models.formula.expressions import Expression
from psomh.models.formula.tokens import Tokens, called, split, written
from psomh.models.formula.transforms import TransformState
from psomh.runtime import validate
from psomh.tables.typed_column import Column


class _Signature(NamedTuple):
    least: int
    most: int
    """Of its columns."""
    options: tuple[str, ...] = ()
    group: str = "never"
    """Whether a group follows a bar: "never", "optional" or "needed"."""
    labelled: bool = False
    """Whether its columns hold labels, even if those are digits."""


_SPLINE = ("k", "by", "bs", "period")
SIGNATURES = {
    "s": _Signature(1, 3, _SPLINE),
    "te": _Signature(2, 3, _SPLINE),
    "ti": _Signature(2, 3, _SPLINE),
    "gp": _Signature(1, 3, ("cov", "k")),
    "mo": _Signature(1, 1),
    "rw1": _Signature(1, 1, (), "optional"),
    "rw2": _Signature(1, 1, (), "optional"),
    "seasonal": _Signature(1, 1, ("period",), "optional"),
    "ar1": _Signature(1, 1, ("replicates",), "optional"),
    "ou": _Signature(1, 1, ("replicates",), "optional"),
    "cs": _Signature(1, 1, ("replicates",), "needed"),
    "toep": _Signature(1, 1, ("replicates",), "needed"),
    "icar": _Signature(1, 1, labelled=True),
    "bym2": _Signature(1, 1, labelled=True),
    "mm": _Signature(2, 20, ("weights", "scale"), labelled=True),
}
CENTRED_BY_GROUP = ("rw1", "rw2")
"""These leave each group's mean to another term."""
_FLAGS = {"TRUE": True, "True": True, "T": True, "FALSE": False, "False": False, "F": False}

Named = tuple[str, Column]
"""A column with its name in messages."""


class CallColumns(NamedTuple):
    """A call's expressions on some rows."""

    arguments: list[Named]
    group: list[Named]
    by: Named | None
    weights: list[Named]


@dataclass
class TermCall:
    """`options` holds those that are constants. `suffix` is that of its predictor."""

    function: str
    suffix: str
    arguments: list[Expression] = field(default_factory=list)
    group: list[Expression] = field(default_factory=list)
    by: Expression | None = None
    weights: list[Expression] = field(default_factory=list)
    options: dict[str, object] = field(default_factory=dict)

    @property
    def group_name(self) -> str:
        return ":".join(each.text for each in self.group)

    @property
    def name(self) -> str:
        """Of its term: the call without its options, and then any by=, as in mgcv."""
        inside = ", ".join(each.text for each in self.arguments)
        inside += f"|{self.group_name}" * bool(self.group)
        return f"{self.function}({inside}){f':{self.by.text}' if self.by else ''}{self.suffix}"

    @property
    def labelled(self) -> list[Expression]:
        """Those of its `expressions` that always hold labels."""
        return [*self.arguments * SIGNATURES[self.function].labelled, *self.group]

    @property
    def expressions(self) -> list[Expression]:
        return [*self.arguments, *self.group, *filter(None, [self.by]), *self.weights]

    def columns(
        self, columns: Mapping[str, Column], states: dict[str, TransformState]
    ) -> CallColumns:
        def named(each: Expression) -> Named:
            if (column := each.evaluate(columns, states)).values.ndim > 1:
                raise ValueError(f"{each.text} has several columns, so it cannot be in {self.name}")
            return each.text, column

        return CallColumns(
            list(map(named, self.arguments)), list(map(named, self.group)),
            named(self.by) if self.by else None, list(map(named, self.weights)),
        )  # fmt: skip

    def flag(self, option: str, default: bool = False) -> bool:
        if not isinstance(value := self.options.get(option, default), bool):
            raise TypeError(f"{option} must be TRUE or FALSE, not {value!r}")
        return value

    def each(self, option: str, count: int, default: object) -> list[object]:
        """An option that is one value for all of `count` things, or a list of one for each."""
        if not isinstance(value := self.options.get(option, default), list):
            return [value] * count
        if len(value) != count:
            raise ValueError(
                f"{option} must be one value{f' or {count}' * (count > 1)}, not {value}"
            )
        return value

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Name the call in any error."""
        try:
            yield
        except (ValueError, TypeError) as error:
            error.args = (f"in {self.name}, {error}",)
            raise


def parse_call(tokens: Tokens, suffix: str, factor: Callable[[Tokens], Expression]) -> TermCall:
    """`factor` makes an expression that the formula will read."""
    call, text = TermCall(tokens[0].text, suffix), written(tokens)[:80]
    signature, seen = SIGNATURES[call.function], set()
    for _, part in split(tokens[1].inside, ","):
        (_, left), *rest = split(part, "=")
        if not left or len(rest) > 1 or (rest and not rest[0][1]):
            raise ValueError(f"{text} has an argument that is missing or malformed")
        if not rest and call.function == "seasonal" and call.arguments:
            call.options["period"] = _constant(text, left)
        elif not rest:
            _add_column(call, text, left, factor)
        elif (name := written(left)) in seen or not signature.options:
            raise ValueError(f"{text} cannot take {name}={' twice' * (name in seen)}")
        else:
            seen.add(validate.choice(f"an option of {call.function}()", name, signature.options))
            _add_option(call, text, name, rest[0][1], factor)
    _check(call, text)
    return call


def _add_column(
    call: TermCall, text: str, tokens: Tokens, factor: Callable[[Tokens], Expression]
) -> None:
    (_, column), *rest = split(tokens, "|")
    if rest and SIGNATURES[call.function].group == "never":
        raise ValueError(
            f"{text} takes no group{'; use by=' * (call.function in ('s', 'te', 'ti'))}"
        )
    groups = [part for _, right in rest for _, part in split(right, ":")]
    if (
        len(rest) > 1
        or not column
        or not all(groups)
        or any(len(split(g, "/")) > 1 for g in groups)
    ):
        raise ValueError(f"{text} must read {call.function}(time|group), or have a group a:b")
    if rest:  # glmmTMB has no intercept there
        spelt = [token.text for token in column]
        column = column[2:] if spelt[:2] == ["0", "+"] else column
        column = column[:-2] if spelt[-2:] in (["+", "0"], ["-", "1"]) else column
    if [token.kind for token in column] == ["number"]:
        raise ValueError(f"{text} has a number in place of a column. Name options, as in k=10.")
    call.arguments.append(factor(column))
    call.group += map(factor, groups)


def _add_option(
    call: TermCall, text: str, name: str, value: Tokens, factor: Callable[[Tokens], Expression]
) -> None:
    if name == "by":
        call.by = factor(value)
    elif name != "weights":
        call.options[name] = _constant(text, value)
    elif called(value) in ("cbind", "c"):
        call.weights = [factor(part) for _, part in split(value[1].inside, ",") if part]
    else:
        raise ValueError(f"in {text}, the weights must read cbind(w1, w2)")


def _constant(text: str, tokens: Tokens) -> object:
    if called(tokens) == "c" or [token.text for token in tokens] in (["["], ["("]):
        return [_constant(text, part) for _, part in split(tokens[-1].inside, ",")]
    match [token[:2] for token in tokens]:
        case [("number", digits)]:
            return int(number) if (number := float(digits)).is_integer() else number
        case [("operator", "-"), ("number", digits)]:
            return -int(number) if (number := float(digits)).is_integer() else -number
        case [("string", quoted)]:
            return quoted[1:-1]
        case [("name", word)] if word in _FLAGS or word == "NA":
            return _FLAGS.get(word)
    raise ValueError(
        f"in {text}, an option must be a number or quoted text, not {written(tokens)!r}"
    )


def _check(call: TermCall, text: str) -> None:
    least, most, _, group, _ = SIGNATURES[call.function]
    if not least <= len(call.arguments) <= most:
        count = least if least == most else f"{least} to {most}"
        raise ValueError(f"{text} has {len(call.arguments)} column(s), but takes {count}")
    if len({each.text for each in call.arguments}) < len(call.arguments):
        raise ValueError(f"{text} names a column twice")
    if group == "needed" and not call.group:
        ordinal = " In an ordinal model, every cutpoint shares one effect." * (
            call.function == "cs"
        )
        raise ValueError(f"{text} must read {call.function}(time|group).{ordinal}")
    if call.weights and len(call.weights) != len(call.arguments):
        raise ValueError(f"{text} needs a column of weights for each of its groups")
