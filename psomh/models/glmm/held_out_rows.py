"""What validation asks of a mixed model: its groups, and the likelihood of rows held out."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from psomh._typing import Floats, Ints, Values
from psomh.latent.design import RowDensities, kernel_predictors, require_draws, row_log_likelihoods
from psomh.latent.layout import Layout
from psomh.latent.row_integrals import RowIntegrals, RowsOnLine, may_move
from psomh.latent.rows import Rows, TermRows
from psomh.latent.term import Term
from psomh.models.glmm.kept_table import KeptTable
from psomh.models.glmm.specification import Specification
from psomh.models.glmm.terms.random_term import IndependentTerm, RandomTerm
from psomh.runtime.errors import NotApplicableError
from psomh.tables.typed_column import describe_missing

_COPIES = 24
"""Samples of a series' or a process's unseen effects at each draw, which stand in for their mean
and sd. With 4,000 draws, a row two sds out then has an error of 0.01 in its log density."""
_MOST_NUMBERS = 1 << 22
"""Of those samples that are held at once."""
_NO_SPREAD, _SOME_SPREAD = 1e-12, 1e-3
"""Of a combination of scaled columns: a mean square that is rounding, and a value that is not."""


def groupings(parts: Specification) -> dict[str, Ints]:
    """Each row's level in each term such as (1|g), by the name of the term's group."""
    rows, slots = parts.store.rows(), parts.design.slots if parts.design else {}
    return {
        slots[term.name].group if term.name in slots else term.name: rows.terms[
            term.variable
        ].levels
        for term in parts.others
        if isinstance(term, RandomTerm) and not term.dense
    }


def table_labels(table: KeptTable, name: str) -> NDArray[Any]:
    """See `ModelDefinition.data_column`."""
    if (column := table.columns.get(name)) is None:
        try:
            column = table.with_columns({name: "label"}).columns[name]
        except NotApplicableError:
            raise NotApplicableError(f"the fit has not kept a column {name!r}") from None
    if where := describe_missing({name: column}):
        raise ValueError(f"values are missing in {where}")
    return column.values


def left_to_prior(parts: Specification, held: Floats) -> NDArray[np.bool_]:
    """The `held` rows with a combination of fixed columns that is zero in all the rows left.

    Shrunk coefficients, and more of them than rows, are meant to lean on their prior.
    """
    rows, found = parts.store.rows(), np.zeros(len(held), bool)
    kept, scored = (rows.weights - held) * rows.trials > 0, held * rows.trials > 0
    for term in parts.coefficients:
        X = rows.terms[term.variable].matrix
        if term.shrinkage or X.shape[1] >= kept.sum():
            continue
        sizes = np.sqrt(np.square(X[kept | scored]).mean(axis=0))
        X = X / np.where(sizes > 0, sizes, 1)
        spreads, axes = np.linalg.eigh(X[kept].T @ X[kept] / kept.sum())
        found |= np.linalg.norm(X @ axes[:, spreads < _NO_SPREAD], axis=1) > _SOME_SPREAD
    return found & scored


def redrawn_log_likelihoods(
    parts: Specification, values: Values, fitted: Floats, chosen: Ints, rng: np.random.Generator
) -> Iterator[Floats]:
    """See `ModelDefinition.redrawn_log_likelihoods`. Only independent groups are drawn afresh."""
    every = parts.store.rows()
    rows, empty = every.take(chosen), []
    values = dict(values)
    for term in parts.others:
        if isinstance(term, IndependentTerm) and not term.dense:
            own = rows.terms[term.variable]
            used, codes = np.unique(own.levels, return_inverse=True)
            if (new := ~np.isin(used, every.terms[term.variable].levels[fitted > 0])).any():
                rows.terms[term.variable] = replace(own, codes=codes)
                values[term.variable] = values[term.variable][:, used]
                empty.append((term, new, TermRows(len(term.labels) + np.arange(new.sum()))))
    while empty:
        for term, new, unseen in empty:
            values[term.variable][:, new] = term.draw_unseen(values, unseen, rng)
        yield row_log_likelihoods(parts.family, parts.terms, rows, values).sum(axis=1)


def row_integrals(
    parts: Specification, layout: Layout, values: Values, fitted: Floats
) -> RowIntegrals | None:
    """See `ModelDefinition.row_integrals`. A row with an unseen level gets no lines."""
    if not any(map(may_move, layout.placed)):
        return None
    rows = replace(parts.store.rows(), weights=fitted)
    seen = np.ones(len(rows), bool)
    for term in parts.others:
        seen &= ~_unseen_rows(term, rows.terms[term.variable], values)
    return RowIntegrals(parts.family, layout, parts.terms, rows, seen, values)


def _unseen_rows(term: Term, rows: TermRows, values: Values) -> NDArray[np.bool_]:
    """Whether each row has a level that the term lacks."""
    if not term.unseen_levels(rows) or rows.codes is None:
        return np.zeros(len(rows), bool)
    return (rows.codes.reshape(len(rows), -1) >= values[term.variable].shape[1]).any(axis=1)


def marginal_log_likelihood(
    parts: Specification, rows: Rows, values: Values, rng: np.random.Generator
) -> Floats:
    """Each row's log density at unit weight, (draw, row), with its unseen effects integrated out.

    Their share of a predictor is normal at each draw. It is integrated by quadrature in the first
    predictor that has such a share, and drawn at random in any others.
    """
    family, rows = parts.family, replace(rows, weights=np.ones(len(rows)))
    require_draws(values, rows.terms)
    unseen = {term: _unseen_rows(term, rows.terms[term.variable], values) for term in parts.others}
    unseen = {term: which for term, which in unseen.items() if which.any()}
    if not unseen:
        return row_log_likelihoods(family, parts.terms, rows, values)
    seen = [term for term in parts.terms if term not in unseen]
    eta, parameters = kernel_predictors(family, seen, rows, values)
    first = min(term.predictor for term in unseen)
    integrated = {term: which for term, which in unseen.items() if term.predictor == first}
    for term in (term for term in unseen if term not in integrated):
        eta[term.predictor] += _drawn_shares(term, rows.terms[term.variable], values, rng)
    copies = 0 if all(isinstance(term, IndependentTerm) for term in integrated) else _COPIES
    mean, variance = (
        _sampled_moments([*integrated], rows, values, rng)
        if copies
        else _exact_moments(integrated, rows, values)
    )
    eta[first] += mean
    densities = np.empty((len(rows), len(parameters)))
    RowDensities(family, rows, eta[:, 0]).fill(densities, eta, parameters)
    slopes, starts = np.zeros((*eta.shape[:2], 1)), np.zeros(len(parameters))
    for row in np.flatnonzero(np.any([*integrated.values()], axis=0) & (rows.trials > 0)):
        own, slopes[first, :, 0] = slice(row, row + 1), np.sqrt(variance[:, row])
        line = RowsOnLine(family, rows.take(own), eta[..., own], slopes, parameters, starts, copies)
        densities[row] = line.log_integral(1)
    densities[rows.trials == 0] = 0
    return densities.T


def _drawn_shares(term: Term, rows: TermRows, values: Values, rng: np.random.Generator) -> Floats:
    """Its `contribution`, with fresh effects for the unseen levels."""
    fresh = term.draw_unseen(values, rows, rng)
    return term.contribution(rows, np.concatenate([values[term.variable], fresh], axis=1))


def _exact_moments(
    unseen: Mapping[Term, NDArray[np.bool_]], rows: Rows, values: Values
) -> tuple[Floats, Floats]:
    """The mean and variance of the sum of independent terms, which have these `unseen` rows."""
    means, variances = [], []
    for term, which in unseen.items():
        own = rows.terms[term.variable]
        known = replace(own, codes=np.where(which, 0, own.levels))
        means.append(term.contribution(known, values[term.variable]) * ~which)
        variances.append(cast(Floats, term.population_variance(own, values)) * which)
    return np.sum(means, axis=0), np.sum(variances, axis=0)


def _sampled_moments(
    terms: Sequence[Term], rows: Rows, values: Values, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """The mean and variance of `_COPIES` samples of the terms' sum, at each draw and row."""
    names = [name for term in terms for name in term.variables()]
    require_draws(values, names)
    draws = len(values[names[0]])
    width = len(rows) + sum(t.size + t.unseen_levels(rows.terms[t.variable]) for t in terms)
    mean, variance = np.empty((2, draws, len(rows)))
    step = max(_MOST_NUMBERS // (_COPIES * width), 1)
    for some in (slice(start, start + step) for start in range(0, draws, step)):
        copied = {name: values[name][some].repeat(_COPIES, axis=0) for name in names}
        shares = [_drawn_shares(term, rows.terms[term.variable], copied, rng) for term in terms]
        total = np.sum(shares, axis=0).reshape(-1, _COPIES, len(rows))
        mean[some], variance[some] = total.mean(axis=1), total.var(axis=1, ddof=1)
    return mean, variance
