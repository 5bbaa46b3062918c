"""The shares of the variance that the model explains (R2) and that its groups account for (ICC)."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from psomh._typing import Floats, Ints, Table
from psomh.latent.design import linear_predictors
from psomh.latent.rows import Rows
from psomh.latent.term import Term
from psomh.models.glmm.families.response_family import FamilyDraws
from psomh.models.glmm.new_rows import included_terms
from psomh.models.glmm.specification import Specification
from psomh.results.draw_matrix import Draws, blocks
from psomh.results.effects import effect_table
from psomh.results.effects.model_rows import has_population, mixed_parts, observed_rows, some_draws
from psomh.results.effects.new_group_integrals import over_new_groups
from psomh.results.fit_record import FitRecord
from psomh.runtime import validate
from psomh.runtime.errors import NotApplicableError, warn
from psomh.runtime.shown_names import unused_name
from psomh.runtime.threads import parallel_map

_ARRAYS_AT_ONCE = 8
"""A block of rows is this many times smaller than usual, since as many arrays are held at once."""
_COSTLY_DRAWS = 200
"""Where each draw is slow. The mean is then within a fourteenth of the posterior sd or so."""
_NOTABLE_SHARE = 0.05
"""Of the draws. Fewer do not reach the lowest quantile that a table shows by default."""


class _Moments(NamedTuple):
    """Over the rows, for each draw and perhaps each category."""

    mean: Floats
    variance: Floats


class _WeightedModel:
    """A model's rows that have any weight, and some draws."""

    def __init__(self, record: FitRecord, data: Table, most_draws: int | None, what: str) -> None:
        self.parts = parts = mixed_parts(record, what)
        rows = observed_rows(parts, data, what)
        if not (used := rows.weights * rows.trials > 0).any():
            raise ValueError("the weights or the trials are all zero, which leaves no rows")
        self.rows = rows if used.all() else rows.take(np.flatnonzero(used))
        self.family, self.draws = parts.family, some_draws(record, most_draws)
        self.fixed = [*parts.coefficients, *included_terms(parts, False)]
        self._threads = record.threads

    def predictors(self, rows: Rows, terms: Sequence[Term] | None = None) -> Floats:
        return linear_predictors(self.family, terms or self.parts.terms, rows, self.draws)

    def moments(self, measure: Callable[[Rows], list[Floats]], weights: Floats) -> list[_Moments]:
        """Of each array that `measure` gives for a block of rows, as (draw, row, ...)."""

        def work(block: slice, _: object) -> list[_Moments]:
            shares, found = weights[block] / weights[block].sum(), []
            with np.errstate(all="ignore"):
                for x in (np.moveaxis(each, 1, -1) for each in measure(self.rows.take(block))):
                    mean = x @ shares
                    found.append(_Moments(mean, np.square(x - mean[..., None]) @ shares))
            return found

        pieces = blocks(
            0, len(weights), _ARRAYS_AT_ONCE * self.draws.count * len(self.family.predictors)
        )
        sizes, merged = [weights[block].sum() for block in pieces], []
        for parts in zip(*parallel_map(work, pieces, self._threads), strict=True):
            means, variances = map(np.array, zip(*parts, strict=True))
            with np.errstate(all="ignore"):
                mean = np.average(means, 0, sizes)
                merged.append(_Moments(mean, np.average(variances + (means - mean) ** 2, 0, sizes)))
        return merged

    def link_noise(self, weights: Floats) -> Floats:
        """The noise's variance on the link's scale, where the mean is that of all the rows."""
        family, logs = self.family, self.family.link.name == "log"

        def level(rows: Rows) -> list[Floats]:
            eta = self.predictors(rows)[0]
            return [np.exp(eta) if logs else eta]

        centre = self.moments(level, weights)[0].mean[:, None]

        def noise(rows: Rows) -> list[Floats]:
            eta = self.predictors(rows)
            eta[0] = np.log(centre) if logs else centre
            return [family.link_variance(eta, FamilyDraws(self.draws), rows)]

        found = self.moments(noise, weights)[0].mean
        if family.link.noise_variance == np.inf and np.isinf(found).all():
            raise NotApplicableError(
                f"the {family.link.name} link's latent variable has no variance to share out"
            )
        return found


def _table(
    record: FitRecord,
    key: str,
    shares: Mapping[str, Floats],
    levels: Mapping[str, float] | None,
    text: str,
) -> pd.DataFrame:
    keys, draws = [(key, list(shares))], np.column_stack([*shares.values()])
    if levels is None:
        return effect_table.captioned(effect_table.draw_table(keys, draws), text, record)
    table = effect_table.estimate_table(keys, draws, levels).set_index(key)
    return effect_table.captioned(table, text, record)


def _over_tables(
    record: FitRecord, most_draws: int | None, levels: Mapping[str, float] | None,
    shares_of: Callable[[FitRecord, int | None], pd.DataFrame],
) -> pd.DataFrame:  # fmt: skip
    """For a fit that pools imputed tables, in which each table's draws go with its own rows."""
    tables = record.by_table()
    each = None if most_draws is None else -(-validate.integer("draws", most_draws) // len(tables))
    found = [shares_of(replace(table, problems=[]), each) for table in tables]
    shares = {name: np.concatenate([own[name] for own in found]) for name in found[0]}
    return _table(record, found[0].columns.name, shares, levels, found[0].attrs["description"])


def r2(
    record: FitRecord, data: Table, most_draws: int | None, levels: Mapping[str, float] | None
) -> pd.DataFrame:
    """Gelman, Goodrich, Gabry and Vehtari's (2019), with the model's own residual variance.

    Without `levels`, the result is its draws.
    """
    if most_draws is not None and _is_costly(mixed_parts(record, "r2")):
        most_draws = min(validate.integer("draws", most_draws), _COSTLY_DRAWS)
    if record.table_runs and data is None:
        return _over_tables(record, most_draws, levels, lambda one, n: r2(one, None, n, None))
    model = _WeightedModel(record, data, most_draws, "r2")
    family, weights, latent = model.family, model.rows.weights, not model.family.has_scale

    def measure(rows: Rows) -> list[Floats]:
        eta, parameters = model.predictors(rows), FamilyDraws(model.draws)
        if latent:
            return [eta[0], np.zeros_like(eta[0])]
        return [family.mean(eta, parameters, rows), family.variance(eta, parameters, rows)]

    means, noise = model.moments(measure, weights)
    left = model.link_noise(weights) if latent else noise.mean
    _warn_of_infinite_noise(left)
    conditional = marginal = _share(means.variance, left)
    if groups := [term for term in model.parts.others if term not in model.fixed]:
        try:
            marginal = _marginal_r2(model, groups, left)
        except NotApplicableError:
            warn("the response has no variance over the population of groups, so no marginal R2.")
            marginal = np.full_like(conditional, np.nan)
    scale = "the latent variable" if latent else "the response"
    text = (
        f"Bayesian R2: the share of the variance of {scale} that is explained with the groups' "
        "effects (conditional), and by the mean over the population of groups (marginal)."
    )
    return _table(record, "r2", {"conditional": conditional, "marginal": marginal}, levels, text)


def _is_costly(parts: Specification) -> bool:
    """Whether the marginal R2 needs integrals in several dimensions, or of truncated moments."""
    family, grouped = parts.family, any(not term.population for term in parts.others)
    hard = family.categories == "unordered" or bool(family.needs("mean"))
    return grouped and family.has_scale and hard


def _share(explained: Floats, left: Floats) -> Floats:
    """For each draw. Any categories are summed over."""
    explained, left = (x.reshape(len(x), -1).sum(axis=1) for x in (explained, left))
    with np.errstate(all="ignore"):
        return explained / (explained + left)


def _marginal_r2(model: _WeightedModel, groups: Sequence[Term], noise: Floats) -> Floats:
    """The variance of the rows' means over new groups, as a share of the response's there.

    A term with no population of groups counts as normal, with the moments of its fitted effects.
    """
    family, weights = model.family, model.rows.weights
    stand_ins = {
        t: _fitted_moments(model, t, weights)
        for t in groups
        if not has_population(t, model.rows, model.draws)
    }
    own = Draws((name, model.draws[name]) for name in family.variables() if name in model.draws)
    plain = family.mean_form == "linear" and not family.link.bounded and not family.predictors[1:]

    def measure(rows: Rows) -> list[Floats]:
        eta = model.predictors(rows, model.fixed)
        variances = np.zeros_like(eta)
        for term in groups:
            if term in stand_ins:
                eta[term.predictor] += stand_ins[term].mean[:, None]
                variances[term.predictor] += stand_ins[term].variance[:, None]
            else:
                found = term.population_variance(rows.terms[term.variable], model.draws)
                variances[term.predictor] += found
        if plain or not family.has_scale:
            return [eta[0], variances[0] + noise[:, None]]

        def mean_and_square(moved: Floats, which: Ints) -> Floats:
            parameters = FamilyDraws(own.take(which))
            mean = family.mean(moved, parameters, rows)
            return np.stack([mean, np.square(mean) + family.variance(moved, parameters, rows)], -1)

        both = over_new_groups(family, "moments", mean_and_square, eta, variances)
        return [both[..., 0], both[..., 1] - np.square(both[..., 0])]

    means, left = model.moments(measure, weights)
    return _share(means.variance, left.mean)


def _warn_of_infinite_noise(noise: Floats) -> None:
    if (share := np.isinf(noise).reshape(len(noise), -1).any(axis=1).mean()) > _NOTABLE_SHARE:
        warn(
            f"in {share:.0%} of the draws the noise has no finite variance, as for a Student-t "
            "with df of 2 or less. Every share of the variance is 0 there, whatever the effects."
        )


def icc(
    record: FitRecord, adjusted: bool, data: Table, most_draws: int | None,
    levels: Mapping[str, float] | None,
) -> pd.DataFrame:  # fmt: skip
    """Nakagawa, Johnson and Schielzeth's (2017). Without `levels`, the result is its draws."""
    if record.table_runs and data is None:
        return _over_tables(
            record, most_draws, levels, lambda one, n: icc(one, adjusted, None, n, None)
        )
    model = _WeightedModel(record, data, most_draws, "icc")
    suffixes, weights = model.family.mean_suffixes, model.rows.weights * model.rows.trials
    terms = [t for t in model.parts.others if t.predictor in suffixes and t not in model.fixed]
    if not terms:
        raise NotApplicableError(
            "icc needs a random term in the mean's predictor, such as (1|group)"
        )
    members = {term.name: [term] for term in terms}
    for k, suffix in suffixes.items():
        own = [term for term in terms if term.predictor == k]
        if len(own) > 1:
            shared = [term for term in own if not _per_row(term, model.rows)]
            members[unused_name("total" + suffix, members)] = shared or own

    variances = {term: _term_variance(model, term, weights) for term in terms}
    _warn_of_infinite_noise(noise := model.link_noise(weights))
    wholes = np.tile(noise, (len(suffixes), 1))
    for term, variance in variances.items():
        wholes[term.predictor] += variance
    if not adjusted:
        fixed = model.moments(
            lambda rows: [*model.predictors(_no_offset(rows), model.fixed)], weights
        )
        wholes += [fixed[k].variance for k in suffixes]
    shares = {
        name: sum(variances[term] for term in own) / wholes[own[0].predictor]
        for name, own in members.items()
    }
    whole = "that the fixed part leaves" if adjusted else "with that of the fixed part included"
    text = f"Intraclass correlation: each term's share of the variance on the link's scale {whole}."
    return _table(record, "term", shares, levels, text)


def _per_row(term: Term, rows: Rows) -> bool:
    """Whether each level has one observation of one trial, so that the term is only more noise."""
    if not term.independent_width or (codes := rows.terms[term.variable].codes) is None:
        return False
    return codes.ndim == 1 and np.bincount(codes, rows.weights * rows.trials).max() <= 1


def _no_offset(rows: Rows) -> Rows:
    return replace(rows, offset=np.zeros(len(rows)))


def _fitted_moments(model: _WeightedModel, term: Term, weights: Floats) -> _Moments:
    def effects(rows: Rows) -> list[Floats]:
        return [model.predictors(_no_offset(rows), [term])[term.predictor]]

    return model.moments(effects, weights)[0]


def _term_variance(model: _WeightedModel, term: Term, weights: Floats) -> Floats:
    """The mean over the rows of its variance in new groups, or else that of its fitted effects."""

    def in_new_groups(rows: Rows) -> list[Floats]:
        variance = term.population_variance(rows.terms[term.variable], model.draws)
        return [] if variance is None else [variance]

    found = model.moments(in_new_groups, weights)
    return found[0].mean if found else _fitted_moments(model, term, weights).variance
