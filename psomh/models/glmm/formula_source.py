"""The work behind `GLMM.from_formula`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from psomh.latent.rows import Rows
from psomh.models.formula.formula_design import FormulaDesign
from psomh.models.formula.model_frame import ModelFrame
from psomh.models.glmm.families import Binomial, Family, family_named
from psomh.models.glmm.terms import Grouped, Term
from psomh.priors import Priors
from psomh.runtime import validate
from psomh.runtime.errors import warn

if TYPE_CHECKING:
    from psomh.models.glmm.mixed_model import GLMM


def build_model(
    cls: type["GLMM"], formula: str, data: Any, *, family: str, link: str | None,
    priors: Priors | None, missing: str, effects: Mapping[str, Term] | None,
    levels: Mapping[str, Any] | None, precision: Mapping[str, Any] | None, **arguments: Any,
) -> "GLMM":  # fmt: skip
    """A model of class `cls`. `arguments` are the offset, the trials and the weights."""
    for name, value in {"effects": effects, "levels": levels, "precision": precision}.items():
        if not isinstance(value, Mapping | None):
            raise TypeError(f"{name} must be a dict by name, not {type(value).__name__}")
    model = cls.__new__(cls)
    model._family = family_named(family, link)
    design = new_design(formula, model._family, missing, arguments)
    frame = design.read(data, **arguments)
    with frame.numbering():
        design.learn(frame, levels or {})
        rows = design.rows(frame, effects)
        for name, matrix in (precision or {}).items():
            check_order(design, frame, name, levels or {})
            rows = with_precision(rows, name, matrix)
        model._set_up(rows, design.names, priors, design.formula.response[0].text)
    model._design = design
    if frame.dropped:
        warn(frame.report())
    return model


def new_design(
    formula: str, family: Family, missing: str, arguments: Mapping[str, Any]
) -> FormulaDesign:
    """A design that has yet to `learn`, from all the rows or from one partition of them."""
    sources = {
        name: value if isinstance(value, str) else None
        for name, value in arguments.items()
        if value is not None
    }
    missing = validate.choice("missing", missing, ("raise", "drop"))
    design = FormulaDesign(formula, isinstance(family, Binomial), missing, sources=sources)
    counted = len(design.formula.response) == 2
    if counted and "trials" in sources:
        raise ValueError("give cbind(successes, failures) or trials=, not both")
    if (counted or "trials" in sources) and not family.takes_trials:
        what = "cbind(successes, failures)" if counted else "trials="
        raise ValueError(f"{what} is for the binomial family, not {family.name}")
    return design


def check_order(
    design: FormulaDesign, frame: ModelFrame, name: str, levels: Mapping[str, Any]
) -> None:
    """A guess at which level is which row of the matrix could be silently wrong."""
    if not design.slots:
        raise ValueError("precision= was given, but the formula has no random term")
    group = design.slots[validate.choice("each key of precision=", name, design.slots)].group
    column = frame.columns.get(group)
    if group not in levels and (column is None or column.kind != "categories"):
        raise ValueError(
            f"precision[{name!r}] needs the level of each of its rows: pass "
            f"levels={{{group!r}: [...]}}, or make {group} a categorical column in that order"
        )


def with_precision(rows: Rows, name: str, precision: Any) -> Rows:
    old = rows.terms[name]
    assert old.codes is not None
    new = Grouped(
        old.codes, labels=old.labels, values=old.values, names=old.names, precision=precision
    )
    return replace(rows, terms=rows.terms | {name: new})
