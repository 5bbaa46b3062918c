"""The families of categories. `Family` and `ResponseFamily` explain each member."""

from typing import Self

import numpy as np

from psomh._core.families.category_kernels import MultinomialKernel, OrdinalKernel
from psomh._core.latent.family_kernel import PARAMETER_LIMIT, PREDICTOR_LIMIT
from psomh._core.latent.gamma_functions import log_gammas
from psomh._typing import Floats, Ints, Saved, Values
from psomh.latent.data_scales import ResponseScale
from psomh.latent.family import FamilyPoints, KernelRecipe, Parameters, Summaries, Summary
from psomh.latent.family_parameters import Shape
from psomh.latent.rows import Rows
from psomh.models.definition import Categories
from psomh.models.glmm.families.links import LOGIT, QUANTILE_LINKS
from psomh.models.glmm.families.proportions import check_total_trials
from psomh.models.glmm.families.response_family import Margins, ResponseFamily, RowTotal
from psomh.posterior import Variable
from psomh.priors import HalfT, ScalePrior
from psomh.runtime import validate
from psomh.tables.level_values import category_values

_GAP_PRIOR = HalfT(5, 2.5)
"""Flat near zero, where a rare category's gap lies. An empty one at either end gets this prior."""
_PRIOR_COUNT = 0.5
"""Added to each category's count, so that an empty one has a finite cutpoint to start from."""
_LOGITS_PER_UNIT = 1.7
"""The other links' cutpoints are about this many times closer than the logit's."""


class _CategoryFamily(ResponseFamily):
    """It learns the categories' `labels`. A response is its label's number, or else its place."""

    one_mode = True
    most_categories: int
    too_many: str
    labels: list[str]
    values: Floats

    def having_learnt(self, learnt: Saved) -> Self:
        family = super().having_learnt(learnt)
        labels = family.labels = validate.label_list(
            "the categories", family.learnt["labels"], len(family.learnt["labels"])
        )
        if len(labels) < 2:
            raise ValueError(f"the response has only one category, {labels[0]!r}")
        if len(labels) > self.most_categories:
            raise ValueError(
                f"the response has {len(labels):,} categories, above the {self.name} family's "
                f"limit of {self.most_categories}. {self.too_many}"
            )
        family.values = category_values(labels)
        family.discrete = bool((family.values % 1 == 0).all())
        return family

    def category_axis(self) -> Categories:
        values = None if self.takes_trials else self.values
        return Categories(self.labels, values, self.categories == "ordered")

    def describe(self) -> str:
        between = " < " if self.categories == "ordered" else ", "
        return f"{self.name} family ({between.join(self.labels)}), {self.link.name} link"

    def _places(self, y: Floats) -> Ints:
        order = np.argsort(self.values)
        return order[np.searchsorted(self.values[order], y).clip(max=len(order) - 1)]

    def check(self, rows: Rows, response: str) -> None:
        rule = f"be one of the model's categories ({validate.listing(self.labels, 10)})"
        validate.require(response, rows.y, self.values[self._places(rows.y)] == rows.y, rule)

    def variance(self, eta: Floats, parameters: Parameters, rows: Rows) -> Floats:
        """That of each category's share of the trials."""
        chances = self.mean(eta, parameters, rows)
        return chances * (1 - chances) / rows.trials[:, None]

    def link_variance(self, eta: Floats, parameters: Parameters, rows: Rows) -> Floats:
        return np.full_like(eta[0], self.link.noise_variance)

    def simulate(
        self, eta: Floats, parameters: Parameters, rows: Rows, rng: np.random.Generator
    ) -> Floats:
        below = self.mean(eta, parameters, rows)[..., :-1].cumsum(axis=-1)
        return self.values[(below < rng.random(eta[0].shape)[..., None]).sum(axis=-1)]


def _cutpoint_labels(labels: list[str]) -> list[str]:
    return [f"{low}|{high}" for low, high in zip(labels, labels[1:], strict=False)]


class OrdinalFamily(_CategoryFamily):
    """P(y <= k) = F(cutpoint k - eta).

    The parameters are the gaps between cutpoints. Their weighted mean is minus the intercept, which
    stays among the effects. The weights favour the cutpoints that the learnt `counts` fix best, so
    that the intercept barely depends on the gaps.
    """

    name = "ordinal"
    spellings = ("cumulative",)
    links = QUANTILE_LINKS
    categories, absorbs_intercept, has_scale = "ordered", True, False
    most_categories = PARAMETER_LIMIT + 2
    too_many = "Merge some, or use a family for continuous responses."
    counts: Floats
    weights: Floats

    def having_learnt(self, learnt: Saved) -> Self:
        family = super().having_learnt(learnt)
        size = len(family.labels)
        counts = validate.float_array("counts", family.learnt.get("counts", np.ones(size)), 1, size)
        validate.require("counts", counts, counts >= 0, "be zero or more")
        shares = (counts + _PRIOR_COUNT) / (counts + _PRIOR_COUNT).sum()
        below, above = shares.cumsum()[:-1], shares[:0:-1].cumsum()[::-1]
        weights = below * above * (shares[:-1] + shares[1:])
        family.counts, family.weights = counts, weights / weights.sum()
        gaps = np.diff(np.log(below / above)) / (1 if self.link is LOGIT else _LOGITS_PER_UNIT)
        family.parameters = tuple(
            Shape(
                f"cutpoints[{name}]", default_prior=_GAP_PRIOR, noise_power=0.0, first_guess=guess
            )
            for name, guess in zip(_cutpoint_labels(family.labels)[1:], np.log(gaps), strict=True)
        )
        return family

    def fitted_to(self, summaries: Summaries, total: RowTotal) -> Self:
        return self.having_learnt({"counts": summaries["counts"].sum(axis=0)})

    def summary(self, rows: Rows) -> Summary:
        counts = np.bincount(self._places(rows.y), rows.weights, len(self.labels))
        return self.link.summary(rows.y, rows) | {"counts": counts.astype(np.float64)}

    def cautions(self) -> list[str]:
        empty = [repr(name) for name, n in zip(self.labels, self.counts, strict=True) if not n]
        return [
            f"No response is {validate.listing(empty)}, so the prior has a large say in the "
            "cutpoints beside it. Merge categories, or leave out the empty ones."
        ] * bool(empty)

    def margins(self, rows: Rows, predictors: list[int]) -> Margins:
        """The predictor less the cutpoint below the response, and less the one above.

        Empty categories are passed over, and the first cutpoint is the intercept.
        """
        used, places = np.unique(self._places(rows.y), return_inverse=True)
        below, above = np.flatnonzero(places > 0), np.flatnonzero(places < len(used) - 1)
        cutpoint = np.concatenate([places[below] - 1, places[above]])
        sides = np.repeat([1.0, -1.0], [len(below), len(above)])
        own = -1.0 * (cutpoint[:, None] == np.arange(1, len(used) - 1))
        return Margins(np.concatenate([below, above]), np.ones((len(sides), 1)), own, sides)

    @property
    def kernel(self) -> KernelRecipe:
        below = self.weights[:0:-1].cumsum()[::-1].copy()
        return KernelRecipe(OrdinalKernel, 12.0, (self.link.noise, below))

    def statistics(self, rows: Rows) -> list[Floats]:
        return [np.ones(len(rows)), self._places(rows.y).astype(np.float64)]

    def variables(self) -> dict[str, Variable]:
        return {"cutpoints": Variable({"cutpoint": _cutpoint_labels(self.labels)})}

    def describe_priors(self, priors: list[ScalePrior]) -> dict[str, str]:
        return {"gaps between cutpoints": str(priors[0].prior)} if priors else {}

    def record(self, points: FamilyPoints) -> Values:
        assert points.level is not None
        from_first = np.pad(np.exp(points.coordinates).cumsum(axis=1), [(0, 0), (1, 0)])
        return {"cutpoints": from_first - (from_first @ self.weights + points.level)[:, None]}

    def locate(self, values: Values) -> FamilyPoints:
        cutpoints = values["cutpoints"]
        with np.errstate(divide="ignore"):
            return FamilyPoints(np.log(np.diff(cutpoints, axis=1)), -cutpoints @ self.weights)

    def mean(self, eta: Floats, parameters: Parameters, rows: Rows) -> Floats:
        with np.errstate(over="ignore"):
            below = self.link.inverse(parameters["cutpoints"] - eta[0, :, :, None])
        return np.diff(below, prepend=0, append=1)


class CategoricalFamily(_CategoryFamily):
    """Each category but the first has a predictor, which is its log odds against the first.

    If it has learnt that the response is `counted`, that has a column for each category.
    """

    name = "categorical"
    links = (LOGIT,)
    categories, pools = "unordered", True
    most_categories = PREDICTOR_LIMIT + 1
    too_many = "Merge some of them."

    def having_learnt(self, learnt: Saved) -> Self:
        family = super().having_learnt(learnt)
        family.predictors = tuple(family.labels[1:])
        family.takes_trials = bool(family.learnt.get("counted"))
        family.discrete |= family.takes_trials
        return family

    def suffix(self, predictor: int) -> str:
        return f"_{self.predictors[predictor]}"

    def predictor_scale(self, predictor: int, response: ResponseScale) -> ResponseScale:
        return response

    def _counts(self, rows: Rows) -> Floats:
        return rows.y if self.takes_trials else np.eye(len(self.labels))[self._places(rows.y)]

    def check(self, rows: Rows, response: str) -> None:
        if rows.offset.any():
            raise ValueError(f"the {self.name} family takes no offset: it has several predictors")
        if rows.y.shape[1:] != (len(self.labels),) * self.takes_trials:
            raise ValueError(
                f"{response} does not match the categories: its shape is {rows.y.shape}"
            )
        if not self.takes_trials:
            return super().check(rows, response)
        valid = (rows.y >= 0) & (rows.y == np.floor(rows.y))
        validate.require(response, rows.y, valid, "be whole numbers, zero or more", self.labels)
        valid = rows.trials == rows.y.sum(axis=1)
        validate.require("trials", rows.trials, valid, "be the total of the counts")
        return check_total_trials(rows)

    def margins(self, rows: Rows, predictors: list[int]) -> Margins:
        """The log odds of a row's commonest category against each of the others."""
        counts, logits = self._counts(rows), np.eye(len(self.labels))[:, 1:]
        commonest = counts.argmax(axis=1)
        row, other = np.nonzero(np.arange(len(self.labels)) != commonest[:, None])
        weights, sides = logits[commonest[row]] - logits[other], 1.0 * (counts[row, other] == 0)
        return Margins(row, weights, np.empty((len(row), 0)), sides)

    def separation_cause(self, rows: Rows, predictor: int) -> str:
        totals = rows.weights @ self._counts(rows)
        if empty := [repr(name) for name, n in zip(self.labels, totals, strict=True) if not n]:
            return f"no response is {validate.listing(empty)}. Leave out the empty categories."
        return super().separation_cause(rows, predictor)

    @property
    def kernel(self) -> KernelRecipe:
        return KernelRecipe(MultinomialKernel, 2.0 * (len(self.labels) + 1))

    def statistics(self, rows: Rows) -> list[Floats]:
        return [rows.trials, *self._counts(rows).T[1:]]

    def constant(self, rows: Rows) -> Floats:
        return log_gammas(rows.trials + 1) - sum(log_gammas(n + 1) for n in self._counts(rows).T)

    def mean(self, eta: Floats, parameters: Parameters, rows: Rows) -> Floats:
        logits = np.pad(np.moveaxis(eta, 0, -1), [(0, 0), (0, 0), (1, 0)])
        odds = np.exp(logits - logits.max(axis=-1, keepdims=True))
        return odds / odds.sum(axis=-1, keepdims=True)

    def simulate(
        self, eta: Floats, parameters: Parameters, rows: Rows, rng: np.random.Generator
    ) -> Floats:
        if not self.takes_trials:
            return super().simulate(eta, parameters, rows, rng)
        chances = self.mean(eta, parameters, rows)
        return rng.multinomial(rows.trials.astype(np.int64), chances).astype(np.float64)


class MultinomialFamily(CategoricalFamily):
    """The same, under the name that is usual for counts."""

    name = "multinomial"
