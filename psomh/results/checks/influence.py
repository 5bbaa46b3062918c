"""What a fit owes to each predictor, and to its prior."""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from psomh._typing import Floats, Seed, Values
from psomh.models.definition import BaseModel, definition_of
from psomh.numerics.importance_weights import importance_ess, k_limit, log_sum_exp, smooth
from psomh.priors import Priors
from psomh.results.checks.criteria import mean_deviance
from psomh.results.checks.predictive import model_to_check, predictive_check
from psomh.results.draw_matrix import Draws
from psomh.results.fit_record import FitRecord
from psomh.results.quantities import Names, Quantities, VariableSlice, frame
from psomh.runtime.errors import ConvergenceWarning, warn
from psomh.runtime.seeds import Seeds

if TYPE_CHECKING:
    from pandas import DataFrame

OtherPrior = Priors | BaseModel | Callable[[Values], float]
_CHECK_PROB = 0.95
"""The default of `Fit.check`, so that the row "nothing" agrees with it."""
_LEAST_ESS = 100
"""Weights that leave fewer effective draws give a mean an error above a tenth of an sd."""


def importance(record: FitRecord, variables: Names, count: int, seed: Seed) -> "DataFrame":
    """The measures of fit with nothing removed, then with each quantity set to zero."""
    model, seeds = model_to_check(record, None, count), Seeds.from_user(seed)
    draws = model.draws
    if variables is None:
        stored = [part.name for part in record.quantities.parts]
        variables = [name for name in stored if re.match("coef$|coef_|effect_", name)]
        if not variables:
            raise ValueError("variables must name the coefficients to set to zero")

    def measures(values: Draws) -> list[float]:
        changed = replace(model, draws=values)
        check = predictive_check(changed, seeds, _CHECK_PROB)
        return [check.concordance, check.chi_square, check.l_criterion, mean_deviance(changed)]

    rows = {"nothing": measures(draws)}
    for label, part in _removals(record.quantities.select(variables)):
        zeroed = draws[part.name].copy()
        zeroed.reshape(draws.count, -1)[:, part.elements] = 0
        rows[label] = measures(Draws({**draws, part.name: zeroed}))
    keys = ("concordance", "chi_square", "l_criterion", "deviance")
    table = dict(zip(keys, np.transpose(list(rows.values())), strict=True))
    table["deviance_change"] = table["deviance"] - table["deviance"][0]
    return frame(table, list(rows), "removed")


def _removals(columns: Quantities) -> Iterator[tuple[str, VariableSlice]]:
    """Coefficients go one at a time, and a term's effects all together."""
    for part in columns.parts:
        if part.variable.minor and len(part.elements) > 1:
            yield part.name, part
        else:
            yield from ((name, part.only([k])) for k, name in enumerate(part.names))


def _log_prior_ratio(model: BaseModel, prior: OtherPrior, draws: Draws) -> Floats:
    if callable(prior):
        other = np.array([float(prior(draws.take(index))) for index in range(draws.count)])
    else:
        if not isinstance(prior, BaseModel) and hasattr(model, "with_priors"):
            prior = model.with_priors(prior)
        if not isinstance(prior, BaseModel):
            raise TypeError(f"prior must be a model or a function of a draw, not {prior!r}")
        if _shapes(prior) != _shapes(model):
            raise ValueError("prior must be a model with the same variables as the fit's")
        if definition_of(prior).fixed_quantities() != definition_of(model).fixed_quantities():
            raise ValueError(
                "draws cannot be reweighted between a Fixed value and a prior: sample again"
            )
        other = definition_of(prior).log_prior(draws)
    ratio = other - definition_of(model).log_prior(draws)
    if not np.isfinite(ratio.max()):
        raise ValueError("prior must have a finite log density at some draws, and NaN at none")
    return ratio


def _shapes(model: BaseModel) -> dict[str, tuple[int, ...]]:
    return {name: variable.shape for name, variable in definition_of(model).variables.items()}


def sensitivity(record: FitRecord, prior: OtherPrior, variables: Names) -> "DataFrame":
    """Means and sds before and after the draws are reweighted to another prior."""
    record.require_one_table("sensitivity")
    columns, draws = record.quantities.select(variables), record.pooled_draws()
    ratios = _log_prior_ratio(record.model, prior, draws)
    if record.selects:
        # The atoms at zero cancel only if the elements that can be left out keep their prior.
        moved = Draws((name, x + 1 if (x == 0).any() else x) for name, x in draws.items())
        if not np.allclose(_log_prior_ratio(record.model, prior, moved), ratios):
            record.require_no_selection("reweighting", "Sample again with the new prior instead.")
    log_weights, k = smooth(ratios)
    weights, ess = np.exp(log_weights - log_sum_exp(log_weights)), importance_ess(log_weights)
    # Weights that are nearly equal can have any tail shape, and do no harm.
    heavy_tailed = k > k_limit(draws.count) and ess < 0.99 * draws.count
    if heavy_tailed or ess < min(_LEAST_ESS, draws.count / 10):
        warn(
            f"The new prior is too far from the old one for reweighting (Pareto k is {k:.2f}, and "
            f"the weights' ESS {ess:.0f}). Sample the model with the new prior instead.",
            ConvergenceWarning,
        )

    def moments(series: Floats) -> Values:
        rows = series.reshape(len(series), -1)
        mean, sd = rows.mean(axis=1), rows.std(axis=1)
        centred = rows - mean[:, None]
        shift = centred @ weights
        return {
            "mean": mean,
            "sd": sd,
            "new_mean": mean + shift,
            "new_sd": np.sqrt(np.square(centred - shift[:, None]) @ weights),
            "shift": np.where(sd > 0, shift / sd, 0),
        }

    table = columns.table(moments, record.threads)
    return frame({**table, "pareto_k": float(k), "weight_ess": ess}, columns.names)
