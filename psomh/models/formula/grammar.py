"""The structure of an lme4-style formula: response, fixed terms, bar terms and offsets.

Terms are expanded here, and not by formulaic, so that limits apply before the work is done
and so that formulaic never sees text that it could run.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from psomh.models.formula.expressions import Expression
from psomh.models.formula.response_side import ResponseSide
from psomh.models.formula.term_calls import CENTRED_BY_GROUP, SIGNATURES, TermCall, parse_call
from psomh.models.formula.tokens import Token, Tokens, called, flatten, split, tokenise, written
from psomh.models.formula.transforms import ALLOWED

# Far above what a model needs. They stop a short formula from taking hours to expand or to fit.
MAX_TERMS = 5000
MAX_ORDER = 8
MAX_RANDOM_TERMS = 100
_MAX_WORK = 100 * MAX_TERMS  # terms handled in all, including those that are removed again

Interaction = tuple[str, ...]
"""One term, as the texts of its factors: two for a:b, one for x and none for the intercept."""
_TermSet = dict[frozenset[str], Interaction]
"""An ordered set in which a:b and b:a are the same."""


@dataclass(frozen=True)
class BarTerm:
    """A random term: `(terms | group)`, or with || if it is not `correlated`."""

    terms: tuple[Interaction, ...]
    group: Interaction
    correlated: bool
    suffix: str = ""
    """That of its predictor."""


class Formula:
    """A parsed formula. Each parsing method handles one level of precedence, the loosest first.

    Args:
        text: The main formula.
        further: A one-sided formula for each further predictor, by the suffix of its variables.
        suffix: That of the main predictor.

    Attributes:
        response, additions: The `parts` and the `additions` of its `response_side`.
        fixed, bars, calls, offsets: The kinds of summand on the right of a ~. `fixed` is by suffix,
            and `calls` by the name of their term.
        factors: The expression behind each name in `fixed` and `bars`, and those of the `calls`.
    """

    def __init__(
        self, text: str, further: Mapping[str, str] | None = None, suffix: str = ""
    ) -> None:
        tokens = tokenise(text)
        sides = [side for _, side in split(tokens, "~")]
        if len(sides) != 2 or not all(sides):
            raise ValueError(f"the formula must read 'response ~ terms', not {text[:80]!r}")
        self.text = written(tokens)
        self.response_side = ResponseSide(sides[0])
        self.response, self.additions = self.response_side.parts, self.response_side.additions
        self.factors: dict[str, Expression] = {}
        self.offsets: list[Expression] = []
        self.bars: list[BarTerm] = []
        self.calls: dict[str, TermCall] = {}
        self._spellings: dict[tuple[tuple[str, str], ...], str] = {}
        self._work, self._suffix = 0, suffix
        self.fixed = {suffix: self._side(sides[1], top=True)}
        offsets = list(self.offsets)
        for name, other in (further or {}).items():
            self._suffix = name
            self.fixed[name] = self._side(_one_side(other, sides[1]), top=True)
        self.offsets = offsets

    @property
    def every_fixed(self) -> list[Interaction]:
        """The fixed terms of all the predictors."""
        return [term for terms in self.fixed.values() for term in terms]

    @property
    def areas(self) -> list[str]:
        """The columns that need an adjacency."""
        maps = (call for call in self.calls.values() if call.function in ("icar", "bym2"))
        return [call.arguments[0].subject for call in maps]

    @property
    def expressions(self) -> list[Expression]:
        """Everything that is computed from a table."""
        added = [each for each in self.additions.values() if isinstance(each, Expression)]
        return [*self.response, *added, *self.factors.values(), *self.offsets]

    def _side(self, tokens: Tokens, top: bool = False) -> tuple[Interaction, ...]:
        """The right of the ~ or the left of a bar, with lower orders first."""
        terms = _term_set([()])
        removed: _TermSet = {}
        for adding, part in ungrouped_summands(tokens):
            if _is_intercept(part):
                self._merge(terms, _term_set([()]), adding == (part[0].text == "1"))
            elif top and adding and called(part) == "offset":
                self.offsets.append(Expression(part[1].inside))
            elif top and adding and _is_bar(part):
                self._add_bar(part[0])
            elif top and adding and called(part) in SIGNATURES and called(part) != "mm":
                self._add_call(part)
            else:
                self._merge(terms, own := self._product(part), adding)
                removed |= {} if adding else own
        for call in self.calls.values() if top else ():
            self._add_means(call, terms, removed)
        return tuple(sorted(terms.values(), key=len))

    def _add_call(self, tokens: Tokens) -> None:
        call = parse_call(tokens, self._suffix, lambda part: self.factors[self._factor(part)])
        if self.calls.setdefault(call.name, call) != call:
            raise ValueError(f"the formula has {call.name} twice, with different options")
        if len(self.calls) > MAX_RANDOM_TERMS:
            raise ValueError(
                f"the formula has more than the limit of {MAX_RANDOM_TERMS} such calls"
            )

    def _add_means(self, call: TermCall, terms: _TermSet, removed: _TermSet) -> None:
        """A curve for each level is centred, so the levels' means need a term, if they lack one."""
        levels = [call.by] if call.by else call.group * (call.function in CENTRED_BY_GROUP)
        if not levels or call.suffix != self._suffix:
            return
        bars = [bar.group for bar in self.bars if bar.suffix == self._suffix and () in bar.terms]
        present = [
            {self.factors[name].subject for name in each} for each in (*terms, *removed, *bars)
        ]
        if {each.subject for each in levels} in present:
            return
        names = tuple(each.text for each in levels)
        if call.by:
            self._merge(terms, _term_set([names]))
        else:
            self.bars.append(BarTerm(((),), names, True, self._suffix))

    def _add_bar(self, bracket: Token) -> None:
        (_, left), *rest = split(bracket.inside, "|", "||")
        if len(rest) != 1 or not left or not rest[0][1]:
            raise ValueError(f"a random term must read (terms | group), not {written([bracket])}")
        if not (terms := self._side(left)):
            raise ValueError(f"the random term {written([bracket])} has no effects")
        operator, right = rest[0]
        if called(right) == "mm":
            if terms != ((),):
                raise ValueError(
                    f"{written([bracket])} has slopes, and mm() takes only (1|mm(...))"
                )
            self._add_call(right)
            return
        groups = self._sum(right).values()
        self.bars += [BarTerm(terms, group, operator == "|", self._suffix) for group in groups]
        if len(self.bars) > MAX_RANDOM_TERMS:
            raise ValueError(f"the formula has more than the limit of {MAX_RANDOM_TERMS} bar terms")

    def _sum(self, tokens: Tokens) -> _TermSet:
        terms: _TermSet = {}
        for adding, part in _summands(tokens):
            self._merge(terms, self._product(part), adding)
        return terms

    def _product(self, tokens: Tokens) -> _TermSet:
        (_, first), *rest = split(tokens, "*", "/", "%in%")
        terms = self._interaction(first)
        for operator, part in rest:
            right = self._interaction(part)
            if operator == "*":
                self._merge(terms, right | self._cross(terms, right))
            elif operator == "/":
                self._merge(terms, self._cross(_full_interaction(terms), right))
            else:
                terms = self._cross(_full_interaction(right), terms)
        return terms

    def _interaction(self, tokens: Tokens) -> _TermSet:
        terms = _term_set([()])
        for _, part in split(tokens, ":"):
            terms = self._cross(terms, self._power(part))
        return terms

    def _power(self, tokens: Tokens) -> _TermSet:
        (_, base), *rest = split(tokens, "^", "**")
        terms = self._atom(base)
        if not rest:
            return terms
        if len(rest) > 1 or (power := written(rest[0][1])) not in map(str, range(1, MAX_ORDER + 1)):
            raise ValueError(
                f"in {written(tokens)[:80]!r}, the order of interactions must be a whole number "
                f"from 1 to the limit of {MAX_ORDER}. For a power of a column, write I(x^2)."
            )
        if len(terms) == 1:
            raise ValueError(
                f"{written(tokens)} crosses a term with itself; write I({written(tokens)})"
            )
        single = dict(terms)
        for _ in range(int(power) - 1):
            self._merge(terms, self._cross(terms, single))
        return terms

    def _atom(self, tokens: Tokens) -> _TermSet:
        kinds = [token.text if token.kind == "bracket" else token.kind for token in tokens]
        if len(split(tokens, "|", "||")) > 1 or _is_bar(tokens) or called(tokens) == "offset":
            raise ValueError(
                f"{written(tokens)[:80]!r} is misplaced: (terms | group), in its own parentheses, "
                "and offset(...) can only be added to the rest of the formula"
            )
        if called(tokens) in SIGNATURES:
            where = (
                "after a bar, as in (1|mm(a, b))" if called(tokens) == "mm" else "added to the rest"
            )
            raise ValueError(
                f"{written(tokens)[:80]!r} is misplaced: it can only be {where}. For a curve in "
                "each level of a factor, write s(x, by=factor) or rw1(time|factor)."
            )
        if kinds == ["("]:
            return self._sum(tokens[0].inside)
        if kinds in (["name"], ["quoted"], ["{"], ["name", "("]) and written(tokens) != ".":
            return _term_set([(self._factor(tokens),)])
        if not tokens:
            raise ValueError("the formula has an operator or a bracket with a term missing")
        raise ValueError(
            f"{written(tokens)[:80]!r} is not a term. Name each column, between backticks if it "
            f"has spaces, and put arithmetic inside I(...). {ALLOWED}"
        )

    def _factor(self, tokens: Tokens) -> str:
        """The factor's name, which is the same however it is spaced or quoted."""
        spelling = tuple((t.kind.replace("quoted", "name"), t.text) for t in flatten(tokens))
        if spelling not in self._spellings:
            factor = Expression(tokens)
            if self.factors.setdefault(factor.text, factor) is not factor:
                raise ValueError(f"{factor.text!r} is both a column and an expression")
            self._spellings[spelling] = factor.text
        return self._spellings[spelling]

    def _cross(self, left: _TermSet, right: _TermSet) -> _TermSet:
        self._check_limits(work=len(left) * len(right))
        pairs = (a + b for a in left.values() for b in right.values())
        terms = _term_set(tuple(dict.fromkeys(pair)) for pair in pairs)
        if max(map(len, terms), default=0) > MAX_ORDER:
            raise ValueError(f"an interaction has more than the limit of {MAX_ORDER} factors")
        self._check_limits(terms=len(terms))
        return terms

    def _merge(self, terms: _TermSet, others: _TermSet, adding: bool = True) -> None:
        for key, term in others.items():
            if adding:
                terms.setdefault(key, term)
            else:
                terms.pop(key, None)
        self._check_limits(len(others), len(terms))

    def _check_limits(self, work: int = 0, terms: int = 0) -> None:
        self._work += work
        if terms > MAX_TERMS or self._work > _MAX_WORK:
            raise ValueError(
                f"the formula expands beyond the limit of {MAX_TERMS:,} terms. Use fewer "
                "interactions."
            )


def _one_side(text: str, main: Tokens) -> list[Token]:
    """A further predictor's terms. A dot stands for those of the `main` one, less its offsets."""
    *left, (_, tokens) = split(tokenise(text), "~")
    if not tokens or len(left) > 1 or (left and left[0][1]):
        raise ValueError(f"a second predictor's formula must read '~ terms', not {text[:80]!r}")
    if any(called(part) == "offset" for _, part in ungrouped_summands(tokens)):
        raise ValueError(
            f"only the main formula takes an offset: make it a predictor in {text[:80]!r}"
        )
    dot = [Token("bracket", "(", f"({written(main)})", tuple(main))]
    return [each for token in tokens for each in (dot if token[:2] == ("name", ".") else [token])]


def _summands(tokens: Tokens) -> list[tuple[bool, list[Token]]]:
    """Each summand, and whether it is added. A sign may come first, or follow another."""
    summands, adding, parts = [], True, split(tokens, "+", "-")
    for i, (sign, part) in enumerate(parts):
        adding ^= sign == "-"
        if part or i == len(parts) - 1:
            summands.append((adding, part))
            adding = True
    return summands


def ungrouped_summands(tokens: Tokens) -> list[tuple[bool, list[Token]]]:
    """The summands, without brackets such as those of (1 + x), whose content is not all terms."""
    summands = []
    for adding, part in _summands(tokens):
        grouped = adding and len(part) == 1 and part[0].text == "(" and not _is_bar(part)
        inside = ungrouped_summands(part[0].inside) if grouped else []
        special = any(
            _is_intercept(p) or _is_bar(p) or called(p) in ("offset", *SIGNATURES)
            for _, p in inside
        )
        summands += inside if special else [(adding, part)]
    return summands


def _is_intercept(tokens: Tokens) -> bool:
    return len(tokens) == 1 and tokens[0].kind == "number" and tokens[0].text in ("0", "1")


def _is_bar(tokens: Tokens) -> bool:
    return (
        len(tokens) == 1 and tokens[0].text == "(" and len(split(tokens[0].inside, "|", "||")) > 1
    )


def _term_set(terms: Iterable[Interaction]) -> _TermSet:
    found: _TermSet = {}
    for term in terms:
        found.setdefault(frozenset(term), term)
    return found


def _full_interaction(terms: _TermSet) -> _TermSet:
    """The one interaction of every factor."""
    return _term_set([tuple(dict.fromkeys(name for term in terms.values() for name in term))])
