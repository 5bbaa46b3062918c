"""The structure of an lme4-style formula: response, fixed terms, bar terms and offsets.

Products are expanded here, and not by formulaic, so that limits apply before the work is done
and so that formulaic never sees text that it could run.
"""

from collections.abc import Iterable
from dataclasses import dataclass

from psomh.models.formula.expressions import Expression
from psomh.models.formula.tokens import Token, Tokens, called, flatten, split, tokenise, written
from psomh.models.formula.transforms import ALLOWED

MAX_TERMS = 5000
MAX_ORDER = 8
MAX_RANDOM_TERMS = 100
_MAX_WORK = 100 * MAX_TERMS

Product = tuple[str, ...]
"""The factors of one term, by their text. The intercept has none."""
_Products = dict[frozenset[str], Product]
"""An ordered set in which a:b and b:a are the same."""


@dataclass(frozen=True)
class Bar:
    """A random term: `(products | group)`, or with || if it is not `correlated`."""

    products: tuple[Product, ...]
    group: Product
    correlated: bool


class Formula:
    """A parsed formula.

    Attributes:
        response: One expression, or successes and failures.
        factors: The expression behind each name in `fixed` and `bars`.
    """

    def __init__(self, text: str) -> None:
        tokens = tokenise(text)
        sides = [side for _, side in split(tokens, "~")]
        if len(sides) != 2 or not all(sides):
            raise ValueError(f"the formula must read 'response ~ terms', not {text[:80]!r}")
        self.text = written(tokens)
        self.response = _response(sides[0])
        self.factors: dict[str, Expression] = {}
        self.offsets: list[Expression] = []
        self.bars: list[Bar] = []
        self._spellings: dict[tuple[tuple[str, str], ...], str] = {}
        self._work = 0
        self.fixed = self._side(sides[1], top=True)

    def _side(self, tokens: Tokens, top: bool = False) -> tuple[Product, ...]:
        """The right of the ~ or the left of a bar, with lower orders first."""
        products = _set([()])
        for adding, part in _summands(tokens):
            if len(part) == 1 and part[0].kind == "number" and part[0].text in ("0", "1"):
                self._merge(products, _set([()]), adding == (part[0].text == "1"))
            elif top and adding and called(part) == "offset":
                self.offsets.append(Expression(part[1].inside))
            elif top and adding and _is_bar(part):
                self._add_bar(part[0])
            else:
                self._merge(products, self._product(part), adding)
        return tuple(sorted(products.values(), key=len))

    def _add_bar(self, bracket: Token) -> None:
        (_, left), *rest = split(bracket.inside, "|", "||")
        if len(rest) != 1 or not left or not rest[0][1]:
            raise ValueError(f"a random term must read (terms | group), not {written([bracket])}")
        if not (products := self._side(left)):
            raise ValueError(f"the random term {written([bracket])} has no effects")
        operator, right = rest[0]
        self.bars += [Bar(products, group, operator == "|") for group in self._sum(right).values()]
        if len(self.bars) > MAX_RANDOM_TERMS:
            raise ValueError(f"the formula has more than the limit of {MAX_RANDOM_TERMS} bar terms")

    def _sum(self, tokens: Tokens) -> _Products:
        products: _Products = {}
        for adding, part in _summands(tokens):
            self._merge(products, self._product(part), adding)
        return products

    def _product(self, tokens: Tokens) -> _Products:
        (_, first), *rest = split(tokens, "*", "/", "%in%")
        products = self._interaction(first)
        for operator, part in rest:
            right = self._interaction(part)
            if operator == "*":
                self._merge(products, right | self._cross(products, right))
            elif operator == "/":
                self._merge(products, self._cross(_joined(products), right))
            else:
                products = self._cross(_joined(right), products)
        return products

    def _interaction(self, tokens: Tokens) -> _Products:
        products = _set([()])
        for _, part in split(tokens, ":"):
            products = self._cross(products, self._power(part))
        return products

    def _power(self, tokens: Tokens) -> _Products:
        (_, base), *rest = split(tokens, "^", "**")
        products = self._atom(base)
        if not rest:
            return products
        if len(rest) > 1 or (power := written(rest[0][1])) not in map(str, range(1, MAX_ORDER + 1)):
            raise ValueError(
                f"in {written(tokens)[:80]!r}, the order of interactions must be a whole number "
                f"from 1 to the limit of {MAX_ORDER}. For a power of a column, write I(x^2)."
            )
        if len(products) == 1:
            raise ValueError(
                f"{written(tokens)} crosses a term with itself; write I({written(tokens)})"
            )
        single = dict(products)
        for _ in range(int(power) - 1):
            self._merge(products, self._cross(products, single))
        return products

    def _atom(self, tokens: Tokens) -> _Products:
        kinds = [token.text if token.kind == "bracket" else token.kind for token in tokens]
        if len(split(tokens, "|", "||")) > 1 or _is_bar(tokens) or called(tokens) == "offset":
            raise ValueError(
                f"{written(tokens)[:80]!r} is misplaced: (terms | group), in its own parentheses, "
                "and offset(...) can only be added to the rest of the formula"
            )
        if kinds == ["("]:
            return self._sum(tokens[0].inside)
        if kinds in (["name"], ["quoted"], ["{"], ["name", "("]) and written(tokens) != ".":
            return _set([(self._factor(tokens),)])
        if not tokens:
            raise ValueError("the formula has an operator or a bracket with a term missing")
        raise ValueError(
            f"{written(tokens)[:80]!r} is not a term. Name each column, between backticks if it "
            f"has spaces, and put arithmetic inside I(...). {ALLOWED}"
        )

    def _factor(self, tokens: Tokens) -> str:
        """The factor's name, which is the same however it is spaced or quoted."""
        spelling = tuple((kind.replace("quoted", "name"), text) for kind, text in flatten(tokens))
        if spelling not in self._spellings:
            factor = Expression(tokens)
            if self.factors.setdefault(factor.text, factor) is not factor:
                raise ValueError(f"{factor.text!r} is both a column and an expression")
            self._spellings[spelling] = factor.text
        return self._spellings[spelling]

    def _cross(self, left: _Products, right: _Products) -> _Products:
        self._spend(len(left) * len(right), 0)
        pairs = (a + b for a in left.values() for b in right.values())
        products = _set(tuple(dict.fromkeys(pair)) for pair in pairs)
        if max(map(len, products), default=0) > MAX_ORDER:
            raise ValueError(f"an interaction has more than the limit of {MAX_ORDER} factors")
        self._spend(0, len(products))
        return products

    def _merge(self, products: _Products, others: _Products, adding: bool = True) -> None:
        for key, product in others.items():
            if adding:
                products.setdefault(key, product)
            else:
                products.pop(key, None)
        self._spend(len(others), len(products))

    def _spend(self, work: int, terms: int) -> None:
        self._work += work
        if terms > MAX_TERMS or self._work > _MAX_WORK:
            raise ValueError(
                f"the formula expands beyond the limit of {MAX_TERMS:,} terms. Use fewer "
                "interactions."
            )


def _response(tokens: Tokens) -> list[Expression]:
    if any(called(part) in ("trials", "weights") for _, part in split(tokens, "|", "+")):
        raise ValueError("give trials and weights as arguments, such as trials='n'")
    if called(tokens) != "cbind":
        return [Expression(tokens)]
    parts = split(tokens[1].inside, ",")
    if len(parts) != 2:
        raise ValueError(f"cbind takes successes and failures, not {written(tokens)[:80]!r}")
    return [Expression(part) for _, part in parts]


def _summands(tokens: Tokens) -> list[tuple[bool, list[Token]]]:
    """Each summand, and whether it is added. A sign may come first, or follow another."""
    summands, adding, parts = [], True, split(tokens, "+", "-")
    for i, (sign, part) in enumerate(parts):
        adding ^= sign == "-"
        if part or i == len(parts) - 1:
            summands.append((adding, part))
            adding = True
    return summands


def _is_bar(tokens: Tokens) -> bool:
    return (
        len(tokens) == 1 and tokens[0].text == "(" and len(split(tokens[0].inside, "|", "||")) > 1
    )


def _set(products: Iterable[Product]) -> _Products:
    found: _Products = {}
    for product in products:
        found.setdefault(frozenset(product), product)
    return found


def _joined(products: _Products) -> _Products:
    """The one interaction of every factor."""
    return _set([tuple(dict.fromkeys(name for product in products.values() for name in product))])
