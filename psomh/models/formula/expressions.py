"""A formula's factors, such as `x` or `log(x + 1)`.

Python parses them but never runs them. Its syntax tree is translated into the three kinds of
computation at the end of this file, and whatever has no translation is refused.
"""

import ast
from collections.abc import Callable, Mapping
from decimal import Decimal
from functools import partial
from typing import cast

import numpy as np

from psomh._typing import Floats
from psomh.models.formula import transforms
from psomh.models.formula.tokens import Token, Tokens, flatten, written
from psomh.models.formula.transforms import TransformState
from psomh.runtime import validate
from psomh.tables.level_values import label
from psomh.tables.typed_column import Column

MAX_TOKENS = 400  # bounds the depth of recursion in parsing and translating
MAX_POWER = 100  # a larger power overflows for all but small numbers

_OPERATORS: dict[type, np.ufunc] = {
    ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide, ast.Mod: np.mod, ast.Pow: np.power, ast.USub: np.negative,
    ast.UAdd: np.positive, ast.And: np.logical_and, ast.Or: np.logical_or, ast.Lt: np.less,
    ast.LtE: np.less_equal, ast.Gt: np.greater, ast.GtE: np.greater_equal, ast.Eq: np.equal,
    ast.NotEq: np.not_equal, ast.Not: np.logical_not,
}  # fmt: skip
# As in R, !, & and | bind more loosely than comparisons.
_PYTHON = {"^": "**", "&": "and", "|": "or", "!": "not", "{": "(", "}": ")"}
_CONSTANTS = {"True": True, "TRUE": True, "False": False, "FALSE": False, "np.pi": np.pi}
_OPTION_CONSTANTS = _CONSTANTS | {"T": True, "F": False}  # elsewhere, T and F are columns
_ELSEWHERE = dict.fromkeys(("frailty", "cluster"), "write (1|group)") | {
    "strata": "every row shares one baseline hazard; make it a predictor",
    "gr": "write (1|group), and pass covariance=",
    "f": "write the model by its name, as in rw2(time) or bym2(area)",
    "us": "write (terms|group)",
    "t2": "write te(x, z)",
    "ar": "write ar1(time|group)",
    "car": "write icar(area) or bym2(area)",
}
"""Functions of R's packages that a near spelling would not stand for."""

_Columns = Mapping[str, Column]
_States = dict[str, TransformState]
_Node = str | float | Callable[[_Columns, _States], Floats]
"""A part of an expression: a column's name, a constant, or a computation."""


class Expression:
    """A checked factor.

    Args:
        tokens: Its part of the formula.
        response: Whether it is the left of the ~, where a bar may be a slip for `trials=`.
        finite: Whether its numbers must be.

    Attributes:
        text: Its name in the model.
        columns: The columns it reads.
        compared: The columns that it compares with text, each with that text.
        learns: Whether it takes constants, such as a mean or knots, from all the rows.
        categorical: Whether it was marked as such, with `C` or `factor`.
        contrast: How its levels are coded, if it has any.
        levels: Its levels, if it lists them.
        reference: The level that others are compared with, if not the first.
        reference_position: Where that is, from 0, if it was given as a number that is no level.
        position_in_r: Whether R takes that number for a position even if it is a level.
        condition: The comparison that it is, if its values are true and false.
    """

    def __init__(self, tokens: Tokens, response: bool = False, finite: bool = True) -> None:
        bare = len(tokens) == 1 and tokens[0].kind in ("name", "quoted")
        self.text = tokens[0].text if bare else written(tokens)
        self.columns: list[str] = []
        self.compared: list[tuple[str, str]] = []
        self.learns, self.categorical, self.contrast = False, False, transforms.CONTRASTS[0]
        self.levels: list[object] | None = None
        self.reference: str | None = None
        self.reference_position: int | None = None
        self.position_in_r, self._finite = False, finite
        self._tokens = list(flatten(tokens))
        tree = self._unwrap(self._parse())
        root = self._translate(tree)
        if isinstance(root, float):
            raise self._refusal("it uses no column")
        if response and isinstance(tree, ast.BoolOp) and isinstance(tree.op, ast.Or):
            root = partial(_either, list(map(self._translate, tree.values)))
        self._root = root
        inner = tree.args[0] if isinstance(tree, ast.Call) and self._function(tree) == "I" else tree
        logical = isinstance(getattr(inner, "op", inner), ast.Compare | ast.boolop | ast.Not)
        self.condition = written(tokens[-1].inside or tokens) if logical else None

    @property
    def subject(self) -> str:
        """The column's name for `x` and `C(x)`, and otherwise the text."""
        return self._root if isinstance(self._root, str) else self.text

    @property
    def degree(self) -> int:
        """As a polynomial in its columns. Any other function of them counts as a column itself."""
        return _degree(self._root)

    def evaluate(self, columns: _Columns, states: _States) -> Column:
        """The factor on some rows: a matrix for splines and polynomials. Learns missing states."""
        if isinstance(self._root, str):
            column = columns[self._root]
        else:
            try:
                with np.errstate(all="ignore"):
                    values = self._root(columns, states)
            except (ValueError, ArithmeticError, LookupError) as error:
                raise ValueError(f"{self.text} cannot be computed: {error}") from None
            column = Column(values, np.zeros(len(values), bool))
        if column.kind == "numbers" and self._finite:
            finite = np.isfinite(column.values.astype(np.float64, copy=False))
            validate.require(self.text, column.values, finite, "be finite")
        return column

    def comparisons_met(self) -> _States:
        """States that let it be evaluated on rows which lack the text that it compares with."""
        return {_comparison_key(name, text): {} for name, text in self.compared}

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(f"{self.text[:80]!r} cannot be used: {reason}. {transforms.ALLOWED}")

    def _parse(self) -> ast.expr:
        """Python sees only placeholders and operators, so a column may have any name."""
        if len(self._tokens) > MAX_TOKENS:
            raise self._refusal(f"it is longer than the limit of {MAX_TOKENS} names and operators")
        words = [
            _PYTHON.get(t.text, t.text) if t.kind in ("operator", "bracket") else f"_{i}"
            for i, t in enumerate(self._tokens)
        ]
        try:
            return ast.parse(" ".join(words), mode="eval").body
        except SyntaxError:
            raise self._refusal("it is not a well-formed expression") from None

    def _token(self, node: ast.AST | str | None) -> Token:
        """What a placeholder stands for; blank for any other node."""
        placeholder = node.id if isinstance(node, ast.Name) else node
        return self._tokens[int(placeholder[1:])] if isinstance(placeholder, str) else Token("", "")

    def _function(self, node: ast.AST) -> str:
        return self._token(node.func).text if isinstance(node, ast.Call) else ""

    def _arguments(self, call: ast.Call, names: list[str]) -> dict[str, ast.expr]:
        given = dict(zip(names, call.args, strict=False))
        given |= {self._token(keyword.arg).text: keyword.value for keyword in call.keywords}
        count = len(call.args) + len(call.keywords)
        if len(given) < count or names[0] not in given or not given.keys() <= set(names):
            raise self._refusal(f"the arguments of {self._function(call)} are {', '.join(names)}")
        return given

    def _unwrap(self, node: ast.expr) -> ast.expr:
        """Take note of an outer `C(...)`, and return what is in it."""
        function = self._function(node)
        if not isinstance(node, ast.Call) or function not in transforms.CATEGORICAL:
            return node
        options = ["ref"] if function == "relevel" else ["contrasts", "ref", "levels"]
        given = self._arguments(node, ["x", *options])
        inner, self.categorical = self._unwrap(given["x"]), True
        if isinstance(second := given.get("contrasts"), ast.List) or (
            second and self._function(second) == "c"
        ):
            given["levels"] = given.pop("contrasts")  # R's factor(x, c(...))
        if "levels" in given:
            if not isinstance(levels := self._literal(given["levels"], exact=True), list):
                raise self._refusal("levels must be a list, such as c('low', 'high')")
            self.levels = levels
        if "contrasts" in given:
            self._note_contrast(given["contrasts"])
        if "ref" in given:
            self._note_reference(given["ref"], first=1 if function == "relevel" else None)
        return inner

    def _note_contrast(self, node: ast.expr) -> None:
        name = self._function(node) or self._token(node).text.strip("'\"")
        by_patsy = name in transforms.PATSY_CONTRASTS
        name = f"contr.{name.lower()}" if by_patsy else name
        self.contrast = validate.choice("the contrasts", name, transforms.CONTRASTS)
        if not isinstance(node, ast.Call) or not (node.args or node.keywords):
            return
        if self.contrast != transforms.CONTRASTS[0]:
            raise self._refusal(f"{self._function(node)} takes no arguments")
        option = "reference" if by_patsy else "base"
        first = 0 if by_patsy else 1 if node.keywords else None
        self._note_reference(self._arguments(node, [option])[option], first)

    def _note_reference(self, node: ast.expr, first: int | None) -> None:
        """A whole number may be a position if `first` is given: 0 in patsy, and 1 in R."""
        reference, moved = self._literal(node, exact=True), self.reference is not None
        self.reference, self.reference_position, self.position_in_r = label(reference), None, False
        whole = isinstance(reference, Decimal) and reference == int(reference)
        position = int(self.reference) if whole and not moved else None
        if position is not None and first is not None and (first == 0 or position > 0):
            self.reference_position, self.position_in_r = position - first, first == 1

    def _literal(self, node: ast.expr, exact: bool = False) -> object:
        """An option's value. An `exact` number keeps all its digits, as a level must."""
        kind, text, *_ = self._token(node)
        if kind == "string":
            return text[1:-1]
        if kind == "number":
            return Decimal(text) if exact and "e" not in text.lower() else float(text)
        if kind == "name" and text in _OPTION_CONSTANTS:
            return _OPTION_CONSTANTS[text]
        match node:
            case ast.UnaryOp(ast.USub(), operand) if self._token(operand).kind == "number":
                return -cast(float, self._literal(operand, exact))
            case ast.List(items) | ast.Tuple(items):
                return [self._literal(item, exact) for item in items]
            case ast.Call(args=items, keywords=[]) if self._function(node) == "c":
                return [self._literal(item, exact) for item in items]
        raise self._refusal("an option must be a constant")

    def _translate(self, node: ast.expr) -> _Node:
        match node:
            case ast.Name():
                return self._leaf(node)
            case ast.Call():
                return self._call(node)
            case ast.Compare(left, [ast.Eq() | ast.NotEq() as op], [right]) if (
                self._token(right).kind == "string"
            ):
                if not isinstance(column := self._translate(left), str):
                    raise self._refusal("only a column can be compared with text")
                self.compared.append((column, str(self._literal(right))))
                matches = partial(_equals_text, *self.compared[-1])
                return partial(_elementwise, _OPERATORS[type(op)], [matches, 1.0])
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]) if (
                type(op) in _OPERATORS
            ):
                return self._apply(_OPERATORS[type(op)], [left, right])
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                return self._apply(_OPERATORS[type(op)], [operand])
            case ast.BoolOp(op, [first, *rest]):
                second = rest[0] if len(rest) == 1 else ast.BoolOp(op, rest)
                return self._apply(_OPERATORS[type(op)], [first, second])
        raise self._refusal("it is not plain arithmetic")

    def _leaf(self, node: ast.Name) -> _Node:
        kind, text, *_ = self._token(node)
        if kind == "string":
            raise self._refusal(
                "text can only follow == or !=; a column name goes between backticks"
            )
        if kind == "number" or (kind == "name" and text in _CONSTANTS):
            return float(_CONSTANTS.get(text, text))
        self.columns.append(text)
        return text

    def _apply(self, function: np.ufunc, arguments: list[ast.expr]) -> _Node:
        operands = list(map(self._translate, arguments))
        last = operands[-1]
        if function is np.power and isinstance(last, float) and abs(last) > MAX_POWER:
            raise self._refusal(f"a power is above the limit of {MAX_POWER}")
        return _combined(function, operands)

    def _call(self, node: ast.Call) -> _Node:
        name = self._function(node)
        if name == "Q":  # patsy's backticks
            self.columns.append(str(self._literal(self._arguments(node, ["name"])["name"])))
            return self.columns[-1]
        if name == "log" and len(node.args) + len(node.keywords) == 2:  # R's log(x, base)
            given = self._arguments(node, ["x", "base"])
            logs = [self._apply(np.log, [given[each]]) for each in ("x", "base")]
            return _combined(np.divide, logs)
        if function := transforms.ELEMENTWISE.get(name.removeprefix("np.")):
            if node.keywords or len(node.args) != function.nin:
                raise self._refusal(f"{name} takes {function.nin} unnamed argument(s)")
            return self._apply(function, node.args)
        if name in transforms.CATEGORICAL:
            raise self._refusal(f"{name}(...) cannot be part of a larger expression")
        if name not in transforms.STATEFUL:
            hint = _ELSEWHERE.get(name) or validate.suggestion(name, transforms.FUNCTIONS).strip()
            raise self._refusal(f"the function {name!r} is not allowed{hint and f' ({hint})'}")
        checks = transforms.STATEFUL[name].options
        given = self._arguments(node, ["x", *checks])
        operand = self._translate(given.pop("x"))
        if isinstance(operand, float):
            raise self._refusal(f"{name} needs a column")
        options = {
            option: checks[option](f"{option} in {self.text}", self._literal(value))
            for option, value in given.items()
        }
        self.learns |= not options.get("raw")
        assert isinstance(node.func, ast.Name)
        key = f"{self.text} #{node.func.id[1:]}"  # of its state, by the position of the call
        return partial(_stateful, name, operand, options, key)


def _combined(function: np.ufunc, operands: list[_Node]) -> _Node:
    if all(isinstance(operand, float) for operand in operands):
        with np.errstate(all="ignore"):
            return float(function(*operands))
    return partial(_elementwise, function, operands)


def _degree(node: _Node) -> int:
    if not isinstance(node, partial):
        return int(isinstance(node, str))
    if node.func is _stateful and node.args[0] in (*transforms.BY_COLUMN, "poly"):
        return _degree(node.args[1])
    if node.func is not _elementwise:
        return 1
    function, operands = node.args
    degrees, last = [_degree(each) for each in operands], operands[-1]
    if function in (np.add, np.subtract, np.positive, np.negative):
        return max(degrees)
    if function is np.multiply or (function is np.divide and isinstance(last, float)):
        return sum(degrees)
    if function is np.power and isinstance(last, float) and last.is_integer() and last > 0:
        return degrees[0] * int(last)
    return 2 * degrees[0] if function is np.square else 1


def _vector(node: _Node, columns: _Columns, states: _States) -> Floats | float:
    if isinstance(node, str):
        return columns[node].numbers(node)
    values = node(columns, states) if callable(node) else node
    if np.ndim(values) > 1:
        raise ValueError("a spline or polynomial cannot be part of a larger expression")
    return values


def _elementwise(
    function: np.ufunc, operands: list[_Node], columns: _Columns, states: _States
) -> Floats:
    return function(*(_vector(each, columns, states) for each in operands)).astype(np.float64)


def _either(operands: list[_Node], columns: _Columns, states: _States) -> Floats:
    """A response's `a | b`. Of counts, it would be 1 in nearly every row."""
    result = np.zeros(1)
    for operand in operands:
        values = np.atleast_1d(_vector(operand, columns, states))
        if len(wrong := values[(values != 0) & (values != 1)]):
            raise ValueError(
                f"| is a logical or, and takes 0 and 1, not {wrong[0]:g}. For successes among "
                "trials, give the trials with trials=, or write cbind(successes, failures)."
            )
        result = np.maximum(result, values)
    return result


def _comparison_key(name: str, text: str) -> str:
    return f"{name} == {text!r}"


def _equals_text(name: str, text: str, columns: _Columns, states: _States) -> Floats:
    """The text must occur in the training rows. An empty state records that it did."""
    column = columns[name].spelt_as([text])
    if (key := _comparison_key(name, text)) not in states and text not in column.labels:
        raise ValueError(f"{name} is never {text!r}.{validate.suggestion(text, column.labels)}")
    states.setdefault(key, {})
    return (column.positions([text]) == 0).astype(np.float64)


def _stateful(
    function: str, operand: _Node, options: Mapping[str, object], key: str,
    columns: _Columns, states: _States,
) -> Floats:  # fmt: skip
    if callable(operand) and function in transforms.BY_COLUMN:
        x = operand(columns, states)
    else:
        x = np.asarray(_vector(operand, columns, states))
    if x.ndim == 1:
        return _transformed(function, x, options, key, states)
    parts = enumerate(x.T)
    return np.column_stack(
        [_transformed(function, v, options, f"{key}.{j}", states) for j, v in parts]
    )


def _transformed(
    function: str, x: Floats, options: Mapping[str, object], key: str, states: _States
) -> Floats:
    validate.require(f"the argument of {function}", x, np.isfinite(x), "be finite")
    if key not in states and len(np.unique(x)) <= cast(int, options.get("degree", 1)):
        raise ValueError(f"its argument has only {len(np.unique(x))} distinct value(s)")
    return transforms.STATEFUL[function](x, options, states.setdefault(key, {}))
