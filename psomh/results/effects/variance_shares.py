"""The shares of the variance that the model explains (R2) and that its groups account for (ICC)."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from psomh._typing import Floats, Table
from psomh.latent.design import linear_predictors
from psomh.latent.rows import Rows
from psomh.latent.term import Term
from psomh.models.glmm.families.response_family import FamilyDraws
from psomh.models.glmm.new_rows import included_terms
from psomh.results.draw_matrix import blocks
from psomh.results.effects import effect_table
from psomh.results.effects.model_rows import mixed_parts, observed_rows, some_draws
from psomh.results.fit_record import FitRecord
from psomh.runtime.errors import NotApplicableError
from psomh.runtime.threads import parallel_map

_COPIES = 8
"""A block of rows is this many times smaller than usual, since as many arrays are held at once."""


class _Moments(NamedTuple):
    """Over the rows, for each draw and perhaps each category."""

    mean: Floats
    variance: Floats


class _WeightedModel:
    """A model's rows that have any weight, and some draws."""

    def __init__(self, record: FitRecord, data: Table, most_draws: int | None, what: str) -> None:
        self.parts = parts = mixed_parts(record, what)
        rows = observed_rows(parts, data, what).rows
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

        pieces = blocks(0, len(weights), _COPIES * self.draws.count * len(self.family.predictors))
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


def r2(
    record: FitRecord, data: Table, most_draws: int | None, levels: Mapping[str, float] | None
) -> pd.DataFrame:
    """Gelman, Goodrich, Gabry and Vehtari's (2019), with the model's own residual variance.

    Without `levels`, the result is its draws.
    """
    model = _WeightedModel(record, data, most_draws, "r2")
    family, parameters, latent = model.family, FamilyDraws(model.draws), not model.family.has_scale

    def measure(rows: Rows) -> list[Floats]:
        eta, typical = model.predictors(rows), model.predictors(rows, model.fixed)
        if latent:
            whole, fixed, noise = eta[0], typical[0], np.zeros_like(eta[0])
        else:
            whole, fixed = (family.mean(each, parameters, rows) for each in (eta, typical))
            noise = family.variance(eta, parameters, rows)
        return [whole, fixed, whole - fixed, noise]

    *spreads, noise = model.moments(measure, model.rows.weights)
    found = [each.variance for each in spreads]
    found.append(model.link_noise(model.rows.weights) if latent else noise.mean)
    explained, by_fixed, by_groups, left = (x.reshape(len(x), -1).sum(axis=1) for x in found)
    with np.errstate(all="ignore"):
        conditional, marginal = (
            explained / (explained + left),
            by_fixed / (by_fixed + by_groups + left),
        )
    scale = "the latent variable" if latent else "the response"
    text = (
        f"Bayesian R2: the share of the variance of {scale} that is explained with the groups' "
        "effects (conditional) and without them (marginal)."
    )
    return _table(record, "r2", {"conditional": conditional, "marginal": marginal}, levels, text)


def icc(
    record: FitRecord, adjusted: bool, data: Table, most_draws: int | None,
    levels: Mapping[str, float] | None,
) -> pd.DataFrame:  # fmt: skip
    """Nakagawa, Johnson and Schielzeth's (2017). Without `levels`, the result is its draws."""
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
            name = "total" + suffix
            members[name + "_" * (name in members)] = [
                t for t in own if not _per_row(t, model.rows)
            ] or own

    variances = {term: _term_variance(model, term, weights) for term in terms}
    wholes = np.tile(model.link_noise(weights), (len(suffixes), 1))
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
    """Whether each level has one observation, so that the term is only more noise."""
    if not term.independent_width or (codes := rows.terms[term.variable].codes) is None:
        return False
    return codes.ndim == 1 and np.bincount(codes, rows.weights).max() <= 1


def _no_offset(rows: Rows) -> Rows:
    return replace(rows, offset=np.zeros(len(rows)))


def _term_variance(model: _WeightedModel, term: Term, weights: Floats) -> Floats:
    """The mean over the rows of its variance in new groups, or else that of its fitted effects."""

    def in_new_groups(rows: Rows) -> list[Floats]:
        variance = term.population_variance(rows.terms[term.variable], model.draws)
        return [] if variance is None else [variance]

    def as_fitted(rows: Rows) -> list[Floats]:
        return [model.predictors(_no_offset(rows), [term])[term.predictor]]

    found = model.moments(in_new_groups, weights)
    return found[0].mean if found else model.moments(as_fitted, weights)[0].variance
