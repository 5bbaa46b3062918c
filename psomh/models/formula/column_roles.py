"""Which columns a formula reads, and what each must hold if it comes from a file."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import get_args

from psomh.latent.rows import CENSORING
from psomh.models.formula.expressions import Expression
from psomh.models.formula.formula_design import FormulaDesign
from psomh.models.formula.grammar import BarTerm
from psomh.models.formula.levels import given_levels, split_levels
from psomh.models.formula.response_side import OPEN_ENDED
from psomh.tables.typed_column import Role

Uses = Iterator[tuple[str, Role]]


def for_fitting(design: FormulaDesign, declared: Iterable[str]) -> dict[str, Role]:
    """The role of each column that a fit reads. The user listed the levels of `declared` ones."""
    formula = design.formula
    response: Role = "predictor" if design.categories else "outcome" if design.binary else "number"
    uses = [
        *_uses(formula.response, "number" if design.counted else response),
        *_additions(design, formula.additions),
        *_uses(_predictors(design, formula.bars), "predictor"),
        *_uses(_groups(design, formula.bars), "label"),
        *_of_calls(design, formula.calls),
        *_uses(formula.offsets, "number"),
    ]
    uses += [(column, "number") for column in design.sources.values() if column]
    roles = _strictest(uses)
    return roles | {name: "label" for name in declared if roles.get(name, "number") != "number"}


def for_new_rows(
    design: FormulaDesign, terms: Collection[str], arguments: Mapping[str, object],
    additions: Iterable[str] = (), response: bool = False,
) -> dict[str, Role]:  # fmt: skip
    """Each column is read as it was for the fit.

    `arguments` are those of the offset, trials and weights that are needed: each a column's name,
    some numbers, or None for the column that the fit used. The `response` brings all `additions`.
    """
    formula = design.formula
    bars = [formula.bars[design.slots[name].bar] for name in terms if name in design.slots]
    uses = [*_uses(_groups(design, bars), "label"), *_of_calls(design, terms)]
    if design.keeps_formula_offset(arguments["offset"]):
        uses += _uses(formula.offsets, "number")
    uses += _additions(design, formula.additions if response else additions)
    if response:
        uses += _uses(formula.response, "label" if design.outcomes else "number")
    for factor in _predictors(design, bars):
        uses += _uses([factor], "label" if design.predictors[factor.text] else "number")
    for argument, column in arguments.items():
        if isinstance(column, str):
            uses.append((column, "number"))
        elif column is None and argument in design.sources:
            uses.append((design.sources[argument] or argument, "number"))
        elif column is None and argument == "trials":
            uses += _uses(design.trial_parts, "number")
    return _strictest(uses)


def expected_labels(
    design: FormulaDesign, declared: Mapping[str, Iterable[object]]
) -> dict[str, set[str]]:
    """Those that are known before a fit, so that a "none" among them is not taken for a gap."""
    found = {part.subject: set(CENSORING) for part in design.addition_parts(["censoring"])}
    ordered = [each for call in design.formula.calls.values() for each in call.arguments]
    for each in [*ordered, *design.formula.response[: bool(design.categories)]]:
        if each.subject in declared:
            found[each.subject] = set(given_levels(each.subject, declared[each.subject]))
    return found


def known_labels(design: FormulaDesign) -> dict[str, set[str]]:
    """The labels that the fit saw in each column, alone or crossed with others."""
    formula = design.formula
    found: list[tuple[Expression, Iterable[str]]] = [(formula.response[0], design.outcomes or ())]
    found += [(formula.factors[text], levels or ()) for text, levels in design.predictors.items()]
    found += [(formula.factors[text], labels) for text, labels in design.call_labels.items()]
    found += [(part, CENSORING) for part in design.addition_parts(["censoring"])]
    for bar in formula.bars:
        parts = split_levels(design.groups.get(":".join(bar.group), ()), len(bar.group))
        found += zip(_groups(design, [bar]), parts, strict=True)
    labels: dict[str, set[str]] = {
        name: set() for each in formula.expressions for name in each.columns
    }
    for expression, levels in found:
        labels.get(expression.subject, set()).update(levels)
    for expression in formula.expressions:
        for name, text in expression.compared:
            labels[name].add(text)
    return labels


def _additions(design: FormulaDesign, names: Iterable[str]) -> Uses:
    for name in names:
        role: Role = "bound" if name in OPEN_ENDED else "number"
        yield from _uses(
            design.addition_parts([name]), "predictor" if name == "censoring" else role
        )


def _of_calls(design: FormulaDesign, terms: Collection[str]) -> Uses:
    """Until a call has learnt, its columns may hold numbers, dates or labels."""
    for name, call in design.formula.calls.items():
        for each in call.expressions if name in terms else ():
            known = each.text in design.call_labels or design.predictors.get(each.text)
            free: Role = "position" if each in call.arguments else "predictor"
            role: Role = "label" if known or each in call.labelled else free
            yield from _uses([each], "number" if each in call.weights else role)


def _predictors(design: FormulaDesign, bars: list[BarTerm]) -> list[Expression]:
    products = [*design.formula.every_fixed, *(product for bar in bars for product in bar.terms)]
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
                yield column, "label" if column in dict(expression.compared) else "number"


def _strictest(uses: Iterable[tuple[str, Role]]) -> dict[str, Role]:
    """A column that is used in several ways takes the role that comes last in `Role`."""
    roles: dict[str, Role] = {}
    for column, role in uses:
        roles[column] = max(role, roles.get(column, role), key=get_args(Role).index)
    return roles
