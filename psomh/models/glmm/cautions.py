"""Where a mixed model's priors decide its answer, in sentences that name the parameters."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from psomh.latent.design import design_matrix, linear_predictors
from psomh.models.glmm.families.response_family import RowsAtMode
from psomh.models.glmm.prior_conflict import (
    Conflict,
    Estimates,
    coefficient_conflicts,
    scale_conflicts,
)
from psomh.models.glmm.separation import unbounded_coefficients
from psomh.models.glmm.specification import RowStore, Specification, survey
from psomh.models.glmm.terms.correlated_terms import CorrelatedTerm
from psomh.models.glmm.terms.fixed_term import FixedTerm
from psomh.models.glmm.terms.random_term import RandomTerm
from psomh.models.glmm.terms.structured.structured_term import RowFit, StructuredTerm
from psomh.priors import Priors, ScalePrior
from psomh.runtime.errors import ModeError
from psomh.runtime.validate import listing

_MOST_NAMED = 8
_MOST_INFLATION = 10
"""The root of a variance inflation factor. Above it, the multiple correlation passes 0.99."""


def cautions(
    parts: Specification, parameter_priors: Sequence[ScalePrior], own: Estimates,
    by_default: Callable[[], Estimates] | None,
) -> Iterator[str]:  # fmt: skip
    """`by_default` approximates the model under default priors. It is None if `own` has those."""
    coefficients, of_mean = list(_measured_on_all_rows(parts)), len(parts.family.mean_suffixes)
    if any(each.names != coefficients[0].names for each in coefficients[:of_mean]):
        of_mean = 1  # the categories differ in which coefficients are shrunk
    for together in (coefficients[:of_mean], *([each] for each in coefficients[of_mean:])):
        yield from _of_coefficients(parts, together)
    yield from parts.family.cautions()
    if len(parts.store.held):
        yield from parts.family.cautions_at(partial(_rows_at_mode, parts, own))
        yield from _of_bases(parts, own)
    for term in parts.others:
        if isinstance(term, CorrelatedTerm) and (name := _entangled_column(term)):
            yield (
                f"In term {term.name!r}, {name} is far from zero or nearly a combination of the "
                "other columns, so the prior ties its effects to theirs: centre it."
            )
    with suppress(ModeError):  # without the user's priors, there may be no mode to compare with
        if found := list(_conflicts(parts, parameter_priors, own, by_default)):
            yield (
                f"The prior conflicts with the data: {listing([str(each) for each in found])}. "
                f"Check the units, or widen the prior.{_intercept_hint(own.fixed, found)}"
            )


def _of_coefficients(parts: Specification, together: list[FixedTerm]) -> Iterator[str]:
    """Those of the mean's predictors, which have the same columns, or of one other predictor."""
    if names := [name for each in together for name in each.involved_in(each.space.redundant)]:
        yield (
            f"Only the prior determines {listing(names, _MOST_NAMED)}: the predictors are "
            "collinear, or a cell has no rows. Remove a predictor, merge levels, or centre a "
            "predictor whose powers are among them."
        )
    if names := unbounded_coefficients(parts.family, parts.store.held, together):
        cause = parts.family.separation_cause(parts.store.held, together[0].predictor)
        yield f"Only the prior bounds {listing(names, _MOST_NAMED)}: {cause}"


def _rows_at_mode(parts: Specification, own: Estimates) -> RowsAtMode:
    rows, fixed = parts.store.held, parts.fixed
    values = own.layout.record(own.quadratic.point[None], None)
    return RowsAtMode(
        rows,
        linear_predictors(parts.family, parts.terms, rows, values)[:, 0],
        parts.family.locate(values).coordinates[0],
        bool(parts.others),
        fixed.moments.centred(rows.terms[fixed.variable].matrix),
        own.whole_covariance(),
        {j: name for j, name in enumerate(fixed.x_names()) if j != fixed.moments.intercept},
    )


def _of_bases(parts: Specification, own: Estimates) -> Iterator[str]:
    """Where a smooth or a process cannot follow the data."""
    terms = [t for t in parts.others if isinstance(t, StructuredTerm) and t.checks_itself]
    if not terms:
        return
    layout, point, rows = own.layout, own.quadratic.point, parts.store.held
    rows = rows.take(np.flatnonzero(rows.weights * rows.trials))
    design, offset = design_matrix(rows, np.arange(len(rows)), layout)
    eta = offset + design.product(point[: layout.latent])
    found = layout.family.kernel(layout.family.statistics(rows), eta).at_base(
        point[layout.parameters]
    )
    values = layout.record(point[None], None)
    for term in terms:
        k, weights = term.predictor, rows.weights
        derivatives = weights * found.score[k], weights * found.curvature[k, k]
        yield from term.cautions(RowFit(rows.terms[term.variable], *derivatives, values))


def _intercept_hint(fixed: FixedTerm, conflicts: list[Conflict]) -> str:
    if (j := fixed.moments.intercept) is None or fixed.prior.centred is not None:
        return ""
    named = fixed.x_names()[j] in [each.name for each in conflicts]
    return " Priors(coef=) covers the intercept too; Priors(slopes=) does not." * named


def _conflicts(
    parts: Specification, parameter_priors: Sequence[ScalePrior], own: Estimates,
    by_default: Callable[[], Estimates] | None,
) -> Iterator[Conflict]:  # fmt: skip
    for k, fixed in enumerate(parts.coefficients):
        reference = (
            None if fixed.shrinkage else by_default and partial(_of_predictor, by_default, k)
        )
        yield from coefficient_conflicts(own.of_predictor(k), reference)
    if by_default is None:
        return
    for term in parts.others:
        if isinstance(term, RandomTerm | StructuredTerm) and (priors := term.scale_priors()):
            names = term.variables()[term.sd_variable].element_names(term.sd_variable)
            yield from scale_conflicts(own, by_default, term.sd_variable, names, priors)
    for parameter, prior in zip(parts.family.parameters, parameter_priors, strict=True):
        if parameter.name in parts.family.variables() and parameter.prior_keys():
            yield from scale_conflicts(own, by_default, parameter.name, [parameter.name], [prior])


def _of_predictor(estimates: Callable[[], Estimates], predictor: int) -> Estimates:
    return estimates().of_predictor(predictor)


def _measured_on_all_rows(parts: Specification) -> Iterator[FixedTerm]:
    """Those with normal priors. An updated model's keep the moments of its first rows."""
    if not (store := parts.store).surveys:
        store = RowStore(store.rows(), [survey(parts.family, parts.terms, store.rows(), "y")])
    for fixed in parts.coefficients:
        moments = store.moments(fixed)
        same = np.array_equal(moments.sds, fixed.moments.sds)
        if fixed.shrinkage and not same:
            fixed = fixed.with_saved_prior(fixed.response, moments, fixed.saved_prior())
        elif not same:
            fixed = fixed.with_prior(fixed.response, moments, Priors())
        yield fixed.normal_part


def _entangled_column(term: CorrelatedTerm) -> str | None:
    """The last column that is nearly a combination of the others, as the prior takes them."""
    if (root := term.moments.root) is None:
        return None
    if term.centring is not None:
        root = root @ term.centring
    inflation = np.linalg.norm(
        np.linalg.pinv(root / np.maximum(term.column_sizes(), 1e-300)), axis=1
    )
    entangled = np.flatnonzero(inflation > _MOST_INFLATION)
    return term.names[entangled[-1]] if len(entangled) else None
