"""Which columns a formula reads, and what each must hold."""

import re
from collections.abc import Iterable, Iterator
from typing import get_args

from psomh.models.formula.expressions import Expression
from psomh.models.formula.formula_design import FormulaDesign
from psomh.models.formula.grammar import BarTerm
from psomh.tables.files.conversion import Role

Uses = Iterator[tuple[str, Role]]


def for_fitting(design: FormulaDesign, declared: Iterable[str]) -> dict[str, Role]:
    """The role of each column that a fit reads. The user listed the levels of `declared` ones."""
    formula = design.formula
    binary = design.binary and len(formula.response) == 1
    uses = [
        *_uses(formula.response, "outcome" if binary else "number"),
        *_uses(_predictors(design, formula.bars), "predictor"),
        *_uses(_groups(design, formula.bars), "label"),
        *_uses(formula.offsets, "number"),
    ]
    uses += [(column, "number") for column in design.sources.values() if column]
    roles = _strictest(uses)
    return roles | {name: "label" for name in declared if roles.get(name, "number") != "number"}


def for_predicting(
    design: FormulaDesign, terms: Iterable[str], arguments: dict[str, str | None]
) -> dict[str, Role]:
    """Each column is read as it was for the fit. `arguments` name columns of offsets or trials."""
    formula = design.formula
    bars = [formula.bars[design.slots[name].bar] for name in terms]
    uses = [*_uses(_groups(design, bars), "label"), *_uses(formula.offsets, "number")]
    for factor in _predictors(design, bars):
        uses += _uses([factor], "label" if design.predictors[factor.text] else "number")
    for argument, column in arguments.items():
        if column is not None:
            uses.append((column, "number"))
        elif argument in design.sources:
            uses.append((design.sources[argument] or argument, "number"))
        elif argument == "trials" and len(formula.response) == 2:
            uses += _uses(formula.response, "number")
    return _strictest(uses)


def known_labels(design: FormulaDesign, column: str) -> set[str]:
    """The labels that the fit saw in a column, alone or crossed with others."""
    labels: set[str] = set()
    for text, levels in design.predictors.items():
        if design.formula.factors[text].subject == column:
            labels.update(levels or ())
    for bar in design.formula.bars:
        subjects = [design.formula.factors[text].subject for text in bar.group]
        if column in subjects:
            for level in design.groups.get(":".join(bar.group), ()):
                parts = level.split(":") if len(subjects) > 1 else [level]
                if len(parts) == len(subjects):
                    labels.add(parts[subjects.index(column)])
    return labels


def _predictors(design: FormulaDesign, bars: list[BarTerm]) -> list[Expression]:
    products = [*design.formula.fixed, *(product for bar in bars for product in bar.terms)]
    return [design.formula.factors[name] for product in products for name in product]


def _groups(design: FormulaDesign, bars: list[BarTerm]) -> list[Expression]:
    return [design.formula.factors[name] for bar in bars for name in bar.group]


def _uses(expressions: Iterable[Expression], bare: Role) -> Uses:
    """`bare` is the role of a column that stands by itself."""
    for expression in expressions:
        for column in expression.columns:
            if expression.subject == column:
                yield column, "label" if expression.categorical else bare
            else:
                yield column, "label" if _compared_with_text(column, expression) else "number"


def _compared_with_text(column: str, expression: Expression) -> bool:
    return bool(re.search(rf"{re.escape(column)}`? ?[=!]= ?['\"]", expression.text))


def _strictest(uses: Iterable[tuple[str, Role]]) -> dict[str, Role]:
    """A column that is used in several ways takes the role that comes last in `Role`."""
    roles: dict[str, Role] = {}
    for column, role in uses:
        roles[column] = max(role, roles.get(column, role), key=get_args(Role).index)
    return roles
