"""What a fit owes to each predictor, and to its prior."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from psomh._typing import Floats, Values
from psomh.models.definition import BaseModel, definition_of
from psomh.numerics.importance_weights import importance_ess, k_limit, log_sum_exp, smooth
from psomh.results.checks.criteria import mean_deviance
from psomh.results.checks.predictive import Replicator
from psomh.results.draw_matrix import Draws
from psomh.results.quantities import Names, Quantities, VariableSlice, frame
from psomh.runtime.errors import ConvergenceWarning, warn
from psomh.runtime.seeds import Seeds

if TYPE_CHECKING:
    from psomh.results.fit import Fit


def importance(fit: "Fit", variables: Names, draws: Draws, seeds: Seeds) -> Any:
    """The measures of fit with nothing removed, then with each quantity set to zero."""
    if variables is None:
        stored = [part.name for part in fit._columns.parts]
        variables = [name for name in stored if name == "coef" or name.startswith("effect_")]
        if not variables:
            raise ValueError("variables must name the coefficients to set to zero")

    def measures(values: Draws) -> list[float]:
        check = Replicator(definition_of(fit.model), values, 0, seeds, fit._threads).check(0.95)
        deviance = mean_deviance(definition_of(fit.model), values, fit._threads)
        return [check.concordance, check.chi_square, check.l_criterion, deviance]

    rows = {"nothing": measures(draws)}
    for label, part in _removals(fit._columns.select(variables)):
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


def _log_prior_ratio(model: BaseModel, prior: Any, draws: Draws) -> Floats:
    if callable(prior):
        other = np.array([float(prior(draws.take(index))) for index in range(draws.count)])
    else:
        if not isinstance(prior, BaseModel):
            if not hasattr(model, "with_priors"):
                raise TypeError(f"prior must be a model or a function of a draw, not {prior!r}")
            prior = model.with_priors(prior)
        if _shapes(prior) != _shapes(model):
            raise ValueError("prior must be a model with the same variables as the fit's")
        other = definition_of(prior).log_prior(draws)
    ratio = other - definition_of(model).log_prior(draws)
    if not np.isfinite(ratio.max()):
        raise ValueError("prior must have a finite log density at some draws, and NaN at none")
    return ratio


def _shapes(model: BaseModel) -> dict[str, tuple[int, ...]]:
    return {name: variable.shape for name, variable in definition_of(model).variables.items()}


def sensitivity(fit: "Fit", prior: Any, columns: Quantities) -> Any:
    """Means and sds before and after the draws are reweighted to another prior."""
    draws = fit._values()
    log_weights, k = smooth(_log_prior_ratio(fit.model, prior, draws))
    weights, ess = np.exp(log_weights - log_sum_exp(log_weights)), importance_ess(log_weights)
    # Weights that are nearly equal can have any tail shape, and do no harm.
    if (k > k_limit(draws.count) and ess < 0.99 * draws.count) or ess < min(100, draws.count / 10):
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

    table = columns.table(moments, fit._threads)
    return frame({**table, "pareto_k": float(k), "weight_ess": ess}, columns.names)
