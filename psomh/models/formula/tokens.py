"""Cuts a formula into tokens, nested by their brackets."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

# Far above what anyone writes. They bound the parser's time and the depth of its recursion.
MAX_LENGTH = 100_000
MAX_NESTING = 20

_TOKEN = re.compile(
    r"""\s*(?:
        (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?(?![\w.]))
      | (?P<name>(?:[^\W\d]|\.)[\w.]*)
      | `(?P<quoted>[^`]+)`
      | (?P<string>"[^"]*"|'[^']*')
      | (?P<open>[(\[{]) | (?P<close>[)\]}])
      | (?P<operator>\*\*|\|\||//|%in%|[<>=!]=|[-+*/^:~|&%<>=,!])
    )""",
    re.VERBOSE,
)
CLOSING = {"(": ")", "[": "]", "{": "}"}


class Token(NamedTuple):
    """A "number", "name", "quoted" name, "string", "operator", or "bracket" with its contents."""

    kind: str
    text: str
    source: str = ""
    """As it was written, with the space before it."""
    inside: tuple["Token", ...] = ()


Tokens = Sequence[Token]


def tokenise(formula: str) -> list[Token]:
    """The tokens outside all brackets."""
    if not isinstance(formula, str):
        raise TypeError(f"formula must be a string, not {type(formula).__name__}")
    if len(formula) > MAX_LENGTH:
        raise ValueError(
            f"the formula has {len(formula):,} characters, above the limit of {MAX_LENGTH:,}. "
            "Pass the columns to GLMM as an array."
        )
    formula, position = formula.rstrip(), 0
    tokens: list[Token] = []
    outer: list[tuple[str, int, list[Token]]] = []  # each open bracket, its place, what precedes it
    while position < len(formula):
        if not (match := _TOKEN.match(formula, position)):
            raise ValueError(
                f"the formula cannot be read from {formula[position:].strip()[:20]!r}. Put a "
                "column name with unusual characters between backticks."
            )
        kind = str(match.lastgroup)
        text = match[kind]
        if kind == "open":
            if len(outer) == MAX_NESTING:
                raise ValueError(f"the formula nests brackets above the limit of {MAX_NESTING}")
            outer.append((text, position, tokens))
            tokens = []
        elif kind == "close":
            if not outer or CLOSING[outer[-1][0]] != text:
                raise ValueError(
                    f"the formula has an unmatched {text!r} at character {match.end()}"
                )
            inside, (opening, start, tokens) = tuple(tokens), outer.pop()
            tokens.append(Token("bracket", opening, formula[start : match.end()], inside))
        else:
            tokens.append(Token(kind, text, match[0]))
        position = match.end()
    if outer:
        raise ValueError(f"the formula has a {outer[-1][0]!r} that is never closed")
    return tokens


def written(tokens: Tokens) -> str:
    """The tokens as the user wrote them, on one line."""
    return re.sub(r"\s*\n\s*", " ", "".join(token.source for token in tokens).strip())


def split(tokens: Tokens, *operators: str) -> list[tuple[str, list[Token]]]:
    """The stretches between operators, each with the operator before it ("" for the first)."""
    parts: list[tuple[str, list[Token]]] = [("", [])]
    for token in tokens:
        if token.kind == "operator" and token.text in operators:
            parts.append((token.text, []))
        else:
            parts[-1][1].append(token)
    return parts


def flatten(tokens: Tokens) -> Iterator[Token]:
    """Every token in order, with one for each closing bracket too."""
    for token in tokens:
        yield token
        if token.kind == "bracket":
            yield from flatten(token.inside)
            yield Token(token.kind, CLOSING[token.text])


def called(tokens: Tokens) -> str | None:
    """The function's name, if the tokens are a single call."""
    is_call = [token.kind for token in tokens] == ["name", "bracket"] and tokens[1].text == "("
    return tokens[0].text if is_call else None
