"""A formula written in terms of an earlier one, as in R's update: ". ~ . + x"."""

from psomh.models.formula.grammar import Formula, ungrouped_summands
from psomh.models.formula.term_calls import SIGNATURES
from psomh.models.formula.tokens import (
    CLOSING,
    Token,
    Tokens,
    called,
    flatten,
    split,
    tokenise,
    written,
)

_Summand = tuple[bool, str]
"""Whether it is added, and its text."""


def updated_formula(old: str, change: str) -> str:
    """A dot stands for the same side of `old`. A change may leave the left side out."""
    (_, response), (_, terms) = split(tokenise(old), "~")
    sides = [side for _, side in split(tokenise(change), "~")]
    if len(sides) != 2 or not sides[1]:
        raise ValueError(f"the formula must read like '. ~ . + x', not {change[:80]!r}")
    left, right = sides
    if not left or written(left) == ".":
        new_response = written(response)
    else:  # within log(.) or before additions of its own, the dot is the bare response
        (_, bare), *additions = split(response, "|")
        kept = additions and _has_dot(left) and len(split(left, "|")) == 1
        new_response = _substituted(left, written(bare)) + "".join(
            f" | {written(part)}" for _, part in additions if kept
        )
    return f"{new_response} ~ {_updated_terms(terms, right) if _has_dot(right) else written(right)}"


def _updated_terms(old: Tokens, change: Tokens) -> str:
    earlier = [(adding, written(part)) for adding, part in ungrouped_summands(old)]
    others = [each for each in earlier if not _is_fixed(each[1])]
    fixed = [each for each in earlier if each not in others]
    found: list[_Summand] = []
    for adding, part in ungrouped_summands(change):
        if adding and written(part) == ".":
            found += earlier
        elif _has_dot(part):  # as in .^2 or . * x, which apply to the fixed terms
            found += [(adding, _substituted(part, f"({_joined(fixed)})"))]
            found += [each for each in others if each not in found]
        elif adding:
            repeated = _same_summands(found, part) and all(added for added, _ in found)
            found += [(True, written(part))] * (not repeated)
        else:
            found = _without(found, part)
    return _joined(found)


def _without(summands: list[_Summand], part: Tokens) -> list[_Summand]:
    """The grammar subtracts only fixed terms, so any other has to be struck out."""
    text, same = written(part), _same_summands(summands, part)
    if called(part) in SIGNATURES:
        same = [each for each in summands if _call_names(each[1]) == _call_names(text)]
    rest = [each for each in summands if each not in same]
    if text in ("0", "1"):
        return [*rest, (False, text)]
    if _is_fixed(text) and _fixed_terms([*rest, (False, text)]) != _fixed_terms(rest):
        return [*rest, (False, text)]
    if not same:
        raise ValueError(f"{text} cannot be removed, since it is no term of '{_joined(summands)}'")
    return rest


def _same_summands(summands: list[_Summand], part: Tokens) -> list[_Summand]:
    """Those that are added and spelt as `part` is."""
    return [
        (adding, text)
        for adding, text in summands
        if adding and _spelling(tokenise(text)) == _spelling(part)
    ]


def _spelling(tokens: Tokens) -> list[str]:
    """It ignores spaces and quotes, and the 1 of (1 + x|g)."""
    words = [token.text for token in flatten(tokens)]
    is_bar = words[:3] == ["(", "1", "+"] and {"|", "||"} & {*words}
    return words[:1] + words[3:] if is_bar else words


def _call_names(text: str) -> list[str]:
    """For a call such as s(x, k=5), its name without the options."""
    return [*Formula(f"y ~ {text}").calls]


def _fixed_terms(summands: list[_Summand]) -> set[frozenset[str]]:
    return set(map(frozenset, Formula(f"y ~ {_joined(summands)}").every_fixed))


def _is_fixed(text: str) -> bool:
    """Whether a summand has fixed terms besides the intercept."""
    return not _call_names(text) and any(_fixed_terms([(True, text)]))


def _joined(summands: list[_Summand]) -> str:
    text = " ".join(f"{'+' if adding else '-'} {text}" for adding, text in summands)
    return text.removeprefix("+ ") or "1"


def _is_dot(token: Token) -> bool:
    return token[:2] == ("name", ".")


def _has_dot(tokens: Tokens) -> bool:
    return any(map(_is_dot, flatten(tokens)))


def _substituted(tokens: Tokens, text: str) -> str:
    def source(token: Token) -> str:
        if token.kind != "bracket":
            return token.source.replace(".", text) if _is_dot(token) else token.source
        space = token.source[: token.source.index(token.text)]
        return space + token.text + _substituted(token.inside, text) + CLOSING[token.text]

    return "".join(map(source, tokens)).strip()
