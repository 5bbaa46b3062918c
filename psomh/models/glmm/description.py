"""A mixed model in words: its variables, and the text that `print` shows."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from psomh.models.definition import Variable
from psomh.models.glmm.default_priors import ScalePrior
from psomh.models.glmm.families import Family
from psomh.models.glmm.terms import Term

if TYPE_CHECKING:
    from psomh.models.glmm.mixed_model import GLMM

_MOST_COEFFICIENTS = 30


def variables(names: list[str], terms: Mapping[str, Term], family: Family) -> dict[str, Variable]:
    """Every variable of a fit, in the order of a summary."""
    found = {"coef": Variable({"coefficient": names})}
    effects = {}
    for name, term in terms.items():
        columns: dict[str, Sequence[str]] = {f"{name}_column": term.names}
        basis = term.codes is None
        found[f"sd_{name}"] = Variable(columns, basis) if term._correlated else Variable({})
        if term._correlated:
            square = {**columns, f"{name}_column_2": term.names}
            found[f"corr_{name}"] = Variable(square, minor=basis, symmetric=True)
        levels = {} if basis else {f"{name}_level": term.labels}
        axes = {**levels, **columns} if basis or len(term.names) > 1 else levels
        effects[f"effect_{name}"] = Variable(axes, minor=True)
    if family.dispersion:
        found[family.dispersion] = Variable({})
    return found | effects


def describe(model: "GLMM") -> str:
    """The family, the terms and every prior."""
    family, rows = model._family, model._rows
    lines = [f"GLMM: {family.name} family, {family.link} link, {model._row_count():,} rows"]
    if model._design is not None:
        lines.append(str(model._design))
    lines += [f"Term {name}: {_term(term)}" for name, term in rows.terms.items()]
    priors = _priors(model)
    width = max(len(name) for name, _ in priors)
    lines += ["Priors:", *(f"  {name:<{width}} ~ {prior}" for name, prior in priors)]
    return "\n".join(lines)


def _term(term: Term) -> str:
    if term.codes is None:
        return f"{len(term.names)} basis functions, {term.covariance} covariance"
    text = f"{len(term.labels):,} levels"
    if term.values is not None:
        text += f" x ({', '.join(term.names)})"
    return text if term.precision is None else f"{text}, known precision"


def _priors(model: "GLMM") -> list[tuple[str, str]]:
    priors, lines = model._priors, []
    for j, name in enumerate(model._names[:_MOST_COEFFICIENTS]):
        centred = j == priors.centred and len(model._names) > 1
        note = " at the means of the predictors" if centred else ""
        lines.append((f"coef[{name}]", f"{priors.coef[j]}{note}"))
    if (more := len(model._names) - _MOST_COEFFICIENTS) > 0:
        lines.append((f"{more} more coefficients", "Normal"))
    for name, prior in priors.terms.items():
        labels = model._variables[f"sd_{name}"].element_names(f"sd_{name}")
        lines += [_scale(label, scale) for label, scale in zip(labels, prior.scales, strict=False)]
        if prior.correlation is not None:
            lines.append((f"corr_{name}", str(prior.correlation)))
        if prior.covariance is not None:
            lines.append((f"covariance of {name}", str(prior.covariance)))
    if priors.dispersion is not None:
        lines.append(_scale(str(model._family.dispersion), priors.dispersion))
    return lines


def _scale(label: str, scale: ScalePrior) -> tuple[str, str]:
    return f"{label}^2" if scale.squared else label, str(scale.prior)
