"""The shares of the variance that the model explains (R2) and that its groups account for (ICC)."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from psomh._typing import Floats, Table
from psomh.latent.design import linear_predictors
from psomh.latent.rows import Rows
from psomh.latent.term import Term
from psomh.models.glmm.families.response_family import FamilyDraws
from psomh.models.glmm.new_rows import included_terms
from psomh.models.glmm.specification import Specification
from psomh.results.draw_matrix import Draws, blocks
from psomh.results.effects import effect_table
from psomh.results.effects.model_rows import mixed_parts, observed_rows, some_draws
from psomh.results.fit_record import FitRecord
from psomh.runtime.errors import NotApplicableError
from psomh.runtime.threads import parallel_map

_COPIES = 8
"""A block of draws is this many times smaller than usual, since as many arrays are held at once."""


class _WeightedModel:
    """A model's rows that have any weight, and means and variances over them for each draw."""

    def __init__(self, parts: Specification, data: Table, what: str, by_trials: bool) -> None:
        rows = observed_rows(parts, data, what).rows
        if not (used := rows.weights * rows.trials > 0).any():
            raise ValueError("the weights or the trials are all zero, which leaves no rows")
        self.parts, self.family = parts, parts.family
        self.rows = rows if used.all() else rows.take(np.flatnonzero(used))
        weights = self.rows.weights * (self.rows.trials if by_trials else 1)
        self.shares = weights / weights.sum()
        fixed = (*parts.coefficients, *included_terms(parts, False))
        self.random = [term for term in parts.others if term not in fixed]
        self.fixed_rows = self.with_terms(*fixed)

    def with_terms(self, *terms: Term) -> Rows:
        return replace(self.rows, terms={t.variable: self.rows.terms[t.variable] for t in terms})

    def predictors(self, rows: Rows, draws: Draws) -> Floats:
        return linear_predictors(self.family, self.parts.terms, rows, draws)

    def mean(self, x: Floats) -> Floats:
        """Of an array that is (draw, row), or (draw, row, category)."""
        return np.moveaxis(x, 1, -1) @ self.shares

    def variance(self, x: Floats) -> Floats:
        return self.mean(np.square(x - self.mean(x)[:, None]))

    def by_draws(self, measure: Callable[[Draws], Floats], draws: Draws, threads: int) -> Floats:
        def work(block: slice, _: object) -> Floats:
            with np.errstate(all="ignore"):
                return measure(draws.take(block))

        width = _COPIES * len(self.rows) * len(self.family.predictors)
        return np.concatenate(parallel_map(work, blocks(0, draws.count, width), threads))

    def link_noise(self, eta: Floats, draws: Draws) -> Floats:
        """The noise's variance on the link's scale, where the mean is that of all the rows."""
        family, level = self.family, eta.copy()
        if family.link.name == "log":
            level[0] = np.log(self.mean(np.exp(eta[0])))[:, None]
        else:
            level[0] = self.mean(eta[0])[:, None]
        noise = self.mean(family.link_variance(level, FamilyDraws(draws), self.rows))
        if family.link.noise_variance == np.inf and np.isinf(noise).all():
            raise NotApplicableError(
                f"the {family.link.name} link's latent variable has no variance to share out"
            )
        return noise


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
    model = _WeightedModel(mixed_parts(record, "r2"), data, "r2", by_trials=False)
    family, rows = model.family, model.rows
    latent = not family.has_scale

    def measure(draws: Draws) -> Floats:
        eta, own = model.predictors(rows, draws), FamilyDraws(draws)
        typical = model.predictors(model.fixed_rows, draws)
        if latent:
            whole, fixed, noise = eta[0], typical[0], model.link_noise(eta, draws)
        else:
            whole, fixed = (family.mean(each, own, rows) for each in (eta, typical))
            noise = model.mean(family.variance(eta, own, rows))
        found = [model.variance(whole), model.variance(fixed), model.variance(whole - fixed), noise]
        explained, by_fixed, by_groups, left = (x.reshape(len(x), -1).sum(axis=1) for x in found)
        return np.column_stack(
            [explained / (explained + left), by_fixed / (by_fixed + by_groups + left)]
        )

    conditional, marginal = model.by_draws(
        measure, some_draws(record, most_draws), record.threads
    ).T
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
    model = _WeightedModel(mixed_parts(record, "icc"), data, "icc", by_trials=True)
    suffixes = model.family.mean_suffixes
    if not (terms := [term for term in model.random if term.predictor in suffixes]):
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

    def measure(draws: Draws) -> Floats:
        variances = {term: _term_variance(model, term, draws) for term in terms}
        rest = np.tile(
            model.link_noise(model.predictors(model.rows, draws), draws), (len(suffixes), 1)
        )
        if not adjusted:
            fixed = model.predictors(replace(model.fixed_rows, offset=0 * model.rows.offset), draws)
            rest += [model.variance(fixed[k]) for k in suffixes]
        for term, variance in variances.items():
            rest[term.predictor] += variance
        return np.column_stack(
            [
                sum(map(variances.__getitem__, own)) / rest[own[0].predictor]
                for own in members.values()
            ]
        )

    shares = model.by_draws(measure, some_draws(record, most_draws), record.threads)
    whole = "that the fixed part leaves" if adjusted else "with that of the fixed part included"
    text = f"Intraclass correlation: each term's share of the variance on the link's scale {whole}."
    return _table(record, "term", dict(zip(members, shares.T, strict=True)), levels, text)


def _per_row(term: Term, rows: Rows) -> bool:
    """Whether each level has one observation, so that the term is only more noise."""
    if not term.independent_width or (codes := rows.terms[term.variable].codes) is None:
        return False
    return codes.ndim == 1 and np.bincount(codes, rows.weights).max() <= 1


def _term_variance(model: _WeightedModel, term: Term, draws: Draws) -> Floats:
    """The mean over the rows of its variance in new groups, or else that of its fitted effects."""
    if (variance := term.population_variance(model.rows.terms[term.variable], draws)) is not None:
        return model.mean(variance)
    alone = replace(model.with_terms(term), offset=0 * model.rows.offset)
    return model.variance(model.predictors(alone, draws)[term.predictor])
