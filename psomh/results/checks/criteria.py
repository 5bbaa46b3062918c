"""Estimates of how well a fit predicts: their options, and those that need only its own draws."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from psomh._typing import Floats, Seed, Values
from psomh.results.checks.criterion_result import (
    Criterion,
    doubt,
    log_mean_density,
    require_finite,
    summed,
)
from psomh.results.checks.cross_validation import cross_validate
from psomh.results.checks.folds import Folds, choose_folds
from psomh.results.checks.leave_one_out import leave_one_out
from psomh.results.draw_matrix import ModelAtDraws, Result
from psomh.results.fit_record import FitRecord
from psomh.results.quantities import joined
from psomh.runtime import validate
from psomh.runtime.seeds import Seeds

CRITERIA = ("loo", "kfold", "logo", "waic", "dic", "bpic")
_TAKEN_BY = {
    "folds": ("kfold",),
    "groups": ("kfold", "logo"),
    "refits": ("loo", "kfold", "logo"),
    "integrate": ("loo",),
}
_WAIC_VARIANCE_LIMIT = 0.4
"""Of one row's log likelihood. ArviZ warns at the same value."""


@dataclass(frozen=True)
class CriterionOptions:
    """The options of `Fit.criterion` and `compare`, as the user gave them."""

    folds: int | ArrayLike | None = None
    groups: str | ArrayLike | None = None
    refits: int | None = None
    integrate: bool = True
    seed: Seed = 0

    def check(self, name: str) -> None:
        if not isinstance(self.integrate, bool | np.bool_):
            raise TypeError(f"integrate must be True or False, not {self.integrate!r}")
        for option, names in _TAKEN_BY.items():
            given = not self.integrate if option == "integrate" else vars(self)[option] is not None
            if given and name not in names:
                raise ValueError(f"{option}= is for {' or '.join(map(repr, names))}, not {name!r}")
        if self.refits is not None:
            validate.integer("refits", self.refits, minimum=0)


class CriterionScorer:
    """Scores fits of the same data by one of `CRITERIA`, with the same folds for all."""

    def __init__(self, records: Sequence[FitRecord], name: str, options: CriterionOptions) -> None:
        options.check(validate.choice("name", name, CRITERIA))
        self.name, self.options, self.seeds = name, options, Seeds.from_user(options.seed)
        self.folds: Folds | None = None
        if name in ("kfold", "logo"):
            self.folds = choose_folds(
                [record.definition for record in records], name, options.folds, options.groups,
                options.refits, self.seeds,
            )  # fmt: skip

    def __call__(self, record: FitRecord) -> Criterion:
        """The caller gives its warning, if it has one."""
        name, options = self.name, self.options
        model = ModelAtDraws(record.definition, record.pooled_draws(), record.threads)
        if model.draws.count < 2:
            raise ValueError(f"{name} needs more than one draw")
        if self.folds is not None:
            return cross_validate(record, model, name, self.folds, self.seeds)
        if name == "loo":
            return leave_one_out(record, model, options.integrate, options.refits, self.seeds)
        return _waic(model) if name == "waic" else _penalised_deviance(model, name)


def criterion(record: FitRecord, name: str, options: CriterionOptions | None = None) -> Criterion:
    """One of `CRITERIA`. The caller gives its warning, if it has one."""
    return CriterionScorer([record], name, options or CriterionOptions())(record)


def _map_log_likelihood(
    model: ModelAtDraws, reduce: Callable[[Floats, Floats], Result]
) -> list[Result]:
    """`reduce` of each block of log likelihoods, shaped (row, draw), and of its rows' weights."""

    def checked(block: Floats, rows: slice) -> Result:
        require_finite(np.asarray(np.isfinite(block).all(axis=1)), rows.start)
        return reduce(block, model.weights[rows])

    return model.map_rows(model.log_likelihood, checked)


def _waic(model: ModelAtDraws) -> Criterion:
    def reduce(block: Floats, weights: Floats) -> Values:
        return {"fit": log_mean_density(block), "p": np.minimum(weights, 1) * block.var(axis=1)}

    table = joined(_map_log_likelihood(model, reduce))
    warning = doubt(
        table["p"] > _WAIC_VARIANCE_LIMIT,
        f"WAIC is unreliable: the variance of the log likelihood exceeds {_WAIC_VARIANCE_LIMIT}",
        "Use LOO.",
    )
    return replace(
        summed("waic", model.weights, table["fit"] - table["p"], table["p"]), warning=warning
    )


def _penalised_deviance(model: ModelAtDraws, name: str) -> Criterion:
    """Mean deviance plus p (DIC) or 2p (BPIC), where p is half the variance of the deviance.

    A row's part of p is its covariance with the whole, which needs a second pass.
    """
    total = _total_log_likelihood(model)
    total = (total - total.mean()) / (model.draws.count - 1)

    def reduce(block: Floats, _: Floats) -> Values:
        mean = block.mean(axis=1)
        return {"mean": mean, "p": 2 * (block - mean[:, None]) @ total}

    table, penalty = joined(_map_log_likelihood(model, reduce)), 0.5 if name == "dic" else 1
    return summed(name, model.weights, table["mean"] - penalty * table["p"], table["p"])


def _total_log_likelihood(model: ModelAtDraws) -> Floats:
    """That of all the observations, at each draw."""
    return np.asarray(sum(_map_log_likelihood(model, lambda block, weights: weights @ block)))


def mean_deviance(model: ModelAtDraws) -> float:
    """The average of -2 log likelihood over the draws."""
    if model.definition.may_give_no_mean:  # it may then be infinite
        parts = model.map_rows(model.log_likelihood, lambda block, _: block.mean(axis=1))
        return -2 * float(model.weights @ np.concatenate(parts))
    return -2 * float(_total_log_likelihood(model).mean())
